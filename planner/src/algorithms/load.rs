//! What is reserved of each resource, and finding a route in what is left.

use ldn_api::units::Nanos;

use crate::algorithms::{Search, Toll, replicas};
use crate::model::{Model, Path, Request, Route};

#[derive(Clone, Debug)]
pub struct Load {
    /// By resource.
    pub capacity: Vec<u64>,
    pub used: Vec<u64>,
}

impl Load {
    pub fn new(model: &Model) -> Self {
        let channels = (0..model.channels.len()).map(|channel| model.capacity(channel).0);
        let routers = model.routers.iter().map(|it| it.packets_per_second.unwrap_or(u64::MAX));
        let capacity: Vec<u64> = channels.chain(routers).collect();
        Self { used: vec![0; capacity.len()], capacity }
    }

    pub fn free(&self, resource: usize) -> u64 {
        self.capacity[resource].saturating_sub(self.used[resource])
    }

    /// The first of `uses` for which there is no room.
    pub fn lacking(&self, uses: &[(usize, u64)]) -> Option<(usize, u64)> {
        uses.iter().copied().find(|&(resource, amount)| amount > self.free(resource))
    }

    /// The leanest route over these paths, if it is valid and there is room for it.
    pub fn fitting(&self, model: &Model, request: &Request, paths: Vec<Path>) -> Option<Route> {
        let fits = |route: &Route| self.lacking(&request.uses(model, route)).is_none();
        request.route(model, paths).filter(fits)
    }

    /// Takes all of `uses`, or returns false and takes nothing.
    pub fn reserve(&mut self, uses: &[(usize, u64)]) -> bool {
        let fits = self.lacking(uses).is_none();
        uses.iter().filter(|_| fits).for_each(|&(resource, amount)| self.used[resource] += amount);
        fits
    }

    pub fn release(&mut self, uses: &[(usize, u64)]) {
        uses.iter().for_each(|&(resource, amount)| self.used[resource] -= amount);
    }

    /// Whether a channel, and the router behind it, have room for `bytes` of a flow.
    pub fn has_room(&self, model: &Model, request: &Request, channel: usize, bytes: u64) -> bool {
        let link = &model.channels[channel];
        self.free(channel) >= bytes
            && link.mtu.is_none_or(|mtu| request.size(model, 0) <= mtu.into())
            && self.can_process(model, request, link.to)
    }

    pub fn can_process(&self, model: &Model, request: &Request, router: usize) -> bool {
        model.routers[router].packets_per_second.is_none()
            || self.free(model.processor(router)) >= request.packet_rate()
    }

    /// A route that fits, and keeps clear of the links that are nearly full.
    pub fn roomiest(&self, model: &Model, request: &Request, search: &mut Search) -> Option<Route> {
        self.cheapest(model, request, search, |channel| 1.0 / (1 + self.free(channel)) as f64)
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
        let fastest = model.fastest(request.from, request.to)?;
        let per_cycle = request.per_cycle(model, fastest)?;
        let exit_is_full = |exit| self.free(exit) < request.exit_bytes(model, per_cycle).0;
        if request.exit.is_some_and(exit_is_full) {
            return None;
        }
        let fits = |route: &Route| self.lacking(&request.uses(model, route)).is_none();
        let mut least = request.cycle_bytes(model, per_cycle, (fastest > Nanos(0)).into()).0;
        loop {
            let usable =
                |channel| self.has_room(model, request, channel, least).then(|| price(channel));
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
                bytes(route) as f64 * route.paths.iter().flatten().map(|&it| price(it)).sum::<f64>()
            };
            let best = routes
                .iter()
                .filter(|route| fits(route))
                .min_by(|a, b| cost(a).total_cmp(&cost(b)));
            if best.is_some() {
                return best.cloned();
            }
            // Slower or longer paths need more bytes. Any route that fits needs as many as the
            // leanest of these, so look again among the links that have that much.
            least = routes.iter().map(bytes).filter(|&bytes| bytes > least).min()?;
        }
    }
}
