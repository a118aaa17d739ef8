//! The best pace and slot for a flow on given paths.

use ldn_api::flow::Slot;
use ldn_api::limits::EVERY;

use crate::algorithms::Load;
use crate::model::{Model, Pace, Path, Request, Route, Use};

/// How much dearer a byte is in a reservation that takes a whole cycle, than in a tiny one. Large
/// pieces leave gaps that nothing fits.
const BULK: f64 = 1.0;

impl Load {
    /// The paces that a flow can have on these paths, with the least wasteful first.
    pub fn ranked_paces(&self, model: &Model, request: &Request, paths: &[Path]) -> Vec<Pace> {
        let links = paths.iter().map(Vec::len).max().unwrap_or(0);
        let channels = paths.iter().flatten().chain(&request.exit);
        let narrowest = channels.map(|&it| self.capacity[it]).min().unwrap_or(u64::MAX);
        let weigh = |pace: Pace| {
            let bytes = request.cycle_bytes(model, pace.per_cycle, links).0 as f64;
            let at_exit = match request.exit {
                Some(_) if !request.exits_in_slot() => request.exit_bytes(model, pace.per_cycle).0,
                _ => 0,
            };
            let mean = bytes / f64::from(pace.every) + at_exit as f64 / links.max(1) as f64;
            (mean * (1.0 + BULK * bytes / narrowest.max(1) as f64), pace)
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
        let mut failed: Vec<Pace> = Vec::new();
        for pace in self.ranked_paces(model, request, &route.paths) {
            // It would take all that one of those would, and more.
            if failed.iter().any(|it| it.every % pace.every == 0 && it.per_cycle <= pace.per_cycle)
            {
                continue;
            }
            route.set(pace, 0);
            if let Some(slot) = self.best_slot(&request.uses(model, &route), pace) {
                return Some(Route { slot, ..route });
            }
            failed.push(pace);
        }
        None
    }

    /// The slot with room whose cycles are emptiest, for what a route `uses` in slot 0.
    pub fn best_slot(&self, uses: &[Use], pace: Pace) -> Option<Slot> {
        if uses.iter().any(|it| it.amount > self.most_free(it.resource)) {
            return None;
        }
        let every = usize::from(pace.every);
        let (mut costs, mut held) = ([0f32; EVERY as usize], [0; EVERY as usize]);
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
                let fill = (held as f32 + it.amount as f32) * scale;
                *cost += if held > most { f32::INFINITY } else { fill * fill * fill };
            }
        }
        let open = (0..every).filter(|&slot| costs[slot].is_finite());
        open.min_by(|&a, &b| costs[a].total_cmp(&costs[b])).map(|slot| pace.slot(slot))
    }
}
