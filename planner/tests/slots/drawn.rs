//! Networks and flows drawn from seeds.

use fastrand::Rng;
use ldn_api::units::{Rate, Share};
use ldn_planner::model::Model;
use ldn_planner::{Algorithm, Demand, Method};

use crate::audit::{Tables, audit, book, fits};
use crate::{ALGORITHMS, HEADER, admit, network, planner, promises};

/// A ring with two chords, whose links have shifts of 1 to 3.
fn ring(rng: &mut Rng, routers: usize) -> String {
    let links = (0..routers).map(|n| (n, (n + 1) % routers)).chain([(0, 2), (1, 3)]);
    let text = network("100us", routers, &Vec::from_iter(links));
    let parts = text.split_inclusive("delay = '");
    parts
        .map(|it| it.replacen("10us", ["10us", "10us", "60us", "170us"][rng.usize(..4)], 1))
        .collect()
}

/// Periods of a few cycles, and deadlines from half a period up.
fn periodic(rng: &mut Rng, name: &str, count: usize, routers: usize) -> Vec<String> {
    let row = |n| {
        let (from, to) = (rng.usize(..routers), rng.usize(..routers));
        let period = [150, 250, 400, 1_000, 2_000][rng.usize(..5)];
        let deadline = (period * rng.u64(1..8) / 2).max(500);
        format!("{name}{n},r{from},r{to},{period}us,{}B,{deadline}us", rng.u64(200..=1_500))
    };
    (0..count).map(row).collect()
}

/// The same, with all else that a flow can ask for.
fn mixed(rng: &mut Rng, name: &str, count: usize, routers: usize) -> String {
    let more = [
        ",,,,,",
        ",,,,,",
        "2,,,,,",
        ",true,,,,",
        ",,60us,,,",
        ",,500us,,,",
        "2,,900us,,,",
        ",,,4kB,,",
        ",,,,100B,",
        ",,,3kB,150B,",
        ",,,,,rate",
        ",,,,,deadline",
    ];
    let rows = periodic(rng, name, count, routers).into_iter();
    let rows = rows.map(|row| format!("{row},{}\n", more[rng.usize(..more.len())]));
    let header = ",replicas,constant_latency,max_jitter,burst,min_packet,class\n";
    HEADER.replace('\n', header) + &rows.collect::<String>()
}

#[test]
fn no_change_overbooks_a_cycle_or_breaks_a_bound() {
    let (mut slotted, mut refused, mut moved) = (0, 0, 0);
    for seed in 0..12 {
        let (rng, algorithm) = (&mut Rng::with_seed(seed), ALGORITHMS[seed as usize % 4]);
        let text = ring(rng, 6).replacen("'r4'\n", "'r4'\npackets_per_second = 25000\n", 1);
        let mut planner = planner(&text);
        let first = admit(&mut planner, &mixed(rng, "a", 70, 6), algorithm);
        first.flows.iter().step_by(3).for_each(|it| planner.remove(&it.demand.name).unwrap());
        let before = planner.plan();
        audit(&planner);
        let after = admit(&mut planner, &mixed(rng, "b", 25, 6), algorithm);
        for (old, new) in promises(&before).zip(promises(&after)) {
            assert_eq!((&old.way, old.every, old.slot), (&new.way, new.every, new.slot));
        }
        slotted += promises(&after).filter(|it| it.every > Some(1)).count();
        refused += after.flows.iter().filter(|it| !it.accepted).count();
        for (threshold, failed) in [(Some(Share(700_000)), vec![]), (None, vec![["r0", "r1"]])] {
            let failed = Vec::from_iter(failed.into_iter().map(|ends| ends.map(String::from)));
            moved += planner.rebalance(threshold, &failed).unwrap().moved.len();
            audit(&planner);
        }
    }
    assert!(slotted > 100 && refused > 100 && moved > 20, "{slotted} {refused} {moved}");
}

#[test]
fn slots_never_accept_less_than_reservations_in_every_cycle() {
    for seed in 0..6 {
        let rng = &mut Rng::with_seed(seed);
        let text = ring(rng, 5);
        // The odd seeds' flows need about every cycle, so that slots have little to offer.
        let rows = periodic(rng, "f", 60, 5).join("\n");
        let rows = if seed % 2 == 1 { rows.replace("000us,", "05us,") } else { rows };
        let aligned = admit(&mut planner(&text), &format!("{HEADER}{rows}"), Algorithm::Cgrr);
        // A jitter of two cycles leaves no room for a slot.
        let steady =
            HEADER.replace('\n', ",max_jitter\n") + &rows.replace('\n', ",200us\n") + ",200us";
        let plain = admit(&mut planner(&text), &steady, Algorithm::Cgrr);
        assert!(promises(&plain).all(|it| it.every == Some(1)));
        assert!(aligned.accepted_rate_bps.0 >= plain.accepted_rate_bps.0 / 100 * 99, "seed {seed}");
        let again = admit(&mut planner(&text), &format!("{HEADER}{rows}"), Algorithm::Cgrr);
        assert_eq!(again, aligned, "the same seed gives the same plan");
    }
}

