//! Flows with several listeners.

use fastrand::Rng;
use ldn_planner::{Assumptions, Method, Network, Planner, import};
use proptest::prelude::*;

use super::*;

fn planned(network: Network, given: Assumptions, flows: &str) -> Planner {
    let demands = import::flows(&Source::new("flows", flows), &network).unwrap().value;
    let mut planner = Planner::new(network, given).unwrap();
    planner.admit(demands, Method::default(), &mut |_| true).unwrap();
    planner
}

#[track_caller]
fn kept_to(planner: &Planner, seed: u64, duration: &str) -> Report {
    let overrides = Overrides { seed: Some(seed), duration: Some(time(duration)), cycle: None };
    let report = planned::run(planner.plan(), overrides).unwrap();
    assert_eq!(report.violations, Some(Violations::default()));
    assert!(
        report.routers.iter().all(|it| it.late == 0 && it.drops.keys().all(|it| it == "duplicate")),
        "{:?}",
        report.routers
    );
    for flow in &report.flows {
        assert!(
            is_perfect(flow) && flow.range_ns <= flow.jitter_bound_ns,
            "{:?}",
            FlowReport { latencies: vec![], ..flow.clone() }
        );
    }
    report
}

/// A ring with chords, whose routers each have `ports` edge ports.
fn drawn(rng: &mut Rng, aligned: bool, [routers, ports]: [usize; 2]) -> Network {
    let mut text = format!("version = 1\ncycle = '100us'\naligned = {aligned}\n");
    for router in 0..routers {
        text += &format!("[[router]]\nname = 'r{router}'\n");
        for port in 0..ports {
            text += &format!(
                "[[edge_port]]\nrouter = 'r{router}'\nname = 'p{port}'\nrate = '10Gbps'\nmtu = 1500\n"
            );
        }
        let chord = (router > 3 && rng.bool()).then(|| rng.usize(1..router - 1));
        for far in [(router + 1) % routers].into_iter().chain(chord) {
            let delay = rng.u64(..400_000);
            text += &format!(
                "[[link]]\nbetween = ['r{router}', 'r{far}']\nrate = '2Gbps'\nmtu = 1500\ndelay = '{delay}ns'\n"
            );
        }
    }
    import::network(&Source::new("network", &text)).unwrap().value
}

/// A flow from a router to so many of the network's edge ports.
fn flow(
    rng: &mut Rng,
    name: usize,
    [routers, ports]: [usize; 2],
    count: usize,
    keys: &str,
) -> String {
    let chosen = rng.choose_multiple(0..routers * ports, count);
    let to = Vec::from_iter(chosen.iter().map(|it| format!("r{}", it / ports)));
    let out = Vec::from_iter(chosen.iter().map(|it| format!("p{}", it % ports)));
    let packets = if rng.bool() {
        format!("destination = '239.0.0.{name}'")
    } else {
        format!("vlan = {}", name + 1)
    };
    format!(
        "[[flow]]\nname = 'f{name}'\nfrom = 'r{}'\nto = {to:?}\nout_port = {out:?}\n{packets}\n{keys}\n",
        rng.usize(..routers)
    )
}

