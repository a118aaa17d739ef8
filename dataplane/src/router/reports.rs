//! Answers to `status` and `stats`.

use anyhow::Result;
use ldn_api::config::ClockMode;
use ldn_api::control::{
    ClockStatus, Distribution, Frames, FullStatus, MoreStatus, PortStats, PortStatus, REVISION,
    Stats, Status, UnusedPort,
};
use ldn_api::counters::{Drops, Traffic};
use ldn_api::net::PortId;
use ldn_api::units::{Nanos, Share};
use ldn_engine::ClockReport;

use super::Router;
use crate::kernel::links::{self, Counts};
use crate::poll::{self, Worker};
use crate::xsk::SocketDrops;
use ldn_host::{clock, interface};

/// The workers' counters, summed. It goes from one poll loop to the next, so none allocates.
#[derive(Default)]
struct Census {
    ports: Vec<(Traffic, Drops, SocketDrops, u64)>,
    frames: Frames,
    between_workers: isize,
}

impl Census {
    fn add(&mut self, worker: &Worker) {
        for (index, (traffic, drops, socket_drops, unheld)) in self.ports.iter_mut().enumerate() {
            let counted = worker.engine.port_traffic(PortId(index as u8));
            *traffic += counted.0;
            *drops += counted.1;
            *unheld += worker.io.unheld[index];
            for socket in &worker.io.ports[index].sockets {
                *socket_drops += socket.drops();
                self.frames.receiving += socket.receiving;
                self.frames.sending += socket.sending;
            }
        }
        self.frames.free += worker.io.pool.len();
        self.frames.queued += worker.engine.queued();
        self.between_workers += worker.io.handed_over;
    }
}

impl Router {
    /// For a client of this `revision`.
    pub(super) fn status(&self, revision: u32) -> FullStatus {
        let clock = self.workers.call(0, |worker| worker.engine.clock_report());
        let mut more = MoreStatus::default();
        (more.revision, more.alignment_error_ns) = (REVISION, clock.alignment_error);
        self.add_link_faults(&mut more);
        self.edges.report(&mut more);
        for (port, slot) in self.config.ports.iter().zip(&self.devices.slots) {
            let Some(cause) = &slot.complaint else { continue };
            let mut unused = UnusedPort::default();
            (unused.port, unused.cause) = (port.name.clone(), cause.clone());
            more.unused_ports.push(unused);
        }
        FullStatus { released: self.outline(clock, revision), more }
    }

    fn outline(&self, clock: ClockReport, revision: u32) -> Status {
        let config = &self.config;
        Status {
            pid: std::process::id(),
            name: config.name.clone(),
            release: env!("CARGO_PKG_VERSION").into(),
            uptime_ns: Nanos(clock::now().0 - self.started.0),
            cycle_ns: config.cycle,
            margin_ns: config.margin,
            hysteresis_ns: config.hysteresis,
            clock_tolerance_ppm: config.clock_tolerance,
            worst_wait_ns: config.worst_wait(),
            queues: config.queues(),
            queue_frames: config.poll.queue_frames as u64,
            poll: config.poll.mode,
            clock: ClockStatus {
                // An older client would refuse the whole answer for a mode that it does not know.
                mode: match config.clock.mode {
                    ClockMode::Aligned if revision < 2 => ClockMode::Locked,
                    mode => mode,
                },
                lock: clock.lock,
                follows: clock.follows.map(|port| config.port(port).name.clone()),
                hops: clock.hops,
                correction_ppb: clock.correction_ppb,
            },
            flows: self.flows.iter().len(),
            routes: self.routing.count(),
            ports: config.port_ids().map(|port| self.port_status(port)).collect(),
        }
    }

    fn port_status(&self, id: PortId) -> PortStatus {
        let (port, device) = (self.config.port(id), self.devices.slots[id.index()].device.as_ref());
        PortStatus {
            name: port.name.clone(),
            role: port.role,
            tcqf: port.tcqf.as_ref().map(|tcqf| tcqf.field),
            label: port.label,
            up: device.is_some_and(|device| device.link.is_up),
            rate_bps: port.rate,
            mtu: device.map_or(0, |device| device.link.mtu),
            receive_queues: device.map_or(0, |device| device.queues),
            native: device.is_some_and(|device| device.xdp.fallback.is_none()),
            zero_copy: self.devices.memory.zero_copy,
            best_effort: device.is_some_and(|device| device.diversion.is_some()),
            planned_share_ppm: Share(port.share.0 - port.routed_share.0),
            routed_share_ppm: port.routed_share,
            planned_budget_bytes: port.budget(self.config.cycle, false),
            planned_reserved_bytes: self.flows.ledger().reserved(id, false),
            routed_budget_bytes: port.budget(self.config.cycle, true),
            routed_reserved_bytes: self.flows.ledger().reserved(id, true),
        }
    }

