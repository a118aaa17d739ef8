//! The engine's events, in words.

use ldn_api::config::Config;
use ldn_api::net::PortId;
use ldn_api::units::Nanos;
use ldn_engine::Event;
use tracing::{info, warn};

/// Why a neighbour with another cycle length is refused.
pub fn refusal(theirs: Nanos, ours: Nanos) -> String {
    format!("its cycle is {theirs} and ours is {ours}; give both routers the same cycle")
}

pub struct EventLog {
    ports: Vec<String>,
    cycle: Nanos,
}

impl EventLog {
    pub fn new(config: &Config) -> Self {
        let ports = config.ports.iter().map(|port| port.name.clone()).collect();
        Self { ports, cycle: config.cycle }
    }

    pub fn write(&self, event: Event) {
        let at = |port: PortId| self.ports[port.index()].as_str();
        match event {
            Event::NeighbourFound { port, name } => {
                info!(port = at(port), neighbour = ?name, "neighbour found")
            }
            Event::NeighbourRefused { port, name, cycle } => {
                warn!(port = at(port), neighbour = ?name, "neighbour refused: {}", refusal(cycle, self.cycle));
            }
            Event::NeighbourSilent { port } => {
                warn!(port = at(port), "the neighbour's probes have stopped")
            }
            Event::StrangerRefused { port, stranger } if stranger.is_own => warn!(
                port = at(port), mac = %stranger.mac,
                "the port hears this router's own probes; remove the loop, or keep its core ports apart"
            ),
            Event::StrangerRefused { port, stranger } => warn!(
                port = at(port), router = ?stranger.name, mac = %stranger.mac,
                "a second router on the port is refused; give each pair of routers a link or a VLAN of its own"
            ),
            Event::StrangerGone { port, stranger } => {
                info!(port = at(port), router = ?stranger.name, "the refused router is gone")
            }
            Event::Mapped { port, offset, delay } => {
                info!(port = at(port), offset, %delay, "mapping learned")
            }
            Event::Remapped { port, from, to } => warn!(port = at(port), from, to, "mapping moved"),
            Event::DelayChanged { port, from, to } => {
                warn!(port = at(port), %from, %to, "link delay changed")
            }
            Event::LinkSlow { port, latency, planned } => warn!(
                port = at(port), %latency, %planned,
                "the link is slower than planned, so its packets are marked late; run `ldnctl discover` and plan again"
            ),
            Event::LinkAsPlanned { port } => info!(port = at(port), "the link is as planned again"),
            Event::LinkAstray { port } => warn!(
                port = at(port),
                "the plan has slots, and the neighbour does not have our cycles, so packets are marked late; `ldnctl status` says more"
            ),
            Event::LinkAligned { port } => info!(port = at(port), "the link is aligned again"),
            Event::Clock { lock, follows } => {
                info!(state = ?lock, follows = follows.map(at), "cycle clock")
            }
            other => info!("{other:?}"),
        }
    }
}
