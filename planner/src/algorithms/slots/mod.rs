//! Path, pace and slot together, where the cycles are aligned.
//!
//! 1. [`Advice`] says which flows are worth their room, and on which paths. It also gives the bound.
//! 2. [`packing`] gives those flows their slots by [`fit`], the most awkward first.
//! 3. [`repair`] makes room for those that are left, by moving or dropping a few others.
//! 4. [`finder`] looks for any other path for what is still refused.
//! 5. [`ease`] lets flows catch up sooner, where there is room to spare.

mod ease;
mod finder;
mod fit;
mod packing;
mod repair;

pub use ease::ease;
use fastrand::Rng;
pub use finder::Finder;
pub use fit::Style;
use ldn_api::units::Rate;
use packing::{Order, Packing};

use crate::algorithms::cgrr::{self, Advice};
use crate::algorithms::{Load, Progress, Search, Verdict};
use crate::model::{Model, Request, Route};

/// A small batch is packed in several orders and styles, up to about this many flows in all.
const PACKED_FLOWS: usize = 60_000;
const MOST_ATTEMPTS: usize = 48;

/// Reserves routes in `load`. Also returns a rate that no plan exceeds.
pub fn admit(
    model: &Model,
    requests: &[&Request],
    load: &mut Load,
    seed: u64,
    go_on: &mut dyn FnMut(Progress) -> bool,
) -> (Vec<Verdict>, Rate) {
    let verdicts =
        |routes: Vec<Option<Route>>| routes.into_iter().map(|it| it.ok_or(None)).collect();
    if let Some(routes) = one_by_one(model, requests, load) {
        return (verdicts(routes), requests.iter().map(|request| request.rate).sum());
    }
    let advice = Advice::new(model, requests, load, go_on);
    let mut rng = Rng::with_seed(seed);
    let attempts = if advice.is_in_time { PACKED_FLOWS / requests.len() } else { 1 };
    let attempt = |order: Order, style: Style| {
        let mut packing = Packing::new(model, requests, &advice, load.clone());
        packing.load.style = style;
        packing.follow_advice(order);
        packing
    };
    let mut best = attempt(Order::ALL[0], Style::default());
    for index in 1..attempts.min(MOST_ATTEMPTS) {
        let orders = Order::ALL.len();
        let style = if index < orders { Style::default() } else { Style::drawn(&mut rng) };
        best = best.or_better(attempt(Order::ALL[index % orders], style));
    }
    best.finish(&mut rng);

    // Slots fragment the cycles. Where they save little, a plan without them can be the better start.
    let plain = requests.iter().map(|&request| request.in_every_cycle());
    let plain: Vec<Request> = plain.collect();
    let plain: Vec<&Request> = plain.iter().collect();
    let to_beat = best.accepted().0 + best.accepted().0 / 1_000;
    if advice.is_in_time
        && to_beat < advice.bound.0
        && to_beat < advice.bound_for(model, &plain, load).0
    {
        let mut packing = Packing::new(model, requests, &advice, load.clone());
        let (routes, _) = cgrr::admit(model, &plain, &mut packing.load, seed, go_on);
        packing.routes = routes.into_iter().map(Result::ok).collect();
        packing.finish(&mut rng);
        best = best.or_better(packing);
    }
    *load = best.load;
    load.style = Style::default();
    (verdicts(best.routes), advice.bound)
}

/// Places a small batch, the tightest deadline first. If all fit, nothing is better. Otherwise it
/// leaves `load` as it was.
fn one_by_one(model: &Model, requests: &[&Request], load: &mut Load) -> Option<Vec<Option<Route>>> {
    if requests.len() > cgrr::SMALL_BATCH {
        return None;
    }
    let mut order: Vec<usize> = (0..requests.len()).collect();
    order.sort_by_key(|&flow| requests[flow].slack(model));
    let (mut routes, mut search) = (vec![None; requests.len()], Search::default());
    let all_fit = order.into_iter().all(|flow| {
        routes[flow] = load.place(model, requests[flow], &mut search);
        routes[flow].is_some()
    });
    if all_fit || requests.len() == 1 {
        return Some(routes);
    }
    for (request, route) in requests.iter().zip(&routes) {
        route.iter().for_each(|route| load.release(&request.uses(model, route)));
    }
    None
}
