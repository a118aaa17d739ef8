//! The cyclic class of one port: which packet may join which cycle, and when it leaves.
//!
//! Packets leave in the order of their cycles, so none is overtaken within its flow. A packet is
//! *owed* if it was punctual, or if it is late only because this router stalled. Any other gets
//! the room that owed packets leave, and is dropped rather than push one of them out. What
//! does not fit the cyclic share may have the time that the wire would otherwise be idle. In the
//! backlog of our own stall, every packet waits its turn.

use ldn_api::config::{self, ClockMode, Config};
use ldn_api::counters::{DropReason, Traffic};
use ldn_api::limits;
use ldn_api::units::Nanos;

use super::calendar::{Calendar, Slot};
use crate::driver::{Frame, Io};
use crate::facts::{Booking, Cycle, Now};
use crate::queue::{Outlet, Store, Ticket, discard, wire_length};
use crate::wire::label;

/// The cycles that a port serves in one cycle while it catches up. Any faster, and the routers
/// downstream would need more headroom; see "Lateness" in `docs/how-it-works.md`.
const CATCH_UP: u8 = 2;
/// A packet that we read this many cycles after it arrived was held up by us.
const STALL_CYCLES: i64 = 2;
/// The furthest ahead that a shaper puts a packet, besides a patience as long as the backlog.
const HORIZON: i64 = (limits::SHAPING_CYCLES + limits::LEAST_PATIENCE) as i64 + 3;
/// What slots add to that: each packet of the least patience can wait for a slot of its own.
const SLOTS_HORIZON: i64 = ((limits::LEAST_PATIENCE + 2) * limits::EVERY) as i64;

pub struct Gates {
    calendar: Calendar,
    labelled: bool,
    /// Bytes a cycle: in all, then for planned and for routed traffic.
    capacity: u32,
    budgets: [u32; 2],
    backlog: i64,
    horizon: i64,
    /// Whether late packets may push punctual ones past the capacity. An aligned neighbour opens its
    /// gate soon after that, so there they would be late too.
    lends: bool,
    /// The cycle to which the rest refers.
    cycle: Cycle,
    spent: u32,
    /// Bytes that late packets took beyond the capacity, ahead of punctual ones that still have it.
    lent: u32,
    /// Bytes of owed packets whose cycles are over.
    overdue: u64,
    /// The last cycle that had any, or that followed a stall. Packets up to it are our own backlog.
    behind_until: Cycle,
    /// The cycle whose owed packets were served last, and how many such were begun in this cycle.
    serving: Cycle,
    openings: u8,
    present_opened: bool,
}

impl Gates {
    pub fn new(config: &Config, port: &config::Port) -> Self {
        let backlog = config.backlog.0.div_ceil(config.cycle.0) as i64;
        let is_aligned = config.clock.mode == ClockMode::Aligned;
        let horizon = backlog + HORIZON + if is_aligned { SLOTS_HORIZON } else { 0 };
        let mut gates = Self {
            calendar: Calendar::new((backlog + horizon + 1) as usize),
            labelled: port.has_peer(),
            capacity: 0,
            budgets: [0; 2],
            backlog,
            horizon,
            lends: !(is_aligned && port.has_peer()),
            cycle: Cycle::LONG_AGO,
            spent: 0,
            lent: 0,
            overdue: 0,
            behind_until: Cycle::LONG_AGO,
            serving: Cycle::LONG_AGO,
            openings: 0,
            present_opened: false,
        };
        gates.set_shares(config, port);
        gates
    }

    pub fn set_shares(&mut self, config: &Config, port: &config::Port) {
        self.capacity = port.capacity(config.cycle).0 as u32;
        self.budgets = [false, true].map(|routed| port.budget(config.cycle, routed).0 as u32);
    }

    pub fn len(&self) -> usize {
        self.calendar.len()
    }

    /// The next cycle in which there may be something to send.
    pub fn next_cycle(&self, now: &Now) -> Option<Cycle> {
        self.calendar.oldest().map(|oldest| oldest.max(now.cycle + 1))
    }

    /// If not, [`Self::begin_cycle`] must precede [`Self::join`] and [`Self::serve`].
    #[inline(always)]
    pub fn is_current(&self, now: &Now) -> bool {
        now.cycle == self.cycle
    }

