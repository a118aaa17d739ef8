//! Paths chosen by width and hops, with no regard for the deadline.
//!
//! Ties go to the least fixed delay, which is the choice kindest to these baselines.

use std::collections::BinaryHeap;

use super::{Ask, Graph, fewest_hops};

/// The most that any one path has free, if that is at least `ask.rate`.
pub fn width(graph: &Graph, ask: &Ask) -> Option<f64> {
    if !ask.is_valid_in(graph) {
        return None;
    }
    let mut done = vec![false; graph.nodes()];
    // Positive floats are ordered as their bits are.
    let mut heap = BinaryHeap::from([(f64::INFINITY.to_bits(), ask.from)]);
    while let Some((width, node)) = heap.pop() {
        if node == ask.to {
            return Some(f64::from_bits(width));
        }
        if !std::mem::replace(&mut done[node], true) {
            let onward = graph.leaving(node, ask.rate).filter(|(_, arc)| !done[arc.to]);
            heap.extend(onward.map(|(_, arc)| (width.min(arc.free.to_bits()), arc.to)));
        }
    }
    None
}

pub fn shortest_widest(graph: &Graph, ask: &Ask) -> Option<Vec<usize>> {
    fewest_hops(graph, ask, width(graph, ask)?)
}

pub fn widest_shortest(graph: &Graph, ask: &Ask) -> Option<Vec<usize>> {
    let mut best = fewest_hops(graph, ask, ask.rate)?;
    while graph.bottleneck(&best).is_finite() {
        match fewest_hops(graph, ask, graph.bottleneck(&best).next_up()) {
            Some(wider) if wider.len() == best.len() => best = wider,
            _ => break,
        }
    }
    Some(best)
}
