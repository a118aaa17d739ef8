//! Aligned cycles, and the faults that slots must survive.

use std::fmt::Write;

use fastrand::Rng;
use ldn_api::config::ClockMode;
use ldn_api::control::Lock;
use ldn_engine::{Alignment, Event as Logged};
use proptest::prelude::*;

use super::*;
use crate::scenario::Pattern;

const ROUTERS: usize = 5;

/// A ring at T = 100 µs, with clock errors of up to ±100 ppm and noisy probes. A link's cycle holds
/// one packet, so a packet in another flow's slot would have one of the two dropped. Each router has
/// two flows to each other, which at a `period` of 850 µs fill six slots of every eight.
fn ring(seed: u64, duration: &str, period: &str) -> Scenario {
    let mut rng = Rng::with_seed(seed);
    let mut text = format!(
        "version = 1\nseed = {}\ncycle = '100us'\nduration = '{duration}'\nprobe_noise = '2us'\n\
         clock = 'aligned'\nplanner = 'cgrr'\n",
        seed >> 1
    );
    for n in 0..ROUTERS {
        let error = [100, -100].get(n).copied().unwrap_or_else(|| rng.i32(-100..=100));
        write!(
            text,
            "[[host]]\nname = 'h{n}'\n[[router]]\nname = 'r{n}'\nclock_error = '{error}ppm'\n\
             [[link]]\nbetween = ['h{n}', 'r{n}']\n[[link]]\nbetween = ['r{n}', 'r{}']\n\
             delay = '{}ns'\nshare = '14%'\nrouted_share = '0'\n",
            (n + 1) % ROUTERS,
            rng.u64(60_000..150_000)
        )
        .unwrap();
        for (port, far) in (1..).zip((1..ROUTERS).chain(1..ROUTERS)) {
            write!(
                text,
                "[[flow]]\nname = 'f{n}-{port}'\nfrom = 'h{n}'\nto = 'h{}'\nport = {port}\n\
                 payload = '1300B'\nperiod = '{period}'\n",
                (n + far) % ROUTERS
            )
            .unwrap();
        }
    }
    parse(&text)
}

fn full_ring(seed: u64, duration: &str) -> Scenario {
    let scenario = ring(seed, duration, "850us").planned().unwrap();
    assert!(scenario.flows.len() >= 30, "{:?}", scenario.refused);
    scenario
}

fn router(scenario: &Scenario, n: usize) -> NodeId {
    scenario.routers().nth(n).unwrap()
}

/// The link from router n to the next.
fn link(n: usize) -> LinkId {
    2 * n + 1
}

fn alignment(simulation: &Simulation, link: LinkId, to: NodeId) -> Alignment {
    let port = PortId(simulation.scenario.port(to, link) as u8);
    simulation.routers[to].as_ref().unwrap().engine.link_report(port).unwrap().alignment.unwrap()
}

fn is_all_aligned(simulation: &Simulation) -> bool {
    let mut links = simulation.routers.iter().flatten().flat_map(Router::links);
    links.all(|link| link.alignment.is_some_and(|it| it.is_aligned && it.slack >= Some(0)))
}

/// Lets the clocks refine their rates, as they would in any network that has been up a while.
fn age(simulation: &mut Simulation) {
    simulation.warm_up().unwrap();
    simulation.run_until(simulation.now + time("6s")).unwrap();
    assert!(is_all_aligned(simulation));
    simulation.log.clear();
}

fn aged(scenario: &Scenario) -> Simulation<'_> {
    let mut simulation = Simulation::new(scenario, Contestant::Ldn).unwrap();
    age(&mut simulation);
    simulation
}

fn marked(simulation: &Simulation) -> u64 {
    simulation.report().routers.iter().map(|router| router.late).sum()
}

/// No packet took another flow's slot or missed its bound unmarked, and the flows that the fault
/// does not touch are perfect.
#[track_caller]
fn assert_honest(simulation: &Simulation, is_touched: impl Fn(&Flow) -> bool) {
    let report = simulation.report();
    // A jump of the clock cuts a cycle short, whatever the wire still has to send.
    assert_eq!(Violations { overruns: 0, ..simulation.violations }, Violations::default());
    for router in &report.routers {
        assert_eq!(router.drops.get("over_capacity").unwrap_or(&0), &0, "{router:?}");
    }
    for (flow, measured) in simulation.scenario.flows.iter().zip(&report.flows) {
        assert!(
            measured.reordered == 0 && (is_touched(flow) || is_perfect(measured)),
            "{measured:?}"
        );
    }
}

