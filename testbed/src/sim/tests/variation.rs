//! Links whose delay varies, as a carrier's or a tunnel's does.

use std::fmt::Write;

use fastrand::Rng;
use ldn_api::config::ClockMode;
use ldn_api::control::Lock;
use ldn_engine::{Event as Logged, LinkReport};
use proptest::prelude::*;

use super::*;
use crate::scenario::{Jitter, Pace};

const CLEAN: &str = "delay = '20us'";

/// 10 ms ± 1, in each way that a link can vary.
fn noisy() -> impl Strategy<Value = String> {
    let distributions = prop::sample::select(&["uniform", "normal", "exponential"]);
    (distributions, any::<bool>()).prop_map(|(distribution, reorders)| {
        format!(
            "delay = '10ms', jitter = '1ms', distribution = '{distribution}', reorders = {reorders}"
        )
    })
}

/// Routers in a line with these links, at T = 200 µs and with crystals up to 100 ppm off. A flow
/// runs each way.
fn chain(seed: u64, top: &str, links: &[&str]) -> Scenario {
    let (mut rng, last) = (Rng::with_seed(seed), links.len());
    let mut text = format!("version = 1\nseed = {}\ncycle = '200us'\n{top}\n", seed >> 1);
    text += "host = [{ name = 'a' }, { name = 'z' }]\nrouter = [\n";
    for n in 0..=last {
        writeln!(text, "{{ name = 'r{n}', clock_error = '{}ppm' }},", rng.i32(-100..=100)).unwrap();
    }
    writeln!(text, "]\nlink = [{{ between = ['a', 'r0'] }}, {{ between = ['z', 'r{last}'] }},")
        .unwrap();
    for (n, keys) in links.iter().enumerate() {
        writeln!(text, "{{ between = ['r{n}', 'r{}'], {keys} }},", n + 1).unwrap();
    }
    text += "]\n";
    for (from, to) in [("a", "z"), ("z", "a")] {
        write!(text, "[[flow]]\nname = '{from}'\nfrom = '{from}'\nto = '{to}'\nport = 1\npayload = '200B'\nburst = 4\npackets_per_second = 1000\n").unwrap();
    }
    parse(&text)
}

fn links(simulation: &Simulation) -> Vec<LinkReport> {
    simulation.routers.iter().flatten().flat_map(Router::links).collect()
}

fn is_locked(simulation: &Simulation) -> bool {
    let mut locks = simulation.routers.iter().flatten().map(|it| it.engine.clock_report().lock);
    locks.clone().filter(|&lock| lock == Lock::Reference).count() == 1
        && locks.all(|lock| lock != Lock::Acquiring)
}

/// What the routers have logged, but for a new epoch's news passing through.
fn troubles(simulation: &Simulation) -> Vec<(Nanos, NodeId, Logged)> {
    let is_harmless =
        |event: &Logged| matches!(event, Logged::Clock { lock, .. } if *lock != Lock::Acquiring);
    simulation.log.iter().filter(|(.., event)| !is_harmless(event)).take(9).copied().collect()
}

/// Each packet arrived once, in order if the links keep it, and was marked if it missed its bound.
fn check_whole(simulation: &Simulation) -> Result<Report, TestCaseError> {
    let report = simulation.report();
    let reorders = simulation.scenario.links.iter().any(|link| link.jitter.reorders);
    for flow in &report.flows {
        prop_assert!(flow.sent > 0 && flow.received == flow.sent, "{:?}", report.routers);
        prop_assert!(flow.duplicates == 0 && (reorders || flow.reordered == 0));
    }
    prop_assert_eq!(Violations { overruns: 0, ..simulation.violations }, Violations::default());
    Ok(report)
}

fn late(report: &Report) -> u64 {
    report.routers.iter().map(|router| router.late).sum()
}

/// Plans the flows with the delays that the routers measure, as `ldnctl discover` would.
fn discovered(scenario: &Scenario) -> Scenario {
    let (unplanned, mut measured) =
        (Scenario { planner: None, ..scenario.clone() }, scenario.clone());
    measured.links[2].delay = links(&warmed(&unplanned))[0].delay.unwrap();
    // Another run, so that the routers do not measure just the same again.
    let seed = scenario.seed.map(|seed| seed ^ 1);
    Scenario { links: scenario.links.clone(), seed, ..measured.planned().unwrap() }
}

