//! All that an egress gateway keeps for a flow: its sequence, and the pace at which it leaves.
//!
//! A packet waits for earlier ones until it is due by the slowest path, and no longer. It then stays
//! in its slot until the cycle that [`Exit`] gives it. So a backlog is never booked ahead at the
//! port, and one call moves a cycle's packets and at most a [`BATCH`] more, however long the gap was.

use ldn_api::config::Config;
use ldn_api::control::{MemberStats, SinkStats};
use ldn_api::counters::{DropReason, SinkTraffic};
use ldn_api::net::PortId;
use ldn_api::source::Invalid;
use ldn_api::{limits, part};

use super::exit::{Departure, Exit, Packet, ROUNDING};
use super::recovery::{Recovery, ahead};
use crate::driver::{Frame, Io};
use crate::egress::Egress;
use crate::engine::Engine;
use crate::facts::{Booking, Cycle, Now, Onward, Outcome, Time};
use crate::queue::{Fifo, Store};
use crate::ways::check_mtu;
use crate::wire::ethernet;
use crate::wire::label::{self, CycleLabel};
use crate::wire::service::{BELOW, ELAPSED_AT, Trailer, parse_elapsed};

/// The most packets that one call lets go out of their time: overdue, or to make room.
const BATCH: usize = 64;

/// A packet that waits for earlier ones, or for its cycle.
#[derive(Clone, Copy, Debug)]
struct Held {
    frame: Fifo,
    packet: Packet,
    /// The cycle at whose opening it stops waiting for earlier ones.
    patience: Cycle,
}

/// A sequence of which nothing has left yet. The first packet to come need not be the first that
/// was sent, so it waits as behind a gap.
#[derive(Clone, Copy, Debug)]
struct Start {
    /// One bit for each path that has brought nothing.
    unheard: u8,
    /// When all have, nothing earlier can come, and the wait ends with this cycle's opening.
    ends: Option<Cycle>,
    /// The last number before an outage.
    after: Option<u32>,
}

impl Start {
    fn new(members: usize, after: Option<u32>) -> Self {
        Self { unheard: (1 << members) - 1, ends: None, after }
    }
}

/// Why a sink looks at its first packet.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Occasion {
    /// No gap is given up yet: after a stall of ours, what fills it may be the next to be read.
    Arrival,
    Timer,
    /// The packet must go, whatever it waits for.
    Eviction,
}

/// One flow's egress side, ready to be given to an engine.
#[derive(Debug)]
pub struct Sink {
    label: u16,
    pub(crate) port: PortId,
    pub(crate) is_ethernet: bool,
    due: i64,
    spread: i64,
    /// The cycles for which the port keeps an overdue packet.
    backlog: i64,
    min_packet: u32,
    recovery: Recovery<Held>,
    start: Option<Start>,
    exit: Exit,
    /// These two are of the last packet: to be taken, and to be the newest.
    last_arrival: Time,
    last_origin: Time,
    /// When the first packet's wait ends.
    timer: Option<Cycle>,
    is_listed: bool,
    traffic: SinkTraffic,
    member_count: usize,
    /// Each path's packets, and the first copies that had been taken when its last came.
    members: [(u64, u64); limits::REPLICAS],
}

/// A sink's counters.
#[derive(Clone, Debug, Default)]
pub struct SinkReport {
    traffic: SinkTraffic,
    members: [Option<MemberStats>; limits::REPLICAS],
}

impl SinkReport {
    /// The counters as they are reported. This allocates, so it is not for a poll loop.
    pub fn stats(self, name: &str) -> SinkStats {
        SinkStats {
            name: name.into(),
            packets: self.traffic,
            members: self.members.into_iter().flatten().collect(),
        }
    }
}

/// Where a sink's packets go.
pub struct Drain<'a, I: Io> {
    now: &'a Now,
    egress: &'a mut Egress,
    store: &'a mut Store<I::Frame>,
    io: &'a mut I,
}

