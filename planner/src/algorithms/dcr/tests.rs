use fastrand::Rng;

use super::Strategy::{Era, Exact, SwpfUra, ThreePronged, WspfUra};
use super::*;

const STRATEGIES: [Strategy; 5] = [Exact, ThreePronged, Era, SwpfUra, WspfUra];
pub const ASK: Ask = Ask {
    from: 0,
    to: 1,
    burst: 30.0,
    rate: 10.0,
    peak: None,
    packet: 10.0,
    mtu: 10.0,
    deadline: 1.0,
};

fn graph(nodes: usize, arcs: &[(usize, usize, f64, f64)]) -> Graph {
    let arcs = arcs.iter().map(|&(from, to, fixed, free)| Arc { from, to, fixed, free });
    Graph::new(nodes, arcs.collect())
}

/// A small graph with loops, parallel arcs and ties, and a deadline from too tight to loose.
fn instance(seed: u64) -> (Graph, Ask) {
    let mut rng = Rng::with_seed(seed);
    let nodes = rng.usize(4..10);
    let (coarse, spread) = (rng.bool(), [0.01, 0.1, 1.0][rng.usize(..3)]);
    let arc = |_| {
        let from = rng.usize(..nodes);
        let to = (from + rng.usize(..5)).saturating_sub(1).min(nodes - 1);
        let mut draw = || if coarse { f64::from(rng.u8(..4)) / 3.0 } else { rng.f64() };
        Arc { from, to, fixed: spread * draw(), free: (9.0 * 40f64.powf(draw())).round() }
    };
    let graph = Graph::new(nodes, (0..4 * nodes).map(arc).collect());
    let mut ask = Ask {
        to: nodes - 1,
        burst: [5.0, 10.0, 30.0, 200.0][rng.usize(..4)],
        peak: (seed % 2 == 1).then(|| 11.0 + 100.0 * rng.f64()),
        packet: 5.0,
        ..ASK
    };
    ask.deadline = least_delay(&graph, &ask).unwrap_or(1.0) * (0.98 + 4.0 * rng.f64().powi(4));
    (graph, ask)
}

fn simple_paths(graph: &Graph, ask: &Ask) -> Vec<Vec<Arc>> {
    let (mut whole, mut partial) = (Vec::new(), vec![(ask.from, Vec::<Arc>::new())]);
    while let Some((node, path)) = partial.pop() {
        if node == ask.to {
            whole.push(path);
            continue;
        }
        for arc in graph.arcs().iter().filter(|arc| arc.from == node && arc.free >= ask.rate) {
            if arc.to != node && path.iter().all(|earlier| earlier.from != arc.to) {
                partial.push((arc.to, [&path[..], &[*arc]].concat()));
            }
        }
    }
    whole
}

fn narrowest(path: &[Arc]) -> f64 {
    path.iter().map(|arc| arc.free).fold(f64::INFINITY, f64::min)
}

/// The formula's first term, written apart from the code under test.
fn first_term(ask: &Ask, least: f64) -> f64 {
    ask.peak.map_or(ask.burst / least, |peak| {
        let queued = (ask.burst - ask.packet) * (peak - least) / (least * (peak - ask.rate));
        ask.packet / least + queued.max(0.0)
    })
}

/// A ternary search over the least rate. For each, the other rates come from pinning the arcs that
/// are too narrow for an equal share of the remaining time.
fn numerical_optimum(path: &[Arc], ask: &Ask) -> f64 {
    let mut frees: Vec<f64> = path.iter().map(|arc| arc.free).collect();
    frees.sort_by(f64::total_cmp);
    let slack = ask.deadline - path.iter().map(|arc| arc.fixed).sum::<f64>();
    let cost = |least: f64| {
        let (mut time, mut total) = (slack - first_term(ask, least), 0.0);
        for (done, &free) in frees.iter().enumerate() {
            let left = (frees.len() - done) as f64;
            let share = left * ask.mtu / time;
            if time > 0.0 && share <= free {
                return total + left * share.max(least);
            }
            (time, total) = (time - ask.mtu / free, total + free);
        }
        f64::INFINITY
    };
    let (mut low, mut high) = (ask.rate, frees[0]);
    for _ in 0..70 {
        let (left, right) = (low + (high - low) / 3.0, high - (high - low) / 3.0);
        if cost(left) < cost(right) { high = right } else { low = left }
    }
    cost(high)
}

