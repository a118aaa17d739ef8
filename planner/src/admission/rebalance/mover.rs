//! Which flows move, and in what order.
//!
//! A flow moves once at most, and its new route fits while every other flow is where the moves so
//! far have left it. So a rollout can make the same moves in the same order. A pair is one joint
//! entry here.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use ldn_api::units::Share;

use super::Rebalanced;
use crate::admission::Entry;
use crate::admission::apart::Rivals;
use crate::algorithms::Load;
use crate::algorithms::apart::Ground;
use crate::algorithms::balanced::Balancer;
use crate::model::{Channel, Model, Request, Route, Use};

pub struct Mover<'a> {
    model: &'a Model,
    /// Its capacities are lowered to what a move may fill.
    load: &'a mut Load,
    entries: &'a mut [Option<Entry>],
    rivals: Rivals,
    /// By channel: the threshold in bytes, and whether it is gone.
    limits: Vec<u64>,
    is_failed: &'a [bool],
    /// By entry.
    has_moved: Vec<bool>,
    balancer: Balancer<'a>,
    outcome: Rebalanced,
}

impl<'a> Mover<'a> {
    pub fn new(
        model: &'a Model,
        load: &'a mut Load,
        (entries, rivals): (&'a mut [Option<Entry>], Rivals),
        threshold: Share,
        is_failed: &'a [bool],
    ) -> Self {
        let limit = |(id, channel): (usize, &Channel)| {
            let share = if channel.from == channel.to { Share::ALL } else { threshold };
            share.of(model.capacity(id)).0
        };
        Self {
            model,
            load,
            limits: model.channels.iter().enumerate().map(limit).collect(),
            is_failed,
            has_moved: vec![false; entries.len()],
            entries,
            rivals,
            balancer: Balancer::new(model, None),
            outcome: Rebalanced::default(),
        }
    }

    /// Takes every flow off the failed links. Passing the threshold is better than losing a flow.
    pub fn evacuate(&mut self) {
        let mut stranded: Vec<usize> = (0..self.entries.len()).collect();
        stranded.retain(|&flow| self.failed_link(flow).is_some());
        stranded.sort_by_key(|&flow| Reverse(self.flow(flow).map(|(request, _)| request.rate)));
        for heeds_threshold in [true, false] {
            self.set_ceilings(heeds_threshold);
            // A move frees the rest of its old path, which may be what another flow lacked.
            let mut before = usize::MAX;
            while stranded.len() < before {
                before = stranded.len();
                stranded.retain(|&flow| {
                    let congested = self.congested_links(flow);
                    !(self.try_move(flow, &congested)
                        || !congested.is_empty() && self.try_move(flow, &[]))
                });
            }
        }
        for flow in stranded {
            if !self.try_move(flow, &[]) && !self.shed_replicas(flow) {
                self.refuse(flow);
            }
        }
    }

    /// Moves flows until no link is above the threshold, or no move helps.
    pub fn relieve(&mut self) {
        self.set_ceilings(true);
        let off_all = |mover: &mut Self, flow| mover.try_move(flow, &mover.congested_links(flow));
        // One link that a flow cannot avoid need not keep it on the others.
        let off_one = |mover: &mut Self, flow| {
            let links = mover.congested_links(flow);
            links.len() > 1 && links.iter().any(|&link| mover.try_move(flow, &[link]))
        };
        while self.model.aligned && self.round(Self::change_slot) {}
        while self.round(off_all) || self.round(off_one) {}
    }

    pub fn finish(self) -> Rebalanced {
        let congested = (0..self.limits.len()).filter(|&channel| self.excess(channel) > 0);
        let ends = congested.map(|channel| self.model.ends(channel));
        Rebalanced { congested: ends.collect(), ..self.outcome }
    }

    /// Tries each flow on a congested link, the most helpful first. Returns whether any moved.
    fn round(&mut self, attempt: impl Fn(&mut Self, usize) -> bool) -> bool {
        let before = self.outcome.moved.len();
        let mut queue: BinaryHeap<_> = (0..self.entries.len())
            .filter_map(|flow| Some((self.relief(flow)?, Reverse(flow))))
            .collect();
        // Relief never grows, or with slots hardly, so a flow whose figure still holds is the best.
        while let Some((relief, Reverse(flow))) = queue.pop() {
            match self.relief(flow) {
                Some(now) if now == relief => _ = attempt(self, flow),
                now => queue.extend(now.map(|now| (now, Reverse(flow)))),
            }
        }
        self.outcome.moved.len() > before
    }

    /// The excess bytes that would go with a flow. Of two that do as much, the smaller is better.
    fn relief(&self, flow: usize) -> Option<(u64, Reverse<u64>)> {
        let (request, route) = self.flow(flow).filter(|_| !self.has_moved[flow])?;
        let uses = request.uses(self.model, route);
        let links = uses.iter().filter(|it| it.resource < self.limits.len());
        let excess = |it: &Use| {
            self.load.held(it.resource, it.slot).saturating_sub(self.limits[it.resource])
        };
        let relief: u64 = links.map(|it| it.amount.min(excess(it))).sum();
        (relief > 0)
            .then(|| (relief, Reverse(request.cycle_bytes(self.model, route.per_cycle, 1).0)))
    }

    fn set_ceilings(&mut self, heeds_threshold: bool) {
        for (channel, &limit) in self.limits.iter().enumerate() {
            self.load.capacity[channel] = match heeds_threshold {
                _ if self.is_failed[channel] => 0,
                true => limit,
                false => self.model.capacity(channel).0,
            };
        }
    }

    fn flow(&self, flow: usize) -> Option<(&Request, &Route)> {
        self.entries[flow].as_ref()?.routed()
    }

    fn links(&self, flow: usize) -> impl Iterator<Item = usize> {
        self.flow(flow).into_iter().flat_map(|(it, route)| it.channels(self.model, &route.paths))
    }

    fn excess(&self, channel: usize) -> u64 {
        self.load.used[channel].saturating_sub(self.limits[channel])
    }

    fn congested_links(&self, flow: usize) -> Vec<usize> {
        self.links(flow).filter(|&it| self.excess(it) > 0 && !self.is_failed[it]).collect()
    }

    fn failed_link(&self, flow: usize) -> Option<usize> {
        self.links(flow).find(|&channel| self.is_failed[channel])
    }

    /// Gives a flow other cycles on the same paths, if some are within the threshold all the way.
    fn change_slot(&mut self, flow: usize) -> bool {
        let Some(Entry { demand, request, route: Ok(route) }) = &mut self.entries[flow] else {
            return false;
        };
        self.load.release(&request.uses(self.model, route));
        if let Some(new) = self.load.fitting(self.model, request, route.paths.clone()) {
            (*route, self.has_moved[flow]) = (new, true);
            self.outcome.moved.push(demand.name.clone());
        }
        self.load.take(&request.uses(self.model, route));
        self.has_moved[flow]
    }

    fn try_move(&mut self, flow: usize, avoided: &[usize]) -> bool {
        let request = self.flow(flow).map(|(request, _)| request.clone());
        request.is_some_and(|request| self.try_move_as(flow, request, avoided))
    }

    /// Gives a flow a route for `request` that keeps off the failed and the `avoided` links.
    fn try_move_as(&mut self, flow: usize, request: Request, avoided: &[usize]) -> bool {
        let (model, is_stranded) = (self.model, self.failed_link(flow).is_some());
        let rivals = self.rivals.get(&flow).into_iter().flatten();
        let ground = Ground::new(model, rivals.filter_map(|&rival| self.flow(rival)));
        let ceilings: Vec<_> = self.links(flow).map(|it| (it, self.load.capacity[it])).collect();
        let Some(Entry { demand, request: asked, route: Ok(route) }) = &mut self.entries[flow]
        else {
            return false;
        };
        let is_open = |channel: &usize| !self.is_failed[*channel] && !avoided.contains(channel);
        // It may stay on a link that is above the threshold, if it takes no more there than now.
        for &(channel, ceiling) in &ceilings {
            let most = ceiling.max(self.load.used[channel]);
            self.load.capacity[channel] = if is_open(&channel) { most } else { 0 };
        }
        self.load.release(&asked.uses(model, route));
        let kept = route.paths.iter().filter(|&path| {
            request.channels(model, std::slice::from_ref(path)).all(|channel| is_open(&channel))
        });
        let kept = kept.take(request.replicas).cloned().collect();
        let overlap = |route: &Route| ground.overlap(model, &request, route);
        let apart =
            (!ground.is_empty()).then(|| ground.route(model, self.load, &request)).flatten();
        let balanced = match request.is_tree() {
            true => self.load.roomy_tree(model, &request).ok(),
            false => self.balancer.route(self.load, &request, kept),
        };
        let new = balanced.into_iter().chain(apart).min_by_key(overlap);
        // Balance is not worth a flow's protection.
        let new = new.filter(|new| is_stranded || overlap(new) <= overlap(route));
        if let Some(new) = new {
            (*asked, *route, self.has_moved[flow]) = (request, new, true);
            self.outcome.moved.push(demand.name.clone());
        }
        self.load.take(&asked.uses(model, route));
        ceilings.iter().for_each(|&(channel, ceiling)| self.load.capacity[channel] = ceiling);
        self.has_moved[flow]
    }

    /// Lets a flow go on with as many replicas as find room.
    fn shed_replicas(&mut self, flow: usize) -> bool {
        let Some(Entry { mut demand, request, .. }) = self.entries[flow].clone() else {
            return false;
        };
        for count in (1..demand.replicas.unwrap_or(1)).rev() {
            (demand.replicas, demand.numbered) = (Some(count), demand.numbered || count == 1);
            if self.try_move_as(
                flow,
                request.changed(|it| it.replicas = it.replicas.min(count.into())),
                &[],
            ) {
                self.entries[flow].iter_mut().for_each(|it| it.demand.clone_from(&demand));
                self.outcome.degraded.push(demand.name);
                return true;
            }
        }
        false
    }

    fn refuse(&mut self, flow: usize) {
        let (Some(link), Some(entry)) = (self.failed_link(flow), &mut self.entries[flow]) else {
            return;
        };
        let link = self.model.describe(link);
        let reason = format!("{link} failed, and no other path has room and meets the deadline");
        if let Ok(route) = std::mem::replace(&mut entry.route, Err(reason)) {
            self.load.release(&entry.request.uses(self.model, &route));
        }
        self.outcome.dropped.push(entry.demand.name.clone());
    }
}
