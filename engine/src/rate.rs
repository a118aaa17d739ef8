//! The way of a packet of the rate class. It carries its path, like a cyclic one, and its top label
//! names its reservation on each out-port.

use ldn_api::config::Role;
use ldn_api::counters::DropReason;
use ldn_api::net::PortId;
use ldn_api::units::Rate;

use crate::clock::Time;
use crate::egress::FairQueue;
use crate::engine::Engine;
use crate::handover::Message;
use crate::io::{Frame, Io};
use crate::shaper::{Bucket, FlowId};
use crate::way::{Outcome, Tables, next_ttl, push, swap};
use crate::wire::ethernet;
use crate::wire::label::{self, CycleLabel, Kind};

impl<F: Frame> Engine<F> {
    /// Sets a label's rate on a port, in that port's worker, or with `None` ends the reservation.
    /// A port that has no scheduler takes the `spare` one, and a port that no longer needs one
    /// gives it up. Returns what the caller must free.
    pub fn reserve(
        &mut self,
        io: &mut impl Io<Frame = F>,
        (port, label): (PortId, u16),
        rate: Option<Rate>,
        spare: Option<Box<FairQueue>>,
    ) -> Option<Box<FairQueue>> {
        self.ports[port.index()].egress.reserve(label, rate, spare, &mut self.store, io)
    }

    /// The ingress gateway: the leaky buckets, and the labels.
    pub(crate) fn admit_rate(
        &mut self,
        io: &mut impl Io,
        flow: FlowId,
        (label, peak): (u16, Option<&mut Bucket>),
        arrived: Time,
        frame: &mut F,
    ) -> Outcome<PortId> {
        let flow = self.flows.get_mut(flow).ok_or(DropReason::UnknownFlow)?;
        let (charge, ttl) = flow.police_ip(io, frame, arrived)?;
        if peak.is_some_and(|peak| !peak.take(charge, arrived)) {
            return Err(flow.retract(charge));
        }
        let tables = Tables { ports: &self.ports, routes: &self.routes, salt: self.salt };
        let way = tables.planned(flow.port.ok_or(DropReason::NoRoute)?)?;
        let top = CycleLabel { cycle: label, late: false, bottom: flow.links().is_empty(), ttl };
        match way.role {
            Role::Core => push(io, frame, &way, top.emit_as(Kind::Rate), flow.links())?,
            Role::Edge => tables.deliver(io, frame, &way, top)?,
        }
        Ok(way.port)
    }

    /// The core and the egress gateway: pop a link label.
    pub(crate) fn relay_rate(
        &self,
        io: &mut impl Io,
        carried: CycleLabel,
        frame: &mut F,
    ) -> Outcome<PortId> {
        let stack = &frame.bytes()[ethernet::HEADER..];
        let link = label::parse_link(&stack[label::SIZE..]).filter(|_| !carried.bottom);
        let (link, bottom) = link.ok_or(DropReason::Malformed)?;
        let top = CycleLabel {
            bottom,
            ttl: next_ttl(io, carried.ttl, || label::payload(stack))?,
            ..carried
        };
        let tables = self.tables();
        let way = tables.planned(self.out_port(link)?)?;
        frame.trim_front(label::SIZE);
        match way.role {
            Role::Core => swap(io, frame, &way, top.emit_as(Kind::Rate))?,
            Role::Edge => {
                frame.trim_front(label::SIZE);
                tables.deliver(io, frame, &way, top)?;
            }
        }
        Ok(way.port)
    }

    pub(crate) fn join_rate(
        &mut self,
        io: &mut impl Io<Frame = F>,
        out: PortId,
        label: u16,
        frame: F,
    ) {
        let port = &mut self.ports[out.index()];
        if let other = port.worker
            && other != self.worker
        {
            return self.pass(io, other, Message::Reserved { port: out, label, frame });
        }
        if port.tcqf.is_some() {
            return self.discard(io, out, frame, DropReason::WrongPort);
        }
        self.busy |= 1 << out.0;
        port.egress.join_rate(label, frame, &mut self.store, io);
    }
}
