//! How often a flow leaves its ingress, and with how many packets.
//!
//! To the shaper a *turn*, the time from one slot to the next, is a cycle. Where the cycles are not
//! aligned, each is a turn.

use ldn_api::bounds::{self, Envelope};
use ldn_api::flow::Slot;
use ldn_api::limits;
use ldn_api::units::Nanos;

use super::{Model, Path, Request};

/// All that `every` can be.
pub const EVERIES: [u16; 28] = [
    1, 2, 3, 4, 5, 6, 8, 9, 10, 12, 15, 16, 18, 20, 24, 30, 36, 40, 45, 48, 60, 72, 80, 90, 120,
    144, 180, 240,
];

/// `per_cycle` largest packets in one cycle of `every`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pace {
    pub every: u16,
    pub per_cycle: u64,
}

impl Pace {
    pub fn turn(self, model: &Model) -> Nanos {
        model.cycle * self.every.into()
    }

    /// Whether it needs no more than `other` does, in only some of the same cycles.
    pub fn is_within(self, other: Self) -> bool {
        self.every.is_multiple_of(other.every) && self.per_cycle <= other.per_cycle
    }

    /// The slot that has this cycle of the table.
    pub fn slot(self, cycle: usize) -> Slot {
        let mut first = Slot::ALL;
        first.every = self.every;
        first.shifted(cycle as u64)
    }
}

/// The fewest packets a turn that carry a flow, and the shaping delay with those.
pub(super) fn leanest(envelope: &Envelope, cycle: Nanos, every: u16) -> (u64, Nanos) {
    let turn = cycle * every.into();
    let spread = envelope.burst_packets().div_ceil(limits::SHAPING_CYCLES / u64::from(every));
    let least = envelope.least_per_cycle(turn).max(spread);
    (least, envelope.shaping_delay(least, turn))
}

impl Request {
    /// The fewest packets in one cycle of `every` that meet the deadline and `max_jitter`, over
    /// links that cost `links`, where one replica can be `spread` slower than another.
    pub fn pace(&self, model: &Model, every: u16, links: Nanos, spread: Nanos) -> Option<Pace> {
        let most_jitter = self.max_jitter.filter(|_| !self.is_constant);
        let meets = |shaping: Nanos| {
            bounds::latency(shaping, links, model.cycle) <= self.deadline
                && most_jitter.is_none_or(|it| bounds::jitter(shaping + spread, model.cycle) <= it)
                // Waiting for slots must not take a packet past what its sink can count.
                && (every == 1 || !self.is_constant || shaping + links <= limits::ELAPSED)
        };
        let turn = model.cycle * every.into();
        if !meets(turn) {
            return None;
        }
        let (mut low, shaping) =
            if every == 1 { self.leanest } else { leanest(&self.envelope, model.cycle, every) };
        if meets(shaping) {
            return Some(Pace { every, per_cycle: low });
        }
        // With this many, no packet waits for a second turn.
        let mut high = self.envelope.unshaped_per_cycle(turn);
        while high > low + 1 {
            let middle = low.midpoint(high);
            match meets(self.envelope.shaping_delay(middle, turn)) {
                true => high = middle,
                false => low = middle,
            }
        }
        Some(Pace { every, per_cycle: high })
    }

    /// [`Self::pace`] for each `every` that has one, the most frequent first.
    pub fn paces(&self, model: &Model, links: Nanos, spread: Nanos) -> impl Iterator<Item = Pace> {
        let everies = EVERIES.iter().take(if self.has_slot { EVERIES.len() } else { 1 });
        everies.map_while(move |&every| self.pace(model, every, links, spread))
    }

    /// The same over these paths.
    pub fn paces_on(&self, model: &Model, paths: &[Path]) -> impl Iterator<Item = Pace> {
        let (links, spread) = self.timing(model, paths);
        self.paces(model, links, spread)
    }

    /// The bytes that it takes in the mean cycle: of each link of a path with so many, and of its
    /// edge port.
    pub fn volumes(&self, model: &Model, pace: Pace, links: usize) -> [f64; 2] {
        let every = f64::from(pace.every);
        let at_exit = self.exit.map_or(0, |_| self.exit_bytes(model, pace.per_cycle).0) as f64;
        [
            self.cycle_bytes(model, pace.per_cycle, links).0 as f64 / every,
            if self.exits_in_slot() { at_exit / every } else { at_exit },
        ]
    }

    /// The same flow with no slot.
    pub fn in_every_cycle(&self) -> Self {
        self.changed(|it| it.has_slot = false)
    }

    /// What its deadline leaves of the fastest path.
    pub fn slack(&self, model: &Model) -> Nanos {
        let fastest = model.fastest(self.from, self.to).unwrap_or_default();
        Nanos(self.deadline.0.saturating_sub(fastest.0))
    }

    /// Whether it leaves its edge port only in its slot. A sink that merges or holds packets
    /// releases them in any cycle.
    pub fn exits_in_slot(&self) -> bool {
        self.replicas == 1 && !self.is_constant
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_every_that_a_router_takes_is_tried() {
        let allowed = (0..=limits::SLOT_TABLE).filter(|&every| Slot::new(every, 0).is_ok());
        assert!(allowed.eq(EVERIES.map(u64::from)));
    }
}
