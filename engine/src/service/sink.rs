//! All that an egress gateway keeps for a flow: its sequence, and the pace at which it leaves.
//!
//! A packet waits for earlier ones until it is due by the slowest path, and no longer. They then
//! leave by the same rule as at the ingress, so many to a cycle, and so none leaves later than if
//! all had come by the slowest path. That is why the flow's bound covers the ordering.

use ldn_api::config::Config;
use ldn_api::control::{MemberStats, SinkStats};
use ldn_api::counters::{DropReason, SinkTraffic};
use ldn_api::net::PortId;
use ldn_api::source::Invalid;
use ldn_api::{limits, part};

use super::recovery::{Recovery, ahead};
use crate::clock::{Cycle, Now, Time};
use crate::egress::{Booking, Egress, Fifo, Store};
use crate::engine::Engine;
use crate::io::{Frame, Io};
use crate::shaper::Pace;
use crate::wire::ethernet;
use crate::wire::service::Trailer;

/// What rounding can add to an elapsed time, in nanoseconds.
const ROUNDING: i64 = 100;

/// A packet that waits for earlier ones.
#[derive(Clone, Copy, Debug)]
struct Held {
    frame: Fifo,
    booking: Booking,
    /// When its elapsed time began, on our clock.
    origin: Time,
    /// The cycle at whose opening it stops waiting.
    patience: Cycle,
}

