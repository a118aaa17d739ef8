//! The cycle clock: the host's clock with an origin and a rate of its own.

use std::ops::{Add, Sub};

use ldn_api::units::Nanos;

/// A reading of a cycle clock, in its own nanoseconds. Cycle n starts at n·T.
pub type Time = i64;

/// A cycle's number on this router.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Cycle(pub i64);

impl Cycle {
    /// Before every cycle that a clock can show.
    pub const LONG_AGO: Self = Self(i64::MIN / 2);

    /// The 16 bits that a label carries.
    #[inline]
    pub fn low_bits(self) -> u16 {
        self.0 as u16
    }

    /// The cycle nearest to this one that has these low bits.
    #[inline]
    pub fn nearest_with(self, low_bits: u16) -> Self {
        self + i64::from(low_bits.wrapping_sub(self.low_bits()) as i16)
    }
}

impl Add<i64> for Cycle {
    type Output = Self;
    #[inline]
    fn add(self, cycles: i64) -> Self {
        Self(self.0 + cycles)
    }
}

impl Sub for Cycle {
    type Output = i64;
    #[inline]
    fn sub(self, earlier: Self) -> i64 {
        self.0 - earlier.0
    }
}

/// The present, worked out once for a batch of packets.
#[derive(Clone, Copy, Debug)]
pub struct Now {
    pub time: Time,
    pub cycle: Cycle,
    /// When that cycle began.
    pub start: Time,
    /// T.
    pub length: i64,
    /// The network's cycle number less our own, modulo the length of a table of slots.
    pub lead: u16,
}

impl Now {
    pub fn new(time: Time, length: i64) -> Self {
        let cycle = time.div_euclid(length);
        Self { time, cycle: Cycle(cycle), start: cycle * length, length, lead: 0 }
    }

    #[inline]
    pub fn start_of(&self, cycle: Cycle) -> Time {
        cycle.0 * self.length
    }

    /// The cycle that holds `time`. It divides only for a time outside the present cycle.
    #[inline]
    pub fn cycle_at(&self, time: Time) -> Cycle {
        if ((time - self.start) as u64) < self.length as u64 {
            self.cycle
        } else {
            Cycle(time.div_euclid(self.length))
        }
    }
}

const SKEW_BITS: u32 = 40;
const SKEW_ONE: f64 = (1u64 << SKEW_BITS) as f64;

/// A straight line from host time to cycle time. Changing its slope never makes it jump.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct CycleClock {
    anchor_host: i64,
    anchor_time: Time,
    /// The slope less one, in fixed point.
    skew: i64,
}

impl CycleClock {
    /// A clock that is `origin` ahead of the host's at `host`, and runs fast by `skew`.
    pub fn new(host: Nanos, origin: i64, skew: f64) -> Self {
        let anchor_host = host.0 as i64;
        Self { anchor_host, anchor_time: anchor_host + origin, skew: (skew * SKEW_ONE) as i64 }
    }

    #[inline]
    pub fn read(&self, host: Nanos) -> Time {
        let elapsed = host.0 as i64 - self.anchor_host;
        let gained = (i128::from(elapsed) * i128::from(self.skew)) >> SKEW_BITS;
        self.anchor_time + elapsed + gained as i64
    }

    /// How far the clock moved in the last `host` nanoseconds of the host's. It is cheaper than
    /// [`Self::read`], and corrects for the skew of at most the last second.
    #[inline]
    pub fn span(&self, host: u64) -> i64 {
        host as i64 + ((host.min(1 << 30) as i64 * self.skew) >> SKEW_BITS)
    }

    /// The first host time at which the clock shows `time` or more.
    pub fn host_at(&self, time: Time) -> Nanos {
        let elapsed = time - self.anchor_time;
        let gained = elapsed as f64 * self.skew as f64 / (SKEW_ONE + self.skew as f64);
        // Rounding leaves the estimate within a nanosecond or two, so start below it.
        let mut host = Nanos((self.anchor_host + elapsed - gained as i64 - 2).max(0) as u64);
        while self.read(host) < time {
            host.0 += 1;
        }
        host
    }

    pub fn jump(&mut self, ahead: i64) {
        self.anchor_time += ahead;
    }

    /// Runs fast by `skew` from `host` on.
    pub fn steer(&mut self, host: Nanos, skew: f64) {
        if (skew * SKEW_ONE) as i64 != self.skew {
            *self = Self::new(host, self.read(host) - host.0 as i64, skew);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn a_label_names_the_nearest_cycle_across_the_wrap() {
        assert_eq!(Cycle(65_535).nearest_with(1), Cycle(65_537));
        assert_eq!(Cycle(65_537).nearest_with(65_000), Cycle(65_000));
    }

    proptest! {
        #[test]
        fn a_wake_up_is_neither_early_nor_late(ppm in -1_000..1_000, ahead in 1..1i64 << 55) {
            let clock = CycleClock::new(Nanos(1_000), 1 << 50, f64::from(ppm) * 1e-6);
            let time = clock.read(Nanos(1_000)) + ahead;
            let host = clock.host_at(time);
            prop_assert!(clock.read(host) >= time && clock.read(Nanos(host.0 - 1)) < time);
        }
    }
}
