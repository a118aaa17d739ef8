//! The best pace and slot for a flow on given paths.

use fastrand::Rng;
use ldn_api::flow::Slot;
use ldn_api::limits::{EVERY, SLOT_TABLE};

use crate::algorithms::Load;
use crate::model::{Model, Pace, Path, Request, Route, Use, pair};

/// How much dearer a byte is at a pace that is out of step with [`Style::beat`].
const OUT_OF_STEP: f64 = 1.6;

/// One way to choose among paces and slots. None is the best for all flows.
#[derive(Clone, Copy, Debug)]
pub struct Style {
    /// How much dearer a byte is in a reservation that takes a whole cycle, than in a tiny one.
    /// Large pieces leave gaps that nothing fits.
    bulk: f64,
    /// An `every` that divides this is preferred. Two that have no common factor meet in some
    /// cycle, whatever their slots.
    beat: u16,
    /// Whether a flow takes the fullest slot with room, and not the emptiest.
    is_snug: bool,
}

impl Default for Style {
    fn default() -> Self {
        Self { bulk: 1.0, beat: SLOT_TABLE as u16, is_snug: false }
    }
}

impl Style {
    pub fn drawn(rng: &mut Rng) -> Self {
        const BEATS: [u16; 10] = [16, 18, 24, 36, 48, 60, 72, 80, 144, 720];
        Self {
            bulk: [0.3, 1.0, 3.0][rng.usize(..3)],
            beat: BEATS[rng.usize(..BEATS.len())],
            is_snug: rng.bool(),
        }
    }
}

impl Load {
    /// The paces that a flow can have on these paths, with the least wasteful first.
    pub fn ranked_paces(&self, model: &Model, request: &Request, paths: &[Path]) -> Vec<Pace> {
        let links = paths.iter().map(Vec::len).max().unwrap_or(0);
        let channels = request.channels(model, paths).chain(request.exits());
        let narrowest = channels.map(|it| self.capacity[it]).min().unwrap_or(u64::MAX);
        let weigh = |pace: Pace| {
            let bytes = request.cycle_bytes(model, pace.per_cycle, links).0 as f64;
            let [on_link, at_exit] = request.volumes(model, pace, links);
            let mean =
                on_link * links as f64 + if links == 0 { at_exit.max(on_link) } else { at_exit };
            let step = if self.style.beat.is_multiple_of(pace.every) { 1.0 } else { OUT_OF_STEP };
            (mean * step * (1.0 + self.style.bulk * bytes / narrowest.max(1) as f64), pace)
        };
        let mut paces: Vec<(f64, Pace)> = request.paces_on(model, paths).map(weigh).collect();
        if let Some(&(_, plain)) = paces.first().filter(|_| request.is_gentle) {
            paces.retain(|it| it.1.per_cycle == plain.per_cycle);
        }
        paces.sort_by(|a, b| a.0.total_cmp(&b.0));
        paces.into_iter().map(|it| it.1).collect()
    }

    /// Gives a valid route the least wasteful pace that has room, and its best slot.
    pub fn slotted(&self, model: &Model, request: &Request, mut route: Route) -> Option<Route> {
        let has_room = |path: &Path| {
            let least = request.cycle_bytes(model, route.per_cycle, path.len()).0;
            path.iter().all(|&channel| least <= self.most_free(channel))
        };
        if !route.paths.iter().all(has_room) {
            return None;
        }
        let mut failed: Vec<Pace> = Vec::new();
        for pace in self.ranked_paces(model, request, &route.paths) {
            // It would take all that one of those would, and more.
            if failed.iter().any(|it| it.is_within(pace)) {
                continue;
            }
            let bytes = request.cycle_bytes(model, pace.per_cycle, route.paths[0].len()).0;
            if route.paths[0].iter().any(|&channel| bytes > self.most_free(channel)) {
                continue;
            }
            route.set(pace, 0);
            if let Some((slot, lag)) = self.best_slots(model, request, &route) {
                return Some(Route { slot, lag, ..route });
            }
            failed.push(pace);
        }
        None
    }

