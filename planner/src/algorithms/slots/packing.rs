//! From the paths that the linear program advises to flows in slots.

use fastrand::Rng;
use ldn_api::units::Rate;

use super::repair;
use crate::algorithms::cgrr::Advice;
use crate::algorithms::{Load, Search};
use crate::model::{Model, Request, Route};

/// The merit from which a flow competes for room. The prices are only nearly right.
pub const WORTHY: f64 = 0.9;

/// Which flows choose their slots first.
#[derive(Clone, Copy)]
pub enum Order {
    /// Those that take the most of a cycle. Small ones fill the gaps better.
    Bulk,
    /// Those that can wait least, and so have the fewest slots to choose from.
    Deadline,
    /// Those that come round most often, and so must find room in the most cycles.
    Every,
    /// Those with the most rate.
    Rate,
}

impl Order {
    pub const ALL: [Self; 4] = [Self::Bulk, Self::Deadline, Self::Every, Self::Rate];
}

/// One attempt at a batch.
pub struct Packing<'a> {
    pub model: &'a Model,
    pub requests: &'a [&'a Request],
    pub advice: &'a Advice,
    pub load: Load,
    /// By flow.
    pub routes: Vec<Option<Route>>,
}

impl<'a> Packing<'a> {
    pub fn new(
        model: &'a Model,
        requests: &'a [&'a Request],
        advice: &'a Advice,
        load: Load,
    ) -> Self {
        Self { model, requests, advice, load, routes: vec![None; requests.len()] }
    }

    pub fn accepted(&self) -> Rate {
        let flows = self.requests.iter().zip(&self.routes);
        flows.filter(|(_, route)| route.is_some()).map(|(request, _)| request.rate).sum()
    }

    /// A route that fits, on the first of a flow's advised ways that has one.
    pub fn advised(&self, flow: usize) -> Option<Route> {
        let mut ways = self.advice.hints[flow].ways.iter();
        ways.find_map(|paths| self.load.fitting(self.model, self.requests[flow], paths.clone()))
    }

    fn take(&mut self, flow: usize, route: Option<Route>) {
        route.iter().for_each(|it| self.load.take(&self.requests[flow].uses(self.model, it)));
        self.routes[flow] = route;
    }

    /// Places the flows that the linear program accepts, and then the others on their ways.
    pub fn follow_advice(&mut self, order: Order) {
        let model = self.model;
        let mut chosen = Vec::new();
        for (flow, (request, hint)) in self.requests.iter().zip(&self.advice.hints).enumerate() {
            let Some(paths) = hint.ways.first().filter(|_| hint.level >= 0.5) else { continue };
            let Some(&pace) = self.load.ranked_paces(model, request, paths).first() else {
                continue;
            };
            let bulk = request.cycle_bytes(model, pace.per_cycle, 1).0 as f64;
            let rank = match order {
                Order::Bulk => bulk,
                Order::Deadline => -(request.slack(model).0 as f64),
                Order::Every => -f64::from(pace.every),
                Order::Rate => request.rate.0 as f64,
            };
            chosen.push(([rank, bulk, hint.merit], flow));
        }
        chosen.sort_by(|a, b| b.0.partial_cmp(&a.0).unwrap_or(std::cmp::Ordering::Equal));
        for (_, flow) in chosen {
            self.take(flow, self.advised(flow));
        }
        for flow in self.refused() {
            if self.advice.hints[flow].merit >= WORTHY {
                self.take(flow, self.advised(flow));
            }
        }
    }

    /// The flows without a route, the most worthy first.
    pub fn refused(&self) -> Vec<usize> {
        let mut flows: Vec<usize> = (0..self.routes.len()).collect();
        flows.retain(|&flow| self.routes[flow].is_none());
        let hints = &self.advice.hints;
        flows.sort_by(|&a, &b| hints[b].merit.total_cmp(&hints[a].merit));
        flows
    }

    /// The one that accepts more, and of equals this one.
    pub fn or_better(self, other: Self) -> Self {
        if other.accepted() > self.accepted() { other } else { self }
    }

    /// Makes room for more flows, and then gives the rest any path that is left.
    pub fn finish(&mut self, rng: &mut Rng) {
        if self.advice.is_in_time {
            repair::improve(self, rng);
        }
        let mut search = Search::default();
        for flow in self.refused() {
            let route = self.load.roomiest(self.model, self.requests[flow], &mut search);
            self.take(flow, route);
        }
    }
}
