//! A flow as it is asked of the planner.

use ldn_api::flow::Match;
use ldn_api::units::{Bytes, Nanos, Rate};
use serde::{Deserialize, Serialize};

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
    /// The number of paths that carry a copy of each packet. Without it, one does.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub replicas: Option<u8>,
    /// Whether the egress holds each packet for the rest of its bound.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub constant_latency: bool,
}

impl Demand {
    /// Checks all that needs no network.
    pub fn check(&self) -> Result<(), ldn_api::source::Invalid> {
        ldn_api::flow::check_name(&self.name)?;
        let most = ldn_api::limits::REPLICAS as u8;
        ldn_api::source::within("replicas", self.replicas.unwrap_or(1), 1..=most)?;
        self.matches.as_deref().map_or(Ok(()), Match::check)?;
        self.envelope().check()
    }

    pub(crate) fn envelope(&self) -> ldn_api::bounds::Envelope {
        let Self { rate, burst, max_packet, min_packet, .. } = *self;
        let min_packet = min_packet.unwrap_or(max_packet);
        ldn_api::bounds::Envelope { rate, burst, max_packet, min_packet }
    }
}
