//! Senders that leave their envelopes, beside senders that keep to theirs.

use proptest::prelude::*;

use super::*;
use crate::scenario::Class;

/// Lets about half of the flows, and always the first, send too fast or too unevenly.
fn unruly(polite: &Scenario, seed: u64) -> Scenario {
    let (mut scenario, mut rng) = (polite.clone(), fastrand::Rng::with_seed(seed));
    for (index, flow) in scenario.flows.iter_mut().enumerate() {
        if flow.class == Class::BestEffort || (index > 0 && rng.bool()) {
            continue;
        }
        match rng.u8(..3) {
            0 => flow.excess = rng.u64(2..=10),
            1 => flow.actual_jitter = polite.cycle * rng.u64(5..80),
            _ => (flow.excess, flow.actual_jitter) = (3, polite.cycle * rng.u64(5..80)),
        }
        flow.tolerances.patience = rng.bool().then(|| polite.cycle * rng.u64(..60));
    }
    scenario
}

fn is_polite(flow: &crate::scenario::Flow) -> bool {
    flow.excess == 1 && flow.actual_jitter == Nanos(0)
}

fn counters(simulation: &Simulation, flow: usize) -> ldn_api::counters::FlowTraffic {
    let ingress = simulation.routers[simulation.scenario.flows[flow].path[1]].as_ref().unwrap();
    ingress.engine.flow_traffic(ldn_engine::FlowId(flow as u32)).unwrap()
}

/// The most bytes by which what was carried ever ran ahead of the flow's rate.
fn greatest_lead(simulation: &Simulation, index: usize) -> f64 {
    let flow = &simulation.scenario.flows[index];
    let per_nano = flow.rate().with_tolerance(ldn_api::config::DEFAULT_TOLERANCE).0 as f64 / 8e9;
    let (mut lead, mut most, mut last) = (0f64, 0f64, Nanos(0));
    for (tag, _) in simulation.deliveries.iter().filter(|it| it.0.flow == index) {
        let charge = flow.packet(tag.payload.max(flow.min_payload.unwrap_or(flow.payload)));
        lead = (lead - per_nano * (tag.entered.0 - last.0) as f64).max(0.0) + charge.0 as f64;
        (most, last) = (most.max(lead), tag.entered);
    }
    most
}

/// What holds for any sender, in any class.
fn check(simulation: &Simulation) -> Result<(), TestCaseError> {
    let (scenario, report) = (simulation.scenario, simulation.report());
    prop_assert_eq!(simulation.violations, Violations::default());
    let flows = scenario.flows.iter().zip(&report.flows).enumerate();
    for (index, (flow, measured)) in flows.filter(|(_, it)| it.0.class != Class::BestEffort) {
        let counted = counters(simulation, index);
        prop_assert_eq!((measured.reordered, measured.duplicates), (0, 0));
        prop_assert_eq!(
            measured.received,
            counted.conforming + counted.excess,
            "{:?}",
            report.routers
        );
        prop_assert_eq!(measured.sent - measured.received, counted.policed);
        prop_assert!(measured.received - measured.within_bound <= counted.late, "{}", flow.name);
        let packet = flow.packet(flow.payload);
        let patience = match flow.tolerances.patience {
            Some(time) => flow.rate().bytes_in(time),
            None => flow.rate().bytes_in(time("50ms")).max(packet * 4),
        };
        prop_assert!(
            greatest_lead(simulation, index) <= (packet * flow.burst + patience).0 as f64 + 1.0
        );
        prop_assert!(
            !is_polite(flow) || (is_perfect(measured) && counted.late == 0),
            "{}",
            flow.name
        );
    }
    Ok(())
}

proptest! {
    #![proptest_config(seeded(40))]

    #[test]
    fn any_sender_gets_its_rate_and_patience_in_order_and_changes_nothing_for_the_others(seed: u64) {
        let polite = networks::random(seed, 100);
        let rude = unruly(&polite, seed);
        let (before, after) = (simulated(&polite), simulated(&rude));
        check(&after)?;
        for (other, _) in rude.flows.iter().enumerate().filter(|(_, flow)| is_polite(flow)) {
            prop_assert_eq!(super::bounds::release_cycles(&before, other), super::bounds::release_cycles(&after, other));
        }
    }
}

proptest! {
    #![proptest_config(seeded(12))]

    #[test]
    fn the_same_holds_in_the_rate_class(seed: u64) {
        let scenario = unruly(&classes::crowded(seed), seed).planned().unwrap();
        check(&simulated(&scenario))?;
    }
}

