//! The routing and neighbour tables, as the packet path reads them.

use std::hash::BuildHasher;
use std::net::IpAddr;

use ldn_api::config::Config;
use ldn_api::net::{Mac, PortId, Prefix};
use prefix_trie::PrefixMap;
use rustc_hash::{FxBuildHasher, FxHashMap};

use crate::wire::ethernet;

/// Names a set of next hops, which any number of routes can share.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct GroupId(pub u32);

/// One way towards a destination.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct NextHop {
    pub port: PortId,
    /// Absent if the destination is on the link.
    pub via: Option<IpAddr>,
    /// Stands in for the neighbour table.
    pub mac: Option<Mac>,
    /// Its part of the group's traffic. At least 1.
    pub weight: u16,
}

/// One edit of the tables. `None` removes the entry.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum RouteChange {
    Route(Prefix, Option<GroupId>),
    /// An empty group drops what is routed to it.
    Group(GroupId, Vec<NextHop>),
    Neighbour(PortId, IpAddr, Option<Mac>),
    /// The VLAN in which a neighbour is reached.
    Vlan(PortId, IpAddr, Option<u16>),
    /// The port is in a bridge. Of such next hops, only the one that has the neighbour leads to it.
    Bridged(PortId),
}

/// The tables. An engine only reads them; a changed copy is swapped in whole.
#[derive(Clone, Default)]
pub struct Routes {
    v4: PrefixMap<(u32, u8), GroupId>,
    v6: PrefixMap<(u128, u8), GroupId>,
    groups: Vec<Vec<NextHop>>,
    neighbours: FxHashMap<(PortId, IpAddr), Mac>,
    vlans: FxHashMap<(PortId, IpAddr), u16>,
    /// A bit for each port.
    bridged: u64,
}

impl Routes {
    /// The routes of a configuration. Its nth route has group n.
    pub fn configured(config: &Config) -> Self {
        let mut routes = Self::default();
        for (group, route) in (0..).map(GroupId).zip(&config.routes) {
            let hop = NextHop { port: route.port, via: route.via, mac: route.mac, weight: 1 };
            routes.apply(&RouteChange::Group(group, vec![hop]));
            routes.apply(&RouteChange::Route(route.prefix, Some(group)));
        }
        routes
    }

    /// Makes one edit. Groups are kept in an array, so number them densely.
    pub fn apply(&mut self, change: &RouteChange) {
        match *change {
            RouteChange::Route(prefix, group) => {
                match (prefix.address(), prefix.length(), group) {
                    (IpAddr::V4(v4), bits, Some(group)) => self.v4.insert((v4.into(), bits), group),
                    (IpAddr::V6(v6), bits, Some(group)) => self.v6.insert((v6.into(), bits), group),
                    (IpAddr::V4(v4), bits, None) => self.v4.remove(&(v4.into(), bits)),
                    (IpAddr::V6(v6), bits, None) => self.v6.remove(&(v6.into(), bits)),
                };
            }
            RouteChange::Group(GroupId(id), ref hops) => {
                self.groups.resize(self.groups.len().max(id as usize + 1), Vec::new());
                self.groups[id as usize].clone_from(hops);
            }
            RouteChange::Neighbour(port, address, Some(mac)) => {
                self.neighbours.insert((port, address), mac);
            }
            RouteChange::Neighbour(port, address, None) => {
                self.neighbours.remove(&(port, address));
            }
            RouteChange::Vlan(port, address, Some(vlan)) => {
                _ = self.vlans.insert((port, address), vlan)
            }
            RouteChange::Vlan(port, address, None) => _ = self.vlans.remove(&(port, address)),
            RouteChange::Bridged(port) => self.bridged |= 1 << port.0,
        }
    }

    /// The number of prefixes.
    pub fn count(&self) -> usize {
        self.v4.len() + self.v6.len()
    }

    /// The next hops of the longest prefix that holds `destination`.
    #[inline]
    pub fn next_hops(&self, destination: IpAddr) -> &[NextHop] {
        self.hops_of(self.group(destination))
    }

    #[inline(always)]
    pub(crate) fn hops_of(&self, group: Option<GroupId>) -> &[NextHop] {
        group.and_then(|group| self.groups.get(group.0 as usize)).map_or(&[], Vec::as_slice)
    }

    #[inline]
    pub(crate) fn group(&self, destination: IpAddr) -> Option<GroupId> {
        match destination {
            IpAddr::V4(v4) => self.v4.get_lpm(&(v4.into(), 32)).map(|(_, group)| *group),
            IpAddr::V6(v6) => self.v6.get_lpm(&(v6.into(), 128)).map(|(_, group)| *group),
        }
    }

