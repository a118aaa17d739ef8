//! Why a flow was not admitted.

use ldn_api::bounds;
use ldn_api::units::{Nanos, grouped};

use crate::algorithms::Load;
use crate::model::{Model, Path, Request, Use};

/// The least bound that any reservation gives over links that cost `links`.
fn best_bound(model: &Model, links: Nanos) -> Nanos {
    bounds::latency(model.cycle, links, model.cycle)
}

/// Why no plan can have it, whatever else is admitted.
pub fn hopeless(model: &Model, request: &Request) -> Option<String> {
    let [from, to] = [request.from, request.to].map(|router| &model.routers[router].name);
    let Some(fastest) = model.fastest(request.from, request.to) else {
        return Some(format!("no route leads from {from} to {to}"));
    };
    let (best, deadline) = (best_bound(model, fastest), request.deadline);
    (best > deadline)
        .then(|| format!("the deadline of {deadline} cannot be met; the best possible is {best}"))
}

/// Explains a refusal by the paths that the algorithm was bound to, or else by the fastest.
pub fn explain(model: &Model, load: &Load, request: &Request, tried: Option<Vec<Path>>) -> String {
    if let Some(reason) = hopeless(model, request) {
        return reason;
    }
    let place = match tried {
        Some(_) => "on its shortest path",
        None => "no path within the deadline will do; on the fastest",
    };
    let fastest =
        || vec![model.fastest_path(request.from, request.to).unwrap_or_default(); request.replicas];
    format!("{place}, {}", obstacle(model, load, request, tried.unwrap_or_else(fastest)))
}

pub fn narrow(model: &Model, channel: usize, size: u64) -> String {
    let (link, mtu) = (model.describe(channel), model.channels[channel].mtu.unwrap_or_default());
    format!("{link} has an MTU of {mtu}, and its packets have {size} bytes with their labels")
}

/// What keeps a flow off these paths.
pub fn obstacle(model: &Model, load: &Load, request: &Request, paths: Vec<Path>) -> String {
    if let Some((channel, size)) = paths.iter().find_map(|path| request.too_narrow(model, path)) {
        return narrow(model, channel, size);
    }
    if let Some(path) = paths.iter().find(|path| path.len() > model.most_links()) {
        return format!(
            "there are {} links, and labels name at most {}",
            path.len(),
            model.most_links()
        );
    }
    let best =
        best_bound(model, paths.iter().map(|path| model.latency(path)).max().unwrap_or_default());
    let Some(route) = request.route(model, paths) else {
        return format!(
            "the deadline of {} cannot be met; the best possible there is {best}",
            request.deadline
        );
    };
    match load.lacking(&request.uses(model, &route)) {
        Some(lacking) => full(model, load, lacking),
        None => "its replicas do not fit apart".into(),
    }
}

pub fn full(model: &Model, load: &Load, Use { resource, amount, slot }: Use) -> String {
    let (what, unit) = match resource.checked_sub(model.channels.len()) {
        Some(router) => (format!("the CPU of {}", model.routers[router].name), "packets a second"),
        None => (model.describe(resource), "bytes a cycle"),
    };
    let all = load.capacity[resource];
    let [needed, free, all] =
        [amount, all.saturating_sub(load.held(resource, slot)), all].map(grouped);
    format!("{what} is full: the flow needs {needed} {unit}, and {free} of {all} are free")
}

/// A refusal without the figures of the one flow.
pub fn cause(reason: &str) -> &str {
    let ends = [": the flow needs", "; the best possible"].map(|end| reason.rfind(end));
    &reason[..ends.into_iter().flatten().min().unwrap_or(reason.len())]
}
