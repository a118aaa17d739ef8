//! One direction of a link.

use fastrand::Rng;
use ldn_api::net::PortId;
use ldn_api::units::{Nanos, Rate};

use crate::scenario::Jitter;

#[derive(Clone, Copy, Debug)]
pub struct Wire {
    /// The router that it leads to, and the port there. Absent if it leads to a host.
    pub far_end: Option<(usize, PortId)>,
    pub delay: Nanos,
    pub jitter: Jitter,
    pub is_up: bool,
    rate: Rate,
    /// In picoseconds, so that rounding does not add up over small frames.
    free_at: u64,
    last_arrival: Nanos,
}

impl Wire {
    pub fn new(far_end: Option<(usize, PortId)>, rate: Rate, delay: Nanos, jitter: Jitter) -> Self {
        Self { far_end, delay, jitter, is_up: true, rate, free_at: 0, last_arrival: Nanos(0) }
    }

    pub fn is_edge(&self) -> bool {
        self.far_end.is_none()
    }

    /// When a frame arrives whose last bit `left` then.
    pub fn arrival(&mut self, left: Nanos, rng: &mut Rng) -> Nanos {
        let drawn = match self.jitter.most {
            Nanos(0) => left + self.delay,
            _ => left + self.jitter.draw(self.delay, rng),
        };
        let keeps_order = self.jitter.most > Nanos(0) && !self.jitter.reorders;
        self.last_arrival = if keeps_order { drawn.max(self.last_arrival) } else { drawn };
        self.last_arrival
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
