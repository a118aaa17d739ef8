//! What a router says of itself, and what its ports are seen to send.

use ldn_api::config::Config;
use ldn_api::control::SlowLink;
use ldn_api::net::PortId;
use ldn_api::units::{Bytes, Nanos};
use ldn_engine::{Engine, Frame, LinkReport};

use crate::report::RouterReport;

pub fn links(config: &Config, engine: &Engine<impl Frame>) -> impl Iterator<Item = LinkReport> {
    config.port_ids().filter_map(|port| engine.link_report(port))
}

pub fn report(config: &Config, engine: &Engine<impl Frame>) -> RouterReport {
    let remaps = links(config, engine).map(|link| link.remaps).sum();
    let mut report = RouterReport { name: config.name.clone(), remaps, ..RouterReport::default() };
    for port in config.port_ids() {
        let (traffic, drops) = engine.port_traffic(port);
        report.add_port(&config.port(port).name, traffic, drops.by_name());
        if let Some(link) = engine.link_report(port).filter(|link| link.too_slow) {
            let mut slow = SlowLink::default();
            slow.port = config.port(port).name.clone();
            slow.neighbour.extend(link.name.as_ref().map(ToString::to_string));
            [slow.latency_ns, slow.planned_ns] =
                [link.latency, link.planned].map(Option::unwrap_or_default);
            report.slow_links.push(slow);
        }
    }
    report
}

/// Holds each of a router's ports to its cyclic share of a cycle.
pub struct Shares {
    cycle: Nanos,
    cycle_end: Nanos,
    /// By port, its capacity and what it has sent in this cycle.
    ports: Vec<(Bytes, u64)>,
}

impl Shares {
    pub fn new(cycle: Nanos, capacities: impl Iterator<Item = Bytes>) -> Self {
        Self { cycle, cycle_end: Nanos(0), ports: capacities.map(|it| (it, 0)).collect() }
    }

    /// What follows is sent in the cycle that ends then.
    pub fn enter(&mut self, cycle_end: Nanos) {
        // The servo can move a boundary by a few nanoseconds.
        if cycle_end.0 > self.cycle_end.0 + self.cycle.0 / 2 {
            self.ports.iter_mut().for_each(|(_, spent)| *spent = 0);
        }
        self.cycle_end = cycle_end;
    }

    /// Returns true if the port is then past its share.
    #[inline]
    pub fn spend(&mut self, port: PortId, bytes: u64) -> bool {
        let (capacity, spent) = &mut self.ports[port.index()];
        *spent += bytes;
        *spent > capacity.0
    }
}
