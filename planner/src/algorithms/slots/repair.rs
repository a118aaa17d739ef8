//! Improves a packing by trial: a refused flow takes the slot that it lacks least in, and those in
//! its way look for other slots. A trial that loses rate is undone.

use fastrand::Rng;
use ldn_api::flow::Slot;

use super::packing::{Packing, WORTHY};
use crate::algorithms::cgrr::THOROUGH_FLOWS;
use crate::model::{Route, Use};

const TRIALS_PER_REFUSAL: usize = 100;
const THOROUGH_TRIALS: usize = 20_000;
/// In a batch that is too large for those.
const FLOWS_PER_TRIAL: usize = 20;
const MOST_EVICTED: usize = 3;
/// So many refused flows are tried even if they are not worth their room.
const LEAST_WAITING: usize = 100;

/// What one flow has of a resource.
#[derive(Clone, Copy)]
struct Holder {
    flow: usize,
    amount: u64,
    slot: Slot,
}

struct Repair<'a, 'b> {
    packing: &'a mut Packing<'b>,
    /// By resource.
    holders: Vec<Vec<Holder>>,
    /// The flows that this trial has changed, and what they had.
    undo: Vec<(usize, Option<Route>)>,
}

pub fn improve(packing: &mut Packing, rng: &mut Rng) {
    let hints = &packing.advice.hints;
    let mut waiting = packing.refused();
    waiting.retain(|&flow| !hints[flow].ways.is_empty());
    waiting.truncate(waiting.partition_point(|&it| hints[it].merit >= WORTHY).max(LEAST_WAITING));
    let most =
        if hints.len() <= THOROUGH_FLOWS { THOROUGH_TRIALS } else { hints.len() / FLOWS_PER_TRIAL };
    let trials = most.min(TRIALS_PER_REFUSAL * waiting.len());
    let holders = vec![Vec::new(); packing.load.capacity.len()];
    let mut repair = Repair { packing, holders, undo: Vec::new() };
    (0..hints.len()).for_each(|flow| repair.enrol(flow, &repair.uses(flow)));
    for _ in 0..trials {
        let Some(at) = rng.choice(0..waiting.len()) else { return };
        if repair.try_to_admit(waiting[at], rng) {
            waiting.swap_remove(at);
            let changed = repair.undo.drain(..).filter(|(_, old)| old.is_some());
            waiting
                .extend(changed.map(|it| it.0).filter(|&it| repair.packing.routes[it].is_none()));
        }
        while let Some((flow, route)) = repair.undo.pop() {
            repair.assign(flow, route);
        }
    }
}

impl Repair<'_, '_> {
    fn uses(&self, flow: usize) -> Vec<Use> {
        let Packing { model, requests, routes, .. } = &*self.packing;
        routes[flow].as_ref().map(|route| requests[flow].uses(model, route)).unwrap_or_default()
    }

    fn enrol(&mut self, flow: usize, uses: &[Use]) {
        for &Use { resource, amount, slot } in uses {
            self.holders[resource].push(Holder { flow, amount, slot });
        }
    }

    /// Gives a flow a route that fits, or none. Returns what it had.
    fn assign(&mut self, flow: usize, route: Option<Route>) -> Option<Route> {
        let uses = self.uses(flow);
        self.packing.load.release(&uses);
        for it in uses {
            let holders = &mut self.holders[it.resource];
            holders.iter().rposition(|it| it.flow == flow).map(|at| holders.swap_remove(at));
        }
        let old = std::mem::replace(&mut self.packing.routes[flow], route);
        let uses = self.uses(flow);
        self.packing.load.take(&uses);
        self.enrol(flow, &uses);
        old
    }

    fn change(&mut self, flow: usize, route: Option<Route>) {
        let old = self.assign(flow, route);
        self.undo.push((flow, old));
    }

    /// Returns whether no rate was lost.
    fn try_to_admit(&mut self, flow: usize, rng: &mut Rng) -> bool {
        let Some(route) = self.packing.advised(flow).or_else(|| self.coveted(flow, rng)) else {
            return false;
        };
        let Packing { model, requests, .. } = *self.packing;
        let (uses, mut evicted) = (requests[flow].uses(model, &route), Vec::new());
        while let Some(lacking) = self.packing.load.lacking(&uses) {
            let Some(victim) = self.victim(&lacking, rng).filter(|_| evicted.len() < MOST_EVICTED)
            else {
                return false;
            };
            self.change(victim, None);
            evicted.push(victim);
        }
        self.change(flow, Some(route));
        evicted.sort_by_key(|&it| std::cmp::Reverse(requests[it].rate));
        let mut lost = 0;
        evicted.into_iter().all(|victim| {
            match self.packing.advised(victim) {
                None => lost += requests[victim].rate.0,
                route => self.change(victim, route),
            }
            lost <= requests[flow].rate.0
        })
    }

    /// A route for which little is lacking.
    fn coveted(&self, flow: usize, rng: &mut Rng) -> Option<Route> {
        let Packing { model, requests, advice, ref load, .. } = *self.packing;
        let mut early = |count: usize| Some(rng.choice(0..count)?.min(rng.choice(0..count)?));
        let ways = &advice.hints[flow].ways;
        let mut route = requests[flow].route(model, ways[early(ways.len())?].clone())?;
        let paces = load.ranked_paces(model, requests[flow], &route.paths);
        let pace = paces[early(paces.len().min(3))?];
        route.set(pace, 0);
        let shortages = load.shortages(&requests[flow].uses(model, &route), pace);
        let drawn = shortages.into_iter().map(|it| it as f32 * (1.0 + rng.f32())).enumerate();
        route.set(pace, drawn.min_by(|a, b| a.1.total_cmp(&b.1))?.0);
        Some(route)
    }

    /// A flow in the fullest cycle of a use, which as a rule frees much for the rate that it has.
    fn victim(&self, lacking: &Use, rng: &mut Rng) -> Option<usize> {
        let Packing { requests, ref load, .. } = *self.packing;
        let cycle = load.table(lacking.resource).map_or(0, |it| it.fullest_cycle(lacking.slot));
        let shortage = load.shortage(lacking);
        let present = self.holders[lacking.resource].iter();
        let present = present.filter(|it| cycle % it.slot.every == it.slot.slot);
        let losses = present.map(|it| {
            // One that is there less often leaves other cycles as full as they were.
            let share = f32::min(1.0, f32::from(lacking.slot.every) / f32::from(it.slot.every));
            let freed = it.amount.min(shortage) as f32 * share * share;
            (requests[it.flow].rate.0 as f32 / freed * (0.2 + rng.f32()), it.flow)
        });
        losses.min_by(|a, b| a.0.total_cmp(&b.0)).map(|it| it.1)
    }
}
