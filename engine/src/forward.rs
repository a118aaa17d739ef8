//! A packet's way from its in-port to the FIFO of its cycle.
//!
//! The steps are forced inline, so that the frame and its booking stay in registers. Passing them
//! through memory took most of a packet's time.

use ldn_api::config::Role;
use ldn_api::counters::DropReason;
use ldn_api::net::{LinkLabel, Mac, PortId};
use ldn_api::units::Nanos;

use crate::clock::{Cycle, Time};
use crate::egress::Booking;
use crate::engine::{Engine, Interface, Port};
use crate::io::{Class, Frame, Io, Trouble};
use crate::routes::{self, NextHop, Routes};
use crate::shaper::FlowId;
use crate::wire::label::{self, CycleLabel};
use crate::wire::{ethernet, ip};

type Outcome<T> = Result<T, DropReason>;

impl<F: Frame> Engine<F> {
    /// Starts to fetch a flow's state from memory. Calling it for a whole batch before
    /// [`Self::receive`] lets the fetches overlap.
    #[inline(always)]
    pub fn expect(&self, flow: FlowId) {
        self.flows.touch(flow);
    }

    /// Takes a frame that `arrived` on `port`, by the host's monotonic clock. For the kernel's
    /// classes, `port` is the one by which the frame is to leave.
    #[inline(always)]
    pub fn receive(
        &mut self,
        io: &mut impl Io<Frame = F>,
        port: PortId,
        class: Class,
        arrived: Nanos,
        frame: F,
    ) {
        let arrived = self.now.time - self.clock.span(self.host.0.saturating_sub(arrived.0));
        self.forward(io, port, class, arrived, frame);
    }

    /// Takes a batch from one port. A caller that gives all its frames one kind of class gets a
    /// loop with the steps of that kind alone.
    #[inline(never)]
    pub fn receive_all(
        &mut self,
        io: &mut impl Io<Frame = F>,
        port: PortId,
        arrivals: impl Iterator<Item = (Class, Nanos, F)>,
    ) {
        for (class, arrived, frame) in arrivals {
            self.receive(io, port, class, arrived, frame);
        }
    }

    #[inline(always)]
    pub(crate) fn forward(
        &mut self,
        io: &mut impl Io<Frame = F>,
        port: PortId,
        class: Class,
        arrived: Time,
        mut frame: F,
    ) {
        let ether_type = ethernet::split(frame.bytes()).map(|(ether_type, _)| ether_type);
        let outcome = match (class, self.ports[port.index()].role, ether_type) {
            (Class::Core, Role::Core, Some(ethernet::MPLS)) => {
                self.relay(io, port, arrived, &mut frame)
            }
            (Class::Core, Role::Core, Some(ethernet::PROBE)) => {
                return self.receive_probe(io, port, arrived, frame);
            }
            (Class::Core, Role::Core, _) => Err(DropReason::Malformed),
            (Class::Flow(flow), Role::Edge, _) if self.is_shaped_elsewhere(flow) => {
                return self.pass_arrival(io, self.shaping_worker, port, class, arrived, frame);
            }
            (Class::Flow(flow), Role::Edge, _) => self.admit(io, flow, arrived, &mut frame),
            (Class::NetworkControl | Class::BestEffort, ..) => {
                return self.queue_best_effort(io, port, class, frame);
            }
            _ => Err(DropReason::WrongPort),
        };
        self.ports[port.index()].egress.traffic.received += 1;
        match outcome {
            Ok((out, booking)) => self.join_cycle(io, out, booking, frame),
            Err(reason) => self.discard(io, port, frame, reason),
        }
    }

    #[inline(always)]
    fn is_shaped_elsewhere(&self, flow: FlowId) -> bool {
        self.worker != self.shaping_worker && self.flows.get(flow).is_none()
    }

    #[inline(always)]
    pub(crate) fn join_cycle(
        &mut self,
        io: &mut impl Io<Frame = F>,
        out: PortId,
        booking: Booking,
        frame: F,
    ) {
        let port = &mut self.ports[out.index()];
        if port.worker != self.worker {
            return self.pass_booked(io, out, booking, frame);
        }
        self.busy |= 1 << out.0;
        port.egress.join_cycle(&self.now, frame, booking, &mut self.store, io);
    }

