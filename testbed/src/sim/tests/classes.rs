//! The rate and deadline classes, and the cyclic class beside them.

use std::fmt::Write;

use ldn_api::part::Part;
use proptest::prelude::*;

use super::*;
use crate::scenario::Class;

/// A line of routers with a host on each. Cyclic flows fill every link's share, rate flows are
/// admitted until the planner refuses them, and best-effort traffic floods the rest.
pub(super) fn crowded(seed: u64) -> Scenario {
    let mut rng = fastrand::Rng::with_seed(seed);
    let (routers, cycle) = (rng.usize(2..=5), rng.u64(50..=500));
    let mut text = format!(
        "version = 1\nseed = {}\ncycle = '{cycle}us'\nduration = '{}us'\nclock = 'free'\nplanner = 'spf'\n",
        seed >> 1,
        cycle * 400
    );
    for n in 0..routers {
        write!(text, "[[host]]\nname = 'h{n}'\n[[router]]\nname = 'r{n}'\n").unwrap();
        for other in (n > 0).then(|| format!("r{}", n - 1)).into_iter().chain([format!("h{n}")]) {
            let (rate, delay, share) =
                (rng.u64(15_000..30_000) * 8 / cycle, rng.u64(..3 * cycle), rng.u64(20..=60));
            write!(text, "[[link]]\nbetween = ['r{n}', '{other}']\nrate = '{rate}Mbps'\ndelay = '{delay}us'\nshare = '{share}%'\nrouted_share = '0'\n").unwrap();
        }
    }
    let per_cycle = 1_000_000 / cycle;
    for port in 1..=70 {
        let (from, to) =
            if port <= 2 { (0, routers - 1) } else { (rng.usize(..routers - 1), routers - 1) };
        let payload = [100, 1_400, rng.u64(100..=1_400)][rng.usize(..3)];
        let keys = match port {
            1 => format!(
                "class = 'rate'\nexcess = 10\nburst = 20\npackets_per_second = {}",
                per_cycle / 5
            ),
            2 => format!("class = 'best_effort'\npackets_per_second = {}", per_cycle * 30),
            3..=40 => format!("packets_per_second = {}", per_cycle * 99 / 100),
            _ => format!(
                "class = 'rate'\nburst = {}\npackets_per_second = {}\ndeadline = '{}us'\nmin_payload = '{}B'",
                rng.u64(1..=30),
                rng.u64(per_cycle / 10..per_cycle),
                cycle * rng.u64(20..200),
                if rng.u8(..4) == 0 { payload / 2 } else { payload },
            ),
        };
        write!(text, "[[flow]]\nname = 'f{port}'\nfrom = 'h{from}'\nto = 'h{to}'\nport = {port}\npayload = '{payload}B'\npattern = 'greedy'\n{keys}\n").unwrap();
    }
    parse(&text).planned().unwrap()
}

/// The first flow of the rate or the cyclic class that keeps to its envelope and is let down.
fn let_down(scenario: &Scenario, report: &Report) -> Option<FlowReport> {
    let promised = scenario
        .flows
        .iter()
        .zip(&report.flows)
        .filter(|(it, _)| it.excess == 1 && matches!(it.class, Class::Planned | Class::Rate));
    promised
        .map(|(_, it)| it)
        .find(|it| !is_perfect(it))
        .map(|it| FlowReport { latencies: vec![], ..it.clone() })
}

/// Routers with random links, and flows of the deadline class that keep their queues changing.
fn tangle(seed: u64) -> Scenario {
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut text = format!(
        "version = 1\nseed = {}\ncycle = '200us'\nduration = '150ms'\nclock = 'free'\nprobe_interval = '1ms'\nplanner = 'spf'\ndeadline_class = {{ depth = {} }}\n",
        seed >> 1,
        rng.u8(1..=2)
    );
    for n in 0..9 {
        write!(text, "[[host]]\nname = 'h{n}'\n[[router]]\nname = 'r{n}'\n[[link]]\nbetween = ['h{n}', 'r{n}']\n").unwrap();
        for other in 0..n {
            if other == n - 1 || rng.u8(..3) == 0 {
                write!(
                    text,
                    "[[link]]\nbetween = ['r{n}', 'r{other}']\nrate = '200Mbps'\ndelay = '{}us'\n",
                    rng.u32(..900)
                )
                .unwrap();
            }
        }
        write!(text, "[[flow]]\nname = 'f{n}'\nfrom = 'h{n}'\nto = 'h{}'\nport = {}\nclass = 'deadline'\ndeadline = '9ms'\npayload = '1400B'\npackets_per_second = 4000\nburst = 40\n", (n + rng.u32(1..9)) % 9, n + 1).unwrap();
    }
    parse(&text).planned().unwrap()
}

