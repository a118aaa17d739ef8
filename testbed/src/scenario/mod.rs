//! A network, its traffic and its faults. `docs/lab.md` describes the file.

mod addresses;
mod check;
pub mod configs;
pub mod file;
mod frames;
mod htb;
mod jitter;
mod listeners;
mod paths;
mod planning;
mod stream;
mod timing;

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use anyhow::{Result, anyhow};
pub use configs::Placement;
pub use frames::Header;
pub use jitter::{Distribution, Jitter};
use ldn_api::config::{ClockMode, PollMode};
use ldn_api::net::EtherType;
use ldn_api::source::{Invalid, Source};
use ldn_api::units::{Bytes, ClockError, Nanos, Rate, Share};
use ldn_planner::plan::Promise;
use ldn_planner::{Algorithm, Planner};
pub use listeners::Part;
pub use paths::Bounds;
use serde::Deserialize;
pub use stream::{ReadReplay, Stream};
pub use timing::{Pace, Tolerances};

const VERSION: i64 = 1;
/// Every packet's latency is kept until the end.
pub const MOST_PACKETS: u64 = 200_000_000;

pub const BUILT_IN: [(&str, &str); 15] = [
    ("line", include_str!("../../scenarios/line.toml")),
    ("aligned", include_str!("../../scenarios/aligned.toml")),
    ("drift", include_str!("../../scenarios/drift.toml")),
    ("contention", include_str!("../../scenarios/contention.toml")),
    ("contention-priority", include_str!("../../scenarios/contention-priority.toml")),
    ("ospf", include_str!("../../scenarios/ospf.toml")),
    ("mesh", include_str!("../../scenarios/mesh.toml")),
    ("failover", include_str!("../../scenarios/failover.toml")),
    ("smooth", include_str!("../../scenarios/smooth.toml")),
    ("rate", include_str!("../../scenarios/rate.toml")),
    ("deadline", include_str!("../../scenarios/deadline.toml")),
    ("carrier", include_str!("../../scenarios/carrier.toml")),
    ("substation", include_str!("../../scenarios/substation.toml")),
    ("studio", include_str!("../../scenarios/studio.toml")),
    ("factory", include_str!("../../scenarios/factory.toml")),
];

pub fn built_in(name: &str) -> Option<&'static str> {
    BUILT_IN.iter().find(|(known, _)| *known == name).map(|(_, text)| *text)
}

pub fn unknown(name: &str) -> anyhow::Error {
    anyhow!(
        "there is no scenario {name:?}; the built-in ones are {}",
        BUILT_IN.map(|(name, _)| name).join(", ")
    )
}

/// A position in [`Scenario::nodes`].
pub type NodeId = usize;
/// A position in [`Scenario::links`].
pub type LinkId = usize;

/// What the command line can change in a scenario.
#[derive(Clone, Copy, Debug, Default, clap::Args)]
pub struct Overrides {
    /// The cycle length, such as 200us
    #[arg(long)]
    pub cycle: Option<Nanos>,
    /// How long traffic flows, such as 10s
    #[arg(long)]
    pub duration: Option<Nanos>,
    /// The seed for phases and traffic [default: the scenario's; else 1 in sim, and random in namespaces]
    #[arg(long)]
    pub seed: Option<u64>,
}

#[derive(Clone, Debug)]
pub struct Scenario {
    pub cycle: Nanos,
    pub duration: Nanos,
    pub seed: Option<u64>,
    pub margin: Option<Nanos>,
    pub hysteresis: Option<Nanos>,
    pub clock: ClockMode,
    pub probe_interval: Option<Nanos>,
    /// Every router's table of that name.
    pub deadline_class: toml::Table,
    pub routing: Routing,
    /// Whether plain Linux is run too, for comparison.
    pub baselines: bool,
    /// In virtual time, the mean of the random delay that each probe suffers.
    pub probe_noise: Nanos,
    /// Whether all core ports pack.
    pub pack: bool,
    /// The hosts, and then the routers.
    pub nodes: Vec<Node>,
    pub links: Vec<Link>,
    pub flows: Vec<Flow>,
    /// In order of time.
    pub events: Vec<(Nanos, Event)>,
    /// What chooses the planned flows' paths, unless they are the shortest or given.
    pub planner: Option<Algorithm>,
    pub ethernet: Vec<Ethernet>,
    /// Once it has chosen: its plan, and the flows that it refused, with the reasons.
    pub plan: Option<Arc<Planner>>,
    pub refused: BTreeMap<String, String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Routing {
    #[default]
    Static,
    Ospf,
}

/// What forwards the packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Contestant {
    Ldn,
    Fifo,
    /// Admitted flows go first.
    Priority,
    /// Each admitted flow has a class with its own rate.
    Htb,
    /// In virtual time: FIFOs, with the first flow on the paths of least delay, or on all that get nearer.
    Ecmp,
    Spread,
}

