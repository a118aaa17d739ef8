//! Replicas, ordering and constant latency. Every run crosses the wrap of the sequence numbers.

use ldn_api::control::SinkStats;
use proptest::prelude::*;

use super::*;

/// Two paths from a to z, of two links and of three, with any delays. Both flows send as much as
/// they may, and together they fill the edge port to the byte.
fn diamond(seed: u64, keys: &str, events: &str) -> Scenario {
    let mut rng = fastrand::Rng::with_seed(seed);
    let link = |ends: &str| {
        let longest = [1, 100_000, 3_000_000][rng.usize(..3)];
        format!(
            "{{ between = {:?}, delay = '{}ns' }},",
            ends.split('-').collect::<Vec<_>>(),
            rng.u64(..longest)
        )
    };
    let links: String = ["a-b", "b-z", "a-c", "c-d", "d-z"].map(link).concat();
    let exit = if keys.contains("constant") {
        ", routed_share = '0'"
    } else {
        ", rate = '1Gbps', share = '33.536%', routed_share = '0'"
    };
    let flow = |name, port, keys| {
        format!(
            "{{ name = '{name}', from = 'h1', to = 'h2', port = {port}, payload = '962B', packets_per_second = 19990, burst = 5, pattern = 'greedy'{keys} }},"
        )
    };
    let scenario = parse(&format!(
        "version = 1\nseed = {}\ncycle = '100us'\nduration = '1200ms'\nplanner = 'cgrr'\nhost = [{{ name = 'h1' }}, {{ name = 'h2' }}]\n\
         router = [{{ name = 'a' }}, {{ name = 'b' }}, {{ name = 'c' }}, {{ name = 'd' }}, {{ name = 'z' }}]\n\
         link = [{{ between = ['h1', 'a'] }}, {{ between = ['z', 'h2']{exit} }}, {links}]\nevent = [{events}]\nflow = [{}{}]",
        seed >> 1,
        flow("hp", 1, format!(", replicas = 2{keys}")),
        flow("other", 2, ", replicas = 2".into()),
    ));
    let scenario = scenario.planned().unwrap();
    assert_eq!(scenario.refused, Default::default());
    scenario
}

const CUTS: &str = "{ at = '20ms', cut = ['b', 'z'] }, { at = '60ms', restore = ['b', 'z'] }, { at = '500ms', cut = ['c', 'd'] }, { at = '540ms', restore = ['c', 'd'] }";

fn sink(report: &Report) -> &SinkStats {
    report.routers.iter().flat_map(|router| &router.sinks).find(|sink| sink.name == "hp").unwrap()
}

#[test]
fn a_faster_path_that_comes_back_waits_for_the_slower() {
    let held = (0..4).map(|seed| sink(&simulated(&diamond(seed, "", CUTS)).report()).packets.held);
    assert!(held.sum::<u64>() > 0);
}

/// A fast path from a to z by b, and one by c that is `slower`. The cycle is so short that 20 ms
/// are more cycles than a gate looks ahead. `other` comes from y, and shares only the edge port.
fn fork(seed: u64, slower: Nanos, exit: &str, events: &str, [hp, other]: [&str; 2]) -> Scenario {
    let scenario = parse(&format!(
        "version = 1\nseed = {}\ncycle = '20us'\nduration = '120ms'\nplanner = 'cgrr'\nevent = [{events}]\n\
         host = [{{ name = 'h1' }}, {{ name = 'h2' }}, {{ name = 'h3' }}]\n\
         router = [{{ name = 'a' }}, {{ name = 'b' }}, {{ name = 'c' }}, {{ name = 'y' }}, {{ name = 'z' }}]\n\
         link = [{{ between = ['h1', 'a'] }}, {{ between = ['a', 'b'] }}, {{ between = ['b', 'z'] }}, {{ between = ['a', 'c'], delay = '{}ns' }}, \
         {{ between = ['c', 'z'] }}, {{ between = ['h3', 'y'] }}, {{ between = ['y', 'z'] }}, {{ between = ['z', 'h2'], routed_share = '0'{exit} }}]\n\
         flow = [{{ name = 'hp', from = 'h1', to = 'h2', port = 1, payload = '200B', {hp} }}, \
         {{ name = 'other', from = 'h3', to = 'h2', port = 2, payload = '200B', {other} }}]",
        seed >> 1,
        slower.0,
    ));
    let scenario = scenario.planned().unwrap();
    assert_eq!(scenario.refused, Default::default());
    scenario
}

