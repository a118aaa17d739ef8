//! The host's time as a worker sees it.
//!
//! NTP slews CLOCK_MONOTONIC, and chrony by up to a twelfth, which no neighbour could follow. So a
//! locked cycle clock runs on CLOCK_MONOTONIC_RAW. The classifier's stamps and the kernel's timers
//! know only the slewed clock, and are converted by a line between the two that is drawn ever anew.

use ldn_api::config::{ClockMode, Config};
use ldn_api::units::Nanos;
use ldn_host::clock;

/// The age at which the line gets a new point. A slew that starts just then puts a stamp off by 4 µs.
const FRESH: i64 = 50_000;
/// The least distance between the two points that give its slope.
const BASELINE: i64 = 2_000_000;
const FRACTION_BITS: u32 = 30;

/// One moment on both clocks.
#[derive(Clone, Copy)]
struct Point {
    ours: i64,
    monotonic: i64,
}

#[derive(Clone, Copy)]
pub struct Timebase {
    /// How far our time is ahead of the raw clock. Absent if it is just the monotonic clock.
    ahead: Option<i64>,
    /// What our time namespace adds to the classifier's stamps.
    stamp_offset: i64,
    base: Point,
    latest: Point,
    /// What we gain on the monotonic clock in each of its nanoseconds, in fixed point.
    gain: i64,
}

impl Timebase {
    /// It starts level with the monotonic clock.
    pub fn new(config: &Config) -> Self {
        let (raw, monotonic) = clock::raw_and_monotonic();
        let ahead = matches!(config.clock.mode, ClockMode::Locked | ClockMode::Aligned)
            .then(|| monotonic.0 as i64 - raw.0 as i64);
        Self::starting(monotonic.0 as i64, ahead, clock::namespace_offset())
    }

    fn starting(time: i64, ahead: Option<i64>, stamp_offset: i64) -> Self {
        let point = Point { ours: time, monotonic: time };
        Self { ahead, stamp_offset, base: point, latest: point, gain: 0 }
    }

    #[inline]
    pub fn now(&mut self) -> Nanos {
        let Some(ahead) = self.ahead else { return clock::now() };
        let now = clock::raw().0 as i64 + ahead;
        if now - self.latest.ours > FRESH {
            let (raw, monotonic) = clock::raw_and_monotonic();
            self.add(Point { ours: raw.0 as i64 + ahead, monotonic: monotonic.0 as i64 });
            return Nanos(self.latest.ours as u64);
        }
        Nanos(now as u64)
    }

    fn add(&mut self, point: Point) {
        let (span, ours) = (point.monotonic - self.base.monotonic, point.ours - self.base.ours);
        if span >= BASELINE {
            // The kernel slews by a tenth at the most.
            let gain = ((ours - span) as f64 / span as f64).clamp(-0.125, 0.125);
            (self.gain, self.base) = ((gain * f64::from(1 << FRACTION_BITS)) as i64, point);
        }
        self.latest = point;
    }

    /// What we gain in so long. It is exact for up to a minute.
    #[inline]
    fn gained(&self, span: i64) -> i64 {
        (span.clamp(-(1 << 35), 1 << 35) * self.gain) >> FRACTION_BITS
    }

    /// When the classifier made a stamp.
    #[inline]
    pub fn of_stamp(&self, stamp: Nanos) -> Nanos {
        let span = stamp.0 as i64 + self.stamp_offset - self.latest.monotonic;
        Nanos((self.latest.ours + span + self.gained(span)).max(0) as u64)
    }

    /// What to ask of a timer, to wait so long.
    pub fn timeout(&self, span: Nanos) -> Nanos {
        Nanos(self.slewed(span.0 as i64) as u64)
    }

    /// What the monotonic clock shows at a time of ours.
    pub fn monotonic(&self, time: Nanos) -> Nanos {
        Nanos((self.latest.monotonic + self.slewed(time.0 as i64 - self.latest.ours)).max(0) as u64)
    }

    fn slewed(&self, span: i64) -> i64 {
        let share = self.gain as f64 / (self.gain + (1 << FRACTION_BITS)) as f64;
        span - (span as f64 * share) as i64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stamps_and_timers_keep_to_our_time_through_a_slew_of_a_twelfth_either_way() {
        const START: i64 = 1 << 40;
        for twelfths in [-1, 1] {
            let monotonic = |ours: i64| ours + twelfths * (ours - START - 10_000_000).max(0) / 12;
            let mut timebase = Timebase::starting(START, Some(0), 0);
            for ours in (START..START + 20_000_000).step_by(FRESH as usize) {
                timebase.add(Point { ours, monotonic: monotonic(ours) });
                for then in [ours - FRESH, ours + FRESH] {
                    let error = timebase.of_stamp(Nanos(monotonic(then) as u64)).0 as i64 - then;
                    let is_settled = !(9_000_000..15_000_000).contains(&(ours - START));
                    assert!(error.abs() <= if is_settled { 2 } else { 4_200 }, "{error} at {ours}");
                }
            }
            let timeout = timebase.timeout(Nanos(1_200_000)).0 as i64;
            assert!((timeout - 1_200_000 - twelfths * 100_000).abs() <= 2, "{timeout}");
        }
    }
}
