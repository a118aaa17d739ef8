//! KLONE: routing by link and node delays that grow with the load.
//!
//! The paper's volume of traffic is here what one cycle carries. Its delay only ranks paths: the
//! bound that a flow is promised does not depend on the load.

#[cfg(test)]
mod tests;

use ldn_api::units::Nanos;

use crate::algorithms::{Load, Search, Verdict, replicas};
use crate::model::{Model, Request, Route, climb, tree_to};

/// The paper's ε: a round that changes the mean delay by less than this part of it is the last.
const SETTLED: f64 = 1e-3;
const MOST_ROUNDS: usize = 20;

/// Propagation, and the time to send a cycle's bytes with `more` added, in nanoseconds.
fn link_delay(model: &Model, load: &Load, channel: usize, more: u64) -> f64 {
    let link = &model.channels[channel];
    let bits = 8.0 * (load.used[channel] as f64 + more as f64);
    link.delay.0 as f64 + bits * Nanos::SECOND.0 as f64 / link.rate.0.max(1) as f64
}

/// The time to process a cycle's packets with `more` a second added, in nanoseconds.
fn node_delay(model: &Model, load: &Load, router: usize, more: u64) -> f64 {
    model.routers[router].packets_per_second.map_or(0.0, |capacity| {
        let packets = load.used[model.processor(router)] as f64 + more as f64;
        model.cycle.0 as f64 * packets / capacity.max(1) as f64
    })
}

/// The delay of a route that is in `load`, as the mean over its replicas.
pub fn delay(model: &Model, load: &Load, request: &Request, route: &Route) -> f64 {
    let hop = |&channel: &usize| {
        link_delay(model, load, channel, 0) + node_delay(model, load, model.channels[channel].to, 0)
    };
    let hops: f64 = route.paths.iter().flatten().map(hop).sum();
    node_delay(model, load, request.from, 0) + hops / route.paths.len() as f64
}

/// The mean of [`delay`], weighted by the flows' rates.
pub fn mean_delay<'a>(
    model: &Model,
    load: &Load,
    flows: impl Iterator<Item = (&'a Request, &'a Route)>,
) -> f64 {
    let (sum, all) = flows.fold((0.0, 0.0), |(sum, all), (request, route)| {
        let rate = request.rate.0 as f64;
        (sum + rate * delay(model, load, request, route), all + rate)
    });
    sum / f64::max(all, 1.0)
}

pub fn admit(model: &Model, requests: &[&Request], load: &mut Load) -> Vec<Verdict> {
    let mut by_source: Vec<usize> = (0..requests.len()).collect();
    by_source.sort_by_key(|&flow| requests[flow].from);
    let (mut routes, mut search) = (vec![None; requests.len()], Search::default());
    let (mut accepted, mut mean) = (0, 0.0);
    for _ in 0..MOST_ROUNDS {
        for &flow in &by_source {
            routes[flow] = reroute(model, load, requests[flow], routes[flow].take(), &mut search);
        }
        let flows = || requests.iter().zip(&routes).filter_map(|(&a, b)| Some((a, b.as_ref()?)));
        let before = (accepted, mean);
        (accepted, mean) = (flows().count(), mean_delay(model, load, flows()));
        if accepted == before.0 && (mean - before.1).abs() <= SETTLED * before.1 {
            break;
        }
    }
    routes.into_iter().map(|route| route.ok_or(None)).collect()
}

/// Reserves the better of a flow's route and the quickest that there is now. The paper lifts all of
/// a source's flows at once. Lifting one at a time, none can lose its room to another.
fn reroute(
    model: &Model,
    load: &mut Load,
    request: &Request,
    old: Option<Route>,
    search: &mut Search,
) -> Option<Route> {
    old.iter().for_each(|route| load.release(&request.uses(model, route)));
    let per_cycle = request.per_cycle(model, model.fastest(request.from, request.to)?)?;
    let (bytes, packets) = (request.cycle_bytes(model, per_cycle, 1).0, request.packet_rate());
    // A router's delay goes onto the links that lead to it.
    let nodes: Vec<f64> =
        (0..model.routers.len()).map(|router| node_delay(model, load, router, packets)).collect();
    let one_way = |channel: usize| {
        link_delay(model, load, channel, bytes) + nodes[model.channels[channel].to]
    };
    let price = |channel: usize| request.price(model, channel, one_way);
    let unconstrained = || {
        let extend = |sum: u64, channel| Some(sum.saturating_add(price(channel).ceil() as u64));
        let path = climb(model, &tree_to(model, request.to, extend), request.from)?;
        load.fitting(model, request, vec![path])
    };
    let new = (request.replicas == 1).then(unconstrained).flatten();
    let new = new.or_else(|| load.cheapest(model, request, search, one_way));
    let rank = |route: &Route| {
        let delay: f64 = route.paths.iter().flatten().map(|&channel| price(channel)).sum();
        (replicas::overlap(model, &route.paths), delay as u64)
    };
    let best = old.into_iter().chain(new).min_by_key(rank);
    best.filter(|route| load.reserve(&request.uses(model, route)))
}
