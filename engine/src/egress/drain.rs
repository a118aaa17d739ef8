//! Packets joining the ports' queues, and leaving them.

use ldn_api::counters::DropReason;
use ldn_api::net::PortId;

use super::{Classes, Egress, Split, each_port};
use crate::driver::{Frame, Io};
use crate::facts::{Booking, Now, Time};
use crate::queue::wire_length;
use crate::wire::label::{self, CycleLabel};
use crate::wire::{ethernet, probe};

/// The egress at one moment, with the driver to which it sends.
pub struct Drain<'a, I: Io> {
    pub now: &'a Now,
    pub egress: &'a mut Egress<I::Frame>,
    pub io: &'a mut I,
}

impl<I: Io> Drain<'_, I> {
    #[inline(always)]
    pub fn discard(&mut self, port: PortId, frame: I::Frame, reason: DropReason) {
        self.egress.discard(self.io, port, frame, reason);
    }

    /// A port that a packet is about to join.
    #[inline(always)]
    fn open(&mut self, port: PortId) -> Split<'_, I> {
        self.egress.busy |= 1 << port.0;
        self.egress.split(self.io, port)
    }

    #[inline(always)]
    pub fn join_cycle(&mut self, port: PortId, booking: Booking, frame: I::Frame) {
        let (now, (classes, mut out)) = (self.now, self.open(port));
        if !classes.gates.is_current(now) {
            classes.gates.begin_cycle(now.cycle, &mut out);
        }
        if let Err((frame, reason)) = classes.gates.join(now, frame, booking, out.store) {
            out.drop(frame, reason);
        }
    }

    /// The same for a labelled packet that is to have the late mark.
    #[cold]
    pub fn join_marked(&mut self, port: PortId, booking: Booking, mut frame: I::Frame) {
        label::mark_late(frame.bytes_mut());
        self.join_cycle(port, Booking { late: true, ..booking }, frame);
    }

    /// For an edge port. The caller has checked that the store has room.
    pub fn join_timed(&mut self, port: PortId, due: Time, late: bool, frame: I::Frame) {
        let (classes, out) = self.open(port);
        classes.timed.join(frame, due, late, out.store);
    }

    pub fn join_rate(&mut self, port: PortId, top: CycleLabel, frame: I::Frame) {
        match self.open(port) {
            (Classes { fair: Some(fair), .. }, mut out) => fair.join(top, frame, &mut out),
            (_, mut out) => out.drop(frame, DropReason::NoReservation),
        }
    }

    pub fn join_urgent(&mut self, port: PortId, due: Time, is_over: bool, frame: I::Frame) {
        let (classes, mut out) = self.open(port);
        out.traffic.over_budget += u64::from(is_over);
        classes.urgent.join(frame, due, &mut out);
    }

    pub fn join_best_effort(&mut self, port: PortId, control: bool, frame: I::Frame) {
        let (now, (classes, mut out)) = (self.now, self.open(port));
        classes.best_effort.join(now, frame, control, &mut out);
    }

    /// Sends all that is due.
    #[inline]
    pub fn serve(&mut self) {
        for index in each_port(self.egress.busy) {
            let (classes, mut out) = self.egress.split(self.io, PortId(index as u8));
            classes.serve(self.now, &mut out);
            if classes.len() == 0 {
                self.egress.busy &= !(1 << index);
            }
        }
    }

    pub fn serve_cyclic(&mut self, port: PortId) {
        let (classes, mut out) = self.egress.split(self.io, port);
        classes.serve_cyclic(self.now, &mut out);
    }

    /// A probe leads its cycle, because its time stamp is only right on an idle wire. It fits in
    /// what the cyclic class leaves, so that class still ends within the cycle.
    pub fn send_probe(&mut self, id: PortId, frame: I::Frame) {
        let (port, wire) = (&mut self.egress.ports[id.index()], wire_length(&frame));
        port.line.advance(self.now);
        match self.io.send(id, frame) {
            Ok(()) => {
                port.line.occupy(wire.into());
                port.traffic.probes_sent += 1;
            }
            // The next probe makes up for it.
            Err(frame) => self.io.release(frame),
        }
    }

    /// Keeps another worker's probe until the wire is idle, at the next opening.
    pub fn hold_probe(&mut self, port: PortId, frame: I::Frame) {
        if let Some(older) = self.egress.ports[port.index()].probe.replace(frame) {
            self.io.release(older);
        }
        self.egress.probes_due = Some(self.now.cycle + 1);
    }

    #[inline(always)]
    pub fn send_held_probes(&mut self) {
        if self.egress.probes_due.take_if(|due| *due <= self.now.cycle).is_some() {
            std::hint::cold_path();
            for index in 0..self.egress.ports.len() {
                let Some(mut frame) = self.egress.ports[index].probe.take() else { continue };
                probe::restamp(&mut frame.bytes_mut()[ethernet::HEADER..], self.now.time);
                self.send_probe(PortId(index as u8), frame);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::facts::Cycle;
    use crate::fixture::{CORE, Fake, T, config, frame};

    #[test]
    fn a_gate_opens_in_its_cycle_and_then_the_port_needs_no_waking() {
        let (mut egress, mut io) = (Egress::new(&config("")), Fake::default());
        let booking = Booking { cycle: Cycle(2), arrived: 0, late: false, routed: false };
        egress.drain(&mut io, &Now::new(0, T)).join_cycle(CORE, booking, frame(&[]));
        for (time, sent, next) in [(2 * T - 1, 0, Some(2 * T)), (2 * T, 1, None)] {
            egress.drain(&mut io, &Now::new(time, T)).serve();
            assert_eq!((io.sent.len(), egress.next_time(&Now::new(time, T))), (sent, next));
        }
    }
}
