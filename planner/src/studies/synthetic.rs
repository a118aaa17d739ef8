//! Made-up networks and flows. A router's name is its number.

use fastrand::Rng;
use ldn_api::units::{Bytes, Nanos, Rate, Share};

use crate::network::{Link, Node, Port};
use crate::{Algorithm, Assumptions, Demand, Method, Network, Planner};

/// Routers with a two-way link between each of these pairs.
pub fn network(routers: usize, pairs: &[(usize, usize)]) -> Network {
    let node = |id: usize| Node { name: id.to_string(), ..Node::default() };
    let link = |&(from, to)| Link { from, to, back: Some(Port::default()), ..Link::default() };
    let (nodes, links) = ((0..routers).map(node).collect(), pairs.iter().map(link).collect());
    Network { aligned: false, cycle: None, nodes, links }
}

/// An Erdős–Rényi graph, drawn again until it is connected.
pub fn random_network(rng: &mut Rng, routers: usize, connectivity: f64) -> Network {
    loop {
        let all = (0..routers).flat_map(|a| (0..a).map(move |b| (b, a)));
        let pairs: Vec<_> = all.filter(|_| rng.f64() < connectivity).collect();
        let mut groups: Vec<usize> = (0..routers).collect();
        for &(a, b) in &pairs {
            let (kept, merged) = (groups[a], groups[b]);
            groups.iter_mut().filter(|it| **it == merged).for_each(|it| *it = kept);
        }
        if groups.iter().all(|&group| group == groups[0]) {
            return network(routers, &pairs);
        }
    }
}

/// Two different routers.
pub fn random_ends(rng: &mut Rng, routers: usize) -> (usize, usize) {
    let from = rng.usize(..routers);
    (from, (from + rng.usize(1..routers)) % routers)
}

/// The papers' networks: no framing, exact clocks, and all of a cycle to reserve.
pub fn ideal(cycle: Nanos, link_rate: Rate) -> Assumptions {
    Assumptions {
        cycle: Some(cycle),
        share: Some(Share::ALL),
        clock_tolerance: Some(Share(0)),
        link_rate: Some(link_rate),
        link_delay: Some(Nanos(0)),
        overhead: Some(Bytes(0)),
        ..Assumptions::default()
    }
}

/// A flow of one packet each millisecond.
pub fn flow(number: usize, (from, to): (usize, usize), packet: u64) -> Demand {
    Demand {
        name: format!("f{number}"),
        from: from.to_string(),
        to: to.to_string(),
        rate: Rate(packet * 8_000),
        burst: Bytes(packet),
        max_packet: Bytes(packet),
        ..Demand::default()
    }
}

/// A copy of `planner` with these flows planned.
pub fn planned(
    planner: &Planner,
    flows: &[Demand],
    algorithm: Algorithm,
    hop_cost: Option<u64>,
) -> Planner {
    let (mut planner, method) =
        (planner.clone(), Method { algorithm, hop_cost, ..Method::default() });
    planner.admit(flows.to_vec(), method, &mut |_| true).expect("made-up flows are well formed");
    planner
}

/// To one decimal place.
pub fn rounded(number: f64) -> f64 {
    (number * 10.0).round() / 10.0
}

/// By how many percent `ours` is below `baseline`.
pub fn percent_lower(ours: f64, baseline: f64) -> f64 {
    100.0 * (1.0 - ours / baseline)
}
