//! A router's configuration, checked and with its defaults filled in.

mod check;
mod file;
mod tcqf;
#[cfg(test)]
mod tests;

use std::net::IpAddr;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};
pub use tcqf::{TagField, Tcqf};

use crate::bounds;
use crate::flow::Flow;
use crate::net::{LinkLabel, Mac, PortId, Prefix};
use crate::source::{Error, Invalid, Source, require};
use crate::units::{Bytes, ClockError, Nanos, Rate, Share, grouped};

/// The version of the configuration format.
pub const VERSION: i64 = 1;
/// Where `ldnd` listens unless it is told otherwise.
pub const DEFAULT_SOCKET: &str = "/run/ldn/ldnd.sock";

/// The part of each cycle that cyclic traffic may take, unless a port is told otherwise.
pub const DEFAULT_SHARE: Share = Share(600_000);
/// What that leaves planned flows, after the third that destination-routed ones get.
pub const DEFAULT_PLANNED_SHARE: Share = Share(DEFAULT_SHARE.0 - DEFAULT_SHARE.0 / 3);
/// What covers two crystals and the servo, unless a router is told otherwise.
pub const DEFAULT_TOLERANCE: Share = Share(300);

/// A router's hysteresis, unless it is told otherwise.
pub fn default_hysteresis(cycle: Nanos) -> Nanos {
    Nanos(cycle.0 / 8)
}

/// Everything that one router is told. `docs/configuration.md` describes each key.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Config {
    pub name: String,
    pub cycle: Nanos,
    pub margin: Nanos,
    pub hysteresis: Nanos,
    pub clock_tolerance: Share,
    /// How long a packet that missed its cycle is still worth sending.
    pub backlog: Nanos,
    pub clock: Clock,
    pub poll: Poll,
    pub control: Control,
    pub deadline: DeadlineClass,
    pub ports: Vec<Port>,
    pub routes: Vec<Route>,
    pub flows: Vec<Flow>,
}

/// What sets the pace of the cycle clock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ClockMode {
    /// The rate is locked to the neighbours' through probes.
    #[default]
    Locked,
    /// The host's crystal, uncorrected.
    Free,
    /// CLOCK_TAI, which something else keeps right.
    Tai,
    /// Like `Locked`, and the routers also agree on the phase and the number of the cycle.
    Aligned,
}

/// The cycle clock.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Clock {
    pub mode: ClockMode,
    /// How far ahead of the host's monotonic clock it starts. Drawn at random if absent.
    pub origin: Option<Nanos>,
    /// How far it is behind CLOCK_TAI, if it follows that.
    pub offset: Nanos,
    /// A deliberate error, for testbeds whose routers share one crystal.
    pub error: ClockError,
    pub probe_interval: Nanos,
}

/// How the poll loop waits for the next gate.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum PollMode {
    /// For a shared core.
    #[default]
    Sleep,
    /// For a dedicated core.
    Spin,
}

/// The poll loop.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Poll {
    pub mode: PollMode,
    /// One worker is pinned to each. If there are none, one worker runs unpinned.
    pub cpus: Vec<usize>,
    /// How long before a gate a sleeping worker wakes, to spin for the rest.
    pub wake_early: Nanos,
    /// The SCHED_FIFO priority.
    pub priority: Option<u8>,
    pub lock_memory: bool,
    /// Frames that can wait in the router's queues at one time.
    pub queue_frames: usize,
    /// Frames that each receive queue holds while the loop is away.
    pub ring_frames: u32,
}

/// The control socket.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Control {
    pub socket: PathBuf,
    /// Members may open the socket, besides its owner.
    pub group: Option<String>,
    /// Where changes made through the socket are stored.
    pub state: PathBuf,
}

/// How the deadline class queues and routes.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct DeadlineClass {
    /// The most of a port's rate that it takes.
    pub cap: Share,
    /// The longest that a queue takes to drain at that rate.
    pub queue: Nanos,
    /// How many hops ahead it chooses among ways: 0 to 2.
    pub depth: u8,
    /// Whether neighbours' queues are predicted, or taken as last reported.
    pub predict: bool,
    /// The command that reaches FRR. If it is empty, the topology comes from `ldnctl apply`.
    pub vtysh: Vec<String>,
    /// What one unit of OSPF's cost stands for.
    pub delay_per_cost: Nanos,
}

/// What is at the other end of a port.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Role {
    /// Hosts. Flows enter and leave here, and labels and probes are not honoured.
    #[default]
    Edge,
    /// One LDN router, or routers that speak TCQF.
    Core,
}

/// The most that a port may ask of its driver.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum XdpMode {
    /// The best that works.
    #[default]
    Auto,
    /// No zero-copy.
    Copy,
    /// No XDP in the driver.
    Generic,
}

