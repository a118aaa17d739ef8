//! The thread that keeps the workers' routes and neighbours equal to the kernel's.

use std::collections::HashMap;
use std::io;
use std::os::fd::AsFd;
use std::sync::{Arc, mpsc};

use ldn_api::config::Config;
use ldn_engine::{RouteChange, Routes};
use ldn_host::netlink::{Message, Netlink};
use nix::poll::{PollFd, PollFlags, poll};

use super::faces::Faces;
use super::links::{self, Link};
use super::rib::Rib;
use super::updates::{NHMSG, RTM_DELNEXTHOP, RTM_GETNEXTHOP, Target, Update};
use super::{Routing, assist};

const RTNLGRP_NEXTHOP: u32 = 32;
const GROUPS: [u32; 6] = [
    libc::RTNLGRP_LINK,
    libc::RTNLGRP_IPV4_IFADDR,
    libc::RTNLGRP_IPV4_ROUTE,
    libc::RTNLGRP_IPV6_ROUTE,
    libc::RTNLGRP_NEIGH,
    RTNLGRP_NEXTHOP,
];
/// The size of both struct rtmsg and struct ndmsg.
const FAMILY_HEADER: usize = 12;
/// The most updates that the workers get in one swap.
const BATCH: usize = 10_000;
/// How soon a reloaded configuration is noticed, in milliseconds.
const RELOAD_CHECK: u8 = 100;

pub struct Follower {
    config: Config,
    routing: Arc<Routing>,
    changes: Netlink,
    requests: Netlink,
    rib: Rib,
    /// Each interface when the tables were last read.
    links: HashMap<u32, Link>,
}

impl Follower {
    /// Reads the tables once.
    pub fn new(config: Config, routing: Arc<Routing>) -> io::Result<Self> {
        let (changes, requests) = (Netlink::open(&GROUPS)?, Netlink::open(&[])?);
        let mut follower =
            Self { config, routing, changes, requests, rib: Rib::default(), links: HashMap::new() };
        follower.read_all()?;
        Ok(follower)
    }

    /// Follows the kernel, and the configured routes of each configuration that is sent.
    pub fn run(mut self, reloads: &mpsc::Receiver<Config>) -> io::Result<std::convert::Infallible> {
        loop {
            // An error is an overflow or an interruption, and the reading below tells which.
            let _ = poll(&mut [PollFd::new(self.changes.as_fd(), PollFlags::POLLIN)], RELOAD_CHECK);
            let (mut updates, mut silent_changes) = (Vec::new(), false);
            let complete = self.changes.changes(BATCH, |message| {
                silent_changes |= changes_routes_silently(&message, &self.links);
                updates.extend(Update::parse(&message));
            })?;
            if !complete {
                tracing::info!("netlink overflowed; reading all routes again");
            }
            let reloaded = reloads.try_iter().last().map(|config| self.config = config).is_some();
            if silent_changes || !complete || reloaded {
                self.read_all()?;
            } else {
                let changes = self.digest(updates);
                if !changes.is_empty() {
                    self.routing.change(&changes);
                }
            }
        }
    }

    fn digest(&mut self, updates: Vec<Update>) -> Vec<RouteChange> {
        let mut changes = Vec::new();
        for update in updates {
            let faces = &self.rib.faces;
            match &update {
                // Our packets bypass the kernel, which would never check such an entry again.
                &Update::Neighbour { ifindex, address, is_stale: true, .. }
                    if faces.is_bridged(ifindex)
                        || faces.ports(ifindex).any(|port| !self.config.port(port).has_peer()) =>
                {
                    assist::solicit(&mut self.requests, ifindex, address);
                }
                // Only its answer tells which member of a bridge leads to a gateway.
                Update::Route { target: Target::Hops(hops), .. } => {
                    for hop in hops.iter().filter(|hop| faces.is_bridged(hop.ifindex)) {
                        hop.via
                            .into_iter()
                            .for_each(|via| assist::solicit(&mut self.requests, hop.ifindex, via));
                    }
                }
                _ => {}
            }
            self.rib.apply(update, &mut changes);
        }
        changes
    }

    /// The workers keep their old table until the new one is whole.
    fn read_all(&mut self) -> io::Result<()> {
        // What is queued is older than the reading, and may have gaps. Under a flood of changes
        // the queue is never empty, but it then overflows again and brings us back here.
        self.changes.changes(10 * BATCH, |_| {})?;
        let links = links::links(&mut self.requests)?;
        let configured = self.config.routes.iter().map(|route| route.prefix);
        self.rib = Rib::new(Faces::new(&self.config, &links), configured);
        self.links = links.into_iter().map(|link| (link.index, link)).collect();
        let mut routes = Routes::configured(&self.config);
        self.rib.faces.bridged_ports().for_each(|port| routes.apply(&RouteChange::Bridged(port)));
        let mut of_bridges = [0; FAMILY_HEADER];
        of_bridges[0] = libc::AF_BRIDGE as u8;
        let stations =
            self.rib.faces.bridged_ports().next().map(|_| (libc::RTM_GETNEIGH, &of_bridges[..]));
        for (kind, header) in stations.into_iter().chain([
            (RTM_GETNEXTHOP, &[0; NHMSG][..]),
            (libc::RTM_GETROUTE, &[0; FAMILY_HEADER]),
            (libc::RTM_GETNEIGH, &[0; FAMILY_HEADER]),
        ]) {
            let updates =
                self.requests.dump(kind, header, |updates: &mut Vec<Update>, message| {
                    updates.extend(Update::parse(&message));
                })?;
            self.digest(updates).iter().for_each(|change| routes.apply(change));
        }
        self.routing.replace(routes);
        Ok(())
    }
}

/// The kernel removes IPv4 routes without a word when their link, address or nexthop goes.
fn changes_routes_silently(message: &Message, links: &HashMap<u32, Link>) -> bool {
    match message.kind {
        libc::RTM_NEWLINK => Link::parse(message)
            .is_none_or(|link| links.get(&link.index).is_none_or(|old| !old.is_placed_like(&link))),
        kind => matches!(kind, libc::RTM_DELLINK | libc::RTM_DELADDR | RTM_DELNEXTHOP),
    }
}
