//! The ports' interfaces, and attaching to them.

mod addresses;
mod checkup;
mod divert;
mod follow;
mod health;
mod inspect;
mod open;
mod rest;

use std::net::IpAddr;
use std::os::fd::{AsFd, AsRawFd};
use std::time::Instant;

use addresses::Addresses;
use anyhow::Result;
use health::Health;
pub use inspect::is_stacked;
use ldn_api::config::{Config, Role};
use ldn_api::net::PortId;
use ldn_api::units::Bytes;
use ldn_ebpf::{Classifier, Diversion, Diverter, XdpAttachment};
use ldn_engine::Interface;
use open::FirstSockets;
use rest::Rest;
use tracing::info;

use crate::kernel::links::{self, Link};
use crate::kernel::{Netlink, assist};
use crate::poll::{PortIo, Workers};
use crate::xsk::{Closed, Memory, Socket, SocketDrops};
use ldn_host::stack::Place;
use ldn_host::tap::Tap;

/// An interface needs what only a fresh start can give.
#[derive(Debug)]
pub enum Outgrown {
    /// More or larger buffers, or a new UMEM.
    Buffers(String),
    /// Copy mode, because zero-copy has failed on it.
    ZeroCopy(String),
}

impl std::fmt::Display for Outgrown {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (Self::Buffers(cause) | Self::ZeroCopy(cause)) = self;
        f.write_str(cause)
    }
}

impl std::error::Error for Outgrown {}

/// An interface that we are attached to.
pub struct Device {
    pub link: Link,
    place: Place,
    /// That of the packet socket by which some or all of its frames leave.
    cookie: Option<u64>,
    /// What its driver had counted before we came.
    pub first_counts: links::Counts,
    pub queues: u32,
    pub xdp: XdpAttachment,
    pub diversion: Option<Diversion>,
    health: Health,
}

impl Device {
    /// If someone deletes one or takes it down, the kernel's traffic on the port goes nowhere.
    fn has_its_taps(&self, links: &[Link]) -> bool {
        let mut taps = self.diversion.iter().flat_map(|diversion| diversion.taps);
        taps.all(|tap| links.iter().any(|link| link.index == tap && link.is_up))
    }
}

#[derive(Default)]
pub struct Slot {
    pub device: Option<Device>,
    /// The receive queues that there are buffers for.
    most_queues: u32,
    /// The drops of sockets that are closed.
    pub past_drops: SocketDrops,
    /// Sockets whose frames a zero-copy driver may still write to.
    closed: Vec<Closed>,
    /// The index of their interface, which may live on under another name.
    closed_on: u32,
    /// Why the interface cannot be used.
    pub complaint: Option<String>,
    rest: Option<Rest>,
}

pub struct Devices {
    pub memory: &'static Memory,
    pub slots: Vec<Slot>,
    pub netlink: Netlink,
    diverter: Option<Diverter>,
    addresses: Addresses,
    last_checkup: Instant,
    /// The UMEM's first socket, unless the first port has that.
    anchor: Option<(Socket, Tap)>,
}

impl Devices {
    pub fn link(&self, port: PortId) -> Option<&Link> {
        self.slots[port.index()].device.as_ref().map(|device| &device.link)
    }

    /// The index of the interface by which the kernel speaks on a port, in a VLAN or outside all.
    pub fn face(&self, port: PortId, vlan: Option<u16>) -> Option<u32> {
        let faces = &self.slots[port.index()].device.as_ref()?.place.faces;
        faces.iter().find(|face| face.1 == vlan).map(|face| face.0)
    }

    pub fn check_remainders(&self, config: &Config) -> Result<()> {
        let mut present =
            config.port_ids().filter_map(|port| Some((config.port(port), self.link(port)?)));
        present
            .try_for_each(|(port, link)| port.check_remainder(config.cycle, Bytes(link.mtu.into())))
            .map_err(anyhow::Error::msg)
    }

    /// Has the kernel ask for a neighbour of a port: in the VLAN whose subnet has it, or else in all.
    pub fn solicit(&mut self, port: PortId, address: IpAddr) {
        let Some(device) = &self.slots[port.index()].device else { return };
        let faces = || device.place.faces.iter().map(|face| face.0);
        let own = faces().find(|&face| self.addresses.is_on_link(face, address));
        for face in faces().filter(|&face| own.is_none_or(|own| own == face)) {
            assist::solicit(&mut self.netlink, face, address);
        }
    }