fn assert_perfect(flow: &FlowReport) {
    let brief = FlowReport { latencies: vec![], timeline: Default::default(), ..flow.clone() };
    assert!(is_perfect(flow), "{brief:?}");
}

proptest! {
    #![proptest_config(seeded(24))]

    #[test]
    fn a_fast_path_can_come_back_at_any_moment_however_far_ahead_it_is(
        seed: u64,
        slower in prop_oneof![0..2_000_000u64, 21_000_000..40_000_000u64],
        // 49,980 and 99,960 fill a reservation of one and of two packets.
        rate in prop_oneof![Just(49_980), Just(99_960), 1_000..99_960],
        burst in 1..8,
        pattern in prop::sample::select(&["bursts", "greedy"]),
        sizes in prop::sample::select(&["", "", ", min_payload = '100B'"]),
        is_constant: bool,
        cut in prop_oneof![Just(0), 0..20_000],
        outage in 1..60_000,
    ) {
        let events = format!("{{ at = '{cut}us', cut = ['b', 'z'] }}, {{ at = '{}us', restore = ['b', 'z'] }}", cut + outage);
        let hp = format!("packets_per_second = {rate}, burst = {burst}, pattern = '{pattern}', replicas = 2, constant_latency = {is_constant}{sizes}");
        let scenario = fork(seed, Nanos(slower), "", &events, [&hp, "packets_per_second = 5000"]);
        let report = run(&scenario).unwrap();
        report.flows.iter().for_each(assert_perfect);
        prop_assert_eq!(report.violations, Some(Violations::default()));
        prop_assert_eq!(sink(&report).packets.lost, 0);
    }
}

proptest! {
    #![proptest_config(seeded(6))]

    #[test]
    fn a_stall_upstream_of_constant_latency_costs_no_other_flow_its_jitter(seed: u64, stall in 1..8) {
        let events = format!("{{ at = '10ms', freeze = 'b' }}, {{ at = '{}ms', thaw = 'b' }}", 10 + stall);
        let flows = ["packets_per_second = 399800, constant_latency = true", "packets_per_second = 19997, constant_latency = true"];
        // The edge port has a share for their nine and two packets, and not for a twelfth.
        let scenario = fork(seed, time("1ms"), ", rate = '2Gbps', share = '64%'", &events, flows);
        let report = run(&scenario).unwrap();
        let [hp, other] = &report.flows[..] else { panic!() };
        assert_perfect(other);
        prop_assert!(other.latency_ns.max.0 - other.latency_ns.min.0 <= other.jitter_bound_ns.0);
        prop_assert!(is_whole(hp) && hp.within_bound < hp.sent && hp.within_bound > hp.sent / 8);
        prop_assert_eq!(report.violations.unwrap().unmarked, 0);
    }
}

