//! A flow's turns in the cycles.

use ldn_api::flow::Slot;

use crate::facts::Cycle;

/// Deals a flow's packets out to cycles, each up to the flow's reservation.
#[derive(Clone, Copy, Debug)]
pub struct Pace {
    /// The latest cycle that holds a packet of the flow, and the bytes charged to it.
    cycle: Cycle,
    used: u32,
    quota: u32,
    slot: Slot,
}

impl Pace {
    pub fn new(quota: u32, slot: Slot) -> Self {
        Self { cycle: Cycle::LONG_AGO, used: 0, quota, slot }
    }

    /// The first cycle from `earliest` on in which the reservation is not used up.
    /// Slots go by the network's numbers, which are `lead` ahead of ours.
    #[inline]
    pub fn book(&mut self, charge: u32, earliest: Cycle, lead: u16) -> Cycle {
        if self.cycle < earliest || self.used >= self.quota {
            self.cycle = earliest.max(self.cycle + 1);
            self.used = 0;
            if let Slot { every: every @ 2.., slot, .. } = self.slot {
                let to_go = i64::from(slot) - i64::from(lead) - self.cycle.0;
                self.cycle = self.cycle + to_go.rem_euclid(every.into());
            }
        }
        self.used += charge;
        self.cycle
    }

    /// Goes on `pause` cycles after where `old` is. Old and new packets never share a cycle: on
    /// two paths they could swap places within it.
    pub fn inherit(&mut self, old: &Self, pause: i64) {
        (self.cycle, self.used) = (old.cycle + pause, self.quota);
    }

    #[inline]
    pub fn last_cycle(&self) -> Cycle {
        self.cycle
    }

    /// Forgets the past, because the clock was stepped.
    pub fn restart(&mut self) {
        self.cycle = Cycle::LONG_AGO;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn packets_take_only_the_networks_cycles_of_their_slot() {
        let mut pace = Pace::new(200, Slot::new(4, 1).unwrap());
        let cycles = [8, 8, 8, 15, 30].map(|earliest| pace.book(100, Cycle(earliest), 2).0);
        assert_eq!(cycles, [11, 11, 15, 15, 31]);
    }
}
