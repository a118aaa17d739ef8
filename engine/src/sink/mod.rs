//! The egress gateway of flows that have a service: strip, eliminate, order, hold.

mod exit;
mod flow;
mod recovery;
#[cfg(test)]
mod tests;

pub use flow::{Sink, SinkReport};
use ldn_api::counters::DropReason;
use ldn_api::net::PortId;

use crate::driver::{Frame, Io};
use crate::egress::Drain;
use crate::facts::{Booking, Cycle, Outcome, Stripped};
use crate::ways::{Packet, check_mtu};
use crate::wire::ethernet;
use crate::wire::label::{self, CycleLabel};
use crate::wire::service::{BELOW, ELAPSED_AT, Trailer, parse_elapsed};

/// A gateway's sinks, by label.
pub struct Sinks {
    slots: Vec<Option<Box<Sink>>>,
    /// Those that have had packets waiting, and the earliest of their timers.
    listed: Vec<u16>,
    timer: Option<Cycle>,
}

impl Sinks {
    /// Address space is set aside for every label, so that adding a sink never reallocates.
    pub fn new() -> Self {
        let (slots, listed) = (Vec::with_capacity(1 << 16), Vec::with_capacity(1 << 16));
        Self { slots, listed, timer: None }
    }

    fn get(&self, label: u16) -> Option<&Sink> {
        self.slots.get(usize::from(label))?.as_deref()
    }

    fn on_port(&self, label: u16, port: PortId) -> Outcome<&Sink> {
        self.get(label).filter(|sink| sink.port == port).ok_or(DropReason::UnknownService)
    }

    /// Makes a packet for its port what the host is to get, and says whether it has the host's address.
    pub fn strip(
        &self,
        packet: &mut Packet<impl Io>,
        booking: Booking,
    ) -> Outcome<(Stripped, bool)> {
        let (out, bytes) = (packet.port, packet.frame.bytes());
        let fields =
            label::parse_top(&bytes[ethernet::HEADER..]).zip(parse_elapsed(&bytes[ELAPSED_AT..]));
        let (((_, top), elapsed), trailer) =
            fields.zip(Trailer::parse(&bytes[BELOW..])).ok_or(DropReason::Malformed)?;
        let (sink, way) = (self.on_port(trailer.label, out)?, packet.ways.planned(out)?);
        if sink.is_muted {
            return Err(DropReason::WouldLoop);
        }
        if sink.is_ethernet {
            packet.frame.trim_front(BELOW + Trailer::SIZE);
            let payload =
                ethernet::untagged_length(packet.frame.bytes()).ok_or(DropReason::Malformed)?;
            check_mtu(packet.io, &way, payload, || None)?;
        } else {
            packet.frame.trim_front(BELOW + Trailer::SIZE - ethernet::HEADER);
            let ttl = if sink.keeps_ttl { u8::MAX } else { top.ttl };
            packet.deliver(&way, CycleLabel { bottom: true, ttl, ..top })?;
        }
        let origin = packet.now.start_of(booking.cycle) - i64::from(elapsed);
        let is_addressed = sink.is_ethernet || !ethernet::is_unaddressed(packet.frame.bytes());
        Ok((Stripped { trailer, booking, origin }, is_addressed))
    }

    pub fn take<I: Io>(
        &mut self,
        drain: &mut Drain<I>,
        out: PortId,
        packet: Stripped,
        frame: I::Frame,
    ) {
        // While the frame waited for its address, the sink may have gone.
        match self.on_port(packet.trailer.label, out) {
            Ok(_) => self.with(packet.trailer.label, |sink| sink.take(drain, packet, frame)),
            Err(reason) => drain.discard(out, frame, reason),
        }
    }

    /// Has a sink work, and then notes its timer.
    fn with(&mut self, label: u16, work: impl FnOnce(&mut Sink)) {
        let Some(Some(sink)) = self.slots.get_mut(usize::from(label)) else { return };
        work(sink);
        if let Some(timer) = sink.timer {
            self.timer = Some(self.timer.map_or(timer, |earliest| earliest.min(timer)));
            self.listed.extend((!std::mem::replace(&mut sink.is_listed, true)).then_some(label));
        }
    }

    /// When [`Self::end_waits`] next has work.
    #[inline(always)]
    pub fn timer(&self) -> Option<Cycle> {
        self.timer
    }

    #[cold]
    pub fn end_waits<I: Io>(&mut self, drain: &mut Drain<I>) {
        self.timer = None;
        for index in (0..self.listed.len()).rev() {
            let label = self.listed.swap_remove(index);
            self.with(label, |sink| {
                sink.is_listed = false;
                sink.wake(drain);
            });
        }
    }

    /// See [`crate::Engine::put_sink`].
    pub fn put<I: Io>(&mut self, drain: &mut Drain<I>, mut sink: Box<Sink>) -> Option<Box<Sink>> {
        let index = usize::from(sink.label);
        self.slots.resize_with(self.slots.len().max(index + 1), || None);
        let mut old = self.slots[index].take_if(|old| old.port == sink.port);
        old.iter_mut().for_each(|old| sink.inherit(old));
        let old = old.or_else(|| self.remove(drain, sink.label));
        self.slots[index] = Some(sink);
        old
    }

    pub fn remove<I: Io>(&mut self, drain: &mut Drain<I>, label: u16) -> Option<Box<Sink>> {
        self.with(label, |sink| sink.empty(drain));
        self.listed.retain(|&listed| listed != label);
        self.slots.get_mut(usize::from(label))?.take()
    }

    pub fn mute(&mut self, label: u16, is_muted: bool) {
        self.with(label, |sink| sink.is_muted = is_muted);
    }

    /// Lets all waiting packets go, because the clock is about to be stepped.
    pub fn restart<I: Io>(&mut self, drain: &mut Drain<I>) {
        self.slots.iter_mut().flatten().for_each(|sink| sink.restart(drain));
        self.timer = None;
    }

    pub fn report(&self, label: u16) -> Option<SinkReport> {
        self.get(label).map(Sink::report)
    }
}
