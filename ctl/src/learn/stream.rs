//! All that is kept of one stream. It holds no packet.

use std::time::Duration;

use super::curve::Curve;
use super::kind::Clues;
use super::packet::{Packet, Record};

/// A time stamp that is further back than this is a step of the clock, and not a packet that
/// another receive queue overtook.
const CLOCK_STEP: Duration = Duration::from_millis(10);
/// A gap is steady if it is within this share of the one before.
const STEADY: f64 = 0.25;

/// Times are in nanoseconds.
#[derive(Default)]
pub struct Stream {
    pub packets: u64,
    pub bytes: u64,
    pub smallest: usize,
    pub largest: usize,
    /// From its first packet to its last.
    pub span: f64,
    pub by_packets: Curve,
    /// Absent for as long as all packets have one size.
    pub by_bytes: Option<Curve>,
    pub steady_gaps: u64,
    /// The sum of those gaps.
    pub steady_time: f64,
    pub steps_back: u64,
    pub is_tagged: bool,
    /// Whether it had a TTL with which no router forwards.
    pub stays_on_link: bool,
    /// Whether it was heard here, in frames for another machine.
    pub passes_by: bool,
    pub clues: Clues,
    latest: Duration,
    last_gap: f64,
}

impl Stream {
    pub fn add(&mut self, record: &Record, packet: &Packet) {
        let length = packet.length;
        if self.packets == 0 {
            (self.latest, self.smallest, self.largest) = (record.time, length, length);
        }
        let gap = self.gap_to(record.time);
        if (gap - self.last_gap).abs() < STEADY * gap {
            self.steady_gaps += 1;
            self.steady_time += gap;
        }
        (self.span, self.last_gap) = (self.span + gap, gap);
        if length != self.largest && self.by_bytes.is_none() {
            self.by_bytes = Some(self.by_packets.scaled(self.largest as f64));
        }
        self.by_packets.add(self.span, 1.0);
        if let Some(curve) = &mut self.by_bytes {
            curve.add(self.span, length as f64);
        }
        self.packets += 1;
        self.bytes = self.bytes.saturating_add(length as u64);
        (self.smallest, self.largest) = (self.smallest.min(length), self.largest.max(length));
        self.is_tagged |= packet.is_tagged;
        self.stays_on_link |= packet.ttl.is_some_and(|ttl| ttl <= 1);
        self.passes_by |= record.is_for_us == Some(false);
        self.clues.add(packet.content);
    }

    /// An overtaken packet comes together with the one before, as it does for the policer. A step
    /// of the clock is skipped, or all that follows it would look like one burst.
    fn gap_to(&mut self, time: Duration) -> f64 {
        let back = self.latest.saturating_sub(time);
        self.steps_back += u64::from(!back.is_zero());
        if back > CLOCK_STEP {
            self.latest = time;
            return self.mean_gap().round();
        }
        let gap = time.saturating_sub(self.latest);
        self.latest += gap;
        gap.as_nanos() as f64
    }

    pub fn mean_gap(&self) -> f64 {
        self.span / self.packets.saturating_sub(1).max(1) as f64
    }
}
