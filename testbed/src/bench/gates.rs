//! How late a spinning router's gates open, beside an empty loop on the same CPU.
//!
//! The two take turns in short slices, because a shared machine's noise comes and goes.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Result;
use ldn_api::control::{Client, Request, Stats};
use ldn_api::units::Nanos;
use ldn_host::{clock, thread};
use serde_json::Value;

use super::figures::Figures;
use crate::lab::Lab;
use crate::lab::site::Site;
use crate::scenario::Contestant;
use crate::system;

const SLICE: Nanos = Nanos(60_000_000);
const SLICES: usize = 30;
/// Time for the router to catch up after it was stopped.
const RECOVERY: Nanos = Nanos(25_000_000);
/// Two bursts.
const USUALLY_QUEUED: usize = 4;
const MILLISECOND: Nanos = Nanos(1_000_000);
/// The routes that are added and removed, over and over.
const CHURN: u32 = 500;

/// Counts by lateness.
type Histogram = BTreeMap<Nanos, i64>;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Load {
    Quiet,
    /// 1,000 flows added a second, and 100 requests for statistics.
    Control,
    Routes,
}

fn quantile(histogram: &Histogram, permille: i64) -> f64 {
    let mut left = histogram.values().sum::<i64>() * permille / 1_000;
    let found = histogram.iter().find(|&(_, count)| {
        left -= count;
        left < 0
    });
    found.map_or(f64::NAN, |(lateness, _)| lateness.0 as f64)
}

/// The lateness of each boundary, for a loop that only reads the clock.
fn spin(cycle: Nanos) -> Vec<Nanos> {
    let mut samples = vec![Nanos(0); (SLICE.0 / cycle.0) as usize];
    let (mut boundary, mut now) = (clock::now(), Nanos(0));
    for sample in &mut samples {
        boundary = boundary + cycle;
        while now < boundary {
            now = clock::now();
        }
        *sample = Nanos(now.0 - boundary.0);
    }
    samples
}

fn add_lateness(site: &Site, sign: i64, histogram: &mut Histogram) -> Result<()> {
    for (lateness, count) in site.ask::<Stats>("r", &Request::Stats)?.gate_lateness_ns.buckets {
        *histogram.entry(lateness).or_default() += sign * count as i64;
    }
    Ok(())
}

/// Waits until the router has worked off what came while we had it stopped. That lateness is ours.
fn recover(site: &Site) -> Result<()> {
    loop {
        system::pause(RECOVERY.into())?;
        let stats: Stats = site.ask("r", &Request::Stats)?;
        if stats.frames.queued <= USUALLY_QUEUED {
            return Ok(());
        }
    }
}

/// Loads the router's slow side from `start` for one slice. Returns the changes that it made.
fn disturb(site: &Site, load: Load, start: Nanos, made: u32) -> Result<u32> {
    let (mut client, mut count) = (Client::connect(&site.socket("r"))?, 0);
    while load != Load::Quiet && clock::now() < start + SLICE {
        if load == Load::Routes {
            let mut script = String::new();
            for (verb, n) in
                ["add", "delete"].into_iter().flat_map(|verb| (0..CHURN).map(move |n| (verb, n)))
            {
                writeln!(
                    script,
                    "route {verb} 198.19.{}.{} via 198.18.1.2",
                    128 + n / 256,
                    n % 256
                )?;
            }
            site.batch("r", "ip", &script)?;
            count += 2 * CHURN;
            continue;
        }
        client.ask::<Value>(&Request::FlowAdd {
            flow: Box::new(super::numbered_flow(made + count)),
        })?;
        if count % 10 == 0 {
            client.ask::<Value>(&Request::Stats)?;
        }
        count += 1;
        system::pause_until(start + MILLISECOND * count.into())?;
    }
    system::pause_until(start + SLICE).map(|()| count)
}

