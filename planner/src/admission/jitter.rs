//! Meeting `max_jitter`.
//!
//! A reservation alone gets a flow down to two cycles. Below that it needs constant latency, which
//! leaves only the wait behind other cyclic packets on its edge port. What replicas add is known
//! only with their paths, so they are planned with constant latency, and lose it if they can.

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};

use ldn_api::bounds;
use ldn_api::units::Nanos;

use super::{Entry, Planner, pairs, refusal};
use crate::model::{Model, Request};
use crate::{Class, Demand};

/// Turns constant latency on where it may be needed, and says whether it did.
pub fn assume_constant(model: &Model, demand: &mut Demand) -> bool {
    let least = bounds::jitter(model.cycle, model.cycle);
    let is_in_doubt = |most: Nanos| most < least || demand.replicas > Some(1);
    let turns = demand.class == Class::Cyclic
        && !demand.constant_latency
        && demand.max_jitter.is_some_and(is_in_doubt);
    demand.constant_latency |= turns;
    turns
}

impl Planner {
    /// The jitter of constant latency is that of its edge port's fullest cycle, so flows that leave
    /// by such a port must not gather their packets into larger slots.
    pub(super) fn spare_steady_ports(&self, batch: &mut [Request]) {
        if !self.model.aligned {
            return;
        }
        let earlier = self.heeds_jitter.then(|| self.accepted().map(|(_, request)| request));
        let all = earlier.into_iter().flatten().chain(&*batch);
        let steady = all.filter(|it| it.is_constant && it.max_jitter.is_some());
        let ports: HashSet<usize> = steady.flat_map(Request::exits).collect();
        for request in batch {
            let is_gentle = request.exits().any(|exit| ports.contains(&exit));
            request.is_gentle = is_gentle;
        }
    }

    /// Turns constant latency off again, unless the flow is accepted and needs it.
    pub(super) fn relax(&mut self, index: usize) {
        let Some(Entry { demand, request, route }) = &mut self.entries[index] else { return };
        let plain = Demand { constant_latency: false, ..demand.clone() };
        let relaxed =
            request.changed(|it| (it.is_constant, it.is_served) = (false, plain.is_served()));
        if let Ok(route) = route {
            let leanest = relaxed.route(&self.model, route.paths.clone()).and_then(|_| {
                relaxed.paces_on(&self.model, &route.paths).find(|it| it.every == route.slot.every)
            });
            if leanest.is_none_or(|it| it.per_cycle > route.per_cycle) {
                return;
            }
            self.load.release(&request.uses(&self.model, route));
            self.load.reserve(&relaxed.uses(&self.model, route));
        }
        (*demand, *request) = (plain, relaxed);
    }

    /// The flow's `max_jitter`, if it is accepted and its edge port is too full for that.
    fn unmet_jitter(&self, index: usize) -> Option<Nanos> {
        let Entry { request, route, .. } = self.entries[index].as_ref()?;
        let most = request.max_jitter.filter(|_| request.is_constant && route.is_ok())?;
        request.ends().any(|alone| self.collisions(alone) > most).then_some(most)
    }

    /// The first flow whose edge port is too full for its `max_jitter`.
    pub(super) fn too_jittery(&self) -> Option<&Demand> {
        let index = (0..self.entries.len()).find(|&index| self.unmet_jitter(index).is_some())?;
        self.entries[index].as_ref().map(|entry| &entry.demand)
    }

    /// Refuses flows from `first` on, the last first, until the earlier ones have their `max_jitter`
    /// again. Of the new ones that lack theirs, it then refuses the most demanding first.
    pub(super) fn enforce_jitter(&mut self, first: usize) {
        let exits = |planner: &Self, index: usize| {
            Vec::from_iter(
                planner.entries[index].iter().flat_map(|it| it.request.ends()).map(|it| it.exit),
            )
        };
        let mut unmet: Vec<(Nanos, usize)> = (0..self.entries.len())
            .filter_map(|index| Some((self.unmet_jitter(index)?, index)))
            .collect();
        unmet.sort_by_key(|&(most, index)| (Reverse(most), index));
        let earlier = unmet.iter().filter(|it| it.1 < first);
        let strictest: HashMap<_, _> =
            earlier.flat_map(|it| exits(self, it.1).into_iter().map(|exit| (exit, it.1))).collect();
        for index in (first..self.entries.len()).rev() {
            let mut others = exits(self, index).into_iter().filter_map(|exit| strictest.get(&exit));
            if let Some(&other) = others.find(|&&other| self.unmet_jitter(other).is_some())
                && let Some(Entry { demand, .. }) = &self.entries[other]
            {
                let name = &demand.name;
                self.refuse(
                    index,
                    format!("its edge port is as full as the max_jitter of {name:?} allows"),
                );
            }
        }
        for (most, index) in unmet.into_iter().rev().filter(|it| it.1 >= first) {
            if self.unmet_jitter(index).is_some()
                && let Some(Entry { request, .. }) = &self.entries[index]
            {
                let worst = request.ends().max_by_key(|it| self.collisions(it)).unwrap_or(request);
                let reason = format!(
                    "the max_jitter of {most} cannot be met beside the other cyclic traffic of its edge port; the best possible is {}",
                    self.collisions(worst)
                );
                let named = request.is_tree().then(|| refusal::blame(&self.model, worst, &reason));
                self.refuse(index, named.unwrap_or(reason));
            }
        }
    }

    fn refuse(&mut self, index: usize, mut reason: String) {
        if let Some(entry) = self.entries[index].as_ref().filter(|it| it.request.is_paired) {
            reason = pairs::blame(&self.model, &entry.request, &reason);
        }
        for index in self.partner(index).into_iter().chain([index]) {
            if let Some(Entry { request, route, .. }) = &mut self.entries[index]
                && let Ok(held) = route
            {
                self.load.release(&request.uses(&self.model, held));
                *route = Err(reason.clone());
            }
        }
    }

    /// The jitter that is left with constant latency.
    pub(super) fn collisions(&self, request: &Request) -> Nanos {
        let Some(exit) = request.exit else { return self.model.cycle };
        let port = &self.model.channels[exit];
        let routed = port.routed_share.of(port.rate.bytes_in(self.model.cycle));
        bounds::collisions(self.reserved(exit) + routed, port.rate).min(self.model.cycle)
    }
}