fn paths(model: &Model, from: usize, to: usize, passed: &[usize]) -> Vec<Vec<usize>> {
    if from == to {
        return vec![Vec::new()];
    }
    let passed = [passed, &[from]].concat();
    let links =
        model.routers[from].links.iter().filter(|&&it| !passed.contains(&model.channels[it].to));
    let onward = |&link: &usize| {
        let rests = paths(model, model.channels[link].to, to, &passed).into_iter();
        rests.map(move |rest| [vec![link], rest].concat())
    };
    links.flat_map(onward).collect()
}

/// `tables` with a flow added, in each way that fits and meets its deadline.
fn placements(model: &Model, demand: &Demand, tables: &Tables) -> Vec<Tables> {
    let [from, to] = [&demand.from, &demand.to].map(|name| model.find(name).unwrap());
    let (deadline, mut all) = (demand.deadline.unwrap(), Vec::new());
    for path in paths(model, from, to, &[]).into_iter().map(|path| [path]) {
        let most = (deadline.0 / model.cycle.0).saturating_sub(path[0].len() as u64 + 1);
        for every in (1..=most).filter(|every| 720 % every == 0) {
            all.extend((0..every).filter_map(|slot| {
                let mut tables = tables.clone();
                let mut counts = 1..=every;
                let bound =
                    counts.find_map(|m| book(model, demand, &path, [every, slot, m], &mut tables));
                (bound? <= deadline && fits(model, &tables)).then_some(tables)
            }));
        }
    }
    all
}

#[test]
fn one_more_flow_is_refused_only_if_no_path_pace_and_slot_has_room() {
    let mut outcomes = [0; 2];
    for seed in 0..4 {
        let rng = &mut Rng::with_seed(seed);
        let mut planner =
            planner(&ring(rng, 5).replace("'e'\nrate = '1Gbps'", "'e'\nrate = '3Gbps'"));
        let mut tables = audit(&planner);
        let rows = periodic(rng, "f", 150, 5).join("\n");
        let demands = admit(&mut planner.clone(), &format!("{HEADER}{rows}"), Algorithm::Spf).flows;
        for mut demand in demands.into_iter().map(|flow| flow.demand) {
            demand.deadline = demand.deadline.min(Some(planner.model().cycle * 9));
            planner.admit(vec![demand.clone()], Method::default(), &mut |_| true).unwrap();
            let is_accepted = planner.plan().flows.last().unwrap().accepted;
            match is_accepted {
                true => tables = audit(&planner),
                false => {
                    assert!(placements(planner.model(), &demand, &tables).is_empty(), "{demand:?}")
                }
            }
            outcomes[usize::from(is_accepted)] += 1;
        }
    }
    assert!(outcomes.iter().all(|&count| count > 50), "{outcomes:?}");
}

/// The most rate that any choice for `demands` adds to `tables`.
fn optimum(model: &Model, demands: &[Demand], tables: &Tables) -> u64 {
    let Some((first, rest)) = demands.split_first() else { return 0 };
    let (mut best, all) = (0, demands.iter().map(|it| it.rate).sum::<Rate>().0);
    for tables in placements(model, first, tables) {
        best = best.max(first.rate.0 + optimum(model, rest, &tables));
        if best == all {
            return all;
        }
    }
    if best >= all - first.rate.0 { best } else { best.max(optimum(model, rest, tables)) }
}

#[test]
fn small_plans_are_all_but_the_best_and_none_beats_the_bound() {
    let text = network("100us", 3, &[(0, 1), (1, 2)]).replace("delay", "share = '13%'\ndelay");
    let (mut accepted, mut best, mut offered) = (0, 0, 0);
    for seed in 0..25 {
        let rng = &mut Rng::with_seed(seed);
        let row = |n| {
            let ends = ["r0,r1", "r1,r2", "r0,r2"][rng.usize(..3)];
            let (period, size) = (rng.u64(110..450), rng.u64(500..=1_500));
            format!("f{n},{ends},{period}us,{size}B,{}00us\n", rng.u64(4..=6))
        };
        let (mut planner, rows) = (planner(&text), (0..6).map(row).collect::<String>());
        let empty = audit(&planner);
        let plan = admit(&mut planner, &format!("{HEADER}{rows}"), Algorithm::Cgrr);
        let demands: Vec<Demand> = plan.flows.iter().map(|flow| flow.demand.clone()).collect();
        let most = optimum(planner.model(), &demands, &empty);
        assert!((plan.accepted_rate_bps.0..=plan.upper_bound_bps.0).contains(&most), "seed {seed}");
        (accepted, best) = (accepted + plan.accepted_rate_bps.0, best + most);
        offered += plan.offered_rate_bps.0;
    }
    assert!(accepted >= best / 100 * 99 && best < offered / 10 * 9, "{accepted} {best} {offered}");
}
