//! A packet's way through the stages, from its in-port to a queue of its out-port.
//!
//! The usual packet's steps are forced inline, so that the frame and its booking stay in registers.
//! Passing them through memory took most of its time. Every other packet leaves that way early.

use ldn_api::config::Role;
use ldn_api::counters::DropReason;
use ldn_api::limits;
use ldn_api::net::PortId;
use ldn_api::units::Nanos;

use super::Engine;
use crate::driver::{Class, Frame, Handover, Io, Message};
use crate::facts::{Booking, FlowId, Onward, Time, Verdict};
use crate::ingress::{Admitted, Launch};
use crate::rate;

use crate::ways::Packet;
use crate::wire::ethernet;
use crate::wire::label::{self, CycleLabel, Kind};
use crate::wire::pack::{self, Entries};
use crate::wire::tree::Fork;

impl<F: Frame> Engine<F> {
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
        if self.ways.is_strangers(port, frame.bytes()) && class == Class::Core {
            return self.refuse(io, port, frame, DropReason::Stranger);
        }
        self.forward(io, port, class, self.present.time_of(arrived), frame);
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
        if self.ways.port(port).peer.has_strangers {
            std::hint::cold_path();
            return arrivals.for_each(|arrival| self.receive_warily(io, port, arrival));
        }
        for (class, arrived, frame) in arrivals {
            self.forward(io, port, class, self.present.time_of(arrived), frame);
        }
    }

    #[inline(never)]
    fn receive_warily(&mut self, io: &mut impl Io<Frame = F>, port: PortId, it: (Class, Nanos, F)) {
        self.receive(io, port, it.0, it.1, it.2);
    }

    /// Takes what another worker gave to [`Io::hand_over`].
    #[inline]
    pub fn accept(&mut self, io: &mut impl Io<Frame = F>, Handover(message): Handover<F>) {
        match message {
            Message::Onward { port, onward, frame } => self.join(io, port, onward, frame),
            Message::Arrival { port, class, time, frame } => {
                self.forward(io, port, class, time, frame)
            }
            Message::Probe { port, frame } => self.drain(io).hold_probe(port, frame),
            Message::Timing { port, peer, clock, lead } => {
                self.present.follow(clock, lead);
                self.set_peer(port, peer);
            }
        }
    }

    /// A packet's whole way: the ingress or the relay gives a verdict, and the egress takes it.
    #[inline(always)]
    fn forward(
        &mut self,
        io: &mut impl Io<Frame = F>,
        port: PortId,
        class: Class,
        time: Time,
        mut frame: F,
    ) {
        let (now, ways) = (self.present.now(), &self.ways);
        let packet = &mut Packet { frame: &mut frame, port, time, now, ways, io };
        let verdict = match (class, ways.port(port).role, ethernet::split(packet.frame.bytes())) {
            (Class::Flow(id), Role::Edge, _) => match self.ingress.pass(packet, id) {
                Err(DropReason::Policed) => return self.admit_other(io, port, id, time, frame),
                verdict => verdict,
            },
            (Class::Core, Role::Core, Some((ethernet::MPLS, stack)))
                if let Some(top) = CycleLabel::parse(stack) =>
            {
                self.relay.take(packet, top)
            }
            (Class::Core, Role::Core, Some((ethernet::PROBE, _))) => {
                return match pack::is_packed(frame.bytes()) {
                    true => self.unpack(io, port, time, frame),
                    false => self.receive_probe(io, port, time, frame),
                };
            }
            (Class::Core, Role::Core, _) => return self.relay_other(io, port, time, frame),
            (Class::NetworkControl | Class::BestEffort, ..) => {
                return self.best_effort(io, port, class, frame);
            }
            _ => Err(DropReason::WrongPort),
        };
        self.egress.traffic(port).received += 1;
        match verdict {
            Ok((out, booking)) => self.join(io, out, Onward::Cycle(booking), frame),
            Err(reason) => self.egress.discard(io, port, frame, reason),
        }
    }

    /// Each packet of a packed frame goes on as if it had come alone, in a frame of its own: they
    /// part for several ports, cycles and workers, and a buffer that they shared would be held by
    /// the slowest. The copy takes a few nanoseconds.
    #[inline(never)]
    fn unpack(&mut self, io: &mut impl Io<Frame = F>, port: PortId, time: Time, whole: F) {
        let Some(entries) = Entries::parse(whole.bytes()) else {
            return self.refuse(io, port, whole, DropReason::Malformed);
        };
        let is_wary = self.ways.port(port).peer.has_strangers;
        for (index, entry) in entries.enumerate() {
            let Some(mut packet) = self.egress.frame_for(io, port, ethernet::HEADER + entry.len())
            else {
                continue;
            };
            pack::restore(packet.bytes_mut(), whole.bytes(), entry);
            io.unpacked(port, (&whole, index), &mut packet);
            match is_wary && self.ways.is_strangers(port, packet.bytes()) {
                true => self.refuse(io, port, packet, DropReason::Stranger),
                false => self.forward(io, port, Class::Core, time, packet),
            }
        }
        self.egress.traffic(port).packed_frames_received += 1;
        io.release(whole);
    }

    /// A packet that needs patience, or whose flow is more than cyclic or is not in this worker.
    #[inline(never)]
    fn admit_other(
        &mut self,
        io: &mut impl Io<Frame = F>,
        port: PortId,
        id: FlowId,
        time: Time,
        mut frame: F,
    ) {
        let room = match self.ingress.kind(id) {
            None if let Some(worker) = self.ingress.elsewhere() => {
                let class = Class::Flow(id);
                return self.pass(io, worker, Message::Arrival { port, class, time, frame });
            }
            Some(Kind::Deadline) => self.egress.urgent_room(),
            _ => self.egress.store().unclaimed(),
        };
        self.egress.traffic(port).received += 1;
        let (now, ways) = (self.present.now(), &self.ways);
        let packet = &mut Packet { frame: &mut frame, port, time, now, ways, io };
        let verdict = match self.ingress.admit(packet, id, room) {
            Ok(Admitted::Labelled(out, onward)) => Ok((out, onward)),
            Ok(Admitted::Unsteered(allowance, ttl)) => {
                self.deadline.admit(packet, (allowance, ttl), &self.egress.urgent_backlog(now))
            }
            Ok(Admitted::Replicated(launch)) => {
                return self.replicate(io, (port, time), &launch, frame);
            }
            Err(reason) => Err(reason),
        };
        self.follow(io, port, verdict, frame);
    }

    /// Sends a copy by each port on which the flow starts, and the frame itself by the first.
    fn replicate(
        &mut self,
        io: &mut impl Io<Frame = F>,
        (port, time): (PortId, Time),
        launch: &Launch,
        frame: F,
    ) {
        let mut original = Some(frame);
        for index in (1..launch.copies).chain([0]) {
            let copy = match index {
                0 => original.take(),
                _ => original.as_ref().and_then(|it| self.egress.duplicate(io, port, it)),
            };
            let Some(mut frame) = copy else { continue };
            let (now, ways) = (self.present.now(), &self.ways);
            let packet = &mut Packet { frame: &mut frame, port, time, now, ways, io };
            let verdict = self.ingress.label_copy(packet, launch, index);
            self.follow(io, port, verdict, frame);
        }
    }

    /// A labelled packet that is more than cyclic, or one with a TCQF tag.
    #[inline(never)]
    fn relay_other(&mut self, io: &mut impl Io<Frame = F>, port: PortId, time: Time, mut frame: F) {
        self.egress.traffic(port).received += 1;
        let (now, ways) = (self.present.now(), &self.ways);
        let packet = &mut Packet { frame: &mut frame, port, time, now, ways, io };
        let stack = ethernet::split(packet.frame.bytes()).filter(|it| it.0 == ethernet::MPLS);
        let ours = stack.filter(|_| !self.tags.has(port)).and_then(|it| label::parse_top(it.1));
        let verdict = match ours {
            Some((Kind::Timed, top)) => return self.branch(io, (port, time), top, frame),
            Some((Kind::Rate, top)) => rate::relay(packet, top),
            Some((Kind::Deadline, top)) => {
                self.deadline.relay(packet, top, &self.egress.urgent_backlog(now))
            }
            _ => self.tags.take(packet),
        };
        self.follow(io, port, verdict, frame);
    }

    /// A packet that has a service. Where its tree parts, each branch but the last gets a copy.
    fn branch(
        &mut self,
        io: &mut impl Io<Frame = F>,
        (port, time): (PortId, Time),
        top: CycleLabel,
        mut frame: F,
    ) {
        for _ in 1..limits::PORTS {
            let Some(fork) = Fork::parse(frame.bytes()) else { break };
            if let Some(mut copy) = self.egress.duplicate(io, port, &frame) {
                let others = fork.keep(copy.bytes_mut());
                copy.trim_front(others);
                self.relay_timed(io, (port, time), top, copy);
            }
            let sent = fork.remove(frame.bytes_mut());
            frame.trim_front(sent);
        }
        self.relay_timed(io, (port, time), top, frame);
    }

    fn relay_timed(
        &mut self,
        io: &mut impl Io<Frame = F>,
        (port, time): (PortId, Time),
        top: CycleLabel,
        mut frame: F,
    ) {
        let (now, ways) = (self.present.now(), &self.ways);
        let packet = &mut Packet { frame: &mut frame, port, time, now, ways, io };
        let verdict = self.relay.take_timed(packet, top);
        self.follow(io, port, verdict, frame);
    }

    #[inline(never)]
    fn best_effort(&mut self, io: &mut impl Io<Frame = F>, id: PortId, class: Class, mut frame: F) {
        self.egress.traffic(id).best_effort_received += 1;
        if self.ways.port(id).interface.is_none() {
            return self.egress.discard(io, id, frame, DropReason::LinkDown);
        }
        self.tags.bleach(id, frame.bytes_mut());
        self.drain(io).join_best_effort(id, class == Class::NetworkControl, frame);
    }

    #[inline(never)]
    fn follow(&mut self, io: &mut impl Io<Frame = F>, port: PortId, verdict: Verdict, frame: F) {
        match verdict {
            Ok((out, onward)) => self.join(io, out, onward, frame),
            Err(reason) => self.egress.discard(io, port, frame, reason),
        }
    }

    /// From a verdict to a queue of the out-port.
    #[inline(always)]
    fn join(&mut self, io: &mut impl Io<Frame = F>, out: PortId, onward: Onward, frame: F) {
        let (port, mut drain) = (self.ways.port(out), self.egress.drain(io, self.present.now()));
        let is_for_host = || port.role == Role::Edge && !matches!(onward, Onward::Service(_));
        match onward {
            Onward::Cycle(booking) if port.is_direct => drain.join_cycle(out, booking, frame),
            _ if is_for_host() && ethernet::is_unaddressed(frame.bytes()) => {
                self.await_address(io, out, onward, frame)
            }
            _ if let Some(worker) = port.elsewhere => {
                self.pass(io, worker, Message::Onward { port: out, onward, frame })
            }
            Onward::Cycle(booking) if is_for_host() => drain.join_cycle(out, booking, frame),
            Onward::Cycle(booking) if port.peer.is_astray => drain.join_marked(out, booking, frame),
            Onward::Cycle(booking) => self.join_tagged(io, out, booking, frame),
            Onward::Service(booking) => self.terminate(io, out, booking, frame),
            Onward::Sink(stripped) => self.sinks.take(&mut drain, out, stripped, frame),
            Onward::Rate(top) if !self.tags.has(out) => drain.join_rate(out, top, frame),
            Onward::Rate(_) => drain.discard(out, frame, DropReason::WrongPort),
            Onward::Deadline(due, is_over) => drain.join_urgent(out, due, is_over, frame),
        }
    }

    #[inline(never)]
    fn join_tagged(&mut self, io: &mut impl Io<Frame = F>, out: PortId, it: Booking, mut frame: F) {
        match self.tags.tag(&self.ways, out, it.cycle, &mut frame) {
            Ok(()) => self.drain(io).join_cycle(out, it, frame),
            Err(DropReason::NoNeighbour) => self.await_address(io, out, Onward::Cycle(it), frame),
            Err(reason) => self.egress.discard(io, out, frame, reason),
        }
    }

    /// A packet for a sink of this worker.
    fn terminate(&mut self, io: &mut impl Io<Frame = F>, out: PortId, it: Booking, mut frame: F) {
        let (now, ways) = (self.present.now(), &self.ways);
        let packet = &mut Packet { frame: &mut frame, port: out, time: it.arrived, now, ways, io };
        match self.sinks.strip(packet, it) {
            Ok((it, true)) => self.sinks.take(&mut self.egress.drain(io, now), out, it, frame),
            Ok((it, false)) => self.await_address(io, out, Onward::Sink(it), frame),
            Err(reason) => self.egress.discard(io, out, frame, reason),
        }
    }

    #[cold]
    fn await_address(&mut self, io: &mut impl Io<Frame = F>, out: PortId, it: Onward, frame: F) {
        let drain = &mut self.egress.drain(io, self.present.now());
        if let Some((_, onward, frame)) = self.unresolved.hold(drain, &self.ways, (out, it), frame)
        {
            self.follow(io, out, Ok((out, onward)), frame);
        }
    }

    /// Lets the packets go on whose address has come. Given `why`, it drops all.
    #[cold]
    pub(super) fn end_arp_waits(&mut self, io: &mut impl Io<Frame = F>, why: Option<DropReason>) {
        self.unresolved.review(&self.ways, self.present.now().time, why);
        while let Some((out, onward, frame)) =
            self.unresolved.next(&mut self.egress.drain(io, self.present.now()), &self.ways)
        {
            self.follow(io, out, Ok((out, onward)), frame);
        }
    }

    pub(super) fn pass(&mut self, io: &mut impl Io<Frame = F>, worker: usize, message: Message<F>) {
        let Err(Handover(refused)) = io.hand_over(worker, Handover(message)) else { return };
        let reason = DropReason::RingFull;
        match refused {
            Message::Onward { port, frame, .. } => self.egress.discard(io, port, frame, reason),
            Message::Arrival { port, frame, .. } => self.refuse(io, port, frame, reason),
            Message::Probe { frame, .. } => io.release(frame),
            Message::Timing { .. } => {}
        }
    }

    /// Drops a frame that has not been counted as received yet.
    #[cold]
    pub(super) fn refuse(
        &mut self,
        io: &mut impl Io<Frame = F>,
        port: PortId,
        frame: F,
        why: DropReason,
    ) {
        self.egress.traffic(port).received += 1;
        self.egress.discard(io, port, frame, why);
    }
}
