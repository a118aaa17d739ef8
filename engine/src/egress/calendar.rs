//! A port's FIFOs, one for each cycle, in a ring.
//!
//! Punctual traffic from neighbours occupies three of them at a time (more with a margin). Those
//! further ahead are the ingress shaper's gate queues, and those behind are the backlog of a stall.
//! With one ring for all three, a flow's order follows from its cycles alone.

use crate::facts::Cycle;
use crate::queue::{Fifo, Store, Ticket};

/// One cycle's packets and accounts.
#[derive(Clone, Copy)]
pub struct Slot {
    cycle: Cycle,
    pub fifo: Fifo,
    /// Bytes charged to the planned and to the routed budget, whether sent yet or not.
    pub charged: [u32; 2],
    /// Bytes of owed packets that still wait.
    pub owed: u32,
    /// Whether every packet that has joined was owed and unmarked.
    pub is_ordinary: bool,
}

impl Slot {
    const fn new(cycle: Cycle) -> Self {
        Self { cycle, fifo: Fifo::EMPTY, charged: [0; 2], owed: 0, is_ordinary: true }
    }
}

/// The caller keeps the occupied cycles within the span that it asked for.
pub struct Calendar {
    slots: Vec<Slot>,
    /// One bit for each slot that holds a packet.
    occupied: Vec<u64>,
    oldest: Option<Cycle>,
    packets: usize,
}

impl Calendar {
    pub fn new(span: usize) -> Self {
        let size = span.next_power_of_two().max(64);
        let slots = vec![Slot::new(Cycle::LONG_AGO); size];
        Self { slots, occupied: vec![0; size / 64], oldest: None, packets: 0 }
    }

    pub fn len(&self) -> usize {
        self.packets
    }

    /// The earliest cycle that holds a packet.
    #[inline(always)]
    pub fn oldest(&self) -> Option<Cycle> {
        self.oldest
    }

    #[inline(always)]
    fn index(&self, cycle: Cycle) -> usize {
        cycle.0 as usize & (self.slots.len() - 1)
    }

    #[inline(always)]
    pub fn slot(&mut self, cycle: Cycle) -> &mut Slot {
        let index = self.index(cycle);
        let slot = &mut self.slots[index];
        if slot.cycle != cycle {
            debug_assert!(slot.fifo.is_empty(), "the calendar has lapped itself");
            *slot = Slot::new(cycle);
        }
        slot
    }

    /// Appends a packet to a cycle's FIFO if `admit` gives it a ticket, or else hands it back.
    #[inline(always)]
    pub fn push<F, E>(
        &mut self,
        store: &mut Store<F>,
        cycle: Cycle,
        frame: F,
        admit: impl FnOnce(&mut Slot) -> Result<Ticket, E>,
    ) -> Result<Ticket, (F, E)> {
        let slot = self.slot(cycle);
        let ticket = match admit(slot) {
            Ok(ticket) => ticket,
            Err(refusal) => return Err((frame, refusal)),
        };
        let was_empty = slot.fifo.is_empty();
        slot.owed += u32::from(ticket.is_owed()) * u32::from(ticket.wire());
        slot.is_ordinary &= ticket.is_ordinary();
        store.push(&mut slot.fifo, frame, ticket);
        self.packets += 1;
        if was_empty {
            let index = self.index(cycle);
            self.occupied[index / 64] |= 1 << (index % 64);
            self.oldest = Some(self.oldest.map_or(cycle, |oldest| oldest.min(cycle)));
        }
        Ok(ticket)
    }

    /// Takes the first packet of the oldest cycle.
    #[inline(always)]
    pub fn pop<F>(&mut self, store: &mut Store<F>) -> Option<(F, Ticket)> {
        let cycle = self.oldest?;
        let slot = self.slot(cycle);
        let (frame, ticket) = store.pop(&mut slot.fifo)?;
        slot.owed -= u32::from(ticket.is_owed()) * u32::from(ticket.wire());
        let is_empty = slot.fifo.is_empty();
        self.packets -= 1;
        if is_empty {
            self.vacate(cycle);
        }
        Some((frame, ticket))
    }

    /// Takes all packets of the oldest cycle.
    #[inline(always)]
    pub fn drain<F>(&mut self, store: &mut Store<F>, each: impl FnMut(F, Ticket)) {
        let Some(cycle) = self.oldest else { return };
        let slot = self.slot(cycle);
        slot.owed = 0;
        let count = store.drain(&mut slot.fifo, each);
        self.packets -= count;
        self.vacate(cycle);
    }

    fn vacate(&mut self, oldest: Cycle) {
        let index = self.index(oldest);
        self.occupied[index / 64] &= !(1 << (index % 64));
        let end = oldest + if self.packets == 0 { 0 } else { self.slots.len() as i64 };
        self.oldest = self.first_occupied(oldest, end);
    }

    /// The bytes of owed packets in the cycles from `from` up to, but not including, `end`.
    pub fn owed_between(&self, from: Cycle, end: Cycle) -> u64 {
        let Some(oldest) = self.oldest else { return 0 };
        let end = end.min(oldest + self.slots.len() as i64);
        let first = self.first_occupied(from.max(oldest), end);
        std::iter::successors(first, |&cycle| self.first_occupied(cycle + 1, end))
            .map(|cycle| u64::from(self.slots[self.index(cycle)].owed))
            .sum()
    }

    fn first_occupied(&self, mut from: Cycle, end: Cycle) -> Option<Cycle> {
        while from < end {
            let index = self.index(from);
            match self.occupied[index / 64] >> (index % 64) {
                0 => from = from + (64 - index % 64) as i64,
                bits => return Some(from + bits.trailing_zeros().into()).filter(|&at| at < end),
            }
        }
        None
    }
}
