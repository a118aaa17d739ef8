//! Taking up a stored plan, which anyone may have edited.

use ldn_api::flow::Slot;

use super::{Entry, Lower, Planner, refusal};
use crate::model::{Model, Path, Request, Route};
use crate::plan::{Plan, PlannedFlow, Promise, Way};
use crate::{Class, Demand};

impl Planner {
    /// Takes up a stored plan, and checks that each of its promises holds on its network.
    pub fn resume(plan: Plan) -> Result<Self, String> {
        crate::import::check(&plan.network)
            .map_err(|fault| format!("its network: {}", fault.message))?;
        let mut planner = Self::new(plan.network, plan.assumptions)?;
        (planner.upper_bound, planner.moves) = (plan.upper_bound_bps, plan.moves);
        for PlannedFlow { demand, accepted, promise, reason } in plan.flows {
            let request = planner.request(&demand)?;
            let broken = |cause| format!("flow {:?}: {cause}; plan again", demand.name);
            let promise = match promise {
                _ if !accepted => Err(reason.unwrap_or_default()),
                promise => Ok(promise
                    .ok_or_else(|| broken("its path or its reservation is missing".into()))?),
            };
            let has_slot = planner.model.aligned && demand.class == Class::Cyclic;
            promise.iter().try_for_each(|it| check_keys(it, has_slot)).map_err(broken)?;
            if demand.class == Class::Cyclic {
                let route = match promise {
                    Ok(promise) => Ok(planner.keep(&request, &promise).map_err(broken)?),
                    Err(reason) => Err(reason),
                };
                planner.push(Entry { demand, request, route });
                continue;
            }
            let outcome = match promise {
                Ok(Promise { way, rates_bps, .. }) => {
                    let path = planner
                        .model
                        .follow(&way, request.from, request.to)
                        .ok_or("its path is not in the network".into());
                    Ok(path
                        .and_then(|path| {
                            planner.rates.check(
                                (&planner.model, &planner.load),
                                &demand,
                                &request,
                                path,
                                rates_bps,
                            )
                        })
                        .map_err(broken)?)
                }
                Err(reason) => Err(reason),
            };
            planner.push_lower(Lower { demand, request, outcome });
        }
        planner.check_pairs()?;
        match planner.too_jittery() {
            Some(Demand { name, .. }) => Err(format!(
                "flow {name:?}: its edge port is too full for its max_jitter; plan again"
            )),
            None => Ok(planner),
        }
    }

    fn keep(&mut self, request: &Request, promise: &Promise) -> Result<Route, String> {
        let model = &self.model;
        let ways = match request.is_tree() {
            true => Vec::from_iter(promise.listeners.iter().map(|it| Vec::from_iter(it.ways()))),
            false => vec![promise.ways().collect()],
        };
        let follow = |(alone, ways): (&Request, &Vec<&Way>)| {
            let paths = ways.iter().map(|way| model.follow(way, alone.from, alone.to));
            paths.collect::<Option<Vec<Path>>>().filter(|it| it.len() == alone.replicas)
        };
        let paths = request.ends().zip(&ways).map(follow).collect::<Option<Vec<_>>>();
        let paths = paths.filter(|_| ways.len() == request.ends().len()).map(|it| it.concat());
        let paths = paths.ok_or("its paths are not in the network")?;
        let Some(plain) = request.route(model, paths.clone()) else {
            let unsound =
                request.each(&paths).find(|it| it.0.route(model, it.1.to_vec()).is_none());
            let (alone, own) = unsound.unwrap_or((request, &paths));
            return Err(refusal::obstacle(model, &self.load, alone, own.to_vec()));
        };
        let slot = stored_slot(model, promise, &paths[0])?;
        let (links, spread) = request.timing(model, &paths);
        let leanest = request.pace(model, slot.every, links, spread);
        let leanest = leanest.ok_or_else(|| {
            format!("one cycle in {} is too few for its deadline or its max_jitter", slot.every)
        })?;
        let most = request.envelope.unshaped_per_cycle(leanest.turn(model));
        if !(leanest.per_cycle..=most).contains(&promise.per_cycle) {
            return Err(format!(
                "it reserves {} packets a cycle and needs {}",
                promise.per_cycle, leanest.per_cycle
            ));
        }
        let route = Route { per_cycle: promise.per_cycle, slot, ..plain };
        let uses = request.uses(model, &route);
        if let Some(lacking) = self.load.lacking(&uses) {
            return Err(refusal::full(model, &self.load, lacking));
        }
        self.load.take(&uses);
        Ok(route)
    }
}

/// A flow has all the keys of a slot, or none.
fn check_keys(promise: &Promise, has_slot: bool) -> Result<(), String> {
    let keys = [
        ("every", promise.every.is_some()),
        ("slot", promise.slot.is_some()),
        ("shifts", promise.shifts.is_some()),
    ];
    match keys.into_iter().find(|&(_, is_given)| is_given != has_slot) {
        Some((key, true)) => {
            Err(format!("it has {key:?}, which is for cyclic flows on aligned cycles"))
        }
        Some((key, false)) => Err(format!("the cycles are aligned, and it has no {key:?}")),
        None => Ok(()),
    }
}

fn stored_slot(model: &Model, promise: &Promise, path: &[usize]) -> Result<Slot, String> {
    if let Some((stored, shifts)) = promise.shifts.as_ref().zip(model.shifts(path))
        && *stored != shifts
    {
        return Err(format!("its shifts are {stored:?}, and its links have {shifts:?}"));
    }
    Slot::new(promise.every.unwrap_or(1), promise.slot.unwrap_or(0)).map_err(|fault| fault.message)
}
