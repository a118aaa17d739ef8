//! A plan as it is stored. It holds its network and its flows, so nothing else is needed to
//! change, install or simulate it.

use ldn_api::net::LinkLabel;
use ldn_api::source::{Error, Source};
use ldn_api::units::{Bytes, Nanos, Rate};
use serde::{Deserialize, Serialize};

use crate::{Assumptions, Demand, Listener, Network};

/// The version of the format.
pub const VERSION: u32 = 1;
/// That of a plan in which some flow has several listeners, a group or `keep_ttl`. A reader of
/// version 1 would pass over those keys, and install only a part of the flow.
pub const MULTICAST_VERSION: u32 = 2;
/// The largest file that is read as a plan.
pub const FILE_BYTES: u64 = 1 << 30;

/// Which flows fit, and how.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Plan {
    pub version: u32,
    pub cycle_ns: Nanos,
    pub offered_rate_bps: Rate,
    pub accepted_rate_bps: Rate,
    /// No plan for these flows accepts more.
    pub upper_bound_bps: Rate,
    pub assumptions: Assumptions,
    pub network: Network,
    /// Flows that were moved, in an order in which each finds room.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub moves: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty", default)]
    pub flows: Vec<PlannedFlow>,
}

/// The routers that a packet passes.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Way {
    /// From gateway to gateway.
    pub path: Vec<String>,
    /// The out-port of each but the last. They tell parallel links apart.
    pub labels: Vec<LinkLabel>,
}

/// What two flows have in common, gateways included.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Shared {
    pub links: Vec<[String; 2]>,
    pub routers: Vec<String>,
}

/// What one listener of a multicast flow gets.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Delivery {
    #[serde(flatten)]
    pub listener: Listener,
    #[serde(flatten)]
    pub way: Way,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub replica_paths: Vec<Way>,
    /// Where the tree is too large for one header, the part that has it. A link carries a copy for
    /// each part that crosses it.
    #[serde(default)]
    pub part: u8,
    pub latency_bound_ns: Nanos,
    pub jitter_bound_ns: Nanos,
}

impl Delivery {
    /// The way of each replica.
    pub fn ways(&self) -> impl Iterator<Item = &Way> {
        std::iter::once(&self.way).chain(&self.replica_paths)
    }
}

/// What an accepted flow gets. With several listeners, the ways are the first one's, and the bounds
/// and `cycle_bytes` are the largest of any.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Promise {
    #[serde(flatten)]
    pub way: Way,
    /// The ways of the other replicas.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub replica_paths: Vec<Way>,
    /// The links that its replicas could not avoid sharing.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub shared_links: Vec<[String; 2]>,
    /// What it could not avoid sharing with the flow that it is `apart_from`, if that is accepted.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub shared: Option<Shared>,
    pub per_cycle: u64,
    /// With aligned cycles: it leaves its ingress in the cycles that leave `slot` when divided by
    /// `every`, and each link of `path` adds its shift.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub every: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub slot: Option<u64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub shifts: Option<Vec<u64>>,
    /// Reserved on each link of `path`, in each cycle that it uses.
    pub cycle_bytes: Bytes,
    /// In the rate class, the line rate that is reserved on each link, and then on the edge port.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub rates_bps: Vec<Rate>,
    /// In the deadline class, the budget, which is not guaranteed.
    pub latency_bound_ns: Nanos,
    pub jitter_bound_ns: Nanos,
    /// All of them, if it has several.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub listeners: Vec<Delivery>,
}

impl PlannedFlow {
    /// What each listener gets, be there one or more. A refused flow has none.
    pub fn deliveries(&self) -> Vec<Delivery> {
        match &self.promise {
            Some(only) if only.listeners.is_empty() => vec![Delivery {
                listener: self.demand.listeners().next().unwrap_or_default(),
                way: only.way.clone(),
                replica_paths: only.replica_paths.clone(),
                part: 0,
                latency_bound_ns: only.latency_bound_ns,
                jitter_bound_ns: only.jitter_bound_ns,
            }],
            promise => promise.iter().flat_map(|it| it.listeners.clone()).collect(),
        }
    }
}

impl Promise {
    /// The way of each replica.
    pub fn ways(&self) -> impl Iterator<Item = &Way> {
        std::iter::once(&self.way).chain(&self.replica_paths)
    }
}

/// One flow, accepted or refused.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct PlannedFlow {
    #[serde(flatten)]
    pub demand: Demand,
    pub accepted: bool,
    #[serde(flatten)]
    pub promise: Option<Promise>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reason: Option<String>,
}

impl Plan {
    /// Reads what [`Self::json`] wrote.
    pub fn parse(source: &Source) -> Result<Self, Error> {
        #[derive(Deserialize)]
        struct Versioned {
            version: u32,
        }
        let text = source.text();
        let explain = |error: serde_json::Error| {
            let lines = text.split_inclusive('\n').take(error.line().saturating_sub(1));
            let message =
                format!("this is not a plan: {error}; make one with `ldnctl plan --output`");
            source.error(lines.map(str::len).sum(), message)
        };
        match serde_json::from_str(text).map_err(explain)? {
            Versioned { version: VERSION | MULTICAST_VERSION } => serde_json::from_str(text).map_err(explain),
            Versioned { version } => Err(source.error(
                0,
                format!("this plan has format version {version}, and this release reads up to {MULTICAST_VERSION}; upgrade LDN"),
            )),
        }
    }

    /// The plan as JSON with one flow on each line, so that two plans can be compared by line.
    pub fn json(&self) -> String {
        let Self { assumptions, network, moves, flows, .. } = self;
        let (assumptions, network, moves) = (assumptions.clone(), network.clone(), moves.clone());
        let head = Self { assumptions, network, moves, flows: Vec::new(), ..*self };
        let mut text = serde_json::to_string(&head).expect("a plan has only text keys");
        text.pop();
        text += ",\"flows\":[";
        for (index, flow) in flows.iter().enumerate() {
            text += if index == 0 { "\n" } else { ",\n" };
            text += &serde_json::to_string(flow).expect("a flow has only text keys");
        }
        text + "\n]}"
    }
}
