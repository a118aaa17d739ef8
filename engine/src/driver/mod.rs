//! What a driver provides: frames, and somewhere to put them.

mod event;
mod handover;
mod heap_frame;

use std::net::IpAddr;

pub use event::Event;
pub use handover::{Handover, Message};
pub use heap_frame::HeapFrame;
use ldn_api::counters::DropReason;
use ldn_api::net::PortId;
use ldn_api::units::Nanos;

use crate::facts::FlowId;

/// The sole handle to one Ethernet frame. It is not `Clone`, so a frame is in one queue at a time.
pub trait Frame {
    /// From the destination address to the end of the payload.
    fn bytes(&self) -> &[u8];
    /// The same bytes, to change.
    fn bytes_mut(&mut self) -> &mut [u8];
    /// Adds `count` bytes of any value at the front, or returns false if there is no room.
    fn grow_front(&mut self, count: usize) -> bool;
    /// Removes up to `count` bytes from the front.
    fn trim_front(&mut self, count: usize);
    /// Keeps at most `length` bytes.
    fn truncate(&mut self, length: usize);
}

/// What the classifier took a frame for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Class {
    /// A packet of an admitted flow, on an edge port.
    Flow(FlowId),
    /// A labelled packet or a probe, on a core port.
    Core,
    /// ARP, ND or a routing protocol's packet, which the kernel wants to send by the port.
    NetworkControl,
    /// Anything else that the kernel wants to send by the port.
    BestEffort,
}

/// Why a packet needs more than counting.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Trouble {
    /// Its sender should hear that the TTL ran out.
    TtlExpired,
    /// Its sender should hear that no more than `mtu` bytes fit.
    TooBig { mtu: u16 },
    /// Someone should ask, by ARP or ND, where `address` is.
    Unresolved { port: PortId, address: IpAddr },
}

/// The engine's way out. The engine calls these on a packet's way, so none may block.
pub trait Io {
    /// The driver's frames.
    type Frame: Frame;

    /// A frame of `length` bytes of any value, if one is free.
    fn allocate(&mut self, length: usize) -> Option<Self::Frame>;
    /// A copy of a frame, with as much room in front as a received one, if a frame is free.
    fn duplicate(&mut self, frame: &Self::Frame) -> Option<Self::Frame> {
        self.enlarge(frame, 0)
    }
    /// The same with `count` bytes of any value added at the front, however many those are.
    fn enlarge(&mut self, frame: &Self::Frame, count: usize) -> Option<Self::Frame> {
        let mut copy = self.allocate(count + frame.bytes().len())?;
        if copy.bytes().len() != count + frame.bytes().len() {
            self.release(copy);
            return None;
        }
        copy.bytes_mut()[count..].copy_from_slice(frame.bytes());
        self.copied(frame, &copy);
        Some(copy)
    }
    /// [`Self::duplicate`] has made a copy.
    fn copied(&mut self, _original: &Self::Frame, _copy: &Self::Frame) {}
    /// Takes back a frame that will not be sent.
    fn release(&mut self, frame: Self::Frame);
    /// The same for a packet that has been counted as dropped. Its headers may be half rewritten.
    fn discard(&mut self, _port: PortId, frame: Self::Frame, _reason: DropReason) {
        self.release(frame);
    }
    /// Sends a frame after those already given to the port, or hands it back if the port is full.
    fn send(&mut self, port: PortId, frame: Self::Frame) -> Result<(), Self::Frame>;
    /// A packet's bytes have been put in `whole`, which will be sent on `port` in its place.
    #[inline]
    fn packed(&mut self, _port: PortId, packet: Self::Frame, _whole: &mut Self::Frame) {
        self.release(packet);
    }

    /// `packet` has been made from the entry with this index in a packed frame that came by `port`.
    #[inline]
    fn unpacked(
        &mut self,
        _port: PortId,
        _whole: (&Self::Frame, usize),
        _packet: &mut Self::Frame,
    ) {
    }

    /// Passes something to another worker's [`crate::Engine::accept`], in order, or hands it back
    /// if that worker's ring is full. A router with one worker never calls this.
    fn hand_over(
        &mut self,
        _worker: usize,
        handover: Handover<Self::Frame>,
    ) -> Result<(), Handover<Self::Frame>> {
        Err(handover)
    }
    /// Something happened that an operator would want in the log.
    fn report(&mut self, _event: Event) {}
    /// An IP packet cannot go on, and its sender or next hop needs attention.
    fn escalate(&mut self, _trouble: Trouble, _packet: &[u8]) {}
    /// A gate was served this long after its cycle began.
    fn gate_opened(&mut self, _lateness: Nanos) {}
}
