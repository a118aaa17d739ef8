//! The frames that envelopes claim in a router's queues.

use std::ops::Add;

use crate::config::Config;
use crate::flow::{Class, Flow, Shaping};
use crate::limits;
use crate::units::Nanos;

/// The most packets of admitted flows that can wait at one time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Claim {
    pub cyclic: u64,
    pub rate: u64,
}

impl Claim {
    /// One flow's at its ingress: its burst, and what comes before the first gate opens.
    pub fn of(flow: &Flow, shaping: &Shaping, cycle: Nanos) -> Self {
        let envelope = shaping.envelope;
        let turn = cycle * shaping.slot.every.into();
        let bytes = envelope.max_packet * envelope.burst_packets() + envelope.rate.bytes_in(turn);
        let packets = bytes.0 / envelope.min_packet.0 * flow.copies().len() as u64;
        match flow.class.as_deref() {
            None => Self { cyclic: packets, rate: 0 },
            Some(Class::Rate { .. }) => Self { cyclic: 0, rate: packets },
            // It is promised nothing.
            Some(Class::Deadline { .. }) => Self::default(),
        }
    }

    /// The least `poll.queue_frames` with which none of them finds the queues full, whatever excess
    /// and the classes below do.
    pub fn queue_frames(self) -> u64 {
        let mark = if self.rate > 0 { limits::RATE_EIGHTHS } else { 8 };
        let all = self.cyclic.saturating_add(self.rate);
        all.saturating_mul(8).div_ceil((mark - limits::UNCLAIMED_EIGHTHS) as u64)
    }
}

impl Add for Claim {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self { cyclic: self.cyclic + other.cyclic, rate: self.rate + other.rate }
    }
}

impl Config {
    /// Raises `poll.queue_frames` to what these flows claim, as far as its limit allows.
    pub fn make_room_for<'a>(&mut self, flows: impl IntoIterator<Item = &'a Flow>) {
        let claim = |flow: &Flow| {
            Some(Claim::of(flow, &flow.shaping(self.cycle, self.clock_tolerance).ok()?, self.cycle))
        };
        let all = flows.into_iter().filter_map(claim).fold(Claim::default(), Claim::add);
        let needed = all.queue_frames().min(limits::QUEUE_FRAMES as u64) as usize;
        self.poll.queue_frames = self.poll.queue_frames.max(needed);
    }
}
