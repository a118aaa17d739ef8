//! Plans for aligned cycles in virtual time: whole ones, and the move from one to the next.

use std::collections::HashSet;

use ldn_api::admission::Ledger;
use ldn_api::control::{Alignment, Edit, MoreStatus, REVISION};
use ldn_api::part::Part;
use ldn_engine::{FlowId, PlannedLink};
use ldn_planner::rollout::{Change, Rollout, Routers};
use ldn_planner::{Assumptions, Class, Method, Plan, Planner, import};
use proptest::prelude::*;

use super::*;

const KINDS: [&str; 6] = [
    "replicas = 2",
    "constant_latency = true",
    "ether_type = '0x88ba'",
    "replicas = 2\nconstant_latency = true",
    "class = 'rate'",
    "class = 'deadline'",
];

fn planned([network, flows]: [Source; 2], mut given: Assumptions) -> Plan {
    let network = import::network(&network).unwrap().value;
    let demands = import::flows(&flows, &network).unwrap().value;
    given.aligned = true;
    let mut planner = Planner::new(network, given).unwrap();
    // The first plan that it finds is full enough.
    planner.admit(demands, Method::default(), &mut |_| false).unwrap();
    planner.plan()
}

/// A ring with chords, half of whose links are short, and more slow flows than fit.
fn crowded(seed: u64, kinds: &[&str]) -> Plan {
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut links = "version = 1\ncycle = '100us'\n".to_owned();
    for n in 0..8 {
        links += &format!(
            "[[router]]\nname = 'r{n}'\n[[edge_port]]\nrouter = 'r{n}'\nname = 'e'\nrate = '3Gbps'\n"
        );
        for other in [n + 1, n + 3].into_iter().take(1 + n % 2) {
            let delay = if rng.bool() { rng.u32(..20_000) } else { rng.u32(..300_000) };
            links += &format!(
                "[[link]]\nbetween = ['r{n}', 'r{}']\nrate = '1Gbps'\ndelay = '{delay}ns'\n",
                other % 8
            );
        }
    }
    let flows = (0..500).map(|n| {
        let (size, kind) = (rng.u64(64..=1_400), *kinds.get(rng.usize(..20)).unwrap_or(&""));
        // One edge port cannot have both constant latency and reserved rates.
        let (from, to) = (rng.u32(..8), rng.u32(..if kind.contains("constant") { 4 } else { 8 }));
        let (period, burst) = (rng.u64(250..2_500), size * [1, 1, 1, 2, 5][rng.usize(..5)]);
        let deadline = if kind.contains("deadline") { 15_000 } else { rng.u64(1_000..6_000) };
        let rate = size * 8_000_000 / period;
        format!("[[flow]]\nname = 'f{n}'\nfrom = 'r{from}'\nto = 'r{to}'\nrate = '{rate}bps'\nburst = '{burst}B'\nmax_packet = '{size}B'\ndeadline = '{deadline}us'\n{kind}\n")
    });
    let flows = "version = 1\n".to_owned() + &flows.collect::<String>();
    planned([Source::new("network", &links), Source::new("flows", &flows)], Assumptions::default())
}

/// Runs a plan, and checks that every promise is kept.
fn assert_kept(plan: &Plan, seed: u64, duration: &str) -> Report {
    let overrides = Overrides { seed: Some(seed), duration: Some(time(duration)), cycle: None };
    let report = planned::run(plan.clone(), overrides).unwrap();
    for (flow, asked) in report.flows.iter().zip(plan.flows.iter().filter(|it| it.accepted)) {
        let is_steady = flow.latency_ns.max.0 - flow.latency_ns.min.0 <= flow.jitter_bound_ns.0;
        let is_kept = match asked.demand.class {
            Class::Deadline => flow.sent > 0 && flow.received == flow.sent,
            _ => is_perfect(flow) && is_steady,
        };
        assert!(is_kept, "{asked:?} {:?}", FlowReport { latencies: vec![], ..flow.clone() });
    }
    assert_eq!(report.violations, Some(Violations::default()));
    assert!(report.routers.iter().all(|router| router.late == 0), "{:?}", report.routers);
    report
}

