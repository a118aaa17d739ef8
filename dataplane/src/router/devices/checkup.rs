//! Taking each port's readings, and giving one that is deaf or mute back to the kernel.

use std::time::Instant;

use ldn_api::config::Config;
use ldn_api::net::PortId;
use ldn_ebpf::Classifier;
use tracing::error;

use super::health::{Health, ROUND, Reading};
use super::rest::Rest;
use super::{Devices, Outgrown};
use crate::kernel::links::{self, Link};
use crate::poll::Workers;

impl Devices {
    /// Does nothing until a round is over.
    pub fn check_health(
        &mut self,
        config: &Config,
        workers: &Workers,
        classifier: &mut Classifier,
    ) -> Result<(), Outgrown> {
        if self.last_checkup.elapsed() < ROUND {
            return Ok(());
        }
        self.last_checkup = Instant::now();
        let links = links::links(&mut self.netlink).unwrap_or_default();
        for id in config.port_ids() {
            let Some(device) = &mut self.slots[id.index()].device else { continue };
            let link = links.iter().find(|it| it.index == device.link.index && it.is_up);
            let reading = link
                .filter(|_| device.link.is_up)
                .and_then(|link| read(config, id, link, workers, classifier));
            let Some(reading) = reading else {
                device.health = Health::default();
                continue;
            };
            let Some(ailment) = device.health.review(reading) else { continue };
            let (name, rest) = (&config.port(id).name, Rest::for_good(&device.link));
            let cure = match device.xdp.fallback {
                None => "try xdp = \"generic\" for it, or reload to try again",
                Some(_) => "reload to try again",
            };
            let complaint = format!("it {ailment}, so the kernel has it back; {cure}");
            error!(port = name, "out of use: {complaint}");
            self.detach(config, id, workers, classifier);
            let slot = &mut self.slots[id.index()];
            (slot.complaint, slot.rest) = (Some(complaint), Some(rest));
            if self.memory.zero_copy {
                return Err(Outgrown::ZeroCopy(format!("{name} {ailment} in zero-copy mode")));
            }
        }
        Ok(())
    }
}

fn read(
    config: &Config,
    id: PortId,
    link: &Link,
    workers: &Workers,
    classifier: &Classifier,
) -> Option<Reading> {
    let ([given, accepted], has_unsent) = workers.call(config.port(id).worker, move |worker| {
        // A change of a card's settings can empty its rings without a word.
        worker.io.nudge(id);
        let socket = worker.io.ports[id.index()].sockets.first()?;
        Some((socket.progress(), socket.unsent() > 0))
    })?;
    let (arrived, heard) = (
        link.counts.received + link.counts.missed + link.counts.dropped,
        classifier.counters(id).ok()?.heard,
    );
    // A bond also counts what its backup hears and throws away.
    let arrived = if link.kind == "bond" { heard } else { arrived };
    Some(Reading { arrived, heard, given, accepted, has_unsent })
}
