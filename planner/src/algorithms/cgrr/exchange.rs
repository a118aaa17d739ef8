//! Improves a whole plan by trial: a refused flow takes the room of a few others, which then look
//! for other paths. A trial that loses rate is undone.

use fastrand::Rng;

use super::pool::Pool;
use crate::algorithms::{Load, Search};
use crate::model::{Route, Use};

const TRIALS_PER_REFUSAL: usize = 100;
const MOST_TRIALS: usize = 2_000;
const MOST_EVICTED: usize = 3;

struct Exchange<'a> {
    pool: &'a Pool<'a>,
    load: &'a mut Load,
    /// By flow.
    routes: &'a mut [Option<Route>],
    /// By resource, the flows that have some of it.
    users: Vec<Vec<usize>>,
    /// The flows that this trial has changed, and what they had.
    undo: Vec<(usize, Option<Route>)>,
}

pub fn improve(pool: &Pool, load: &mut Load, routes: &mut [Option<Route>], rng: &mut Rng) {
    let mut users = vec![Vec::new(); load.capacity.len()];
    for (flow, route) in routes.iter().enumerate() {
        let uses = route.iter().flat_map(|route| pool.flows[flow].request.uses(pool.model, route));
        uses.for_each(|it| users[it.resource].push(flow));
    }
    let is_waiting =
        |flow: &usize| routes[*flow].is_none() && !pool.flows[*flow].columns.is_empty();
    let mut refused: Vec<usize> = (0..routes.len()).filter(is_waiting).collect();
    let (mut exchange, mut search) =
        (Exchange { pool, load, routes, users, undo: Vec::new() }, Search::default());
    for _ in 0..MOST_TRIALS.min(TRIALS_PER_REFUSAL * refused.len()) {
        let (Some(&flow), Some(&other)) = (rng.choice(&refused), rng.choice(&refused)) else {
            return;
        };
        if exchange.try_to_admit(flow, other, rng, &mut search) {
            refused.extend(
                exchange
                    .undo
                    .drain(..)
                    .map(|(flow, _)| flow)
                    .filter(|it| !pool.flows[*it].columns.is_empty()),
            );
            refused.retain(|&flow| exchange.routes[flow].is_none());
            refused.sort_unstable();
            refused.dedup();
        }
        while let Some((flow, route)) = exchange.undo.pop() {
            exchange.assign(flow, route);
        }
    }
}

impl Exchange<'_> {
    /// Gives a flow a route that fits, or none. Returns what it had.
    fn assign(&mut self, flow: usize, route: Option<Route>) -> Option<Route> {
        let uses = |route: &Route| self.pool.flows[flow].request.uses(self.pool.model, route);
        let (old, new) = (self.routes[flow].as_ref().map(uses), route.as_ref().map(uses));
        self.load.release(old.as_deref().unwrap_or_default());
        old.into_iter()
            .flatten()
            .for_each(|it| self.users[it.resource].retain(|&user| user != flow));
        self.load.reserve(new.as_deref().unwrap_or_default());
        new.into_iter().flatten().for_each(|it| self.users[it.resource].push(flow));
        std::mem::replace(&mut self.routes[flow], route)
    }

    fn change(&mut self, flow: usize, route: Option<Route>) -> f64 {
        let gain = f64::from(route.is_some()) - f64::from(self.routes[flow].is_some());
        let old = self.assign(flow, route);
        self.undo.push((flow, old));
        gain * self.pool.flows[flow].value
    }

    /// `other` is a second refused flow, which may fit into what comes free.
    fn try_to_admit(
        &mut self,
        flow: usize,
        other: usize,
        rng: &mut Rng,
        search: &mut Search,
    ) -> bool {
        let pool = self.pool;
        let Some(column) = rng.choice(&pool.flows[flow].columns) else { return false };
        let (uses, mut gain, mut evicted) =
            (pool.flows[flow].request.uses(pool.model, &column.route), 0.0, Vec::new());
        while let Some(Use { resource, .. }) = self.load.lacking(&uses) {
            let Some(&user) =
                rng.choice(&self.users[resource]).filter(|_| evicted.len() < MOST_EVICTED)
            else {
                return false;
            };
            gain += self.change(user, None);
            evicted.push(user);
        }
        gain += self.change(flow, Some(column.route.clone()));
        for flow in evicted.into_iter().chain(Some(other).filter(|&other| other != flow)) {
            let route = self.load.roomiest(pool.model, pool.flows[flow].request, search);
            gain += self.change(flow, route);
        }
        gain > -1e-12
    }
}
