//! Choosing each port's mode, making the UMEM that the ports share, and binding sockets to them.
//!
//! The classifier is attached first. Only then is it known whether a driver runs it, without which
//! a zero-copy socket is deaf and mute, and how many queues the driver then has.

use std::collections::BTreeMap;

use anyhow::{Context, Result};
use ldn_api::config::{self, Config, XdpMode};
use ldn_api::limits;
use ldn_api::net::PortId;
use ldn_ebpf::Classifier;
use ldn_host::stack::Place;
use ldn_host::tap::Tap;
use tracing::{info, warn};

use super::inspect::{count_queues, inspect, is_stacked};
use super::{Addresses, Device, Devices, Slot};
use crate::kernel::Netlink;
use crate::kernel::links::{self, Link};
use crate::poll::Workers;
use crate::retry_while_busy;
use crate::xsk::{LARGEST_FRAME, Memory, Socket};

/// The id of the socket that holds the UMEM. No port's queue has it.
const ANCHOR: u16 = u16::MAX - 1;

/// Each port's interface, and the sockets that are bound to it already.
pub struct FirstSockets(pub(super) Vec<(Device, Vec<Socket>)>);

/// Attaches the classifier, which passes everything to the kernel until it is told of the port.
pub fn hook(
    port: &config::Port,
    (link, place): (Link, Place),
    classifier: &mut Classifier,
) -> Result<Device> {
    let attach = || match port.xdp {
        XdpMode::Generic => {
            classifier.attach_generic(link.index, "the configuration says so".into())
        }
        // A bond would pass the program on to its members, whose queues our sockets are not on.
        _ if link.kind == "bond" => classifier.attach_generic(link.index, "it is a bond".into()),
        _ => classifier.attach_for_mtu(link.index, link.mtu),
    };
    let xdp = retry_while_busy(attach)
        .with_context(|| format!("cannot attach the classifier to {}", port.name))?;
    if let Some(cause) = xdp.fallback.as_ref().filter(|_| port.xdp != XdpMode::Generic) {
        warn!(port = port.name, "XDP runs in generic mode, which is slower, because {cause}");
    }
    Ok(Device {
        queues: count_queues(&link)?,
        first_counts: link.counts,
        link,
        place,
        xdp,
        diversion: None,
        cookie: None,
        health: Default::default(),
    })
}

/// What rules out zero-copy on a port, before any socket is tried.
pub fn bar_to_zero_copy(port: &config::Port, device: &Device) -> Option<String> {
    let cause = match device {
        _ if port.xdp != XdpMode::Auto => "is configured without it".into(),
        Device { xdp, .. } if xdp.fallback.is_some() => "runs XDP in generic mode".into(),
        Device { link, .. } if link.mtu > Memory::ZERO_COPY_MTU => {
            format!("has an MTU over {}", Memory::ZERO_COPY_MTU)
        }
        _ => return None,
    };
    Some(format!("{} {cause}", port.name))
}

pub fn bind(memory: &Memory, port: PortId, device: &Device) -> Result<Vec<Socket>> {
    let name = &device.link.name;
    let one = |queue: u32| {
        let id = (u32::from(port.0) * limits::QUEUES_PER_PORT + queue) as u16;
        // The kernel releases a closed socket's queue a moment later.
        retry_while_busy(|| Ok(Socket::bind(memory, name, queue, id)?))
            .with_context(|| format!("cannot bind to queue {queue} of {name}"))
    };
    (0..device.queues).map(one).collect()
}

/// The most of the kernel's jumbo frames that can wait, and some for each worker to read into.
fn jumbo_frames(config: &Config) -> usize {
    let bytes: u64 =
        config.ports.iter().map(|port| port.rate.bytes_in(port.best_effort_queue).0).sum();
    let by_frames =
        config.poll.workers() * config.poll.queue_frames * limits::BEST_EFFORT_EIGHTHS / 8;
    (bytes as usize / LARGEST_FRAME).min(by_frames) + 64 * config.poll.workers()
}

/// The kernel attaches nothing below an interface that has a program. So cards go first, and tunnels
/// and the like follow in the order in which they were made.
fn hook_all(
    config: &Config,
    found: Vec<(Link, Place)>,
    classifier: &mut Classifier,
) -> Result<Vec<Device>> {
    let mut found: Vec<_> = config.port_ids().zip(found).collect();
    found.sort_by_key(|(_, (link, _))| (is_stacked(link), link.index));
    let hooked = found.into_iter().map(|(id, it)| Ok((id, hook(config.port(id), it, classifier)?)));
    Ok(hooked.collect::<Result<BTreeMap<PortId, Device>>>()?.into_values().collect())
}

impl Devices {
    /// Finds the interfaces, and makes the UMEM that they share.
    pub fn open(config: &Config, classifier: &mut Classifier) -> Result<(Self, FirstSockets)> {
        let mut netlink = Netlink::open(&[])?;
        let links = links::links(&mut netlink)?;
        let find = |port: &config::Port| {
            let link = links.iter().find(|link| link.name == port.name).with_context(|| {
                format!("there is no interface {:?}; `ip link` lists them", port.name)
            })?;
            inspect(config, port, link, &links)
        };
        // Attaching can reset a card, so none is touched before all have been found fit.
        let found = config.ports.iter().map(find).collect::<Result<Vec<_>>>()?;
        let hooked = hook_all(config, found, classifier)?;

        let receiving =
            hooked.iter().map(|it| Memory::frames_for_port(it.queues, config.poll.ring_frames));
        let per_worker =
            config.poll.queue_frames + Memory::FRAMES_PER_WORKER + Workers::handover_frames(config);
        let frames = receiving.sum::<usize>() + config.poll.workers() * per_worker;
        let mtu = hooked.iter().map(|device| device.link.mtu).max().unwrap_or_default();
        let new_memory = |zero_copy| Memory::new(frames, mtu, zero_copy, config.poll.ring_frames);
        let bind_all = |memory: &Memory| -> Result<Vec<Vec<Socket>>> {
            config
                .port_ids()
                .zip(&hooked)
                .map(|(port, device)| bind(memory, port, device))
                .collect()
        };

        // One UMEM is zero-copy on all its ports or on none.
        let mut bars =
            config.ports.iter().zip(&hooked).filter_map(|(port, it)| bar_to_zero_copy(port, it));
        let zero_copy = match crate::afresh::bar_to_zero_copy().or_else(|| bars.next()) {
            Some(cause) => Err(anyhow::Error::msg(cause)),
            None => new_memory(true).and_then(|memory| Ok((bind_all(&memory)?, memory))),
        };
        let mut anchor = None;
        let (sockets, memory) = zero_copy.or_else(|error| {
            info!("copying frames, because there is no zero-copy: {error:#}");
            let memory = new_memory(false)?.allow_mtu(mtu, jumbo_frames(config));
            // With a device of our own first, any port's can vanish and come back.
            anchor = Tap::create()
                .and_then(|tap| Ok((Socket::bind(&memory, &tap.name, 0, ANCHOR)?, tap)))
                .ok();
            anyhow::Ok((bind_all(&memory)?, memory))
        })?;
        let devices = Self {
            memory: Box::leak(Box::new(memory)),
            slots: hooked
                .iter()
                .map(|it| Slot { most_queues: it.queues, ..Slot::default() })
                .collect(),
            netlink,
            diverter: None,
            addresses: Addresses::default(),
            last_checkup: std::time::Instant::now(),
            anchor,
        };
        Ok((devices, FirstSockets(hooked.into_iter().zip(sockets).collect())))
    }
}