proptest! {
    #![proptest_config(seeded(40))]

    #[test]
    fn greedy_rate_flows_keep_their_bounds_beside_a_rogue_a_flood_and_a_full_cyclic_class(seed: u64) {
        let scenario = crowded(seed);
        let simulation = simulated(&scenario);
        let report = simulation.report();
        prop_assert_eq!(let_down(&scenario, &report), None);
        prop_assert_eq!(simulation.violations, Violations::default());
        let is_refused = |unit: &str| scenario.refused.values().any(|reason| reason.contains(unit));
        prop_assert!(is_refused("bytes a cycle") && is_refused("free") && scenario.flows.iter().filter(|it| it.class == Class::Rate).count() > 2);
        prop_assert!(report.flows[0].received < report.flows[0].sent / 2 && report.flows[0].within_bound == report.flows[0].received);
    }

    #[test]
    fn the_lower_classes_move_no_cyclic_packet_by_a_nanosecond(seed: u64) {
        let scenario = crowded(seed);
        let mut alone = scenario.clone();
        alone.flows.retain(|flow| flow.class == Class::Planned);
        let latencies = |scenario: &Scenario| -> Vec<Vec<Nanos>> {
            let flows = simulated(scenario).report().flows.into_iter().zip(&scenario.flows);
            flows.filter(|(_, it)| it.class == Class::Planned).map(|(it, _)| it.latencies).collect()
        };
        prop_assert!(latencies(&scenario) == latencies(&alone));
    }

    /// Every probe lies about its queues, and with `is_confused` each router also has delays of its own.
    #[test]
    fn no_packet_passes_a_router_twice_whatever_the_routers_believe(seed: u64, is_confused: bool) {
        let scenario = tangle(seed);
        let mut simulation = warmed(&scenario);
        simulation.probes_lie = true;
        let mut rng = fastrand::Rng::with_seed(seed);
        for (name, holdings) in scenario.plan.as_ref().unwrap().holdings(&Default::default()).unwrap().into_iter().filter(|_| is_confused) {
            let Part::Topology(mut topology) = holdings.parts["topology"].clone() else { panic!() };
            topology.links.iter_mut().for_each(|link| link.2 = Nanos(rng.u64(..1_000_000)));
            let node = scenario.nodes.iter().position(|node| node.name == name).unwrap();
            let config = simulation.routers[node].as_ref().unwrap().config.clone();
            simulation.drive(node, |engine, io| install::part(&config, engine, io, &Part::Topology(topology)).unwrap());
        }
        simulation.run_traffic().unwrap();
        let (report, mut visits) = (simulation.report(), std::collections::HashSet::new());
        prop_assert!(simulation.visits.iter().all(|visit| visits.insert(visit)) && simulation.violations == Violations::default());
        let dropped = |reason: &str| report.routers.iter().filter_map(|router| router.drops.get(reason)).sum::<u64>();
        let lost: u64 = report.flows.iter().map(|flow| flow.sent - flow.received).sum();
        prop_assert_eq!(lost, dropped("deadline_full") + if is_confused { dropped("would_loop") } else { 0 });
        prop_assert!(lost < 5_000);
    }
}

#[test]
fn rate_flows_break_their_bounds_if_their_reservations_are_ignored() {
    let is_let_down = |seed: u64| {
        let scenario = crowded(seed);
        let mut simulation = warmed(&scenario);
        for (name, holdings) in
            scenario.plan.as_ref().unwrap().holdings(&Default::default()).unwrap()
        {
            let node = scenario.nodes.iter().position(|node| node.name == name).unwrap();
            let config = simulation.routers[node].as_ref().unwrap().config.clone();
            for mut part in holdings.parts.into_values() {
                // The most for those that were promised least.
                if let Part::Reservation(it) = &mut part {
                    it.rate.0 = 10u64.pow(13) / it.rate.0;
                }
                simulation
                    .drive(node, |engine, io| install::part(&config, engine, io, &part).unwrap());
            }
        }
        simulation.run_traffic().unwrap();
        let_down(&scenario, &simulation.report()).is_some()
    };
    assert!((0..10).any(is_let_down));
}

#[test]
fn packets_go_round_a_congested_link_and_only_then() {
    let outcome = |change: fn(&mut Scenario)| {
        let mut scenario = built_in("deadline", "2s");
        change(&mut scenario);
        let report = run(&scenario).unwrap();
        (
            report.routers[0].sent_by_port["to-r3"],
            report.flows[0].within_bound,
            report.routers[3].late,
            report.routers[1].over_budget,
        )
    };
    let (detoured, on_time, ..) = outcome(|_| {});
    assert!(detoured > 1_950 && on_time > 1_950);
    assert_eq!(outcome(|it| it.flows.truncate(1)), (0, 2_000, 0, 0));
    // With no choice of path, they arrive late, and are counted so.
    let (detoured, on_time, late, over_budget) =
        outcome(|it| _ = it.deadline_class.insert("depth".into(), 0.into()));
    assert!(detoured == 0 && on_time < 50 && late > 1_000 && over_budget > 1_000);
}

#[test]
fn a_neighbour_that_has_died_is_avoided_once_its_probes_are_missed() {
    let text = include_str!("../../../scenarios/deadline.toml").replace("5s", "2s");
    let mut scenario = parse(&(text + "event = [{ at = '500ms', freeze = 'r2' }]"));
    scenario.flows.truncate(1);
    let flow = &run(&scenario).unwrap().flows[0];
    assert!((200..300).contains(&(flow.sent - flow.received)), "{}", flow.received);
}

#[test]
fn in_the_study_the_class_beats_ecmp_under_an_elephant() {
    let links = "from,to,delay\nSeattle,b,2ms\nb,New York,2ms\nSeattle,c,2100us\nc,New York,2ms\n";
    let network = ldn_planner::import::network(&Source::new("links.csv", links)).unwrap().value;
    let table = ddr::study(&[("square".into(), network)], 1).unwrap().remove(0);
    let at_one_and_a_half = |routers: &str| {
        table.rows.iter().find(|row| row[0] == "elephant" && row[1] == routers).unwrap()[5].as_f64()
    };
    assert!(at_one_and_a_half("DDR") == Some(100.0) && at_one_and_a_half("ECMP") < Some(10.0));
}
