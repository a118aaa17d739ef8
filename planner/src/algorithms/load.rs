//! What is reserved of each resource, and finding a route in what is left.

use ldn_api::flow::Slot;
use ldn_api::units::Nanos;

use super::slots::Style;
use super::timetable::{CYCLES, Timetable};
use crate::algorithms::{Search, Toll, replicas};
use crate::model::{Model, Path, Request, Route, Use};

/// The links without a common slot that one search goes round.
const MOST_CLOSED: usize = 4;

#[derive(Clone, Debug)]
pub struct Load {
    /// By resource.
    pub capacity: Vec<u64>,
    /// In the fullest cycle.
    pub used: Vec<u64>,
    /// How slots are chosen.
    pub style: Style,
    /// By channel, where the cycles are aligned. Until a flow has a slot there, all cycles are alike.
    tables: Vec<Option<Timetable>>,
}

impl Load {
    pub fn new(model: &Model) -> Self {
        let channels = (0..model.channels.len()).map(|channel| model.capacity(channel).0);
        let routers = model.routers.iter().map(|it| it.packets_per_second.unwrap_or(u64::MAX));
        let capacity: Vec<u64> = channels.chain(routers).collect();
        let tables = vec![None; if model.aligned { model.channels.len() } else { 0 }];
        Self { used: vec![0; capacity.len()], capacity, style: Style::default(), tables }
    }

    pub fn table(&self, resource: usize) -> Option<&Timetable> {
        self.tables.get(resource)?.as_ref()
    }

    /// In the fullest cycle.
    pub fn free(&self, resource: usize) -> u64 {
        self.capacity[resource].saturating_sub(self.used[resource])
    }

    /// In the emptiest cycle.
    pub fn most_free(&self, resource: usize) -> u64 {
        let held = self.table(resource).map_or(self.used[resource], Timetable::emptiest);
        self.capacity[resource].saturating_sub(held)
    }

    /// On average over the cycles.
    pub fn mean_free(&self, resource: usize) -> f64 {
        let held = self.table(resource).map(|table| table.total() as f64 / CYCLES as f64);
        held.map_or(self.free(resource) as f64, |it| (self.capacity[resource] as f64 - it).max(0.0))
    }

    /// In the fullest cycle of a slot.
    pub fn held(&self, resource: usize, slot: Slot) -> u64 {
        let table = self.table(resource).filter(|_| slot != Slot::ALL);
        table.map_or(self.used[resource], |table| table.held(slot))
    }

    /// What a use needs beyond the room that there is.
    pub fn shortage(&self, it: &Use) -> u64 {
        if it.amount <= self.free(it.resource) {
            return 0;
        }
        let free = self.capacity[it.resource].saturating_sub(self.held(it.resource, it.slot));
        it.amount.saturating_sub(free)
    }

    /// The first of `uses` for which there is no room.
    pub fn lacking(&self, uses: &[Use]) -> Option<Use> {
        uses.iter().copied().find(|it| self.shortage(it) > 0)
    }

    /// The leanest route over these paths, if it is valid and there is room for it.
    pub fn fitting(&self, model: &Model, request: &Request, paths: Vec<Path>) -> Option<Route> {
        self.fit(model, request, request.route(model, paths)?)
    }

    fn fit(&self, model: &Model, request: &Request, route: Route) -> Option<Route> {
        match request.has_slot {
            true => self.slotted(model, request, route),
            false => self.lacking(&request.uses(model, &route)).is_none().then_some(route),
        }
    }

    /// Takes all of `uses`, or returns false and takes nothing.
    pub fn reserve(&mut self, uses: &[Use]) -> bool {
        let fits = self.lacking(uses).is_none();
        if fits {
            self.take(uses);
        }
        fits
    }

    /// Takes all of `uses`, whatever the capacities.
    pub fn take(&mut self, uses: &[Use]) {
        uses.iter().for_each(|it| self.add(it, it.amount as i64));
    }

    pub fn release(&mut self, uses: &[Use]) {
        uses.iter().for_each(|it| self.add(it, -(it.amount as i64)));
    }

    fn add(&mut self, &Use { resource, slot, .. }: &Use, amount: i64) {
        let used = &mut self.used[resource];
        *used = match self.tables.get_mut(resource).filter(|it| it.is_some() || slot != Slot::ALL) {
            Some(table) => table.get_or_insert_with(|| Timetable::level(*used)).add(slot, amount),
            None => used.saturating_add_signed(amount),
        };
    }