proptest! {
    #![proptest_config(seeded(10))]

    #[test]
    fn every_listener_of_a_full_network_gets_all_within_its_own_bounds(seed: u64, aligned: bool) {
        let (rng, size) = (&mut Rng::with_seed(seed), [9, 2]);
        let (network, mut flows) = (drawn(rng, aligned, size), "version = 1\n".to_owned());
        for name in 0..60 {
            let packet = rng.u32(64..1_440);
            let keys = format!(
                "max_packet = '{packet}B'\nburst = '{}B'\nperiod = '{}us'\nreplicas = {}\nconstant_latency = {}",
                packet * rng.u32(1..4), rng.u32(90..900), rng.u8(1..3), rng.bool(),
            );
            let count = rng.usize(1..9);
            flows += &flow(rng, name, size, count, &keys);
        }
        let planner = planned(network, Assumptions::default(), &flows);
        let accepted = planner.plan().flows.iter().filter(|it| it.accepted).count();
        prop_assert!((10..60).contains(&accepted), "{} fit", accepted);
        kept_to(&planner, seed, "10ms");
    }

    #[test]
    fn with_constant_latency_all_listeners_get_a_packet_within_a_microsecond(seed: u64, aligned: bool, replicas in 1..=2) {
        let (rng, size) = (&mut Rng::with_seed(seed), [9, 2]);
        let keys = format!("max_packet = '200B'\nperiod = '333us'\nconstant_latency = true\nreplicas = {replicas}");
        let flows = format!("version = 1\n{}", flow(rng, 0, size, 12, &keys));
        let report = kept_to(&planned(drawn(rng, aligned, size), Assumptions::default(), &flows), seed, "10ms");
        let times = || report.flows.iter().flat_map(|it| [it.latency_ns.min.0, it.latency_ns.max.0]);
        prop_assert!(report.flows.len() == 12 && times().max().unwrap() - times().min().unwrap() < 1_000);
    }
}

#[test]
fn the_most_listeners_get_small_packets_by_one_copy_a_link_and_large_ones_by_several() {
    for (packet, is_split) in [(64, false), (1_300, true)] {
        let (rng, size) = (&mut Rng::with_seed(1), [8, 32]);
        let keys = format!("max_packet = '{packet}B'\nperiod = '1ms'");
        let flows =
            format!("version = 1\n{}", flow(rng, 0, size, if is_split { 256 } else { 128 }, &keys));
        let mut network = drawn(rng, false, size);
        network.links.iter_mut().for_each(|link| {
            link.back
                .iter_mut()
                .chain([&mut link.port])
                .for_each(|port| port.rate = "10Gbps".parse().ok())
        });
        let report = kept_to(&planned(network, Assumptions::default(), &flows), 1, "10ms");
        let links = report
            .routers
            .iter()
            .flat_map(|it| &it.sent_by_port)
            .filter(|it| it.0.starts_with("link"));
        assert_eq!(links.map(|it| *it.1).max().unwrap() > report.flows[0].sent, is_split);
    }
}

#[test]
fn either_side_of_the_substations_ring_can_fail_and_no_listener_misses_a_trip() {
    for cut in ["['r1', 'r2']", "['r1', 'r3']", "['r2', 'r3']"] {
        let text = crate::scenario::built_in("substation").unwrap();
        let text = text.replace(
            "duration = \"10s\"",
            &format!("duration = '200ms'\nevent = [{{ at = '90ms', cut = {cut} }}]"),
        );
        let report = run(&parse(&text)).unwrap();
        let (trips, others): (Vec<_>, Vec<_>) =
            report.flows.iter().partition(|it| it.name == "goose");
        assert!(trips.len() == 2 && trips.into_iter().all(is_perfect), "{cut}");
        assert!(others.iter().any(|it| it.lost() > 0), "{cut}");
    }
}

#[test]
#[ignore = "needs LDN_DATA"]
fn five_thousand_trees_on_sprint_keep_every_promise() {
    let folder = std::env::var_os("LDN_DATA").expect("set LDN_DATA to the folder of maps");
    let file = std::path::Path::new(&folder).join("sprint/links.csv");
    let network = import::network(&Source::read(&file).unwrap()).unwrap().value;
    let (mut rng, mut flows) = (Rng::with_seed(1), "name,from,to,period,max_packet\n".to_owned());
    for number in 0..5_000 {
        let mut ends = rng.choose_multiple(network.nodes.iter().map(|node| &*node.name), 9);
        rng.shuffle(&mut ends);
        flows += &format!("f{number},{},{},250us,120B\n", ends[0], ends[1..].join("|"));
    }
    let mut given = Assumptions::default();
    (given.cycle, given.link_rate) = (Some(time("25us")), "100Gbps".parse().ok());
    assert_eq!(kept_to(&planned(network, given, &flows), 1, "1ms").flows.len(), 40_000);
}
