//! What the workers of one router pass to each other.
//!
//! The in-port's worker shapes or maps a packet, and the out-port's worker gates it. A flow's
//! packets all take the same rings, so they stay in order.

use ldn_api::counters::DropReason;
use ldn_api::net::PortId;

use crate::driver::{Class, Frame, Io};
use crate::egress::Booking;
use crate::engine::Engine;
use crate::facts::{CycleClock, Time};
use crate::time::Peer;
use crate::wire::label::CycleLabel;

/// A frame or a piece of news, on its way to another worker.
pub struct Handover<F>(pub(crate) Message<F>);

pub enum Message<F> {
    /// A packet that is ready for its out-port.
    Booked { port: PortId, booking: Booking, frame: F },
    /// A packet for a sink on its out-port.
    Served { port: PortId, booking: Booking, frame: F },
    /// A packet of the rate class.
    Reserved { port: PortId, top: CycleLabel, frame: F },
    /// A frame that only the other worker has the state for.
    Arrival { port: PortId, class: Class, arrived: Time, frame: F },
    /// A probe to stamp and send.
    Probe { port: PortId, frame: F },
    /// The timekeeper's view. It is repeated with every probe, so losing one does no harm.
    Timing { port: PortId, peer: Peer, clock: CycleClock },
}

impl<F> Handover<F> {
    /// Whether a frame travels with it.
    pub fn has_frame(&self) -> bool {
        !matches!(self.0, Message::Timing { .. })
    }
}

impl<F: Frame> Engine<F> {
    /// Takes what another worker gave to [`Io::hand_over`].
    #[inline]
    pub fn accept(&mut self, io: &mut impl Io<Frame = F>, Handover(message): Handover<F>) {
        match message {
            Message::Booked { port, booking, frame } => self.join_cycle(io, port, booking, frame),
            Message::Served { port, booking, frame } => self.terminate(io, port, booking, frame),
            Message::Reserved { port, top, frame } => self.join_rate(io, port, top, frame),
            Message::Arrival { port, class, arrived, frame } => {
                self.forward(io, port, class, arrived, frame);
            }
            Message::Probe { port, frame } => self.hold_probe(io, port, frame),
            Message::Timing { port, peer, clock } => {
                self.clock = clock;
                self.set_peer(port, peer);
            }
        }
    }

    #[inline]
    pub(crate) fn pass_booked(
        &mut self,
        io: &mut impl Io<Frame = F>,
        port: PortId,
        booking: Booking,
        frame: F,
    ) {
        self.pass(io, self.ports[port.index()].worker, Message::Booked { port, booking, frame });
    }

    #[cold]
    pub(crate) fn pass_arrival(
        &mut self,
        io: &mut impl Io<Frame = F>,
        worker: usize,
        port: PortId,
        class: Class,
        arrived: Time,
        frame: F,
    ) {
        self.pass(io, worker, Message::Arrival { port, class, arrived, frame });
    }

    pub(crate) fn pass(&mut self, io: &mut impl Io<Frame = F>, worker: usize, message: Message<F>) {
        let Err(Handover(refused)) = io.hand_over(worker, Handover(message)) else { return };
        match refused {
            Message::Booked { port, frame, .. }
            | Message::Served { port, frame, .. }
            | Message::Reserved { port, frame, .. } => {
                self.discard(io, port, frame, DropReason::RingFull)
            }
            Message::Arrival { port, frame, .. } => {
                self.refuse(io, port, frame, DropReason::RingFull)
            }
            Message::Probe { frame, .. } => io.release(frame),
            Message::Timing { .. } => {}
        }
    }

    /// Drops a frame that has not been counted as received yet.
    #[cold]
    pub(crate) fn refuse(
        &mut self,
        io: &mut impl Io<Frame = F>,
        port: PortId,
        frame: F,
        reason: DropReason,
    ) {
        self.ports[port.index()].egress.traffic.received += 1;
        self.discard(io, port, frame, reason);
    }
}