fn assert_feasible(graph: &Graph, ask: &Ask, found: &Reservation) {
    assert_eq!(found.arcs.len(), found.rates.len());
    let hops = || found.arcs.iter().map(|&id| graph.arcs()[id]).zip(found.rates.iter().copied());
    let mut visited = vec![ask.from];
    for (arc, rate) in hops() {
        assert!(visited.last() == Some(&arc.from) && !visited.contains(&arc.to));
        assert!(ask.rate <= rate && rate <= arc.free);
        visited.push(arc.to);
    }
    assert_eq!(visited.last(), Some(&ask.to));
    let exact = delay(ask, hops().map(|(arc, rate)| (arc.fixed, rate)));
    let rounded = delay(ask, hops().map(|(arc, rate)| (arc.fixed, rate.ceil())));
    assert!(rounded <= exact && exact <= ask.deadline);
}

fn assert_costs(found: Option<Reservation>, expected: f64, seed: u64) {
    let total = found.map_or(f64::INFINITY, |found| found.total());
    assert!(
        total == expected || (total / expected - 1.0).abs() < 1e-7,
        "{seed}: {total} {expected}"
    );
}

#[test]
fn delay_follows_the_formula() {
    let hops = || [(1.0, 20.0), (2.0, 40.0)].into_iter();
    assert_eq!(delay(&ASK, hops()), 1.5 + 3.75);
    assert_eq!(delay(&Ask { peak: Some(30.0), ..ASK }, hops()), 0.5 + 0.5 + 3.75);
    for peak in [10.0, 15.0] {
        assert_eq!(delay(&Ask { peak: Some(peak), ..ASK }, hops()), 0.5 + 3.75);
    }
}

#[test]
fn exact_matches_the_best_of_all_simple_paths() {
    let mut searched = [0, 0];
    for seed in 0..6000 {
        let (graph, ask) = instance(seed);
        let costs =
            simple_paths(&graph, &ask).into_iter().map(|path| numerical_optimum(&path, &ask));
        let optimum = costs.fold(f64::INFINITY, f64::min);
        assert_costs(route(&graph, &ask, Exact), optimum, seed);
        let fastest =
            tails::fastest(&graph, &ask).and_then(|arcs| rates::cheapest(&graph, &ask, arcs));
        let Some(fastest) = fastest else { continue };
        let mut starts = route(&graph, &ask, Era).into_iter().chain([fastest.clone()]);
        searched[usize::from(ask.peak.is_some())] +=
            usize::from(starts.all(|start| start.total() > optimum * 1.001));
        assert_costs(Some(exact::improve(&graph, &ask, fastest)), optimum, seed);
    }
    assert!(searched.iter().all(|&count| count >= 20), "too few need the search: {searched:?}");
}

#[test]
fn era_matches_the_best_equal_rate_on_all_simple_paths() {
    for seed in (0..3000).step_by(2) {
        let (graph, ask) = instance(seed);
        let costs = simple_paths(&graph, &ask).into_iter().filter_map(|path| {
            let hops = path.len() as f64;
            let slack = ask.deadline - path.iter().map(|arc| arc.fixed).sum::<f64>();
            let rate = ((ask.burst + hops * ask.mtu) / slack).max(ask.rate);
            (slack > 0.0 && rate <= narrowest(&path)).then_some(hops * rate)
        });
        assert_costs(route(&graph, &ask, Era), costs.fold(f64::INFINITY, f64::min), seed);
    }
}

#[test]
fn baselines_rank_paths_by_width_and_hops() {
    for seed in 0..500 {
        let (graph, ask) = instance(seed);
        let ask = Ask { deadline: f64::INFINITY, ..ask };
        let paths = simple_paths(&graph, &ask);
        let ranks = || paths.iter().map(|path| (path.len(), -narrowest(path) as i64));
        let rank = |strategy| {
            let arcs = route(&graph, &ask, strategy)?.arcs;
            Some((arcs.len(), -graph.bottleneck(&arcs) as i64))
        };
        assert_eq!(rank(WspfUra), ranks().min());
        assert_eq!(rank(SwpfUra), ranks().min_by_key(|&(hops, width)| (width, hops)));
    }
}

