//! Checking the ports' interfaces, making the UMEM that they share, and binding sockets to them.

use anyhow::{Context, Result, ensure};
use ldn_api::config::{self, Config};
use ldn_api::limits;
use ldn_api::net::PortId;
use ldn_api::units::Bytes;
use ldn_host::interface;
use ldn_host::tap::Tap;
use tracing::info;

use super::{Addresses, Devices, Slot};
use crate::kernel::Netlink;
use crate::kernel::links::{self, Link};
use crate::poll::Workers;
use crate::retry_while_busy;
use crate::xsk::{Memory, Socket};

/// The id of the socket that holds the UMEM. No port's queue has it.
const ANCHOR: u16 = u16::MAX - 1;

/// Each port's interface, and the sockets that are bound to it already.
pub struct FirstSockets(pub(super) Vec<(Link, Vec<Socket>)>);

/// The number of receive queues, if the interface is one that we can use.
pub fn inspect(config: &Config, port: &config::Port, link: &Link) -> Result<u32> {
    let Link { name, mtu, .. } = link;
    ensure!(link.is_ethernet, "{name} is not an Ethernet interface; remove the port");
    ensure!(
        u64::from(*mtu) <= limits::PACKET_BYTES,
        "{name} has an MTU of {mtu}, and a frame must fit one page of memory; lower it with `ip link set {name} mtu {}`",
        limits::PACKET_BYTES
    );
    port.check_remainder(config.cycle, Bytes((*mtu).into())).map_err(anyhow::Error::msg)?;
    let queues = interface::receive_queues(name)
        .with_context(|| format!("cannot count the queues of {name}"))?;
    ensure!(
        queues <= limits::QUEUES_PER_PORT,
        "{name} has {queues} receive queues; lower them to {} or fewer with `ethtool -L`",
        limits::QUEUES_PER_PORT
    );
    Ok(queues)
}

pub fn bind(
    memory: &Memory,
    port: PortId,
    name: &str,
    queues: u32,
    zero_copy: bool,
) -> Result<Vec<Socket>> {
    let one = |queue: u32| {
        let id = (u32::from(port.0) * limits::QUEUES_PER_PORT + queue) as u16;
        // The kernel releases a closed socket's queue a moment later.
        retry_while_busy(|| Ok(Socket::bind(memory, name, queue, id, zero_copy)?))
            .with_context(|| format!("cannot bind to queue {queue} of {name}"))
    };
    (0..queues).map(one).collect()
}

impl Devices {
    /// Finds the interfaces, and makes the UMEM that they share.
    pub fn open(config: &Config) -> Result<(Self, FirstSockets)> {
        let mut netlink = Netlink::open(&[])?;
        let links = links::links(&mut netlink)?;
        let find = |port: &config::Port| {
            let link = links.iter().find(|link| link.name == port.name).with_context(|| {
                format!("there is no interface {:?}; `ip link` lists them", port.name)
            })?;
            Ok((link.clone(), inspect(config, port, link)?))
        };
        let found = config.ports.iter().map(find).collect::<Result<Vec<(Link, u32)>>>()?;

        let queues: usize = found.iter().map(|(_, queues)| *queues as usize).sum();
        let per_worker =
            config.poll.queue_frames + Memory::FRAMES_PER_WORKER + Workers::handover_frames(config);
        let frames = queues * config.poll.ring_frames as usize + config.poll.workers() * per_worker;
        let mtu = found.iter().map(|(link, _)| link.mtu).max().unwrap_or_default();
        let new_memory = || Memory::new(frames, mtu, config.poll.ring_frames);
        let bind_all = |memory: &Memory, zero_copy: bool| -> Result<FirstSockets> {
            let each = config.port_ids().zip(&found).map(|(port, (link, queues))| {
                Ok((link.clone(), bind(memory, port, &link.name, *queues, zero_copy)?))
            });
            each.collect::<Result<_>>().map(FirstSockets)
        };

        // One UMEM is zero-copy on all its ports or on none.
        let mut memory = new_memory()?;
        let mut anchor = None;
        let (zero_copy, sockets) = match bind_all(&memory, true) {
            Ok(sockets) => (true, sockets),
            Err(error) => {
                info!("copying frames, because there is no zero-copy: {error:#}");
                drop(memory);
                memory = new_memory()?;
                // With a device of our own first, any port's can vanish and come back.
                anchor = Tap::create()
                    .and_then(|tap| Ok((Socket::bind(&memory, &tap.name, 0, ANCHOR, false)?, tap)))
                    .ok();
                (false, bind_all(&memory, false)?)
            }
        };
        let devices = Self {
            memory: Box::leak(Box::new(memory)),
            zero_copy,
            slots: found
                .iter()
                .map(|&(_, most_queues)| Slot { most_queues, ..Slot::default() })
                .collect(),
            netlink,
            diverter: None,
            addresses: Addresses::default(),
            anchor,
        };
        Ok((devices, sockets))
    }
}