fn set_jitter(simulation: &mut Simulation, jitter: Jitter) {
    for node in simulation.scenario.links[2].ends {
        simulation.wires[node][simulation.scenario.port(node, 2)].jitter = jitter;
    }
}

proptest! {
    #![proptest_config(seeded(24))]

    #[test]
    fn with_a_margin_the_clock_locks_the_mapping_stays_and_no_packet_is_late(seed: u64, link in noisy()) {
        let scenario = chain(seed, "margin = '4ms'\nduration = '30s'", &[&link]);
        let mut simulation = warmed(&scenario);
        prop_assert!(simulation.now <= time("15s"), "it took {}", simulation.now);
        simulation.run_traffic().unwrap();
        prop_assert!(is_locked(&simulation));
        prop_assert_eq!(troubles(&simulation), []);
        let report = check_whole(&simulation)?;
        prop_assert_eq!(late(&report), 0);
        prop_assert!(report.flows.iter().all(|flow| flow.within_bound == flow.sent));
    }

    #[test]
    fn with_no_margin_packets_are_marked_and_none_is_lost(seed: u64, link in noisy()) {
        let scenario = chain(seed, "duration = '20s'", &[&link, CLEAN]);
        let simulation = simulated(&scenario);
        prop_assert!(is_locked(&simulation));
        prop_assert_eq!(troubles(&simulation), []);
        prop_assert!(late(&check_whole(&simulation)?) > 1_000);
    }

    #[test]
    fn nothing_is_lost_from_the_first_probe_on(seed: u64, link in noisy(), has_margin: bool) {
        let top = if has_margin { "margin = '4ms'\nduration = '15s'" } else { "duration = '15s'" };
        let scenario = chain(seed, top, &[&link]);
        let mut simulation = Simulation::new(&scenario, Contestant::Ldn).unwrap();
        while links(&simulation).iter().any(|link| link.offset.is_none()) {
            simulation.run_until(simulation.now + scenario.cycle).unwrap();
        }
        simulation.bounds = scenario.bounds(|_, _| (time("9500us"), 0)).unwrap();
        simulation.run_traffic().unwrap();
        check_whole(&simulation)?;
    }

    #[test]
    fn the_reported_margin_covers_the_link_and_half_of_it_does_not(seed: u64, link in noisy()) {
        let mut scenario = chain(seed, "duration = '12s'", &[&link]);
        let reports = links(&simulated(&scenario));
        for report in &reports {
            prop_assert!((time("1400us")..=time("2100us")).contains(&report.variation.unwrap()), "{report:?}");
            prop_assert!((time("9ms")..=time("9600us")).contains(&report.delay.unwrap()), "{report:?}");
        }
        let needed = reports.iter().filter_map(|report| report.margin_needed).max().unwrap();
        prop_assert!(needed <= time("4ms"), "{needed}");
        for (margin, is_enough) in [(needed, true), (Nanos(needed.0 / 2), false)] {
            scenario.margin = Some(margin);
            let report = check_whole(&simulated(&scenario))?;
            prop_assert_eq!(late(&report) <= report.flows[0].sent / 500, is_enough, "{} late with {}", late(&report), margin);
        }
    }

    #[test]
    fn a_steady_noisy_link_is_never_slower_than_planned(seed: u64, link in noisy(), has_margin: bool) {
        let mut scenario = chain(seed, "planner = 'spf'\nduration = '30s'", &[&link]);
        scenario.margin = has_margin.then(|| time("4ms"));
        let scenario = discovered(&scenario);
        let simulation = simulated(&scenario);
        prop_assert!(links(&simulation).iter().all(|link| link.planned.is_some() && !link.too_slow));
        prop_assert_eq!(troubles(&simulation), []);
        check_whole(&simulation)?;
    }

    #[test]
    fn a_noisy_link_that_gets_slower_is_named_and_every_packet_beyond_the_bound_is_marked(
        seed: u64,
        link in noisy(),
        longer in prop::sample::select(&[300_000u64, 1_000_000, 3_000_000, 20_000_000]),
        is_one_way: bool,
    ) {
        let top = "margin = '4ms'\nplanner = 'spf'\nduration = '20s'";
        let scenario = discovered(&chain(seed, top, &[&link]));
        let mut simulation = warmed(&scenario);
        let [a, b] = scenario.links[2].ends;
        simulation.wires[a][1].delay.0 += longer;
        simulation.wires[b][1].delay.0 += if is_one_way { 0 } else { longer };
        simulation.run_traffic().unwrap();
        check_whole(&simulation)?;
        // The margin can absorb less.
        prop_assert!(longer < 3_000_000 || links(&simulation)[1].too_slow);
        prop_assert!(is_locked(&simulation));
    }

    #[test]
    fn a_link_that_is_noisy_only_at_times_keeps_its_lock_and_soon_its_mapping(seed: u64, link in noisy()) {
        let scenario = chain(seed, "margin = '4ms'\nduration = '5s'", &[&link]);
        let mut quiet = scenario.clone();
        (quiet.links[2].delay, quiet.links[2].jitter.most) = (time("9ms"), Nanos(0));
        let mut simulation = warmed(&quiet);
        let mut moves = Vec::new();
        for spell in 0..10 {
            let link = &[&scenario, &quiet][spell % 2].links[2];
            simulation.suffer(Event::Delay(2, link.delay)).unwrap();
            set_jitter(&mut simulation, link.jitter);
            simulation.run_until(simulation.now + scenario.duration).unwrap();
            moves.push(links(&simulation).iter().map(|link| link.remaps).sum::<u64>());
        }
        prop_assert_eq!(moves[1], moves[9], "{:?}", moves);
        let unlocked = |event: &Logged| matches!(event, Logged::Clock { lock: Lock::Acquiring, .. });
        prop_assert!(!simulation.log.iter().any(|(.., event)| unlocked(event)), "{:?}", simulation.log);
    }
}

