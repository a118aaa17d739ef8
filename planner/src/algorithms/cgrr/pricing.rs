//! Each flow's best column at given prices. It is exact, so the bound that follows is true.
//!
//! One search from a source serves all its flows: whatever a flow's reservation, its best path is
//! among those that no other beats on latency, price and length.

use ldn_api::units::Nanos;
use rayon::prelude::*;

use super::pool::{Column, Flow, Pool, Volumes};
use crate::algorithms::{Label, Load, Search, Toll};
use crate::model::{Model, Pace, Request, Route, Use};

/// A flow keeps this many columns besides those in use.
const SPARE_COLUMNS: usize = 4;

pub struct Priced {
    /// `Σ prices + Σ max(0, value − least cost)`: no plan has a higher value.
    pub bound: f64,
    pub added: usize,
}

struct Market<'a> {
    model: &'a Model,
    load: &'a Load,
    free: &'a [f64],
    /// The most that any link has free in a cycle.
    widest: u64,
    prices: &'a [f64],
    /// For one byte or packet of each resource.
    unit_prices: Vec<f64>,
}

/// Adds the columns that are cheaper than those in the pool.
pub fn extend(pool: &mut Pool, prices: &[f64]) -> Priced {
    let unit_prices = prices.iter().zip(&pool.free).map(|(price, &free)| price / free.max(1.0));
    let links = pool.model.routers.iter().flat_map(|router| &router.links);
    let market = Market {
        model: pool.model,
        load: &pool.load,
        free: &pool.free,
        widest: links.map(|&channel| pool.load.most_free(channel)).max().unwrap_or(0),
        prices,
        unit_prices: unit_prices.collect(),
    };
    let source = |flow: &Flow| (flow.request.from, flow.request.is_paired);
    let sources = pool.flows.par_chunk_by_mut(|a, b| source(a) == source(b));
    // Summed in order afterwards, so that the result does not depend on the threads.
    let parts: Vec<Priced> = sources
        .map_init(Default::default, |searches, flows| market.price(flows, searches))
        .collect();
    Priced {
        bound: prices.iter().sum::<f64>() + parts.iter().map(|part| part.bound).sum::<f64>(),
        added: parts.iter().map(|part| part.added).sum(),
    }
}

