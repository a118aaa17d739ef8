//! The lightest ways from each node to the destination, when rate has a price in seconds.
//!
//! At a price of L / level², an arc's delay plus the price of its rate is least when it is filled
//! to that level. That least sum is its weight. So every reservation on a path has
//! `delay + price × total rate ≥ the path's weight + its burst term`, whatever its rates.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::iter::successors;

use super::{Ask, Graph};

#[derive(Clone, Copy)]
struct Tail {
    node: usize,
    weight: f64,
    /// The burst term at its bottleneck.
    burst: f64,
    /// Its first arc, and the tail that follows.
    next: Option<(usize, usize)>,
    /// The same node's previous tail, which is lighter but narrower.
    lighter: Option<usize>,
}

pub struct Tails {
    level: f64,
    /// In seconds for each bit a second.
    pub price: f64,
    tails: Vec<Tail>,
    /// Each node's tail of least weight and burst term together.
    best: Vec<Option<usize>>,
}

impl Tails {
    /// Rate costs nothing, so weights are delays with all free capacity.
    pub const FREE: f64 = f64::MAX;

    /// Dijkstra, backwards, for reservations whose least rate is at most `ceiling`.
    pub fn new(graph: &Graph, ask: &Ask, level: f64, ceiling: f64) -> Self {
        let price = ask.mtu / level / level;
        let mut this = Self { level, price, tails: Vec::new(), best: vec![None; graph.nodes()] };
        let burst = ask.burst_delay(ceiling);
        this.tails.push(Tail { node: ask.to, weight: 0.0, burst, next: None, lighter: None });
        // Weights are never negative, so they are ordered as their bits are.
        let mut heap = BinaryHeap::from([Reverse((0, 0))]);
        while let Some(Reverse((_, turn))) = heap.pop() {
            let rest = this.tails[turn];
            if !this.is_useful(&rest) {
                continue;
            }
            this.tails[turn].lighter = this.best[rest.node].replace(turn);
            for (id, arc) in graph.entering(rest.node, ask.rate) {
                let tail = Tail {
                    node: arc.from,
                    weight: rest.weight + this.weight(ask, arc.fixed, arc.free),
                    burst: rest.burst.max(ask.burst_delay(arc.free)),
                    next: Some((id, turn)),
                    lighter: None,
                };
                if this.is_useful(&tail) {
                    heap.push(Reverse((tail.weight.to_bits(), this.tails.len())));
                    this.tails.push(tail);
                }
            }
        }
        this
    }

    pub fn weight(&self, ask: &Ask, fixed: f64, free: f64) -> f64 {
        let rate = free.min(self.level);
        ask.hop_delay(fixed, rate) + self.price * rate
    }

    /// The least weight from `node` on plus the burst term, which is already at least `burst`.
    pub fn least(&self, node: usize, burst: f64) -> f64 {
        successors(self.best[node], |&id| self.tails[id].lighter)
            .map(|id| self.tails[id].weight + self.tails[id].burst.max(burst))
            .fold(f64::INFINITY, f64::min)
    }

    /// A heavier tail is of use only if its width saves more than its weight adds.
    fn is_useful(&self, tail: &Tail) -> bool {
        let sum = |tail: &Tail| tail.weight + tail.burst;
        self.best[tail.node].is_none_or(|best| sum(tail) < sum(&self.tails[best]))
    }
}

/// The path of least delay with all free capacity.
pub fn fastest(graph: &Graph, ask: &Ask) -> Option<Vec<usize>> {
    let Tails { tails, best, .. } = Tails::new(graph, ask, Tails::FREE, f64::INFINITY);
    let steps = successors(tails[best[ask.from]?].next, |&(_, next)| tails[next].next);
    Some(steps.map(|(arc, _)| arc).collect())
}
