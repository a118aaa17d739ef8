//! A model of a port's wire: until when the frames that it was given keep it busy.

use ldn_api::bounds;
use ldn_api::units::Rate;

use crate::facts::{Cycle, Now, Time};

/// A small frame takes a few nanoseconds on a fast port, so times here have a fraction.
const FRACTION_BITS: u32 = 16;

/// Times are counted from the start of the present cycle.
pub struct Line {
    per_byte: u64,
    cycle_length: u64,
    cycle: Cycle,
    busy_until: u64,
    /// When the wire must be free again.
    limit: u64,
    /// Bytes, in all.
    pub carried: u64,
}

impl Line {
    pub fn new(rate: Rate, cycle_length: i64) -> Self {
        Self {
            per_byte: (8_000_000_000 << FRACTION_BITS) / rate.0,
            cycle_length: (cycle_length as u64) << FRACTION_BITS,
            cycle: Cycle::LONG_AGO,
            busy_until: 0,
            limit: 0,
            carried: 0,
        }
    }

    /// Moves to the present. An idle wire earns no credit, and the end of each cycle is left for the
    /// time-stamped packets that the kernel has sent behind our back.
    #[inline]
    pub fn advance(&mut self, now: &Now) {
        let passed = (now.cycle - self.cycle).unsigned_abs().saturating_mul(self.cycle_length);
        let elapsed = ((now.time - now.start) as u64) << FRACTION_BITS;
        self.busy_until = self.busy_until.saturating_sub(passed).max(elapsed);
        (self.cycle, self.limit) =
            (now.cycle, self.cycle_length - self.cycle_length / bounds::BYPASS_PARTS);
    }

    /// Keeps the wire free from `time` on, until the next [`Self::advance`].
    pub fn clear_by(&mut self, now: &Now, time: Time) {
        self.limit =
            self.limit.min(((time - now.start).clamp(0, now.length) as u64) << FRACTION_BITS);
    }

    /// Ends the usable time `wire` bytes sooner. Returns what [`Self::restore`] needs to undo that.
    pub fn set_aside(&mut self, wire: u32) -> u64 {
        let shorter = self.limit.saturating_sub(u64::from(wire) * self.per_byte);
        std::mem::replace(&mut self.limit, shorter)
    }

    pub fn restore(&mut self, limit: u64) {
        self.limit = limit;
    }

    /// When `wire` more bytes would have left.
    pub fn free_after(&self, now: &Now, wire: u32) -> Time {
        now.start + ((self.busy_until + u64::from(wire) * self.per_byte) >> FRACTION_BITS) as i64
    }

    /// Whether `wire` bytes, sent now, would be off the wire when the next cycle opens, or when
    /// it must be clear.
    #[inline]
    pub fn fits(&self, wire: u32) -> bool {
        self.busy_until + u64::from(wire) * self.per_byte <= self.limit
    }

    #[inline]
    pub fn occupy(&mut self, wire: u32) {
        self.busy_until += u64::from(wire) * self.per_byte;
        self.carried += u64::from(wire);
    }
}
