//! The names and addresses in a scenario. They exist only inside its namespaces.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ldn_api::net::{Mac, Prefix};

use super::{LinkId, NodeId, Scenario};

impl Scenario {
    /// A node's interface on a link.
    pub fn interface(&self, node: NodeId, link: LinkId) -> String {
        format!("to-{}", self.nodes[self.peer(node, link)].name)
    }

    pub fn mac(&self, node: NodeId, link: LinkId) -> Mac {
        let side = u8::from(self.links[link].ends[1] == node);
        Mac([2, 0, (link >> 8) as u8, link as u8, 0, 1 + side])
    }

    /// A node's address on a link, and the link's prefix length.
    ///
    /// The nth host, from 0, is 198.18.n.2 and 2001:db8:n::2, and its router ends in 1.
    pub fn address(&self, node: NodeId, link: LinkId, ipv6: bool) -> (IpAddr, u8) {
        let ends = self.links[link].ends;
        let host = ends.into_iter().find(|&end| !self.is_router(end));
        let last = 1 + u8::from(node == host.unwrap_or(ends[1]));
        match (host, ipv6) {
            (Some(host), false) => (Ipv4Addr::new(198, 18, host as u8, last).into(), 24),
            (None, false) => {
                (Ipv4Addr::new(198, 19, (link / 64) as u8, (link % 64 * 4) as u8 + last).into(), 30)
            }
            (_, true) => {
                let subnet = host.unwrap_or(0x8000 + link) as u16;
                (Ipv6Addr::new(0x2001, 0xdb8, subnet, 0, 0, 0, 0, last.into()).into(), 64)
            }
        }
    }

    pub fn host_mac(&self, host: NodeId) -> Mac {
        self.nodes[host].links.first().map(|&link| self.mac(host, link)).unwrap_or_default()
    }

    pub fn host_address(&self, host: NodeId, ipv6: bool) -> IpAddr {
        self.address(host, self.nodes[host].links[0], ipv6).0
    }

    pub fn subnet(&self, link: LinkId, ipv6: bool) -> Prefix {
        let (address, length) = self.address(self.links[link].ends[0], link, ipv6);
        Prefix::new(address, length).expect("the length suits the address")
    }
}
