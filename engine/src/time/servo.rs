//! Holding our phase to one neighbour still, by steering the rate of the cycle clock.

use super::filter::{Quality, Sample};
use super::tracker::Tracker;
use crate::facts::Time;

/// The loop is overdamped, so that noise does not grow along a chain of routers.
const PROPORTIONAL: f64 = 0.3;
const INTEGRAL: f64 = 0.008;
/// Two crystals that are each 500 ppm off, and room to pull the phase back.
const MOST_CORRECTION: f64 = 1_200e-6;

/// Windows over which the drift is measured a second time, once most of it is gone. An error that
/// is left in the rate stands as a phase error for seconds, and those add up along a chain.
const FINE_WINDOWS: u8 = 3;

#[derive(Clone, Copy, Debug)]
enum Stage {
    /// Nothing is known about this neighbour's rate.
    Start,
    /// The drift since this sample gives a rough rate.
    Coarse(Sample),
    /// The next sample is the first at the rough rate.
    Rough,
    Fine {
        first: Sample,
        windows: u8,
    },
    /// The rate is right already, and the next phase becomes the one to hold.
    Adopting,
    Holding {
        phase: i64,
        last: Time,
        locked: bool,
        strikes: u8,
    },
    /// The link is too noisy for the stages above.
    Tracking(Tracker),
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
        match self.stage {
            Stage::Tracking(tracker) => tracker.is_locked(),
            stage => matches!(stage, Stage::Adopting | Stage::Holding { locked: true, .. }),
        }
    }

    /// The phase that it holds, if it is locked.
    pub fn target(&self) -> Option<i64> {
        match self.stage {
            Stage::Holding { phase, locked: true, .. } => Some(phase),
            Stage::Tracking(tracker) => tracker.target(),
            _ => None,
        }
    }

    /// Moves that phase.
    pub fn aim(&mut self, further: i64) {
        match &mut self.stage {
            Stage::Holding { phase, .. } => *phase = phase.saturating_add(further),
            Stage::Tracking(tracker) => tracker.aim(further),
            _ => {}
        }
    }

    /// Keeps the last rate, without a pull that no sample would end.
    fn coast(&mut self) {
        self.pull = 0.0;
    }

    /// Turns to another neighbour. If our phase to it is known to be `steady`, the lock carries over.
    pub fn restart(&mut self, steady: bool) {
        self.coast();
        self.stage = if steady { Stage::Adopting } else { Stage::Start };
    }

    pub fn update(&mut self, sample: Sample) {
        let applied = self.correction();
        self.coast();
        let is_noisy = sample.wander > self.tolerance;
        let hold =
            |locked| Stage::Holding { phase: sample.phase, last: sample.time, locked, strikes: 0 };
        self.stage = match (self.stage, sample.quality) {
            (Stage::Tracking(tracker), _) => self.track(tracker, &sample, applied),
            (stage, Quality::Doubtful) => stage,
            (Stage::Holding { phase, locked: true, .. }, Quality::Good)
                if is_noisy && sample.wander < 3 * self.tolerance =>
            {
                Stage::Tracking(Tracker::holding(phase, &sample, self.rate))
            }
            _ if is_noisy => Stage::Tracking(Tracker::new(&sample, self.rate, self.is_locked())),
            (Stage::Start, _) => Stage::Coarse(sample),
            (Stage::Coarse(first), _) => {
                self.cancel_drift(first, sample);
                Stage::Rough
            }
            (Stage::Rough, _) => Stage::Fine { first: sample, windows: 1 },
            (Stage::Fine { first, windows: FINE_WINDOWS }, _) => {
                self.cancel_drift(first, sample);
                hold(false)
            }
            (Stage::Fine { first, windows }, _) => Stage::Fine { first, windows: windows + 1 },
            (Stage::Adopting, _) => hold(true),
            // A new delay may be unequal in the two directions, which shifts the measured phase.
            (Stage::Holding { locked, .. }, Quality::NewDelay { .. }) => hold(locked),
            (Stage::Holding { phase, last, locked, strikes }, Quality::Good) => {
                let error = sample.phase.saturating_sub(phase);
                let within = error.saturating_abs() <= self.tolerance;
                // Noise that has only just set in is no reason to give up a lock.
                let within = within || locked && error.saturating_abs() <= sample.scatter;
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

    fn track(&mut self, mut tracker: Tracker, sample: &Sample, applied: f64) -> Stage {
        if let Some(steering) = tracker.update(sample, applied, self.tolerance) {
            self.rate = steering.rate.clamp(-MOST_CORRECTION, MOST_CORRECTION);
            self.pull = steering.pull;
        }
        let is_quiet = sample.wander <= self.tolerance / 2;
        match tracker.phase_within(self.tolerance / 2).filter(|_| is_quiet) {
            Some(phase) => Stage::Holding { phase, last: sample.time, locked: true, strikes: 0 },
            None => Stage::Tracking(tracker),
        }
    }

    fn cancel_drift(&mut self, first: Sample, last: Sample) {
        self.adjust_rate(
            first.phase.saturating_sub(last.phase) as f64 / (last.time - first.time).max(1) as f64,
        );
    }

    fn adjust_rate(&mut self, change: f64) {
        self.rate = (self.rate + change).clamp(-MOST_CORRECTION, MOST_CORRECTION);
    }
}
