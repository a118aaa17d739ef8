//! Packets of constant latency, each of which leaves at a time of its own.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use crate::driver::{Frame, Io};
use crate::facts::{Now, Time};
use crate::queue::{Fifo, Outlet, Store, Ticket, wire_length};

pub struct Timed {
    /// The time, a serial number that keeps equal times in order, and the one packet.
    heap: BinaryHeap<Reverse<(Time, u64, Fifo)>>,
    serial: u64,
}

impl Timed {
    /// Only address space is taken, until there are such packets.
    pub fn new(most: usize) -> Self {
        Self { heap: BinaryHeap::with_capacity(most), serial: 0 }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.heap.len()
    }

    #[inline]
    pub fn next_due(&self) -> Option<Time> {
        self.heap.peek().map(|Reverse((due, ..))| *due)
    }

    /// The caller has checked that the store has room.
    pub fn join<F: Frame>(&mut self, frame: F, due: Time, late: bool, store: &mut Store<F>) {
        let (mut fifo, ticket) = (Fifo::EMPTY, Ticket::cyclic(wire_length(&frame), true, late));
        store.push(&mut fifo, frame, ticket);
        self.serial += 1;
        self.heap.push(Reverse((due, self.serial, fifo)));
    }

    #[inline(never)]
    pub fn serve<I: Io>(&mut self, now: &Now, out: &mut Outlet<I>) {
        while let Some(due) = self.next_due().filter(|&due| due <= now.time)
            && let Some((frame, ticket)) = self.take(out.store)
        {
            let sent = out.send(frame, ticket.wire());
            out.traffic.cyclic_bytes += u64::from(ticket.wire());
            // The bound allows one cycle for the wire.
            let missed = !ticket.is_late() && out.line.free_after(now, 0) > due + now.length;
            out.count(sent.into(), ticket.is_late() || missed, missed);
        }
    }

    pub fn take<F>(&mut self, store: &mut Store<F>) -> Option<(F, Ticket)> {
        let Reverse((.., mut fifo)) = self.heap.pop()?;
        store.pop(&mut fifo)
    }
}
