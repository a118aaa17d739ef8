//! How long before a packet of constant latency is due a sleeping worker wakes, to spin for the rest.
//!
//! It learns that from how late its own timer has been, so nobody has to tune it.

use ldn_api::units::Nanos;

const FIRST: u64 = 50_000;
const LEAST: u64 = 5_000;
const MOST: u64 = 500_000;
/// It falls this many times more slowly than it rises, so about one wake-up in so many is too late.
const ODDS: u64 = 1_000;
/// A worker spins for at most one part in this many of its time. Linux would throttle a real-time
/// thread that never slept, and others may need the core.
const DUTY: u64 = 2;
/// The most spinning that it can save up.
const SAVINGS: u64 = 10_000_000;

pub struct Lead {
    /// In nanoseconds.
    estimate: u64,
    credit: u64,
    /// The packet's time for which it was last asked, when that was, and the answer.
    due: Nanos,
    asked: Nanos,
    wake: Nanos,
}

impl Lead {
    pub fn new() -> Self {
        Self { estimate: FIRST, credit: 0, due: Nanos(0), asked: Nanos(0), wake: Nanos(0) }
    }

    /// Takes in by how much a timer was late.
    pub fn learn(&mut self, lateness: Nanos) {
        let step = self.estimate / 4;
        self.estimate = match lateness.0 > self.estimate {
            true => (self.estimate + step).min(MOST),
            false => (self.estimate - step / ODDS).max(LEAST),
        };
    }

    /// When to wake for a packet that is due then.
    pub fn wake_for(&mut self, due: Nanos, now: Nanos) -> Nanos {
        // The servo moves a time by a few nanoseconds, and that makes no new packet of it.
        if due.0.abs_diff(self.due.0) > 1_000 {
            self.credit = (self.credit + now.0.saturating_sub(self.asked.0) / DUTY).min(SAVINGS);
            let lead = self.estimate.min(self.credit).min(due.0.saturating_sub(now.0));
            self.credit -= lead;
            (self.due, self.asked, self.wake) = (due, now, Nanos(due.0 - lead));
        }
        self.wake.min(due)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_comes_to_cover_nearly_all_of_a_timers_lateness_and_little_more() {
        for worst in [12_000, 300_000] {
            let (mut lead, mut rng, mut misses) = (Lead::new(), 1u64, 0);
            for turn in 0..40_000 {
                rng = rng.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
                let lateness = (rng >> 33) % worst;
                misses += u32::from(turn >= 20_000 && lateness > lead.estimate);
                lead.learn(Nanos(lateness));
            }
            assert!(misses < 60 && lead.estimate < worst * 13 / 10, "{misses}, {}", lead.estimate);
        }
    }

    #[test]
    fn packets_that_come_thick_and_fast_leave_it_half_its_time_to_sleep() {
        let (mut lead, mut spun) = (Lead::new(), 0);
        for now in (0..10_000).map(|packet| packet * 20_000) {
            spun += now + 20_000 - lead.wake_for(Nanos(now + 20_000), Nanos(now)).0;
        }
        assert!((99_000_000..=100_000_000).contains(&spun), "{spun}");
    }
}
