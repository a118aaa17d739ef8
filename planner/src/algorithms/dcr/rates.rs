//! The cheapest rates on a given path.
//!
//! The delay is convex and symmetric in the rates, so a given total does best when it is spread as
//! evenly as the arcs allow: each takes one common level, or all that it has if that is less.

use super::{Ask, Graph, Reservation, delay};

/// The hops of a path, each filled to `level`.
pub fn filled(graph: &Graph, arcs: &[usize], level: f64) -> impl Iterator<Item = (f64, f64)> {
    arcs.iter().map(|&id| graph.arcs()[id]).map(move |arc| (arc.fixed, arc.free.min(level)))
}

/// Every arc must have `ask.rate` free.
pub fn cheapest(graph: &Graph, ask: &Ask, arcs: Vec<usize>) -> Option<Reservation> {
    let level = least_level(ask, |level| delay(ask, filled(graph, &arcs, level)))?;
    let rates = filled(graph, &arcs, level).map(|(_, rate)| rate).collect();
    Some(Reservation { arcs, rates })
}

/// The least level, from `ask.rate` up, at which `delay_at` meets the deadline.
///
/// A closed form could miss the deadline by rounding. Positive floats are ordered as their bits
/// are, so bisecting those gives the very first level that passes.
pub fn least_level(ask: &Ask, delay_at: impl Fn(f64) -> f64) -> Option<f64> {
    let meets = |bits| delay_at(f64::from_bits(bits)) <= ask.deadline;
    let (mut low, mut high) = (ask.rate.to_bits(), f64::MAX.to_bits());
    if meets(low) {
        return Some(ask.rate);
    }
    if !meets(high) {
        return None;
    }
    while high - low > 1 {
        let middle = low.midpoint(high);
        if meets(middle) {
            high = middle;
        } else {
            low = middle;
        }
    }
    Some(f64::from_bits(high))
}
