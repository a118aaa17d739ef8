//! The deadline class of one port: a FIFO whose length is the time that it takes to drain.

use ldn_api::config::{self, Config};
use ldn_api::counters::DropReason;

use crate::driver::{Frame, Io};
use crate::facts::{Cycle, Now, Time};
use crate::queue::{Fifo, Outlet, Store, Ticket, wire_length};
use crate::wire::{budget, label};

/// How long after its budget has run out a packet is still sent, in nanoseconds.
const PATIENCE: i32 = 1_500_000_000;

pub struct Urgent {
    fifo: Fifo,
    packets: usize,
    bytes: u64,
    byte_limit: u64,
    /// The class's cap, in bytes a cycle.
    cap: u64,
    /// What it may still send, as of this cycle. A frame can take it below zero.
    credit: (Cycle, i64),
    labelled: bool,
}

impl Urgent {
    pub fn new(config: &Config, port: &config::Port) -> Self {
        let class = &config.deadline;
        Self {
            fifo: Fifo::EMPTY,
            packets: 0,
            bytes: 0,
            byte_limit: class.cap.of(port.rate.bytes_in(class.queue)).0,
            cap: class.cap.of(port.rate.bytes_in(config.cycle)).0.max(1),
            credit: (Cycle::LONG_AGO, 0),
            labelled: port.has_peer(),
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.packets
    }

    pub fn is_half_full(&self) -> bool {
        self.bytes > self.byte_limit / 2
    }

    /// The nanoseconds that it takes to drain at the class's cap.
    pub fn backlog(&self, now: &Now) -> i64 {
        (self.bytes * now.length as u64 / self.cap) as i64
    }

    /// `due` is when the packet's budget runs out.
    pub fn join<I: Io>(&mut self, frame: I::Frame, due: Time, out: &mut Outlet<I>) {
        let wire = wire_length(&frame);
        if !out.store.is_below(ldn_api::limits::DEADLINE_EIGHTHS) {
            return out.drop(frame, DropReason::QueueFull);
        }
        if self.packets > 0 && self.bytes + u64::from(wire) > self.byte_limit {
            return out.drop(frame, DropReason::DeadlineFull);
        }
        out.store.push(&mut self.fifo, frame, Ticket::stamped(wire, due as u32));
        (self.packets, self.bytes) = (self.packets + 1, self.bytes + u64::from(wire));
    }

    pub fn serve<I: Io>(&mut self, now: &Now, out: &mut Outlet<I>) {
        while out
            .store
            .front(&self.fifo)
            .is_some_and(|it| (now.time as u32).wrapping_sub(it.stamp()) as i32 > PATIENCE)
            && let Some((frame, _)) = self.take(out.store)
        {
            out.drop(frame, DropReason::Expired);
        }
        let earned = (now.cycle - self.credit.0).unsigned_abs().min(1 << 20) * self.cap;
        self.credit = (now.cycle, (self.credit.1 + earned as i64).min(self.cap as i64));
        while self.credit.1 > 0
            && out.store.front(&self.fifo).is_some_and(|ticket| out.line.fits(ticket.wire().into()))
            && let Some((mut frame, ticket)) = self.take(out.store)
        {
            // A budget is far less than the 32 bits of nanoseconds that the ticket keeps.
            let left =
                ticket.stamp().wrapping_sub(out.line.free_after(now, ticket.wire().into()) as u32)
                    as i32;
            if self.labelled {
                budget::set_left(frame.bytes_mut(), left.into());
                if left < 0 {
                    label::mark_late(frame.bytes_mut());
                }
            }
            self.credit.1 -= i64::from(ticket.wire());
            let sent = u64::from(out.send(frame, ticket.wire()));
            out.count(sent, left < 0, false);
            out.traffic.deadline_sent += sent;
        }
    }

    pub fn take<F>(&mut self, store: &mut Store<F>) -> Option<(F, Ticket)> {
        let (frame, ticket) = store.pop(&mut self.fifo)?;
        (self.packets, self.bytes) = (self.packets - 1, self.bytes - u64::from(ticket.wire()));
        Some((frame, ticket))
    }
}