    pub(super) fn stats(&mut self) -> Result<Stats> {
        let memory = self.devices.memory;
        let mut census = Census {
            ports: vec![Default::default(); self.config.ports.len()],
            ..Census::default()
        };
        for index in 0..self.workers.count() {
            let fresh = poll::lateness_histogram();
            let recorded;
            (census, recorded) = self.workers.call(index, move |worker| {
                census.add(worker);
                census.frames.free +=
                    if index == 0 { memory.spare() + memory.jumbo_counts().1 } else { 0 };
                (census, std::mem::replace(&mut worker.io.lateness, fresh))
            });
            self.lateness.add(recorded)?;
        }
        let links = links::links(&mut self.devices.netlink)?;
        let mut ports = Vec::new();
        for (id, (mut packets, drops, mut socket, unheld)) in
            self.config.port_ids().zip(census.ports)
        {
            let (slot, classifier) =
                (&self.devices.slots[id.index()], self.classifier.counters(id)?);
            socket += slot.past_drops;
            let stamped = self.devices.bypass_counters(id)?;
            (packets.stamped_sent, packets.stamped_delayed) = (stamped.passed, stamped.diverted);
            let taps = slot
                .device
                .as_ref()
                .and_then(|device| device.diversion.as_ref())
                .map(|diversion| diversion.taps);
            let taps =
                links.iter().filter(|link| taps.is_some_and(|taps| taps.contains(&link.index)));
            let is_ice =
                interface::settings(&self.config.port(id).name).is_ok_and(|it| it.driver == "ice");
            let card = |count: fn(&Counts) -> u64| {
                let device = slot.device.as_ref()?;
                let link = links.iter().find(|link| link.index == device.link.index)?;
                Some(count(&link.counts).saturating_sub(count(&device.first_counts)))
            };
            // A tunnel takes a frame, and drops it afterwards.
            let is_stacked = self.devices.link(id).is_some_and(super::devices::is_stacked);
            let unsaid = card(|it| it.tx_dropped).filter(|_| is_stacked);
            let socket_drops = [
                (
                    "card_missed",
                    card(if is_ice { |it| it.dropped } else { |it| it.missed }).unwrap_or(0),
                ),
                ("card_damaged", card(|it| it.damaged).unwrap_or(0)),
                ("card_tx_errors", card(|it| it.tx_errors).unwrap_or(0) + unsaid.unwrap_or(0)),
                ("no_socket", classifier.no_socket),
                ("no_headroom", classifier.no_headroom),
                ("rx_no_buffer", socket.no_buffer),
                ("rx_ring_full", socket.ring_full),
                ("tx_invalid", socket.invalid),
                ("tx_refused", socket.refused),
                ("tap_full", unheld + taps.map(|tap| tap.counts.tx_dropped).sum::<u64>()),
            ];
            ports.push(PortStats {
                name: self.config.port(id).name.clone(),
                packets,
                drops: drops.by_name(),
                socket_drops: socket_drops
                    .into_iter()
                    .map(|(name, count)| (name.into(), count))
                    .collect(),
                forged: classifier.forged,
            });
        }
        let queued = census.frames.queued.saturating_add_signed(census.between_workers);
        Ok(Stats {
            ports,
            frames: Frames {
                total: memory.frames() + memory.jumbo_counts().0,
                queued,
                ..census.frames
            },
            gate_lateness_ns: distribution(&self.lateness),
            sinks: self.parts.sink_stats(&self.config, &self.workers),
        })
    }
}

fn distribution(histogram: &hdrhistogram::Histogram<u64>) -> Distribution {
    let [p50, p99, p999] =
        [0.5, 0.99, 0.999].map(|quantile| Nanos(histogram.value_at_quantile(quantile)));
    let buckets =
        histogram.iter_recorded().map(|it| (Nanos(it.value_iterated_to()), it.count_at_value()));
    Distribution {
        count: histogram.len(),
        p50,
        p99,
        p999,
        max: Nanos(histogram.max()),
        buckets: buckets.collect(),
    }
}
