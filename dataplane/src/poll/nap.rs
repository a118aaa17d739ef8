//! When a sleeping gateway stops waking for each packet of its edge ports.
//!
//! A cyclic packet that enters in one cycle leaves in the next at the soonest, and XDP has noted its
//! time. So it can stay in its ring until that cycle opens. A wake-up costs as much as dozens of packets.

use ldn_api::units::Nanos;

/// This bounds what must be read before a gate opens.
const LONGEST: Nanos = Nanos(500_000);
/// A nap is too short for frames this far apart to fill a ring.
const SPACING: Nanos = Nanos(250);

pub struct Nap {
    pub longest: Nanos,
    /// The frames read from edge ports since `since`.
    frames: u64,
    since: Nanos,
    pays: bool,
}

impl Nap {
    pub fn new(cycle: Nanos, ring_frames: u32) -> Self {
        let longest = LONGEST.min(cycle).min(SPACING * ring_frames.into());
        Self { longest, frames: 0, since: Nanos(0), pays: false }
    }

    #[inline]
    pub fn count(&mut self, frames: usize) {
        self.frames += frames as u64;
    }

    /// Whether packets have lately come so often that a nap saves most wake-ups.
    pub fn pays(&mut self, now: Nanos) -> bool {
        let passed = now.0.saturating_sub(self.since.0);
        if passed >= 4 * self.longest.0 {
            self.pays = self.frames * self.longest.0 >= 4 * passed;
            (self.frames, self.since) = (0, now);
        }
        self.pays
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_naps_while_packets_are_frequent_and_only_then() {
        let (mut nap, mut now) = (Nap::new(Nanos::SECOND, 2_048), Nanos(0));
        let mut after = |frames, pause| {
            for _ in 0..30 {
                now = now + Nanos(pause);
                nap.count(frames);
                nap.pays(now);
            }
            nap.pays(now)
        };
        assert!(!after(1, 208_000) && !after(30, 10_000_000));
        assert!(after(1, 100_000) && after(5, 500_000));
        assert!(!after(0, 250_000));
    }
}