impl Sink {
    /// The sink that a router with this configuration needs for `part`.
    pub fn new(config: &Config, part: &part::Sink) -> Result<Box<Self>, Invalid> {
        Ok(Box::new(Self {
            port: part.check(config)?,
            label: part.label,
            is_ethernet: part.ethernet,
            due: part.due.0 as i64,
            spread: part.spread.0 as i64,
            backlog: (config.backlog.0 / config.cycle.0) as i64,
            min_packet: part.min_packet.0 as u32,
            recovery: Recovery::new(part.window(config.cycle) as usize),
            start: Some(Start::new(part.members.into(), None)),
            exit: Exit::new(part),
            last_arrival: 0,
            last_origin: 0,
            timer: None,
            is_listed: false,
            traffic: SinkTraffic::default(),
            member_count: part.members.into(),
            members: Default::default(),
        }))
    }

    pub(crate) fn take<I: Io>(
        &mut self,
        drain: &mut Drain<I>,
        trailer: Trailer,
        booking: Booking,
        origin: Time,
        frame: I::Frame,
    ) {
        let sequence = trailer.sequence;
        let verdict = self.judge(drain, sequence, booking, origin);
        match verdict {
            Ok(()) => self.accept(drain, sequence, booking, origin, frame),
            Err(reason) => drain.egress.discard(frame, reason, drain.io),
        }
        // A mark that one copy lacks is about the other's path, and not about the packet.
        if verdict == Err(DropReason::Duplicate)
            && let Some(Held { packet, .. }) = self.recovery.get_mut(sequence)
            && packet.booking.late
            && !booking.late
        {
            (packet.booking.late, packet.due) = (false, origin + self.due);
        }
        if let (Some(start), Ok(()) | Err(DropReason::Duplicate)) = (&mut self.start, verdict) {
            start.unheard &= !(1 << trailer.member);
            if start.unheard == 0 {
                start.ends.get_or_insert(booking.cycle.max(drain.now.cycle + 1));
            }
        }
        if let Some((received, last)) = self.members.get_mut(usize::from(trailer.member)) {
            (*received, *last) = (*received + 1, self.traffic.passed);
        }
        self.release(drain, Occasion::Arrival);
    }

    /// Whether a packet is to be kept. If so, there is a slot and a frame for it.
    fn judge<I: Io>(
        &mut self,
        drain: &mut Drain<I>,
        sequence: u32,
        booking: Booking,
        origin: Time,
    ) -> Result<(), DropReason> {
        let (verdict, cycle) = (self.recovery.judge(sequence), drain.now.length);
        // The standard takes any number after a silence. A stale copy from a path that had stalled
        // would then be delivered again, so the packet must also be younger than the newest.
        let silence = booking.arrived - self.last_arrival;
        if verdict == Err(DropReason::Rogue)
            && silence > self.spread + cycle
            && origin > self.last_origin
        {
            self.evict_while(drain, |recovery| recovery.first_held().is_some())?;
            // A gap that the flow can have sent meanwhile is an outage, and any other a restart.
            let possible = (silence / cycle).saturating_mul(self.recovery.window());
            let is_outage = |&newest: &u32| (0..=possible).contains(&(ahead(sequence, newest) - 1));
            self.start =
                Some(Start::new(self.member_count, self.recovery.newest().filter(is_outage)));
            self.recovery.reset();
            self.traffic.resets += 1;
        } else {
            verdict?;
        }
        self.evict_while(drain, |recovery| recovery.is_crowded_by(sequence))?;
        // As at a gate, the last frames are for punctual packets.
        let has_room = drain.store.is_below(if booking.late { 7 } else { 8 });
        has_room.then_some(()).ok_or(DropReason::QueueFull)
    }

    fn evict_while<I: Io>(
        &mut self,
        drain: &mut Drain<I>,
        is_in_the_way: impl Fn(&Recovery<Held>) -> bool,
    ) -> Result<(), DropReason> {
        for _ in 0..BATCH {
            if !is_in_the_way(&self.recovery) {
                return Ok(());
            }
            _ = self.release_first(drain, Occasion::Eviction);
        }
        if is_in_the_way(&self.recovery) { Err(DropReason::QueueFull) } else { Ok(()) }
    }

