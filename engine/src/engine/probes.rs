//! Probes on their way between the ports and the timekeeper, and what they find on its way to the workers.

use ldn_api::counters::DropReason;
use ldn_api::net::{Mac, PortId};

use super::Engine;
use crate::driver::{Class, Frame, Io, Message};
use crate::facts::{Peer, Time};
use crate::time::TIMEKEEPER;
use crate::wire::ethernet;
use crate::wire::probe::Probe;

impl<F: Frame> Engine<F> {
    #[cold]
    pub(super) fn send_probes(&mut self, io: &mut impl Io<Frame = F>) {
        let now = *self.present.now();
        while let Some((id, mut probe)) = self.timing.poll_probe(&now, io) {
            let (port, queues) = (self.ways.port(id), self.deadline.queue_report_length());
            probe.packs_up_to = port.interface.filter(|_| port.packs).map(|it| it.mtu);
            let length = probe.length() + queues + probe.tail_length();
            if let Some(own) = port.interface
                && let Some(mut frame) = io.allocate(ethernet::HEADER + length)
            {
                let body =
                    ethernet::emit(frame.bytes_mut(), &Mac::BROADCAST, &own.mac, ethernet::PROBE);
                if let Some(body) = body.and_then(|it| it.get_mut(..length)) {
                    probe.emit(body);
                    let (report, rest) = body[probe.length()..].split_at_mut(queues);
                    self.deadline.report_queues(
                        &self.ways,
                        &self.egress.urgent_backlog(&now),
                        report,
                    );
                    probe.emit_tail(rest);
                }
                match port.elsewhere {
                    None => self.drain(io).send_probe(id, frame),
                    Some(other) => self.pass(io, other, Message::Probe { port: id, frame }),
                }
            }
            self.publish_timing(io, id);
        }
    }

    #[cold]
    pub(super) fn receive_probe(
        &mut self,
        io: &mut impl Io<Frame = F>,
        port: PortId,
        time: Time,
        frame: F,
    ) {
        if self.timing.followers().is_none() {
            let class = Class::Core;
            return self.pass(io, TIMEKEEPER, Message::Arrival { port, class, time, frame });
        }
        let bytes = frame.bytes();
        let probe = ethernet::split(bytes).and_then(|(_, body)| Probe::parse(body));
        let Some((probe, from)) = probe.zip(ethernet::source(bytes)) else {
            return self.refuse(io, port, frame, DropReason::Malformed);
        };
        if self.timing.hear(port, (probe, from, bytes.len()), time, io) {
            let report = &bytes[ethernet::HEADER + probe.length()..];
            self.deadline.hear_queues(&self.ways, port, probe.interval_ns, report);
        }
        self.egress.traffic(port).probes_received += 1;
        io.release(frame);
        self.publish_timing(io, port);
    }

    /// Carries what probes have found to the packets' way, in every worker.
    pub(super) fn publish_timing(&mut self, io: &mut impl Io<Frame = F>, port: PortId) {
        self.present.steer(self.timing.skew());
        self.present.align(self.timing.take_jump());
        self.timing.compare(port, io);
        let (peer, clock) = (self.timing.peer(port), *self.present.clock());
        let lead = self.present.now().lead;
        self.set_peer(port, peer);
        for worker in self.timing.followers().unwrap_or_default() {
            self.pass(io, worker, Message::Timing { port, peer, clock, lead });
        }
    }

    pub(super) fn set_peer(&mut self, port: PortId, peer: Peer) {
        if self.ways.set_peer(port, peer) {
            self.relay.remap(port);
        }
    }
}
