//! Which copy of a packet is the first, and which packet is next in order.
//!
//! This is the vector recovery algorithm of IEEE 802.1CB, with the ordering of RFC 9550 in the same
//! ring: each sequence number in the window has a slot, which also holds its packet while that waits.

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
    /// The highest number that was taken. Until there is one, any is.
    newest: Option<u32>,
    /// The first that has been neither released nor given up.
    next: u32,
}

impl<T: Copy> Recovery<T> {
    pub fn new(window: usize) -> Self {
        Self { slots: vec![Slot { seen: u32::MAX, held: None }; window], newest: None, next: 0 }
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

    /// Keeps a packet that [`Self::judge`] has passed, and that crowds nothing.
    pub fn hold(&mut self, sequence: u32, packet: T) {
        if self.newest.is_none() {
            self.next = sequence;
        }
        self.newest =
            Some(self.newest.filter(|&newest| ahead(newest, sequence) > 0).unwrap_or(sequence));
        let index = self.index(sequence);
        self.slots[index] = Slot { seen: sequence, held: Some(packet) };
    }

    /// The numbers from the next to the newest.
    fn pending(&self) -> impl Iterator<Item = u32> + use<T> {
        let (next, count) =
            (self.next, self.newest.map_or(0, |newest| ahead(newest, self.next) + 1));
        (0..count as u32).map(move |step| (next + step) & SEQUENCE_MASK)
    }

    /// The packet that has waited for the fewest others, and how many those are.
    pub fn first_held(&self) -> Option<(u64, T)> {
        (0..)
            .zip(self.pending())
            .find_map(|(gap, it)| Some((gap, self.slots[self.index(it)].held?)))
    }

    /// Takes the next packet, if it has come.
    pub fn pop(&mut self) -> Option<T> {
        let index = self.index(self.next);
        let packet = self.slots[index].held.take()?;
        self.give_up(1);
        Some(packet)
    }

    /// Stops waiting for the next `count` numbers.
    pub fn give_up(&mut self, count: u64) {
        self.next = (self.next + count as u32) & SEQUENCE_MASK;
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
        for slot in old.slots.iter().filter(|slot| slot.seen != u32::MAX) {
            let index = self.index(slot.seen);
            self.slots[index] = *slot;
        }
    }
}
