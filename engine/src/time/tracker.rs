//! The servo for a link on which single windows cannot be trusted.
//!
//! It fits a line to the phases, by recursive least squares, and steers by the line. The noisier
//! the link, the longer the line: long enough that the clock moves so smoothly that a router which
//! follows this one over a clean link stays within its own tolerance.

use super::filter::{Quality, Sample};
use crate::facts::Time;

/// The windows that the line takes before the clock counts as locked.
const FEWEST: f64 = 7.0;
const MOST: f64 = 160.0;
/// Afterwards it grows to this many times as long.
const GROWTH: f64 = 4.0;
/// Windows in a row that must be off the line before it is given up.
const STRIKES: u8 = 4;

/// The error in a rate that is fitted to n windows falls as n^1.5.
fn windows_to_lock(wander: i64, tolerance: i64) -> f64 {
    (22.0 * wander as f64 / tolerance as f64).powf(2.0 / 3.0).clamp(FEWEST, MOST)
}

#[derive(Clone, Copy, Debug)]
pub struct Tracker {
    /// The phase to hold, and how far the line is from it.
    held: i64,
    error: f64,
    /// The correction with which the phase would stand still.
    rate: f64,
    last: Time,
    /// The windows that the rate rests on, and those that the phase does.
    windows: f64,
    phases: f64,
    locked: bool,
    strikes: u8,
    /// Windows for which another step in the phase would mean that the rate is wrong.
    probation: f64,
}

/// The correction until the next sample: a rate, and what pulls the phase back.
pub struct Steering {
    pub rate: f64,
    pub pull: f64,
}

impl Tracker {
    /// Starts from one sample. If it is `locked`, the rate is known to be right.
    pub fn new(sample: &Sample, rate: f64, locked: bool) -> Self {
        Self {
            held: sample.phase,
            error: 0.0,
            rate,
            last: sample.time,
            windows: 1.0,
            phases: 1.0,
            locked,
            strikes: 0,
            probation: 0.0,
        }
    }

    /// Takes over a lock, and the phase that it holds.
    pub fn holding(phase: i64, sample: &Sample, rate: f64) -> Self {
        Self { held: phase, phases: MOST * GROWTH, ..Self::new(sample, rate, true) }
    }

    pub fn is_locked(&self) -> bool {
        self.locked
    }

    pub fn target(&self) -> Option<i64> {
        self.locked.then_some(self.held)
    }

    /// Moves the phase to hold, and leaves the line where it is.
    pub fn aim(&mut self, further: i64) {
        (self.held, self.error) = (self.held.saturating_add(further), self.error - further as f64);
    }

    /// The phase that it holds, if it is within `tolerance` of it.
    pub fn phase_within(&self, tolerance: i64) -> Option<i64> {
        (self.locked && self.error.abs() <= tolerance as f64).then_some(self.held)
    }

    /// Takes in a sample, up to which the clock ran with the correction `applied`. Returns nothing
    /// while the line is too short to steer by.
    pub fn update(&mut self, sample: &Sample, applied: f64, tolerance: i64) -> Option<Steering> {
        let elapsed = (sample.time - std::mem::replace(&mut self.last, sample.time)) as f64;
        self.error += (applied - self.rate) * elapsed;
        let needed = windows_to_lock(sample.wander, tolerance);
        let least = if self.locked { needed } else { 0.0 };
        self.windows = (self.windows + 1.0).clamp(least, needed * GROWTH);
        self.probation -= 1.0;

        let limit = tolerance.max(3 * sample.wander) as f64;
        let surprise = sample.phase.saturating_sub(self.held) as f64 - self.error;
        self.strikes = if surprise.abs() > limit.max(sample.scatter as f64) {
            self.strikes.saturating_add(1)
        } else {
            0
        };
        let span = elapsed.max(sample.span.max(1) as f64);
        match sample.quality {
            // A new delay may be unequal in the two directions, which shifts the measured phase.
            Quality::NewDelay { .. } => self.move_to(sample),
            Quality::Doubtful => {}
            Quality::Good if self.strikes < STRIKES => {
                // The first samples give the slope, however steep it is.
                let limit = if self.windows <= 3.0 { f64::INFINITY } else { limit };
                self.fit(surprise.clamp(-limit, limit), span);
            }
            Quality::Good if self.locked && self.probation <= 0.0 => {
                self.move_to(sample);
                self.probation = needed * GROWTH;
            }
            Quality::Good => *self = Self::new(sample, applied, false),
        }
        // Until the phase is known as well as the line allows, there is none to go back to.
        if !self.locked || self.phases < self.windows / 4.0 {
            self.held = self.held.saturating_add(self.error as i64);
            self.error = 0.0;
        }
        self.locked |= self.windows >= needed;
        let pull = -self.error / (self.windows / 2.0 * span);
        (self.windows >= needed / 4.0).then_some(Steering { rate: self.rate, pull })
    }

    fn move_to(&mut self, sample: &Sample) {
        (self.held, self.error, self.phases, self.strikes) = (sample.phase, 0.0, 1.0, 0);
    }

    fn fit(&mut self, surprise: f64, span: f64) {
        let n = self.windows;
        self.phases += 1.0;
        if self.phases < n / 4.0 {
            self.error += surprise / self.phases;
        } else {
            self.error += surprise * 2.0 * (2.0 * n - 1.0) / (n * (n + 1.0));
            self.rate -= surprise * 6.0 / (n * (n + 1.0)) / span;
        }
    }
}