/// One flow's egress side, ready to be given to an engine.
#[derive(Debug)]
pub struct Sink {
    label: u16,
    pub(super) port: PortId,
    pub(super) is_ethernet: bool,
    is_constant: bool,
    due: i64,
    spread: i64,
    min_packet: u32,
    recovery: Recovery<Held>,
    pace: Pace,
    /// These three are of the last packet: to be released, to be taken, and to be the newest.
    last_due: Time,
    last_arrival: Time,
    last_origin: Time,
    /// The earliest patience of the packets that wait.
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
            is_constant: part.constant_latency,
            due: part.due.0 as i64,
            spread: part.spread.0 as i64,
            min_packet: part.min_packet.0 as u32,
            recovery: Recovery::new(part.window(config.cycle) as usize),
            pace: Pace::new((part.max_packet * part.per_cycle).0 as u32),
            last_due: 0,
            last_arrival: 0,
            last_origin: 0,
            timer: None,
            is_listed: false,
            traffic: SinkTraffic::default(),
            member_count: part.members.into(),
            members: Default::default(),
        }))
    }

    pub(super) fn take<I: Io>(
        &mut self,
        drain: &mut Drain<I>,
        trailer: Trailer,
        booking: Booking,
        origin: Time,
        frame: I::Frame,
    ) {
        let (now, sequence) = (drain.now, trailer.sequence);
        let mut verdict = self.recovery.judge(sequence);
        // The standard takes any number after a silence. A stale copy from a path that had stalled
        // would then be delivered again, so the packet must also be younger than the newest.
        let is_silent = booking.arrived - self.last_arrival > self.spread + now.length;
        if verdict == Err(DropReason::Rogue) && is_silent && origin > self.last_origin {
            while self.stop_waiting(drain) {}
            // A gap that the flow can have sent meanwhile is an outage, and any other a restart.
            let gap = self.recovery.newest().map_or(0, |newest| ahead(sequence, newest) - 1);
            let possible = (booking.arrived - self.last_arrival) / now.length;
            let possible = possible.saturating_mul(self.recovery.window());
            self.traffic.lost += if (0..=possible).contains(&gap) { gap as u64 } else { 0 };
            self.recovery.reset();
            (self.traffic.resets, verdict) = (self.traffic.resets + 1, Ok(()));
        }
        while verdict.is_ok() && self.recovery.is_crowded_by(sequence) && self.stop_waiting(drain) {
        }
        match verdict.and(drain.store.is_below(8).then_some(()).ok_or(DropReason::QueueFull)) {
            Ok(()) => self.accept(drain, sequence, booking, origin, frame),
            Err(reason) => drain.egress.discard(frame, reason, drain.io),
        }
        if let Some((received, last)) = self.members.get_mut(usize::from(trailer.member)) {
            (*received, *last) = (*received + 1, self.traffic.passed);
        }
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
        let due = now.cycle_at(origin + self.due + ROUNDING);
        // If it is late itself, what it waits for is likely to be as late.
        let patience = if due > now.cycle { due } else { now.cycle + 2 + self.spread / now.length };
        self.recovery.hold(
            sequence,
            Held { frame: drain.egress.park(frame, drain.store), booking, origin, patience },
        );
        if self.release(drain, Cycle::LONG_AGO) {
            self.timer = self.recovery.first_held().map(|(_, held)| held.patience);
        } else if self.member_count == 1 {
            self.stop_waiting(drain);
        } else {
            self.traffic.held += 1;
            self.timer = Some(self.timer.map_or(patience, |timer| timer.min(patience)));
        }
    }

    /// Gives up the first gap, if there is one, and releases what is behind it.
    fn stop_waiting<I: Io>(&mut self, drain: &mut Drain<I>) -> bool {
        let Some((gap, held)) = self.recovery.first_held() else { return false };
        self.recovery.give_up(gap);
        self.traffic.lost += gap;
        let waited_until = if self.member_count == 1 {
            Cycle::LONG_AGO
        } else {
            held.patience.min(drain.now.cycle + 1)
        };
        self.release(drain, waited_until);
        self.timer = self.recovery.first_held().map(|(_, held)| held.patience);
        true
    }

    /// Hands the port the packets that are next in order, and says whether there were any.
    fn release<I: Io>(&mut self, drain: &mut Drain<I>, earliest: Cycle) -> bool {
        let (Drain { now, egress, store, io }, mut any) = (drain, false);
        while let Some(Held { frame, booking, origin, .. }) = self.recovery.pop()
            && let Some(frame) = egress.unpark(frame, store)
        {
            any = true;
            if self.is_constant {
                self.last_due = self.last_due.max(origin + self.due);
                let late = booking.late
                    || booking.arrived.max(self.last_due - now.length) > origin + self.due;
                egress.join_timed(frame, self.last_due, late, store);
                continue;
            }
            let length = frame.bytes().len() - if self.is_ethernet { 0 } else { ethernet::HEADER };
            let cycle =
                self.pace.book((length as u32).max(self.min_packet), booking.cycle.max(earliest));
            let late = booking.late || now.start_of(cycle) > origin + self.due + ROUNDING;
            egress.join_cycle(now, frame, Booking { cycle, late, ..booking }, store, *io);
        }
        any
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
                sink.pace.inherit(&old.pace, 0);
                (sink.last_due, sink.last_arrival, sink.last_origin) =
                    (old.last_due, old.last_arrival, old.last_origin);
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
        self.with_sink(io, label, |sink, drain| while sink.stop_waiting(drain) {});
        self.sinks.listed.retain(|&listed| listed != label);
        self.sinks.slots.get_mut(usize::from(label))?.take()
    }

    /// A sink's counters.
    pub fn sink_report(&self, label: u16) -> Option<SinkReport> {
        self.sinks.get(label).map(Sink::report)
    }

    pub(super) fn with_sink<I: Io<Frame = F>>(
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
                while sink.timer.is_some_and(|timer| timer <= drain.now.cycle)
                    && sink.stop_waiting(drain)
                {}
            });
        }
    }

    /// Lets all waiting packets go and forgets the past, because the clock is about to be stepped.
    pub(crate) fn restart_sinks(&mut self, io: &mut impl Io<Frame = F>) {
        for label in 0..self.sinks.slots.len() {
            self.with_sink(io, label as u16, |sink, drain| {
                while sink.stop_waiting(drain) {}
                sink.pace.restart();
                (sink.last_due, sink.last_arrival, sink.last_origin) = (0, 0, 0);
            });
        }
        self.sinks.timer = None;
    }
}
