//! Following the ports' interfaces as they go down, change, vanish and return.

use std::io;

use anyhow::{Context, Result, anyhow, bail};
use ldn_api::config::Config;
use ldn_api::net::PortId;
use ldn_ebpf::Classifier;
use tracing::warn;

use super::inspect::{count_queues, inspect, is_stacked};
use super::open::{bar_to_zero_copy, bind, hook};
use super::rest::Rest;
use super::{Device, Devices, Outgrown, Slot, announce};
use crate::kernel::links::{self, Link};
use crate::poll::{Worker, Workers};

impl Devices {
    /// Brings each port in line with its interface. A port that fails is tried again next time.
    pub fn follow(
        &mut self,
        config: &Config,
        workers: &Workers,
        classifier: &mut Classifier,
        changed: bool,
    ) -> Result<(), Outgrown> {
        let is_amiss = |slot: &Slot| {
            slot.device.as_ref().is_none_or(|it| count_queues(&it.link).ok() != Some(it.queues))
        };
        if !changed && !self.slots.iter().any(is_amiss) {
            return Ok(());
        }
        let followed = self.addresses.follow(&mut self.netlink, classifier);
        let read = followed.and_then(|()| Ok(links::links(&mut self.netlink)?));
        let Ok(links) = read.inspect_err(|error| warn!("cannot read the interfaces: {error:#}"))
        else {
            return Ok(());
        };
        let mut outcome = Ok(());
        let mut ports = Vec::from_iter(config.port_ids());
        ports.sort_by_key(|&id| {
            links.iter().any(|it| it.name == config.port(id).name && is_stacked(it))
        });
        for port in ports {
            let name = &config.port(port).name;
            let rest = self.slots[port.index()].rest.as_ref();
            if links.iter().any(|link| link.name == *name && rest.is_some_and(|it| it.holds(link)))
            {
                continue;
            }
            let fault = self.follow_port(config, port, &links, workers, classifier).err();
            if fault.is_some() {
                self.detach(config, port, workers, classifier);
            }
            if links.iter().all(|link| link.index != self.slots[port.index()].closed_on) {
                self.reclaim(config, port, workers);
            }
            let complaint = fault.as_ref().map(|error| format!("{error:#}"));
            outcome =
                outcome.and(fault.and_then(|error| error.downcast().ok()).map_or(Ok(()), Err));
            if let Some(cause) =
                complaint.as_ref().filter(|_| complaint != self.slots[port.index()].complaint)
            {
                warn!(port = name, "out of use: {cause}");
            }
            self.slots[port.index()].complaint = complaint;
        }
        outcome
    }

    fn follow_port(
        &mut self,
        config: &Config,
        port: PortId,
        links: &[Link],
        workers: &Workers,
        classifier: &mut Classifier,
    ) -> Result<()> {
        let link = links.iter().find(|link| link.name == config.port(port).name);
        let link = link.context("the interface is gone")?;
        let (link, place) = inspect(config, config.port(port), link, links)?;
        let link = &link;
        let queues = count_queues(link)?;
        // The first socket is the UMEM's own file, so it stays bound for as long as that exists.
        let holds_umem = self.anchor.is_none() && port.index() == 0;
        let slot = &mut self.slots[port.index()];
        if queues > slot.most_queues || link.mtu > self.memory.mtu() {
            bail!(Outgrown::Buffers(format!("{} needs more or larger buffers", link.name)));
        }
        let is_same = |device: &&mut Device| {
            (device.link.index, device.queues) == (link.index, queues) && device.has_its_taps(links)
        };
        // Attaching resets some cards, so the program stays if only the sockets or TAP devices go.
        let mut keeps_program = slot.device.as_ref().is_some_and(|it| it.link.index == link.index);
        if let Some(device) = slot.device.as_mut().filter(is_same) {
            let old = std::mem::replace(&mut device.link, link.clone());
            let stood_by = std::mem::replace(&mut device.place, place.clone()).is_standby;
            if (old.is_up, old.mac, old.mtu, stood_by)
                != (link.is_up, link.mac, link.mtu, place.is_standby)
            {
                announce(config, port, link, workers, classifier)?;
                self.adjust_diversion(config, port)?;
            }
            // Frames that a link left in the ring as it went down would leave when it came back,
            // long after their cycle. Only a new socket gets rid of them, where that is cheap.
            let is_cheap = !holds_umem && !self.memory.zero_copy;
            let has_unsent = move |worker: &mut Worker| {
                worker.io.ports[port.index()].sockets.iter().any(|it| it.unsent() > 0)
            };
            let went_down = old.is_up && !link.is_up;
            // vmxnet3 forgets its program whenever it stops, although the kernel still lists it.
            let has_forgotten = link.is_up
                && (old.is_up, old.mtu) != (link.is_up, link.mtu)
                && ldn_host::interface::settings(&link.name).is_ok_and(|it| it.driver == "vmxnet3");
            keeps_program = !has_forgotten;
            if !(has_forgotten
                || went_down && is_cheap && workers.call(config.port(port).worker, has_unsent))
            {
                return Ok(());
            }
        }
        if holds_umem {
            bail!(Outgrown::Buffers(format!(
                "{} held the buffers, and must be bound again",
                link.name
            )));
        }
        let old = self.detach(config, port, workers, classifier).filter(|_| keeps_program);
        if old.is_none() && !is_stacked(link) {
            // The kernel attaches nothing below an interface that has a program. Those come back later.
            for other in config.port_ids() {
                if self.link(other).is_some_and(is_stacked) {
                    self.detach(config, other, workers, classifier);
                }
            }
        }
        let slot = &mut self.slots[port.index()];
        // It stays only if what follows fails.
        slot.rest = Some(Rest::after_failure(link, slot.rest.as_ref()));
        let device = match old {
            Some(old) => {
                Device { link: link.clone(), place, queues, health: Default::default(), ..old }
            }
            None => hook(config.port(port), (link.clone(), place), classifier)?,
        };
        if device.queues > self.slots[port.index()].most_queues {
            bail!(Outgrown::Buffers(format!("{} needs more buffers", link.name)));
        }
        if let Some(cause) =
            bar_to_zero_copy(config.port(port), &device).filter(|_| self.memory.zero_copy)
        {
            bail!(Outgrown::Buffers(cause));
        }
        let sockets = bind(self.memory, port, &device).map_err(|error| {
            match error.downcast_ref::<io::Error>().and_then(io::Error::raw_os_error) {
                Some(libc::EBADF) => {
                    anyhow!(Outgrown::Buffers("the interface that held the buffers is gone".into()))
                }
                Some(libc::EOPNOTSUPP) if self.memory.zero_copy => {
                    anyhow!(Outgrown::Buffers(format!("{} has no zero-copy", link.name)))
                }
                _ => error,
            }
        })?;
        // The kernel binds a queue only when its driver has let go of the old socket.
        self.reclaim(config, port, workers);
        self.attach(config, port, device, sockets, workers, classifier)?;
        self.take_kernel_traffic(config, port, workers)?;
        self.slots[port.index()].rest = None;
        Ok(())
    }
}
