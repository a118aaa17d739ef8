//! From noisy probes to a link's phase and delay.
//!
//! A probe's *gap* is its arrival on the receiver's clock less its departure on the sender's: the
//! phase between the clocks, plus the delay, plus noise. Noise only ever delays a probe, so the
//! least gap of several is the best. With both directions, the sum is the round trip and half the
//! difference is the phase.

use crate::clock::Time;

/// Probes in a window.
const WINDOW: u8 = 8;
/// Windows for which a longer delay must last before it is believed.
const PATIENCE: usize = 3;

/// What one window of probes says about the two clocks.
#[derive(Clone, Copy, Debug)]
pub struct Sample {
    pub time: Time,
    /// Our clock less the neighbour's.
    pub phase: i64,
    pub quality: Quality,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Quality {
    Good,
    /// The round trip is not the usual one, so the phase may be off.
    Doubtful,
    /// The round trip has changed for good. Phases before and after cannot be compared.
    NewDelay {
        old_round_trip: i64,
    },
}

#[derive(Clone, Debug)]
pub struct Filter {
    probes: u8,
    /// The least inward gap of this window, then of the windows before it.
    inward: [i64; PATIENCE + 1],
    outward: Option<i64>,
    /// The least outward gap of the windows before this one.
    past_outward: [Option<i64>; PATIENCE],
    round_trip: Option<i64>,
    doubts: usize,
}

impl Filter {
    pub fn new() -> Self {
        Self {
            probes: 0,
            inward: [i64::MAX; PATIENCE + 1],
            outward: None,
            past_outward: [None; PATIENCE],
            round_trip: None,
            doubts: 0,
        }
    }

    /// Takes in a probe's gap, and the gap that it echoes. Returns true if the window is full.
    pub fn add(&mut self, inward: i64, outward: Option<i64>) -> bool {
        self.inward[0] = self.inward[0].min(inward);
        self.outward = self.outward.into_iter().chain(outward).min();
        self.probes += 1;
        self.probes >= WINDOW
    }

    /// Ends the window. While a clock is `moving`, older windows and round trips mean nothing.
    pub fn close(&mut self, time: Time, tolerance: i64, moving: bool) -> Option<Sample> {
        let inward = self.inward[0];
        if moving {
            self.inward.fill(inward);
            self.past_outward.fill(None);
        }
        self.past_outward.rotate_right(1);
        self.past_outward[0] = self.outward;
        self.inward.rotate_right(1);
        (self.inward[0], self.probes) = (i64::MAX, 0);
        let outward = self.outward.take()?;
        let round_trip = inward.saturating_add(outward).clamp(-(1 << 40), 1 << 40);
        let usual = self.round_trip.filter(|_| !moving).unwrap_or(round_trip);
        self.doubts = if (round_trip - usual).abs() > tolerance { self.doubts + 1 } else { 0 };
        let (quality, estimate) = match self.doubts {
            0 => (Quality::Good, usual + (round_trip - usual) / 4),
            PATIENCE => (Quality::NewDelay { old_round_trip: usual }, round_trip),
            _ => (Quality::Doubtful, usual),
        };
        self.doubts %= PATIENCE;
        self.round_trip = Some(estimate);
        Some(Sample { time, phase: inward / 2 - outward / 2, quality })
    }

    /// What to add to the start of a neighbour's cycle to get its arrival on our clock.
    pub fn inward_gap(&self) -> i64 {
        self.inward.into_iter().min().unwrap_or(i64::MAX)
    }

    /// The round trip that goes with [`Self::inward_gap`]. It is not smoothed, so it shows a longer
    /// delay no later than the mapping moves.
    pub fn least_round_trip(&self) -> Option<i64> {
        let outward = self.past_outward.into_iter().chain([self.outward]).flatten().min()?;
        Some(self.inward_gap().saturating_add(outward).clamp(-(1 << 40), 1 << 40))
    }

    pub fn round_trip(&self) -> Option<i64> {
        self.round_trip
    }
}
