//! Admitting a batch of flows: screen them, route the cyclic ones, and then the lower classes.

use std::collections::{HashMap, HashSet};

use ldn_api::units::Rate;

use super::matches::Matches;
use super::{Entry, Lower, Planner, apart, jitter, pairs, refusal};
use crate::algorithms::{Method, Progress, Verdict, slots};
use crate::model::{Request, Route};
use crate::{Class, Demand};

/// By flow of a batch, its route or its refusal, once that is known.
type Outcomes = Vec<Option<Result<Route, String>>>;
type GoOn<'a> = &'a mut dyn FnMut(Progress) -> bool;

impl Planner {
    /// Plans a batch in the room that is left, or on an error changes nothing. `go_on` hears of the
    /// search's progress, and ends it early by returning false. A flow with `both_ways` brings its
    /// reverse.
    pub fn admit(
        &mut self,
        demands: Vec<Demand>,
        method: Method,
        go_on: &mut dyn FnMut(Progress) -> bool,
    ) -> Result<(), String> {
        let mut demands = pairs::with_reverses(demands)?;
        let mut names = HashSet::new();
        if let Some(twice) = demands.iter().find(|demand| !names.insert(&demand.name)) {
            return Err(format!("two flows are called {:?}; rename one", twice.name));
        }
        let (first, mut assumed) = (self.entries.len(), Vec::new());
        for (place, demand) in (first..).zip(&mut demands) {
            demand.numbered |= demand.class == Class::Cyclic && demand.is_for_group();
            assumed.extend(jitter::assume_constant(&self.model, demand).then_some(place));
        }
        let requests = demands.iter().map(|demand| self.request(demand));
        let mut requests = requests.collect::<Result<Vec<_>, _>>()?;
        let rivals = self.rivals(&demands)?;
        self.spare_steady_ports(&mut requests);
        let mut outcomes = self.screen(&demands, &requests);
        self.route_cyclic((&demands, &requests), &mut outcomes, &rivals, method, go_on);
        self.enter(demands, requests, outcomes, method);
        assumed.into_iter().for_each(|index| self.relax(index));
        if self.heeds_jitter {
            self.enforce_jitter(first);
        }
        Ok(())
    }

    /// Each packet of constant latency can leave the wire idle for a frame's time, which reserved
    /// rates cannot allow for.
    fn clash(&self, exit: usize) -> String {
        format!(
            "{} cannot carry both constant latency and reserved rates",
            self.model.describe(exit)
        )
    }

    /// Refuses the flows that no search could help.
    fn screen(&self, demands: &[Demand], requests: &[Request]) -> Outcomes {
        let mut matches = Matches::new(self, demands);
        let reasons = demands.iter().zip(requests).map(|(demand, request)| {
            let clash = request.exits().find(|&it| request.is_constant && self.rates.is_used(it));
            let reason = clash.map(|exit| self.clash(exit));
            let reason = reason.or_else(|| refusal::hopeless(&self.model, request));
            let reason = reason.filter(|_| demand.class == Class::Cyclic);
            let reason = reason.or_else(|| refusal::returning(&self.model, demand, request));
            reason.or_else(|| matches.add(demand).err())
        });
        let mut reasons = Vec::from_iter(reasons);
        for at in pairs::firsts(demands) {
            pairs::refuse_both(&self.model, &requests[at..at + 2], &mut reasons[at..at + 2]);
        }
        reasons.into_iter().map(|reason| reason.map(Err)).collect()
    }

