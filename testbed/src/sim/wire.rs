//! One direction of a link.

use ldn_api::units::{Nanos, Rate};

#[derive(Clone, Copy, Debug)]
pub struct Wire {
    pub delay: Nanos,
    pub is_up: bool,
    rate: Rate,
    /// In picoseconds, so that rounding does not add up over small frames.
    free_at: u64,
}

impl Wire {
    pub fn new(rate: Rate, delay: Nanos) -> Self {
        Self { delay, is_up: true, rate, free_at: 0 }
    }

    pub fn free_at(&self) -> Nanos {
        Nanos(self.free_at.div_ceil(1_000))
    }

    /// Sends `bytes` after what is on the wire already, and returns when the last bit leaves.
    pub fn carry(&mut self, now: Nanos, bytes: u64) -> Nanos {
        self.free_at = self.free_at.max(now.0 * 1_000) + bytes * 8_000_000_000_000 / self.rate.0;
        self.free_at()
    }
}
