//! Telling the classifier which addresses are the host's affair, and so never a flow's.

use std::collections::HashSet;
use std::hash::Hash;
use std::net::{IpAddr, Ipv4Addr};

use anyhow::Result;
use ldn_api::net::Prefix;
use ldn_ebpf::Classifier;
use nix::ifaddrs::{InterfaceAddress, getifaddrs};

use crate::kernel::{Netlink, OwnAddress, own_addresses};

/// What the classifier has been told.
#[derive(Default)]
pub struct Addresses {
    own: HashSet<IpAddr>,
    broadcast: HashSet<Ipv4Addr>,
    /// Each with the index of its interface.
    subnets: Vec<(u32, Prefix)>,
}

impl Addresses {
    pub fn follow(&mut self, netlink: &mut Netlink, classifier: &mut Classifier) -> Result<()> {
        let own = own_addresses(netlink)?;
        let subnet =
            |it: &OwnAddress| Some((it.ifindex, Prefix::new(it.address, it.prefix_length)?));
        self.subnets = own.iter().filter_map(subnet).collect();
        update(&mut self.own, &own.iter().map(|it| it.address).collect(), |address, is_so| {
            classifier.set_own_address(address, is_so)
        })?;
        let present = getifaddrs()?.filter_map(broadcast).collect();
        update(&mut self.broadcast, &present, |address, is_so| {
            classifier.set_broadcast_address(address, is_so)
        })
    }

    /// Whether one of an interface's subnets has an address. Every one has the link-local ones.
    pub fn is_on_link(&self, ifindex: u32, address: IpAddr) -> bool {
        let has_it = |subnet: Prefix| Prefix::new(address, subnet.length()) == Some(subnet);
        !matches!(address, IpAddr::V6(v6) if v6.is_unicast_link_local())
            && self.subnets.iter().any(|&(index, subnet)| index == ifindex && has_it(subnet))
    }
}

/// The last address of a subnet. One of only one or two addresses has no broadcast (RFC 3021).
fn broadcast(interface: InterfaceAddress) -> Option<Ipv4Addr> {
    let hosts = !interface.netmask?.as_sockaddr_in()?.ip();
    Some(interface.address?.as_sockaddr_in()?.ip() | hosts).filter(|_| hosts.to_bits() > 1)
}

/// Tells each difference, and notes it once it is told, so that a failure is made up for later.
fn update<A: Copy + Eq + Hash>(
    told: &mut HashSet<A>,
    present: &HashSet<A>,
    mut tell: impl FnMut(A, bool) -> Result<()>,
) -> Result<()> {
    for address in present ^ told {
        tell(address, present.contains(&address))?;
        if !told.remove(&address) {
            told.insert(address);
        }
    }
    Ok(())
}
