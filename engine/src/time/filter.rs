//! From noisy probes to a link's phase and delay.
//!
//! A probe's *gap* is its arrival on the receiver's clock less its departure on the sender's: the
//! phase between the clocks, plus the delay, plus noise. Noise only ever delays a probe, so the
//! least gap of several is the best. With both directions, the sum is the round trip and half the
//! difference is the phase.

use super::noise::Noise;
use super::recent::Recent;
use crate::facts::Time;

/// Probes in a window.
const WINDOW: u8 = 8;
/// Windows for which a longer delay must last before it is believed.
const PATIENCE: usize = 3;
/// The same on the noisiest links, where it takes that many probes to see the least delay.
const MOST_PATIENCE: usize = 16;
/// A round trip that falls by more than this many wanders has really become shorter.
const MOST_FALL: i64 = 10;

/// What one window of probes says about the two clocks.
#[derive(Clone, Copy, Debug)]
pub struct Sample {
    pub time: Time,
    /// Our clock less the neighbour's.
    pub phase: i64,
    pub quality: Quality,
    /// See [`Noise`].
    pub wander: i64,
    pub scatter: i64,
    /// How long a window should take.
    pub span: i64,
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

/// One direction's least gaps.
#[derive(Clone, Debug)]
struct Floor {
    window: Option<i64>,
    /// Of the windows before this one, latest first, and the least of those that count.
    past: [Option<i64>; MOST_PATIENCE],
    least_past: Option<i64>,
}

fn least(gaps: &[Option<i64>]) -> Option<i64> {
    gaps.iter().flatten().min().copied()
}

impl Floor {
    const UNKNOWN: Self = Self { window: None, past: [None; MOST_PATIENCE], least_past: None };

    fn add(&mut self, gap: Option<i64>) {
        self.window = least(&[self.window, gap]);
    }

    fn close(&mut self, moving: bool, patience: usize) {
        if moving {
            self.past.fill(None);
        }
        self.past.rotate_right(1);
        self.past[0] = self.window.take();
        self.least_past = least(&self.past[..patience]);
    }

    fn least(&self) -> Option<i64> {
        least(&[self.window, self.least_past])
    }
}

fn sum(inward: i64, outward: i64) -> i64 {
    inward.saturating_add(outward).clamp(-(1 << 40), 1 << 40)
}

#[derive(Clone, Debug)]
pub struct Filter {
    /// How far two windows' round trips can differ on a clean link.
    tolerance: i64,
    probes: u8,
    inward: Floor,
    outward: Floor,
    /// The largest inward gap of this window, and of those before it.
    slowest: i64,
    past_slowest: Recent<MOST_PATIENCE>,
    was_moving: bool,
    round_trip: Option<i64>,
    doubts: usize,
    /// The least round trip that was last [held](Self::hold).
    held: Option<i64>,
    noise: Noise,
}

impl Filter {
    pub fn new(tolerance: i64) -> Self {
        Self {
            tolerance,
            probes: 0,
            inward: Floor::UNKNOWN,
            outward: Floor::UNKNOWN,
            slowest: i64::MIN,
            past_slowest: Recent::EMPTY,
            was_moving: false,
            round_trip: None,
            doubts: 0,
            held: None,
            noise: Noise::new(),
        }
    }

    /// Takes in a probe's gap, and the gap that it echoes. Returns true if the window is full.
    pub fn add(&mut self, inward: i64, outward: Option<i64>) -> bool {
        self.inward.add(Some(inward));
        self.outward.add(outward);
        self.slowest = self.slowest.max(inward);
        if let Some(outward) = outward {
            self.noise.add_probe(sum(inward, outward));
        }
        self.probes += 1;
        self.probes >= WINDOW
    }

