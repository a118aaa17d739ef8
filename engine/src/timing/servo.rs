//! Holding our phase to one neighbour still, by steering the rate of the cycle clock.

use super::filter::{Quality, Sample};
use crate::clock::Time;

/// The loop is overdamped, so that noise does not grow along a chain of routers.
const PROPORTIONAL: f64 = 0.3;
const INTEGRAL: f64 = 0.008;
/// Two crystals that are each 500 ppm off, and room to pull the phase back.
const MOST_CORRECTION: f64 = 1_200e-6;

#[derive(Clone, Copy, Debug)]
enum Stage {
    /// Nothing is known about this neighbour's rate.
    Start,
    /// The rate is left alone while the drift from this sample on is measured.
    Measuring {
        first: Sample,
        windows: u8,
    },
    /// The rate is right, and the next phase becomes the one to hold.
    Settling {
        locked: bool,
    },
    Holding {
        phase: i64,
        last: Time,
        locked: bool,
        strikes: u8,
    },
}

#[derive(Clone, Debug)]
pub struct Servo {
    stage: Stage,
    /// The best estimate of the correction that matches the reference's rate.
    rate: f64,
    /// What is added to it for one window, to pull the phase back.
    pull: f64,
    /// The phase error that still counts as locked.
    tolerance: i64,
}

impl Servo {
    pub fn new(tolerance: i64) -> Self {
        Self { stage: Stage::Start, rate: 0.0, pull: 0.0, tolerance }
    }

    /// The fraction by which the clock should run faster than its crystal.
    pub fn correction(&self) -> f64 {
        (self.rate + self.pull).clamp(-MOST_CORRECTION, MOST_CORRECTION)
    }

    pub fn is_locked(&self) -> bool {
        matches!(self.stage, Stage::Settling { locked: true } | Stage::Holding { locked: true, .. })
    }

    /// Keeps the last rate, without a pull that no sample would end.
    pub fn coast(&mut self) {
        self.pull = 0.0;
    }

    /// Turns to another neighbour. If our phase to it is `steady` already, the lock carries over.
    pub fn restart(&mut self, steady: bool) {
        self.coast();
        self.stage = if steady { Stage::Settling { locked: true } } else { Stage::Start };
    }

    pub fn update(&mut self, sample: Sample) {
        self.coast();
        self.stage = match (self.stage, sample.quality) {
            (stage, Quality::Doubtful) => stage,
            (Stage::Start, _) => Stage::Measuring { first: sample, windows: 1 },
            (Stage::Measuring { first, windows: 1 }, _) => Stage::Measuring { first, windows: 2 },
            (Stage::Measuring { first, .. }, _) => {
                let drift = sample.phase.saturating_sub(first.phase) as f64;
                self.adjust_rate(-drift / (sample.time - first.time).max(1) as f64);
                Stage::Settling { locked: false }
            }
            // A new delay may be unequal in the two directions, which shifts the measured phase.
            (Stage::Settling { locked }, _)
            | (Stage::Holding { locked, .. }, Quality::NewDelay { .. }) => {
                Stage::Holding { phase: sample.phase, last: sample.time, locked, strikes: 0 }
            }
            (Stage::Holding { phase, last, locked, strikes }, Quality::Good) => {
                let error = sample.phase.saturating_sub(phase);
                let within = error.saturating_abs() <= self.tolerance;
                if !within && (!locked || strikes > 0) {
                    Stage::Start
                } else {
                    let drift = error.clamp(-self.tolerance, self.tolerance) as f64
                        / (sample.time - last).max(1) as f64;
                    self.adjust_rate(-INTEGRAL * drift);
                    self.pull = -PROPORTIONAL * drift;
                    Stage::Holding {
                        phase,
                        last: sample.time,
                        locked: true,
                        strikes: (!within).into(),
                    }
                }
            }
        };
    }

    fn adjust_rate(&mut self, change: f64) {
        self.rate = (self.rate + change).clamp(-MOST_CORRECTION, MOST_CORRECTION);
    }
}
