//! A flow that replays part of a capture.

use std::sync::Arc;

use ldn_api::limits;
use ldn_api::source::{Invalid, require};
use ldn_api::units::{Bytes, Nanos};
use ldn_planner::Demand;

use super::check::{check_name, default_path, find_kind};
use super::{Class, Flow, NodeId, Pace, Scenario, file};

#[derive(Clone, Debug, Default)]
pub struct Stream {
    /// Its keys for a file of flows, and what they say. The lab gives it other ends and addresses.
    pub declaration: toml::Table,
    pub demand: Demand,
    /// Where its first datagram went.
    pub port: u16,
    /// Frames or UDP payloads, in order of their time since the replay began.
    pub packets: Vec<(Nanos, Vec<u8>)>,
}

/// Reads the files that a `[[replay]]` names.
pub type ReadReplay<'a> = &'a dyn Fn(&file::Replay) -> Result<Vec<Stream>, Invalid>;

impl Stream {
    /// The time of its last packet.
    pub fn length(&self) -> Nanos {
        self.packets.last().map(|(time, _)| *time).unwrap_or_default()
    }

    pub fn payload(&self, number: u64) -> &[u8] {
        &self.packets[number as usize].1
    }

    pub(super) fn flow(
        self,
        scenario: &Scenario,
        keys: &file::Replay,
        to: NodeId,
    ) -> Result<Flow, Invalid> {
        let demand = self.demand.clone();
        check_name(scenario, &demand.name)?;
        require(scenario.planner.is_some(), "capture", || {
            "a replay needs the planner; set planner = \"cgrr\"".into()
        })?;
        let from = find_kind(scenario, "from", &keys.from, false)?;

        let is_free = |&port: &u16| scenario.flows.iter().all(|it| (it.to, it.port) != (to, port));
        let destination = demand.matches.as_ref().and_then(|matches| matches.destination);
        let longest = self.packets.iter().map(|(_, payload)| payload.len() as u64).max();
        let mut flow = Flow {
            from,
            to,
            port: (self.port.max(1)..=u16::MAX).chain(1..).find(is_free).unwrap_or_default(),
            ipv6: destination.is_some_and(|prefix| prefix.address().is_ipv6()),
            group: demand.matches.as_ref().and_then(|matches| matches.group()),
            keep_ttl: demand.keep_ttl,
            class: match demand.class {
                ldn_planner::Class::Rate => Class::Rate,
                ldn_planner::Class::Deadline => Class::Deadline,
                _ => Class::Planned,
            },
            pace: Pace::Period(demand.rate.time_for(demand.max_packet)),
            burst: demand.burst.0.div_ceil(demand.max_packet.0),
            excess: 1,
            path: default_path(scenario, from, to)?,
            name: demand.name,
            stream: Some(Arc::new(self)),
            ..Flow::default()
        };
        flow.payload = Bytes(demand.max_packet.0.saturating_sub(flow.packet(Bytes(0)).0));
        // A frame's header and one tag do not count against an MTU.
        let mtu = u64::from(scenario.links[scenario.nodes[from].links[0]].mtu);
        let most = (mtu + if flow.is_ethernet() { 18 } else { 0 }).min(limits::PACKET_BYTES);
        let longest = flow.packet(Bytes(longest.unwrap_or_default())).0;
        require(longest <= most, "capture", || {
            format!(
                "{:?} has a packet of {longest} bytes, and {} can send {most}; raise its link's mtu, or capture with offloads off",
                flow.name, keys.from
            )
        })?;
        Ok(flow)
    }
}