#[test]
fn aligned_cycles_take_the_bound_of_the_line_to_three_fifths() {
    let [line, aligned] = ["line", "aligned"].map(|name| built_in(name, "1s"));
    let [line, aligned] = [&line, &aligned].map(|it| simulated(it).bounds[0].unwrap().latency);
    assert_eq!((line, aligned), (time("4187500ns"), time("2500us")));
}

#[test]
fn a_loop_of_drifting_clocks_and_asymmetric_links_holds_its_slots_for_an_hour() {
    let asked = ring(1, "1h", "500ms");
    // Every link is slower clockwise, so the asymmetry adds up round the loop, to over a cycle.
    let started = |scenario| {
        let mut simulation = Simulation::new(scenario, Contestant::Ldn).unwrap();
        for (n, from) in asked.routers().enumerate() {
            let wire = &mut simulation.wires[from][asked.port(from, link(n))];
            wire.delay = wire.delay + time("24us");
        }
        age(&mut simulation);
        simulation
    };
    let discovered = started(&asked);
    let seen = |link, to| Nanos(alignment(&discovered, link, to).delay.unwrap() as u64);
    let errors = (0..ROUTERS).map(|n| alignment(&discovered, link(n), router(&asked, n)).error);
    assert!(errors.flatten().any(|error| error.abs() > 50_000), "one link closes the loop");
    let scenario = asked.planned_for(seen).unwrap();
    let mut simulation = started(&scenario);
    simulation.run_traffic().unwrap();
    assert_honest(&simulation, |_| false);
    assert_eq!((scenario.flows.len(), marked(&simulation)), (40, 0));
    assert_eq!((simulation.violations.overruns, &simulation.log[..]), (0, &[][..]));
}

proptest! {
    #![proptest_config(seeded(3))]

    #[test]
    fn a_router_that_restarts_takes_no_slot_until_it_has_the_networks_cycle_number(seed: u64) {
        let scenario = full_ring(seed, "3s");
        let mut simulation = aged(&scenario);
        let is_leaf = |&node: &NodeId| simulation.routers[node].as_ref().unwrap().engine.clock_report().hops == 2;
        let node = scenario.routers().find(is_leaf).unwrap();
        simulation.agenda.add(simulation.now + time("100ms"), Happening::Fault(Event::Start(node)));
        simulation.run_traffic().unwrap();
        assert_honest(&simulation, |flow| flow.path.contains(&node));
        prop_assert!(marked(&simulation) > 0 && is_all_aligned(&simulation));
    }

    #[test]
    fn the_death_and_the_return_of_the_reference_move_no_other_routers_cycles(seed: u64) {
        let scenario = full_ring(seed, "4s");
        let mut simulation = aged(&scenario);
        let is_reference = |&node: &NodeId| simulation.routers[node].as_ref().unwrap().engine.clock_report().lock == Lock::Reference;
        let node = scenario.routers().find(is_reference).unwrap();
        for (at, event) in [("100ms", Event::Kill(node)), ("1500ms", Event::Start(node))] {
            simulation.agenda.add(simulation.now + time(at), Happening::Fault(event));
        }
        simulation.run_traffic().unwrap();
        assert_honest(&simulation, |flow| flow.path.contains(&node));
        let moved = |(_, at, event): &(Nanos, NodeId, Logged)| *at != node && matches!(event, Logged::Clock { lock: Lock::Acquiring, .. });
        prop_assert!(!simulation.log.iter().any(moved) && is_all_aligned(&simulation));
    }

    /// The halves start apart, so each takes the rate, the phase and the number of a crystal of its own.
    #[test]
    fn partitions_that_have_drifted_merge_with_every_miss_marked(seed: u64) {
        let mut scenario = full_ring(seed, "5s");
        scenario.events = [link(1), link(4)].map(|it| (time("100ms"), Event::Restore(it))).into();
        let mut simulation = Simulation::new(&scenario, Contestant::Ldn).unwrap();
        [link(1), link(4)].into_iter().for_each(|it| simulation.suffer(Event::Cut(it)).unwrap());
        simulation.run_until(time("20s")).unwrap();
        simulation.bounds = scenario.bounds(|_, _| (Nanos(0), 0)).unwrap();
        simulation.run_traffic().unwrap();
        assert_honest(&simulation, |_| true);
        prop_assert!(marked(&simulation) > 0 && is_all_aligned(&simulation));
        let before = marked(&simulation);
        simulation.run_traffic().unwrap();
        prop_assert_eq!(marked(&simulation), before);
    }

    /// Its probes and its labels are those of a release that knows nothing of alignment.
    #[test]
    fn a_neighbour_that_is_only_locked_has_its_packets_marked_both_ways(seed: u64) {
        let mut scenario = full_ring(seed, "1s");
        let node = router(&scenario, 2);
        scenario.nodes[node].router.as_mut().unwrap().clock = Some(ClockMode::Locked);
        // It would refuse flows of its own that have slots.
        scenario.flows.retain(|flow| flow.path[1] != node);
        let simulation = simulated(&scenario);
        assert_honest(&simulation, |flow| flow.path.contains(&node) || !is_spared(&simulation, flow));
        let report = simulation.report();
        prop_assert!(report.routers[2].late > 0 && report.routers[2].late == report.routers[2].sent);
    }

    #[test]
    fn late_packets_drain_through_the_slots_of_others_and_make_none_of_them_late(seed: u64) {
        let mut scenario = full_ring(seed, "500ms");
        let node = router(&scenario, 0);
        scenario.events = vec![(time("100ms"), Event::Freeze(node)), (time("120ms"), Event::Thaw(node))];
        let mut simulation = aged(&scenario);
        simulation.run_traffic().unwrap();
        assert_honest(&simulation, |flow| flow.path.contains(&node));
        prop_assert!(simulation.report().routers[1].late > 10);
    }
}