    /// Ends the window, whose probes were `interval` apart. While a clock is `moving`, older
    /// windows and round trips mean nothing.
    pub fn close(&mut self, time: Time, interval: i64, moving: bool) -> Option<Sample> {
        let (gaps, scatter) = (self.inward.window.zip(self.outward.window), self.noise.scatter());
        if let Some((inward, outward)) = gaps {
            self.noise.add_window(sum(inward, outward), self.tolerance);
        }
        let patience = self.patience();
        self.inward.close(moving, patience);
        self.outward.close(moving, patience);
        self.probes = 0;
        self.note_excess(moving);
        if moving {
            self.held = None;
        } else if self.fall() > MOST_FALL * self.noise.wander() {
            self.hold();
        }
        let (inward, outward) = gaps?;
        Some(Sample {
            time,
            phase: inward / 2 - outward / 2,
            quality: self.judge(sum(inward, outward), moving),
            wander: self.noise.latest_wander(),
            scatter,
            span: interval * i64::from(WINDOW),
        })
    }

    fn note_excess(&mut self, moving: bool) {
        // What was measured while a clock moved has its drift in it.
        if std::mem::replace(&mut self.was_moving, moving) && !moving {
            self.noise.forget_excesses();
        }
        // Over few windows, so that a step of the delay is one of the rare excesses.
        let floor = least(&self.inward.past[..=PATIENCE]).unwrap_or(self.slowest);
        let slowest = std::mem::replace(&mut self.slowest, i64::MIN);
        self.past_slowest.add(slowest);
        self.noise.add_excess(slowest.saturating_sub(floor));
    }

    fn judge(&mut self, round_trip: i64, moving: bool) -> Quality {
        let tolerance = self.tolerance.max(4 * self.noise.latest_wander());
        let usual = self.round_trip.filter(|_| !moving).unwrap_or(round_trip);
        self.doubts = if (round_trip - usual).abs() > tolerance { self.doubts + 1 } else { 0 };
        let (quality, estimate) = match self.doubts {
            0 => (Quality::Good, usual + (round_trip - usual) / 4),
            PATIENCE => (Quality::NewDelay { old_round_trip: usual }, round_trip),
            _ => (Quality::Doubtful, usual),
        };
        self.doubts %= PATIENCE;
        self.round_trip = Some(estimate);
        quality
    }

    /// The windows over which the least gaps are taken.
    pub fn patience(&self) -> usize {
        (PATIENCE + (self.noise.wander() / self.tolerance) as usize).min(MOST_PATIENCE)
    }

    /// Whether the link is so noisy that a mapping should wait for a better measure of that.
    pub fn is_unsure(&self) -> bool {
        self.patience() > MOST_PATIENCE / 2 && !self.noise.is_known()
    }

    /// Like [`Self::inward_gap`], for the slower probes.
    pub fn slow_gap(&self) -> i64 {
        self.past_slowest.largest_but(4).unwrap_or(i64::MAX)
    }

    pub fn noise(&self) -> &Noise {
        &self.noise
    }

    /// Keeps the present delay as the least that is believed. On a noisy link the least delay comes
    /// and goes, and a mapping that was right for the longer one is right for the shorter one too.
    pub fn hold(&mut self) {
        self.held = self.least_round_trip();
    }

    fn fall(&self) -> i64 {
        self.held.and_then(|held| Some(held - self.least_round_trip()?)).unwrap_or(0).max(0)
    }

    /// What is added to each direction's least gap for that.
    fn lift(&self) -> i64 {
        if self.is_noisy() { self.fall() / 2 } else { 0 }
    }

    pub fn is_noisy(&self) -> bool {
        self.noise.wander() >= self.tolerance
    }

    /// What to add to the start of a neighbour's cycle to get its arrival on our clock.
    pub fn inward_gap(&self) -> i64 {
        self.inward.least().map_or(i64::MAX, |gap| gap + self.lift())
    }

    /// It is not smoothed, so it shows a longer delay no later than the mapping moves.
    pub fn least_round_trip(&self) -> Option<i64> {
        Some(sum(self.inward.least()?, self.outward.least()?))
    }

    /// The least round trip of a usual window.
    pub fn usual_round_trip(&self) -> Option<i64> {
        self.round_trip
    }

    /// Twice d. On a noisy link, a usual window's is well above what the mapping goes by.
    pub fn round_trip(&self) -> Option<i64> {
        let least = self.least_round_trip().filter(|_| self.is_noisy());
        least.map(|least| least + self.fall()).or(self.round_trip)
    }
}