impl Market<'_> {
    /// Prices the flows of one source, or its pairs. A pair is priced at the pace that its first
    /// direction needs, which is never dearer than the one that both need.
    fn price(&self, flows: &mut [Flow], [search, spare]: &mut [Search; 2]) -> Priced {
        let model = self.model;
        let budget = flows.iter().filter_map(|flow| flow.request.latency_budget(model)).max();
        // A link is closed only if no flow of this source can use it, or the bound would be false.
        let leanest = |flow: &Flow| flow.request.cycle_bytes(model, 1, 1).0;
        let least = flows.iter().map(leanest).min().unwrap_or(0);
        let first = flows[0].request;
        search.everywhere(model, first.from, budget.unwrap_or(Nanos(0)), |channel| {
            let packets = self.unit_prices[model.processor(model.channels[channel].to)];
            let is_open = first.passes(model, channel, |it| self.load.most_free(it) >= least);
            let bytes = first.price(model, channel, |it| self.unit_prices[it]);
            is_open.then_some(Toll { bytes, packets })
        });
        let mut priced = Priced { bound: 0.0, added: 0 };
        for flow in flows {
            let request = flow.request;
            let costs = search
                .arrivals(request.to)
                .filter_map(|label| Some((self.cost(request, &mut flow.volumes, label)?, label)));
            let Some((cost, label)) = costs.min_by(|a, b| a.0.total_cmp(&b.0)) else { continue };
            priced.bound += (flow.value - cost).max(0.0);
            let known =
                flow.columns.iter().map(|it| it.cost(self.prices)).fold(2.0 * flow.value, f64::min);
            if cost < known - 1e-6 * flow.value {
                let alone =
                    (request.replicas == 1).then(|| request.route(model, vec![search.path(label)]));
                let column = alone.flatten().and_then(|route| self.column(request, route));
                let column = column.or_else(|| self.column(request, self.detour(request, spare)?));
                let cheaper = column.filter(|it| it.cost(self.prices) < known - 1e-6 * flow.value);
                priced.added += cheaper.map_or(0, |column| self.add(flow, column));
            }
        }
        priced
    }

    /// What a flow pays on one path. Each replica pays at least as much as the cheapest would.
    fn cost(&self, request: &Request, known: &mut Volumes, label: &Label) -> Option<f64> {
        let model = self.model;
        let [bytes, at_exit] = self.least_volumes(request, known, label)?;
        let packets = label.toll.packets + self.unit_prices[model.processor(request.from)];
        let packets = if packets > 0.0 { packets * request.packet_rate() as f64 } else { 0.0 };
        let exit: f64 = request.exits().map(|exit| self.unit_prices[exit] * at_exit).sum();
        Some(request.replicas as f64 * (bytes * label.toll.bytes + packets) + exit)
    }

    /// The least that a flow takes of each link of a path and of its edge port, at any pace.
    fn least_volumes(
        &self,
        request: &Request,
        known: &mut Volumes,
        label: &Label,
    ) -> Option<[f64; 2]> {
        let (model, key, links) = (self.model, (label.latency, label.links), label.links as usize);
        if let Some(&(_, volumes)) = known.iter().find(|it| it.0 == key) {
            return Some(volumes);
        }
        let paces = request.paces(model, label.latency, Nanos(0));
        let possible = paces.filter(|pace| {
            pace.every == 1
                || links == 0
                || request.cycle_bytes(model, pace.per_cycle, links).0 <= self.widest
        });
        let volumes = possible.map(|pace| request.volumes(model, pace, links));
        let least = volumes.reduce(|a, b| [a[0].min(b[0]), a[1].min(b[1])])?;
        known.extend(request.has_slot.then_some((key, least)));
        Some(least)
    }

    /// A search for one flow: it has replicas, or its cheapest path cannot carry it even alone.
    fn detour(&self, request: &Request, search: &mut Search) -> Option<Route> {
        self.load.cheapest(self.model, request, search, |channel| self.unit_prices[channel])
    }

    fn column(&self, request: &Request, mut route: Route) -> Option<Column> {
        if request.has_slot {
            route.set(self.cheapest_pace(request, &route)?, 0);
        }
        let mut shares: Vec<(u32, f32)> = Vec::new();
        let uses = request.uses(self.model, &route);
        shares.reserve_exact(uses.len());
        for Use { resource, amount, slot } in uses {
            if amount > self.load.most_free(resource) {
                return None;
            }
            let share = (amount as f64 / f64::from(slot.every) / self.free[resource]) as f32;
            match shares.last_mut() {
                // Two replicas can have different slots of one link.
                Some(last) if last.0 == resource as u32 => last.1 += share,
                _ => shares.push((resource as u32, share)),
            }
        }
        Some(Column { shares: shares.into(), route, level: 0.0 })
    }

    /// Of the paces that its emptiest cycles could hold, the one that costs a route least.
    fn cheapest_pace(&self, request: &Request, Route { paths, .. }: &Route) -> Option<Pace> {
        let (model, links) = (self.model, paths.iter().map(Vec::len).max()?);
        let room = request.channels(model, paths).map(|it| self.load.most_free(it)).min();
        let fits = |pace: &Pace| {
            room.is_none_or(|room| request.cycle_bytes(model, pace.per_cycle, links).0 <= room)
                && request.exits().all(|exit| {
                    request.exit_bytes(model, pace.per_cycle).0 <= self.load.most_free(exit)
                })
        };
        // Where room costs nothing, less is still better.
        let price = |channel: usize| self.unit_prices[channel] + 1e-15;
        let prices: [f64; 2] =
            [request.channels(model, paths).map(price).sum(), request.exits().map(price).sum()];
        let costs = request.paces_on(model, paths).filter(fits).map(|pace| {
            let volumes = request.volumes(model, pace, links);
            (volumes[0] * prices[0] + volumes[1] * prices[1], pace)
        });
        costs.min_by(|a, b| a.0.total_cmp(&b.0)).map(|it| it.1)
    }

    fn add(&self, flow: &mut Flow, column: Column) -> usize {
        let unused = || (0..flow.columns.len()).filter(|&index| flow.columns[index].level == 0.0);
        let cost = |index: &usize| flow.columns[*index].cost(self.prices);
        if unused().count() >= SPARE_COLUMNS
            && let Some(dearest) = unused().max_by(|a, b| cost(a).total_cmp(&cost(b)))
        {
            flow.columns.swap_remove(dearest);
        }
        flow.columns.reserve_exact(1);
        flow.columns.push(column);
        1
    }
}
