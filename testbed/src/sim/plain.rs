//! An ideal router without LDN, for the baselines.

use std::collections::{HashMap, VecDeque};

use ldn_api::bounds::wire_bytes;
use ldn_api::net::PortId;
use ldn_api::units::{Bytes, Nanos, Rate};

use super::packet::Packet;
use super::{Happening, Simulation};
use crate::scenario::{Class, Contestant, LinkId, NodeId, Scenario};

/// Linux's default queue length.
const LIMIT: usize = 1_000;

#[derive(Default)]
pub struct PlainQueue {
    /// High priority, then low.
    bands: [VecDeque<Packet>; 2],
    is_sending: bool,
    /// By flow, an HTB class that does not borrow: its rate, and when it may next send.
    classes: HashMap<usize, (Rate, Nanos)>,
}

impl PlainQueue {
    pub fn new(scenario: &Scenario, node: NodeId, link: LinkId, contestant: Contestant) -> Self {
        let has_classes = contestant == Contestant::Htb && scenario.links[link].bottleneck;
        let classes = has_classes.then(|| scenario.htb_classes(node, link)).into_iter().flatten();
        let classes = classes.filter(|class| !class.borrows);
        Self {
            classes: classes.map(|it| (it.flow, (it.rate, Nanos(0)))).collect(),
            ..Self::default()
        }
    }
}

/// A link's metric for routing by delay. None is free.
fn metric(scenario: &Scenario, link: LinkId) -> Nanos {
    scenario.links[link].delay + scenario.links[link].rate.time_for(Bytes(1_538))
}

/// By node, the least delay to `to`.
pub fn delays_to(scenario: &Scenario, to: NodeId) -> Vec<Nanos> {
    let (mut delays, mut changed) =
        (vec![Nanos(u64::MAX); scenario.nodes.len()], VecDeque::from([to]));
    delays[to] = Nanos(0);
    while let Some(node) = changed.pop_front() {
        for &link in &scenario.nodes[node].links {
            let (peer, delay) = (scenario.peer(node, link), delays[node] + metric(scenario, link));
            if delay < delays[peer] {
                delays[peer] = delay;
                changed.push_back(peer);
            }
        }
    }
    delays
}

impl Simulation<'_> {
    fn plain_route(&mut self, node: NodeId, flow: usize) -> Option<PortId> {
        let (scenario, delays) = (self.scenario, &self.delays);
        let ports = (0..).map(PortId).zip(&scenario.nodes[node].links).filter(|&(_, &link)| {
            match self.contestant {
                Contestant::Ecmp => {
                    delays[scenario.peer(node, link)] + metric(scenario, link) == delays[node]
                }
                _ => delays[scenario.peer(node, link)] < delays[node],
            }
        });
        match (self.contestant, flow) {
            (Contestant::Ecmp | Contestant::Spread, 0) => {
                self.rng.choice(ports.map(|(port, _)| port).collect::<Vec<_>>())
            }
            _ => self.kernel_route(node, flow),
        }
    }

    pub(super) fn queue_plain(&mut self, node: NodeId, packet: Packet) {
        let Some((flow, port)) =
            packet.tag.and_then(|tag| Some((tag.flow, self.plain_route(node, tag.flow)?)))
        else {
            return;
        };
        match self.plain_queues[node][port.index()].classes.get_mut(&flow) {
            Some((rate, free_at)) => {
                let at = self.now.max(*free_at);
                *free_at = at + rate.time_for(Bytes(wire_bytes(packet.length())));
                self.agenda.add(at, Happening::Shaped(node, port, packet));
            }
            None => self.join_plain(node, port, packet),
        }
    }

    pub(super) fn join_plain(&mut self, node: NodeId, port: PortId, packet: Packet) {
        let is_low = !matches!(self.contestant, Contestant::Priority | Contestant::Htb)
            || packet
                .tag
                .is_some_and(|tag| self.scenario.flows[tag.flow].class == Class::BestEffort);
        let queue = &mut self.plain_queues[node][port.index()];
        let band = &mut queue.bands[usize::from(is_low)];
        if band.len() < LIMIT {
            band.push_back(packet);
        }
        if !queue.is_sending {
            self.serve_plain(node, port);
        }
    }

    pub(super) fn serve_plain(&mut self, node: NodeId, port: PortId) {
        let queue = &mut self.plain_queues[node][port.index()];
        let next = queue.bands.iter_mut().find_map(VecDeque::pop_front);
        queue.is_sending = next.is_some();
        if let Some(packet) = next {
            self.emit(node, port, packet);
            self.agenda.add(self.wires[node][port.index()].free_at(), Happening::Idle(node, port));
        }
    }
}
