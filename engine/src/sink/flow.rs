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
use crate::egress::Drain;
use crate::facts::{Cycle, Stripped, Time};
use crate::queue::Fifo;
use crate::ways::put_tag;
use crate::wire::ethernet::{self, Tag};
use crate::wire::service::Trailer;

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
    pub(super) label: u16,
    pub(super) port: PortId,
    pub(super) is_ethernet: bool,
    pub(super) keeps_ttl: bool,
    /// Another gateway would take its packets in again.
    pub(super) is_muted: bool,
    out_vlan: Option<u16>,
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
    pub(super) timer: Option<Cycle>,
    pub(super) is_listed: bool,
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

impl Sink {
    /// The sink that a router with this configuration needs for `part`.
    pub fn new(config: &Config, part: &part::Sink) -> Result<Box<Self>, Invalid> {
        Ok(Box::new(Self {
            port: part.check(config)?,
            label: part.label,
            is_ethernet: part.ethernet,
            keeps_ttl: part.keep_ttl,
            is_muted: false,
            out_vlan: part.out_vlan,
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

    pub(super) fn take<I: Io>(
        &mut self,
        drain: &mut Drain<I>,
        packet: Stripped,
        mut frame: I::Frame,
    ) {
        let Stripped { trailer: Trailer { sequence, member, priority, .. }, booking, origin } =
            packet;
        let charge = self.charge(frame.bytes());
        let tagged =
            self.out_vlan.map_or(Ok(()), |vlan| put_tag(&mut frame, Tag { priority, vlan }));
        let verdict = tagged.and_then(|()| self.judge(drain, packet));
        match verdict {
            Ok(()) => self.accept(drain, packet, charge, frame),
            Err(reason) => drain.discard(self.port, frame, reason),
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
            start.unheard &= !(1 << member);
            if start.unheard == 0 {
                // With shifts, the slowest copy can be read just as it is due, and has no cycle to spare.
                let is_due = drain.now.cycle_at(origin + self.due + ROUNDING) == drain.now.cycle;
                start.ends.get_or_insert(booking.cycle.max(drain.now.cycle + i64::from(!is_due)));
            }
        }
        if let Some((received, last)) = self.members.get_mut(usize::from(member)) {
            (*received, *last) = (*received + 1, self.traffic.passed);
        }
        self.release(drain, Occasion::Arrival);
    }

    /// What the ingress has charged for it. A tag that this router adds is no part of that.
    fn charge(&self, frame: &[u8]) -> u32 {
        let length = match self.is_ethernet {
            true => frame.len(),
            false => ethernet::untagged_length(frame).unwrap_or(0),
        };
        (length as u32).max(self.min_packet)
    }

    /// Whether a packet is to be kept. If so, there is a slot and a frame for it.
    fn judge<I: Io>(&mut self, drain: &mut Drain<I>, packet: Stripped) -> Result<(), DropReason> {
        let Stripped { trailer: Trailer { sequence, .. }, booking, origin } = packet;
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
        let has_room = drain.egress.store().is_below(if booking.late { 7 } else { 8 });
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
        packet: Stripped,
        charge: u32,
        frame: I::Frame,
    ) {
        let Stripped { trailer: Trailer { sequence, .. }, booking, origin } = packet;
        let now = drain.now;
        if self.recovery.newest().is_none_or(|newest| ahead(sequence, newest) > 0) {
            self.last_origin = origin;
        }
        self.last_arrival = booking.arrived;
        self.traffic.passed += 1;
        let waits = self.member_count > 1 && self.start.is_none();
        self.traffic.held += u64::from(waits && !self.recovery.is_next(sequence));
        let packet = Packet { booking, charge, due: origin + self.due, taken: now.time };
        // If it is late itself, what it waits for is likely to be as late. With constant latency
        // a mark can mean that the ingress has used up the time for the slowest path.
        let due = now.cycle_at(packet.due + ROUNDING);
        let patience = if due <= now.cycle || booking.late && self.exit.is_constant() {
            due.max(booking.cycle.max(now.cycle + 1) + 1 + self.spread / now.length)
        } else {
            due
        };
        let frame = drain.egress.park(self.port, frame);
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
        drain: &mut Drain<I>,
        occasion: Occasion,
    ) -> Result<Cycle, Option<Cycle>> {
        let now = drain.now;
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
        let frame = drain.egress.unpark(self.port, frame).ok_or(None)?;
        match departure {
            Departure::Gate(booking) => {
                drain.join_cycle(self.port, booking, frame);
                Ok(booking.cycle)
            }
            Departure::Timed { time, late } => {
                drain.join_timed(self.port, time, late, frame);
                Ok(now.cycle_at(time))
            }
        }
    }

    /// Lets every packet go.
    pub(super) fn empty<I: Io>(&mut self, drain: &mut Drain<I>) {
        while self.release_first(drain, Occasion::Eviction).is_ok() {}
        self.timer = None;
    }

    /// Ends a wait that is over.
    pub(super) fn wake<I: Io>(&mut self, drain: &mut Drain<I>) {
        if self.timer.is_some_and(|timer| timer <= drain.now.cycle) {
            self.release(drain, Occasion::Timer);
        }
    }

    /// Lets every packet go and forgets the past, because the clock is about to be stepped.
    pub(super) fn restart<I: Io>(&mut self, drain: &mut Drain<I>) {
        self.empty(drain);
        self.exit.restart();
        (self.last_arrival, self.last_origin) = (0, 0);
    }

    /// Goes on where `old` is, with its packets.
    pub(super) fn inherit(&mut self, old: &mut Self) {
        self.recovery.inherit(&mut old.recovery);
        self.exit.inherit(&old.exit);
        self.is_muted = old.is_muted;
        (self.start, self.last_arrival, self.last_origin) =
            (old.start, old.last_arrival, old.last_origin);
        (self.timer, self.is_listed, self.traffic, self.members) =
            (old.timer, old.is_listed, old.traffic, old.members);
    }

    pub(super) fn report(&self) -> SinkReport {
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