    /// [`Self::best_slot`] for a route in slot 0, and the lag that gives a reverse its own best.
    fn best_slots(&self, model: &Model, request: &Request, route: &Route) -> Option<(Slot, u16)> {
        let best =
            |it: &Request, route: &Route| self.best_slot(&it.uses(model, route), route.pace());
        if let Some([there, back]) = request.split(model, route) {
            let slot = best(there.0, &there.1)?;
            let own = best(back.0, &Route { slot: route.slot, ..back.1 })?;
            let lag = pair::lag(slot, own.slot);
            // The two can meet, as in a router's CPU.
            if self.lacking(&request.uses(model, &Route { slot, lag, ..route.clone() })).is_none() {
                return Some((slot, lag));
            }
        }
        Some((best(request, route)?, route.lag))
    }

    /// By slot, the bytes that are lacking in all, for what a route `uses` in slot 0.
    pub fn shortages(&self, uses: &[Use], pace: Pace) -> Vec<u64> {
        let every = usize::from(pace.every);
        let (mut shortages, mut held) = (vec![0u64; every], [0; EVERY as usize]);
        for it in
            uses.iter().filter(|it| it.slot != Slot::ALL && it.amount > self.free(it.resource))
        {
            let Some(table) = self.table(it.resource) else { continue };
            table.fold(every, &mut held);
            held[..every].rotate_left(it.slot.slot.into());
            for (shortage, &held) in shortages.iter_mut().zip(&held) {
                *shortage += (held as u64 + it.amount).saturating_sub(self.capacity[it.resource]);
            }
        }
        shortages
    }

    /// A valid route with the pace and the slot in which it lacks least.
    pub fn nearest(&self, model: &Model, request: &Request, mut route: Route) -> Route {
        // Of the paces with the fewest packets, the rarest has the most slots to choose from.
        let paces = request.paces_on(model, &route.paths);
        let pace =
            paces.take_while(|it| it.per_cycle == route.per_cycle).last().unwrap_or(route.pace());
        route.set(pace, 0);
        let shortages = self.shortages(&request.uses(model, &route), pace);
        route.set(pace, (0..shortages.len()).min_by_key(|&slot| shortages[slot]).unwrap_or(0));
        route
    }

    /// The slot with room that suits the style best, for what a route `uses` in slot 0.
    pub fn best_slot(&self, uses: &[Use], pace: Pace) -> Option<Slot> {
        if uses.iter().any(|it| it.amount > self.most_free(it.resource)) {
            return None;
        }
        let every = usize::from(pace.every);
        let (mut costs, mut held) = ([0f32; EVERY as usize], [0; EVERY as usize]);
        // In a full network most attempts fail, and the fullest links show that soonest.
        let mut uses = uses.to_vec();
        uses.sort_by_cached_key(|it| self.most_free(it.resource));
        for it in uses {
            let table = self.table(it.resource).filter(|_| it.slot != Slot::ALL);
            let Some(table) = table else {
                if it.amount > self.free(it.resource) {
                    return None;
                }
                continue;
            };
            table.fold(every, &mut held);
            held[..every].rotate_left(it.slot.slot.into());
            let capacity = self.capacity[it.resource];
            let (most, scale) = ((capacity - it.amount) as i32, 1.0 / capacity as f32);
            for (cost, &held) in costs.iter_mut().zip(&held[..every]) {
                // The cube lets the fullest link have the most say.
                let fill = (held as f32 + it.amount as f32) * scale;
                *cost += if held > most { f32::INFINITY } else { fill * fill * fill };
            }
            if costs[..every].iter().all(|cost| cost.is_infinite()) {
                return None;
            }
        }
        let open = (0..every).filter(|&slot| costs[slot].is_finite());
        let cost = |slot: usize| if self.style.is_snug { -costs[slot] } else { costs[slot] };
        open.min_by(|&a, &b| cost(a).total_cmp(&cost(b))).map(|slot| pace.slot(slot))
    }
}
