//! Branch and bound over paths from the source.
//!
//! A partial path is dropped only if no way to finish it beats the best reservation so far, or if
//! another to the same node does as well however the two are finished.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::iter::successors;

use super::ladder::Ladder;
use super::tails::Tails;
use super::{Arc, Ask, Graph, Reservation, rates};

/// A smaller share of the total rate is not worth seeking. It lets bounds cut off ties.
const TOLERANCE: f64 = 1e-9;
/// The share by which a delay may change when its terms are added in another order.
const ROUNDING: f64 = 1e-14;
/// Each price costs a search of the graph. The limit affects speed only.
const MOST_PRICES: usize = 16;

/// The cheapest reservation, given any that is feasible.
pub fn improve(graph: &Graph, ask: &Ask, first: Reservation) -> Reservation {
    let ladder = Ladder::new(graph, ask.to, ask.rate);
    let mut search = Search {
        graph,
        ask,
        ladder,
        best: first,
        prices: Vec::new(),
        labels: vec![Label { node: ask.from, fixed: 0.0, frees: Vec::new(), last: None }],
        expanded: vec![Vec::new(); graph.nodes()],
    };
    search.run();
    search.best
}

/// A path from the source.
struct Label {
    node: usize,
    fixed: f64,
    /// What its arcs have free, in rising order.
    frees: Vec<f64>,
    /// Its last arc, and the label before.
    last: Option<(usize, usize)>,
}

impl Label {
    fn extended(&self, arc: &Arc, last: (usize, usize)) -> Self {
        let (less, more) = self.frees.split_at(self.frees.partition_point(|&free| free < arc.free));
        let frees = [less, &[arc.free], more].concat();
        Self { node: arc.to, fixed: self.fixed + arc.fixed, frees, last: Some(last) }
    }

    fn bottleneck(&self) -> f64 {
        self.frees.first().copied().unwrap_or(f64::INFINITY)
    }

    /// Whether this can copy any rates of `other`, narrowest arc to narrowest arc, and make up in
    /// fixed delay for what it loses where it is too narrow. A path dominates its own loops.
    fn dominates(&self, other: &Self, ask: &Ask) -> bool {
        if self.frees.len() > other.frees.len() || self.fixed > other.fixed {
            return false;
        }
        let burst = ask.burst_delay(self.bottleneck()) - ask.burst_delay(other.bottleneck());
        let mut lead = other.fixed - self.fixed - burst.max(0.0);
        for (&ours, &theirs) in self.frees.iter().zip(&other.frees) {
            if lead < 0.0 {
                break;
            }
            lead -= (ask.hop_delay(0.0, ours) - ask.hop_delay(0.0, theirs)).max(0.0);
        }
        lead >= 0.0
    }
}

struct Search<'a> {
    graph: &'a Graph,
    ask: &'a Ask,
    ladder: Ladder,
    best: Reservation,
    prices: Vec<Tails>,
    labels: Vec<Label>,
    /// For each node, the labels that have been extended from it.
    expanded: Vec<Vec<usize>>,
}

