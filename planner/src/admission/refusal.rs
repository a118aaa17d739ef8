//! Why a flow was not admitted.

use ldn_api::bounds;
use ldn_api::units::{Nanos, grouped};

use crate::Demand;
use crate::algorithms::Load;
use crate::algorithms::trees::Misfit;
use crate::model::{Model, Path, Request, Route, Use};

/// The least bound that any reservation gives over links that cost `links`.
fn best_bound(model: &Model, links: Nanos) -> Nanos {
    bounds::latency(model.cycle, links, model.cycle)
}

/// Why no plan can have it, whatever else is admitted.
pub fn hopeless(model: &Model, request: &Request) -> Option<String> {
    if request.is_tree() {
        return request.ends().find_map(|it| Some(blame(model, it, &hopeless(model, it)?)));
    }
    let [from, to] = [request.from, request.to].map(|router| &model.routers[router].name);
    let Some(fastest) = model.fastest(request.from, request.to) else {
        return Some(format!("no route leads from {from} to {to}"));
    };
    let (best, deadline) = (best_bound(model, fastest), request.deadline);
    (best > deadline).then(|| {
        let parts = parts(model, request, fastest);
        format!("the deadline of {deadline} cannot be met; the best possible is {best}{parts}")
    })
}

/// Why a listener would get nothing: no packet returns to the port that it came from.
pub fn returning(model: &Model, demand: &Demand, request: &Request) -> Option<String> {
    let in_port = demand.matches.as_ref().and_then(|it| it.in_port.as_ref());
    let is_entry = |exit: usize| {
        let (name, others) =
            (model.channels[exit].name.as_ref(), &model.routers[request.from].exits);
        name.is_some() && in_port.map_or(others.len() == 1, |_| in_port == name)
    };
    let mut own = request.ends().filter(|it| demand.is_bridged() && it.to == it.from);
    let listener = own.find(|it| it.exit.is_some_and(is_entry))?.listener(model);
    Some(format!("{listener} is where the flow enters, and has its packets already; remove it"))
}

/// The reason of a flow with several listeners, when one of them is refused.
pub fn blame(model: &Model, alone: &Request, reason: &str) -> String {
    format!("{} does not fit: {reason}", alone.listener(model))
}

/// Explains a tree's refusal by one listener.
fn explain_tree(model: &Model, load: &Load, request: &Request) -> String {
    let paths = match load.roomy_tree(model, request) {
        Err(Misfit::Listener(at)) => {
            let alone = &request.listeners[at];
            return blame(model, alone, &explain(model, load, alone, None));
        }
        Err(Misfit::Together(paths)) => paths,
        Ok(route) => route.paths,
    };
    if let Some((alone, own)) =
        request.each(&paths).find(|it| it.0.route(model, it.1.to_vec()).is_none())
    {
        return blame(model, alone, &obstacle(model, load, alone, own.to_vec()));
    }
    let lacking = request.route(model, paths.clone()).and_then(|route| {
        let uses = request.uses(model, &load.nearest(model, request, route));
        uses.into_iter().filter(|it| load.shortage(it) > 0).max_by_key(|it| load.shortage(it))
    });
    let Some(lacking) = lacking else {
        return "no tree was found that has room for all its listeners".into();
    };
    let is_beyond = |(alone, own): &(&Request, &[Path])| {
        own.iter().flatten().copied().chain(alone.exit).any(|id| id == lacking.resource)
    };
    let last = request.each(&paths).filter(is_beyond).last().map_or(request, |it| it.0);
    blame(model, last, &format!("beside the others, {}", full(model, load, lacking)))
}

/// What [`best_bound`] is made of, where the cycles are aligned.
fn parts(model: &Model, request: &Request, links: Nanos) -> String {
    let (cycle, best) = (model.cycle, best_bound(model, links));
    if !model.aligned || best <= request.deadline {
        return String::new();
    }
    let excess = Nanos(best.0 - request.deadline.0);
    format!(
        ", {excess} more: {cycle} waiting for a slot, {links} on the links and {cycle} for the last cycle"
    )
}

