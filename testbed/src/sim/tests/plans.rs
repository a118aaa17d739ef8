//! Plans in virtual time: whole ones, and the move from one to the next.

use ldn_api::admission::Ledger;
use ldn_api::control::{ClockStatus, Edit, Mapping, Mappings, PortStatus, Status};
use ldn_engine::FlowId;
use ldn_planner::rollout::{Live, Rollout, Routers};
use ldn_planner::{Algorithm, Assumptions, Method, Planner, import};
use proptest::prelude::*;

use super::*;

pub fn live(simulation: &Simulation) -> Routers<Live> {
    let mut holdings =
        simulation.scenario.plan.as_ref().unwrap().holdings(&Routers::new()).unwrap();
    let live = simulation.routers.iter().flatten().map(|router| {
        let config = &router.config;
        let ports = config.ports.iter().map(|it| PortStatus {
            role: it.role,
            label: it.label,
            rate_bps: it.rate,
            planned_share_ppm: it.share,
            planned_budget_bytes: it.budget(config.cycle, false),
            ..Default::default()
        });
        let mappings = router.links().map(|it| Mapping {
            port: format!("to-{}", it.name.unwrap()),
            neighbour: it.name.map(|name| name.to_string()),
            neighbour_label: it.label,
            delay_ns: it.delay,
            wait_ns: it.wait,
            ..Default::default()
        });
        let status = Status {
            name: config.name.clone(),
            cycle_ns: config.cycle,
            hysteresis_ns: config.hysteresis,
            clock: ClockStatus { mode: config.clock.mode, ..Default::default() },
            queue_frames: config.poll.queue_frames as u64,
            ports: ports.collect(),
            ..Default::default()
        };
        (
            config.name.clone(),
            Live {
                status,
                mappings: Mappings { mappings: mappings.collect() },
                holdings: holdings.remove(&config.name).unwrap(),
            },
        )
    });
    live.collect()
}

/// A flow that fills the link from d to z moves from a-b-c-d to the shorter a-d. Returns its
/// report, and the pause that the rollout asked for.
fn moved(seed: u64, keys: &str, is_paused: bool) -> (Report, u64) {
    let text = format!(
        "version = 1\nseed = {}\ncycle = '100us'\nduration = '100ms'\nplanner = 'spf'\nhost = [{{ name = 'h1' }}, {{ name = 'h2' }}]\n\
         router = [{{ name = 'a' }}, {{ name = 'b' }}, {{ name = 'c' }}, {{ name = 'd' }}, {{ name = 'z' }}]\n\
         link = [{{ between = ['h1', 'a'] }}, {{ between = ['a', 'b'], delay = '{}us' }}, {{ between = ['b', 'c'] }}, {{ between = ['c', 'd'] }},\
         {{ between = ['a', 'd'], rate = '1Gbps' }}, {{ between = ['d', 'z'], rate = '1Gbps', share = '18%', routed_share = '0' }}, {{ between = ['z', 'h2'] }}]\n\
         flow = [{{ name = 'hp', from = 'h1', to = 'h2', port = 1, payload = '972B', packets_per_second = 19000{keys} }}]",
        seed >> 1,
        seed % 2_000
    );
    let scenario = parse(&text).planned().unwrap();
    let mut planner = Planner::clone(scenario.plan.as_ref().unwrap());
    assert_eq!(planner.rebalance(None, &[["b", "c"].map(String::from)]).unwrap().moved, ["hp"]);
    let mut simulation = warmed(&scenario);
    let steps = Rollout::to_plan(&planner, &live(&simulation)).unwrap().steps;
    let (start, mut pause) = (simulation.now, 0);
    simulation.start_traffic();
    simulation.run_until(start + time("50ms")).unwrap();
    for step in steps {
        for (name, edit) in
            step.edits.iter().flat_map(|(name, edits)| edits.iter().map(move |edit| (name, edit)))
        {
            let node = scenario.nodes.iter().position(|node| node.name == *name).unwrap();
            let config = simulation.routers[node].as_ref().unwrap().config.clone();
            simulation.drive(node, |engine, io| match edit {
                Edit::PutFlow { flow, pause_cycles } => {
                    pause = *pause_cycles;
                    let shaper =
                        install::shaper(&config, &mut Ledger::new(&config), FlowId(0), flow, None)
                            .unwrap();
                    engine.replace_flow(shaper, pause * u64::from(is_paused));
                }
                Edit::PutPart { part } => install::part(&config, engine, io, part).unwrap(),
                other => panic!("{other:?}"),
            });
        }
        simulation.run_until(simulation.now + step.settle).unwrap();
    }
    simulation.finish_traffic(start).unwrap();
    (Report { violations: Some(simulation.violations), ..simulation.report() }, pause)
}

proptest! {
    #![proptest_config(seeded(20))]

    #[test]
    fn a_move_to_a_shorter_path_loses_nothing_on_a_full_link_thanks_to_its_pause(seed: u64) {
        for keys in ["", ", constant_latency = true"] {
            let (report, pause) = moved(seed, keys, true);
            prop_assert!(pause >= 1 && is_whole(&report.flows[0]), "{:?}", report.routers);
            prop_assert_eq!(report.flows[0].within_bound, report.flows[0].sent);
            prop_assert!(report.routers.iter().all(|router| router.drops.is_empty()));
            prop_assert!(report.routers[0].sent_by_port["to-d"] > 900 && report.violations.unwrap().over_capacity == 0);
        }
        let (report, _) = moved(seed, "", false);
        prop_assert!(report.routers.iter().any(|router| router.drops.contains_key("over_capacity")));
    }
}

