//! Which packets are a flow's own.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::net::{EtherType, Mac, PortRange, Prefix, Protocol};
use crate::source::{Invalid, require, within};

/// Which packets belong to a flow: the fields of RFC 8939. A field that is left out matches all,
/// but for `vlan` beside IP fields.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Match {
    /// The edge port on which the packets arrive.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub in_port: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub source: Option<Prefix>,
    /// Required for IP packets. It settles the IP version.
    pub destination: Option<Prefix>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub protocol: Option<Protocol>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub source_port: Option<PortRange>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub destination_port: Option<PortRange>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub dscp: Vec<u8>,
    /// Of ESP or AH.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub spi: Option<u32>,
    /// Of IPv6.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub flow_label: Option<u32>,
    /// With an address or an EtherType, the flow is one of whole Ethernet frames, and has no IP fields.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub source_mac: Option<Mac>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub destination_mac: Option<Mac>,
    /// The id in the outer tag. 0 also matches frames with no tag, and is the default for IP
    /// packets. Without IP fields, the flow is one of whole frames.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub vlan: Option<u16>,
    /// The one behind the tags.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ether_type: Option<EtherType>,
    /// Where flows overlap, the highest priority wins, and then the most specific match.
    pub priority: u8,
}

impl Match {
    /// The one spelling that all matches of the same packets share. It has no priority.
    pub fn canonical(&self) -> Self {
        let narrowing = |range: &PortRange| range.ends() != (0, u16::MAX);
        let listed: Vec<u8> = (0..64).filter(|dscp| self.dscp.contains(dscp)).collect();
        Self {
            source: self.source.filter(|prefix| prefix.length() > 0),
            source_port: self.source_port.filter(narrowing),
            destination_port: self.destination_port.filter(narrowing),
            dscp: if listed.len() == 64 { Vec::new() } else { listed },
            vlan: self.vlan.filter(|&id| id != 0 || self.is_ethernet()),
            priority: 0,
            ..self.clone()
        }
    }

    /// Refuses a match that contradicts itself, or that says too little.
    pub fn check(&self) -> Result<(), Invalid> {
        check_vlan("vlan", self.vlan)?;
        if self.is_ethernet() {
            return require(!self.has_ip_fields(), "destination", || {
                "it matches on both Ethernet and IP fields; keep one kind".into()
            });
        }
        require(self.destination.is_some(), "destination", || {
            "it has no destination; give a prefix, or \"0.0.0.0/0\" or \"::/0\" for any".into()
        })?;
        let mixed = self.source.zip(self.destination).is_some_and(|(source, destination)| {
            source.address().is_ipv4() != destination.address().is_ipv4()
        });
        require(!mixed, "source", || {
            "its source and destination are of different IP versions; declare a flow for each"
                .into()
        })?;
        let has_ports = self.protocol.is_some_and(Protocol::has_ports);
        for (key, range) in
            [("source_port", self.source_port), ("destination_port", self.destination_port)]
        {
            require(range.is_none() || has_ports, key, || {
                format!("{key} needs a protocol that has ports; set protocol to udp, tcp or sctp")
            })?;
        }
        let has_spi = self.protocol.is_some_and(Protocol::has_spi);
        require(self.spi.is_none() || has_spi, "spi", || {
            "spi needs one of IPsec's protocols; set protocol to esp or ah".into()
        })?;
        let is_ipv6 = self.destination.is_some_and(|it| it.address().is_ipv6());
        require(self.flow_label.is_none() || is_ipv6, "flow_label", || {
            "only IPv6 has a flow label; remove flow_label, or give an IPv6 destination".into()
        })?;
        within("flow_label", self.flow_label.unwrap_or(0), 0..=0xf_ffff)?;
        require(self.dscp.iter().all(|&dscp| dscp < 64), "dscp", || {
            "a DSCP is a number from 0 to 63; divide a TOS byte by 4".into()
        })
    }

    /// Whether it says which packets are meant, and not only where they enter.
    pub fn names_packets(&self) -> bool {
        *self != Self { in_port: self.in_port.clone(), priority: self.priority, ..Self::default() }
    }

    /// Refuses a match that no router would ever find a packet for. It is apart from
    /// [`Self::check`], because stored flows that fail it must still open.
    pub fn check_carried(&self) -> Result<(), Invalid> {
        let lies_in = |prefix: Option<Prefix>, ranges: &[&str]| {
            let mut ranges = ranges.iter().filter_map(|range| range.parse::<Prefix>().ok());
            prefix.filter(|it| {
                ranges.any(|range| range.length() <= it.length() && range.contains(it.address()))
            })
        };
        let groups = lies_in(self.destination, &["224.0.0.0/4", "ff00::/8"]);
        if let Some(groups) = groups {
            require(self.group().is_some(), "destination", || {
                format!(
                    "{groups} is a range of multicast groups, or a group that stays on its link; name one that routers forward, or match its destination_mac in an Ethernet flow"
                )
            })?;
        }
        let unroutable =
            ["0.0.0.0/8", "127.0.0.0/8", "224.0.0.0/3", "::/64", "fe80::/10", "ff00::/8"];
        let destination = self.destination.filter(|_| groups.is_none());
        for (key, prefix) in [("source", self.source), ("destination", destination)] {
            if let Some(prefix) = lies_in(prefix, &unroutable) {
                let message = format!(
                    "routers forward no packet whose {key} is in {prefix}; correct it, or write \"0.0.0.0/0\" or \"::/0\" for any"
                );
                return Err(Invalid { key, message });
            }
        }
        Ok(())
    }

    /// Its destination, if that is one multicast group whose packets may leave their link.
    pub fn group(&self) -> Option<IpAddr> {
        let prefix = self.destination.filter(|&it| it == it.address().into())?;
        Some(prefix.address()).filter(|address| match address {
            IpAddr::V4(v4) => v4.is_multicast() && !matches!(v4.octets(), [224, 0, 0, _]),
            IpAddr::V6(v6) => v6.is_multicast() && v6.octets()[1] & 0xf > 2,
        })
    }

    /// Whether it takes whole Ethernet frames, and not IP packets.
    pub fn is_ethernet(&self) -> bool {
        self.source_mac.or(self.destination_mac).is_some()
            || self.ether_type.is_some()
            || (self.vlan.is_some() && !self.has_ip_fields())
    }

    /// The first [`crate::control::REVISION`] that can steer by it.
    pub fn revision(&self) -> u32 {
        let is_tagged_ip = self.vlan.is_some() && !self.is_ethernet();
        if is_tagged_ip || self.spi.or(self.flow_label).is_some() || self.group().is_some() {
            3
        } else {
            0
        }
    }

    fn has_ip_fields(&self) -> bool {
        self.source.or(self.destination).is_some()
            || self.source_port.or(self.destination_port).is_some()
            || self.spi.or(self.flow_label).is_some()
            || self.protocol.is_some()
            || !self.dscp.is_empty()
    }
}

/// Refuses an id that no tag may have.
pub fn check_vlan(key: &'static str, id: Option<u16>) -> Result<(), Invalid> {
    within(key, id.unwrap_or(0), 0..=4_094).map(drop)
}