proptest! {
    #![proptest_config(seeded(3))]

    #[test]
    fn slots_keep_every_promise_beside_every_kind_of_flow_for_senders_of_any_phase(seed: u64) {
        // Without the lower classes, the routers run side by side.
        for kinds in [&KINDS[..4], &KINDS] {
            let plan = crowded(seed, kinds);
            let report = assert_kept(&plan, seed, "25ms");
            let slotted = plan.flows.iter().filter(|it| it.promise.as_ref().is_some_and(|it| it.every > Some(1)));
            let slotted = slotted.map(|it| &it.demand);
            let sorts: HashSet<_> = slotted.map(|it| [it.replicas.is_some(), it.constant_latency, it.is_ethernet()]).collect();
            prop_assert!(sorts.len() >= 4 && report.flows.len() > 150 && report.refused.len() > 20, "{sorts:?} {}", report.flows.len());
            // Some sender must just miss its slot, and have to wait for most of its bound.
            prop_assert!(report.flows.iter().any(|it| it.jitter_bound_ns > time("1ms") && it.latency_ns.max.0 * 10 > it.latency_bound_ns.0 * 9));
        }
    }
}

#[test]
#[ignore = "needs LDN_DATA"]
fn the_periodic_plan_keeps_every_promise() {
    let folder = std::env::var_os("LDN_DATA").expect("set LDN_DATA to the folder of maps");
    let folder = std::path::Path::new(&folder).join("periodic");
    let mut given = Assumptions::default();
    (given.cycle, given.link_rate, given.share) =
        (Some(time("100us")), "1Gbps".parse().ok(), "60%".parse().ok());
    let files = ["links.csv", "flows.csv"].map(|name| Source::read(&folder.join(name)).unwrap());
    assert!(assert_kept(&planned(files, given), 1, "20ms").flows.len() > 30_000);
}

/// Twelve flows fill the link from c to z in all four slots. They come from a or b by two ways each.
fn merge(seed: u64, clock: &str) -> Scenario {
    let flows = (0..12).map(|n| {
        let from = 1 + n % 2;
        format!("{{ name = 'f{n}', from = 'h{from}', to = 'h3', port = {}, payload = '1372B', period = '450us', pattern = 'greedy' }},", n + 1)
    });
    parse(&format!(
        "version = 1\nseed = {}\ncycle = '100us'\nduration = '150ms'\nplanner = 'cgrr'\nclock = '{clock}'\n\
         host = [{{ name = 'h1' }}, {{ name = 'h2' }}, {{ name = 'h3' }}]\n\
         router = [{{ name = 'a' }}, {{ name = 'b' }}, {{ name = 'c' }}, {{ name = 'z' }}]\n\
         link = [{{ between = ['h1', 'a'] }}, {{ between = ['h2', 'b'] }}, {{ between = ['a', 'c'] }}, {{ between = ['b', 'c'], delay = '{}us' }},\
         {{ between = ['a', 'b'] }}, {{ between = ['c', 'z'], rate = '1Gbps', share = '45%', routed_share = '0' }}, {{ between = ['z', 'h3'] }}]\n\
         flow = [{}]",
        seed >> 1,
        seed % 500,
        flows.collect::<String>()
    ))
}

fn more(simulation: &Simulation) -> Routers<MoreStatus> {
    let routers = simulation.routers.iter().flatten().map(|router| {
        let mut more = MoreStatus::default();
        more.revision = REVISION;
        for link in router.links() {
            let (mut it, own) = (Alignment::default(), link.alignment.unwrap());
            (it.port, it.aligned) = (format!("to-{}", link.name.unwrap()), own.is_aligned);
            (it.delay_ns, it.error_ns, it.shift) = (own.delay, own.error, own.shift);
            more.alignments.push(it);
        }
        (router.config.name.clone(), more)
    });
    routers.collect()
}