proptest! {
    #![proptest_config(seeded(12))]

    #[test]
    fn a_chain_of_noisy_and_clean_links_locks_and_stays_still(seed: u64, first in noisy(), second in noisy()) {
        let scenario = chain(seed, "margin = '4ms'\nduration = '30s'", &[CLEAN, &first, CLEAN, CLEAN, &second, CLEAN]);
        let simulation = simulated(&scenario);
        prop_assert!(is_locked(&simulation));
        prop_assert_eq!(troubles(&simulation), []);
        prop_assert_eq!(late(&check_whole(&simulation)?), 0);
    }

    #[test]
    fn every_size_of_jitter_locks_and_stays_still(
        seed: u64,
        jitter in prop::sample::select(&["10us", "30us", "100us", "300us", "3ms", "8ms"]),
    ) {
        let link = format!("delay = '10ms', jitter = '{jitter}'");
        let mut scenario = chain(seed, "duration = '30s'", &[&link]);
        scenario.margin = Some(time(jitter) * 4);
        let mut simulation = simulated(&scenario);
        // With much jitter, even this little load does change the least delay.
        simulation.log.retain(|(.., event)| !matches!(event, Logged::DelayChanged { .. }));
        prop_assert_eq!(troubles(&simulation), []);
        prop_assert_eq!(late(&check_whole(&simulation)?), 0);
    }

    /// Frames that cannot overtake wait for the slowest, so load raises the least delay.
    #[test]
    fn load_on_a_link_that_keeps_order_moves_no_mapping(seed: u64) {
        let mut scenario = chain(seed, "margin = '4ms'\nduration = '8s'", &["delay = '10ms', jitter = '1ms'"]);
        scenario.flows[0].pace = Pace::PerSecond(20_000);
        let mut simulation = simulated(&scenario);
        simulation.run_until(simulation.now + time("5s")).unwrap();
        prop_assert!(is_locked(&simulation));
        prop_assert!(links(&simulation).iter().all(|link| link.remaps == 0), "{:?}", simulation.log);
        prop_assert_eq!(late(&check_whole(&simulation)?), 0);
    }

    #[test]
    fn a_small_fall_of_a_noisy_links_delay_moves_nothing_and_a_large_one_is_believed(seed: u64) {
        let scenario = chain(seed, "margin = '4ms'\nduration = '6s'", &["delay = '10ms', jitter = '1ms', reorders = true"]);
        for (delay, is_believed) in [("8700us", false), ("4ms", true)] {
            let mut simulation = warmed(&scenario);
            simulation.suffer(Event::Delay(2, time(delay))).unwrap();
            simulation.run_traffic().unwrap();
            check_whole(&simulation)?;
            for link in links(&simulation) {
                prop_assert_eq!((link.remaps > 0, link.delay < Some(time("8900us"))), (is_believed, is_believed));
            }
        }
    }

    #[test]
    fn packets_that_are_quicker_than_every_probe_are_not_marked_on_a_noisy_link(seed: u64) {
        let link = "delay = '10ms', jitter = '1ms', reorders = true";
        let scenario = chain(seed, "margin = '4ms'\nduration = '1s'", &[link]);
        let mut simulation = warmed(&scenario);
        let (start, from) = (simulation.now, scenario.links[2].ends[0]);
        let probes = |it: &Simulation| it.routers[from].as_ref().unwrap().engine.port_traffic(PortId(1)).0.probes_sent;
        simulation.start_traffic();
        for _ in 0..20 {
            let before = probes(&simulation);
            while probes(&simulation) == before {
                simulation.run_until(simulation.now + scenario.cycle).unwrap();
            }
            for delay in ["5ms", "10ms"] {
                simulation.wires[from][1].delay = time(delay);
                simulation.run_until(simulation.now + time("4ms")).unwrap();
            }
        }
        simulation.finish_traffic(start).unwrap();
        prop_assert_eq!(late(&check_whole(&simulation)?), 0);
    }

    #[test]
    fn routers_on_tai_keep_their_mappings_over_a_noisy_link(seed: u64, link in noisy()) {
        let mut scenario = chain(seed, "margin = '4ms'\nduration = '30s'", &[&link]);
        scenario.clock = ClockMode::Tai;
        scenario.nodes.iter_mut().flat_map(|node| &mut node.router).for_each(|it| it.clock_error.0 = 0);
        let simulation = simulated(&scenario);
        prop_assert_eq!(troubles(&simulation), []);
        prop_assert_eq!(late(&check_whole(&simulation)?), 0);
    }

    #[test]
    fn a_clean_link_locks_within_a_second_and_needs_no_margin(seed: u64) {
        let scenario = chain(seed, "duration = '1s'", &[CLEAN]);
        let simulation = warmed(&scenario);
        prop_assert!(simulation.now <= time("1s"), "it took {}", simulation.now);
        prop_assert!(links(&simulation).iter().all(|link| link.margin_needed == Some(Nanos(0))));
    }

    #[test]
    fn a_busy_hosts_noise_slows_no_lock_and_takes_nothing_from_the_margin(seed: u64) {
        let scenario = chain(seed, "probe_noise = '10us'\nduration = '20s'", &[CLEAN]);
        let mut simulation = warmed(&scenario);
        prop_assert!(simulation.now <= time("1s"), "it took {}", simulation.now);
        simulation.run_traffic().unwrap();
        prop_assert!(links(&simulation).iter().all(|link| link.wait >= Some(0) && link.slack == link.wait));
    }
}

#[test]
fn jitter_that_a_link_cannot_have_is_refused() {
    let line = crate::scenario::built_in("line").unwrap();
    for (ends, keys, cause) in [
        (r#"["r1", "r2"]"#, "delay = '1ms', jitter = '2ms'", "cannot vary by 2ms"),
        (r#"["h1", "r1"]"#, "delay = '1ms', jitter = '1ms'", "only a link between routers"),
    ] {
        let text = line.replace(ends, &format!("{ends}, {keys}"));
        let error = Scenario::parse(&Source::new("test", &text), Overrides::default()).unwrap_err();
        assert!(error.to_string().contains(cause), "{error}");
    }
}