#[derive(Clone, Debug)]
pub struct Node {
    pub name: String,
    /// Absent on a host.
    pub router: Option<Router>,
    /// In the order of its ports.
    pub links: Vec<LinkId>,
}

#[derive(Clone, Debug)]
pub struct Router {
    /// In place of the scenario's.
    pub clock: Option<ClockMode>,
    pub clock_error: ClockError,
    pub origin: Option<Nanos>,
    pub poll: PollMode,
    /// Its ports are dealt out to them in turn.
    pub workers: usize,
    /// The real-time priority, if the machine grants one.
    pub priority: u8,
    pub wake_early: Option<Nanos>,
    pub queue_frames: Option<usize>,
}

#[derive(Clone, Debug)]
pub struct Link {
    pub ends: [NodeId; 2],
    pub rate: Rate,
    pub delay: Nanos,
    pub jitter: Jitter,
    pub mtu: u32,
    pub queues: u32,
    /// Whether a bridge in the middle really holds it to its rate.
    pub bottleneck: bool,
    pub share: Option<Share>,
    pub routed_share: Option<Share>,
    pub best_effort: bool,
    pub best_effort_queue: Option<Nanos>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Class {
    #[default]
    Planned,
    Routed,
    Rate,
    Deadline,
    BestEffort,
}

impl Class {
    pub fn is_cyclic(self) -> bool {
        matches!(self, Self::Planned | Self::Routed)
    }
}

/// How a sender uses its envelope.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Pattern {
    /// Bursts of any size, at uneven times.
    #[default]
    Random,
    /// Only full bursts.
    Bursts,
    /// Each packet as soon as the envelope allows, with pauses that let a full burst build up.
    Greedy,
}

/// The packets of one sender, to one listener.
#[derive(Clone, Debug, Default)]
pub struct Flow {
    pub name: String,
    pub part: Part,
    pub from: NodeId,
    pub to: NodeId,
    pub port: u16,
    pub ipv6: bool,
    /// The destination, in place of the listener's address.
    pub group: Option<IpAddr>,
    pub keep_ttl: bool,
    pub both_ways: bool,
    /// Present if it makes up whole frames.
    pub header: Option<Header>,
    pub class: Class,
    pub pace: Pace,
    pub tolerances: Tolerances,
    /// The most by which it really sends a packet after that was due.
    pub actual_jitter: Nanos,
    pub payload: Bytes,
    pub min_payload: Option<Bytes>,
    pub burst: u64,
    pub per_cycle: Option<u64>,
    pub pattern: Pattern,
    /// It sends this many times what it declares.
    pub excess: u64,
    /// From host to host, while all links are up.
    pub path: Vec<NodeId>,
    /// These three are asked of the planner, and the last two are its answer. It may also turn
    /// constant latency on.
    pub deadline: Option<Nanos>,
    pub replicas: Option<u8>,
    pub constant_latency: bool,
    pub replica_paths: Vec<Vec<NodeId>>,
    pub promise: Option<Promise>,
    /// What it sends and declares, if it replays a capture.
    pub stream: Option<Arc<Stream>>,
}