    /// Whether a channel, and the router behind it, have room for `bytes` of a flow.
    pub fn has_room(&self, model: &Model, request: &Request, channel: usize, bytes: u64) -> bool {
        let passes = |channel: usize| {
            self.most_free(channel) >= bytes
                && model.channels[channel].mtu.is_none_or(|it| request.size(model, 0) <= it.into())
        };
        request.passes(model, channel, passes)
            && self.can_process(model, request, model.channels[channel].to)
    }

    pub fn can_process(&self, model: &Model, request: &Request, router: usize) -> bool {
        model.routers[router].packets_per_second.is_none()
            || self.free(model.processor(router)) >= request.packet_rate()
    }

    /// A route that fits, and keeps clear of the links that are nearly full.
    pub fn roomiest(&self, model: &Model, request: &Request, search: &mut Search) -> Option<Route> {
        self.cheapest(model, request, search, |channel| 1.0 / (1.0 + self.mean_free(channel)))
    }

    /// Reserves [`Self::roomiest`].
    pub fn place(
        &mut self,
        model: &Model,
        request: &Request,
        search: &mut Search,
    ) -> Option<Route> {
        let route = self.roomiest(model, request, search)?;
        self.reserve(&request.uses(model, &route)).then_some(route)
    }

    /// A route that fits and meets the deadline, at a low sum of `price` times bytes. For a flow
    /// without replicas it finds one if there is any, unless an MTU is within a few labels of its packets.
    pub fn cheapest(
        &self,
        model: &Model,
        request: &Request,
        search: &mut Search,
        price: impl Fn(usize) -> f64,
    ) -> Option<Route> {
        if request.is_tree() {
            return self.tree(model, request, &price).ok();
        }
        let fastest = model.fastest(request.from, request.to)?;
        let per_cycle = request.per_cycle(model, fastest)?;
        let exit_is_full = |exit| self.most_free(exit) < request.exit_bytes(model, per_cycle).0;
        if request.exits().any(exit_is_full) {
            return None;
        }
        let price = |channel: usize| request.price(model, channel, &price);
        if request.has_slot && request.replicas == 1 {
            let route = search.slots.route(model, self, request, &price);
            // That search keeps to the paces of the fastest path. A slower one may need more packets.
            let slowest = request.per_cycle(model, request.latency_budget(model)?);
            // Nor does it look at the slots of a way back.
            if route.is_some() || slowest == Some(per_cycle) && !request.is_paired {
                return route;
            }
        }
        let mut closed = Vec::new();
        let mut least = request.cycle_bytes(model, per_cycle, (fastest > Nanos(0)).into()).0;
        loop {
            let usable = |channel| {
                let is_closed = closed.contains(&channel)
                    || request.twin(model, channel).is_some_and(|it| closed.contains(&it));
                (self.has_room(model, request, channel, least) && !is_closed)
                    .then(|| price(channel))
            };
            let routes: Vec<Route> = if request.replicas > 1 {
                replicas::spread(model, request, search, usable).into_iter().collect()
            } else {
                search.between(model, request, |channel| usable(channel).map(Toll::link));
                let paths = search.arrivals(request.to).map(|label| vec![search.path(label)]);
                paths.filter_map(|paths| request.route(model, paths)).collect()
            };
            let bytes = |route: &Route| {
                let longest = route.paths.iter().map(Vec::len).max().unwrap_or(0);
                request.cycle_bytes(model, route.per_cycle, longest).0
            };
            let cost = |route: &Route| {
                let mean = bytes(route) as f64 / f64::from(route.slot.every);
                mean * route.paths.iter().flatten().map(|&it| price(it)).sum::<f64>()
            };
            let best = routes
                .iter()
                .filter_map(|route| self.fit(model, request, route.clone()))
                .min_by(|a, b| cost(a).total_cmp(&cost(b)));
            if best.is_some() {
                return best;
            }
            // Links that each have a free slot need not have the same one.
            if request.has_slot
                && closed.len() < MOST_CLOSED
                && let Some(route) = routes.first()
            {
                let uses = request.uses(model, &self.nearest(model, request, route.clone()));
                let links = uses
                    .iter()
                    .filter(|it| request.channels(model, &route.paths).any(|id| id == it.resource));
                if let Some(worst) =
                    links.filter(|it| self.shortage(it) > 0).max_by_key(|it| self.shortage(it))
                {
                    closed.push(worst.resource);
                    continue;
                }
            }
            // Slower or longer paths need more bytes. Any route that fits needs as many as the
            // leanest of these, so look again among the links that have that much.
            least = routes.iter().map(bytes).filter(|&bytes| bytes > least).min()?;
        }
    }
}
