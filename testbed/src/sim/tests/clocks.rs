//! Drift, noise, and changes in the network of clocks.

use std::fmt::Write;

use fastrand::Rng;
use ldn_api::config::ClockMode;
use ldn_api::control::Lock;
use ldn_engine::Event as Logged;
use proptest::prelude::*;

use super::*;
use crate::scenario::{Pace, Pattern};

const ROWS: usize = 4;
const COLUMNS: usize = 5;

/// A grid of 20 routers at T = 100 µs, with clock errors of up to ±100 ppm and noisy probes. A
/// flow runs each way along each row and column, so every link carries traffic.
fn mesh(seed: u64, duration: &str, packets_per_second: u64) -> Scenario {
    let mut rng = Rng::with_seed(seed);
    let mut text = format!(
        "version = 1\nseed = {}\ncycle = '100us'\nduration = '{duration}'\nprobe_noise = '2us'\n",
        seed >> 1
    );
    for n in 0..ROWS * COLUMNS {
        let error = [100, -100].get(n).copied().unwrap_or_else(|| rng.i32(-100..=100));
        write!(text, "[[host]]\nname = 'h{n}'\n[[router]]\nname = 'r{n}'\nclock_error = '{error}ppm'\n[[link]]\nbetween = ['h{n}', 'r{n}']\n").unwrap();
        for other in
            [(n % COLUMNS > 0).then(|| n - 1), n.checked_sub(COLUMNS)].into_iter().flatten()
        {
            write!(
                text,
                "[[link]]\nbetween = ['r{other}', 'r{n}']\ndelay = '{}ns'\n",
                rng.u64(1_000..500_000)
            )
            .unwrap();
        }
    }
    let rows = (0..ROWS).map(|row| (row * COLUMNS, row * COLUMNS + COLUMNS - 1));
    let columns = (0..COLUMNS).map(|column| (column, column + (ROWS - 1) * COLUMNS));
    for (port, (from, to)) in (1..).zip(rows.chain(columns).flat_map(|(a, b)| [(a, b), (b, a)])) {
        write!(text, "[[flow]]\nname = 'f{port}'\nfrom = 'h{from}'\nto = 'h{to}'\nport = {port}\npayload = '100B'\nburst = 2\npackets_per_second = {packets_per_second}\n").unwrap();
    }
    parse(&text)
}

fn locks(simulation: &Simulation, lock: Lock) -> Vec<NodeId> {
    let has_it = |&node: &NodeId| {
        simulation.routers[node].as_ref().is_some_and(|it| it.engine.clock_report().lock == lock)
    };
    simulation.scenario.routers().filter(has_it).collect()
}

fn remaps(simulation: &Simulation) -> usize {
    simulation.log.iter().filter(|(.., event)| matches!(event, Logged::Remapped { .. })).count()
}

/// No mapping moved, and no packet was lost, late or even marked.
fn is_undisturbed(simulation: &Simulation) -> bool {
    let report = simulation.report();
    remaps(simulation) == 0
        && report.flows.iter().all(is_perfect)
        && report.routers.iter().all(|router| router.late == 0)
}

#[test]
fn a_mesh_of_drifting_clocks_holds_for_an_hour() {
    let scenario = mesh(1, "1h", 20);
    let simulation = simulated(&scenario);
    assert!(is_undisturbed(&simulation), "{:?}", &simulation.log[..simulation.log.len().min(20)]);
    assert_eq!(
        (locks(&simulation, Lock::Reference).len(), locks(&simulation, Lock::Locked).len()),
        (1, 19)
    );
    assert_eq!(simulation.violations, Violations::default());
}

#[test]
fn the_same_mesh_fails_within_seconds_without_locking() {
    let scenario = Scenario { clock: ClockMode::Free, ..mesh(1, "10s", 20) };
    let simulation = simulated(&scenario);
    assert!(!is_undisturbed(&simulation) && remaps(&simulation) > 100);
}

/// Lets the clocks refine their rates, as they would in any network that has been up a while.
fn aged(scenario: &Scenario) -> Simulation<'_> {
    let mut simulation = warmed(scenario);
    simulation.run_until(simulation.now + time("10s")).unwrap();
    simulation
}

