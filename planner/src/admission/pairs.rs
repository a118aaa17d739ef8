//! Keeps the two directions of a pair together. The reverse always comes right behind its flow.

use std::collections::HashSet;

use super::{Entry, Planner, refusal};
use crate::Demand;
use crate::algorithms::{Load, Verdict};
use crate::model::{Model, Path, Request, Route, pair};

/// Puts its reverse behind each flow that has `both_ways`. That takes the place of a reverse that
/// comes with the batch, as from an earlier plan.
pub fn with_reverses(demands: Vec<Demand>) -> Result<Vec<Demand>, String> {
    if !demands.iter().any(Demand::is_paired) {
        return Ok(demands);
    }
    let firsts: HashSet<&String> =
        demands.iter().filter(|it| it.both_ways).map(|it| &it.name).collect();
    let mut all = Vec::new();
    for demand in &demands {
        let place = |cause: String| format!("flow {:?}: {cause}", demand.name);
        match &demand.reverse_of {
            Some(first) if firsts.contains(first) && !demand.both_ways => continue,
            Some(first) => return Err(place(format!("it is the reverse of {first:?}; add that"))),
            None => all.push(demand.clone()),
        }
        let reverse = demand.both_ways.then(|| demand.reverse()).transpose();
        all.extend(reverse.map_err(|fault| place(fault.message))?);
    }
    Ok(all)
}

/// The places of the flows that have a reverse behind them.
pub fn firsts(demands: &[Demand]) -> impl Iterator<Item = usize> {
    (0..demands.len()).filter(|&index| demands[index].both_ways)
}

/// The reason that both directions get when one of them is refused.
pub fn blame(model: &Model, direction: &Request, reason: &str) -> String {
    let [from, to] = [direction.from, direction.to].map(|router| &model.routers[router].name);
    format!("the direction from {from} to {to} does not fit: {reason}")
}

/// Refuses both directions if either has a reason.
pub fn refuse_both(model: &Model, directions: &[Request], reasons: &mut [Option<String>]) {
    let mut both = directions.iter().zip(&*reasons);
    let reason = both.find_map(|(request, reason)| Some(blame(model, request, reason.as_ref()?)));
    reasons.fill(reason);
}

/// What the verdict on a joint request is for each direction.
pub fn outcomes(
    model: &Model,
    load: &Load,
    joint: &Request,
    verdict: Verdict,
) -> [Result<Route, String>; 2] {
    match verdict.and_then(|route| joint.split(model, &route).ok_or(None)) {
        Ok(directions) => directions.map(|(_, route)| Ok(route)),
        Err(tried) => {
            let reason = explain(model, load, joint, tried);
            [Err(reason.clone()), Err(reason)]
        }
    }
}

fn explain(model: &Model, load: &Load, joint: &Request, tried: Option<Vec<Path>>) -> String {
    let place = refusal::place(tried.is_some());
    let fastest = || Some(vec![model.fastest_two_way_path(joint.from, joint.to)?; joint.replicas]);
    let paths = tried.or_else(fastest).and_then(|it| Some((model.ways_back(&it)?, it)));
    let Some(([there, back], (ways_back, paths))) = joint.directions.as_deref().zip(paths) else {
        let [from, to] = [joint.from, joint.to].map(|router| &model.routers[router].name);
        return format!(
            "the direction from {to} to {from} cannot take the same links: every route from {from} to {to} has a one-way link"
        );
    };
    // A deadline is missed by both, and that is the slower one's doing.
    let mut directions = [(there, paths.clone()), (back, ways_back)];
    directions.sort_by_key(|(_, paths)| std::cmp::Reverse(model.slowest(paths)));
    let obstacle = |it, paths| format!("{place}, {}", refusal::obstacle(model, load, it, paths));
    match directions
        .into_iter()
        .find(|(it, paths)| load.fitting(model, it, paths.clone()).is_none())
    {
        Some((direction, paths)) => blame(model, direction, &obstacle(direction, paths)),
        None => format!("either direction fits, but not both: {}", obstacle(joint, paths)),
    }
}

impl Planner {
    /// The name of the flow that makes a pair with this one.
    pub fn other_direction(&self, name: &str) -> Option<&str> {
        let other = self.partner(*self.by_name.get(name)?)?;
        Some(&self.entries.get(other)?.as_ref()?.demand.name)
    }

    /// The place of the other direction.
    pub(super) fn partner(&self, index: usize) -> Option<usize> {
        let demand = &self.entries[index].as_ref()?.demand;
        match demand.reverse_of {
            Some(_) => index.checked_sub(1),
            None => demand.both_ways.then_some(index + 1),
        }
    }

    /// Checks that the pairs of a stored plan are whole.
    pub(super) fn check_pairs(&self) -> Result<(), String> {
        for (index, own) in self.entries.iter().enumerate() {
            let Some(own) = own.as_ref().filter(|it| it.demand.is_paired()) else { continue };
            let other = self.partner(index).and_then(|other| self.entries.get(other)?.as_ref());
            let other = other.filter(|Entry { demand, .. }| {
                own.demand.is_reversed_by(demand) || demand.is_reversed_by(&own.demand)
            });
            let cause = match other.map(|other| (&own.route, &other.route)) {
                None => "its other direction is missing, or is declared otherwise",
                Some((Err(_), Err(_))) => continue,
                Some((Ok(own), Ok(other))) => match self.model.ways_back(&own.paths) {
                    back if back.as_ref() != Some(&other.paths) => {
                        "its other direction takes other links"
                    }
                    _ if own.pace() != other.pace() => {
                        "its other direction has another reservation"
                    }
                    _ => continue,
                },
                Some(_) => "only one of its directions is accepted",
            };
            return Err(format!("flow {:?}: {cause}; plan again", own.demand.name));
        }
        Ok(())
    }

    /// Makes one joint entry of each accepted pair. Returns the reverses, with their places.
    pub(super) fn join_pairs(&mut self) -> Vec<(usize, Demand)> {
        let mut reverses = Vec::new();
        for index in 1..self.entries.len() {
            if let [Some(Entry { demand, request, route: Ok(route) }), next] =
                &mut self.entries[index - 1..=index]
                && let Some(back) = next.take_if(|_| demand.both_ways)
            {
                route.lag = pair::lag(route.slot, back.route.map_or(0, |it| it.slot.slot));
                *request = Request::joint(request, &back.request);
                reverses.push((index, back.demand));
            }
        }
        reverses
    }

    /// Undoes [`Self::join_pairs`]. Each reverse gets what has become of its joint entry.
    pub(super) fn part_pairs(&mut self, reverses: Vec<(usize, Demand)>) {
        for (index, reverse) in reverses {
            let Some(Entry { demand, request, route }) = self.entries[index - 1].take() else {
                continue;
            };
            let routes = match route {
                Ok(route) => outcomes(&self.model, &self.load, &request, Ok(route)),
                Err(reason) => [Err(reason.clone()), Err(reason)],
            };
            let reverse =
                Demand { replicas: demand.replicas, numbered: demand.numbered, ..reverse };
            let requests = request.directions.into_iter().flat_map(|both| *both);
            let both = [demand, reverse].into_iter().zip(requests).zip(routes);
            for (entry, ((demand, request), route)) in
                self.entries[index - 1..].iter_mut().zip(both)
            {
                *entry = Some(Entry { demand, request, route });
            }
        }
    }
}
