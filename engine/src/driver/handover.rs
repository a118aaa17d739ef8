//! What the workers of one router pass to each other.
//!
//! The in-port's worker shapes or maps a packet, and the out-port's worker gates it. A flow's
//! packets all take the same rings, so they stay in order.

use ldn_api::net::PortId;

use super::Class;
use crate::facts::{CycleClock, Onward, Peer, Time};

/// A frame or a piece of news, on its way to another worker.
pub struct Handover<F>(pub(crate) Message<F>);

pub enum Message<F> {
    /// A packet that is ready for its out-port.
    Onward { port: PortId, onward: Onward, frame: F },
    /// A frame that only the other worker has the state for.
    Arrival { port: PortId, class: Class, time: Time, frame: F },
    /// A probe to stamp and send.
    Probe { port: PortId, frame: F },
    /// The timekeeper's view. It is repeated with every probe, so losing one does no harm.
    Timing { port: PortId, peer: Peer, clock: CycleClock, lead: u16 },
}

impl<F> Handover<F> {
    /// Whether a frame travels with it.
    pub fn has_frame(&self) -> bool {
        !matches!(self.0, Message::Timing { .. })
    }
}
