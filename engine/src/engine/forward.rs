//! A packet's way from its in-port to the FIFO of its cycle.
//!
//! The steps are forced inline, so that the frame and its booking stay in registers. Passing them
//! through memory took most of a packet's time.

use ldn_api::config::Role;
use ldn_api::counters::DropReason;
use ldn_api::net::PortId;
use ldn_api::units::Nanos;

use crate::driver::{Class, Frame, Handover, Io, Message};
use crate::engine::Engine;
use crate::facts::{Booking, FlowId, Onward, Outcome, Time, Verdict};
use crate::ingress::Admitted;
use crate::rate;
use crate::ways::Arrival;
use crate::wire::ethernet;
use crate::wire::label::{self, CycleLabel, Kind};

impl<F: Frame> Engine<F> {
    /// Starts to fetch a flow's state from memory. Calling it for a whole batch before
    /// [`Self::receive`] lets the fetches overlap.
    #[inline(always)]
    pub fn expect(&self, flow: FlowId) {
        self.ingress.touch(flow);
    }

    /// Fetches the queues from memory, given the most that [`Self::queued`] has been. It pays for a
    /// driver that runs so many engines that each turn finds the caches cold.
    pub fn expect_queues(&self, most_queued: usize) {
        self.store.touch(most_queued);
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
        if self.is_strangers(port, class, &frame) {
            return self.refuse(io, port, frame, DropReason::Stranger);
        }
        self.forward(io, port, class, self.time_of(arrived), frame);
    }

    #[inline(always)]
    fn time_of(&self, arrived: Nanos) -> Time {
        self.now.time - self.clock.span(self.host.0.saturating_sub(arrived.0))
    }