    pub fn attach_all(
        &mut self,
        config: &Config,
        workers: &Workers,
        classifier: &mut Classifier,
        first: FirstSockets,
    ) -> Result<()> {
        self.addresses.follow(&mut self.netlink, classifier)?;
        for (port, (device, sockets)) in config.port_ids().zip(first.0) {
            self.attach(config, port, device, sockets, workers, classifier)?;
        }
        // This is slow, so cyclic traffic does not wait for it.
        config.port_ids().try_for_each(|port| self.take_kernel_traffic(config, port, workers))
    }

    /// Lets every port that has failed be tried again at once.
    pub fn end_rests(&mut self) {
        self.slots.iter_mut().for_each(|slot| slot.rest = None);
    }

    fn attach(
        &mut self,
        config: &Config,
        id: PortId,
        mut device: Device,
        mut sockets: Vec<Socket>,
        workers: &Workers,
        classifier: &mut Classifier,
    ) -> Result<()> {
        let port = config.port(id);
        if let Some(sender) = sockets.first_mut() {
            // GRE looks for a network header, which AF_XDP does not point out, and drops the frame.
            if matches!(device.link.kind.as_str(), "gretap" | "ip6gretap" | "erspan" | "ip6erspan")
            {
                sender.shun_ring(&port.name)?;
            }
            device.cookie = sender.injector_cookie();
        }
        if is_stacked(&device.link) {
            sockets.iter().try_for_each(Socket::claim_priority)?;
        }
        for (queue, socket) in (0..).zip(&sockets) {
            classifier.set_socket(id, queue, socket.as_fd().as_raw_fd())?;
        }
        let link = device.link.clone();
        self.slots[id.index()].device = Some(device);
        let io = PortIo {
            is_edge: port.role == Role::Edge,
            is_virtual: !link.kind.is_empty(),
            sockets,
            taps: Vec::new(),
        };
        workers.call(port.worker, move |worker| worker.attach(id, io)).1?;
        announce(config, id, &link, workers, classifier)
    }

    /// The classifier stays on the interface, and passes everything, until the result is dropped.
    fn detach(
        &mut self,
        config: &Config,
        port: PortId,
        workers: &Workers,
        classifier: &mut Classifier,
    ) -> Option<Device> {
        let slot = &mut self.slots[port.index()];
        let mut device = slot.device.take()?;
        slot.closed_on = device.link.index;
        // These fail only if attaching never got that far.
        let _ = classifier.remove_port(port);
        if let Some((diversion, diverter)) = device.diversion.take().zip(self.diverter.as_mut()) {
            let _ = diverter.end(diversion);
        }
        workers.call_all(move |worker| worker.engine.set_interface(&mut worker.io, port, None));
        let worker = config.port(port).worker;
        for socket in workers.call(worker, move |worker| worker.detach(port)).sockets {
            slot.past_drops += socket.drops();
            slot.past_drops.refused += u64::from(socket.unsent());
            slot.closed.push(socket.close());
        }
        if !self.memory.zero_copy {
            self.reclaim(config, port, workers);
        }
        Some(device)
    }

    /// Frees the frames of a port's closed sockets.
    fn reclaim(&mut self, config: &Config, port: PortId, workers: &Workers) {
        for closed in self.slots[port.index()].closed.drain(..) {
            workers.call(config.port(port).worker, move |worker| worker.io.pool.reclaim(closed));
        }
    }
}

/// Tells the workers, and then the classifier, how an interface stands.
fn announce(
    config: &Config,
    port: PortId,
    link: &Link,
    workers: &Workers,
    classifier: &mut Classifier,
) -> Result<()> {
    info!(port = link.name, mtu = link.mtu, "{}", if link.is_up { "up" } else { "down" });
    let interface = link.is_up.then_some(Interface { mac: link.mac, mtu: link.mtu as u16 });
    workers.call_all(move |worker| worker.engine.set_interface(&mut worker.io, port, interface));
    workers.call(config.port(port).worker, move |worker| worker.io.nudge(port));
    if !link.is_up {
        // One that stands by still gets flooded frames, and no flow may take those a second time.
        return classifier.remove_port(port);
    }
    let kind = (config.port(port).role, config.port(port).tcqf.as_ref());
    classifier.set_port(link.index, port, kind, link.mac)
}
