//! A long run of `drift` with a fault every two seconds.
//!
//! r2 and r4 suffer everything but a restart, so a leak in either has the whole run to show.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use ldn_api::control::{Request, Stats};
use ldn_api::units::Nanos;
use nix::sys::signal::{Signal, kill};
use serde_json::Value;

use super::figures::Figures;
use crate::lab::Lab;
use crate::lab::site::Site;
use crate::scenario::{Contestant, Event, Scenario, built_in};
use crate::system;

const INTERVAL: Nanos = Nanos(2_000_000_000);
const WATCHED: [&str; 2] = ["r2", "r4"];
/// What an allocator's ups and downs can add. A leak of 100 bytes a packet would add 100 times more.
const ALLOWED_GROWTH: u64 = 1 << 20;

/// A flow the other way, so that r4 is an ingress too, and a best-effort flow.
const MORE_FLOWS: &str = "
[[flow]]\nname = 'back'\nfrom = 'h2'\nto = 'h1'\nport = 1\nipv6 = true\nclass = 'routed'\npackets_per_second = 500\npayload = '500B'\nburst = 8\nper_cycle = 2\nexcess = 2
[[flow]]\nname = 'bulk'\nfrom = 'h1'\nto = 'h2'\nport = 2\nclass = 'best_effort'\npackets_per_second = 2000\npayload = '1400B'\nburst = 50\n";

fn inject(lab: &mut Lab, scenario: &Scenario, number: u64) -> Result<()> {
    let (path, pause) =
        (&scenario.flows[0].path, || system::pause(Duration::from_millis(fastrand::u64(20..400))));
    let (router, link) = (path[fastrand::usize(1..=4)], fastrand::usize(..scenario.links.len()));
    match number % 6 {
        0 => lab
            .suffer(Event::Freeze(router))
            .and_then(|()| pause())
            .and_then(|()| lab.suffer(Event::Thaw(router))),
        1 => lab
            .suffer(Event::Cut(link))
            .and_then(|()| pause())
            .and_then(|()| lab.suffer(Event::Restore(link))),
        2 => lab.suffer(Event::Start(path[if fastrand::bool() { 1 } else { 3 }])),
        // Only a core link, because the hosts' sockets are bound to their addresses.
        3 => lab.remake_link(fastrand::usize(1..=3)),
        4 => WATCHED.iter().try_for_each(|name| {
            Ok(kill(lab.routers.pid(name).context("a router is gone")?, Signal::SIGHUP)?)
        }),
        _ => (0..20).map(super::numbered_flow).try_for_each(|flow| {
            let name = flow.name.clone();
            lab.site.ask::<Value>("r4", &Request::FlowAdd { flow: Box::new(flow) })?;
            lab.site.ask::<Value>("r4", &Request::FlowRemove { name }).map(drop)
        }),
    }
}

fn check_balance(lab: &Lab, router: &str) -> Result<()> {
    let stats: Stats = lab.site.ask(router, &Request::Stats)?;
    ensure!(stats.is_balanced(), "the packets or frames of {router} do not add up: {stats:?}");
    Ok(())
}

pub fn run(duration: Nanos, figures: &mut Figures) -> Result<()> {
    let mut scenario = super::scenario(
        &format!("{}{MORE_FLOWS}", built_in("drift").unwrap_or_default()),
        None,
        Some(duration),
    )?;
    scenario.pack = true;
    let mut lab = Lab::start(&scenario, Site::temporary()?, Contestant::Ldn, fastrand::u64(..))?;
    let (faults, mut memory) = (duration.0 / INTERVAL.0, Vec::new());
    let flows = lab.measure_during(&lab.bounds()?, |lab, start| {
        for number in 0..faults {
            system::pause_until(start + INTERVAL * number)?;
            WATCHED.iter().try_for_each(|router| check_balance(lab, router))?;
            let resident = |name: &&str| {
                system::resident_bytes(lab.routers.pid(name).context("a router is gone")?)
            };
            memory.push(WATCHED.iter().map(resident).collect::<Result<Vec<u64>>>()?);
            inject(lab, &scenario, number)?;
        }
        Ok(())
    })?;
    lab.wait_until_ready()?;
    lab.routers.running().iter().try_for_each(|router| check_balance(&lab, router))?;
    figures.add("faults", faults as f64);
    for flow in &flows {
        ensure!(flow.duplicates == 0, "{} had duplicates", flow.name);
        for (what, count) in
            [("sent", flow.sent), ("received", flow.received), ("reordered", flow.reordered)]
        {
            figures.add(format!("{}_{what}", flow.name), count as f64);
        }
    }
    for (index, router) in WATCHED.iter().enumerate() {
        // Each third's highest reading, so that the moment of a reload does not decide.
        let peaks: Vec<u64> = memory
            .chunks(memory.len().div_ceil(3).max(1))
            .filter_map(|part| part.iter().map(|it| it[index]).max())
            .collect();
        for (third, peak) in (1..).zip(&peaks) {
            figures.add(format!("{router}_peak_bytes_in_third_{third}"), *peak as f64);
        }
        ensure!(
            peaks.iter().all(|peak| *peak <= peaks[0] + ALLOWED_GROWTH),
            "the memory of {router} grew: {peaks:?}"
        );
    }
    Ok(())
}
