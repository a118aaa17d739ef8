//! The highest rate at which 99.9% of the offered packets arrive, and are not marked late.

use std::net::UdpSocket;
use std::time::Duration;

use anyhow::Result;
use ldn_api::control::{Request, Stats};
use ldn_api::units::{Bytes, Nanos, Rate};

use super::figures::Figures;
use super::forwarders::Forwarder;
use super::frames::{self, Stack};
use super::generator::{Generator, Offer, arrivals};
use super::rig::{self, Rig, Trial};
use crate::lab::Lab;
use crate::lab::site::Site;
use crate::scenario::{Contestant, Pace, built_in};
use crate::system;

/// Of a frame of 64 bytes, without the checksum that veth does not carry.
const LENGTH: usize = 60;
const FLOOD: Nanos = Nanos(300_000_000);
const SEARCH_STEPS: usize = 8;
/// Longer than a router keeps a backlog, so that no trial inherits packets from the last.
const DRAIN: Duration = Duration::from_millis(300);
/// What the line's flow declares: more than routers that share a CPU can carry.
const DECLARED: Pace = Pace::PerSecond(1_500_000);

/// A trial, in which a packet that `egress` sent late does not count as forwarded.
fn less_late(site: &Site, egress: &str, offer: impl FnOnce() -> Result<Trial>) -> Result<Trial> {
    let late = || -> Result<u64> {
        let stats: Stats = site.ask(egress, &Request::Stats)?;
        Ok(stats.ports.iter().map(|port| port.packets.late).sum())
    };
    let (before, trial) = (late()?, offer()?);
    Ok(Trial { forwarded: trial.forwarded.saturating_sub(late()? - before), ..trial })
}

fn highest(ceiling: f64, trial: impl FnMut(f64) -> Result<Trial>) -> Result<f64> {
    rig::search(ceiling, SEARCH_STEPS, trial, |it| it.forwarded * 1_000 >= it.offered * 999)
}

/// One core router that spins on a CPU of its own. Also returns a rate that is beyond it.
fn core(cycle: Nanos, time: Nanos) -> Result<(f64, f64)> {
    let rig = Rig::with_cycle(Forwarder::Ldn, cycle)?;
    rig.awake(|| {
        let flooded = rig.offer(LENGTH, None, FLOOD)?;
        let ceiling = 1.2 * flooded.mpps(flooded.forwarded);
        let trial = |rate| less_late(&rig.site, "router", || rig.offer(LENGTH, Some(rate), time));
        Ok((highest(ceiling, trial)?, ceiling))
    })
}

/// The four routers of `line`, which share a CPU with each other and with the receiver's kernel.
fn line(cycle: Nanos, time: Nanos, ceiling: f64, pack: bool) -> Result<f64> {
    let mut scenario = super::scenario(built_in("line").unwrap_or_default(), Some(cycle), None)?;
    scenario.links.iter_mut().for_each(|link| link.rate = Rate(100_000_000_000));
    scenario.pack = pack;
    let flow = &mut scenario.flows[0];
    (flow.pace, flow.burst, flow.port, flow.payload) =
        (DECLARED, 256, 9, Bytes(LENGTH as u64 - 42));
    let gateway = scenario.mac(scenario.flows[0].path[1], 0);
    let mut lab = Lab::start(&scenario, Site::temporary()?, Contestant::Ldn, fastrand::u64(..))?;
    // It is never read. Without it the receiver would answer with errors.
    let _listener = lab.site.inside("h2", || Ok(UdpSocket::bind("0.0.0.0:9")?))?;
    let generator = Generator::new(&lab.site, "h1", "to-r1")?;
    let mut frame = frames::frame(gateway.0, Stack::None, LENGTH);
    highest(ceiling, |rate| {
        // An overloaded ingress starves the other routers, which then miss each other's probes.
        lab.wait_until_ready()?;
        less_late(&lab.site, "r4", || {
            let before = arrivals(&lab.site, "h2", "to-r4")?[1];
            let Offer { frames: offered, time, .. } =
                generator.offer(&mut frame, |_, _| {}, Some(rate), time)?;
            system::pause(DRAIN)?;
            let forwarded = (arrivals(&lab.site, "h2", "to-r4")?[1] - before) as u64;
            Ok(Trial { offered, forwarded, time, ..Trial::default() })
        })
    })
}

pub fn round(cycle: Nanos, time: Nanos, figures: &mut Figures) -> Result<()> {
    let (core, ceiling) = core(cycle, time)?;
    figures.add("core_on_time_mpps", core);
    let (plain, packed) = (line(cycle, time, ceiling, false)?, line(cycle, time, ceiling, true)?);
    figures.add("line_on_time_mpps", plain);
    figures.add("packing_line_on_time_mpps", packed);
    if plain > 0.0 {
        figures.add("packing_gain", packed / plain);
    }
    Ok(())
}