    /// The ingress gateway: police, shape, label.
    #[inline(always)]
    fn admit(
        &mut self,
        io: &mut impl Io,
        flow: FlowId,
        arrived: Time,
        frame: &mut F,
    ) -> Outcome<(PortId, Booking)> {
        let flow = self.flows.get_mut(flow).ok_or(DropReason::UnknownFlow)?;
        let (ether_type, packet) = ethernet::split(frame.bytes()).ok_or(DropReason::Malformed)?;
        let header = ip::Header::parse(packet).filter(|header| header.ether_type() == ether_type);
        let header = header.ok_or(DropReason::Malformed)?;
        let length = header.length();
        let charge = flow.police(length, arrived).inspect_err(|&reason| {
            if reason == DropReason::Oversize {
                io.escalate(Trouble::TooBig { mtu: flow.max_packet }, packet);
            }
        })?;
        let ttl = next_ttl(io, header.ttl(), || Some(packet))?;
        let tables = Tables { ports: &self.ports, routes: &self.routes, salt: self.salt };
        let way = match flow.port {
            Some(port) => tables.planned(port)?,
            None => tables.routed(&header)?,
        };
        let cycle = flow.shape(charge, self.now.cycle_at(arrived));
        let links = flow.links();
        frame.truncate(ethernet::HEADER + length);
        let top =
            CycleLabel { cycle: cycle.low_bits(), late: false, bottom: links.is_empty(), ttl };
        match way.role {
            Role::Core => push(io, frame, &way, top, links)?,
            Role::Edge => tables.deliver(io, frame, &way, top)?,
        }
        Ok((way.port, Booking { cycle, arrived, late: false, routed: way.hop.is_some() }))
    }

    /// The core and the egress gateway: map, then swap or strip.
    #[inline(always)]
    fn relay(
        &mut self,
        io: &mut impl Io,
        port: PortId,
        arrived: Time,
        frame: &mut F,
    ) -> Outcome<(PortId, Booking)> {
        // Something must follow the cycle label. Checking for it here spares the later checks.
        let stack =
            frame.bytes().get(ethernet::HEADER..).filter(|stack| stack.len() >= 2 * label::SIZE);
        let stack = stack.ok_or(DropReason::Malformed)?;
        let carried = CycleLabel::parse(stack).ok_or(DropReason::Malformed)?;
        let (cycle, late) = self.map(port, carried, arrived)?;
        let ttl = next_ttl(io, carried.ttl, || label::payload(stack))?;
        let below = &stack[label::SIZE..];
        let tables = Tables { ports: &self.ports, routes: &self.routes, salt: self.salt };
        let (way, bottom) = if carried.bottom {
            (tables.routed(&ip::Header::parse(below).ok_or(DropReason::Malformed)?)?, true)
        } else {
            let (link, bottom) = label::parse_link(below).ok_or(DropReason::Malformed)?;
            let out = self.by_label.get(usize::from(link.0)).copied().flatten();
            let way = tables.planned(out.ok_or(DropReason::UnknownLink)?)?;
            frame.trim_front(label::SIZE);
            (way, bottom)
        };
        let top = CycleLabel { cycle: cycle.low_bits(), late, bottom, ttl };
        match way.role {
            Role::Core => swap(io, frame, &way, top)?,
            Role::Edge => {
                frame.trim_front(label::SIZE);
                tables.deliver(io, frame, &way, top)?;
            }
        }
        Ok((way.port, Booking { cycle, arrived, late, routed: way.hop.is_some() }))
    }

    /// Turns a neighbour's cycle into ours, and says whether the packet counts as late.
    #[inline(always)]
    fn map(&mut self, port: PortId, carried: CycleLabel, arrived: Time) -> Outcome<(Cycle, bool)> {
        let port = &mut self.ports[port.index()];
        let offset = port.peer.offset.ok_or(DropReason::Unmapped)?;
        let arrival = self.now.cycle_at(arrived);
        let mapped = arrival.nearest_with(carried.cycle.wrapping_add(offset));
        if mapped - arrival > self.furthest {
            return Err(DropReason::TooEarly);
        }
        if mapped > port.latest {
            port.latest = mapped;
        }
        // A mapping that has just moved back leads into cycles that the old one already filled.
        // Such a packet goes behind those, as late traffic.
        if mapped <= port.remapped_at {
            std::hint::cold_path();
            return Ok((port.remapped_at, true));
        }
        Ok((mapped, carried.late | port.peer.unsettled))
    }

    #[inline(never)]
    fn queue_best_effort(
        &mut self,
        io: &mut impl Io<Frame = F>,
        id: PortId,
        class: Class,
        frame: F,
    ) {
        let port = &mut self.ports[id.index()];
        port.egress.traffic.best_effort_received += 1;
        if port.interface.is_none() {
            return self.discard(io, id, frame, DropReason::LinkDown);
        }
        self.busy |= 1 << id.0;
        let control = class == Class::NetworkControl;
        port.egress.join_best_effort(&self.now, frame, control, &mut self.store, io);
    }

    #[cold]
    pub(crate) fn discard(
        &mut self,
        io: &mut impl Io<Frame = F>,
        port: PortId,
        frame: F,
        reason: DropReason,
    ) {
        self.ports[port.index()].egress.drops.count(reason);
        io.release(frame);
    }
}

/// An out-port that is up. It refers to the addresses, because copies of their six bytes on the
/// stack stall the processor's loads.
struct Way<'a> {
    port: PortId,
    role: Role,
    interface: &'a Interface,
    /// The router at the other end of a core port.
    peer: Option<&'a Mac>,
    /// The route that chose it, unless a planned path did.
    hop: Option<&'a NextHop>,
}

/// What finding a way reads.
struct Tables<'a, F> {
    ports: &'a [Port<F>],
    routes: &'a Routes,
    salt: u64,
}