#[test]
fn every_strategy_is_feasible_and_never_cheaper_than_exact() {
    for (graph, ask) in (0..2000).map(instance) {
        let exact = route(&graph, &ask, Exact).map_or(f64::INFINITY, |found| found.total());
        for found in STRATEGIES.iter().filter_map(|&strategy| route(&graph, &ask, strategy)) {
            assert_feasible(&graph, &ask, &found);
            assert!(found.total() >= exact * (1.0 - 1e-8));
        }
    }
}

#[test]
fn three_pronged_accepts_whenever_exact_does() {
    for (graph, ask) in (0..2000).map(instance) {
        let accepts = |strategy| route(&graph, &ask, strategy).is_some();
        assert_eq!(accepts(ThreePronged), accepts(Exact));
    }
}

#[test]
fn least_delay_is_the_tightest_deadline_that_is_accepted() {
    for (graph, ask) in (0..1000).map(instance) {
        let paths = simple_paths(&graph, &ask);
        let Some(least) = least_delay(&graph, &ask) else {
            assert!(paths.is_empty());
            continue;
        };
        for path in paths {
            let full = delay(&ask, path.iter().map(|arc| (arc.fixed, arc.free)));
            assert!(least <= full * (1.0 + 1e-12));
        }
        assert!(route(&graph, &Ask { deadline: least, ..ask }, Exact).is_some());
        assert!(route(&graph, &Ask { deadline: least.next_down(), ..ask }, Exact).is_none());
    }
}

#[test]
fn unequal_rates_pass_a_bottleneck_that_stops_equal_ones() {
    let graph = graph(3, &[(0, 2, 0.0, 20.0), (2, 1, 0.0, 100.0)]);
    let ask = Ask { deadline: 2.25, ..ASK };
    assert_eq!(route(&graph, &ask, Era), None);
    assert_costs(route(&graph, &ask, Exact), 20.0 + 40.0, 0);
}

#[test]
fn grid_of_countless_equal_paths_is_not_enumerated() {
    const SIDE: usize = 20;
    let mut rng = Rng::with_seed(1);
    for widths in [1, 3, 1000] {
        let mut arcs = Vec::new();
        for node in 0..SIDE * SIDE {
            let right = (node % SIDE + 1 < SIDE).then_some(node + 1);
            let down = (node / SIDE + 1 < SIDE).then_some(node + SIDE);
            for next in right.into_iter().chain(down) {
                let free = f64::from(1000 - 980 * rng.u32(..widths) / widths);
                arcs.extend([(node, next, 0.1, free), (next, node, 0.1, free)]);
            }
        }
        let graph = graph(SIDE * SIDE, &arcs);
        let ask = Ask { to: SIDE * SIDE - 1, ..ASK };
        for factor in [1.001, 1.01, 1.03, 1.1, 2.0, 100.0] {
            let ask = Ask { deadline: factor * least_delay(&graph, &ask).unwrap(), ..ask };
            assert_feasible(&graph, &ask, &route(&graph, &ask, Exact).unwrap());
        }
    }
}

#[test]
fn odd_numbers_give_a_refusal_or_a_feasible_answer() {
    let odd = [0.0, -0.0, -1.0, 1e-300, 1e300, f64::MAX, f64::INFINITY, f64::NAN];
    for seed in 0..4000 {
        let (graph, mut ask) = instance(seed);
        let mut rng = Rng::with_seed(!seed);
        let mut arcs = graph.arcs().to_vec();
        for _ in 0..3 {
            let (value, arc) = (odd[rng.usize(..odd.len())], rng.usize(..arcs.len()));
            match rng.u8(..12) {
                0 => ask.burst = value,
                1 => ask.rate = value,
                2 => ask.peak = Some(value),
                3 => ask.packet = value,
                4 => ask.mtu = value,
                5 => ask.deadline = value,
                6 => ask.from = rng.usize(..=graph.nodes()),
                7 => arcs[arc].to = graph.nodes(),
                8 | 9 => arcs[arc].fixed = value,
                _ => arcs[arc].free = value,
            }
        }
        let graph = Graph::new(graph.nodes(), arcs);
        for found in STRATEGIES.iter().filter_map(|&strategy| route(&graph, &ask, strategy)) {
            assert_feasible(&graph, &ask, &found);
        }
    }
}