    /// Reserves routes for the cyclic flows that have no outcome yet, or explains why not.
    fn route_cyclic(
        &mut self,
        (demands, requests): (&[Demand], &[Request]),
        outcomes: &mut Outcomes,
        rivals: &apart::Rivals,
        method: Method,
        go_on: GoOn,
    ) {
        let joint = |at: usize| (at, Request::joint(&requests[at], &requests[at + 1]));
        let (joints, first) =
            (HashMap::<_, _>::from_iter(pairs::firsts(demands).map(joint)), self.entries.len());
        let is_open = |&at: &usize| {
            let Demand { class, reverse_of, .. } = &demands[at];
            *class == Class::Cyclic && reverse_of.is_none() && outcomes[at].is_none()
        };
        let mut places = Vec::from_iter((0..demands.len()).filter(is_open).map(|at| first + at));
        places.sort_by_key(|place| !rivals.contains_key(place));
        let request = |at: usize| joints.get(&at).unwrap_or(&requests[at]);
        let open = Vec::from_iter(places.iter().map(|place| request(place - first)));
        let (verdicts, bound) = self.place(&places, &open, rivals, method, go_on);

        let lower = demands.iter().filter(|it| it.class != Class::Cyclic).map(|it| it.rate);
        let all: Rate = open.iter().map(|request| request.rate).sum();
        // A later batch's own bound holds only while the earlier flows stay where they are.
        self.upper_bound = match self.by_name.is_empty() {
            true => bound.map_or(all, |it| it.min(all)),
            false => self.upper_bound + all,
        } + lower.sum();

        let (model, load) = (&self.model, &self.load);
        for (at, verdict) in places.into_iter().map(|place| place - first).zip(verdicts) {
            match joints.get(&at) {
                Some(joint) => {
                    let both = pairs::outcomes(model, load, joint, verdict).map(Some);
                    outcomes[at..at + 2].clone_from_slice(&both);
                }
                None => {
                    let explain = |tried| refusal::explain(model, load, &requests[at], tried);
                    outcomes[at] = Some(verdict.map_err(explain));
                }
            }
        }
    }

    /// Finds and reserves routes for cyclic flows, and an upper bound if the algorithm has one.
    /// Those with rivals come first, and get their paths before the rest can fill the way round.
    fn place(
        &mut self,
        places: &[usize],
        requests: &[&Request],
        rivals: &apart::Rivals,
        method: Method,
        go_on: GoOn,
    ) -> (Vec<Verdict>, Option<Rate>) {
        let (model, load) = (&self.model, &mut self.load);
        let count = places.partition_point(|place| rivals.contains_key(place));
        let (first, rest) = requests.split_at(count);
        let mut verdicts = Vec::new();
        if count > 0 {
            verdicts = method.admit(model, first, load, go_on).0;
            let batch = (&places[..count], first);
            apart::part((model, load), (&self.entries, rivals), batch, &mut verdicts);
        }
        let (more, bound) = method.admit(model, rest, load, go_on);
        verdicts.extend(more);
        if model.aligned {
            slots::ease(model, requests, &mut verdicts, load);
        }
        (verdicts, bound.filter(|_| count == 0))
    }

    /// Puts a batch in the plan, in its order. The lower classes find their paths now.
    fn enter(
        &mut self,
        demands: Vec<Demand>,
        requests: Vec<Request>,
        outcomes: Outcomes,
        method: Method,
    ) {
        let mut timed = HashSet::new();
        if demands.iter().any(|demand| demand.class == Class::Rate) {
            let new = requests.iter().zip(&outcomes).filter(|it| matches!(it.1, Some(Ok(_))));
            let all = new.map(|it| it.0).chain(self.accepted().map(|it| it.1));
            timed.extend(all.filter(|it| it.is_constant).flat_map(Request::exits));
        }
        for ((demand, request), outcome) in demands.into_iter().zip(requests).zip(outcomes) {
            let clash = request.exit.filter(|it| demand.class == Class::Rate && timed.contains(it));
            let outcome = match (outcome, clash) {
                (Some(route), _) if demand.class == Class::Cyclic => {
                    self.push(Entry { demand, request, route });
                    continue;
                }
                (Some(Err(reason)), _) => Err(reason),
                (_, Some(exit)) => Err(self.clash(exit)),
                _ => self.rates.route(
                    (&self.model, &self.load),
                    &demand,
                    &request,
                    method.rate_strategy,
                ),
            };
            self.push_lower(Lower { demand, request, outcome });
        }
    }
}
