//! Rollouts to and from plans for aligned cycles.

use fastrand::Rng;
use ldn_api::config::ClockMode;
use ldn_api::control::{Alignment, MappingState};
use ldn_api::part::Part;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::cycles::{Cycles, LEARNED, shift};
use super::*;

type Fleet = (Routers<Live>, Routers<MoreStatus>);

const RING: [[u8; 2]; 7] = [[0, 1], [1, 2], [2, 3], [3, 4], [4, 5], [5, 0], [1, 4]];
const LINE: [[u8; 2]; 2] = [[0, 1], [1, 2]];

/// Each link's delay is planned as so many cycles more than it is.
fn planned(links: &[[u8; 2]], longer: &[u64], flows: &str, is_aligned: bool) -> Planner {
    let mut text = "version = 1\ncycle = '100us'\n".to_owned();
    for n in 0..=*links.iter().flatten().max().unwrap() {
        text += &format!(
            "[[router]]\nname = 'r{n}'\n[[edge_port]]\nrouter = 'r{n}'\nname = 'e'\nrate = '3Gbps'\n"
        );
    }
    for ([a, b], cycles) in links.iter().zip(longer) {
        let delay = 1 + 100 * cycles;
        text +=
            &format!("[[link]]\nbetween = ['r{a}', 'r{b}']\nrate = '1Gbps'\ndelay = '{delay}us'\n");
    }
    let network = import::network(&Source::new("network", &text)).unwrap().value;
    let flows = format!("version = 1\n{flows}");
    let demands = import::flows(&Source::new("flows", &flows), &network).unwrap().value;
    let given = Assumptions { aligned: is_aligned, ..Assumptions::default() };
    let mut planner = Planner::new(network, given).unwrap();
    planner.admit(demands, Method::default(), &mut |_| false).unwrap();
    planner
}

fn flow(n: usize, [from, to]: [u8; 2], size: u64, period_us: u64, keys: &str) -> String {
    format!(
        "[[flow]]\nname = 'f{n}'\nfrom = 'r{from}'\nto = 'r{to}'\nrate = '{}bps'\nmax_packet = '{size}B'\ndestination = '198.18.1.{n}'\n{keys}\n",
        size * 8_000_000 / period_us
    )
}

/// More than the ring holds. The same `seed` gives the same flows, of which `rng` leaves some out.
fn crowd(seed: u64, rng: &mut Rng) -> String {
    let mut same = Rng::with_seed(seed);
    let flows = (0..120).map(|n| {
        let keys = ["replicas = 2", "constant_latency = true"].get(same.usize(..16));
        let (ends, size) = ([same.u8(..6), same.u8(..6)], same.u64(600..=1_400));
        flow(n, ends, size, [250, 350, 450, 650][same.usize(..4)], keys.unwrap_or(&""))
    });
    flows.filter(|_| rng.u8(..10) > 0).collect()
}

/// Routers in the aligned mode that hold a plan.
fn aligned(planner: &Planner) -> Fleet {
    let (model, mut live, mut more) = (planner.model(), running(planner), Routers::new());
    let mut holdings = planner.holdings_for(&Routers::new(), |_| REVISION).unwrap();
    for router in &model.routers {
        let (live, mut said) = (live.get_mut(&router.name).unwrap(), MoreStatus::default());
        (live.holdings, said.revision) = (holdings.remove(&router.name).unwrap(), REVISION);
        live.status.clock.mode = ClockMode::Aligned;
        live.status.clock_tolerance_ppm = router.clock_tolerance;
        for (port, &id) in live.status.ports.iter_mut().zip(&router.links) {
            let channel = &model.channels[id];
            (port.rate_bps, port.planned_share_ppm) = (channel.rate, channel.share);
        }
        for (mapping, &id) in live.mappings.mappings.iter_mut().zip(&router.incoming) {
            let (mut it, shift) = (Alignment::default(), shift(model, &live.holdings, id));
            mapping.port = format!("port{id}");
            (it.port, it.aligned) = (mapping.port.clone(), true);
            (it.delay_ns, it.error_ns) = (Some(1_000), Some(0));
            it.shift = Some(shift.unwrap_or(LEARNED) as i64);
            said.alignments.push(it);
        }
        more.insert(router.name.clone(), said);
    }
    (live, more)
}

/// Takes the steps with every flow sending all that it may. Returns the marks on the way too.
fn rolled_out(from: &Planner, to: &Planner, rng: &mut Rng) -> (Rollout, u64) {
    let (live, more) = aligned(from);
    let rollout = Rollout::to_plan_for(to, &live, &more).unwrap();
    let installed: Routers<_> = live.into_iter().map(|(name, it)| (name, it.holdings)).collect();
    let mut cycles = Cycles::new(to.model(), installed.clone());
    cycles.run(20);
    rollout.steps.iter().for_each(|step| cycles.take(step, rng));
    cycles.run(30);
    assert_eq!(cycles.holdings, to.holdings_for(&installed, |_| REVISION).unwrap());
    assert!(cycles.marked == 0 || rollout.notes.iter().any(|it| it.contains("marked late")));
    (rollout, cycles.marked)
}

fn count(rollout: &Rollout, change: Change) -> usize {
    rollout.differences.iter().filter(|it| it.change == change).count()
}

