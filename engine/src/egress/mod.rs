//! The sending side of a port: its classes, in strict order, and its counters.

mod best_effort;
mod calendar;
mod gates;
mod line;
mod store;

use best_effort::BestEffort;
use calendar::Calendar;
pub use gates::Booking;
use gates::Gates;
use ldn_api::bounds;
use ldn_api::config::Config;
use ldn_api::counters::{DropReason, Drops, Traffic};
use ldn_api::net::PortId;
use line::Line;
pub use store::Store;

use crate::clock::{Cycle, Now};
use crate::io::{Frame, Io};
use crate::wire::label;

#[inline(always)]
fn wire_length(frame: &impl Frame) -> u16 {
    // No port's MTU comes near the limit of 16 bits.
    bounds::wire_bytes((frame.bytes().len() as u16).into()) as u16
}

/// A packet leaves a port's care only through this, sent or dropped, and is counted.
struct Outlet<'a, I> {
    io: &'a mut I,
    port: PortId,
    line: &'a mut Line,
    traffic: &'a mut Traffic,
    drops: &'a mut Drops,
}

impl<I: Io> Outlet<'_, I> {
    /// Returns false if the frame had to be dropped.
    #[inline(always)]
    fn send(&mut self, frame: I::Frame, wire: u16) -> bool {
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

    /// Sends the oldest cycle's packets, and returns how many the port took.
    #[inline(always)]
    fn send_all(
        &mut self,
        calendar: &mut Calendar,
        store: &mut Store<I::Frame>,
        mark: bool,
    ) -> u64 {
        let (mut packets, mut bytes) = (0, 0);
        calendar.drain(store, |mut frame, ticket| {
            if mark {
                label::mark_late(frame.bytes_mut());
            }
            match self.io.send(self.port, frame) {
                Ok(()) => (packets, bytes) = (packets + 1, bytes + u32::from(ticket.wire())),
                Err(frame) => self.drop(frame, DropReason::RingFull),
            }
        });
        self.line.occupy(bytes);
        packets
    }

    /// Counts cyclic packets that were sent.
    #[inline(always)]
    fn count(&mut self, packets: u64, late: bool, missed: bool) {
        self.traffic.sent += packets;
        self.traffic.late += packets * u64::from(late);
        self.traffic.missed += packets * u64::from(missed);
    }

    #[cold]
    fn drop(&mut self, frame: I::Frame, reason: DropReason) {
        self.drops.count(reason);
        self.io.release(frame);
    }
}

pub struct Egress {
    port: PortId,
    gates: Gates,
    best_effort: BestEffort,
    line: Line,
    pub traffic: Traffic,
    pub drops: Drops,
}

impl Egress {
    pub fn new(config: &Config, id: PortId) -> Self {
        let port = config.port(id);
        Self {
            port: id,
            gates: Gates::new(config, port),
            best_effort: BestEffort::new(config, port),
            line: Line::new(port.rate, config.cycle.0 as i64),
            traffic: Traffic::default(),
            drops: Drops::default(),
        }
    }

    #[inline(always)]
    fn split<'a, I>(
        &'a mut self,
        io: &'a mut I,
    ) -> (&'a mut Gates, &'a mut BestEffort, Outlet<'a, I>) {
        let Self { port, gates, best_effort, line, traffic, drops } = self;
        (gates, best_effort, Outlet { io, port: *port, line, traffic, drops })
    }

    pub fn set_shares(&mut self, config: &Config, id: PortId) {
        self.gates.set_shares(config, config.port(id));
    }

    /// The packets that wait.
    pub fn len(&self) -> usize {
        self.gates.len() + self.best_effort.len()
    }

    /// The next cycle in which [`Self::serve`] may have something to do.
    pub fn next_cycle(&self, now: &Now) -> Option<Cycle> {
        if self.best_effort.len() > 0 { Some(now.cycle + 1) } else { self.gates.next_cycle(now) }
    }

    #[inline(always)]
    pub fn join_cycle<I: Io>(
        &mut self,
        now: &Now,
        frame: I::Frame,
        booking: Booking,
        store: &mut Store<I::Frame>,
        io: &mut I,
    ) {
        if !self.gates.is_current(now) {
            self.begin_cycle(now, store, io);
        }
        if let Err((frame, reason)) = self.gates.join(now, frame, booking, store) {
            std::hint::cold_path();
            self.split(io).2.drop(frame, reason);
        }
    }

    #[cold]
    fn begin_cycle<I: Io>(&mut self, now: &Now, store: &mut Store<I::Frame>, io: &mut I) {
        let (gates, _, mut out) = self.split(io);
        gates.begin_cycle(now.cycle, store, &mut out);
    }

    pub fn join_best_effort<I: Io>(
        &mut self,
        now: &Now,
        frame: I::Frame,
        control: bool,
        store: &mut Store<I::Frame>,
        io: &mut I,
    ) {
        let (_, best_effort, mut out) = self.split(io);
        best_effort.join(now, frame, control, store, &mut out);
    }

    /// A probe leads its cycle, because its time stamp is only right on an idle wire. It fits in
    /// what the cyclic class leaves, so that class still ends within the cycle.
    pub fn send_probe<I: Io>(&mut self, now: &Now, frame: I::Frame, io: &mut I) {
        let wire = wire_length(&frame);
        self.line.advance(now);
        match io.send(self.port, frame) {
            Ok(()) => {
                self.line.occupy(wire.into());
                self.traffic.probes_sent += 1;
            }
            // The next probe makes up for it.
            Err(frame) => io.release(frame),
        }
    }

    #[inline(always)]
    pub fn serve<I: Io>(&mut self, now: &Now, store: &mut Store<I::Frame>, io: &mut I) {
        if !self.gates.is_current(now) {
            self.begin_cycle(now, store, io);
        }
        let (gates, best_effort, mut out) = self.split(io);
        out.line.advance(now);
        gates.serve(now, store, &mut out);
        best_effort.serve(now, store, &mut out);
    }

    /// Drops every packet that waits.
    pub fn flush<I: Io>(&mut self, reason: DropReason, store: &mut Store<I::Frame>, io: &mut I) {
        let (gates, best_effort, mut out) = self.split(io);
        while let Some(frame) =
            gates.take(store).map(|(frame, _)| frame).or_else(|| best_effort.take(store))
        {
            out.drop(frame, reason);
        }
        best_effort.restart();
    }
}