    fn accept<I: Io>(
        &mut self,
        drain: &mut Drain<I>,
        sequence: u32,
        booking: Booking,
        origin: Time,
        frame: I::Frame,
    ) {
        let now = drain.now;
        if self.recovery.newest().is_none_or(|newest| ahead(sequence, newest) > 0) {
            self.last_origin = origin;
        }
        self.last_arrival = booking.arrived;
        self.traffic.passed += 1;
        let waits = self.member_count > 1 && self.start.is_none();
        self.traffic.held += u64::from(waits && !self.recovery.is_next(sequence));
        let length = frame.bytes().len() - if self.is_ethernet { 0 } else { ethernet::HEADER };
        let charge = (length as u32).max(self.min_packet);
        let packet = Packet { booking, charge, due: origin + self.due, taken: now.time };
        // If it is late itself, what it waits for is likely to be as late. With constant latency
        // a mark can mean that the ingress has used up the time for the slowest path.
        let due = now.cycle_at(packet.due + ROUNDING);
        let patience = if due <= now.cycle || booking.late && self.exit.is_constant() {
            due.max(booking.cycle.max(now.cycle + 1) + 1 + self.spread / now.length)
        } else {
            due
        };
        let frame = drain.egress.park(frame, drain.store);
        self.recovery.hold(sequence, Held { frame, packet, patience });
    }

    /// Hands the port the packets whose time has come, and sets the timer for the next.
    fn release<I: Io>(&mut self, drain: &mut Drain<I>, occasion: Occasion) {
        let mut overdue = 0;
        self.timer = loop {
            match self.release_first(drain, occasion) {
                Ok(cycle) => overdue += usize::from(cycle < drain.now.cycle),
                Err(timer) => break timer,
            }
            if overdue == BATCH {
                break Some(drain.now.cycle + 1);
            }
        };
    }

    /// Returns the cycle of the packet that went, or else when to look again.
    fn release_first<I: Io>(
        &mut self,
        Drain { now, egress, store, io }: &mut Drain<I>,
        occasion: Occasion,
    ) -> Result<Cycle, Option<Cycle>> {
        let (sequence, Held { frame, packet, patience }) =
            self.recovery.first_held().ok_or(None)?;
        // A copy, because nothing is booked for a packet that stays.
        let mut exit = self.exit;
        if self.member_count > 1 && !self.recovery.is_next(sequence) {
            let ends = self.start.and_then(|start| start.ends);
            let patience = ends.map_or(patience, |ends| ends.min(patience));
            if occasion == Occasion::Arrival || occasion == Occasion::Timer && patience > now.cycle
            {
                return Err(Some(patience));
            }
            // It takes the cycle that the slowest path would have given it, even one that is over:
            // a full reservation would never make up for a later one.
            let cycle = now.cycle_at(packet.due + ROUNDING).min(patience).min(now.cycle + 1);
            exit.resume(
                cycle.max(now.cycle + -self.backlog / 2),
                now.start_of(patience).min(now.time),
            );
        }
        let (departure, stays_until) = exit.book(now, packet);
        if stays_until > now.cycle && occasion != Occasion::Eviction {
            return Err(Some(stays_until));
        }
        self.exit = exit;
        let gap = self.recovery.pass(sequence);
        self.traffic.lost += self.start.take().map_or(gap, |start| {
            start.after.map_or(0, |last| (ahead(sequence, last) - 1).max(0) as u64)
        });
        let frame = egress.unpark(frame, store).ok_or(None)?;
        match departure {
            Departure::Gate(booking) => {
                egress.join_cycle(now, frame, booking, store, *io);
                Ok(booking.cycle)
            }
            Departure::Timed { time, late } => {
                egress.join_timed(frame, time, late, store);
                Ok(now.cycle_at(time))
            }
        }
    }

    /// Lets every packet go.
    fn empty<I: Io>(&mut self, drain: &mut Drain<I>) {
        while self.release_first(drain, Occasion::Eviction).is_ok() {}
        self.timer = None;
    }

    fn report(&self) -> SinkReport {
        let member = |index: usize| {
            let (received, last) = self.members[index];
            let behind = self.traffic.passed - last;
            (index < self.member_count).then(|| MemberStats {
                received,
                behind,
                dead: behind as i64 > self.recovery.window(),
            })
        };
        SinkReport { traffic: self.traffic, members: std::array::from_fn(member) }
    }
}