    /// Whether it is labelled, and from another router on the link than our neighbour.
    #[inline(always)]
    fn is_strangers(&self, port: PortId, class: Class, frame: &F) -> bool {
        let peer = &self.ways.port(port).peer;
        peer.has_strangers
            && class == Class::Core
            && ethernet::split(frame.bytes()).is_some_and(|(kind, _)| kind == ethernet::MPLS)
            && ethernet::source(frame.bytes()) != peer.mac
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
            self.forward(io, port, class, self.time_of(arrived), frame);
        }
    }

    #[inline(never)]
    fn receive_warily(
        &mut self,
        io: &mut impl Io<Frame = F>,
        port: PortId,
        (class, arrived, frame): (Class, Nanos, F),
    ) {
        self.receive(io, port, class, arrived, frame);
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
        let outcome = match (class, self.ways.port(port).role, ether_type) {
            (Class::Core, Role::Core, Some(ethernet::MPLS)) => {
                match CycleLabel::parse(&frame.bytes()[ethernet::HEADER..]) {
                    Some(carried) => {
                        let at = Arrival { port, time: arrived, now: &self.now, ways: &self.ways };
                        self.relay.take(io, at, carried, &mut frame)
                    }
                    None => return self.relay_other(io, port, arrived, frame),
                }
            }
            (Class::Core, Role::Core, Some(ethernet::PROBE)) => {
                return self.receive_probe(io, port, arrived, frame);
            }
            (Class::Core, Role::Core, _) => return self.relay_other(io, port, arrived, frame),
            (Class::Flow(flow), Role::Edge, _) => {
                let at = Arrival { port, time: arrived, now: &self.now, ways: &self.ways };
                match self.ingress.pass(io, at, flow, &mut frame) {
                    Err(DropReason::Policed) => {
                        return self.admit_other(io, port, flow, arrived, frame);
                    }
                    outcome => outcome,
                }
            }
            (Class::NetworkControl | Class::BestEffort, ..) => {
                return self.queue_best_effort(io, port, class, frame);
            }
            _ => Err(DropReason::WrongPort),
        };
        self.conclude(io, port, outcome, frame);
    }

    #[inline(always)]
    fn conclude(
        &mut self,
        io: &mut impl Io<Frame = F>,
        port: PortId,
        outcome: Outcome<(PortId, Booking)>,
        frame: F,
    ) {
        self.ports[port.index()].egress.traffic.received += 1;
        match outcome {
            Ok((out, booking)) => self.join(io, out, Onward::Cycle(booking), frame),
            Err(reason) => self.discard(io, port, frame, reason),
        }
    }

    /// A packet that needs patience, or whose flow is more than cyclic or is not in this worker.
    #[inline(never)]
    fn admit_other(
        &mut self,
        io: &mut impl Io<Frame = F>,
        port: PortId,
        flow: FlowId,
        arrived: Time,
        mut frame: F,
    ) {
        let room = match self.ingress.kind(flow) {
            None if self.shaping_worker != self.worker => {
                let class = Class::Flow(flow);
                return self.pass(
                    io,
                    self.shaping_worker,
                    Message::Arrival { port, class, arrived, frame },
                );
            }
            // The class has no reservations, so excess shares its queues, and may fill only half of any.
            Some(Kind::Deadline) if self.ports.iter().any(|it| it.egress.is_urgent_half_full()) => {
                Err(DropReason::DeadlineFull)
            }
            _ => self.store.unclaimed(),
        };
        self.ports[port.index()].egress.traffic.received += 1;
        let at = Arrival { port, time: arrived, now: &self.now, ways: &self.ways };
        let verdict = match self.ingress.admit(io, at, (flow, room), &mut frame) {
            Ok(Admitted::Labelled(out, onward)) => Ok((out, onward)),
            Ok(Admitted::Unsteered(allowance, ttl)) => {
                self.deadline.admit(io, at, (allowance, ttl), self.backlog(), &mut frame)
            }
            Ok(Admitted::Replicated(launch)) => {
                for member in 1..launch.copies {
                    let egress = &mut self.ports[port.index()].egress;
                    egress.traffic.copies += 1;
                    let Some(mut copy) = io.duplicate(&frame) else {
                        egress.drops.count(DropReason::QueueFull);
                        continue;
                    };
                    let verdict =
                        self.ingress.label_copy(io, &self.ways, (&launch, member), &mut copy);
                    self.follow(io, port, verdict, copy);
                }
                self.ingress.label_copy(io, &self.ways, (&launch, 0), &mut frame)
            }
            Err(reason) => Err(reason),
        };
        self.follow(io, port, verdict, frame);
    }

    pub(crate) fn backlog(&self) -> impl Fn(PortId) -> i64 {
        |port| self.ports[port.index()].egress.urgent_backlog(&self.now)
    }

    /// A labelled packet that is more than cyclic, or one with a TCQF tag.
    #[inline(never)]
    fn relay_other(
        &mut self,
        io: &mut impl Io<Frame = F>,
        port: PortId,
        arrived: Time,
        mut frame: F,
    ) {
        self.ports[port.index()].egress.traffic.received += 1;
        let stack = ethernet::split(frame.bytes())
            .filter(|(kind, _)| !self.tags.has(port) && *kind == ethernet::MPLS);
        let at = Arrival { port, time: arrived, now: &self.now, ways: &self.ways };
        let verdict = match stack.and_then(|(_, stack)| label::parse_top(stack)) {
            Some((Kind::Timed, top)) => self.relay.take_timed(io, at, top, &mut frame),
            Some((Kind::Rate, top)) => rate::relay(io, at, top, &mut frame),
            Some((Kind::Deadline, top)) => {
                self.deadline.relay(io, at, top, self.backlog(), &mut frame)
            }
            _ => self.tags.take(io, at, &mut frame),
        };
        self.follow(io, port, verdict, frame);
    }

    /// Takes what another worker gave to [`Io::hand_over`].
    #[inline]
    pub fn accept(&mut self, io: &mut impl Io<Frame = F>, Handover(message): Handover<F>) {
        match message {
            Message::Onward { port, onward, frame } => self.join(io, port, onward, frame),
            Message::Arrival { port, class, arrived, frame } => {
                self.forward(io, port, class, arrived, frame);
            }
            Message::Probe { port, frame } => self.hold_probe(io, port, frame),
            Message::Timing { port, peer, clock } => {
                self.clock = clock;
                self.set_peer(port, peer);
            }
        }
    }

    #[inline(never)]
    pub(crate) fn follow(
        &mut self,
        io: &mut impl Io<Frame = F>,
        port: PortId,
        verdict: Verdict,
        frame: F,
    ) {
        match verdict {
            Ok((out, onward)) => self.join(io, out, onward, frame),
            Err(reason) => self.discard(io, port, frame, reason),
        }
    }

    /// From a verdict to a queue of the out-port.
    #[inline(always)]
    pub(crate) fn join(
        &mut self,
        io: &mut impl Io<Frame = F>,
        out: PortId,
        onward: Onward,
        frame: F,
    ) {
        let (port, egress) = (self.ways.port(out), &mut self.ports[out.index()].egress);
        let is_for_host = port.role == Role::Edge && !matches!(onward, Onward::Service(_));
        match onward {
            Onward::Cycle(booking) if port.is_direct => self.join_gate(io, out, booking, frame),
            _ if is_for_host && ethernet::is_unaddressed(frame.bytes()) => {
                self.await_address(io, out, onward, frame);
            }
            _ if let Some(worker) = port.elsewhere => {
                self.pass(io, worker, Message::Onward { port: out, onward, frame });
            }
            Onward::Cycle(booking) if is_for_host => self.join_gate(io, out, booking, frame),
            Onward::Cycle(booking) => self.join_tagged(io, out, booking, frame),
            Onward::Service(booking) => self.terminate(io, out, booking, frame),
            Onward::Sink(trailer, booking, origin) => {
                self.join_sink(io, out, (trailer, booking, origin), frame)
            }
            Onward::Rate(_) if self.tags.has(out) => {
                self.discard(io, out, frame, DropReason::WrongPort)
            }
            Onward::Rate(top) => {
                self.busy |= 1 << out.0;
                egress.join_rate((top.cycle, top.late), frame, &mut self.store, io);
            }
            Onward::Deadline(due, is_over) => {
                self.busy |= 1 << out.0;
                egress.traffic.over_budget += u64::from(is_over);
                egress.join_urgent(frame, due, &mut self.store, io);
            }
        }
    }

    #[inline(never)]
    fn join_tagged(
        &mut self,
        io: &mut impl Io<Frame = F>,
        out: PortId,
        booking: Booking,
        mut frame: F,
    ) {
        match self.tags.tag(&self.ways, out, booking.cycle, &mut frame) {
            Ok(()) => self.join_gate(io, out, booking, frame),
            Err(DropReason::NoNeighbour) => {
                self.await_address(io, out, Onward::Cycle(booking), frame)
            }
            Err(reason) => self.discard(io, out, frame, reason),
        }
    }

    pub(crate) fn pass(&mut self, io: &mut impl Io<Frame = F>, worker: usize, message: Message<F>) {
        let Err(Handover(refused)) = io.hand_over(worker, Handover(message)) else { return };
        match refused {
            Message::Onward { port, frame, .. } => {
                self.discard(io, port, frame, DropReason::RingFull)
            }
            Message::Arrival { port, frame, .. } => {
                self.refuse(io, port, frame, DropReason::RingFull)
            }
            Message::Probe { frame, .. } => io.release(frame),
            Message::Timing { .. } => {}
        }
    }

    /// Drops a frame that has not been counted as received yet.
    #[cold]
    pub(crate) fn refuse(
        &mut self,
        io: &mut impl Io<Frame = F>,
        port: PortId,
        frame: F,
        reason: DropReason,
    ) {
        self.ports[port.index()].egress.traffic.received += 1;
        self.discard(io, port, frame, reason);
    }

    #[inline(always)]
    pub(crate) fn join_gate(
        &mut self,
        io: &mut impl Io<Frame = F>,
        out: PortId,
        booking: Booking,
        frame: F,
    ) {
        self.busy |= 1 << out.0;
        self.ports[out.index()].egress.join_cycle(&self.now, frame, booking, &mut self.store, io);
    }

    #[inline(never)]
    fn queue_best_effort(
        &mut self,
        io: &mut impl Io<Frame = F>,
        id: PortId,
        class: Class,
        mut frame: F,
    ) {
        let port = &mut self.ports[id.index()];
        port.egress.traffic.best_effort_received += 1;
        if self.ways.port(id).interface.is_none() {
            return self.discard(io, id, frame, DropReason::LinkDown);
        }
        self.tags.bleach(id, frame.bytes_mut());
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
        io.discard(port, frame, reason);
    }
}
