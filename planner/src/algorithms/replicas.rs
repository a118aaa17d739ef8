//! Paths for the copies of one flow, with as few links in common as can be.

use std::collections::{BTreeMap, VecDeque};

use crate::algorithms::{Search, Toll};
use crate::model::{Model, Path, Request, Route};

/// How often each link is taken by `paths`, in either direction.
fn counts(model: &Model, paths: &[Path]) -> BTreeMap<usize, usize> {
    let mut counts = BTreeMap::new();
    paths
        .iter()
        .flatten()
        .for_each(|&channel| *counts.entry(model.cable(channel)).or_default() += 1);
    counts
}

/// The channels whose links carry more than one of `paths`, each link once.
pub fn shared(model: &Model, paths: &[Path]) -> Vec<usize> {
    let mut counts = counts(model, paths);
    let channels = paths.iter().flatten().copied();
    channels.filter(|&channel| counts.remove(&model.cable(channel)) > Some(1)).collect()
}

/// How often one of `paths` takes a link that an earlier one took.
pub fn overlap(model: &Model, paths: &[Path]) -> usize {
    counts(model, paths).values().map(|count| count - 1).sum()
}

/// A route with the least overlap, and among those a cheap one. A channel with no price is closed.
///
/// Without a deadline in the way, that is exact. With one it is NP-hard, so the cheapest paths,
/// the fastest paths and paths chosen one after another are tried.
pub fn spread(
    model: &Model,
    request: &Request,
    search: &mut Search,
    price: impl Fn(usize) -> Option<f64>,
) -> Option<Route> {
    let cheapest = least_overlap(model, request, &price)?;
    let latency = |channel: usize| price(channel).map(|_| model.channels[channel].latency.0 as f64);
    let together = request.route(model, cheapest);
    let together =
        together.or_else(|| request.route(model, least_overlap(model, request, &latency)?));
    together.or_else(|| in_turn(model, request, search, &price))
}

/// A minimum-cost flow of one unit for each replica, by successive shortest paths. Choosing the
/// best path first and the others around it can block a pair that exists.
pub(super) fn least_overlap(
    model: &Model,
    request: &Request,
    price: &impl Fn(usize) -> Option<f64>,
) -> Option<Vec<Path>> {
    let prices: Vec<Option<f64>> = (0..model.channels.len()).map(price).collect();
    let dearest = prices.iter().flatten().fold(f64::MIN_POSITIVE, |a, &b| a.max(b));
    // In whole numbers, so that rounding cannot make a cycle of negative cost. Sharing a link costs
    // more than any paths do.
    let cost = |channel: usize, others: i64| {
        prices[channel].map(|it| (others << 44) + 1 + (it / dearest * 1e6) as i64)
    };
    let mut flow = vec![0; model.channels.len()];
    for _ in 0..request.replicas {
        let mut reached: Vec<Option<(i64, usize, usize)>> = vec![None; model.routers.len()];
        let mut is_queued = vec![false; model.routers.len()];
        reached[request.from] = Some((0, usize::MAX, usize::MAX));
        let mut queue = VecDeque::from([request.from]);
        while let Some(router) = queue.pop_front() {
            is_queued[router] = false;
            let (so_far, ..) = reached[router]?;
            let onward = model.routers[router]
                .links
                .iter()
                .map(|&id| (id, model.channels[id].to, cost(id, flow[id])));
            let used = model.routers[router].incoming.iter().filter(|&&id| flow[id] > 0);
            let undoing =
                used.map(|&id| (id, model.channels[id].from, cost(id, flow[id] - 1).map(|it| -it)));
            for (channel, next, step) in onward.chain(undoing) {
                let Some(total) = step.map(|step| so_far + step) else { continue };
                if reached[next].is_none_or(|(least, ..)| total < least) {
                    reached[next] = Some((total, channel, router));
                    queue.extend((!std::mem::replace(&mut is_queued[next], true)).then_some(next));
                }
            }
        }
        let mut router = request.to;
        while router != request.from {
            let (_, channel, previous) = reached[router]?;
            flow[channel] += if model.channels[channel].to == router { 1 } else { -1 };
            router = previous;
        }
    }
    let follow = |_| {
        let (mut path, mut router) = (Path::new(), request.from);
        while router != request.to {
            let &channel = model.routers[router].links.iter().find(|&&id| flow[id] > 0)?;
            flow[channel] -= 1;
            path.push(channel);
            router = model.channels[channel].to;
        }
        Some(path)
    };
    (0..request.replicas).map(follow).collect()
}

/// Each path meets the deadline, and has the least overlap with those before it.
fn in_turn(
    model: &Model,
    request: &Request,
    search: &mut Search,
    price: &impl Fn(usize) -> Option<f64>,
) -> Option<Route> {
    let mut paths: Vec<Path> = Vec::new();
    for _ in 0..request.replicas {
        let taken = counts(model, &paths);
        let others =
            |channel: usize| taken.get(&model.cable(channel)).map_or(0.0, |&count| count as f64);
        search
            .between(model, request, |channel| price(channel).map(|_| Toll::link(others(channel))));
        let budget = request.latency_budget(model)?.0 as f64;
        let back_in_time = search.arrivals(request.to).filter(|it| it.toll.packets <= budget);
        let best = back_in_time.min_by(|a, b| a.toll.bytes.total_cmp(&b.toll.bytes))?;
        paths.push(search.path(best));
    }
    request.route(model, paths)
}
