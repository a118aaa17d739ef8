//! A flow's turns in the cycles.

use crate::facts::Cycle;

/// Deals a flow's packets out to cycles, each up to the flow's reservation.
#[derive(Clone, Copy, Debug)]
pub struct Pace {
    /// The latest cycle that holds a packet of the flow, and the bytes charged to it.
    cycle: Cycle,
    used: u32,
    quota: u32,
}

impl Pace {
    pub fn new(quota: u32) -> Self {
        Self { cycle: Cycle::LONG_AGO, used: 0, quota }
    }

    /// The first cycle from `earliest` on in which the reservation is not used up.
    #[inline]
    pub fn book(&mut self, charge: u32, earliest: Cycle) -> Cycle {
        if self.cycle < earliest || self.used >= self.quota {
            self.cycle = earliest.max(self.cycle + 1);
            self.used = 0;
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
