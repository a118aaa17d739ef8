use fastrand::Rng;
use ldn_api::units::{Bytes, Nanos, Rate};

use super::*;
use crate::studies::synthetic::{flow, ideal, network, planned, random_ends, random_network};
use crate::{Algorithm, Assumptions, Demand, Network, Planner};

const MS: Nanos = Nanos(1_000_000);

fn empty(network: Network) -> Planner {
    Planner::new(network, ideal(MS, Rate(80_000_000))).unwrap()
}

fn all_paths(model: &Model, visited: &[usize], to: usize) -> Vec<Path> {
    let here = visited[visited.len() - 1];
    if here == to {
        return vec![Path::new()];
    }
    let onward = model.routers[here].links.iter().map(|&id| (id, model.channels[id].to));
    let paths = onward.filter(|(_, next)| !visited.contains(next)).flat_map(|(id, next)| {
        let rests = all_paths(model, &[visited, &[next]].concat(), to);
        rests.into_iter().map(move |rest| [vec![id], rest].concat())
    });
    paths.collect()
}

/// Real labels, with tight links, CPUs and MTUs.
fn awkward(rng: &mut Rng) -> Planner {
    let mut network = random_network(rng, 7, 0.5);
    for link in &mut network.links {
        link.delay = Some(Nanos(rng.u64(..4 * MS.0)));
        link.port.rate = Some(Rate(rng.u64(20..120) * 1_000_000));
        link.port.mtu = rng.bool().then(|| rng.u32(505..540));
    }
    for node in &mut network.nodes {
        node.packets_per_second = rng.bool().then(|| rng.u64(3_000..20_000));
    }
    Planner::new(network, Assumptions { overhead: None, ..ideal(MS, Rate(60_000_000)) }).unwrap()
}

#[test]
fn search_finds_the_minimum_that_listing_all_routes_finds() {
    let (mut found, mut refused) = (0, 0);
    for seed in 0..150 {
        let rng = &mut Rng::with_seed(seed);
        let Planner { model, mut load, .. } = awkward(rng);
        let hop_cost = [0, 100, 1_000][seed as usize % 3];
        let mut finder = PathFinder::new(&model, hop_cost);
        for number in 0..30 {
            let packet = [rng.u64(100..500), 500][number % 2];
            let demand = Demand {
                burst: Bytes(packet * rng.u64(1..8)),
                deadline: Some(MS * rng.u64(6..25)),
                ..flow(number, random_ends(rng, 7), packet)
            };
            let request = Request::new(&model, &demand, None).unwrap();
            let cost = |path: &Path| {
                path.iter().map(|&it| load.used[it]).max().unwrap() + hop_cost * path.len() as u64
            };
            let valid = |path: &Path| load.fitting(&model, &request, vec![path.clone()]);
            let listed = all_paths(&model, &[request.from], request.to);
            let least = listed.iter().filter(|path| valid(path).is_some()).map(cost).min();
            let best = finder.best(&load, &request, &[]);
            assert_eq!(best.as_ref().map(cost), least, "seed {seed}, flow {number}");
            match best.map(|path| valid(&path).unwrap()) {
                Some(route) => found += usize::from(load.reserve(&request.uses(&model, &route))),
                None => refused += 1,
            }
        }
    }
    assert!(found > 1_000 && refused > 500, "{found} found, {refused} refused");
}

#[test]
fn two_replicas_overlap_as_little_as_any_listed_pair() {
    for seed in 0..100 {
        let rng = &mut Rng::with_seed(seed);
        let planner = empty(random_network(rng, 7, 0.35));
        let twice = |number| Demand { replicas: Some(2), ..flow(number, random_ends(rng, 7), 200) };
        let flows: Vec<_> = (0..8).map(twice).collect();
        let Planner { model, entries, .. } = planned(&planner, &flows, Algorithm::Balanced, None);
        for entry in entries.iter().flatten() {
            let listed = all_paths(&model, &[entry.request.from], entry.request.to);
            let pairs = listed.iter().flat_map(|a| listed.iter().map(|b| [a.clone(), b.clone()]));
            let least = pairs.map(|pair| replicas::overlap(&model, &pair)).min();
            let paths = &entry.route.as_ref().unwrap().paths;
            assert_eq!((paths.len(), Some(replicas::overlap(&model, paths))), (2, least));
        }
    }
}

#[test]
fn replicas_escape_the_shortest_paths_trap_and_report_the_bridge() {
    // 0-1-2-3 cuts both of the disjoint paths to 3, and only one link leads on to 8.
    let links = [(0, 1), (1, 2), (2, 3), (0, 4), (4, 5), (5, 2), (1, 6), (6, 7), (7, 3), (3, 8)];
    let flows = [Demand { replicas: Some(2), ..flow(0, (0, 8), 200) }];
    for algorithm in [Algorithm::Balanced, Algorithm::Klone] {
        let plan = planned(&empty(network(9, &links)), &flows, algorithm, None).plan();
        assert_eq!(plan.flows[0].promise.as_ref().unwrap().shared_links, [["3", "8"]]);
    }
}

#[test]
fn no_router_gets_more_packets_than_its_cpu_forwards() {
    let mut diamond = network(4, &[(0, 1), (1, 3), (0, 2), (2, 3)]);
    diamond.nodes[1].packets_per_second = Some(1_000);
    diamond.nodes[2].packets_per_second = Some(3_000);
    let flows: Vec<_> = (0..5).map(|number| flow(number, (0, 3), 200)).collect();
    for algorithm in [Algorithm::Balanced, Algorithm::Klone] {
        let plan = planned(&empty(diamond.clone()), &flows, algorithm, None).plan();
        let promises = || plan.flows.iter().filter_map(|flow| flow.promise.as_ref());
        let through = |router| promises().filter(|it| it.way.path[1] == router).count();
        assert_eq!(["1", "2"].map(through), [1, 3]);
        assert!(plan.flows[4].reason.as_ref().unwrap().contains("the CPU of"));
    }
}
