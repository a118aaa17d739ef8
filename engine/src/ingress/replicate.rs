//! The way of a packet that has a service: copied at the ingress, timed along each path, and taken
//! by its [`Sink`] at the egress. The core still keeps nothing for it.
//!
//! Its elapsed time is the time at the opening of the cycle in its label. So a router adds the l
//! of the link, which its probes have measured, and no moment of sending needs a stamp.

use ldn_api::admission::Grant;
use ldn_api::counters::DropReason;
use ldn_api::flow::Flow;
use ldn_api::net::{LinkLabel, PortId};
use ldn_api::units::Nanos;

use crate::driver::{Frame, Io};
use crate::engine::Engine;
use crate::facts::{Booking, FlowId, Onward, Outcome, Time};
use crate::ways::check_mtu;
use crate::wire::ethernet;
use crate::wire::label::{self, CycleLabel};
use crate::wire::service::{BELOW, ELAPSED_AT, SEQUENCE_MASK, Trailer, parse_elapsed};

/// What an ingress gateway keeps for a service.
#[derive(Clone, Debug)]
pub struct Source {
    label: u16,
    pub sequence: u32,
    is_ethernet: bool,
    is_constant: bool,
    /// Constant latency gives bursts back, and the edge port has room only for the envelope's. If
    /// more than that could pass within the shaping bound, excess is marked, and the sink paces it.
    marks_excess: bool,
    /// Each path's first port, and the labels that follow it.
    members: Vec<(PortId, Vec<LinkLabel>)>,
}

impl Source {
    pub fn new(flow: &Flow, grant: &Grant) -> Option<Self> {
        let service = flow.service.as_ref()?;
        let members = grant.starts.iter().flatten().zip(flow.paths());
        Some(Self {
            label: service.label,
            sequence: 0,
            is_ethernet: flow.matches.is_ethernet(),
            is_constant: service.constant_latency,
            marks_excess: service.constant_latency && !grant.shaping.is_tight,
            members: members
                .map(|(&(port, _), path)| (port, path.iter().skip(1).copied().collect()))
                .collect(),
        })
    }
}

/// What all copies of a packet have in common.
#[derive(Clone, Copy)]
struct Launch {
    booking: Booking,
    elapsed: i64,
    ttl: u8,
}

impl<F: Frame> Engine<F> {
    /// The ingress gateway: police and shape once, and then label a copy for each path.
    pub(crate) fn replicate(
        &mut self,
        io: &mut impl Io<Frame = F>,
        (port, flow): (PortId, FlowId),
        source: &mut Source,
        arrived: Time,
        mut frame: F,
    ) {
        let launch = match self.admit_served(io, flow, source, arrived, &mut frame) {
            Ok(launch) => launch,
            Err(reason) => return self.discard(io, port, frame, reason),
        };
        source.sequence = source.sequence.wrapping_add(1) & SEQUENCE_MASK;
        for member in 1..source.members.len() {
            let egress = &mut self.ports[port.index()].egress;
            egress.traffic.copies += 1;
            match io.duplicate(&frame) {
                Some(copy) => self.launch(io, port, source, member, launch, copy),
                None => egress.drops.count(DropReason::QueueFull),
            }
        }
        self.launch(io, port, source, 0, launch, frame);
    }

    /// Leaves the payload behind the room for an Ethernet header.
    fn admit_served(
        &mut self,
        io: &mut impl Io,
        flow: FlowId,
        source: &Source,
        arrived: Time,
        frame: &mut F,
    ) -> Outcome<Launch> {
        let flow = self.flows.get_mut(flow).ok_or(DropReason::UnknownFlow)?;
        let before = flow.conforming();
        let (charge, ttl) = if source.is_ethernet {
            let charge = flow.police(frame.bytes().len(), arrived, self.store.unclaimed())?;
            frame
                .grow_front(ethernet::HEADER)
                .then_some((charge, u8::MAX))
                .ok_or(DropReason::TooBig)?
        } else {
            flow.police_ip(io, frame, arrived, self.store.unclaimed())?
        };
        let (cycle, late) = flow.shape(charge, arrived, &self.now);
        let is_marked = source.marks_excess && flow.conforming() == before;
        let late = late || (is_marked && flow.is_late(arrived, self.now.start_of(cycle), Nanos(0)));
        let elapsed = if source.is_constant { self.now.start_of(cycle) - arrived } else { 0 };
        Ok(Launch { booking: Booking { cycle, arrived, late, routed: false }, elapsed, ttl })
    }