/// A gateway's sinks, by label.
pub struct Sinks {
    slots: Vec<Option<Box<Sink>>>,
    /// Those that have had packets waiting, and the earliest of their timers.
    listed: Vec<u16>,
    pub timer: Option<Cycle>,
}

impl Sinks {
    /// Address space is set aside for every label, so that adding a sink never reallocates.
    pub fn new() -> Self {
        Self {
            slots: Vec::with_capacity(1 << 16),
            listed: Vec::with_capacity(1 << 16),
            timer: None,
        }
    }

    pub fn get(&self, label: u16) -> Option<&Sink> {
        self.slots.get(usize::from(label))?.as_deref()
    }
}

impl<F: Frame> Engine<F> {
    /// Adds a sink to the worker of its port. One that has its label and port already is replaced
    /// with no packet lost. Returns what the caller must free.
    pub fn put_sink(
        &mut self,
        io: &mut impl Io<Frame = F>,
        mut sink: Box<Sink>,
    ) -> Option<Box<Sink>> {
        let index = usize::from(sink.label);
        self.sinks.slots.resize_with(self.sinks.slots.len().max(index + 1), || None);
        let old = match self.sinks.slots[index].take_if(|old| old.port == sink.port) {
            Some(mut old) => {
                sink.recovery.inherit(&mut old.recovery);
                sink.exit.inherit(&old.exit);
                (sink.start, sink.last_arrival, sink.last_origin) =
                    (old.start, old.last_arrival, old.last_origin);
                (sink.timer, sink.is_listed, sink.traffic, sink.members) =
                    (old.timer, old.is_listed, old.traffic, old.members);
                Some(old)
            }
            None => self.remove_sink(io, sink.label),
        };
        self.sinks.slots[index] = Some(sink);
        old
    }

    /// Lets a sink's waiting packets go, and returns it for the caller to free.
    pub fn remove_sink(&mut self, io: &mut impl Io<Frame = F>, label: u16) -> Option<Box<Sink>> {
        self.with_sink(io, label, Sink::empty);
        self.sinks.listed.retain(|&listed| listed != label);
        self.sinks.slots.get_mut(usize::from(label))?.take()
    }

    /// A sink's counters.
    pub fn sink_report(&self, label: u16) -> Option<SinkReport> {
        self.sinks.get(label).map(Sink::report)
    }

    pub(crate) fn with_sink<I: Io<Frame = F>>(
        &mut self,
        io: &mut I,
        label: u16,
        work: impl FnOnce(&mut Sink, &mut Drain<I>),
    ) {
        let Some(Some(sink)) = self.sinks.slots.get_mut(usize::from(label)) else { return };
        let egress = &mut self.ports[sink.port.index()].egress;
        work(sink, &mut Drain { now: &self.now, egress, store: &mut self.store, io });
        self.busy |= 1 << sink.port.0;
        if let Some(timer) = sink.timer {
            self.sinks.timer = Some(self.sinks.timer.map_or(timer, |earliest| earliest.min(timer)));
            self.sinks
                .listed
                .extend((!std::mem::replace(&mut sink.is_listed, true)).then_some(label));
        }
    }

    /// Ends the waits that are over.
    #[cold]
    pub(crate) fn end_waits(&mut self, io: &mut impl Io<Frame = F>) {
        self.sinks.timer = None;
        for index in (0..self.sinks.listed.len()).rev() {
            let label = self.sinks.listed.swap_remove(index);
            self.with_sink(io, label, |sink, drain| {
                sink.is_listed = false;
                if sink.timer.is_some_and(|timer| timer <= drain.now.cycle) {
                    sink.release(drain, Occasion::Timer);
                }
            });
        }
    }

    /// Lets all waiting packets go and forgets the past, because the clock is about to be stepped.
    pub(crate) fn restart_sinks(&mut self, io: &mut impl Io<Frame = F>) {
        for label in 0..self.sinks.slots.len() {
            self.with_sink(io, label as u16, |sink, drain| {
                sink.empty(drain);
                sink.exit.restart();
                (sink.last_arrival, sink.last_origin) = (0, 0);
            });
        }
        self.sinks.timer = None;
    }
}

impl<F: Frame> Engine<F> {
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
