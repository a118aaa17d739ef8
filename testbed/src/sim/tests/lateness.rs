//! Routers that stall.

use proptest::prelude::*;

use super::*;

/// Freezes a router on the first flow's path for 50 cycles, and returns it.
fn freeze(scenario: &mut Scenario, seed: u64) -> NodeId {
    let path = &scenario.flows[0].path;
    let router = path[1 + seed as usize % (path.len() - 2)];
    let at = scenario.cycle * 20 + Nanos(seed % scenario.cycle.0);
    scenario.events =
        vec![(at, Event::Freeze(router)), (at + scenario.cycle * 50, Event::Thaw(router))];
    router
}

proptest! {
    #![proptest_config(seeded(150))]

    #[test]
    fn a_stall_loses_nothing_while_links_are_a_third_full_and_every_miss_is_marked(seed: u64) {
        let mut scenario = networks::random(seed, 33);
        freeze(&mut scenario, seed);
        let simulation = simulated(&scenario);
        let report = simulation.report();
        prop_assert!(report.flows.iter().all(is_whole), "{:?}", report.routers);
        prop_assert_eq!(Violations { overruns: 0, ..simulation.violations }, Violations::default());
    }

    #[test]
    fn late_packet_never_displaces_a_punctual_one(seed: u64) {
        let mut scenario = networks::random(seed, 100);
        let frozen = freeze(&mut scenario, seed);
        let simulation = simulated(&scenario);
        let report = simulation.report();
        for (flow, measured) in scenario.flows.iter().zip(&report.flows) {
            prop_assert_eq!((measured.reordered, measured.duplicates), (0, 0));
            prop_assert!(flow.path.contains(&frozen) || is_perfect(measured), "{}: {:?}", flow.name, report.routers);
        }
        let lost: u64 = report.flows.iter().map(|flow| flow.sent - flow.received).sum();
        prop_assert_eq!(lost, report.routers.iter().flat_map(|router| router.drops.values()).sum::<u64>());
        prop_assert_eq!(Violations { overruns: 0, ..simulation.violations }, Violations::default());
    }
}

fn line_with_stall(router: &str, length: Nanos) -> Report {
    let mut scenario = built_in("line", "2s");
    let router = scenario.nodes.iter().position(|node| node.name == router).unwrap();
    scenario.events =
        vec![(time("500ms"), Event::Freeze(router)), (time("500ms") + length, Event::Thaw(router))];
    run(&scenario).unwrap()
}

#[test]
fn a_gateways_own_stall_does_not_look_like_a_burst() {
    let report = line_with_stall("r1", time("50ms"));
    let (hp, late) = (&report.flows[0], report.routers[3].late);
    assert!(is_whole(hp) && hp.sent - hp.within_bound >= 40);
    assert!((hp.sent - hp.within_bound..80).contains(&late), "{late}");
}

#[test]
fn what_is_older_than_the_backlog_is_dropped_and_counted() {
    let report = line_with_stall("r2", time("400ms"));
    let lost = report.flows[0].sent - report.flows[0].received;
    assert!((140..160).contains(&lost), "150 ms more than the backlog lost {lost}");
    assert_eq!(report.routers[1].drops, [("expired".to_owned(), lost)].into());
}

#[test]
fn a_margin_absorbs_a_short_stall_upstream() {
    let mut scenario = built_in("line", "1s");
    scenario.margin = Some(time("2ms"));
    let r2 = scenario.flows[0].path[2];
    let stalls = (1..90)
        .map(|n| time("10ms") * n)
        .flat_map(|at| [(at, Event::Freeze(r2)), (at + time("1ms"), Event::Thaw(r2))]);
    scenario.events = stalls.collect();
    let report = run(&scenario).unwrap();
    assert!(report.routers[1].late > 0 && is_whole(&report.flows[0]));
    assert_eq!(report.flows[0].within_phase_bound, report.flows[0].sent);
}
