//! What is behind each port, and which port a packet takes.

mod packet;
mod recent;
mod routes;
mod tagging;

use std::hash::BuildHasher;
use std::net::IpAddr;
use std::sync::Arc;

use ldn_api::config::{Config, Role};
use ldn_api::counters::DropReason;
use ldn_api::net::{LinkLabel, Mac, PortId};
pub use packet::{Packet, check_mtu, next_ttl};
use recent::Recent;
pub use routes::{GroupId, NextHop, RouteChange, Routes};
use rustc_hash::FxBuildHasher;
pub use tagging::{put_tag, remove_tag};

use crate::facts::{Outcome, Peer};
use crate::wire::{ethernet, ip};

/// What the operating system knows about a port that is up.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Interface {
    pub mac: Mac,
    /// The most bytes after the Ethernet header.
    pub mtu: u16,
}

pub struct Port {
    pub role: Role,
    /// The worker that sends by it, if that is not this one.
    pub elsewhere: Option<usize>,
    /// Whether a labelled packet can join its gates as it is, in this worker.
    pub is_direct: bool,
    has_peer: bool,
    pub packs: bool,
    /// Absent while the port is down.
    pub interface: Option<Interface>,
    pub peer: Peer,
}

/// An out-port that is up. It refers to the addresses, because copies of their six bytes on the
/// stack stall the processor's loads.
pub struct Way<'a> {
    pub port: PortId,
    pub role: Role,
    pub interface: &'a Interface,
    /// The router at the other end of a core port.
    peer: Option<&'a Mac>,
    /// The route that chose it, unless a planned path did.
    pub hop: Option<&'a NextHop>,
}

pub struct Ways {
    ports: Vec<Port>,
    /// Indexed by link label.
    by_label: Vec<Option<PortId>>,
    routes: Arc<Routes>,
    recent: Recent,
    /// Keeps the routers along a path from all hashing a flow the same way.
    salt: u64,
}

impl Ways {
    /// All ports are down, and the routes are the configuration's.
    pub fn new(config: &Config, worker: usize, peer: impl Fn(PortId) -> Peer) -> Self {
        let ports = config.port_ids().zip(&config.ports).map(|(id, port)| Port {
            role: port.role,
            elsewhere: Some(port.worker).filter(|&other| other != worker),
            is_direct: port.worker == worker && port.has_peer(),
            has_peer: port.has_peer(),
            packs: port.pack,
            interface: None,
            peer: peer(id),
        });
        let highest = config.ports.iter().map(|port| port.label.0).max().unwrap_or(0);
        Self {
            ports: ports.collect(),
            by_label: (0..=highest).map(|it| config.port_with_label(LinkLabel(it))).collect(),
            routes: Arc::new(Routes::configured(config)),
            recent: Recent::new(),
            salt: FxBuildHasher.hash_one(&config.name),
        }
    }

    #[inline(always)]
    pub fn port(&self, id: PortId) -> &Port {
        &self.ports[id.index()]
    }

    #[inline(always)]
    pub fn routes(&self) -> &Routes {
        &self.routes
    }

    pub fn set_routes(&mut self, routes: Arc<Routes>) -> Arc<Routes> {
        self.recent.clear();
        std::mem::replace(&mut self.routes, routes)
    }

    #[inline(always)]
    pub fn next_hops(&self, destination: IpAddr) -> &[NextHop] {
        self.routes.hops_of(self.recent.group(destination, || self.routes.group(destination)))
    }

    pub fn set_interface(&mut self, id: PortId, interface: Option<Interface>) {
        self.ports[id.index()].interface = interface;
    }

    pub fn set_peers(&mut self, peer: impl Fn(PortId) -> Peer) {
        (0..self.ports.len() as u8).map(PortId).for_each(|id| _ = self.set_peer(id, peer(id)));
    }

    /// Returns whether the mapping has changed.
    pub fn set_peer(&mut self, id: PortId, peer: Peer) -> bool {
        let port = &mut self.ports[id.index()];
        port.is_direct = port.elsewhere.is_none() && port.has_peer && !peer.is_astray;
        std::mem::replace(&mut port.peer, peer).offset != peer.offset
    }

    /// Whether a frame is labelled, and from another router on the link than our neighbour.
    #[inline(always)]
    pub fn is_strangers(&self, port: PortId, frame: &[u8]) -> bool {
        let peer = &self.port(port).peer;
        peer.has_strangers
            && ethernet::split(frame).is_some_and(|(kind, _)| kind == ethernet::MPLS)
            && ethernet::source(frame) != peer.mac
    }

    #[inline(always)]
    pub fn out_port(&self, link: LinkLabel) -> Outcome<PortId> {
        self.by_label.get(usize::from(link.0)).copied().flatten().ok_or(DropReason::UnknownLink)
    }

    #[inline(always)]
    pub fn planned(&self, id: PortId) -> Outcome<Way<'_>> {
        let port = self.ports.get(id.index()).ok_or(DropReason::NoRoute)?;
        let interface = port.interface.as_ref().ok_or(DropReason::LinkDown)?;
        Ok(Way { port: id, role: port.role, interface, peer: port.peer.mac.as_ref(), hop: None })
    }

    /// Only the addresses choose among equal routes, so a flow between two hosts keeps to one
    /// path whatever its ports, and even if it is fragmented.
    #[inline(always)]
    pub fn routed(&self, header: &ip::Header) -> Outcome<Way<'_>> {
        let destination = header.destination();
        let hops = self.next_hops(destination);
        if let [hop] = hops {
            return Ok(Way { hop: Some(hop), ..self.planned(hop.port)? });
        }
        let key = (self.salt, header.source(), destination);
        let mut hop =
            routes::choose(hops, key, |id| self.planned(id).is_ok()).ok_or(DropReason::NoRoute)?;
        if hops.len() > 1 && self.routes.is_bridged(hop.port) {
            std::hint::cold_path();
            hop = self.through_bridge(hops, hop, destination)?;
        }
        Ok(Way { hop: Some(hop), ..self.planned(hop.port)? })
    }

    /// Of the members that a route through a bridge has, the one behind which the next hop is. Until
    /// that is known, an edge port will do, because there a packet has the kernel ask.
    #[inline(never)]
    fn through_bridge<'a>(
        &self,
        hops: &'a [NextHop],
        picked: &NextHop,
        destination: IpAddr,
    ) -> Outcome<&'a NextHop> {
        let Self { ports, routes, .. } = self;
        let is_up = |hop: &NextHop| ports[hop.port.index()].interface.is_some();
        let members = || {
            hops.iter().filter(|it| it.via == picked.via && routes.is_bridged(it.port) && is_up(it))
        };
        (members().find(|it| routes.resolve(it.port, Some(it), destination).is_ok()))
            .or_else(|| members().find(|it| ports[it.port.index()].role == Role::Edge))
            .ok_or(DropReason::NoNeighbour)
    }
}