proptest! {
    #![proptest_config(seeded(16))]

    #[test]
    fn each_path_can_fail_in_turn_with_nothing_lost_doubled_reordered_or_late(seed: u64) {
        let scenario = diamond(seed, "", CUTS);
        let simulation = simulated(&scenario);
        let report = simulation.report();
        for flow in &report.flows {
            prop_assert!(is_perfect(flow), "{:?}", FlowReport { latencies: vec![], ..flow.clone() });
            prop_assert!(flow.latency_ns.max.0 - flow.latency_ns.min.0 <= flow.jitter_bound_ns.0);
        }
        prop_assert_eq!(simulation.violations, Violations::default());
        prop_assert!(sink(&report).members.iter().all(|it| !it.dead));
        prop_assert!(report.routers.iter().all(|router| router.late == 0));
    }

    #[test]
    fn constant_latency_holds_on_either_path_within_the_time_for_collisions(seed: u64) {
        let scenario = diamond(seed, ", constant_latency = true", CUTS);
        let simulation = simulated(&scenario);
        let flows = simulation.report().flows;
        prop_assert!(flows.iter().all(is_perfect));
        let spread = flows[0].latency_ns.max.0 - flows[0].latency_ns.min.0;
        prop_assert!(spread <= flows[0].jitter_bound_ns.0 && flows[0].jitter_bound_ns < time("10us"), "{}", spread);
        prop_assert_eq!(simulation.violations, Violations::default());
    }

    #[test]
    fn what_both_paths_lose_is_waited_for_no_longer_than_the_bound(seed: u64) {
        let both = "{ at = '20ms', cut = ['b', 'z'] }, { at = '20ms', cut = ['d', 'z'] }, { at = '20300us', restore = ['b', 'z'] }, { at = '20300us', restore = ['d', 'z'] },\
                    { at = '90ms', cut = ['b', 'z'] }, { at = '100ms', cut = ['d', 'z'] }, { at = '100500us', restore = ['d', 'z'] }";
        let report = simulated(&diamond(seed, "", both)).report();
        let (flow, sink) = (&report.flows[0], sink(&report));
        prop_assert_eq!((flow.within_bound, flow.reordered, flow.duplicates), (flow.received, 0, 0));
        prop_assert!(sink.packets.lost > 0 && sink.packets.lost == flow.sent - flow.received);
        prop_assert_eq!(sink.members.iter().filter(|it| it.dead).count(), 1);
    }

    #[test]
    fn an_outage_longer_than_the_window_counts_as_lost(seed: u64) {
        let both = "{ at = '20ms', cut = ['b', 'z'] }, { at = '20ms', cut = ['d', 'z'] }, { at = '220ms', restore = ['b', 'z'] }, { at = '220ms', restore = ['d', 'z'] }";
        let report = simulated(&diamond(seed, "", both)).report();
        let (flow, packets) = (&report.flows[0], sink(&report).packets);
        prop_assert_eq!((packets.resets, packets.lost), (1, flow.sent - flow.received));
    }

    #[test]
    fn either_gateway_can_restart_and_a_stalled_path_brings_nothing_twice(seed: u64, gateway in prop::sample::select(&["a", "z"])) {
        let events = format!("{{ at = '10ms', freeze = 'c' }}, {{ at = '110ms', thaw = 'c' }}, {{ at = '300ms', kill = '{gateway}' }}, {{ at = '350ms', start = '{gateway}' }}");
        let report = simulated(&diamond(seed, "", &events)).report();
        let flow = &report.flows[0];
        prop_assert_eq!((flow.reordered, flow.duplicates), (0, 0));
        // The outage, and the wait for the first probes.
        prop_assert!((500..1_600).contains(&(flow.sent - flow.received)), "{}", flow.sent - flow.received);
        prop_assert_eq!(sink(&report).packets.resets, u64::from(gateway == "a"));
    }

    #[test]
    fn with_no_collisions_constant_latency_varies_by_less_than_a_microsecond(seed: u32) {
        let mut scenario = built_in("smooth", "500ms");
        scenario.seed = Some(seed.into());
        let errors = [100, -100, 50, -50].map(ldn_api::units::ClockError);
        scenario.nodes.iter_mut().filter_map(|node| node.router.as_mut()).zip(errors).for_each(|(it, error)| it.clock_error = error);
        let flows = run(&scenario).unwrap().flows;
        prop_assert!(is_perfect(&flows[0]) && is_whole(&flows[1]));
        prop_assert!(flows[0].latency_ns.max.0 - flows[0].latency_ns.min.0 < 1_000, "{:?}", flows[0].latency_ns);
    }
}
