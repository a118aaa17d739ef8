//! Carries probes between the ports and [`crate::time`], and its results to the packet path.

use ldn_api::counters::DropReason;
use ldn_api::net::{Mac, PortId};

use crate::driver::{Class, Frame, Io, Message};
use crate::engine::Engine;
use crate::facts::{Peer, Time};
use crate::time::PlannedLink;
use crate::wire::ethernet;
use crate::wire::probe::Probe;

/// The worker that makes and reads all probes, and steers the clock for the others.
pub const TIMEKEEPER: usize = 0;

impl<F: Frame> Engine<F> {
    /// Fixes a core port's mapping, or with `None` returns it to what probes say. Of several
    /// workers, it is for worker 0.
    pub fn set_mapping(&mut self, io: &mut impl Io<Frame = F>, port: PortId, offset: Option<u16>) {
        self.timing.set_mapping(port, offset);
        self.publish_timing(io, port);
    }

    /// Swaps in what a plan assumes of the links that lead here, and returns the old list for the
    /// caller to free. It holds from each link's next probe on. Of several workers, it is for worker 0.
    pub fn set_planned_links(&mut self, links: Vec<PlannedLink>) -> Vec<PlannedLink> {
        std::mem::replace(&mut self.timing.plan, links)
    }

    #[cold]
    pub(crate) fn send_probes(&mut self, io: &mut impl Io<Frame = F>) {
        while let Some((port, probe)) = self.timing.poll_probe(&self.now, io) {
            self.send_probe(io, port, &probe);
            self.publish_timing(io, port);
        }
    }

    fn send_probe(&mut self, io: &mut impl Io<Frame = F>, id: PortId, probe: &Probe) {
        let Some(interface) = self.ways.port(id).interface else { return };
        let length = ethernet::HEADER + probe.length() + self.deadline.queue_report_length();
        let Some(mut frame) = io.allocate(length) else { return };
        if let Some(body) =
            ethernet::emit(frame.bytes_mut(), &Mac::BROADCAST, &interface.mac, ethernet::PROBE)
        {
            probe.emit(body);
            self.deadline.report_queues(
                &self.ways,
                self.egress.urgent_backlog(&self.now),
                &mut body[probe.length()..],
            );
        }
        match self.ways.port(id).elsewhere {
            None => self.egress.send_probe(io, &self.now, id, frame),
            Some(other) => self.pass(io, other, Message::Probe { port: id, frame }),
        }
    }

    #[cold]
    pub(crate) fn receive_probe(
        &mut self,
        io: &mut impl Io<Frame = F>,
        port: PortId,
        arrived: Time,
        frame: F,
    ) {
        if self.worker != TIMEKEEPER {
            return self.pass(
                io,
                TIMEKEEPER,
                Message::Arrival { port, class: Class::Core, time: arrived, frame },
            );
        }
        let bytes = frame.bytes();
        let probe = ethernet::split(bytes).and_then(|(_, body)| Probe::parse(body));
        let Some((probe, from)) = probe.zip(ethernet::source(bytes)) else {
            return self.refuse(io, port, frame, DropReason::Malformed);
        };
        if self.timing.hear(port, (probe, from, bytes.len()), arrived, io) {
            self.deadline.hear_queues(
                &self.ways,
                port,
                probe.interval_ns,
                &bytes[ethernet::HEADER + probe.length()..],
            );
        }
        self.egress.traffic(port).probes_received += 1;
        io.release(frame);
        self.publish_timing(io, port);
    }

    fn publish_timing(&mut self, io: &mut impl Io<Frame = F>, port: PortId) {
        self.clock.steer(self.host, self.timing.skew());
        self.timing.compare(port, io);
        let (peer, clock) = (self.timing.peer(port), self.clock);
        self.set_peer(port, peer);
        for worker in 1..self.workers {
            self.pass(io, worker, Message::Timing { port, peer, clock });
        }
    }

    pub(crate) fn set_peer(&mut self, port: PortId, peer: Peer) {
        if self.ways.set_peer(port, peer) {
            self.relay.remap(port);
        }
    }
}
