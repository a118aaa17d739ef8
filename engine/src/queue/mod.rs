//! What every class's queue is made of.

mod line;
mod store;

use ldn_api::bounds;
use ldn_api::counters::{DropReason, Drops, Traffic};
use ldn_api::net::PortId;
pub use line::Line;
pub use store::{Fifo, Store, Ticket};

use crate::driver::{Frame, Io};

#[inline(always)]
pub fn wire_length(frame: &impl Frame) -> u16 {
    // No port's MTU comes near the limit of 16 bits.
    bounds::wire_bytes((frame.bytes().len() as u16).into()) as u16
}

/// A packet leaves a port's care only through this, sent or dropped, and is counted.
pub struct Outlet<'a, I: Io> {
    pub store: &'a mut Store<I::Frame>,
    pub io: &'a mut I,
    pub port: PortId,
    pub line: &'a mut Line,
    pub traffic: &'a mut Traffic,
    pub drops: &'a mut Drops,
}

impl<I: Io> Outlet<'_, I> {
    /// Returns false if the frame had to be dropped.
    #[inline(always)]
    pub fn send(&mut self, frame: I::Frame, wire: u16) -> bool {
        match self.io.send(self.port, frame) {
            Ok(()) => {
                self.line.occupy(wire.into());
                true
            }
            Err(frame) => {
                self.drop(frame, DropReason::RingFull);
                false
            }
        }
    }

    /// Counts packets of flows that were sent.
    #[inline(always)]
    pub fn count(&mut self, packets: u64, late: bool, missed: bool) {
        self.traffic.sent += packets;
        self.traffic.late += packets * u64::from(late);
        self.traffic.missed += packets * u64::from(missed);
    }

    #[inline(always)]
    pub fn drop(&mut self, frame: I::Frame, reason: DropReason) {
        discard(self.io, self.port, self.drops, frame, reason);
    }
}

#[cold]
pub fn discard<I: Io>(
    io: &mut I,
    port: PortId,
    drops: &mut Drops,
    frame: I::Frame,
    why: DropReason,
) {
    drops.count(why);
    io.discard(port, frame, why);
}
