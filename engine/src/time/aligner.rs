//! Taking the phase and the cycle number of the neighbour that we follow.
//!
//! The clock only ever jumps forward, by less than a cycle, which to the queues is like a short
//! stall. Its own count of cycles stays, so labels and waiting packets keep their meaning. The
//! network's number is that count plus a *lead*.

use super::filter::Sample;
use super::servo::Servo;
use crate::facts::Time;

/// The phase to hold moves by one part in this many of the tolerance in a window. That is slow
/// enough for the routers that follow us to keep their locks.
const GENTLY: i64 = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stage {
    /// The rate has yet to lock.
    Unset,
    /// Until then, probes may be from before a jump.
    Calming(Time),
    Set,
}

pub struct Aligner {
    cycle: i64,
    tolerance: i64,
    stage: Stage,
    lead: i64,
    /// The jump that the clock has yet to make.
    jump: i64,
    error: i64,
}

/// A difference between two routers' own clocks, as one between their readings of the network's.
pub fn networked(difference: i64, [our_lead, their_lead]: [i64; 2], cycle: i64) -> i64 {
    let leads = (i128::from(our_lead) - i128::from(their_lead)) * i128::from(cycle);
    (i128::from(difference) + leads).clamp(-(1 << 60), 1 << 60) as i64
}

impl Aligner {
    pub fn new(cycle: i64, tolerance: i64) -> Self {
        Self { cycle, tolerance, stage: Stage::Set, lead: 0, jump: 0, error: 0 }
    }

    pub fn lead(&self) -> i64 {
        self.lead
    }

    /// How far we are ahead of the neighbour, unless the clock is still moving.
    pub fn error(&self) -> Option<i64> {
        (self.stage == Stage::Set).then_some(self.error)
    }

    /// The jump to make now, and the lead after it.
    pub fn take_jump(&mut self) -> (i64, i64) {
        (std::mem::take(&mut self.jump), self.lead)
    }

    /// We follow nobody, and keep the phase and the number that we have.
    pub fn stand_alone(&mut self) {
        (self.stage, self.error) = (Stage::Set, 0);
    }

    /// The servo has lost its lock.
    pub fn unset(&mut self) {
        self.stage = Stage::Unset;
    }

    /// Gives the servo a sample of a neighbour that has this `lead`, and steers its target.
    pub fn update(&mut self, servo: &mut Servo, sample: Sample, lead: i64, round_trip: i64) {
        if matches!(self.stage, Stage::Calming(until) if sample.time < until) {
            return;
        }
        servo.update(sample);
        let Some(target) = servo.target() else { return };
        let ahead = networked(target, [self.lead, lead], self.cycle);
        let limit = match self.stage {
            Stage::Unset => self.tolerance / 2,
            _ => (self.cycle / 4).max(self.tolerance).max(4 * sample.wander),
        };
        if ahead.abs() <= limit {
            let step = self.tolerance / GENTLY;
            servo.aim(-ahead.clamp(-step, step));
            (self.stage, self.error) =
                (Stage::Set, networked(sample.phase, [self.lead, lead], self.cycle));
            return;
        }
        self.jump = target.wrapping_neg().rem_euclid(self.cycle);
        self.lead = lead.wrapping_sub(target.saturating_add(self.jump) / self.cycle);
        self.stage = Stage::Calming(sample.time + self.jump + sample.span * 3 / 2 + round_trip);
        servo.restart(true);
    }
}

#[cfg(test)]
mod tests {
    use super::super::filter::Quality;
    use super::*;

    const T: i64 = 100_000;
    const SPAN: i64 = 80_000_000;

    /// A clock that is at `phase` to a neighbour whose lead is 7, with its servo already locked.
    fn jumps(aligner: &mut Aligner, mut phase: i64) -> (Vec<i64>, i64) {
        let (mut servo, mut jumps) = (Servo::new(5_000), Vec::new());
        servo.restart(true);
        for time in (0..100).map(|window| window * SPAN) {
            let sample =
                Sample { time, phase, quality: Quality::Good, wander: 0, scatter: 0, span: SPAN };
            aligner.update(&mut servo, sample, 7, 0);
            let jump = aligner.take_jump().0;
            jumps.extend((jump > 0).then_some(jump));
            phase += jump + (servo.correction() * SPAN as f64) as i64;
        }
        (jumps, networked(phase, [aligner.lead(), 7], T))
    }

    #[test]
    fn a_new_lock_is_aligned_by_one_short_jump_forward() {
        let mut aligner = Aligner::new(T, 5_000);
        aligner.unset();
        assert_eq!(jumps(&mut aligner, -123 * T + 10_000), (vec![90_000], 0));
        assert_eq!((aligner.lead(), aligner.error()), (7 + 122, Some(0)));
    }

    #[test]
    fn a_small_error_to_a_new_parent_is_steered_away_with_no_jump() {
        let (jumps, left) = jumps(&mut Aligner::new(T, 5_000), 7 * T + 20_000);
        assert!(jumps.is_empty() && left.abs() < 500, "{jumps:?} {left}");
    }
}
