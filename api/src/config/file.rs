//! The configuration as it is written: the keys of format version 1.

use std::net::IpAddr;
use std::path::PathBuf;

use serde::Deserialize;
use serde::de::IgnoredAny;
use toml::Spanned;

use super::{ClockMode, PollMode, Role, TagField, XdpMode};
use crate::flow::{self, Match, Pacing};
use crate::net::{LinkLabel, Mac, PortRange, Prefix, Protocol};
use crate::source::{Invalid, Text, given};
use crate::units::{Bytes, ClockError, Nanos, Rate, Share};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct File {
    #[serde(rename = "version")]
    _version: IgnoredAny,
    pub name: String,
    pub cycle: Text<Nanos>,
    pub margin: Option<Text<Nanos>>,
    pub hysteresis: Option<Text<Nanos>>,
    pub clock_tolerance: Option<Text<Share>>,
    pub backlog: Option<Text<Nanos>>,
    pub clock: Option<Spanned<Clock>>,
    pub poll: Option<Spanned<Poll>>,
    pub control: Option<Spanned<Control>>,
    pub deadline_class: Option<Spanned<DeadlineClass>>,
    #[serde(default)]
    pub port: Vec<Spanned<Port>>,
    #[serde(default)]
    pub route: Vec<Spanned<Route>>,
    #[serde(default)]
    pub flow: Vec<Spanned<Flow>>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Clock {
    pub mode: ClockMode,
    pub origin: Option<Text<Nanos>>,
    pub offset: Option<Text<Nanos>>,
    pub error: Option<Text<ClockError>>,
    pub probe_interval: Option<Text<Nanos>>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Poll {
    pub mode: PollMode,
    pub cpus: Vec<usize>,
    pub wake_early: Option<Text<Nanos>>,
    pub priority: Option<u8>,
    pub lock_memory: bool,
    pub queue_frames: Option<usize>,
    pub ring_frames: Option<u32>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Control {
    pub socket: Option<PathBuf>,
    pub group: Option<String>,
    pub state: Option<PathBuf>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct DeadlineClass {
    pub cap: Option<Text<Share>>,
    pub queue: Option<Text<Nanos>>,
    pub depth: Option<u8>,
    pub predict: Option<bool>,
    pub vtysh: Vec<String>,
    pub delay_per_cost: Option<Text<Nanos>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Port {
    pub name: String,
    pub role: Role,
    pub rate: Text<Rate>,
    pub label: Option<u16>,
    #[serde(default)]
    pub worker: usize,
    pub share: Option<Text<Share>>,
    pub routed_share: Option<Text<Share>>,
    pub mapping: Option<u16>,
    pub delay: Option<Text<Nanos>>,
    pub best_effort: Option<bool>,
    pub best_effort_queue: Option<Text<Nanos>>,
    pub tcqf: Option<Tcqf>,
    #[serde(default)]
    pub xdp: XdpMode,
    #[serde(default)]
    pub pack: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Tcqf {
    pub field: TagField,
    pub tags: Vec<u8>,
    pub map: Option<Vec<u8>>,
    pub arrival: Option<Text<Nanos>>,
    pub next_label: Option<u32>,
    pub own_label: Option<u32>,
    pub mac: Option<Text<Mac>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Route {
    pub prefix: Text<Prefix>,
    pub port: String,
    pub via: Option<Text<IpAddr>>,
    pub mac: Option<Text<Mac>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Flow {
    name: String,
    in_port: Option<String>,
    source: Option<Text<Prefix>>,
    destination: Text<Prefix>,
    protocol: Option<Text<Protocol>>,
    source_port: Option<Text<PortRange>>,
    destination_port: Option<Text<PortRange>>,
    #[serde(default)]
    dscp: Vec<u8>,
    spi: Option<u32>,
    flow_label: Option<u32>,
    vlan: Option<u16>,
    #[serde(default)]
    priority: u8,
    rate: Option<Text<Rate>>,
    period: Option<Text<Nanos>>,
    burst: Option<Text<Bytes>>,
    sender_jitter: Option<Text<Nanos>>,
    patience: Option<Text<Nanos>>,
    max_jitter: Option<Text<Nanos>>,
    max_packet: Text<Bytes>,
    min_packet: Option<Text<Bytes>>,
    per_cycle: Option<u64>,
    #[serde(default)]
    path: Vec<LinkLabel>,
    budget: Option<Text<Nanos>>,
}

impl TryFrom<Flow> for flow::Flow {
    type Error = Invalid;
    fn try_from(flow: Flow) -> Result<Self, Invalid> {
        let pacing = Pacing {
            rate: given(flow.rate),
            period: given(flow.period),
            burst: given(flow.burst),
            sender_jitter: given(flow.sender_jitter),
        };
        let (rate, burst) = pacing.resolve(flow.max_packet.0)?;
        Ok(Self {
            name: flow.name,
            matches: Match {
                in_port: flow.in_port,
                source: given(flow.source),
                destination: Some(flow.destination.0),
                protocol: given(flow.protocol),
                source_port: given(flow.source_port),
                destination_port: given(flow.destination_port),
                dscp: flow.dscp,
                spi: flow.spi,
                flow_label: flow.flow_label,
                vlan: flow.vlan,
                priority: flow.priority,
                ..Match::default()
            },
            rate,
            burst,
            patience: given(flow.patience),
            max_jitter: given(flow.max_jitter),
            max_packet: flow.max_packet.0,
            min_packet: given(flow.min_packet),
            per_cycle: flow.per_cycle,
            path: flow.path,
            class: given(flow.budget)
                .map(|budget| Box::new(flow::Class::Deadline { budget, to: None })),
            ..Self::default()
        })
    }
}
