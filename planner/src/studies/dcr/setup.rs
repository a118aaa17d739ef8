//! The experiment's link speeds, traffic matrix and deadlines.

use std::collections::BTreeMap;
use std::f64::consts::TAU;

use fastrand::Rng;

use super::exponential;
use crate::Network;
use crate::algorithms::dcr::{Arc, Ask, Graph, delay, fewest_hops, least_delay, width};

const GIGABIT: f64 = 1e9;
const SPEEDS: [f64; 3] = [GIGABIT, 10.0 * GIGABIT, 40.0 * GIGABIT];
const MTU: f64 = 1500.0 * 8.0;
const BURST: f64 = 3.0 * MTU;
const NODE_DELAY: f64 = 40e-6;
/// The mean and variance of ρ, in gigabits a second.
const RATE_MEAN: f64 = 0.8;
const RATE_VARIANCE: f64 = 0.05;
/// β: how far deadlines reach from the tightest towards one that needs no more than ρ.
const BETA: f64 = 0.2;

pub struct Setup {
    pub graph: Graph,
    /// For each joined pair, its ask with the tightest deadline, and what may be added to that.
    pairs: Vec<(Ask, f64)>,
}

impl Setup {
    /// `None` if no two routers are joined.
    pub fn new(network: &Network, rng: &mut Rng) -> Option<Self> {
        let graph = graph(network);
        let with_deadlines = |ask: Ask| {
            let tightest = least_delay(&graph, &ask)?;
            let shortest = fewest_hops(&graph, &ask, ask.rate)?;
            let loosest =
                delay(&ask, shortest.iter().map(|&id| (graph.arcs()[id].fixed, ask.rate)));
            Some((Ask { deadline: tightest, ..ask }, BETA * (loosest - tightest)))
        };
        let pairs: Vec<_> = traffic(&graph, rng).into_iter().filter_map(with_deadlines).collect();
        (!pairs.is_empty()).then_some(Self { graph, pairs })
    }

    pub fn ask(&self, rng: &mut Rng) -> Ask {
        let (ask, span) = self.pairs[rng.usize(..self.pairs.len())];
        Ask { deadline: ask.deadline + span * rng.f64(), ..ask }
    }
}

/// Parallel links count as one, as in the paper's table of networks.
pub fn graph(network: &Network) -> Graph {
    let nodes = network.nodes.len();
    let mut delays = BTreeMap::new();
    for link in &network.links {
        if link.from != link.to && link.from.max(link.to) < nodes {
            let seconds = link.delay.map_or(0.0, |delay| delay.0 as f64 / 1e9);
            delays.entry((link.from, link.to)).or_insert(seconds);
            if link.back.is_some() {
                delays.entry((link.to, link.from)).or_insert(seconds);
            }
        }
    }
    let ends: Vec<_> = delays.keys().copied().collect();
    let speeds = speeds(&betweenness(nodes, &ends));
    let arcs = delays.into_iter().zip(speeds).map(|(((from, to), seconds), speed)| Arc {
        from,
        to,
        fixed: MTU / speed + seconds + NODE_DELAY,
        free: speed,
    });
    Graph::new(nodes, arcs.collect())
}

/// How many paths of fewest hops cross each arc, with ties shared out (Brandes).
pub fn betweenness(nodes: usize, ends: &[(usize, usize)]) -> Vec<f64> {
    let mut leaving = vec![Vec::new(); nodes];
    for (id, &(from, to)) in ends.iter().enumerate() {
        leaving[from].push((id, to));
    }
    let mut scores = vec![0.0; ends.len()];
    for source in 0..nodes {
        let (mut hops, mut paths) = (vec![usize::MAX; nodes], vec![0.0; nodes]);
        (hops[source], paths[source]) = (0, 1.0);
        let (mut order, mut turn) = (vec![source], 0);
        while let Some(&node) = order.get(turn) {
            for &(_, to) in &leaving[node] {
                if hops[to] == usize::MAX {
                    hops[to] = hops[node] + 1;
                    order.push(to);
                }
                if hops[to] == hops[node] + 1 {
                    paths[to] += paths[node];
                }
            }
            turn += 1;
        }
        let mut beyond = vec![0.0; nodes];
        for &node in order.iter().rev() {
            for &(id, to) in leaving[node].iter().filter(|&&(_, to)| hops[to] == hops[node] + 1) {
                let share = paths[node] / paths[to] * (1.0 + beyond[to]);
                scores[id] += share;
                beyond[node] += share;
            }
        }
    }
    scores
}

/// The rule of the FNSS tool: stretch the scores over the speeds, with half a step to spare at each
/// end, and take the nearest speed.
fn speeds(scores: &[f64]) -> Vec<f64> {
    let [slow, middle, fast] = SPEEDS;
    let (bottom, top) = (slow - (middle - slow) / 2.0, fast + (fast - middle) / 2.0);
    let least = scores.iter().copied().fold(f64::INFINITY, f64::min);
    let range = scores.iter().copied().fold(least, f64::max) - least;
    let within =
        |score: f64, speed: f64| (score - least) * (top - bottom) <= (speed - bottom) * range;
    let nearest = |&score: &f64| {
        let step = SPEEDS.windows(2).find(|step| within(score, step[0].midpoint(step[1])));
        step.map_or(fast, |step| step[0])
    };
    scores.iter().map(nearest).collect()
}

/// An ask for each joined pair. Higher rates go to pairs with more capacity at their ends, and no
/// rate is more than an empty network can carry.
fn traffic(graph: &Graph, rng: &mut Rng) -> Vec<Ask> {
    let nodes = graph.nodes();
    let (mut sent, mut received) = (vec![0.0_f64; nodes], vec![0.0; nodes]);
    for arc in graph.arcs() {
        sent[arc.from] += arc.free;
        received[arc.to] += arc.free;
    }
    let widest = |(from, to)| {
        let ask = Ask {
            from,
            to,
            burst: BURST,
            rate: 1.0,
            peak: None,
            packet: MTU,
            mtu: MTU,
            deadline: 0.0,
        };
        Some(Ask { rate: width(graph, &ask)?, ..ask })
    };
    let pairs = (0..nodes).flat_map(|from| (0..nodes).map(move |to| (from, to)));
    let mut asks: Vec<Ask> = pairs.filter(|(from, to)| from != to).filter_map(widest).collect();
    let rank = |ask: &Ask| sent[ask.from].min(received[ask.to]);
    rng.shuffle(&mut asks);
    asks.sort_by(|a, b| rank(a).total_cmp(&rank(b)));
    let mut rates: Vec<f64> = asks.iter().map(|_| log_normal_rate(rng)).collect();
    rates.sort_by(f64::total_cmp);
    asks.into_iter().zip(rates).map(|(ask, rate)| Ask { rate: rate.min(ask.rate), ..ask }).collect()
}

fn log_normal_rate(rng: &mut Rng) -> f64 {
    let variance = (RATE_VARIANCE / RATE_MEAN.powi(2)).ln_1p();
    let normal = (2.0 * exponential(rng)).sqrt() * (TAU * rng.f64()).cos();
    (GIGABIT * RATE_MEAN * (variance.sqrt() * normal - variance / 2.0).exp()).ceil()
}