impl Search<'_> {
    fn run(&mut self) {
        self.add_price(Tails::FREE);
        self.add_price(level(&self.best));
        // Bounds are positive, so they are ordered as their bits are.
        let mut waiting = BinaryHeap::from([Reverse((0, 0))]);
        while let Some(Reverse((_, mut turn))) = waiting.pop() {
            // Following the best child at once finds whole paths early, however many bounds tie.
            while self.is_open(turn) {
                if self.labels[turn].node == self.ask.to {
                    self.finish(turn);
                    break;
                }
                let mut children = self.expand(turn);
                children.sort_unstable();
                let Some(Reverse((_, child))) = children.pop() else { break };
                waiting.extend(children);
                turn = child;
            }
        }
    }

    fn is_open(&self, turn: usize) -> bool {
        let label = &self.labels[turn];
        let mut rivals = self.expanded[label.node].iter().map(|&rival| &self.labels[rival]);
        self.bound(label).is_some() && !rivals.any(|rival| rival.dominates(label, self.ask))
    }

    fn expand(&mut self, turn: usize) -> Vec<Reverse<(u64, usize)>> {
        let node = self.labels[turn].node;
        self.expanded[node].push(turn);
        let mut children = Vec::new();
        for (id, arc) in self.graph.leaving(node, self.ask.rate) {
            let child = self.labels[turn].extended(arc, (id, turn));
            if let Some(bound) = self.bound(&child) {
                children.push(Reverse((bound.to_bits(), self.labels.len())));
                self.labels.push(child);
            }
        }
        children
    }

    fn finish(&mut self, turn: usize) {
        let steps = successors(self.labels[turn].last, |&(_, before)| self.labels[before].last);
        let mut arcs: Vec<usize> = steps.map(|(arc, _)| arc).collect();
        arcs.reverse();
        let Some(found) = rates::cheapest(self.graph, self.ask, arcs) else { return };
        let level = level(&found);
        if found.total() < self.best.total() {
            self.best = found;
        } else if self.prices.len() >= MOST_PRICES {
            return;
        }
        // The bound at a path's own level is tight for it, and so cuts off the paths like it.
        self.add_price(level);
    }

    fn add_price(&mut self, level: f64) {
        let Some(ceiling) = self.ceiling(&self.labels[0]) else { return };
        if self.prices.len() >= MOST_PRICES {
            // The first is the free one, and the second has been stale the longest.
            self.prices.remove(1);
        }
        self.prices.push(Tails::new(self.graph, self.ask, level, ceiling));
    }

    /// What a reservation must cost less than.
    fn budget(&self) -> f64 {
        self.best.total() * (1.0 - TOLERANCE)
    }

    /// The most that the least rate can be, if `label` is to be finished within the budget.
    /// `None` if even an equal split of the budget, on arcs without limits, cannot finish it.
    fn ceiling(&self, label: &Label) -> Option<f64> {
        let (ask, budget) = (self.ask, self.budget());
        let shares = self.ladder.rungs(label.node).filter_map(|rung| {
            let hops = (label.frees.len() + rung.hops) as f64;
            let share = budget / hops;
            let least = share.min(label.bottleneck());
            let variable = hops * ask.hop_delay(0.0, share) + ask.burst_delay(least);
            (share >= ask.rate && label.fixed + rung.fixed + variable <= ask.deadline)
                .then_some(least)
        });
        shares.last()
    }

    /// A floor under the total rate of any way to finish `label`. `None` if none is within the
    /// budget.
    fn bound(&self, label: &Label) -> Option<f64> {
        let (ask, budget) = (self.ask, self.budget());
        let burst = ask.burst_delay(self.ceiling(label)?);
        let mut bound = ask.rate;
        for tails in &self.prices {
            let head: f64 = label.frees.iter().map(|&free| tails.weight(ask, 0.0, free)).sum();
            let excess = label.fixed + head + tails.least(label.node, burst) - ask.deadline;
            if excess > (tails.price * budget).max(ROUNDING * ask.deadline) {
                return None;
            }
            if tails.price > 0.0 {
                bound = bound.max(excess / tails.price);
            }
        }
        Some(bound)
    }
}

fn level(reservation: &Reservation) -> f64 {
    reservation.rates.iter().copied().fold(0.0, f64::max)
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;
    use crate::algorithms::dcr::{delay, tests::ASK};

    // The bounds settle most small searches alone, so whole searches would hide a wrong rule.
    #[test]
    fn dominating_path_is_never_dearer_however_both_are_finished() {
        let mut rng = Rng::with_seed(1);
        let mut dominated = 0;
        for _ in 0..20_000 {
            let arc =
                |_| Arc { from: 0, to: 0, fixed: 0.3 * rng.f64(), free: rng.u8(10..80).into() };
            let graph = Graph::new(1, (0..9).map(arc).collect());
            let [ours, theirs, rest] =
                [0, 3, 6].map(|first| Vec::from_iter(first..first + rng.usize(1..=3)));
            let label = |arcs: &[usize]| {
                let root = Label { node: 0, fixed: 0.0, frees: Vec::new(), last: None };
                arcs.iter().fold(root, |label, &id| label.extended(&graph.arcs()[id], (id, 0)))
            };
            let ask = Ask { peak: rng.bool().then_some(40.0), ..ASK };
            if label(&ours).dominates(&label(&theirs), &ask) {
                dominated += 1;
                let [ours, theirs] = [ours, theirs].map(|head| [head, rest.clone()].concat());
                let level = rng.u8(10..100).into();
                let deadline = delay(&ask, rates::filled(&graph, &theirs, level));
                let cost =
                    |arcs| rates::cheapest(&graph, &Ask { deadline, ..ask }, arcs).unwrap().total();
                assert!(cost(ours) <= cost(theirs) * (1.0 + TOLERANCE));
            }
        }
        assert!(dominated > 1000);
    }
}