/// Goes from the scenario's plan to `planner`'s while the flows send, as `apply` would.
fn rolled_out(scenario: &Scenario, planner: &Planner) -> (Rollout, Report) {
    let mut simulation = warmed(scenario);
    let mut live = plans::live(&simulation);
    let rollout = Rollout::to_plan_for(planner, &live, &more(&simulation)).unwrap();
    let start = simulation.now;
    simulation.start_traffic();
    for step in &rollout.steps {
        let mut drained = Nanos(0);
        for (name, edits) in &step.edits {
            simulation.run_until(simulation.now + time("1234us")).unwrap();
            let node = scenario.nodes.iter().position(|node| node.name == *name).unwrap();
            let config = simulation.routers[node].as_ref().unwrap().config.clone();
            let parts = &mut live.get_mut(name).unwrap().holdings.parts;
            let id = |name: &str| FlowId(name[1..].parse().unwrap());
            simulation.drive(node, |engine, io| {
                for edit in edits.iter().cloned() {
                    let retired = match edit {
                        Edit::PutFlow { flow, pause_cycles } => {
                            let ledger = &mut Ledger::new(&config);
                            let shaper =
                                install::shaper(&config, ledger, id(&flow.name), &flow, None);
                            engine.replace_flow(shaper.unwrap(), pause_cycles)
                        }
                        Edit::RemoveFlow { name } => engine.remove_flow(id(&name)),
                        Edit::PutPart { part } => parts.insert(part.key(), part).and(None),
                        Edit::RemovePart { key } => parts.remove(&key).and(None),
                        other => panic!("{other:?}"),
                    };
                    drained = retired.map_or(drained, |it| drained.max(it.drained));
                }
                let links = parts.values().map(|part| match part {
                    Part::Link(link) => PlannedLink::new(link),
                    other => panic!("{other:?}"),
                });
                engine.set_planned_links(links.collect());
                let ports = config.port_ids().filter(|&port| config.port(port).has_peer());
                ports.for_each(|port| engine.set_mapping(io, port, None));
            });
        }
        simulation.run_until(simulation.now.max(drained) + step.settle).unwrap();
    }
    assert!(simulation.now + time("20ms") < start + scenario.duration);
    simulation.finish_traffic(start).unwrap();
    (rollout, Report { violations: Some(simulation.violations), ..simulation.report() })
}

proptest! {
    #![proptest_config(seeded(4))]

    #[test]
    fn other_slots_paths_and_shifts_overbook_no_cycle_and_lose_nothing_that_has_no_break(seed: u64) {
        let base = merge(seed, "aligned");
        let plan_of = |scenario: &Scenario| Planner::clone(scenario.plan.as_ref().unwrap());
        let [exact, generous] = [0, 1 + seed % 3].map(|cycles| {
            let longer = |link| base.cycle * cycles * u64::from(link == 2);
            base.planned_for(|link, _| base.links[link].delay + longer(link)).unwrap()
        });
        let mut detour = plan_of(&exact);
        prop_assert!(!detour.rebalance(None, &[["a", "c"].map(String::from)]).unwrap().moved.is_empty());
        let mut plain = exact.clone();
        plain.plan = merge(seed, "locked").planned().unwrap().plan;
        let pairs = [(&exact, detour), (&exact, plan_of(&generous)), (&generous, plan_of(&exact)), (&exact, plan_of(&plain)), (&plain, plan_of(&exact))];
        for (case, (from, to)) in pairs.into_iter().enumerate() {
            let (rollout, report) = rolled_out(from, &to);
            let gaps = rollout.differences.iter().filter(|it| it.change != Change::Move);
            let gaps: HashSet<_> = gaps.map(|it| &it.flow).collect();
            let kept = report.flows.iter().filter(|it| !gaps.contains(&it.name) && it.sent > 0);
            prop_assert!(kept.clone().count() > 0 && !rollout.steps.is_empty());
            // Where a mapping moves back by more than a cycle, the wire cannot take all that is late.
            let is_squeezed = case == 2 && seed % 3 > 0;
            prop_assert!(!is_squeezed || rollout.notes.iter().any(|it| it.contains("are lost if")));
            let is_kept = |it: &FlowReport| is_whole(it) || is_squeezed && it.received + 1 == it.sent && it.reordered == 0;
            prop_assert!(kept.clone().all(is_kept), "{case}: {:?}", report.routers);
            prop_assert!(report.routers.iter().all(|it| !it.drops.contains_key("over_capacity")), "{case}");
        }
    }
}
