//! A flow as it is asked of the planner.

use ldn_api::flow::Match;
use ldn_api::source::{Invalid, require, within};
use ldn_api::units::{Bytes, Nanos, Rate};
use serde::{Deserialize, Serialize};

/// Which kind of guarantee a flow asks for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Class {
    #[default]
    Cyclic,
    Rate,
    Deadline,
}

impl std::str::FromStr for Class {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        let known = [("cyclic", Self::Cyclic), ("rate", Self::Rate), ("deadline", Self::Deadline)];
        let found = known.into_iter().find(|(name, _)| name.eq_ignore_ascii_case(text.trim()));
        found
            .map(|(_, class)| class)
            .ok_or_else(|| format!("{text:?} is not a class; write cyclic, rate or deadline"))
    }
}

impl Class {
    fn is_cyclic(&self) -> bool {
        *self == Self::Cyclic
    }
}

/// A flow's ends, envelope and needs.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Demand {
    pub name: String,
    /// The names of its ingress and egress gateways.
    pub from: String,
    pub to: String,
    /// The edge port by which it leaves. It can be left out unless `to` has several.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub out_port: Option<String>,
    /// The id in the tag with which it leaves. The priority stays that of the tag that it came with.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub out_vlan: Option<u16>,
    /// Its packets. Only installing it needs this.
    #[serde(default, rename = "match", skip_serializing_if = "Option::is_none")]
    pub matches: Option<Box<Match>>,
    #[serde(rename = "rate_bps")]
    pub rate: Rate,
    #[serde(rename = "burst_bytes")]
    pub burst: Bytes,
    #[serde(rename = "max_packet_bytes")]
    pub max_packet: Bytes,
    #[serde(default, rename = "min_packet_bytes", skip_serializing_if = "Option::is_none")]
    pub min_packet: Option<Bytes>,
    #[serde(default, rename = "deadline_ns", skip_serializing_if = "Option::is_none")]
    pub deadline: Option<Nanos>,
    /// See [`ldn_api::flow::Flow::patience`].
    #[serde(default, rename = "patience_ns", skip_serializing_if = "Option::is_none")]
    pub patience: Option<Nanos>,
    /// The planner meets it, by turning `constant_latency` on if it must, or refuses the flow.
    #[serde(default, rename = "max_jitter_ns", skip_serializing_if = "Option::is_none")]
    pub max_jitter: Option<Nanos>,
    /// The number of paths that carry a copy of each packet. Without it, one does.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub replicas: Option<u8>,
    /// Whether the egress holds each packet for the rest of its bound.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub constant_latency: bool,
    /// It is down to one replica, and keeps its sequence numbers so that it can move without a gap.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub numbered: bool,
    #[serde(default, skip_serializing_if = "Class::is_cyclic")]
    pub class: Class,
    /// In the rate class, the most at which it sends even a burst.
    #[serde(default, rename = "peak_bps", skip_serializing_if = "Option::is_none")]
    pub peak: Option<Rate>,
    /// Whether the planner adds its reverse, on the same links.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub both_ways: bool,
    /// In a plan, the flow for whose `both_ways` it was added.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reverse_of: Option<String>,
    /// The flow whose links and routers it keeps off, as far as it can.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub apart_from: Option<String>,
}

impl Demand {
    /// Checks all that needs no network.
    pub fn check(&self) -> Result<(), Invalid> {
        ldn_api::flow::check_name(&self.name)?;
        let most = ldn_api::limits::REPLICAS as u8;
        within("replicas", self.replicas.unwrap_or(1), 1..=most)?;
        self.packets().map_or(Ok(()), Match::check)?;
        ldn_api::flow::check_vlan("out_vlan", self.out_vlan)?;
        require(self.class.is_cyclic() || !self.is_served(), "class", || {
            "only a cyclic flow has replicas, constant latency, Ethernet frames or an out_vlan"
                .into()
        })?;
        require(self.class == Class::Rate || self.peak.is_none(), "peak", || {
            "only a flow of the rate class has a peak; remove it".into()
        })?;
        require(self.class != Class::Deadline || self.max_jitter.is_none(), "max_jitter", || {
            "the deadline class promises no jitter; remove max_jitter, or the class".into()
        })?;
        require(self.class.is_cyclic() || !self.is_paired(), "both_ways", || {
            "only a cyclic flow has both_ways; remove the class, or declare a flow for each direction"
                .into()
        })?;
        require(self.class.is_cyclic() || self.apart_from.is_none(), "apart_from", || {
            "only a cyclic flow has apart_from; remove it, or the class".into()
        })?;
        ldn_api::flow::check_patience(self.patience)?;
        self.envelope().check()?;
        within("peak", self.peak.unwrap_or(self.rate), self.rate..=Rate(1_000_000_000_000))
            .map(drop)
    }

    /// Its match, unless that gives only its port, which is all that a study needs.
    pub(crate) fn packets(&self) -> Option<&Match> {
        self.matches.as_deref().filter(|matches| matches.names_packets())
    }

    /// Whether it is either direction of a pair.
    pub(crate) fn is_paired(&self) -> bool {
        self.both_ways || self.reverse_of.is_some()
    }

    /// Whether it is made of whole frames.
    pub fn is_ethernet(&self) -> bool {
        self.matches.as_deref().is_some_and(Match::is_ethernet)
    }

    /// Whether its egress gateway has a sink for it.
    pub fn is_served(&self) -> bool {
        self.replicas > Some(1)
            || self.numbered
            || self.constant_latency
            || self.is_ethernet()
            || self.out_vlan.is_some()
    }

    pub(crate) fn envelope(&self) -> ldn_api::bounds::Envelope {
        let Self { rate, burst, max_packet, min_packet, .. } = *self;
        let min_packet = min_packet.unwrap_or(max_packet);
        ldn_api::bounds::Envelope { rate, burst, max_packet, min_packet }
    }
}