/// One network interface.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Port {
    pub name: String,
    pub role: Role,
    pub rate: Rate,
    pub label: LinkLabel,
    /// The worker that polls it, by its position in [`Poll::cpus`].
    pub worker: usize,
    /// The part of each cycle that cyclic traffic may take.
    pub share: Share,
    /// The part of each cycle, within `share`, that is kept for destination-routed traffic.
    pub routed_share: Share,
    /// A mapping set by hand: what to add to the neighbour's cycle label.
    pub mapping: Option<u16>,
    /// The delay from the neighbour to here, where it is not half the round trip.
    pub delay: Option<Nanos>,
    /// Whether the kernel's own traffic on this port is scheduled around the cycles.
    pub best_effort: bool,
    /// The longest that such traffic waits.
    pub best_effort_queue: Nanos,
    pub tcqf: Option<Tcqf>,
    pub xdp: XdpMode,
    /// Whether the packets of a cycle share frames, if the neighbour's port says the same.
    pub pack: bool,
}

/// A route that holds whatever the kernel's table says about its prefix.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Route {
    pub prefix: Prefix,
    pub port: PortId,
    pub via: Option<IpAddr>,
    /// The next hop's address on an edge port, in place of ARP or ND.
    pub mac: Option<Mac>,
}

impl Config {
    /// Parses and checks a configuration. It touches nothing outside `source`.
    pub fn parse(source: &Source) -> Result<Self, Error> {
        check::resolve(source, source.toml(VERSION)?)
    }

    /// Every port, in the file's order.
    pub fn port_ids(&self) -> impl Iterator<Item = PortId> + use<> {
        (0..self.ports.len() as u8).map(PortId)
    }

    /// The port with this id.
    pub fn port(&self, id: PortId) -> &Port {
        &self.ports[id.index()]
    }

    /// The port with this name, or a message that lists the ones there are.
    pub fn find_port(&self, name: &str) -> Result<PortId, String> {
        self.port_ids().find(|&id| self.port(id).name == name).ok_or_else(|| {
            let names: Vec<&str> = self.ports.iter().map(|port| port.name.as_str()).collect();
            format!("there is no port {name:?}; use one of {}", names.join(", "))
        })
    }

    /// The port with this label.
    pub fn port_with_label(&self, label: LinkLabel) -> Option<PortId> {
        self.port_ids().find(|&id| self.port(id).label == label)
    }

    /// The worker that shapes flows which enter on `in_port`, or with `None` on any edge port.
    pub fn shaping_worker(&self, in_port: Option<&str>) -> usize {
        let mut edges = self.ports.iter().filter(|port| port.role == Role::Edge);
        edges
            .find(|port| in_port.is_none_or(|name| name == port.name))
            .map_or(0, |port| port.worker)
    }

    /// The longest τ that a learned mapping of this router can have.
    pub fn worst_wait(&self) -> Nanos {
        bounds::worst_wait(self.cycle, self.margin, self.hysteresis)
    }

    /// The FIFOs that punctual traffic from a neighbour occupies on a port.
    pub fn queues(&self) -> u64 {
        3 + self.margin.0.div_ceil(self.cycle.0)
    }
}

impl Poll {
    /// The number of workers.
    pub fn workers(&self) -> usize {
        self.cpus.len().max(1)
    }

    /// Checks that the deadline class can run. `key` is what asks for it.
    pub(crate) fn allow_deadline_class(&self, key: &'static str) -> Result<(), Invalid> {
        require(self.workers() == 1, key, || {
            "the deadline class needs all ports on one worker; give poll.cpus one entry".into()
        })
    }
}

impl Port {
    /// Whether it exchanges probes and cycle labels with another LDN router.
    pub fn has_peer(&self) -> bool {
        self.role == Role::Core && self.tcqf.is_none()
    }

    /// The bytes of each cycle that cyclic traffic may take.
    pub fn capacity(&self, cycle: Nanos) -> Bytes {
        self.share.of(self.rate.bytes_in(cycle))
    }

    /// The part of the capacity for destination-routed flows, or else for planned ones.
    pub fn budget(&self, cycle: Nanos, routed: bool) -> Bytes {
        let kept = self.routed_share.of(self.rate.bytes_in(cycle));
        if routed { kept } else { Bytes(self.capacity(cycle).0.saturating_sub(kept.0)) }
    }

    /// Checks that what cyclic traffic leaves of a cycle holds a full frame. If it did not, the
    /// lower classes could wait for ever.
    pub fn check_remainder(&self, cycle: Nanos, mtu: Bytes) -> Result<(), String> {
        let remainder = self.rate.bytes_in(cycle).0.saturating_sub(self.capacity(cycle).0);
        // The kernel may add two VLAN tags, each the size of a label, to a full packet.
        let frame = bounds::packet_wire_bytes(mtu, 2).0;
        if remainder >= frame {
            return Ok(());
        }
        let free = Share(Share::ALL.0.saturating_sub(self.share.0)).of(Bytes(self.rate.0)).0;
        let enough =
            (free > 0).then(|| Rate(free).time_for(Bytes(frame + 1)).0.next_multiple_of(1_000));
        let enough = enough.map(|time| format!(" to {}", Nanos(time))).unwrap_or_default();
        Err(format!(
            "a share of {} leaves {} bytes of each cycle on {}, and a full frame takes {}; lengthen the cycle{enough}, or lower the port's share or MTU",
            self.share,
            grouped(remainder),
            self.name,
            grouped(frame)
        ))
    }
}