/// Explains a refusal by the paths that the algorithm was bound to, or else by the fastest.
pub fn explain(model: &Model, load: &Load, request: &Request, tried: Option<Vec<Path>>) -> String {
    if let Some(reason) = hopeless(model, request) {
        return reason;
    }
    if request.is_tree() {
        return explain_tree(model, load, request);
    }
    let place = place(tried.is_some());
    let fastest =
        || vec![model.fastest_path(request.from, request.to).unwrap_or_default(); request.replicas];
    format!("{place}, {}", obstacle(model, load, request, tried.unwrap_or_else(fastest)))
}

/// The path that an explanation is about.
pub fn place(is_bound: bool) -> &'static str {
    match is_bound {
        true => "on its shortest path",
        false => "no path within the deadline will do; on the fastest",
    }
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
    if let Some(&channel) = paths.iter().flatten().find(|&&it| !request.may_take(model, it)) {
        return format!("{} has no way back", model.describe(channel));
    }
    let (links, _) = request.timing(model, &paths);
    let Some(route) = request.route(model, paths) else {
        return format!(
            "the deadline of {} cannot be met; the best possible there is {}{}",
            request.deadline,
            best_bound(model, links),
            parts(model, request, links)
        );
    };
    let lacking = match request.has_slot {
        true => no_slot(model, load, request, route),
        false => load.lacking(&request.uses(model, &route)).map(|it| full(model, load, it)),
    };
    let rest = if request.replicas > 1 {
        "its replicas do not fit apart"
    } else {
        "it finds no room beside the other listeners"
    };
    lacking.unwrap_or_else(|| rest.into())
}

/// What is shortest in the slot that comes nearest to fitting, and whether the flow could do with
/// fewer slots if it could wait for them.
fn no_slot(model: &Model, load: &Load, request: &Request, route: Route) -> Option<String> {
    let route = load.nearest(model, request, route);
    let uses = request.uses(model, &route).into_iter().filter(|it| load.shortage(it) > 0);
    let worst = uses.min_by_key(|it| std::cmp::Reverse(load.shortage(it)))?;
    let reason = full(model, load, worst);
    let mut patient = request.clone();
    (patient.deadline, patient.max_jitter) = (Nanos(u64::MAX - 1), None);
    let paces = patient.paces_on(model, &route.paths);
    let rarest = paces.take_while(|it| it.per_cycle <= route.per_cycle).last()?;
    if rarest.every == route.slot.every || worst.resource >= model.channels.len() {
        return Some(reason);
    }
    patient.max_jitter = request.max_jitter;
    let (links, spread) = request.timing(model, &route.paths);
    let is_steady = patient.pace(model, rarest.every, links, spread) == Some(rarest);
    let limit = match request.latency_budget(model).filter(|_| is_steady) {
        Some(budget) => {
            let left = Nanos((budget + model.cycle).0 - links.0);
            format!(
                "after {links} on the links and the last cycle, its deadline leaves {left} to wait for a slot"
            )
        }
        None => "its max_jitter allows no longer wait for a slot".into(),
    };
    Some(format!("{reason}; one cycle in {} would carry it, but {limit}", rarest.every))
}

pub fn full(model: &Model, load: &Load, Use { resource, amount, slot }: Use) -> String {
    let (what, unit) = match resource.checked_sub(model.channels.len()) {
        Some(router) => (format!("the CPU of {}", model.routers[router].name), "packets a second"),
        None => (model.describe(resource), "bytes a cycle"),
    };
    let all = load.capacity[resource];
    let [needed, free, all] =
        [amount, all.saturating_sub(load.held(resource, slot)), all].map(grouped);
    if !model.aligned || resource >= model.channels.len() {
        return format!(
            "{what} is full: the flow needs {needed} {unit}, and {free} of {all} are free"
        );
    }
    let short = grouped(load.shortage(&Use { resource, amount, slot }));
    let cycles = match slot.every {
        1 => "every cycle".into(),
        every => format!("one cycle of {every}"),
    };
    format!(
        "{what} is full: the flow needs {needed} bytes in {cycles}, and {free} of {all} are free, {short} too few"
    )
}

/// A refusal without the figures of the one flow.
pub fn cause(reason: &str) -> &str {
    let ends = [": the flow needs", "; the best possible"].map(|end| reason.rfind(end));
    &reason[..ends.into_iter().flatten().min().unwrap_or(reason.len())]
}