proptest! {
    #![proptest_config(Config { cases: 6, rng_seed: RngSeed::Fixed(1), failure_persistence: None, max_shrink_iters: 0, ..Config::default() })]

    #[test]
    fn no_cycle_is_overbooked_and_no_flow_reordered_between_any_two_plans(seed: u64) {
        let rng = &mut Rng::with_seed(!seed);
        let longer = [(); 2].map(|()| RING.map(|_| rng.u64(..3)));
        let [first, reslotted, reshifted, plain] = [(0, true), (0, true), (1, true), (1, false)]
            .map(|(delays, is_aligned)| planned(&RING, &longer[delays], &crowd(seed, rng), is_aligned));
        let (rollout, marked) = rolled_out(&first, &reslotted, rng);
        prop_assert!(count(&rollout, Change::Move) > 10 && marked == 0 && rollout.steps.len() < 60);
        for [from, to] in [[&first, &reshifted], [&plain, &first], [&first, &plain]] {
            prop_assert!(count(&rolled_out(from, to, rng).0, Change::Move) > 0);
        }
    }

    #[test]
    fn an_amendment_touches_no_other_flow(seed: u64) {
        let rng = &mut Rng::with_seed(!seed);
        let before = planned(&RING, &RING.map(|_| rng.u64(..3)), &crowd(seed, rng), true);
        let (mut after, flows) = (before.clone(), before.plan().flows);
        let (accepted, refused): (Vec<_>, Vec<_>) = flows.into_iter().partition(|it| it.accepted);
        accepted[..9].iter().chain(&refused).for_each(|it| after.remove(&it.demand.name).unwrap());
        after.admit(refused.into_iter().map(|it| it.demand).collect(), Method::default(), &mut |_| false).unwrap();
        let (rollout, marked) = rolled_out(&before, &after, rng);
        let edits = rollout.steps.iter().flat_map(|it| it.edits.values().flatten());
        let edits = edits.filter(|it| matches!(it, Edit::PutFlow { .. } | Edit::RemoveFlow { .. }));
        prop_assert_eq!((rollout.unchanged, marked), (accepted.len() - 9, 0));
        prop_assert_eq!(edits.count(), 9 + count(&rollout, Change::Add));
    }
}

/// Twelve flows, which fill the links of the line in each of their four slots.
fn full_line(longer: u64) -> Planner {
    let flows: String = (0..12).map(|n| flow(n, [0, 2], 1_400, 450, "")).collect();
    planned(&LINE, &[longer, 0], &flows, true)
}

#[test]
fn flows_that_move_together_need_no_break_when_their_link_gets_another_shift() {
    let rng = &mut Rng::with_seed(1);
    let (later, marked) = rolled_out(&full_line(0), &full_line(1), rng);
    assert_eq!((count(&later, Change::Replace), marked), (0, 0));
    assert!(
        matches!(&later.notes[..], [note] if note.contains("the shift of the link from r0 to r1 changes"))
    );
    let (sooner, marked) = rolled_out(&full_line(1), &full_line(0), rng);
    assert_eq!((count(&sooner, Change::Replace), marked), (0, 3));
    assert!(sooner.notes[1].contains("the link from r0 to r1 moves back"));
}

#[test]
fn an_aligned_plan_gives_both_directions_of_its_links_their_shifts() {
    let holdings = full_line(2).holdings(&Routers::new()).unwrap();
    let links = holdings.values().flat_map(|it| it.parts.values()).map(|part| match part {
        Part::Link(it) => (&*it.from, it.shift.unwrap(), it.latency.0, it.round_trip.0),
        other => panic!("{other:?}"),
    });
    let ([long, short], from) =
        ([(3, 300_000, 402_000), (1, 100_000, 2_000)], ["r1", "r0", "r2", "r1"]);
    assert!(
        links.eq(from.into_iter().zip([long, long, short, short]).map(|(a, b)| (a, b.0, b.1, b.2)))
    );
    assert!(holdings["r0"].flows.values().all(|it| it.every == Some(4) && it.slot < Some(4)));
}

#[test]
fn routers_that_cannot_keep_slots_are_refused_with_the_cure() {
    let planner = full_line(0);
    let outcome = |change: fn(&mut Live, &mut MoreStatus)| {
        let (mut live, mut more) = aligned(&planner);
        change(live.get_mut("r2").unwrap(), more.get_mut("r2").unwrap());
        Rollout::to_plan_for(&planner, &live, &more).map_or_else(|it| it, |_| "accepted".into())
    };
    let cases: [(fn(&mut _, &mut _), &str); 8] = [
        (
            |_: &mut Live, more: &mut MoreStatus| more.revision = 1,
            "r2 runs a release that has none; upgrade",
        ),
        (|live, _| live.status.clock.mode = ClockMode::Locked, "set clock.mode"),
        (|_, more| more.alignments[0].aligned = false, "from r1 to r2 is not aligned"),
        (|_, more| more.alignments[0].delay_ns = Some(70_000), "its shift of 1 allows 100us"),
        (|live, _| live.status.margin_ns = Nanos(60_000), "its shift of 1 allows 100us"),
        (|live, _| live.status.margin_ns = Nanos(50_000), "accepted"),
        (
            |_, more| {
                (more.alignments[0].delay_ns, more.alignments[0].error_ns) =
                    (Some(-59_000), Some(-60_000))
            },
            "two directions",
        ),
        (
            |live, more| {
                (live.mappings.mappings[0].state, more.alignments[0].aligned) =
                    (MappingState::Silent, false)
            },
            "accepted",
        ),
    ];
    for (change, expected) in cases {
        assert!(outcome(change).contains(expected), "{expected}: {}", outcome(change));
    }
}
