//! Conforming flows on exact clocks.

use proptest::prelude::*;

use super::*;
use crate::scenario::{Class, Flow, Pace, Pattern};

/// The start of a router's cycle that holds `time`, from its true origin.
fn cycle_start(simulation: &Simulation, node: NodeId, time: Nanos) -> i64 {
    let origin = simulation.scenario.origin(node, simulation.seed);
    time.0 as i64 - ((time + origin).0 % simulation.scenario.cycle.0) as i64
}

/// Σ l for a flow, from the true phases and delays and not from what the routers learned.
fn links_latency(simulation: &Simulation, flow: &Flow) -> i64 {
    let scenario = simulation.scenario;
    let [cycle, margin, hysteresis] =
        [Some(scenario.cycle), scenario.margin, scenario.hysteresis].map(|it| it.unwrap().0 as i64);
    let origin = |node| scenario.origin(node, simulation.seed).0 as i64;
    let link = |(from, link, to): (NodeId, LinkId, NodeId)| {
        let delay = scenario.links[link].delay.0 as i64;
        let (arrival, least_wait) = (origin(to) - origin(from) + delay, margin + hysteresis / 2);
        delay + least_wait + (-arrival - least_wait).rem_euclid(cycle) + cycle
    };
    scenario.steps(&flow.path[1..flow.path.len() - 1]).map(link).sum()
}

/// The design's formula, written out again. A small packet can be the one that spills over.
fn shaping(flow: &Flow, cycle: f64) -> f64 {
    let (k, m) = (flow.burst as f64, flow.per_cycle.unwrap() as f64);
    let (n, p) = ((k / m).ceil(), 1e9 / flow.pace.packets_in(Nanos::SECOND) as f64);
    let smallest =
        flow.packet(flow.min_payload.unwrap()).0 as f64 / flow.packet(flow.payload).0 as f64;
    (n * cycle).max((n + 1.0) * cycle - (n * m + smallest - k) * p)
}

/// The first promise that was broken to any flow that keeps to its envelope.
fn broken_promise(simulation: &Simulation) -> Option<String> {
    let (scenario, report) = (simulation.scenario, simulation.report());
    let cycle = scenario.cycle.0 as i64;
    let is_promised = |flow: &Flow| flow.excess == 1 && flow.class != Class::BestEffort;
    let links: Vec<i64> =
        scenario.flows.iter().map(|flow| links_latency(simulation, flow)).collect();
    for ((flow, measured), &links) in scenario
        .flows
        .iter()
        .zip(&report.flows)
        .zip(&links)
        .filter(|((flow, _), _)| is_promised(flow))
    {
        let shaping = shaping(flow, cycle as f64).ceil() as i64;
        let [least, most] =
            [measured.latency_ns.min, measured.latency_ns.max].map(|it| it.0 as i64);
        let holds = is_perfect(measured)
            && least >= links
            && most <= shaping + links + cycle
            && most - least <= shaping + cycle
            && measured.within_phase_bound == measured.sent;
        if !holds {
            return Some(format!(
                "shaping {shaping}, links {links}: {:?}",
                FlowReport { latencies: vec![], ..measured.clone() }
            ));
        }
    }
    // The cycle in which a packet leaves the ingress fixes the one in which it leaves the egress.
    for (tag, left) in
        simulation.deliveries.iter().filter(|(tag, _)| is_promised(&scenario.flows[tag.flow]))
    {
        let opening =
            cycle_start(simulation, scenario.flows[tag.flow].path[1], tag.released.unwrap())
                + links[tag.flow];
        if !(opening..=opening + cycle).contains(&(left.0 as i64)) {
            return Some(format!("{tag:?} left at {left:?}, and its cycle opened at {opening}"));
        }
    }
    (simulation.violations != Violations::default()).then(|| format!("{:?}", simulation.violations))
}

/// The ingress cycle of each of a flow's packets.
pub(super) fn release_cycles(simulation: &Simulation, flow: usize) -> Vec<i64> {
    let tags = simulation.deliveries.iter().map(|(tag, _)| tag).filter(|tag| tag.flow == flow);
    tags.map(|tag| {
        cycle_start(simulation, simulation.scenario.flows[flow].path[1], tag.released.unwrap())
    })
    .collect()
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn conforming_flows_lose_nothing_and_stay_in_order_and_within_their_bounds(seed: u64) {
        let scenario = networks::random(seed, 100);
        let simulation = simulated(&scenario);
        prop_assert_eq!(broken_promise(&simulation), None);
        prop_assert!(simulation.report().routers.iter().all(|router| router.late == 0 && router.drops.is_empty()));
    }
}

