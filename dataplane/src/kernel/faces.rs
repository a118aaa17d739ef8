//! By which ports the kernel's routes and neighbours are reached.
//!
//! They belong to the interface that faces the network, which may be a bond, a bridge or a VLAN above
//! a port. Behind a bridge, its forwarding table says which member leads to a neighbour.

use std::collections::HashMap;
use std::net::IpAddr;

use ldn_api::config::Config;
use ldn_api::net::{Mac, PortId};
use ldn_engine::RouteChange;
use ldn_host::stack::Place;

use super::links::Link;

#[derive(Clone, Copy)]
struct Leg {
    port: PortId,
    vlan: Option<u16>,
    /// The indexes of the port's bridge, and of the member that it is or is in.
    bridge: Option<(u32, u32)>,
}

#[derive(Default)]
pub struct Faces {
    /// By the index of an interface that has addresses.
    legs: HashMap<u32, Vec<Leg>>,
    /// The member of a bridge behind which a station was last heard.
    stations: HashMap<(u32, Mac), u32>,
    /// The neighbours behind bridges, by their interface's index.
    bridged: HashMap<(u32, IpAddr), Mac>,
}

impl Faces {
    pub fn new(config: &Config, links: &[Link]) -> Self {
        let port_of = |link: &Link| config.find_port(&link.name).ok();
        let is_port =
            |index: u32| links.iter().any(|it| it.index == index && port_of(it).is_some());
        let mut faces = Self::default();
        for (port, link) in links.iter().filter_map(|link| Some((port_of(link)?, link))) {
            let place = Place::of(link, links);
            // A VLAN that is a port itself keeps its routes.
            for (index, vlan) in
                place.faces.into_iter().filter(|it| it.1.is_none() || !is_port(it.0))
            {
                faces.legs.entry(index).or_default().push(Leg { port, vlan, bridge: place.bridge });
            }
        }
        faces
    }

    #[cfg(test)]
    pub fn plain(ports: impl Iterator<Item = (u32, PortId)>) -> Self {
        let legs = ports.map(|(index, port)| (index, vec![Leg { port, vlan: None, bridge: None }]));
        Self { legs: legs.collect(), ..Self::default() }
    }

    pub fn ports(&self, ifindex: u32) -> impl Iterator<Item = PortId> {
        self.legs.get(&ifindex).into_iter().flatten().map(|leg| leg.port)
    }

    pub fn is_bridged(&self, ifindex: u32) -> bool {
        self.legs.get(&ifindex).into_iter().flatten().any(|leg| leg.bridge.is_some())
    }

    pub fn bridged_ports(&self) -> impl Iterator<Item = PortId> {
        self.legs.values().flatten().filter(|leg| leg.bridge.is_some()).map(|leg| leg.port)
    }

    /// A neighbour that its bridge has not heard could be behind any member.
    pub fn set_neighbour(
        &mut self,
        (ifindex, address): (u32, IpAddr),
        mac: Option<Mac>,
        changes: &mut Vec<RouteChange>,
    ) {
        for leg in self.legs.get(&ifindex).into_iter().flatten() {
            let is_elsewhere = |mac: Mac| {
                leg.bridge.is_some_and(|(bridge, member)| {
                    self.stations.get(&(bridge, mac)).is_some_and(|it| *it != member)
                })
            };
            let mac = mac.filter(|&mac| !is_elsewhere(mac));
            changes.push(RouteChange::Neighbour(leg.port, address, mac));
            changes.extend(
                leg.vlan.map(|vlan| RouteChange::Vlan(leg.port, address, mac.map(|_| vlan))),
            );
        }
        match mac.filter(|_| self.is_bridged(ifindex)) {
            Some(mac) => self.bridged.insert((ifindex, address), mac),
            None => self.bridged.remove(&(ifindex, address)),
        };
    }

    /// A station that ages out stays where it was for as long as it is a neighbour: the bridge does
    /// not see its flows' packets.
    pub fn set_station(
        &mut self,
        (bridge, mac): (u32, Mac),
        member: Option<u32>,
        changes: &mut Vec<RouteChange>,
    ) {
        let neighbours: Vec<_> =
            self.bridged.iter().filter(|it| *it.1 == mac).map(|it| *it.0).collect();
        match member.filter(|_| self.is_bridged(bridge)) {
            Some(member) => {
                self.stations.insert((bridge, mac), member);
                neighbours.into_iter().for_each(|it| self.set_neighbour(it, Some(mac), changes));
            }
            None if neighbours.is_empty() => _ = self.stations.remove(&(bridge, mac)),
            None => {}
        }
    }
}
