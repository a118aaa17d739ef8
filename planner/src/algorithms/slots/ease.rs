//! A sender that has fallen behind catches up only by what its slots carry beyond its rate. With a
//! turn that is all but its period, that takes thousands of periods.

use ldn_api::units::Nanos;

use crate::algorithms::{Load, Verdict};
use crate::model::{Model, Pace, Request, Route};

/// The part of what its slots carry that a flow should have to spare.
const SPARE: f64 = 0.04;
/// A channel has room to spare while no cycle has more than this part of its capacity taken.
const ROOMY: f64 = 0.75;

fn has_spare(model: &Model, request: &Request, pace: Pace) -> bool {
    let carried = (request.envelope.max_packet * pace.per_cycle).0 as f64;
    let turn = pace.turn(model).0 as f64 / Nanos::SECOND.0 as f64;
    request.envelope.rate.0 as f64 / 8.0 * turn <= (1.0 - SPARE) * carried
}

/// Gives a quicker pace to the flows of a batch that have little to spare, where there is room.
/// It comes after all of them have had their chance, so it costs none its place.
pub fn ease(model: &Model, requests: &[&Request], verdicts: &mut [Verdict], load: &mut Load) {
    let mut has_changed = false;
    for (request, verdict) in requests.iter().zip(&mut *verdicts) {
        let Ok(route) = verdict else { continue };
        if !request.is_gentle && !has_spare(model, request, route.pace()) {
            has_changed |= quicken(model, request, route, load);
        }
    }
    // A slot that was given up can be the one that a refused flow lacked.
    for (request, verdict) in requests.iter().zip(verdicts).filter(|_| has_changed) {
        let Err(tried) = verdict else { continue };
        let fastest = || Some(vec![model.fastest_path(request.from, request.to)?]);
        let paths = tried.clone().or_else(fastest).filter(|it| it.len() == request.path_count());
        if let Some(route) = paths.and_then(|paths| load.fitting(model, request, paths)) {
            load.take(&request.uses(model, &route));
            *verdict = Ok(route);
        }
    }
}

fn quicken(model: &Model, request: &Request, route: &mut Route, load: &mut Load) -> bool {
    let is_roomy = |load: &Load, channel: usize, bytes: u64| {
        channel >= model.channels.len() || bytes as f64 <= ROOMY * load.capacity[channel] as f64
    };
    let held = request.uses(model, route);
    if !held.iter().all(|it| is_roomy(load, it.resource, load.used[it.resource])) {
        return false;
    }
    load.release(&held);
    let paces = load.ranked_paces(model, request, &route.paths).into_iter();
    let quicker = paces.filter(|&pace| has_spare(model, request, pace)).take(3).find_map(|pace| {
        let mut new = route.clone();
        new.set(pace, 0);
        new.slot = load.best_slot(&request.uses(model, &new), pace)?;
        let mut uses = request.uses(model, &new).into_iter();
        uses.all(|it| is_roomy(load, it.resource, load.held(it.resource, it.slot) + it.amount))
            .then_some(new)
    });
    let has_changed = quicker.map(|new| *route = new).is_some();
    load.take(&request.uses(model, route));
    has_changed
}
