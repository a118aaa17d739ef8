//! How much a link's delay varies.
//!
//! Two things are measured. The *variation* is how much longer than the least delay the slower
//! probes take, which is what a margin must cover. The *wander* is how far a window's least round
//! trip is from the last window's, which is how little one window can be trusted. A link with a
//! short queue that is often empty has much of the first and none of the second.

use super::recent::Recent;

/// Windows over which the wander is a median. A stall or a step of the delay is far shorter.
const WANDER_WINDOWS: usize = 32;
/// A shorter median shows sooner that noise has set in.
const LATELY: usize = 7;
/// Until this many have been seen, only a wander of several tolerances is believed.
const FEW_WINDOWS: usize = 5;
/// Windows in which the remembered wander falls to about a third.
const MEMORY: f64 = 1_024.0;
/// No host scatters its probes this much in nearly every window.
const WIDE: i64 = 400_000;
const VARIATION_WINDOWS: usize = 128;
/// The variation leaves out the slowest probe of one window in this many.
const RARE: usize = 25;

/// The steps in the round trip over the last `N` windows.
#[derive(Clone, Debug)]
struct Steps<const N: usize> {
    /// From window to window, and the largest in each from probe to probe.
    windows: Recent<N>,
    probes: Recent<N>,
}

impl<const N: usize> Steps<N> {
    const EMPTY: Self = Self { windows: Recent::EMPTY, probes: Recent::EMPTY };

    /// Takes in one of each, and returns the wander.
    fn add(&mut self, window: i64, probe: i64, tolerance: i64) -> i64 {
        self.windows.add(window);
        self.probes.add(probe);
        // A least delay that is not firm can also move slowly, with the load, which neighbouring
        // windows do not show. So well beyond the tolerance, the scatter soon takes over. It
        // is also the limit, since a change in a clock's rate shifts windows and not single probes.
        let step = self.windows.median();
        step.max(16 * (step - 2 * tolerance)).min(self.probes.median() / 5)
    }
}

#[derive(Clone, Debug)]
pub struct Noise {
    /// The round trips of the last probe and the last window.
    probe: Option<i64>,
    window: Option<i64>,
    scatter: i64,
    long: Steps<WANDER_WINDOWS>,
    short: Steps<LATELY>,
    lately: i64,
    remembered: f64,
    excesses: Recent<VARIATION_WINDOWS>,
}

impl Noise {
    pub fn new() -> Self {
        Self {
            probe: None,
            window: None,
            scatter: 0,
            long: Steps::EMPTY,
            short: Steps::EMPTY,
            lately: 0,
            remembered: 0.0,
            excesses: Recent::EMPTY,
        }
    }

    pub fn add_probe(&mut self, round_trip: i64) {
        if let Some(last) = self.probe.replace(round_trip) {
            self.scatter = self.scatter.max((round_trip - last).abs());
        }
    }

    /// This window's largest step from one probe's round trip to the next.
    pub fn scatter(&self) -> i64 {
        self.scatter
    }

    pub fn add_window(&mut self, round_trip: i64, tolerance: i64) {
        let scatter = std::mem::take(&mut self.scatter);
        let Some(last) = self.window.replace(round_trip) else { return };
        let step = (round_trip - last).abs();
        let (long, short) =
            (self.long.add(step, scatter, tolerance), self.short.add(step, scatter, tolerance));
        if self.long.windows.seen() < FEW_WINDOWS && long <= 3 * tolerance {
            (self.lately, self.remembered) = (0, 0.0);
            return;
        }
        let long = self.wide_wander().unwrap_or(long);
        let kept = if self.is_known() { self.remembered * (1.0 - 1.0 / MEMORY) } else { 0.0 };
        (self.lately, self.remembered) = (short, kept.max(long as f64));
    }

    /// Among widely scattered probes, a least delay that stands still does so only until the load
    /// changes. So the wander goes by the wider steps alone, as far as those are not stalls.
    fn wide_wander(&self) -> Option<i64> {
        let probes = Some(&self.long.probes).filter(|it| it.seen() >= FEW_WINDOWS)?;
        let wider = probes.largest_but(8)?.min(2 * probes.median());
        (probes.least_but(5)? > WIDE).then_some(wider / 6)
    }

    /// Whether the wander rests on as many windows as it can.
    pub fn is_known(&self) -> bool {
        self.long.windows.seen() >= WANDER_WINDOWS
    }

    /// Takes in how much longer than the least delay a window's slowest probe took.
    pub fn add_excess(&mut self, excess: i64) {
        self.excesses.add(excess.clamp(0, 1 << 40));
    }

    pub fn forget_excesses(&mut self) {
        self.excesses = Recent::EMPTY;
    }

    /// The most wander of the last minute or so. It is steady, and outlasts a lull in the noise.
    pub fn wander(&self) -> i64 {
        self.remembered as i64
    }

    /// The same, or more if noise has just set in.
    pub fn latest_wander(&self) -> i64 {
        self.lately.max(self.wander())
    }

    pub fn variation(&self) -> Option<i64> {
        self.excesses.largest_but(RARE)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(windows: impl Iterator<Item = [i64; 2]>) -> Noise {
        let mut noise = Noise::new();
        for probes in windows {
            probes.into_iter().for_each(|round_trip| noise.add_probe(round_trip));
            noise.add_window(probes[0].min(probes[1]), 10);
        }
        noise
    }

    #[test]
    fn neither_a_step_of_the_delay_nor_a_queue_that_empties_is_wander() {
        assert_eq!(after((0..40).map(|n| [if n < 30 { 0 } else { 9_000 }; 2])).wander(), 0);
        assert_eq!(after((0..40).map(|n| [500, 500 + n * 999])).wander(), 0);
    }

    #[test]
    fn wander_is_remembered_through_a_lull_and_forgotten_in_the_end() {
        let lull = |windows| {
            let noisy = (0..40).map(|n| [n % 2 * 300, 1_500]);
            let noise = after(noisy.chain((0..windows).map(|_| [0, 0])));
            noise.wander()
        };
        assert_eq!(lull(0), 300);
        assert!(matches!(lull(100), 250..300));
        assert_eq!(lull(10_000), 0);
    }
}
