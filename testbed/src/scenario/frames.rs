//! Flows whose senders make up whole Ethernet frames.

use ldn_api::flow::check_vlan;
use ldn_api::net::{EtherType, Mac};
use ldn_api::source::{Invalid, given, require, within};
use toml::Table;

use super::configs::{number, table, text};
use super::{NodeId, Scenario, file};

/// What IEC 61850 gives sampled values and GOOSE.
const USUAL_PRIORITY: u8 = 4;

#[derive(Clone, Copy, Debug)]
pub struct Header {
    pub source: Mac,
    pub destination: Mac,
    /// The VLAN, and the priority.
    tag: Option<(u16, u8)>,
    ether_type: EtherType,
}

impl Header {
    pub(super) fn new(
        scenario: &Scenario,
        keys: &file::Flow,
        [from, to]: [NodeId; 2],
    ) -> Result<Option<Self>, Invalid> {
        let Some(ether_type) = given(keys.ether_type) else {
            let is_plain = keys.destination_mac.is_none()
                && keys.vlan.is_none()
                && keys.vlan_priority.is_none();
            return require(is_plain, "ether_type", || {
                "destination_mac, vlan and vlan_priority are for frames; give an ether_type".into()
            })
            .map(|()| None);
        };
        require(keys.port.is_none() && keys.group.is_none() && !keys.ipv6, "ether_type", || {
            "a flow of frames has no port, group or ipv6; remove them".into()
        })?;
        require(keys.payload.0.0 >= 60 && keys.min_payload.is_none(), "payload", || {
            "the payload is the whole frame; give 60B or more, and no min_payload".into()
        })?;
        check_vlan("vlan", keys.vlan)?;
        let priority =
            within("vlan_priority", keys.vlan_priority.unwrap_or(USUAL_PRIORITY), 0..=7)?;
        let vlan = keys.vlan.or(keys.vlan_priority.map(|_| 0));
        Ok(Some(Self {
            source: scenario.host_mac(from),
            destination: given(keys.destination_mac).unwrap_or(scenario.host_mac(to)),
            tag: vlan.map(|vlan| (vlan, priority)),
            ether_type,
        }))
    }

    pub fn is_to_group(&self) -> bool {
        self.destination.0[0] & 1 == 1
    }

    pub fn bytes(&self) -> Vec<u8> {
        let tag = self.tag.map(|(vlan, priority)| [0x8100, u16::from(priority) << 13 | vlan]);
        let types = tag.into_iter().flatten().chain([self.ether_type.0]).flat_map(u16::to_be_bytes);
        self.destination.0.into_iter().chain(self.source.0).chain(types).collect()
    }

    /// Its keys in a file of flows.
    pub(super) fn matches(&self) -> Table {
        table([
            ("source_mac", text(self.source).filter(|_| !self.is_to_group())),
            ("destination_mac", text(self.destination)),
            ("vlan", self.tag.and_then(|(vlan, _)| number(vlan))),
            ("ether_type", text(self.ether_type)),
        ])
    }
}
