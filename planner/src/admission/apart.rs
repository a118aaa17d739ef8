//! Keeps flows `apart_from` each other. It binds both of them, whichever names the other.

use std::collections::{BTreeMap, HashMap};

use super::{Entry, Planner};
use crate::algorithms::apart::Ground;
use crate::algorithms::{Load, Verdict};
use crate::model::{Model, Request, Route};
use crate::plan::Shared;
use crate::{Class, Demand};

/// How often the flows of a batch take their turns, at most.
const ROUNDS: usize = 8;

/// By a flow's place, the places of those that it keeps away from. A pair has its first direction's.
pub type Rivals = BTreeMap<usize, Vec<usize>>;

impl Entry {
    pub(super) fn routed(&self) -> Option<(&Request, &Route)> {
        Some((&self.request, self.route.as_ref().ok()?))
    }
}

impl Planner {
    /// Those among the plan's flows and a `batch` that comes behind them.
    pub(super) fn rivals(&self, batch: &[Demand]) -> Result<Rivals, String> {
        let mut rivals = Rivals::new();
        if !self.heeds_rivals && batch.iter().all(|it| it.apart_from.is_none()) {
            return Ok(rivals);
        }
        let first = self.entries.len();
        let places: HashMap<&String, usize> =
            batch.iter().map(|it| &it.name).zip(first..).collect();
        let cyclic = |place: usize| match place.checked_sub(first) {
            Some(at) => Some(&batch[at]).filter(|it| it.class == Class::Cyclic),
            None => self.entries[place].as_ref().map(|it| &it.demand),
        };
        for own in 0..first + batch.len() {
            let Some(Demand { name, apart_from: Some(other), reverse_of: None, .. }) = cyclic(own)
            else {
                continue;
            };
            let refusal = |cause| format!("flow {name:?}: apart_from names {other:?}, {cause}");
            let place = places.get(other).or_else(|| self.by_name.get(other));
            let other = match place.map(|&place| (place, cyclic(place))) {
                Some((place, Some(it))) => place - usize::from(it.reverse_of.is_some()),
                // The other was removed, and may come back.
                None if own < first => continue,
                None => return Err(refusal("and there is no such flow")),
                Some(_) => return Err(refusal("which is not cyclic; remove its class")),
            };
            if other == own {
                return Err(refusal("which takes the same path; name another flow"));
            }
            rivals.entry(own).or_default().push(other);
            rivals.entry(other).or_default().push(own);
        }
        Ok(rivals)
    }

    /// What a flow has in common with the one that it is `apart_from`, if that is accepted.
    pub(super) fn shared(&self, own: &Entry) -> Option<Shared> {
        let other = self.entries[*self.by_name.get(own.demand.apart_from.as_ref()?)?].as_ref()?;
        let (model, (request, route)) = (&self.model, own.routed()?);
        let ground = Ground::new(model, std::iter::once(other.routed()?));
        let [links, routers] = ground.shared(model, request, route);
        Some(Shared {
            links: links.into_iter().map(|channel| model.ends(channel)).collect(),
            routers: routers.into_iter().map(|it| model.routers[it].name.clone()).collect(),
        })
    }
}

/// Lets the flows of a batch, which are at `places`, move away from their rivals in turn. The
/// `entries` before them stay where they are.
pub fn part(
    (model, load): (&Model, &mut Load),
    (entries, rivals): (&[Option<Entry>], &Rivals),
    (places, requests): (&[usize], &[&Request]),
    verdicts: &mut [Verdict],
) {
    let turns: HashMap<usize, usize> = places.iter().copied().zip(0..).collect();
    for _ in 0..ROUNDS {
        let mut has_changed = false;
        // The later flow of two usually names the other, and so is the one to make way.
        for (turn, request) in requests.iter().enumerate().rev() {
            let routed = |place: &usize| match turns.get(place) {
                Some(&turn) => Some((requests[turn], verdicts[turn].as_ref().ok()?)),
                None => entries.get(*place)?.as_ref()?.routed(),
            };
            let ground = Ground::new(model, rivals[&places[turn]].iter().filter_map(routed));
            let overlap = |route: &Route| ground.overlap(model, request, route);
            let verdict = &mut verdicts[turn];
            verdict.iter().for_each(|old| load.release(&request.uses(model, old)));
            let new = ground.route(model, load, request);
            if let Some(new) = new
                && verdict.iter().all(|old| overlap(&new) < overlap(old))
            {
                (*verdict, has_changed) = (Ok(new), true);
            }
            verdict.iter().for_each(|route| load.take(&request.uses(model, route)));
        }
        if !has_changed {
            return;
        }
    }
}
