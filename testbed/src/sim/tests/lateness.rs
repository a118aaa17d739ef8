//! Routers that stall, and links that get slower.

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

proptest! {
    #![proptest_config(seeded(30))]

    #[test]
    fn full_ports_are_punctual_again_after_a_stall(seed: u64) {
        let mut scenario = networks::random(seed, 100);
        // A tenth of each cycle at least is idle, less a frame.
        scenario.duration = scenario.cycle * 400;
        freeze(&mut scenario, seed);
        scenario.events[1].0 = scenario.events[0].0 + scenario.cycle * 5;
        let simulation = simulated(&scenario);
        let first = simulation.deliveries[0].0.entered;
        for (tag, left) in simulation.deliveries.iter().filter(|it| it.0.entered > first + scenario.cycle * 300) {
            prop_assert!(*left <= tag.entered + simulation.bounds[tag.flow].unwrap().latency);
        }
    }
}

/// h1, a, b, z and h2 in a line, with these keys on the links between routers.
fn three_routers(top: &str, link: &str, flows: &str) -> Scenario {
    parse(&format!(
        "version = 1\ncycle = '100us'\nduration = '1s'\nplanner = 'spf'\n{top}\n\
         host = [{{ name = 'h1' }}, {{ name = 'h2' }}]\n\
         router = [{{ name = 'a' }}, {{ name = 'b' }}, {{ name = 'z' }}]\n\
         link = [{{ between = ['h1', 'a'] }}, {{ between = ['a', 'b'], {link} }},\n\
         {{ between = ['b', 'z'], {link} }}, {{ between = ['z', 'h2'] }}]\n\
         flow = [{flows}]"
    ))
    .planned()
    .unwrap()
}

fn flow(port: u16, keys: &str) -> String {
    format!("{{ name = 'f{port}', from = 'h1', to = 'h2', port = {port}, {keys} }},")
}

#[test]
fn a_backlog_drains_whole_through_full_ports_and_takes_nothing_from_the_rate_class() {
    let flows =
        flow(1, "payload = '1400B', packets_per_second = 49980, burst = 5, pattern = 'bursts'")
            + &flow(2, "payload = '1000B', packets_per_second = 9000, class = 'rate'");
    let stall = "event = [{ at = '400ms', freeze = 'a' }, { at = '410ms', thaw = 'a' }]";
    let mut scenario = three_routers(stall, "rate = '1Gbps', routed_share = '0'", &flows);
    scenario.duration = time("600ms");
    let simulation = simulated(&scenario);
    assert!(simulation.report().flows.iter().all(is_whole), "{:?}", simulation.report().routers);
    assert_eq!(Violations { overruns: 0, ..simulation.violations }, Violations::default());
    let first = simulation.deliveries[0].0.entered;
    let last_late = |flow: usize| {
        let bound = simulation.bounds[flow].unwrap().latency;
        let late = simulation
            .deliveries
            .iter()
            .filter(|(tag, left)| tag.flow == flow && *left > tag.entered + bound);
        late.map(|(tag, _)| Nanos(tag.entered.0 - first.0)).max().unwrap()
    };
    assert!(last_late(0) < time("460ms"), "{}", last_late(0));
    assert!(last_late(1) < time("416ms"), "{}", last_late(1));
}

proptest! {
    #![proptest_config(seeded(24))]

    #[test]
    fn a_link_that_gets_slower_marks_every_packet_beyond_the_bound_and_is_named(
        seed in 0..1_000u64,
        longer in prop::sample::select(&[130_000u64, 250_000, 3_000_000]),
        is_one_way: bool,
    ) {
        let flows = flow(1, "payload = '300B', packets_per_second = 3000");
        let scenario = three_routers(&format!("seed = {seed}"), "delay = '20us'", &flows);
        let mut simulation = warmed(&scenario);
        let [a, b] = [scenario.flows[0].path[1], scenario.flows[0].path[2]];
        simulation.run_until(simulation.now + time("500ms")).unwrap();
        prop_assert_eq!(&simulation.log, &[]);
        simulation.wires[a][1].delay.0 += longer;
        simulation.wires[b][0].delay.0 += if is_one_way { 0 } else { longer };
        simulation.run_traffic().unwrap();
        prop_assert!(is_whole(&simulation.report().flows[0]));
        prop_assert_eq!(simulation.violations.unmarked, 0);
        let is_slow = |node: NodeId| simulation.routers[node].as_ref().unwrap().links().any(|it| it.too_slow);
        prop_assert_eq!(scenario.routers().filter(|&node| is_slow(node)).collect::<Vec<_>>(), [b]);

        (simulation.wires[a][1].delay, simulation.wires[b][0].delay) = (time("20us"), time("20us"));
        simulation.run_until(simulation.now + time("1s")).unwrap();
        prop_assert!(simulation.routers[b].as_ref().unwrap().links().all(|it| !it.too_slow));
    }
}

#[test]
fn a_longer_link_marks_the_rate_class_too() {
    let flows = flow(1, "payload = '300B', packets_per_second = 1000, class = 'rate'");
    let change = "event = [{ at = '0', link = ['a', 'b'], delay = '20ms' }]";
    let report = simulated(&three_routers(change, "delay = '20us'", &flows)).report();
    assert_eq!(report.flows[0].within_bound, 0);
    assert!(
        report.routers[2].late > 650,
        "the probes need a third of a second: {:?}",
        report.routers
    );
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