/// One gateway's flows from h1 to h2, for a second.
fn gateway(top: &str, flows: &[&str]) -> Scenario {
    let flows = flows.iter().zip(1..).map(|(keys, port)| {
        format!("[[flow]]\nname = 'f{port}'\nfrom = 'h1'\nto = 'h2'\nport = {port}\npayload = '100B'\n{keys}\n")
    });
    let text = format!(
        "version = 1\ncycle = '200us'\nduration = '1s'\n{top}\nhost = [{{ name = 'h1' }}, {{ name = 'h2' }}]\n\
         router = [{{ name = 'a' }}, {{ name = 'z' }}]\n\
         link = [{{ between = ['h1', 'a'] }}, {{ between = ['a', 'z'] }}, {{ between = ['z', 'h2'] }}]\n{}",
        String::from_iter(flows)
    );
    parse(&text).planned().unwrap()
}

#[test]
fn a_sender_at_ten_times_its_rate_gets_its_rate_and_leaves_frames_for_anothers_excess() {
    let greedy = "packets_per_second = 120000\nexcess = 10\npattern = 'bursts'";
    let scenario = gateway("", &[greedy, "period = '250us'\nactual_jitter = '5ms'"]);
    let mut scenario = Scenario { duration: time("300ms"), ..scenario };
    scenario.flows[0].per_cycle = Some(25);
    let simulation = simulated(&scenario);
    check(&simulation).unwrap();
    let flows = simulation.report().flows;
    assert!((36_000..39_000).contains(&flows[0].received), "{}", flows[0].received);
    assert!(is_whole(&flows[1]) && counters(&simulation, 1).excess > 0);
}

#[test]
fn every_class_and_service_carries_a_jittery_sender_whole() {
    for keys in [
        "",
        "class = 'routed'",
        "class = 'rate'",
        "class = 'deadline'\ndeadline = '2ms'",
        "constant_latency = true",
    ] {
        let sender = format!("period = '250us'\nactual_jitter = '2ms'\n{keys}");
        let patient = gateway("planner = 'spf'", &[&sender]);
        let simulation = simulated(&patient);
        assert!(is_whole(&simulation.report().flows[0]), "{keys}");
        assert!(
            counters(&simulation, 0).excess > 100 && simulation.violations.unmarked == 0,
            "{keys}"
        );
        let strict = gateway("planner = 'spf'", &[&format!("{sender}\npatience = '0'")]);
        assert_eq!(counters(&simulated(&strict), 0).policed, counters(&simulation, 0).excess);
    }
}

#[test]
fn an_admitted_burst_has_its_frames_and_takes_none_from_another_flow() {
    let big = "packets_per_second = 49000\nburst = 10000\npattern = 'greedy'";
    for (top, keys) in [("", "per_cycle = 10"), ("planner = 'spf'", "")] {
        let scenario = gateway(top, &["packets_per_second = 1000", &format!("{big}\n{keys}")]);
        assert!(simulated(&scenario).report().flows.iter().all(is_perfect), "{top}");
    }
}

#[test]
fn excess_of_constant_latency_is_on_time_only_as_far_as_the_edge_port_has_room() {
    for (burst, reserved) in [(1, 2), (10, 11)] {
        let keys = format!(
            "period = '2ms'\nburst = {burst}\npattern = 'bursts'\nexcess = 10\nconstant_latency = true\ndeadline = '1100us'\nactual_jitter = '30ms'"
        );
        let scenario = gateway("planner = 'spf'", &[&keys]);
        let simulation = simulated(&scenario);
        let times: Vec<u64> = simulation.deliveries.iter().map(|(_, left)| left.0).collect();
        // The last bit of one that leaves alone is out sooner than that of the last of a bunch.
        assert!(times.windows(reserved + 1).all(|it| it[reserved] - it[0] > 198_000), "{burst}");
        assert!(counters(&simulation, 0).excess > 20 && simulation.violations.unmarked == 0);
    }
}

#[test]
fn a_marked_packet_that_is_still_in_time_keeps_its_constant_latency() {
    // Pairs come at once, and the second waits a cycle longer than was planned for.
    let keys = "period = '2ms'\npattern = 'bursts'\nconstant_latency = true";
    let mut scenario = gateway("planner = 'spf'\nhysteresis = '200us'", &[keys]);
    (scenario.flows[0].burst, scenario.duration) = (2, time("100ms"));
    let is_steady = |seed| {
        let scenario = Scenario { seed: Some(seed), ..scenario.clone() };
        let simulation = simulated(&scenario);
        assert_eq!(counters(&simulation, 0).late, 25);
        simulation.report().flows[0].range_ns < time("1us")
    };
    assert!((1..10).any(is_steady), "the mapping's slack covers that cycle at some phases");
}
