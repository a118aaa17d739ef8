//! The bytes that are reserved in each cycle of one channel.

use ldn_api::flow::Slot;
use ldn_api::limits::{EVERY, SLOT_TABLE};

pub const CYCLES: usize = SLOT_TABLE as usize;
/// A figure for each slot of one `every`. Those beyond it mean nothing.
pub type BySlot<T> = [T; EVERY as usize];

/// Signed and short, because comparing those is what every processor does many of at once.
/// [`crate::model::Model::new`] refuses a channel that holds more.
#[derive(Clone, Debug)]
pub struct Timetable {
    /// Apart from the sums, which a search reads of every link.
    cycles: Box<[i32; CYCLES]>,
    emptiest: i32,
    total: u64,
}

impl Timetable {
    /// The same in every cycle.
    pub fn level(bytes: u64) -> Self {
        Self {
            cycles: Box::new([bytes as i32; CYCLES]),
            emptiest: bytes as i32,
            total: bytes * SLOT_TABLE,
        }
    }

    pub fn cycles(&self) -> impl Iterator<Item = u64> {
        self.cycles.iter().map(|&bytes| bytes as u64)
    }

    pub fn emptiest(&self) -> u64 {
        self.emptiest as u64
    }

    /// Over all cycles.
    pub fn total(&self) -> u64 {
        self.total
    }

    /// In the fullest cycle of a slot.
    pub fn held(&self, slot: Slot) -> u64 {
        slot.cycles().map(|cycle| self.cycles[cycle]).max().unwrap_or(0) as u64
    }

    pub fn fullest_cycle(&self, slot: Slot) -> u16 {
        slot.cycles().max_by_key(|&cycle| self.cycles[cycle]).unwrap_or(0) as u16
    }

    /// Returns what the fullest cycle then has.
    pub fn add(&mut self, slot: Slot, bytes: i64) -> u64 {
        slot.cycles().for_each(|cycle| self.cycles[cycle] += bytes as i32);
        let turns = CYCLES / usize::from(slot.every);
        self.total = self.total.wrapping_add_signed(bytes * turns as i64);
        let ends = |(least, most): (i32, i32), &it: &i32| (least.min(it), most.max(it));
        let (emptiest, fullest) = self.cycles.iter().fold((i32::MAX, 0), ends);
        self.emptiest = emptiest;
        fullest as u64
    }

    /// [`Self::held`] for all slots of one `every` at once.
    pub fn fold(&self, every: usize, held: &mut BySlot<i32>) {
        // Wide rows first: narrow ones cannot be compared in bulk.
        let width = [144, 240, 180].into_iter().find(|it| it % every == 0).unwrap_or(every);
        held[..width].copy_from_slice(&self.cycles[..width]);
        let raise = |most: &mut [i32], row: &[i32]| {
            most.iter_mut().zip(row).for_each(|(most, &it)| *most = it.max(*most));
        };
        self.cycles[width..].chunks_exact(width).for_each(|row| raise(held, row));
        let (first, rest) = held[..width].split_at_mut(every);
        rest.chunks_exact(every).for_each(|row| raise(first, row));
    }
}