/// A ring with chords, and more flows of every kind than fit.
fn crowded(seed: u64, algorithm: Algorithm) -> Planner {
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut links = "version = 1\ncycle = '50us'\n".to_owned();
    for n in 0..12 {
        links += &format!(
            "[[router]]\nname = 'r{n}'\n[[edge_port]]\nrouter = 'r{n}'\nname = 'e'\nrate = '10Gbps'\n"
        );
        for other in [n + 1, n + rng.u32(1..12)] {
            links += &format!(
                "[[link]]\nbetween = ['r{n}', 'r{}']\nrate = '5Gbps'\ndelay = '{}ns'\n",
                other % 12,
                rng.u32(..200_000)
            );
        }
    }
    let flows = (0..400).map(|n| {
        let (size, kind) = (rng.u64(64..=1_400), ["", "", "", "replicas = 2", "constant_latency = true", "ether_type = '0x88ba'", "class = 'rate'", "class = 'rate'\npeak = '200Mbps'"][rng.usize(..8)]);
        let (from, to, rate, burst) = (rng.u32(..12), if kind.contains("constant") { rng.u32(..6) } else { rng.u32(..12) }, rng.u32(1..80), size * rng.u64(1..6));
        format!("[[flow]]\nname = 'f{n}'\nfrom = 'r{from}'\nto = 'r{to}'\nrate = '{rate}Mbps'\nburst = '{burst}B'\nmax_packet = '{size}B'\ndeadline = '1200us'\n{kind}\n")
    });
    let flows = "version = 1\n".to_owned() + &flows.collect::<String>();
    let network = import::network(&Source::new("network", &links)).unwrap().value;
    let demands = import::flows(&Source::new("flows", &flows), &network).unwrap().value;
    let (mut planner, mut method) =
        (Planner::new(network, Assumptions::default()).unwrap(), Method::default());
    method.algorithm = algorithm;
    planner.admit(demands, method, &mut |_| true).unwrap();
    planner
}

proptest! {
    #![proptest_config(seeded(6))]

    #[test]
    fn every_algorithms_plan_keeps_every_promise_with_all_flows_at_their_envelopes(seed: u64) {
        for algorithm in [Algorithm::Cgrr, Algorithm::Spf, Algorithm::Balanced, Algorithm::Klone] {
            let overrides = Overrides { seed: Some(seed), duration: Some(time("15ms")), cycle: None };
            let report = planned::run(crowded(seed, algorithm).plan(), overrides).unwrap();
            prop_assert!(report.flows.len() > 100 && report.refused.values().any(|reason| reason.contains("is full")));
            prop_assert!(crowded(seed, algorithm).plan().flows.iter().any(|it| it.accepted && it.demand.peak.is_some()));
            for flow in &report.flows {
                let is_steady = flow.latency_ns.max.0 - flow.latency_ns.min.0 <= flow.jitter_bound_ns.0;
                prop_assert!(is_perfect(flow) && is_steady, "{:?}", FlowReport { latencies: vec![], ..flow.clone() });
            }
            prop_assert_eq!(report.violations, Some(Violations::default()));
            prop_assert!(report.routers.iter().all(|router| router.late == 0));
            prop_assert!(report.scale.unwrap().by_path_length.iter().all(|it| it.most_jitter_ns <= time("100us")));
        }
    }
}

#[test]
#[ignore = "needs LDN_DATA"]
fn sprint_keeps_every_promise_and_the_number_of_threads_changes_nothing() {
    let folder = std::env::var_os("LDN_DATA").expect("set LDN_DATA to the folder of maps");
    let folder = std::path::Path::new(&folder);
    let read = |name: &str| Source::read(&folder.join("sprint").join(name)).unwrap();
    let network = import::network(&read("links.csv")).unwrap().value;
    let demands = import::flows(&read("flows.csv"), &network).unwrap().value;
    let mut given = Assumptions::default();
    (given.cycle, given.link_rate, given.deadline) =
        (Some(time("25us")), "100Gbps".parse().ok(), Some(time("400us")));
    let (mut planner, mut method) = (Planner::new(network, given).unwrap(), Method::default());
    method.algorithm = Algorithm::Spf;
    planner.admit(demands, method, &mut |_| true).unwrap();
    let [alone, together] = [1, 3].map(|threads| {
        let overrides = Overrides { duration: Some(time("1ms")), ..Overrides::default() };
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
        pool.install(|| planned::run(planner.plan(), overrides)).unwrap()
    });
    assert!(
        alone.flows.len() > 10_000
            && alone.flows.iter().all(is_perfect)
            && alone.flows == together.flows
    );
    assert_eq!(alone.violations, Some(Violations::default()));
    assert!(alone.scale.unwrap().by_path_length.iter().all(|it| it.most_jitter_ns <= time("50us")));
}

#[test]
fn fewest_hops_refuse_most_of_the_mesh_and_the_planner_none() {
    let mut scenario = built_in("mesh", "1s");
    assert_eq!(scenario.planned().unwrap().refused.len(), 0);
    scenario.planner = Some(Algorithm::Spf);
    assert_eq!(scenario.planned().unwrap().refused.len(), 5);
}
