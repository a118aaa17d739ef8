//! What a route promises.

use ldn_api::bounds;

use super::{Entry, Planner};
use crate::algorithms::replicas;
use crate::model::{Path, Request, Route};
use crate::plan::{Delivery, Promise};

impl Planner {
    /// What one listener gets. With constant latency, all wait for the slowest.
    fn delivery(&self, whole: (&Request, &Route), (alone, paths): (&Request, &[Path])) -> Delivery {
        let (model, (request, route)) = (&self.model, whole);
        let mut ways = paths.iter().map(|path| model.way(alone.from, path));
        let (shaping, slowest) = request.delays(model, route);
        let links = if alone.is_constant { slowest } else { model.slowest(paths) };
        Delivery {
            way: ways.next().unwrap_or_default(),
            replica_paths: ways.collect(),
            latency_bound_ns: bounds::latency(shaping, links, model.cycle),
            jitter_bound_ns: match alone.is_constant {
                true => self.collisions(alone),
                // Either replica can be the one that arrives.
                false => bounds::jitter(shaping + model.spread(paths), model.cycle),
            },
            ..Delivery::default()
        }
    }

    pub(super) fn promise(&self, entry: &Entry, route: &Route) -> Promise {
        let (model, request) = (&self.model, &entry.request);
        let each = || request.each(&route.paths);
        let deliveries = Vec::from_iter(each().map(|it| self.delivery((request, route), it)));
        let mut shared = Vec::new();
        for channel in each().flat_map(|(_, paths)| replicas::shared(model, paths)) {
            shared.extend((!shared.contains(&channel)).then_some(channel));
        }
        let parts = route.tree.iter().flat_map(|tree| &tree.parts);
        let listeners = parts.zip(entry.demand.listeners()).zip(&deliveries);
        let most =
            |bound: fn(&Delivery) -> _| deliveries.iter().map(bound).max().unwrap_or_default();
        Promise {
            way: deliveries[0].way.clone(),
            replica_paths: deliveries[0].replica_paths.clone(),
            shared_links: shared.into_iter().map(|channel| model.ends(channel)).collect(),
            shared: self.shared(entry),
            per_cycle: route.per_cycle,
            every: model.aligned.then_some(route.slot.every.into()),
            slot: model.aligned.then_some(route.slot.slot.into()),
            shifts: model.shifts(&route.paths[0]),
            rates_bps: Vec::new(),
            cycle_bytes: request.most_bytes(model, route),
            latency_bound_ns: most(|it| it.latency_bound_ns),
            jitter_bound_ns: most(|it| it.jitter_bound_ns),
            listeners: listeners
                .map(|((&part, listener), it)| Delivery { listener, part, ..it.clone() })
                .collect(),
        }
    }
}
