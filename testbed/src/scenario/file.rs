//! A scenario as it is written: the keys of format version 1.

use std::net::IpAddr;
use std::path::PathBuf;

use ldn_api::config::{ClockMode, PollMode};
use ldn_api::net::{EtherType, Mac};
use ldn_api::source::{Names, Text};
use ldn_api::units::{Bytes, ClockError, Nanos, Rate, Share};
use ldn_planner::Algorithm;
use serde::Deserialize;
use serde::de::IgnoredAny;
use toml::Spanned;

use super::{Class, Distribution, Pattern, Routing};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct File {
    #[serde(rename = "version")]
    _version: IgnoredAny,
    pub cycle: Text<Nanos>,
    pub duration: Option<Text<Nanos>>,
    pub seed: Option<u64>,
    pub margin: Option<Text<Nanos>>,
    pub hysteresis: Option<Text<Nanos>>,
    #[serde(default)]
    pub clock: ClockMode,
    #[serde(default)]
    pub routing: Routing,
    #[serde(default)]
    pub baselines: bool,
    #[serde(default)]
    pub pack: bool,
    pub probe_noise: Option<Text<Nanos>>,
    pub probe_interval: Option<Text<Nanos>>,
    #[serde(default)]
    pub deadline_class: toml::Table,
    pub planner: Option<Algorithm>,
    pub host: Vec<Spanned<Host>>,
    pub router: Vec<Spanned<Router>>,
    pub link: Vec<Spanned<Link>>,
    #[serde(default)]
    pub flow: Vec<Spanned<Flow>>,
    #[serde(default)]
    pub ethernet: Vec<Spanned<Ethernet>>,
    #[serde(default)]
    pub replay: Vec<Spanned<Replay>>,
    #[serde(default)]
    pub event: Vec<Spanned<Event>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Host {
    pub name: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Router {
    pub name: String,
    pub clock: Option<ClockMode>,
    pub clock_error: Option<Text<ClockError>>,
    pub origin: Option<Text<Nanos>>,
    #[serde(default)]
    pub poll: PollMode,
    pub workers: Option<usize>,
    pub priority: Option<u8>,
    pub wake_early: Option<Text<Nanos>>,
    pub queue_frames: Option<usize>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Link {
    pub between: [String; 2],
    pub rate: Option<Text<Rate>>,
    pub delay: Option<Text<Nanos>>,
    pub jitter: Option<Text<Nanos>>,
    #[serde(default)]
    pub distribution: Distribution,
    #[serde(default)]
    pub reorders: bool,
    pub mtu: Option<u32>,
    pub queues: Option<u32>,
    #[serde(default)]
    pub bottleneck: bool,
    pub share: Option<Text<Share>>,
    pub routed_share: Option<Text<Share>>,
    pub best_effort: Option<bool>,
    pub best_effort_queue: Option<Text<Nanos>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Flow {
    pub name: String,
    pub from: String,
    pub to: Names,
    pub port: Option<u16>,
    pub group: Option<IpAddr>,
    #[serde(default)]
    pub keep_ttl: bool,
    pub ether_type: Option<Text<EtherType>>,
    pub destination_mac: Option<Text<Mac>>,
    pub vlan: Option<u16>,
    pub vlan_priority: Option<u8>,
    #[serde(default)]
    pub both_ways: bool,
    #[serde(default)]
    pub ipv6: bool,
    #[serde(default)]
    pub class: Class,
    pub packets_per_second: Option<u64>,
    pub period: Option<Text<Nanos>>,
    pub sender_jitter: Option<Text<Nanos>>,
    pub actual_jitter: Option<Text<Nanos>>,
    pub patience: Option<Text<Nanos>>,
    pub max_jitter: Option<Text<Nanos>>,
    pub payload: Text<Bytes>,
    pub min_payload: Option<Text<Bytes>>,
    pub burst: Option<u64>,
    pub per_cycle: Option<u64>,
    #[serde(default)]
    pub pattern: Pattern,
    pub excess: Option<u64>,
    pub path: Option<Vec<String>>,
    pub deadline: Option<Text<Nanos>>,
    pub replicas: Option<u8>,
    #[serde(default)]
    pub constant_latency: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Ethernet {
    pub name: String,
    pub from: String,
    pub to: String,
    pub ether_type: Text<EtherType>,
    pub frames_per_second: Option<u64>,
    pub period: Option<Text<Nanos>>,
    pub sender_jitter: Option<Text<Nanos>>,
    pub patience: Option<Text<Nanos>>,
    pub max_jitter: Option<Text<Nanos>>,
    pub max_frame: Text<Bytes>,
    pub burst: Option<u64>,
    pub replicas: Option<u8>,
}

#[derive(Deserialize)]
pub struct Replay {
    pub capture: PathBuf,
    pub from: String,
    pub to: Names,
    pub flows: Option<PathBuf>,
    /// Keys of a file of flows, whose reader refuses unknown ones.
    #[serde(flatten)]
    pub declaration: toml::Table,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Event {
    pub at: Text<Nanos>,
    pub cut: Option<[String; 2]>,
    pub restore: Option<[String; 2]>,
    pub freeze: Option<String>,
    pub thaw: Option<String>,
    pub kill: Option<String>,
    pub start: Option<String>,
    pub link: Option<[String; 2]>,
    pub delay: Option<Text<Nanos>>,
}