    /// Adds what has been sent since [`Self::begin_cycle`].
    pub fn count_cycle(&self, traffic: &mut Traffic) {
        traffic.cyclic_bytes += u64::from(self.spent);
        traffic.fullest_cycle_bytes = traffic.fullest_cycle_bytes.max(self.spent.into());
    }

    #[cold]
    pub fn begin_cycle<I: Io>(&mut self, cycle: Cycle, out: &mut Outlet<I>) {
        self.overdue += self.calendar.owed_between(self.cycle, cycle);
        let overslept = self.calendar.oldest().is_some_and(|it| it.max(self.cycle + 1) < cycle);
        if self.overdue > 0 || overslept {
            self.behind_until = cycle;
        }
        self.count_cycle(out.traffic);
        (self.cycle, self.spent, self.lent) = (cycle, 0, 0);
        (self.serving, self.openings, self.present_opened) = (Cycle::LONG_AGO, 0, false);
        while self.calendar.oldest().is_some_and(|oldest| cycle - oldest > self.backlog)
            && let Some((frame, _)) = self.take(out.store)
        {
            out.drop(frame, DropReason::Expired);
        }
    }

    /// Puts a packet in the FIFO of its cycle, or hands it back.
    #[inline(always)]
    pub fn join<F: Frame>(
        &mut self,
        now: &Now,
        frame: F,
        booking: Booking,
        store: &mut Store<F>,
    ) -> Result<(), (F, DropReason)> {
        let Booking { cycle, arrived, late, routed } = booking;
        // A marked packet is never charged: it could use up the budget of a punctual one.
        let punctual = !late && arrived <= now.start_of(cycle);
        match cycle - now.cycle {
            ahead if ahead < -self.backlog => return Err((frame, DropReason::Expired)),
            ahead if ahead > self.horizon => return Err((frame, DropReason::TooEarly)),
            _ if !(store.is_below(7) || punctual && store.is_below(8)) => {
                return Err((frame, DropReason::QueueFull));
            }
            _ => {}
        }
        let (wire, budget) = (wire_length(&frame), self.budgets[usize::from(routed)]);
        let admit = |slot: &mut Slot| {
            let charged = &mut slot.charged[usize::from(routed)];
            if punctual && *charged + u32::from(wire) <= budget {
                *charged += u32::from(wire);
                Ok(Ticket::cyclic(wire, true, false))
            } else if !punctual && u32::from(wire) <= budget {
                Ok(Ticket::cyclic(wire, now.time - arrived > STALL_CYCLES * now.length, late))
            } else {
                Err(DropReason::OverCapacity)
            }
        };
        let ticket = self.calendar.push(store, cycle, frame, admit)?;
        if cycle < self.cycle && ticket.is_owed() {
            self.overdue += u64::from(wire);
            self.behind_until = self.cycle;
        }
        Ok(())
    }

    /// Sends what is due, up to the port's capacity for this cycle.
    #[inline(always)]
    pub fn serve<I: Io>(&mut self, now: &Now, out: &mut Outlet<I>) {
        while let Some(due) = self.calendar.oldest().filter(|&oldest| oldest <= now.cycle)
            && let slot = *self.calendar.slot(due)
            && let Some(ticket) = out.store.front(&slot.fifo)
        {
            let wire = u32::from(ticket.wire());
            let goes = match ticket.is_owed() {
                true => self.has_room(wire) && self.open(now, due, out),
                false => self.has_spare_room(wire, out),
            };
            if !goes {
                return;
            }
            // The usual cases: the whole cycle can go, all on time or all late.
            if slot.is_ordinary
                && self.has_room(slot.owed)
                && (due < now.cycle || out.line.fits(slot.owed))
            {
                let missed = due < now.cycle;
                self.spent += slot.owed;
                self.overdue -= u64::from(missed) * u64::from(slot.owed);
                let sent = self.send_all(missed && self.labelled, out);
                out.count(sent, missed, missed);
            } else if let Some((frame, _)) = self.take(out.store) {
                self.send(frame, ticket, due, out);
            }
        }
    }

