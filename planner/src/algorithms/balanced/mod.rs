//! LB-DRR: each flow in turn takes the valid route with the least `Maxload + K·length`.

mod best_path;
#[cfg(test)]
mod tests;

use self::best_path::PathFinder;
use crate::algorithms::{Load, Search, Verdict, replicas};
use crate::model::{Model, Path, Request, Route};

/// The paper's K, in bytes a cycle.
const DEFAULT_HOP_COST: u64 = 100;

/// Finds LB-DRR's routes, and reserves nothing.
pub struct Balancer<'a> {
    model: &'a Model,
    hop_cost: u64,
    finder: PathFinder<'a>,
    search: Search,
}

impl<'a> Balancer<'a> {
    pub fn new(model: &'a Model, hop_cost: Option<u64>) -> Self {
        let hop_cost = hop_cost.unwrap_or(DEFAULT_HOP_COST);
        let finder = PathFinder::new(model, hop_cost);
        Self { model, hop_cost, finder, search: Search::default() }
    }

    /// A route that fits in `load`. It begins with `kept`, unless other paths overlap less.
    pub fn route(&mut self, load: &Load, request: &Request, kept: Vec<Path>) -> Option<Route> {
        let (model, hop_cost) = (self.model, self.hop_cost as f64);
        let in_turn = self.in_turn(load, request, kept);
        let overlap = |route: &Route| replicas::overlap(model, &route.paths);
        let is_exact = request.replicas == 1 && !request.has_slot && !request.is_paired;
        if is_exact || in_turn.as_ref().is_some_and(|route| overlap(route) == 0) {
            return in_turn;
        }
        // The best first path can block a disjoint set that exists, and a path with no free slot
        // or a slow way back can hide one that will do.
        let price = |channel: usize| load.used[channel] as f64 + hop_cost;
        let together = load.cheapest(model, request, &mut self.search, price);
        in_turn.into_iter().chain(together).min_by_key(overlap)
    }

    fn in_turn(&mut self, load: &Load, request: &Request, mut paths: Vec<Path>) -> Option<Route> {
        while paths.len() < request.replicas {
            paths.push(self.finder.best(load, request, &paths)?);
        }
        load.fitting(self.model, request, paths)
    }
}

pub fn admit(
    model: &Model,
    requests: &[&Request],
    load: &mut Load,
    hop_cost: Option<u64>,
) -> Vec<Verdict> {
    let mut balancer = Balancer::new(model, hop_cost);
    let judge = |request: &&Request| {
        let route = balancer.route(load, request, Vec::new());
        route.filter(|route| load.reserve(&request.uses(model, route))).ok_or(None)
    };
    requests.iter().map(judge).collect()
}
