//! When a sink's packets leave, once they are in order.
//!
//! Most flows leave by the same rule as at the ingress, so many to a cycle, and so none of their
//! packets leaves later than if all had come by the slowest path. That is why the flow's bound
//! covers the ordering. With constant latency a packet leaves when it is due, and late ones are
//! spaced, so that they take no more of the port than the flow has reserved.

use ldn_api::flow::Slot;
use ldn_api::part;

use crate::facts::{Booking, Cycle, Now, Time};
use crate::meter::Pace;

/// What rounding can add to an elapsed time, in nanoseconds.
pub const ROUNDING: i64 = 100;

/// What decides when a packet leaves.
#[derive(Clone, Copy, Debug)]
pub struct Packet {
    pub booking: Booking,
    /// The bytes that the ingress charged it.
    pub charge: u32,
    /// When the slowest path would have it here.
    pub due: Time,
    /// When the sink got it.
    pub taken: Time,
}

pub enum Departure {
    Gate(Booking),
    Timed { time: Time, late: bool },
}

/// The turns of a flow of constant latency.
#[derive(Clone, Copy, Debug, Default)]
struct Spacing {
    /// When the last packet leaves, and whether it is late.
    last: Time,
    is_behind: bool,
    /// When the packets so far would all have left at the late rate, and what that division left over.
    free: Time,
    remainder: i64,
    /// The bytes since the flow last paused for a whole cycle.
    bunch: i64,
}

#[derive(Clone, Copy, Debug)]
pub struct Exit {
    is_constant: bool,
    /// The bytes a cycle at which late packets of constant latency leave: the smallest packet more
    /// than the ingress's quota, so that a backlog always drains. Every plan has that room on the
    /// edge port, for the sender's burst.
    late_rate: i64,
    /// When the last packet was free to leave: it had come, and all before it were settled.
    ready: Time,
    pace: Pace,
    /// Overdue packets have only the spare room at the gate, which drops those that find none. So
    /// a backlog of them goes there two cycles in each, as from a neighbour that had stalled.
    catch_up: Pace,
    spacing: Spacing,
}

impl Exit {
    pub fn new(part: &part::Sink) -> Self {
        let quota = (part.max_packet * part.per_cycle).0 as u32;
        Self {
            is_constant: part.constant_latency,
            late_rate: i64::from(quota) + part.min_packet.0 as i64,
            ready: 0,
            pace: Pace::new(quota, Slot::ALL),
            catch_up: Pace::new(2 * quota, Slot::ALL),
            spacing: Spacing::default(),
        }
    }

    pub fn is_constant(&self) -> bool {
        self.is_constant
    }

    /// Goes on in `cycle` at the earliest, after a wait for a gap that `ended` then.
    pub fn resume(&mut self, cycle: Cycle, ended: Time) {
        self.pace.book(0, cycle, 0);
        self.ready = self.ready.max(ended);
    }

    /// Gives the next packet its turn, and says until which cycle the sink should keep it.
    pub fn book(&mut self, now: &Now, packet: Packet) -> (Departure, Cycle) {
        self.ready = self.ready.max(packet.booking.arrived);
        if self.is_constant { self.book_time(now, packet) } else { self.book_cycle(now, packet) }
    }

    fn book_cycle(&mut self, now: &Now, packet: Packet) -> (Departure, Cycle) {
        let cycle = self.pace.book(packet.charge, packet.booking.cycle, 0);
        let late = packet.booking.late || now.start_of(cycle) > packet.due + ROUNDING;
        let mut booking = Booking { cycle, late, arrived: self.ready, ..packet.booking };
        if packet.taken == now.time && cycle == packet.booking.cycle {
            return (Departure::Gate(booking), now.cycle);
        }
        let mut stays_until = cycle;
        if late || self.ready > now.start_of(cycle) {
            // The gate would take its wait here for a stall of the router, and owe it room.
            booking.arrived = now.time;
            let mut catch_up = self.catch_up;
            if cycle < now.cycle {
                stays_until = catch_up.book(packet.charge, now.cycle, 0);
            }
            // A packet that is evicted before its turn leaves no debt.
            if stays_until <= now.cycle {
                self.catch_up = catch_up;
            }
        }
        (Departure::Gate(booking), stays_until)
    }

    fn book_time(&mut self, now: &Now, packet: Packet) -> (Departure, Cycle) {
        let Spacing { last, is_behind, free, remainder, bunch } = self.spacing;
        // Behind a late packet it must wait its turn. Behind a punctual one it is held up only by
        // the error in their elapsed times.
        let (turn, tolerance) = if is_behind { (free, ROUNDING) } else { (last, now.length) };
        let came_late = packet.booking.late || self.ready > packet.due + ROUNDING;
        let is_behind = came_late || turn > packet.due + tolerance;
        let bunch_at =
            |time| i64::from(packet.charge) + if time - last < now.length { bunch } else { 0 };
        // A late packet need not be spaced while the flow's room on the port holds the whole bunch.
        let soonest = packet.due.max(last).max(now.time);
        let time = match is_behind {
            true if bunch_at(soonest) <= self.late_rate => soonest,
            true => soonest.max(free),
            false => packet.due.max(turn),
        };
        let late = came_late || is_behind && time > packet.due + ROUNDING;
        let cost = i64::from(packet.charge) * now.length + remainder;
        self.spacing = Spacing {
            last: time,
            is_behind,
            free: free.max(time) + cost / self.late_rate,
            remainder: cost % self.late_rate,
            bunch: bunch_at(time),
        };
        // A marked packet stays for as long as it can, because a copy may come that has no mark.
        let goes_at_once = packet.taken == now.time && !late;
        (Departure::Timed { time, late }, if goes_at_once { now.cycle } else { now.cycle_at(time) })
    }

    /// Goes on where `old` is.
    pub fn inherit(&mut self, old: &Self) {
        self.pace.inherit(&old.pace, 0);
        (self.ready, self.spacing) = (old.ready, Spacing { remainder: 0, ..old.spacing });
    }

    /// Forgets the past, because the clock was stepped.
    pub fn restart(&mut self) {
        self.pace.restart();
        self.catch_up.restart();
        (self.ready, self.spacing) = (0, Spacing::default());
    }
}
