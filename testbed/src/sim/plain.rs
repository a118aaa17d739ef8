//! An ideal router without LDN, for the baselines.

use std::collections::VecDeque;

use ldn_api::net::PortId;

use super::packet::Packet;
use super::{Happening, Simulation};
use crate::scenario::{Class, Contestant, NodeId};

/// Linux's default queue length.
const LIMIT: usize = 1_000;

#[derive(Default)]
pub struct PlainQueue {
    /// High priority, then low.
    bands: [VecDeque<Packet>; 2],
    is_sending: bool,
}

impl Simulation<'_> {
    pub(super) fn queue_plain(&mut self, node: NodeId, packet: Packet) {
        let Some((flow, port)) =
            packet.tag.and_then(|tag| Some((tag.flow, self.kernel_route(node, tag.flow)?)))
        else {
            return;
        };
        let is_low = self.contestant == Contestant::Fifo
            || self.scenario.flows[flow].class == Class::BestEffort;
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