    /// Sends the oldest cycle's packets, and returns how many the port took.
    #[inline(always)]
    fn send_all<I: Io>(&mut self, mark: bool, out: &mut Outlet<I>) -> u64 {
        let (mut packets, mut bytes) = (0, 0);
        let Outlet { store, io, port, drops, .. } = out;
        self.calendar.drain(store, |mut frame, ticket| {
            if mark {
                label::mark_late(frame.bytes_mut());
            }
            match io.send(*port, frame) {
                Ok(()) => (packets, bytes) = (packets + 1, bytes + u32::from(ticket.wire())),
                Err(frame) => discard(*io, *port, drops, frame, DropReason::RingFull),
            }
        });
        out.line.occupy(bytes);
        packets
    }

    /// Whether [`Self::serve`] has left packets whose cycle has come.
    #[inline(always)]
    pub fn is_behind(&self, now: &Now) -> bool {
        self.calendar.oldest().is_some_and(|oldest| oldest <= now.cycle)
    }

    /// Sends those in the rest of the cycle. Within the capacity alone, a port whose share is all
    /// taken would stay late for ever after one stall.
    #[cold]
    pub fn catch_up<I: Io>(&mut self, now: &Now, out: &mut Outlet<I>) {
        while let Some(due) = self.calendar.oldest().filter(|&oldest| oldest <= now.cycle)
            && let Some(ticket) = out.store.front(&self.calendar.slot(due).fifo)
        {
            let wire = u32::from(ticket.wire());
            // A late packet at the end of our own backlog would have had room but for our stall.
            let is_ours = ticket.is_owed() || due <= self.behind_until;
            let promised = if is_ours { 0 } else { self.promised() };
            let goes = out.line.fits(promised + wire)
                && (self.lends || promised == 0)
                && (!ticket.is_owed() || self.open(now, due, out));
            let Some((frame, _)) = (goes || promised > 0).then(|| self.take(out.store)).flatten()
            else {
                return;
            };
            if goes {
                self.lent += if promised > 0 { wire } else { 0 };
                self.send(frame, ticket, due, out);
            } else {
                out.drop(frame, DropReason::LateNoRoom);
            }
            self.serve(now, out);
        }
    }

    /// The bytes of punctual packets that must still leave in this cycle. While the port works
    /// through its own backlog, none is punctual.
    pub fn promised(&mut self) -> u32 {
        if self.overdue > 0 { 0 } else { self.calendar.slot(self.cycle).owed }
    }

    #[inline(always)]
    fn has_room(&self, wire: u32) -> bool {
        self.spent + wire <= self.capacity + self.lent
    }

    /// Whether the owed packets of a cycle may be served.
    #[inline(always)]
    fn open<I: Io>(&mut self, now: &Now, due: Cycle, out: &mut Outlet<I>) -> bool {
        if due != self.serving && !(due == now.cycle && self.present_opened) {
            if self.openings == CATCH_UP {
                return false;
            }
            self.openings += 1;
            self.serving = due;
            self.present_opened |= due == now.cycle;
            out.io.gate_opened(Nanos((now.time - now.start_of(due)) as u64));
        }
        true
    }

    #[inline(always)]
    fn has_spare_room<I: Io>(&mut self, wire: u32, out: &Outlet<I>) -> bool {
        let promised = self.promised();
        // Once the capacity is passed, only the wire can say whether the punctual ones still fit.
        let holds_up_owed = self.lent == 0 && (promised > 0 || self.overdue > 0);
        self.has_room(promised + wire) && (holds_up_owed || out.line.fits(promised + wire))
    }

    /// The packet keeps the label of the cycle that it was due in, so that the next router's
    /// slack can absorb a short delay.
    #[inline(always)]
    fn send<I: Io>(
        &mut self,
        mut frame: I::Frame,
        ticket: Ticket,
        due: Cycle,
        out: &mut Outlet<I>,
    ) {
        let missed =
            !ticket.is_late() && (due < self.cycle || !out.line.fits(ticket.wire().into()));
        if missed && self.labelled {
            label::mark_late(frame.bytes_mut());
        }
        self.spent += u32::from(ticket.wire());
        let sent = out.send(frame, ticket.wire());
        out.count(sent.into(), ticket.is_late() || missed, missed);
    }

    /// Takes the packet that is next in order.
    #[inline(always)]
    pub fn take<F>(&mut self, store: &mut Store<F>) -> Option<(F, Ticket)> {
        let due = self.calendar.oldest()?;
        let (frame, ticket) = self.calendar.pop(store)?;
        if ticket.is_owed() && due < self.cycle {
            self.overdue -= u64::from(ticket.wire());
        }
        Some((frame, ticket))
    }
}