/// Restarts the router with its stored changes in `folder`, and returns the file.
fn move_state(lab: &mut Lab, folder: &Path) -> Result<PathBuf> {
    let (own, state) =
        (lab.site.node_folder("r"), folder.join(format!("ldn-lab-{}.state", std::process::id())));
    let mut config: toml::Table = fs::read_to_string(own.join("ldnd.toml"))?.parse()?;
    config["control"]["state"] = state.to_string_lossy().as_ref().into();
    fs::write(own.join("ldnd.toml"), config.to_string())?;
    lab.routers.start("r", &mut lab.site)?;
    lab.wait_until_ready().map(|()| state)
}

fn at_cycle(cycle: Nanos, state_folder: &Path, figures: &mut Figures) -> Result<()> {
    // A packet waits behind about one gate in four. The rate is high so that the added flows fit.
    let text = format!(
        "version = 1\ncycle = '{cycle}'\nhost = [{{ name = 'a' }}, {{ name = 'b' }}]\nrouter = [{{ name = 'r', poll = 'spin' }}]\n\
         link = [{{ between = ['a', 'r'] }}, {{ between = ['r', 'b'], rate = '800Gbps' }}]\n\
         flow = [{{ name = 'hp', from = 'a', to = 'b', port = 1, payload = '100B', burst = 2, packets_per_second = {} }}]",
        Nanos::SECOND.0 / cycle.0 / 3
    );
    let scenario = super::scenario(&text, None, Some((SLICE * 4 + RECOVERY * 3) * SLICES as u64))?;
    let cpus = thread::cpus()?;
    let mut lab = Lab::start(&scenario, Site::temporary()?, Contestant::Ldn, 1)?;
    let loads = [("quiet", Load::Quiet), ("control", Load::Control), ("routes", Load::Routes)];
    let (mut empty, mut measured) = (Histogram::new(), loads.map(|_| (Histogram::new(), 0)));
    let state = move_state(&mut lab, state_folder)?;
    let take_turns = |lab: &Lab| {
        for _ in 0..SLICES {
            for ((_, load), (histogram, changes)) in loads.iter().zip(&mut measured) {
                add_lateness(&lab.site, -1, histogram)?;
                *changes += disturb(&lab.site, *load, clock::now(), *changes)?;
                add_lateness(&lab.site, 1, histogram)?;
            }
            lab.routers.freeze("r", true)?;
            let samples = system::on_cpu(cpus[cpus.len() - 1], || Ok(spin(cycle)))?;
            lab.routers.freeze("r", false)?;
            samples.into_iter().for_each(|lateness| *empty.entry(lateness).or_default() += 1);
            recover(&lab.site)?;
        }
        Ok(())
    };
    let outcome = lab.measure_during(&[None], |lab, start| {
        system::pause_until(start)?;
        system::on_cpu(cpus[0], || { take_turns }(lab))
    });
    // It is absent if the run failed before the first change.
    let _ = fs::remove_file(state);
    outcome?;
    for (level, permille) in [("p50", 500), ("p99", 990), ("p999", 999)] {
        figures.add(format!("{cycle}_empty_loop_{level}_ns"), quantile(&empty, permille));
        for ((name, _), (histogram, _)) in loads.iter().zip(&measured) {
            figures.add(format!("{cycle}_{name}_{level}_ns"), quantile(histogram, permille));
            if permille > 500 {
                figures.add(
                    format!("{cycle}_{name}_{level}_ratio"),
                    quantile(histogram, permille) / quantile(&empty, permille),
                );
            }
        }
    }
    for ((name, _), (_, changes)) in loads.iter().zip(&measured).skip(1) {
        figures.add(
            format!("{cycle}_{name}_changes_a_second"),
            f64::from(*changes) * 1e9 / (SLICE * SLICES as u64).0 as f64,
        );
    }
    Ok(())
}

pub fn round(state_folder: &Path, figures: &mut Figures) -> Result<()> {
    [20_000, 50_000, 100_000]
        .into_iter()
        .try_for_each(|cycle| at_cycle(Nanos(cycle), state_folder, figures))
}