    fn launch(
        &mut self,
        io: &mut impl Io<Frame = F>,
        port: PortId,
        source: &Source,
        member: usize,
        launch: Launch,
        mut frame: F,
    ) {
        let (out, links) = &source.members[member];
        if !frame.grow_front(BELOW - ethernet::HEADER + links.len() * label::SIZE + Trailer::SIZE) {
            return self.discard(io, port, frame, DropReason::TooBig);
        }
        let (entries, rest) = frame.bytes_mut()[BELOW..].split_at_mut(links.len() * label::SIZE);
        for (entry, &link) in entries.as_chunks_mut().0.iter_mut().zip(links) {
            *entry = label::emit_link(link, false);
        }
        let trailer =
            Trailer { label: source.label, member: member as u8, sequence: source.sequence };
        rest[..Trailer::SIZE].copy_from_slice(&trailer.emit());
        let Launch { booking, elapsed, ttl } = launch;
        let verdict = self.ways.relabel_timed(io, &mut frame, *out, (booking, elapsed, ttl));
        self.follow(io, port, verdict, frame);
    }

    /// The egress gateway, in the out-port's worker: strip, eliminate, order.
    pub(crate) fn terminate(
        &mut self,
        io: &mut impl Io<Frame = F>,
        out: PortId,
        booking: Booking,
        mut frame: F,
    ) {
        match self.unwrap(io, out, &mut frame) {
            Ok((trailer, elapsed)) => {
                let origin = self.now.start_of(booking.cycle) - i64::from(elapsed);
                self.join_sink(io, out, (trailer, booking, origin), frame);
            }
            Err(reason) => self.discard(io, out, frame, reason),
        }
    }

    pub(crate) fn join_sink(
        &mut self,
        io: &mut impl Io<Frame = F>,
        out: PortId,
        (trailer, booking, origin): (Trailer, Booking, Time),
        frame: F,
    ) {
        // While the frame waited for its address, the sink may have gone.
        match self.sinks.get(trailer.label).filter(|sink| sink.port == out) {
            None => self.discard(io, out, frame, DropReason::UnknownService),
            Some(sink) if !sink.is_ethernet && ethernet::is_unaddressed(frame.bytes()) => {
                self.await_address(io, out, Onward::Sink(trailer, booking, origin), frame);
            }
            Some(_) => self.with_sink(io, trailer.label, |sink, drain| {
                sink.take(drain, trailer, booking, origin, frame)
            }),
        }
    }

    /// Makes the frame what the host is to get.
    fn unwrap(&self, io: &mut impl Io, out: PortId, frame: &mut F) -> Outcome<(Trailer, u32)> {
        let bytes = frame.bytes();
        let fields =
            label::parse_top(&bytes[ethernet::HEADER..]).zip(parse_elapsed(&bytes[ELAPSED_AT..]));
        let (((_, top), elapsed), trailer) =
            fields.zip(Trailer::parse(&bytes[BELOW..])).ok_or(DropReason::Malformed)?;
        let sink = self
            .sinks
            .get(trailer.label)
            .filter(|sink| sink.port == out)
            .ok_or(DropReason::UnknownService)?;
        let (tables, stack) = (&self.ways, BELOW + Trailer::SIZE - ethernet::HEADER);
        let way = tables.planned(out)?;
        if sink.is_ethernet {
            frame.trim_front(ethernet::HEADER + stack);
            let payload = ethernet::untagged_length(frame.bytes()).ok_or(DropReason::Malformed)?;
            check_mtu(io, &way, payload, || None)?;
        } else {
            frame.trim_front(stack);
            tables.deliver(io, frame, &way, CycleLabel { bottom: true, ..top })?;
        }
        Ok((trailer, elapsed))
    }
}
