//! What `ldnctl apply` installs on a router besides flows.

use serde::{Deserialize, Serialize};

use crate::bounds::Envelope;
use crate::config::{Config, Role};
use crate::flow::{Match, check_name, check_vlan};
use crate::limits;
use crate::net::{LinkLabel, PortId, Prefix};
use crate::source::{Invalid, require, within};
use crate::units::{Bytes, Nanos, Rate};

/// One piece of a plan.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Part {
    Sink(Sink),
    Reservation(Reservation),
    Topology(Topology),
    Link(Link),
}

impl Part {
    /// Its name among a router's parts.
    pub fn key(&self) -> String {
        match self {
            // No name has a control character, so no other sink has such a key.
            Self::Sink(sink) if sink.multicast => format!("sink {}\t{}", sink.name, sink.port),
            Self::Sink(sink) => format!("sink {}", sink.name),
            Self::Reservation(reservation) => format!("reservation {}", reservation.name),
            Self::Topology(_) => "topology".into(),
            Self::Link(link) => format!("link {} {}", link.from, link.label.0),
        }
    }

    /// The first [`crate::control::REVISION`] that knows it.
    pub fn revision(&self) -> u32 {
        match self {
            Self::Link(link) => 1 + u32::from(link.shift.is_some()),
            Self::Sink(sink) if *sink != sink.as_released() => 3,
            _ => 0,
        }
    }

    /// The part as a reader of this revision knows it, if at all. An older `ldnctl apply` sees every
    /// sink that it can name, to remove it and to keep clear of its label.
    pub fn for_revision(&self, revision: u32) -> Option<Self> {
        match self {
            _ if self.revision() <= revision => Some(self.clone()),
            Self::Sink(sink) if !sink.multicast => Some(Self::Sink(sink.as_released())),
            _ => None,
        }
    }
}

/// The egress gateway's side of a flow that has a [`crate::flow::Service`].
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Sink {
    /// The flow's.
    pub name: String,
    pub label: u16,
    /// The edge port by which it leaves.
    pub port: String,
    /// The paths that carry it.
    pub members: u8,
    /// These three are the ingress's.
    pub per_cycle: u64,
    #[serde(rename = "max_packet_bytes")]
    pub max_packet: Bytes,
    #[serde(rename = "min_packet_bytes")]
    pub min_packet: Bytes,
    /// The elapsed time by which a packet is due here, on whichever path it comes.
    #[serde(rename = "due_ns")]
    pub due: Nanos,
    /// The most by which one path can be slower than another.
    #[serde(rename = "spread_ns")]
    pub spread: Nanos,
    /// Whether every packet is held until it is due.
    pub constant_latency: bool,
    /// Whether it carries whole frames.
    pub ethernet: bool,
    /// The id in the tag with which its packets leave.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub out_vlan: Option<u16>,
    /// Whether its flow [is multicast](crate::flow::Flow::is_multicast), and so may have other
    /// sinks on this router.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub multicast: bool,
    /// Whether an IP packet leaves with the TTL with which it entered.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub keep_ttl: bool,
    /// Of an Ethernet flow or a group, the match of the packets as they leave. They are withheld
    /// while a gateway on the port's LAN would take them in again.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub delivers: Option<Box<Match>>,
}

impl Sink {
    /// Its name in a router's counters.
    pub fn title(&self) -> String {
        if self.multicast { format!("{} on {}", self.name, self.port) } else { self.name.clone() }
    }

    fn as_released(&self) -> Self {
        Self { out_vlan: None, multicast: false, keep_ttl: false, delivers: None, ..self.clone() }
    }

    /// The sequence numbers that it must remember: twice those that can lie between two paths.
    pub fn window(&self, cycle: Nanos) -> u64 {
        let packets = (self.max_packet * self.per_cycle).0.div_ceil(self.min_packet.0.max(1));
        let cycles = self.spread.0.div_ceil(cycle.0).saturating_add(2);
        packets.saturating_mul(cycles).saturating_mul(2).clamp(64, 1 << 40).next_power_of_two()
    }