proptest! {
    #![proptest_config(seeded(12))]

    #[test]
    fn losing_the_reference_and_getting_it_back_disturbs_no_other_router(seed: u64) {
        let scenario = mesh(seed, "20s", 100);
        let mut simulation = aged(&scenario);
        let reference = locks(&simulation, Lock::Reference)[0];
        simulation.agenda.add(simulation.now + time("2s"), Happening::Fault(Event::Kill(reference)));
        simulation.agenda.add(simulation.now + time("10s"), Happening::Fault(Event::Start(reference)));
        simulation.run_traffic().unwrap();
        for (flow, measured) in scenario.flows.iter().zip(simulation.report().flows) {
            prop_assert!(flow.path.contains(&reference) || is_perfect(&measured));
        }
        prop_assert_eq!((remaps(&simulation), simulation.violations.unmarked), (0, 0), "{:?}", simulation.log);
        prop_assert_eq!((locks(&simulation, Lock::Reference).len(), locks(&simulation, Lock::Locked).len()), (1, 19));
    }

    /// The halves start apart, so each takes the rate of a crystal of its own.
    #[test]
    fn partitions_relock_when_they_merge_and_every_disturbed_packet_is_marked(seed: u64) {
        let mut scenario = mesh(seed, "15s", 300);
        let is_upper = |node: NodeId| node < ROWS * COLUMNS + 2 * COLUMNS;
        let crosses = |ends: [NodeId; 2]| scenario.is_router(ends[0]) && is_upper(ends[0]) != is_upper(ends[1]);
        let border: Vec<LinkId> = (0..scenario.links.len()).filter(|&link| crosses(scenario.links[link].ends)).collect();
        let (cut, restore) = (Event::Cut as fn(_) -> _, Event::Restore as fn(_) -> _);
        let changes = [("1s", restore), ("7s", cut), ("10s", restore)];
        scenario.events = changes.iter().flat_map(|&(at, change)| border.iter().map(move |&link| (time(at), change(link)))).collect();

        let mut simulation = Simulation::new(&scenario, Contestant::Ldn).unwrap();
        border.iter().for_each(|&link| simulation.suffer(Event::Cut(link)).unwrap());
        simulation.run_until(time("10s")).unwrap();
        prop_assert_eq!(locks(&simulation, Lock::Reference).len(), 2);
        simulation.bounds = scenario.bounds(|link, _| (scenario.links[link].delay, 0)).unwrap();
        simulation.run_traffic().unwrap();
        let report = simulation.report();
        prop_assert!(report.routers.iter().any(|router| router.late > 0));
        prop_assert_eq!(Violations { overruns: 0, ..simulation.violations }, Violations::default());
        prop_assert_eq!((locks(&simulation, Lock::Reference).len(), locks(&simulation, Lock::Locked).len()), (1, 19));
        for (flow, measured) in scenario.flows.iter().zip(&report.flows) {
            let stays_on_its_side = is_upper(flow.path[1]) == is_upper(flow.path[flow.path.len() - 2]);
            prop_assert!(measured.reordered == 0 && (!stays_on_its_side || is_whole(measured)), "{:?}", report.routers);
        }
        simulation.log.clear();
        simulation.run_until(simulation.now + time("60s")).unwrap();
        prop_assert_eq!(remaps(&simulation), 0);
    }
}

/// `line`, with the link from r1 into r2.
fn line(duration: &str) -> (Scenario, LinkId, NodeId) {
    let scenario = built_in("line", duration);
    let (_, link, r2) = scenario.steps(&scenario.flows[0].path[1..]).next().unwrap();
    (scenario, link, r2)
}

#[test]
fn a_phase_on_a_boundary_does_not_flap() {
    // The mapping's choice changes half a hysteresis from the boundary, so try there too.
    for phase in [-31_250i64, -31_000, -31_500, -1, 0, 1, 31_250] {
        let (mut scenario, _, r2) = line("30s");
        scenario.probe_noise = time("5us");
        for (node, origin) in [(r2 - 1, 1_000_000), (r2, 1_000_000 + phase)] {
            scenario.nodes[node].router.as_mut().unwrap().origin = Some(Nanos(origin as u64));
        }
        assert!(is_undisturbed(&simulated(&scenario)), "{phase}");
    }
}

