//! A gateway's flows, by the ids that the classifier gives their packets.

mod replicate;
mod shaper;

pub use shaper::{Pace, Retired, Shaper, Special};

use crate::facts::FlowId;

/// The flows of a gateway, by id.
pub struct FlowTable {
    slots: Vec<Option<Shaper>>,
}

impl FlowTable {
    /// Address space is set aside for every slot, so that adding a flow never reallocates.
    pub fn new() -> Self {
        Self { slots: Vec::with_capacity(FlowId::GENERATION as usize) }
    }

    pub fn insert(&mut self, shaper: Shaper) {
        let slot = shaper.id.slot();
        if slot >= self.slots.len() {
            self.slots.resize(slot + 1, None);
        }
        self.slots[slot] = Some(shaper);
    }

    pub fn remove(&mut self, id: FlowId) -> Option<Shaper> {
        self.slots.get_mut(id.slot())?.take_if(|shaper| shaper.id == id)
    }

    #[inline]
    pub fn get(&self, id: FlowId) -> Option<&Shaper> {
        self.slots.get(id.slot())?.as_ref().filter(|shaper| shaper.id == id)
    }

    #[inline]
    pub fn get_mut(&mut self, id: FlowId) -> Option<&mut Shaper> {
        self.slots.get_mut(id.slot())?.as_mut().filter(|shaper| shaper.id == id)
    }

    /// Reads from both of a flow's hot cache lines. Safe Rust has no prefetch instruction.
    #[inline]
    pub fn touch(&self, id: FlowId) {
        // Whether a slot is in use is on the second line. Nothing waits for either load.
        std::hint::black_box(
            self.slots.get(id.slot()).map(|slot| slot.as_ref().map_or(0, Shaper::tokens)),
        );
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Shaper> {
        self.slots.iter_mut().flatten()
    }
}
