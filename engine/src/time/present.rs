//! What time it is, by the host's clock and by the cycle clock.

use ldn_api::limits;
use ldn_api::units::Nanos;

use crate::facts::{Cycle, CycleClock, Now, Time};

pub struct Present {
    clock: CycleClock,
    host: Nanos,
    now: Now,
}

impl Present {
    /// The cycle clock is `origin` ahead of the host's, and has cycles of this `length`.
    pub fn new(host: Nanos, origin: i64, length: i64) -> Self {
        let clock = CycleClock::new(host, origin, 0.0);
        Self { clock, host, now: Now::new(clock.read(host), length) }
    }

    #[inline(always)]
    pub fn now(&self) -> &Now {
        &self.now
    }

    /// Neither clock ever goes back.
    #[inline]
    pub fn advance(&mut self, host: Nanos) {
        self.host = self.host.max(host);
        let time = self.clock.read(self.host).max(self.now.time);
        self.now.cycle = self.now.cycle_at(time);
        self.now.start = self.now.start_of(self.now.cycle);
        self.now.time = time;
    }

    /// The cycle clock's reading at a moment of the recent past.
    #[inline(always)]
    pub fn time_of(&self, host: Nanos) -> Time {
        self.now.time - self.clock.span(self.host.0.saturating_sub(host.0))
    }

    pub fn clock(&self) -> &CycleClock {
        &self.clock
    }

    /// When a cycle opens, or the present one if that is later.
    pub fn opening(&self, cycle: Cycle) -> Nanos {
        self.clock.host_at(self.now.start_of(cycle.max(self.now.cycle)))
    }

    /// Runs fast by `skew` from now on.
    pub fn steer(&mut self, skew: f64) {
        self.clock.steer(self.host, skew);
    }

    /// Takes the timekeeper's clock.
    pub fn follow(&mut self, clock: CycleClock, lead: u16) {
        (self.clock, self.now.lead) = (clock, lead);
    }

    /// Cuts the present cycle short by `ahead`, and gives the cycles the network's numbers.
    pub fn align(&mut self, (ahead, lead): (i64, i64)) {
        self.clock.jump(ahead);
        self.now.lead = lead.rem_euclid(limits::SLOT_TABLE as i64) as u16;
    }

    pub fn step(&mut self, origin: i64, skew: f64) {
        *self = Self::new(self.host, origin, self.now.length);
        self.steer(skew);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_present_never_goes_back_even_for_a_clock_that_is_behind() {
        let mut present = Present::new(Nanos(0), 1_000, 100);
        present.follow(CycleClock::new(Nanos(0), 0, 0.0), 0);
        let times =
            [500, 1_250, 1_100].map(|it| (present.advance(Nanos(it)), present.now().time).1);
        assert_eq!(times, [1_000, 1_250, 1_250]);
    }
}
