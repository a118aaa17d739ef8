//! Taking over what the kernel sends by a port, so that it keeps to the gates.

use anyhow::Result;
use ldn_api::config::Config;
use ldn_api::net::PortId;
use ldn_api::units::Bytes;
use ldn_ebpf::{BypassBudget, BypassCounters, Diversion, Diverter};
use ldn_host::tap::Tap;
use tracing::{info, warn};

use super::Devices;
use crate::kernel::links::Link;
use crate::poll::Workers;

impl Devices {
    pub(super) fn take_kernel_traffic(
        &mut self,
        config: &Config,
        id: PortId,
        workers: &Workers,
    ) -> Result<()> {
        self.divert_port(config, id, workers)?;
        // A tunnel may have come before the first port that needed the program, or after its underlay.
        let mut cookies = self.slots.iter().filter_map(|slot| slot.device.as_ref()?.cookie);
        self.diverter.as_mut().map_or(Ok(()), |it| cookies.try_for_each(|cookie| it.exempt(cookie)))
    }

    fn divert_port(&mut self, config: &Config, id: PortId, workers: &Workers) -> Result<()> {
        let port = config.port(id);
        let Some(device) = self.slots[id.index()].device.as_mut().filter(|_| port.best_effort)
        else {
            return Ok(());
        };
        match divert(&mut self.diverter, &device.link) {
            Ok((diversion, taps)) => {
                device.diversion = Some(diversion);
                workers.call(port.worker, move |worker| worker.attach_taps(id, taps))?;
            }
            Err(error) => warn!(
                port = port.name,
                "the kernel's traffic will ignore the gates; scheduling it needs Linux 6.6 and /dev/net/tun: {error:#}"
            ),
        }
        self.adjust_diversion(config, id)
    }

    pub fn bypass_counters(&self, id: PortId) -> Result<BypassCounters> {
        let diversion = self.slots[id.index()].device.as_ref().and_then(|it| it.diversion.as_ref());
        let diverted = self.diverter.as_ref().zip(diversion);
        diverted
            .map_or(Ok(BypassCounters::default()), |(diverter, it)| diverter.bypass_counters(it))
    }

    /// Says how many time-stamped packets may pass a port's gates by, which depends on its MTU. A port
    /// that stands by has no gates, and the kernel must be able to send spanning tree's frames by it.
    pub(super) fn adjust_diversion(&mut self, config: &Config, id: PortId) -> Result<()> {
        let Some(device) = &self.slots[id.index()].device else { return Ok(()) };
        let mtu = Bytes(device.link.mtu.into());
        let budget = BypassBudget::new(config.port(id).rate, config.cycle, mtu);
        let diverted = self.diverter.as_mut().zip(device.diversion.as_ref());
        diverted.map_or(Ok(()), |(diverter, diversion)| {
            diverter.set_paused(diversion, device.place.is_standby)?;
            diverter.set_bypass(diversion, budget)
        })
    }
}

/// Loads the tc program the first time that a port needs it.
fn divert(diverter: &mut Option<Diverter>, link: &Link) -> Result<(Diversion, Vec<Tap>)> {
    let diverter = match diverter {
        Some(diverter) => diverter,
        absent => {
            let loaded = absent.insert(Diverter::load()?);
            if let Some(cause) = loaded.blindness() {
                info!("only PTP and NTP keep their transmit time stamps exact: {cause}");
            }
            loaded
        }
    };
    let taps = [Tap::create()?, Tap::create()?];
    taps.iter().try_for_each(Tap::bring_up)?;
    Ok((diverter.begin(&link.name, link.index, taps.each_ref().map(|tap| tap.index))?, taps.into()))
}
