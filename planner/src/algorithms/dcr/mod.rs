//! Delay-constrained routing: a path, and a rate on each of its arcs, that meet a deadline at the
//! least total rate. `docs/rate-routing.md` explains the methods.
//!
//! Everything is in bits, seconds and bits a second.

mod ask;
mod equal;
mod exact;
mod graph;
mod ladder;
mod rates;
mod tails;
#[cfg(test)]
mod tests;
mod widest;

pub use ask::{Ask, delay};
pub use graph::{Arc, Graph};
pub use ladder::fewest_hops;
pub use widest::width;

/// How to choose the path and the rates of a flow of the rate class.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Strategy {
    /// The least total rate over all paths and rates.
    #[default]
    Exact,
    /// Refuses if nothing can fit, then tries `Era`, then `Exact`.
    ThreePronged,
    /// The least total rate with the same rate on every arc.
    Era,
    /// The fewest hops among the widest paths, then the best rates on that path.
    SwpfUra,
    /// The widest among the paths of fewest hops, then the best rates on that path.
    WspfUra,
}

/// A path without loops, and the rate to reserve on each of its arcs.
#[derive(Clone, Debug, PartialEq)]
pub struct Reservation {
    /// Positions in [`Graph::arcs`], from the source on.
    pub arcs: Vec<usize>,
    pub rates: Vec<f64>,
}

impl Reservation {
    pub fn total(&self) -> f64 {
        self.rates.iter().sum()
    }
}

/// Finds a reservation whose [`delay`] is within the deadline. A malformed ask gets none.
pub fn route(graph: &Graph, ask: &Ask, strategy: Strategy) -> Option<Reservation> {
    if !ask.is_valid_in(graph) {
        return None;
    }
    match strategy {
        Strategy::Exact => {
            let fastest = rates::cheapest(graph, ask, tails::fastest(graph, ask)?)?;
            let equal = equal::route(graph, ask).filter(|equal| equal.total() <= fastest.total());
            Some(exact::improve(graph, ask, equal.unwrap_or(fastest)))
        }
        Strategy::ThreePronged => {
            let fastest = rates::cheapest(graph, ask, tails::fastest(graph, ask)?)?;
            Some(equal::route(graph, ask).unwrap_or_else(|| exact::improve(graph, ask, fastest)))
        }
        Strategy::Era => equal::route(graph, ask),
        Strategy::SwpfUra => rates::cheapest(graph, ask, widest::shortest_widest(graph, ask)?),
        Strategy::WspfUra => rates::cheapest(graph, ask, widest::widest_shortest(graph, ask)?),
    }
}

/// The tightest deadline that can be met, with all free capacity. `None` if no path has the rate.
pub fn least_delay(graph: &Graph, ask: &Ask) -> Option<f64> {
    if !ask.is_valid_in(graph) {
        return None;
    }
    let arcs = tails::fastest(graph, ask)?;
    Some(delay(ask, rates::filled(graph, &arcs, f64::MAX)))
}
