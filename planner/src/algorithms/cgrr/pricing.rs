//! Each flow's best column at given prices. It is exact, so the bound that follows is true.
//!
//! One search from a source serves all its flows: whatever a flow's reservation, its best path is
//! among those that no other beats on latency, price and length.

use ldn_api::units::Nanos;
use rayon::prelude::*;

use super::pool::{Column, Flow, Pool};
use crate::algorithms::{Label, Load, Search, Toll};
use crate::model::{Model, Request, Route, Use};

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
    free: &'a [u64],
    prices: &'a [f64],
    /// For one byte or packet of each resource.
    unit_prices: Vec<f64>,
}

/// Adds the columns that are cheaper than those in the pool.
pub fn extend(pool: &mut Pool, prices: &[f64]) -> Priced {
    let unit_prices =
        prices.iter().zip(&pool.free).map(|(price, &free)| price / free.max(1) as f64);
    let market = Market {
        model: pool.model,
        load: &pool.load,
        free: &pool.free,
        prices,
        unit_prices: unit_prices.collect(),
    };
    let sources = pool.flows.par_chunk_by_mut(|a, b| a.request.from == b.request.from);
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
    /// Prices the flows of one source.
    fn price(&self, flows: &mut [Flow], [search, spare]: &mut [Search; 2]) -> Priced {
        let model = self.model;
        let budget = flows.iter().filter_map(|flow| flow.request.latency_budget(model)).max();
        // A link is closed only if no flow of this source can use it, or the bound would be false.
        let leanest = |flow: &Flow| flow.request.cycle_bytes(model, 1, 1).0;
        let least = flows.iter().map(leanest).min().unwrap_or(0);
        search.everywhere(model, flows[0].request.from, budget.unwrap_or(Nanos(0)), |channel| {
            let packets = self.unit_prices[model.processor(model.channels[channel].to)];
            (self.free[channel] >= least)
                .then(|| Toll { bytes: self.unit_prices[channel], packets })
        });
        let mut priced = Priced { bound: 0.0, added: 0 };
        for flow in flows {
            let request = flow.request;
            let costs = search
                .arrivals(request.to)
                .filter_map(|label| Some((self.cost(request, label)?, label)));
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
    fn cost(&self, request: &Request, label: &Label) -> Option<f64> {
        let model = self.model;
        let per_cycle = request.per_cycle(model, label.latency)?;
        let bytes = request.cycle_bytes(model, per_cycle, label.links as usize).0 as f64;
        let packets = label.toll.packets + self.unit_prices[model.processor(request.from)];
        let packets = if packets > 0.0 { packets * request.packet_rate() as f64 } else { 0.0 };
        let exit = request.exit.map_or(0.0, |exit| {
            self.unit_prices[exit] * request.exit_bytes(model, per_cycle).0 as f64
        });
        Some(request.replicas as f64 * (bytes * label.toll.bytes + packets) + exit)
    }

    /// A search for one flow: it has replicas, or its cheapest path cannot carry it even alone.
    fn detour(&self, request: &Request, search: &mut Search) -> Option<Route> {
        self.load.cheapest(self.model, request, search, |channel| self.unit_prices[channel])
    }

    fn column(&self, request: &Request, route: Route) -> Option<Column> {
        let shares =
            request.uses(self.model, &route).into_iter().map(|Use { resource, amount, .. }| {
                let free = self.free[resource];
                (amount <= free).then_some((resource as u32, (amount as f64 / free as f64) as f32))
            });
        Some(Column { shares: shares.collect::<Option<_>>()?, route, level: 0.0 })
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
