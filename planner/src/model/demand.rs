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

/// A router, and the edge port by which a flow leaves there.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Listener {
    pub to: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub out_port: Option<String>,
}

impl Listener {
    /// From the lists of a file, pair by pair. A list of one stands for any number.
    pub fn paired(to: &[String], ports: &[String]) -> Result<(Self, Vec<Self>), Invalid> {
        let count = to.len().max(ports.len());
        require(
            [1, count].contains(&to.len()) && [0, 1, count].contains(&ports.len()),
            "out_port",
            || {
                format!(
                    "to has {} routers and out_port has {} ports; give a port for each",
                    to.len(),
                    ports.len()
                )
            },
        )?;
        let nth = |names: &[String], at: usize| names.get(at).or(names.first()).cloned();
        let listener = |at| Self { to: nth(to, at).unwrap_or_default(), out_port: nth(ports, at) };
        Ok((listener(0), (1..count).map(listener).collect()))
    }
}

impl std::fmt::Display for Listener {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.out_port.iter().try_for_each(|port| write!(f, "{port} of "))?;
        f.write_str(&self.to)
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
    /// The listeners of a multicast flow, besides the one that `to` and `out_port` name.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub also_to: Vec<Listener>,
    /// Whether its IP packets leave with the TTL with which they entered, however low.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub keep_ttl: bool,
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
    /// It has sequence numbers and a sink, whatever else it asks for. That is so for a group, and
    /// for a flow that is down to one replica, so that it can move without a gap.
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
        self.check_listeners()?;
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

    fn check_listeners(&self) -> Result<(), Invalid> {
        require(
            !self.keep_ttl || self.class.is_cyclic() && !self.is_ethernet(),
            "keep_ttl",
            || {
                "only a cyclic IP flow has keep_ttl, and frames keep theirs anyway; remove it"
                    .into()
            },
        )?;
        if self.also_to.is_empty() {
            return Ok(());
        }
        let (count, most) = (1 + self.also_to.len(), ldn_api::limits::LISTENERS);
        require(count <= most, "to", || {
            format!("it has {count} listeners, and the limit is {most}")
        })?;
        require(self.class.is_cyclic(), "class", || {
            "only a cyclic flow has several listeners; remove the class".into()
        })?;
        require(!self.is_paired(), "both_ways", || {
            "both_ways needs one listener; declare a pair for each, or a flow back from each".into()
        })?;
        require(self.packets().is_none() || self.is_bridged(), "to", || {
            "only an Ethernet flow or a multicast group has several listeners; give one, or a group as the destination".into()
        })?;
        let mut seen = std::collections::HashSet::new();
        match self.listeners().find(|it| !seen.insert(it.clone())) {
            Some(twice) => {
                Err(Invalid { key: "to", message: format!("{twice} is listed twice; remove one") })
            }
            None => Ok(()),
        }
    }

    /// All of them. Most flows have one.
    pub fn listeners(&self) -> impl Iterator<Item = Listener> {
        let first = Listener { to: self.to.clone(), out_port: self.out_port.clone() };
        [first].into_iter().chain(self.also_to.iter().cloned())
    }

    pub(crate) fn is_for_group(&self) -> bool {
        self.packets().is_some_and(|it| it.group().is_some())
    }

    /// Whether what its listeners get is what its ingress takes, so that it could enter again.
    pub fn is_bridged(&self) -> bool {
        self.is_ethernet() || self.is_for_group()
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
            || self.keep_ttl
            || !self.also_to.is_empty()
    }

    pub(crate) fn envelope(&self) -> ldn_api::bounds::Envelope {
        let Self { rate, burst, max_packet, min_packet, .. } = *self;
        let min_packet = min_packet.unwrap_or(max_packet);
        ldn_api::bounds::Envelope { rate, burst, max_packet, min_packet }
    }
}