    /// Checks it against a router, and finds its port.
    pub fn check(&self, config: &Config) -> Result<PortId, Invalid> {
        check_name(&self.name)?;
        let Self { max_packet, min_packet, .. } = *self;
        Envelope { rate: Rate(8), burst: max_packet, max_packet, min_packet }.check()?;
        check_vlan("out_vlan", self.out_vlan)?;
        self.delivers.as_deref().map_or(Ok(()), Match::check)?;
        within("members", self.members, 1..=limits::REPLICAS as u8)?;
        within("per_cycle", self.per_cycle, 1..=(1 << 30) / max_packet.0)?;
        within("due", self.due.max(self.spread), Nanos(0)..=limits::ELAPSED)?;
        within("its window of packets", self.window(config.cycle), 0..=limits::WINDOW)?;
        let port =
            config.find_port(&self.port).map_err(|message| Invalid { key: "port", message })?;
        require(config.port(port).role == Role::Edge, "port", || {
            format!("{} is a core port, and a flow leaves by an edge port", self.port)
        })?;
        Ok(port)
    }
}

/// A flow's rate on one out-port.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Reservation {
    /// The flow's.
    pub name: String,
    pub label: u16,
    pub port: LinkLabel,
    /// Of line time.
    #[serde(rename = "rate_bps")]
    pub rate: Rate,
}

impl Reservation {
    /// Checks it against a router, and finds its port.
    pub fn check(&self, config: &Config) -> Result<PortId, Invalid> {
        check_name(&self.name)?;
        let port = config.port_with_label(self.port).ok_or_else(|| Invalid {
            key: "port",
            message: format!("no port has the label {}", self.port.0),
        })?;
        within("rate", self.rate, Rate(1)..=config.port(port).rate).map(|_| port)
    }
}

/// What a plan assumes of a link. The router that it leads to marks its packets while it is slower.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Link {
    /// The neighbour, and the label of its port.
    pub from: String,
    pub label: LinkLabel,
    /// l.
    #[serde(rename = "latency_ns")]
    pub latency: Nanos,
    /// d, and the sum of that and the d of the other direction.
    #[serde(rename = "delay_ns")]
    pub delay: Nanos,
    #[serde(rename = "round_trip_ns")]
    pub round_trip: Nanos,
    /// In a plan for aligned cycles, the link's mapping. d is then as the aligned clocks see it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub shift: Option<u64>,
}

/// The network, as one router's deadline class knows it. Routers go by ids.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Topology {
    pub own: u32,
    pub routers: Vec<u32>,
    /// From one position in `routers` to another, with the delay when no queue is in the way.
    pub links: Vec<(usize, usize, Nanos)>,
    /// This router's ports, the routers behind them, and the delays of those links.
    pub ports: Vec<(LinkLabel, u32, Nanos)>,
    /// Where addresses are.
    pub prefixes: Vec<(Prefix, u32)>,
}

impl Topology {
    /// Checks it against a router, and finds that router's position.
    pub fn check(&self, config: &Config) -> Result<usize, Invalid> {
        config.poll.allow_deadline_class("cpus")?;
        within("the number of routers", self.routers.len(), 1..=limits::TOPOLOGY_ROUTERS)?;
        within("the number of ports", self.ports.len(), 0..=limits::PORTS)?;
        self.ports.iter().try_for_each(|port| {
            within("a delay", port.2, Nanos(0)..=Nanos::SECOND * 1_000).map(drop)
        })?;
        let is_sound = |&(from, to, delay): &(usize, usize, Nanos)| {
            from.max(to) < self.routers.len() && delay <= Nanos::SECOND * 1_000
        };
        let own = self
            .routers
            .iter()
            .position(|&id| id == self.own)
            .filter(|_| self.links.iter().all(is_sound));
        own.ok_or_else(|| Invalid {
            key: "links",
            message: "it names a router that it does not list, or an endless delay".into(),
        })
    }
}