impl<'a, F> Tables<'a, F> {
    #[inline(always)]
    fn planned(&self, id: PortId) -> Outcome<Way<'a>> {
        let port = self.ports.get(id.index()).ok_or(DropReason::NoRoute)?;
        let interface = port.interface.as_ref().ok_or(DropReason::LinkDown)?;
        Ok(Way { port: id, role: port.role, interface, peer: port.peer.mac.as_ref(), hop: None })
    }

    /// Only the addresses choose among equal routes, so a flow between two hosts keeps to one
    /// path whatever its ports, and even if it is fragmented.
    #[inline(always)]
    fn routed(&self, header: &ip::Header) -> Outcome<Way<'a>> {
        let destination = header.destination();
        let key = (self.salt, header.source(), destination);
        let hop =
            routes::choose(self.routes.next_hops(destination), key, |id| self.planned(id).is_ok());
        Ok(Way { hop, ..self.planned(hop.ok_or(DropReason::NoRoute)?.port)? })
    }

    /// Readies a frame that holds a bare IP packet for a host. `top` is the label that it would
    /// have had.
    #[inline(always)]
    fn deliver(
        &self,
        io: &mut impl Io,
        frame: &mut impl Frame,
        way: &Way,
        top: CycleLabel,
    ) -> Outcome<()> {
        let packet = frame.bytes().get(ethernet::HEADER..).unwrap_or_default();
        // A path cannot go on beyond an edge port.
        let header =
            ip::Header::parse(packet).filter(|_| top.bottom).ok_or(DropReason::Malformed)?;
        let (length, ether_type, destination) =
            (header.length(), header.ether_type(), header.destination());
        check_mtu(io, way, length, || Some((0, packet)))?;
        let on_this_port =
            || self.routes.next_hops(destination).iter().find(|hop| hop.port == way.port);
        let mac = self.routes.resolve(way.port, way.hop.or_else(on_this_port), destination);
        let mac = mac.map_err(|address| {
            io.escalate(Trouble::Unresolved { port: way.port, address }, packet);
            DropReason::NoNeighbour
        })?;
        frame.truncate(ethernet::HEADER + length);
        let packet = ethernet::emit(frame.bytes_mut(), &mac, &way.interface.mac, ether_type);
        ip::lower_ttl(packet.ok_or(DropReason::Malformed)?, top.ttl);
        Ok(())
    }
}

/// The TTL for the next link. Labels carry it between the gateways (RFC 3443's uniform model).
#[inline(always)]
fn next_ttl<'a>(
    io: &mut impl Io,
    ttl: u8,
    packet: impl FnOnce() -> Option<&'a [u8]>,
) -> Outcome<u8> {
    if ttl > 1 {
        return Ok(ttl - 1);
    }
    std::hint::cold_path();
    if let Some(packet) = packet() {
        io.escalate(Trouble::TtlExpired, packet);
    }
    Err(DropReason::TtlExpired)
}

/// Checks that `length` bytes fit the out-port. If not, `parts` gives the bytes of labels and the
/// IP packet, so that the sender can be told what does fit.
#[inline(always)]
fn check_mtu<'a>(
    io: &mut impl Io,
    way: &Way,
    length: usize,
    parts: impl FnOnce() -> Option<(usize, &'a [u8])>,
) -> Outcome<()> {
    if length <= way.interface.mtu.into() {
        return Ok(());
    }
    std::hint::cold_path();
    if let Some((labels, packet)) = parts() {
        io.escalate(
            Trouble::TooBig { mtu: way.interface.mtu.saturating_sub(labels as u16) },
            packet,
        );
    }
    Err(DropReason::TooBig)
}

/// Puts a label stack in front of a bare IP packet.
#[inline(always)]
fn push(
    io: &mut impl Io,
    frame: &mut impl Frame,
    way: &Way,
    top: CycleLabel,
    links: &[LinkLabel],
) -> Outcome<()> {
    if !frame.grow_front((1 + links.len()) * label::SIZE) {
        return Err(DropReason::TooBig);
    }
    let entries = frame.bytes_mut()[ethernet::HEADER + label::SIZE..].as_chunks_mut().0;
    for (index, (entry, &link)) in entries.iter_mut().zip(links).enumerate() {
        *entry = label::emit_link(link, index + 1 == links.len());
    }
    swap(io, frame, way, top)
}

/// Writes the Ethernet header and the top label for the next router.
#[inline(always)]
fn swap(io: &mut impl Io, frame: &mut impl Frame, way: &Way, top: CycleLabel) -> Outcome<()> {
    let peer = way.peer.ok_or(DropReason::NoNeighbour)?;
    let stack = ethernet::emit(frame.bytes_mut(), peer, &way.interface.mac, ethernet::MPLS);
    let stack = stack.ok_or(DropReason::Malformed)?;
    *stack.first_chunk_mut().ok_or(DropReason::Malformed)? = top.emit();
    let stack = &*stack;
    check_mtu(io, way, stack.len(), || {
        label::payload(stack).map(|packet| (stack.len() - packet.len(), packet))
    })
}