/// A flow of whole frames. It is admitted, and the scenario sends nothing on it.
#[derive(Clone, Debug)]
pub struct Ethernet {
    pub name: String,
    pub from: NodeId,
    pub to: NodeId,
    pub ether_type: EtherType,
    pub pace: Pace,
    pub tolerances: Tolerances,
    pub max_frame: Bytes,
    pub burst: u64,
    pub replicas: Option<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    Cut(LinkId),
    Restore(LinkId),
    Freeze(NodeId),
    Thaw(NodeId),
    Kill(NodeId),
    Start(NodeId),
    /// Only in virtual time.
    Delay(LinkId, Nanos),
}

impl Scenario {
    /// For a scenario that names no other file. [`Self::load`] reads those too.
    pub fn parse(source: &Source, overrides: Overrides) -> Result<Self> {
        Self::parse_with(source, overrides, &|_| {
            Err(Invalid {
                key: "capture",
                message: "only a scenario file can replay a capture".into(),
            })
        })
    }

    pub fn parse_with(source: &Source, overrides: Overrides, read: ReadReplay) -> Result<Self> {
        Ok(check::resolve(source, source.toml(VERSION)?, overrides, read)?)
    }

    /// What the scenario compares LDN with.
    pub fn baselines(&self) -> impl Iterator<Item = (&'static str, Contestant)> {
        [("fifo", Contestant::Fifo), ("priority", Contestant::Priority), ("htb", Contestant::Htb)]
            .into_iter()
            .filter(|_| self.baselines)
    }

    pub fn is_for_planner(&self, flow: &Flow) -> bool {
        self.planner.is_some() && !matches!(flow.class, Class::Routed | Class::BestEffort)
    }

    /// Each planned flow's paths, by name.
    pub fn planned_paths(&self) -> BTreeMap<String, Vec<Vec<String>>> {
        let mut all = BTreeMap::<String, Vec<_>>::new();
        for (name, promise) in
            self.flows.iter().filter_map(|it| Some((&it.name, it.promise.as_ref()?)))
        {
            all.entry(name.clone()).or_default().extend(promise.ways().map(|way| way.path.clone()));
        }
        all
    }

    pub fn is_router(&self, node: NodeId) -> bool {
        self.nodes[node].router.is_some()
    }

    pub fn hosts(&self) -> impl Iterator<Item = NodeId> {
        (0..self.nodes.len()).filter(|&node| !self.is_router(node))
    }

    pub fn routers(&self) -> impl Iterator<Item = NodeId> {
        (0..self.nodes.len()).filter(|&node| self.is_router(node))
    }

    /// The node at the other end of a link.
    pub fn peer(&self, node: NodeId, link: LinkId) -> NodeId {
        let [a, b] = self.links[link].ends;
        if node == a { b } else { a }
    }

    pub fn link_between(&self, a: NodeId, b: NodeId) -> Option<LinkId> {
        self.nodes[a].links.iter().copied().find(|&link| self.peer(a, link) == b)
    }

    /// The position of a link among a node's ports.
    pub fn port(&self, node: NodeId, link: LinkId) -> usize {
        self.nodes[node]
            .links
            .iter()
            .position(|&own| own == link)
            .expect("the link ends at the node")
    }

    /// Each step of a path: the node that it leaves, the link, and the node that it reaches.
    pub fn steps(&self, path: &[NodeId]) -> impl Iterator<Item = (NodeId, LinkId, NodeId)> {
        path.windows(2)
            .filter_map(|pair| Some((pair[0], self.link_between(pair[0], pair[1])?, pair[1])))
    }
}

impl Flow {
    /// Whether its payloads are whole frames.
    pub fn is_ethernet(&self) -> bool {
        self.header.is_some()
            || self.stream.as_ref().is_some_and(|stream| stream.demand.is_ethernet())
    }

    /// The size that its envelope counts: that of the IP packet around a payload, or of the frame.
    pub fn packet(&self, payload: Bytes) -> Bytes {
        payload
            + Bytes(match (self.is_ethernet(), self.ipv6) {
                (true, _) => 0,
                (false, true) => 48,
                (false, false) => 28,
            })
    }

    /// With which its sender starts.
    pub fn ttl(&self) -> u8 {
        if self.keep_ttl { 1 } else { 64 }
    }

    pub fn rate(&self) -> Rate {
        self.pace.rate(self.packet(self.payload))
    }
}
