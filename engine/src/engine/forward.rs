//! A packet's way through the stages, from its in-port to a queue of its out-port.
//!
//! The usual packet's steps are forced inline, so that the frame and its booking stay in registers.
//! Passing them through memory took most of its time. Every other packet leaves that way early.

use ldn_api::config::Role;
use ldn_api::counters::DropReason;
use ldn_api::limits;
use ldn_api::net::{Mac, PortId};
use ldn_api::units::Nanos;

use super::Engine;
use crate::driver::{Class, Frame, Handover, Io, Message};
use crate::facts::{Booking, FlowId, Onward, Peer, Time, Verdict};
use crate::ingress::{Admitted, Launch};
use crate::rate;
use crate::time::TIMEKEEPER;
use crate::ways::Packet;
use crate::wire::ethernet;
use crate::wire::label::{self, CycleLabel, Kind};
use crate::wire::probe::{Beat, Probe};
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
                return self.receive_probe(io, port, time, frame);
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

    #[cold]
    pub(super) fn send_probes(&mut self, io: &mut impl Io<Frame = F>) {
        let now = *self.present.now();
        while let Some((id, probe)) = self.timing.poll_probe(&now, io) {
            let (port, queues) = (self.ways.port(id), self.deadline.queue_report_length());
            let length = probe.length() + queues + probe.beat.map_or(0, |_| Beat::SIZE);
            if let Some(own) = port.interface
                && let Some(mut frame) = io.allocate(ethernet::HEADER + length)
            {
                let body =
                    ethernet::emit(frame.bytes_mut(), &Mac::BROADCAST, &own.mac, ethernet::PROBE);
                if let Some(body) = body.and_then(|it| it.get_mut(..length)) {
                    probe.emit(body);
                    let (report, rest) = body[probe.length()..].split_at_mut(queues);
                    self.deadline.report_queues(
                        &self.ways,
                        &self.egress.urgent_backlog(&now),
                        report,
                    );
                    probe.beat.into_iter().for_each(|beat| beat.emit(rest));
                }
                match port.elsewhere {
                    None => self.drain(io).send_probe(id, frame),
                    Some(other) => self.pass(io, other, Message::Probe { port: id, frame }),
                }
            }
            self.publish_timing(io, id);
        }
    }

    #[cold]
    fn receive_probe(&mut self, io: &mut impl Io<Frame = F>, port: PortId, time: Time, frame: F) {
        if self.timing.followers().is_none() {
            let class = Class::Core;
            return self.pass(io, TIMEKEEPER, Message::Arrival { port, class, time, frame });
        }
        let bytes = frame.bytes();
        let probe = ethernet::split(bytes).and_then(|(_, body)| Probe::parse(body));
        let Some((probe, from)) = probe.zip(ethernet::source(bytes)) else {
            return self.refuse(io, port, frame, DropReason::Malformed);
        };
        if self.timing.hear(port, (probe, from, bytes.len()), time, io) {
            let report = &bytes[ethernet::HEADER + probe.length()..];
            self.deadline.hear_queues(&self.ways, port, probe.interval_ns, report);
        }
        self.egress.traffic(port).probes_received += 1;
        io.release(frame);
        self.publish_timing(io, port);
    }

    /// Carries what probes have found to the packets' way, in every worker.
    pub(super) fn publish_timing(&mut self, io: &mut impl Io<Frame = F>, port: PortId) {
        self.present.steer(self.timing.skew());
        self.present.align(self.timing.take_jump());
        self.timing.compare(port, io);
        let (peer, clock) = (self.timing.peer(port), *self.present.clock());
        let lead = self.present.now().lead;
        self.set_peer(port, peer);
        for worker in self.timing.followers().unwrap_or_default() {
            self.pass(io, worker, Message::Timing { port, peer, clock, lead });
        }
    }

    fn set_peer(&mut self, port: PortId, peer: Peer) {
        if self.ways.set_peer(port, peer) {
            self.relay.remap(port);
        }
    }

    fn pass(&mut self, io: &mut impl Io<Frame = F>, worker: usize, message: Message<F>) {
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
    fn refuse(&mut self, io: &mut impl Io<Frame = F>, port: PortId, frame: F, why: DropReason) {
        self.egress.traffic(port).received += 1;
        self.egress.discard(io, port, frame, why);
    }
}
