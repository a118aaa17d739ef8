//! The cycles that a flow uses, where the routers are aligned, and what such flows hold of a port.

use crate::limits::{EVERY, SLOT_TABLE};
use crate::source::{Invalid, require};
use crate::units::Bytes;

/// The cycles of the network whose numbers leave `slot` when they are divided by `every`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Slot {
    pub every: u16,
    pub slot: u16,
}

impl Slot {
    /// All cycles.
    pub const ALL: Self = Self { every: 1, slot: 0 };

    /// Refuses what does not fit a port's table.
    pub fn new(every: u64, slot: u64) -> Result<Self, Invalid> {
        require(every <= EVERY && SLOT_TABLE.is_multiple_of(every), "every", || {
            format!("every is {every}; give a divisor of {SLOT_TABLE}, up to {EVERY}")
        })?;
        require(slot < every, "slot", || format!("slot is {slot}; give 0 to {}", every - 1))?;
        Ok(Self { every: every as u16, slot: slot as u16 })
    }

    /// The cycles in which the same packets leave a router that is `shift` further on.
    pub fn shifted(self, shift: u64) -> Self {
        let every = u64::from(self.every);
        Self { slot: ((u64::from(self.slot) + shift % every) % every) as u16, ..self }
    }

    /// Its places in a table of [`SLOT_TABLE`] cycles.
    pub fn cycles(self) -> impl Iterator<Item = usize> {
        (self.slot.into()..SLOT_TABLE as usize).step_by(self.every.into())
    }
}

/// The bytes that flows hold in each cycle of one port.
#[derive(Clone, Debug, Default)]
pub(crate) struct Table {
    always: u64,
    /// Empty until a flow has a slot.
    slots: Vec<u64>,
}

impl Table {
    /// In the fullest of these cycles.
    pub fn fullest(&self, slot: Slot) -> Bytes {
        let most = slot.cycles().map_while(|cycle| self.slots.get(cycle)).max();
        Bytes(self.always + most.unwrap_or(&0))
    }

    pub fn add(&mut self, slot: Slot, bytes: i64) {
        let add = |held: &mut u64| *held = held.saturating_add_signed(bytes);
        if slot == Slot::ALL {
            return add(&mut self.always);
        }
        self.slots.resize(SLOT_TABLE as usize, 0);
        slot.cycles().for_each(|cycle| add(&mut self.slots[cycle]));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn flows_add_up_only_in_the_cycles_that_they_share() {
        let (mut table, slot) = (Table::default(), |every, slot| Slot::new(every, slot).unwrap());
        for (slot, bytes) in [(Slot::ALL, 1), (slot(4, 1), 10), (slot(6, 3), 100), (slot(6, 2), 50)]
        {
            table.add(slot, bytes);
        }
        let fullest = [Slot::ALL, slot(2, 0), slot(12, 1), slot(4, 2).shifted(7)];
        assert_eq!(fullest.map(|it| table.fullest(it).0), [111, 51, 11, 111]);
    }

    #[test]
    fn a_slot_that_no_table_can_hold_is_refused() {
        let keys =
            [(0, 0), (7, 0), (360, 0), (4, 4)].map(|it| Slot::new(it.0, it.1).unwrap_err().key);
        assert_eq!(keys, ["every", "every", "every", "slot"]);
    }
}