    /// The address that ARP or ND must find before a packet for `destination` can leave by `port`.
    pub fn unresolved(&self, port: PortId, destination: IpAddr) -> Option<IpAddr> {
        self.resolve(port, None, destination).err()
    }

    /// The Ethernet address for `destination` on `port`, or else the IP address to ask for. Without
    /// a `hop`, it goes by the port's first route.
    #[inline]
    pub(crate) fn resolve(
        &self,
        port: PortId,
        hop: Option<&NextHop>,
        destination: IpAddr,
    ) -> Result<Mac, IpAddr> {
        let hop = hop.or_else(|| self.first_hop(port, destination));
        let address = hop.and_then(|hop| hop.via).unwrap_or(destination);
        let mac = hop.and_then(|hop| hop.mac).filter(|&mac| mac != ethernet::UNKNOWN);
        mac.or_else(|| self.neighbour(port, address)).ok_or(address)
    }

    #[inline]
    fn first_hop(&self, port: PortId, destination: IpAddr) -> Option<&NextHop> {
        self.next_hops(destination).iter().find(|hop| hop.port == port)
    }

    /// The VLAN of the neighbour that [`Self::resolve`] finds.
    #[inline]
    pub(crate) fn vlan(
        &self,
        port: PortId,
        hop: Option<&NextHop>,
        destination: IpAddr,
    ) -> Option<u16> {
        if self.vlans.is_empty() {
            return None;
        }
        let via = hop.or_else(|| self.first_hop(port, destination)).and_then(|hop| hop.via);
        self.vlans.get(&(port, via.unwrap_or(destination))).copied()
    }

    #[inline]
    pub(crate) fn is_bridged(&self, port: PortId) -> bool {
        self.bridged >> port.0 & 1 != 0
    }

    #[inline]
    pub(crate) fn neighbour(&self, port: PortId, address: IpAddr) -> Option<Mac> {
        self.neighbours.get(&(port, address)).copied().filter(|&mac| mac != ethernet::UNKNOWN)
    }
}

/// Picks among next hops by a hash of `key`, in proportion to their weights. If the pick is not
/// `usable`, the next one that is stands in, so that no other key's pick moves.
#[inline]
pub fn choose(
    hops: &[NextHop],
    key: impl std::hash::Hash,
    usable: impl Fn(PortId) -> bool,
) -> Option<&NextHop> {
    if hops.len() < 2 {
        return hops.first();
    }
    let total: u64 = hops.iter().map(|hop| u64::from(hop.weight)).sum();
    // Fx is linear, so neighbouring addresses need a second round to spread.
    let hash = FxBuildHasher.hash_one(FxBuildHasher.hash_one(key));
    let mut point = (hash % total.max(1)) as i64;
    let picked = hops.iter().position(|hop| {
        point -= i64::from(hop.weight);
        point < 0
    })?;
    let (before, after) = hops.split_at(picked);
    after.iter().chain(before).find(|hop| usable(hop.port)).or(after.first())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn hop(port: u8, weight: u16) -> NextHop {
        NextHop { port: PortId(port), via: None, mac: None, weight }
    }

    #[test]
    fn the_longest_prefix_wins_until_it_is_removed() {
        let mut routes = Routes::default();
        for (id, prefix) in [(0, "::/0"), (1, "2001:db8::/32"), (2, "198.18.0.0/15")] {
            routes.apply(&RouteChange::Group(GroupId(id), vec![hop(id as u8, 1)]));
            routes.apply(&RouteChange::Route(prefix.parse().unwrap(), Some(GroupId(id))));
        }
        let hops = |routes: &Routes, to: &str| routes.next_hops(to.parse().unwrap()).to_vec();
        assert_eq!(hops(&routes, "2001:db8::1"), [hop(1, 1)]);
        assert_eq!(hops(&routes, "198.19.0.1"), [hop(2, 1)]);
        assert_eq!(hops(&routes, "198.20.0.1"), []);
        routes.apply(&RouteChange::Route("2001:db8::/32".parse().unwrap(), None));
        assert_eq!(hops(&routes, "2001:db8::1"), [hop(0, 1)]);
    }

    #[test]
    fn a_dead_next_hop_moves_only_its_own_traffic() {
        let hops = [hop(0, 1), hop(1, 1), hop(2, 2)];
        let mut counts = [0; 3];
        for key in 0..4_000u32 {
            let before = choose(&hops, key, |_| true).unwrap().port;
            let after = choose(&hops, key, |port| port != PortId(0)).unwrap().port;
            assert_eq!(after, before.max(PortId(1)));
            counts[before.index()] += 1;
        }
        assert!(
            (900..1_100).contains(&counts[0]) && (1_850..2_150).contains(&counts[2]),
            "{counts:?}"
        );
    }
}
