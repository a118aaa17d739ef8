//! Which copy of a packet is the first, and which packet is next in order.
//!
//! This is the vector recovery algorithm of IEEE 802.1CB, with the ordering of RFC 9550 in the same
//! ring: each sequence number in the window has a slot, which also holds its packet while that waits.
//! Unlike the RFC, it refuses a packet whose successor has left, because a flow is never reordered.

mod bits;

use bits::Bits;
use ldn_api::counters::DropReason;

use crate::wire::service::SEQUENCE_MASK;

/// How far `sequence` is ahead of `other`, the short way round.
pub fn ahead(sequence: u32, other: u32) -> i64 {
    i64::from((sequence.wrapping_sub(other) << 4) as i32 >> 4)
}

#[derive(Clone, Copy, Debug)]
struct Slot<T> {
    /// The last number that came for this slot. No packet has `u32::MAX`.
    seen: u32,
    held: Option<T>,
}

#[derive(Debug)]
pub struct Recovery<T> {
    /// A power of two of them.
    slots: Vec<Slot<T>>,
    /// Those that hold a packet.
    occupied: Bits,
    /// The highest number that was taken. Until there is one, any is.
    newest: Option<u32>,
    /// The first that has been neither released nor given up.
    next: u32,
}

impl<T: Copy> Recovery<T> {
    pub fn new(window: usize) -> Self {
        let slots = vec![Slot { seen: u32::MAX, held: None }; window];
        Self { slots, occupied: Bits::new(window), newest: None, next: 0 }
    }

    pub fn window(&self) -> i64 {
        self.slots.len() as i64
    }

    pub fn newest(&self) -> Option<u32> {
        self.newest
    }

    fn index(&self, sequence: u32) -> usize {
        sequence as usize & (self.slots.len() - 1)
    }

    pub fn judge(&mut self, sequence: u32) -> Result<(), DropReason> {
        let (Some(newest), index) = (self.newest, self.index(sequence)) else { return Ok(()) };
        match ahead(sequence, newest) {
            distance if distance.abs() >= self.window() => Err(DropReason::Rogue),
            1.. => Ok(()),
            _ if self.slots[index].seen == sequence => Err(DropReason::Duplicate),
            _ if ahead(sequence, self.next) >= 0 => Ok(()),
            _ => {
                self.slots[index].seen = sequence;
                Err(DropReason::OutOfOrder)
            }
        }
    }

    /// Whether the slot of a number that is new is still needed for an earlier one.
    pub fn is_crowded_by(&self, sequence: u32) -> bool {
        self.newest.is_some() && ahead(sequence, self.next) >= self.window()
    }

    /// Whether a number has no earlier one to wait for.
    pub fn is_next(&self, sequence: u32) -> bool {
        sequence == self.next
    }

    /// Keeps a packet that [`Self::judge`] has passed, and that crowds nothing. The very first
    /// leaves half the window open before it, for earlier packets on a slower path.
    pub fn hold(&mut self, sequence: u32, packet: T) {
        if self.newest.is_none() {
            self.next = sequence.wrapping_sub(self.slots.len() as u32 / 2) & SEQUENCE_MASK;
        }
        self.newest =
            Some(self.newest.filter(|&newest| ahead(newest, sequence) > 0).unwrap_or(sequence));
        self.fill(Slot { seen: sequence, held: Some(packet) });
    }

    fn fill(&mut self, slot: Slot<T>) {
        let index = self.index(slot.seen);
        self.slots[index] = slot;
        if slot.held.is_some() {
            self.occupied.insert(index);
        }
    }

    /// The packet with this number, if it is held.
    pub fn get_mut(&mut self, sequence: u32) -> Option<&mut T> {
        let index = self.index(sequence);
        let Slot { seen, held } = &mut self.slots[index];
        held.as_mut().filter(|_| *seen == sequence)
    }

    /// The earliest packet that is held, and its number.
    pub fn first_held(&self) -> Option<(u32, T)> {
        let slot = &self.slots[self.occupied.next_from(self.index(self.next))?];
        Some((slot.seen, slot.held?))
    }

    /// Lets go of [`Self::first_held`], and returns how many numbers before it are given up.
    pub fn pass(&mut self, sequence: u32) -> u64 {
        let (index, gap) = (self.index(sequence), ahead(sequence, self.next));
        self.slots[index].held = None;
        self.occupied.remove(index);
        self.next = (sequence + 1) & SEQUENCE_MASK;
        gap as u64
    }

    /// Takes any number next. Nothing may be held.
    pub fn reset(&mut self) {
        self.newest = None;
    }

    /// Goes on where `old` is, and leaves it nothing to hold. The larger ring is kept.
    pub fn inherit(&mut self, old: &mut Self) {
        if old.slots.len() >= self.slots.len() {
            return std::mem::swap(self, old);
        }
        (self.newest, self.next) = (old.newest.take(), old.next);
        old.slots.iter().filter(|slot| slot.seen != u32::MAX).for_each(|slot| self.fill(*slot));
    }
}