proptest! {
    #![proptest_config(seeded(60))]

    #[test]
    fn a_mapping_that_is_off_by_one_breaks_the_promise(seed: u64, error in prop::sample::select(&[-1i16, 1])) {
        let scenario = networks::random(seed, 100);
        let mut simulation = warmed(&scenario);
        let (_, link, router) = scenario.steps(&scenario.flows[0].path[1..]).next().unwrap();
        let port = PortId(scenario.port(router, link) as u8);
        simulation.drive(router, |engine, io| {
            let learned = engine.link_report(port).unwrap().offset.unwrap();
            engine.set_mapping(io, port, Some(learned.wrapping_add_signed(error)));
        });
        simulation.run_traffic().unwrap();
        prop_assert_ne!(broken_promise(&simulation), None);
    }

    #[test]
    fn a_flow_that_sends_ten_times_its_rate_changes_nothing_for_the_others(seed: u64) {
        let polite = networks::random(seed, 100);
        let mut rude = polite.clone();
        (rude.flows[0].excess, rude.flows[0].tolerances.patience) = (10, Some(Nanos(0)));
        let (before, after) = (simulated(&polite), simulated(&rude));
        prop_assert_eq!(broken_promise(&after), None);
        for other in 1..polite.flows.len() {
            prop_assert_eq!(release_cycles(&before, other), release_cycles(&after, other));
        }
        let report = after.report();
        let drops: Vec<_> = report.routers.iter().flat_map(|router| router.drops.clone()).collect();
        prop_assert_eq!(drops, [("policed".to_owned(), report.flows[0].sent - report.flows[0].received)]);
    }

    #[test]
    fn a_best_effort_flood_gets_through_and_breaks_no_promise(seed: u64) {
        let mut scenario = networks::random(seed, 100);
        let pace = Pace::PerSecond(100_000_000_000 / scenario.cycle.0);
        let (payload, min_payload) = (Bytes(1_400), Some(Bytes(8)));
        let flood = Flow { name: "flood".into(), port: 99, class: Class::BestEffort, pace, payload, min_payload, ..scenario.flows[0].clone() };
        scenario.flows.push(flood);
        let simulation = simulated(&scenario);
        prop_assert_eq!(broken_promise(&simulation), None);
        let flood = simulation.report().flows.pop().unwrap();
        prop_assert!(flood.received >= 200 && flood.reordered == 0);
    }
}

fn one_flow(keys: &str) -> Scenario {
    parse(&format!(
        "version = 1\ncycle = '300us'\nduration = '1s'\nhost = [{{ name = 'a' }}, {{ name = 'b' }}]\nrouter = [{{ name = 'r' }}]\n\
         link = [{{ between = ['a', 'r'] }}, {{ between = ['r', 'b'] }}]\n\
         flow = [{{ name = 'f', from = 'a', to = 'b', port = 1, payload = '1472B', {keys} }}]"
    ))
}

/// Figure 2 of the paper.
#[test]
fn a_burst_of_7500_bytes_at_3000_a_cycle_takes_three_cycles() {
    let scenario = one_flow("packets_per_second = 5, burst = 5, per_cycle = 2, pattern = 'bursts'");
    let simulation = simulated(&scenario);
    let arrival = cycle_start(&simulation, 2, simulation.deliveries[0].0.entered);
    let cycles: Vec<i64> =
        release_cycles(&simulation, 0).iter().map(|start| (start - arrival) / 300_000).collect();
    assert_eq!(cycles, [1, 1, 2, 2, 3]);
}

/// With k = m = 3 and p just over T/3, the paper's n·T is exceeded and 5T/3 all but reached.
#[test]
fn the_shaping_bound_is_tight() {
    let mut scenario = one_flow("packets_per_second = 9990, burst = 3, per_cycle = 3");
    scenario.flows[0].pattern = Pattern::Greedy;
    let simulation = simulated(&scenario);
    let longest = simulation
        .deliveries
        .iter()
        .map(|(tag, _)| tag.released.unwrap().0 - tag.entered.0)
        .max()
        .unwrap();
    assert!((495_000..=500_000).contains(&longest), "{longest}");
}
