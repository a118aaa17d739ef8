//! Packing: the packets that a port sends one after another in a cycle share frames.
//!
//! It sits between the gates and the driver. The gates go on charging and timing each packet as if
//! it went alone, and a packed frame is shorter than that, so it ends no later than its last packet
//! would have. Nothing waits for a packet that is not due yet, and nothing is overtaken.

use ldn_api::config::Config;
use ldn_api::counters::{DropReason, Drops, Traffic};
use ldn_api::limits;
use ldn_api::net::PortId;
use ldn_api::units::Nanos;

use crate::driver::{Frame, Io};
use crate::ways::Ways;
use crate::wire::ethernet;
use crate::wire::pack::{self, Candidate};

#[derive(Clone, Copy, Default)]
struct Tally {
    frames: u64,
    packets: u64,
    /// Packets that the gates have counted as sent and the port then refused, and the marked of those.
    refused: u64,
    refused_late: u64,
}

/// What lasts from one [`Packing`] to the next.
pub struct Packer {
    /// Whether any port may pack.
    pub is_on: bool,
    tallies: Vec<Tally>,
    /// Those of the packets in the open frame that have one.
    sequences: Vec<u32>,
}

impl Packer {
    pub fn new(config: &Config) -> Self {
        Self {
            is_on: config.ports.iter().any(|port| port.pack),
            tallies: vec![Tally::default(); config.ports.len()],
            sequences: Vec::with_capacity(pack::MOST),
        }
    }

    /// Packs what `send` sends.
    #[inline(always)]
    pub fn during<I: Io>(&mut self, io: &mut I, ways: &Ways, send: impl FnOnce(&mut Packing<I>)) {
        let mut packing = Packing { packer: self, io, ways, open: None };
        send(&mut packing);
        packing.close();
    }

    /// Completes a port's counters.
    pub fn settle(
        &self,
        port: PortId,
        (mut traffic, mut drops): (Traffic, Drops),
    ) -> (Traffic, Drops) {
        let tally = self.tallies[port.index()];
        (traffic.packed_frames_sent, traffic.packed_sent) = (tally.frames, tally.packets);
        traffic.sent -= tally.refused;
        traffic.late = traffic.late.saturating_sub(tally.refused_late);
        traffic.missed = traffic.missed.min(traffic.late);
        drops.count_many(DropReason::RingFull, tally.refused);
        (traffic, drops)
    }
}

/// A frame that more packets may join.
struct Open<F> {
    /// While there is only one packet, that packet's own.
    frame: F,
    port: PortId,
    cycle: (u16, bool),
    packets: usize,
    /// How long it is when packed, and how long it may become.
    length: usize,
    limit: usize,
}

/// The driver, as the gates see it while they send.
pub struct Packing<'a, I: Io> {
    packer: &'a mut Packer,
    io: &'a mut I,
    ways: &'a Ways,
    open: Option<Open<I::Frame>>,
}

impl<I: Io> Packing<'_, I> {
    /// The longest packed frame that both ends of a link take. It is 0 unless both pack.
    fn limit(&self, port: PortId) -> usize {
        let port = self.ways.port(port);
        let mtu =
            port.interface.filter(|_| port.packs).map_or(0, |it| it.mtu.min(port.peer.packs_up_to));
        if mtu == 0 {
            0
        } else {
            ethernet::HEADER + limits::LABELLED_BYTES.min(mtu.into()) as usize
        }
    }

    /// Keeps a packet for others to join, or sends it if none could.
    #[inline(never)]
    fn begin(&mut self, port: PortId, frame: I::Frame, it: Candidate) -> Result<(), I::Frame> {
        self.close();
        let (length, limit) = (pack::FIRST + it.size, self.limit(port));
        if length >= limit {
            return self.io.send(port, frame);
        }
        self.packer.sequences.clear();
        self.packer.sequences.extend(it.sequence);
        self.open = Some(Open { frame, port, cycle: it.cycle, packets: 1, length, limit });
        Ok(())
    }

    #[inline(always)]
    fn close(&mut self) {
        if let Some(open) = self.open.take() {
            self.send_open(open);
        }
    }

    #[inline(never)]
    fn send_open(&mut self, Open { mut frame, port, cycle, packets, length, .. }: Open<I::Frame>) {
        let (tally, count) = (&mut self.packer.tallies[port.index()], packets as u64);
        if packets > 1 {
            frame.truncate(length);
            pack::end(frame.bytes_mut());
        }
        match self.io.send(port, frame) {
            Ok(()) if packets == 1 => {}
            Ok(()) => (tally.frames, tally.packets) = (tally.frames + 1, tally.packets + count),
            Err(frame) => {
                tally.refused += count;
                tally.refused_late += count * u64::from(cycle.1);
                self.io.discard(port, frame, DropReason::RingFull);
            }
        }
    }
}

impl<F: Frame> Open<F> {
    /// Moves the first packet into a frame that has room for others, if one is free.
    #[inline(never)]
    fn widen(&mut self, io: &mut impl Io<Frame = F>) -> bool {
        let Some(mut whole) = io.allocate(self.limit) else { return false };
        if whole.bytes().len() < self.limit {
            io.release(whole);
            return false;
        }
        pack::begin(whole.bytes_mut(), self.frame.bytes());
        pack::append(&mut whole.bytes_mut()[pack::FIRST..], self.frame.bytes());
        let first = std::mem::replace(&mut self.frame, whole);
        io.packed(self.port, first, &mut self.frame);
        true
    }
}

impl<I: Io> Io for Packing<'_, I> {
    type Frame = I::Frame;

    #[inline(always)]
    fn send(&mut self, port: PortId, frame: I::Frame) -> Result<(), I::Frame> {
        let Some(it) = Candidate::of(frame.bytes()) else {
            self.close();
            return self.io.send(port, frame);
        };
        let Some(open) = &mut self.open else { return self.begin(port, frame, it) };
        let joins = (open.port, open.cycle) == (port, it.cycle)
            && open.length + it.size <= open.limit
            && open.packets < pack::MOST
            && it.sequence.is_none_or(|it| !self.packer.sequences.contains(&it))
            && (open.packets > 1 || open.widen(self.io));
        if !joins {
            return self.begin(port, frame, it);
        }
        pack::append(&mut open.frame.bytes_mut()[open.length..], frame.bytes());
        (open.length, open.packets) = (open.length + it.size, open.packets + 1);
        self.packer.sequences.extend(it.sequence);
        self.io.packed(port, frame, &mut open.frame);
        Ok(())
    }

    fn allocate(&mut self, length: usize) -> Option<I::Frame> {
        self.io.allocate(length)
    }

    fn release(&mut self, frame: I::Frame) {
        self.io.release(frame);
    }

    fn discard(&mut self, port: PortId, frame: I::Frame, reason: DropReason) {
        self.io.discard(port, frame, reason);
    }

    #[inline(always)]
    fn gate_opened(&mut self, lateness: Nanos) {
        self.io.gate_opened(lateness);
    }
}
