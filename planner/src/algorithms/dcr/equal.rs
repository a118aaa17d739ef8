//! Equal rate allocation: the cheapest reservation with one rate on every arc.

use super::ladder::Ladder;
use super::{Ask, Graph, Reservation, delay, rates};

/// For a given number of hops, the path of least fixed delay needs the least rate. If it lacks
/// that rate, any other needs at least as much, so narrower arcs can go and the search repeats.
pub fn route(graph: &Graph, ask: &Ask) -> Option<Reservation> {
    let mut best: Option<Reservation> = None;
    let mut next_floor = Some(ask.rate);
    while let Some(floor) = next_floor.take() {
        let ladder = Ladder::new(graph, ask.to, floor);
        for rung in ladder.rungs(ask.from) {
            let arcs = ladder.path(rung);
            let hops = |rate| arcs.iter().map(move |&id| (graph.arcs()[id].fixed, rate));
            let Some(rate) = rates::least_level(ask, |rate| delay(ask, hops(rate))) else {
                continue;
            };
            let found = Reservation { rates: vec![rate; arcs.len()], arcs };
            if best.as_ref().is_some_and(|best| best.total() <= found.total()) {
                continue;
            }
            if rate <= graph.bottleneck(&found.arcs) {
                best = Some(found);
            } else {
                next_floor = Some(next_floor.map_or(rate, |floor| floor.min(rate)));
            }
        }
    }
    best
}