#[test]
fn probes_that_are_delayed_for_a_while_move_nothing() {
    let (scenario, link, _) = line("1s");
    let mut simulation = aged(&scenario);
    simulation.suffer(Event::Delay(link, time("3ms"))).unwrap();
    simulation.run_until(simulation.now + time("150ms")).unwrap();
    simulation.suffer(Event::Delay(link, Nanos(0))).unwrap();
    simulation.run_traffic().unwrap();
    assert!(is_undisturbed(&simulation));
    assert_eq!(
        simulation.log.iter().filter(|(.., event)| !matches!(event, Logged::Clock { .. })).count(),
        0
    );
}

#[test]
fn a_real_change_of_delay_is_relearned_and_logged_and_not_taken_for_drift() {
    let (mut scenario, link, r2) = line("3s");
    scenario.events = vec![(time("1s"), Event::Delay(link, time("1300us")))];
    let simulation = simulated(&scenario);
    let logged = |wanted: &dyn Fn(&Logged) -> bool| {
        simulation.log.iter().filter(|(_, node, event)| *node == r2 && wanted(event)).count()
    };
    assert_eq!(
        logged(
            &|event| matches!(event, Logged::DelayChanged { to, .. } if to.0.abs_diff(1_300_000) < 10)
        ),
        1
    );
    assert_eq!(logged(&|event| matches!(event, Logged::Remapped { .. })), 1);
    assert!(
        simulation.routers.iter().flatten().all(|router| router
            .engine
            .clock_report()
            .correction_ppb
            .abs()
            < 50)
    );
    let report = simulation.report();
    assert!(is_whole(&report.flows[0]) && (1..400).contains(&report.routers[3].late));
}

#[test]
fn a_cycle_that_a_shorter_delay_doubles_drains_as_late_traffic() {
    let (mut scenario, link, _) = line("2s");
    scenario.links[link].delay = time("500us");
    (scenario.flows[0].pace, scenario.flows[0].pattern) = (Pace::PerSecond(7_990), Pattern::Greedy);
    // Slowly enough that the link itself reorders nothing.
    scenario.events = (0..=50)
        .map(|step| {
            (time("1s") + time("2ms") * step, Event::Delay(link, Nanos(500_000 - 10_000 * step)))
        })
        .collect();
    let simulation = simulated(&scenario);
    let report = simulation.report();
    assert!(is_perfect(&report.flows[0]), "{:?}", report.routers);
    assert!(
        report.routers[1].remaps == 1 && (1..20).contains(&report.routers[3].late),
        "{:?}",
        report.routers
    );
}

#[test]
fn routers_on_tai_all_count_as_the_reference() {
    let scenario = Scenario { clock: ClockMode::Tai, ..built_in("line", "1s") };
    let simulation = simulated(&scenario);
    assert!(is_undisturbed(&simulation) && locks(&simulation, Lock::Reference).len() == 4);
}

#[test]
fn a_router_restarts_with_a_new_origin_unless_the_scenario_fixes_it() {
    for fixed in [None, Some(time("5s"))] {
        let (mut scenario, _, r2) = line("3s");
        scenario.nodes[r2].router.as_mut().unwrap().origin = fixed;
        scenario.events = vec![(time("1s"), Event::Start(r2))];
        let mut simulation = warmed(&scenario);
        let origin =
            |simulation: &Simulation| simulation.routers[r2].as_ref().unwrap().config.clock.origin;
        let before = origin(&simulation);
        simulation.run_traffic().unwrap();
        assert_eq!(origin(&simulation) == before, fixed.is_some());
        let flow = simulation.report().flows.remove(0);
        assert!(flow.lost() < 500 && flow.reordered == 0, "{}", flow.lost());
        assert_eq!(simulation.violations.unmarked, 0);
    }
}
