//! The engine's events, in words.

use std::time::{Duration, Instant};

use ldn_api::config::Config;
use ldn_api::net::PortId;
use ldn_api::units::Nanos;
use ldn_engine::Event;
use tracing::{info, warn};

/// Neighbours decide how many events there are, so the log takes only this many a second.
const LINES_A_SECOND: u32 = 200;

/// Why a neighbour with another cycle length is refused.
pub fn refusal(theirs: Nanos, ours: Nanos) -> String {
    format!("its cycle is {theirs} and ours is {ours}; give both routers the same cycle")
}

pub struct EventLog {
    ports: Vec<String>,
    cycle: Nanos,
    second: Instant,
    lines: u32,
}

impl EventLog {
    pub fn new(config: &Config) -> Self {
        let ports = config.ports.iter().map(|port| port.name.clone()).collect();
        Self { ports, cycle: config.cycle, second: Instant::now(), lines: 0 }
    }

    pub fn write(&mut self, event: Event) {
        if self.second.elapsed() >= Duration::from_secs(1) {
            (self.second, self.lines) = (Instant::now(), 0);
        }
        self.lines += 1;
        if self.lines == LINES_A_SECOND {
            warn!("too many events; the rest of this second's are not logged");
        }
        if self.lines >= LINES_A_SECOND {
            return;
        }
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
            Event::Mapped { port, offset, delay } => {
                info!(port = at(port), offset, %delay, "mapping learned")
            }
            Event::Remapped { port, from, to } => warn!(port = at(port), from, to, "mapping moved"),
            Event::DelayChanged { port, from, to } => {
                warn!(port = at(port), %from, %to, "link delay changed")
            }
            Event::Clock { lock, follows } => {
                info!(state = ?lock, follows = follows.map(at), "cycle clock")
            }
            other => info!("{other:?}"),
        }
    }
}
