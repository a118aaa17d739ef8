//! What is around one router: its wires, and the receivers behind its edge ports.

use std::collections::VecDeque;

use ldn_api::bounds;
use ldn_api::net::PortId;
use ldn_api::units::Nanos;
use ldn_engine::Frame;
use ldn_planner::model::Model;

use super::hosts::{Leaves, Receiver};
use super::parcel::Parcel;
use crate::report::{Violations, share_of_bound};
use crate::sim::account::Shares;
use crate::sim::wire::Wire;

/// What is on its way to one port, with the times of arrival.
#[derive(Default)]
pub struct Input {
    /// Handed over whole, so that the copying is left to the receiver's thread.
    posted: Vec<(Nanos, Parcel)>,
    in_flight: VecDeque<(Nanos, Parcel)>,
}

impl Input {
    pub fn post(&mut self, sent: &mut Vec<(Nanos, Parcel)>) {
        match self.posted.is_empty() {
            true => std::mem::swap(&mut self.posted, sent),
            false => self.posted.append(sent),
        }
    }

    /// Passes on what has arrived by `now`.
    #[inline]
    pub fn take(&mut self, now: Nanos, mut each: impl FnMut((Nanos, Parcel))) {
        while let Some(packet) = self.in_flight.pop_front_if(|(arrival, _)| *arrival <= now) {
            each(packet);
        }
        for packet in self.posted.drain(..) {
            if packet.0 <= now { each(packet) } else { self.in_flight.push_back(packet) }
        }
    }
}

pub struct Output {
    pub wire: Wire,
    /// What has been sent since the last exchange, with its times of arrival.
    pub sent: Vec<(Nanos, Parcel)>,
}

pub struct Fabric {
    router: usize,
    cycle: Nanos,
    /// By port. Links come first.
    pub outputs: Vec<Output>,
    pub shares: Shares,
    /// What the edge ports have sent in this turn, with the times of its last bits.
    leaving: Vec<(Nanos, Parcel, PortId)>,
    pub receivers: Vec<Receiver>,
    leaves: Leaves,
    /// Since the last exchange, each delivered packet's time and [`share_of_bound`].
    pub delivered: Vec<(Nanos, u64)>,
    pub violations: Violations,
    /// The times that the router has sent a flow's packet.
    pub hops: u64,
}

impl Fabric {
    pub fn new(model: &Model, router: usize, receivers: Vec<Receiver>, leaves: Leaves) -> Self {
        let ports = model.routers[router].links.iter().chain(&model.routers[router].exits);
        let outputs = ports.clone().map(|&id| {
            let channel = &model.channels[id];
            let far_port =
                model.routers[channel.to].links.iter().position(|&back| Some(back) == channel.twin);
            let far_end = far_port.map(|port| (channel.to, PortId(port as u8)));
            Output {
                wire: Wire::new(far_end, channel.rate, channel.delay, Default::default()),
                sent: Vec::new(),
            }
        });
        Self {
            router,
            cycle: model.cycle,
            outputs: outputs.collect(),
            shares: Shares::new(model.cycle, ports.map(|&id| model.capacity(id))),
            leaving: Vec::new(),
            receivers,
            leaves,
            delivered: Vec::new(),
            violations: Violations::default(),
            hops: 0,
        }
    }

    /// Puts a frame on its wire, in the cycle that ends at `boundary`.
    #[inline]
    pub fn send(&mut self, now: Nanos, boundary: Nanos, port: PortId, mut parcel: Parcel) {
        let output = &mut self.outputs[port.index()];
        let left = output.wire.carry(now, bounds::wire_bytes(parcel.length()));
        for packet in parcel.packets() {
            if packet.is_flow() {
                packet.leave(now);
                self.hops += 1;
            }
            if packet.is_gated(output.wire.is_edge()) {
                let bytes = bounds::wire_bytes(packet.length());
                self.violations.over_capacity += u64::from(self.shares.spend(port, bytes));
                self.violations.overruns += u64::from(left > boundary);
            }
        }
        match output.wire.far_end {
            Some(_) => output.sent.push((left + output.wire.delay, parcel)),
            None => self.leaving.push((left, parcel, port)),
        }
    }

    /// Gives the receivers what has left by the edge ports.
    pub fn deliver(&mut self) {
        // Reading ahead lets the fetches from memory overlap.
        std::hint::black_box(
            self.leaving.iter().fold(0, |sum, it| sum ^ it.1.history().0 ^ it.1.history().2.0),
        );
        std::hint::black_box(
            self.receivers.iter().fold(0, |sum, it| {
                sum ^ it.bound.0 ^ it.tally.latencies.last().map_or(0, |it| it.0)
            }),
        );
        for (left, parcel, port) in self.leaving.drain(..) {
            let place = match parcel.tree() {
                Some(tree) => self.leaves.get(&(tree, port)).copied(),
                None => parcel.receiver_at(self.router),
            };
            let receiver = place.and_then(|it| self.receivers.get_mut(it));
            match receiver.filter(|it| it.length == parcel.bytes().len()) {
                Some(receiver) => {
                    let latency = receiver.take(&parcel, left, self.cycle);
                    self.delivered.push((left, share_of_bound(latency, receiver.bound)));
                }
                None => self.violations.corrupt += 1,
            }
            parcel.recycle();
        }
    }
}