/// Whether all the links on its way are aligned.
fn is_spared(simulation: &Simulation, flow: &Flow) -> bool {
    let mut steps = simulation.scenario.steps(&flow.path[1..flow.path.len() - 1]);
    steps.all(|(_, link, to)| alignment(simulation, link, to).is_aligned)
}

#[test]
fn a_link_without_slack_is_named_and_marks_its_packets_until_it_has_some_again() {
    for more in ["110us", "60ms"] {
        let mut scenario = full_ring(1, "2500ms");
        let delay = scenario.links[link(0)].delay;
        scenario.events = vec![(time("100ms"), Event::Delay(link(0), delay + time(more)))];
        let mut simulation = aged(&scenario);
        simulation.run_traffic().unwrap();
        let crosses = |flow: &Flow| scenario.steps(&flow.path).any(|step| step.1 == link(0));
        assert_honest(&simulation, crosses);
        let seen = alignment(&simulation, link(0), router(&scenario, 1));
        assert!(seen.is_aligned && seen.slack < Some(0) && marked(&simulation) > 0, "{seen:?}");
        let named = simulation.log.iter().filter(|it| matches!(it.2, Logged::LinkSlow { .. }));
        assert_eq!(named.count(), 2);
        simulation.suffer(Event::Delay(link(0), delay)).unwrap();
        simulation.run_until(simulation.now + time("5s")).unwrap();
        assert!(is_all_aligned(&simulation));
    }
}

#[test]
fn a_loop_whose_asymmetry_has_changed_marks_its_packets_and_can_be_discovered_again() {
    let scenario = full_ring(1, "100ms");
    let mut simulation = aged(&scenario);
    for (n, from) in scenario.routers().enumerate() {
        simulation.wires[from][scenario.port(from, link(n))].delay.0 -= 40_000;
    }
    simulation.run_until(simulation.now + time("12s")).unwrap();
    let links = simulation.routers.iter().flatten().flat_map(Router::links);
    let links = Vec::from_iter(links.map(|link| link.alignment.unwrap()));
    assert!(links.iter().all(|it| it.is_aligned && it.delay.is_some()), "{links:?}");
    assert_eq!(links.iter().filter(|it| it.slack < Some(0)).count(), 2, "{links:?}");
    simulation.run_traffic().unwrap();
    assert_honest(&simulation, |_| true);
    assert!(marked(&simulation) > 0);
}

#[test]
fn a_sender_beyond_its_declaration_waits_for_its_own_slots_and_touches_no_other() {
    let mut scenario = full_ring(1, "300ms");
    (scenario.flows[0].excess, scenario.flows[0].pattern) = (10, Pattern::Greedy);
    let mut simulation = aged(&scenario);
    simulation.run_traffic().unwrap();
    assert_honest(&simulation, |flow| flow.name == scenario.flows[0].name);
    let flow = simulation.report().flows.remove(0);
    let ingress = flow.ingress.unwrap();
    assert!(ingress.excess > 0 && ingress.late > 0 && ingress.policed > 0, "{ingress:?}");
    assert_eq!(flow.received, ingress.conforming + ingress.excess);
}
