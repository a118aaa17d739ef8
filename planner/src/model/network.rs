//! A network as its file describes it. What the file leaves out is absent here too.

use ldn_api::net::LinkLabel;
use ldn_api::units::{Nanos, Rate, Share};
use serde::{Deserialize, Serialize};

/// Routers and the links between them.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Network {
    #[serde(rename = "cycle_ns", skip_serializing_if = "Option::is_none")]
    pub cycle: Option<Nanos>,
    /// Whether all its routers have `clock.mode = "aligned"`.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub aligned: bool,
    /// Their names are all different.
    pub nodes: Vec<Node>,
    /// One for each in the file, parallel links and loops included.
    pub links: Vec<Link>,
}

/// A router.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Node {
    pub name: String,
    /// Its control socket: a path, or `ssh://[USER@]HOST[:PORT][/PATH]`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub address: Option<String>,
    /// Latitude and longitude, in degrees.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub position: Option<[f64; 2]>,
    /// These three are the router's settings of the same names.
    #[serde(rename = "margin_ns", skip_serializing_if = "Option::is_none")]
    pub margin: Option<Nanos>,
    #[serde(rename = "hysteresis_ns", skip_serializing_if = "Option::is_none")]
    pub hysteresis: Option<Nanos>,
    #[serde(rename = "clock_tolerance_ppm", skip_serializing_if = "Option::is_none")]
    pub clock_tolerance: Option<Share>,
    /// What its CPU can forward. Without it, there is no limit.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub packets_per_second: Option<u64>,
    /// Its ports towards hosts. Their names are all different.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub edge_ports: Vec<Port>,
}

/// The sending side of a link, or of an edge port.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Port {
    /// The interface. An edge port always has one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    /// No two ports of a router have the same.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub label: Option<LinkLabel>,
    #[serde(rename = "rate_bps", skip_serializing_if = "Option::is_none")]
    pub rate: Option<Rate>,
    /// The part of each cycle that planned flows may reserve.
    #[serde(rename = "share_ppm", skip_serializing_if = "Option::is_none")]
    pub share: Option<Share>,
    /// The part that destination-routed flows have besides. Without it, half as much.
    #[serde(rename = "routed_share_ppm", skip_serializing_if = "Option::is_none")]
    pub routed_share: Option<Share>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mtu: Option<u32>,
}

/// A link between two routers.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Link {
    /// Positions in [`Network::nodes`].
    pub from: usize,
    pub to: usize,
    /// The port of `from`.
    pub port: Port,
    /// The port of `to`, if the link carries both ways.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub back: Option<Port>,
    /// d.
    #[serde(rename = "delay_ns", skip_serializing_if = "Option::is_none")]
    pub delay: Option<Nanos>,
    /// τ, where the routers' phases are fixed and known.
    #[serde(rename = "wait_ns", skip_serializing_if = "Option::is_none")]
    pub wait: Option<Nanos>,
    /// Its routing metric.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub weight: Option<f64>,
}
