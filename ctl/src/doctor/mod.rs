//! `ldnctl doctor`: whether this host can run a router, and with which cycle. It changes nothing.

mod checks;
mod jitter;
mod xdp_features;

use std::path::PathBuf;

use anyhow::Result;
use checks::{Check, Verdict};
use jitter::Timing;
use ldn_api::config::{Config, PollMode};
use ldn_api::source::Source;
use ldn_api::units::{Nanos, Share};
use serde::Serialize;

use crate::tables::word;
use ldn_host::terminal::table;

#[derive(clap::Args)]
pub struct Options {
    /// The interfaces to check [default: the configuration's ports, or else all Ethernet ones]
    interfaces: Vec<String>,
    /// Take the ports, CPU, poll mode and cycle from this configuration
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The CPU to measure [default: the last]
    #[arg(long)]
    cpu: Option<usize>,
    /// Measure a loop that spins, not one that sleeps
    #[arg(long)]
    spin: bool,
    /// Recommend a margin for this cycle
    #[arg(long)]
    cycle: Option<Nanos>,
    /// The share of gates that may open too late
    #[arg(long, default_value = "0.1%", value_name = "SHARE")]
    miss_rate: Share,
    /// How long to measure. Rare stalls need minutes to show
    #[arg(long, default_value = "5s")]
    duration: Nanos,
}

#[derive(Serialize)]
pub struct Diagnosis {
    checks: Vec<Check>,
    #[serde(flatten)]
    timing: Timing,
}

pub fn examine(options: Options) -> Result<Diagnosis> {
    let config = options.config.map(|path| Config::parse(&Source::read(&path)?)).transpose()?;
    let poll = config.as_ref().map(|config| &config.poll);
    let last_cpu = ldn_host::thread::cpus()?.pop().unwrap_or_default();
    let cpu = options.cpu.or_else(|| poll?.cpus.first().copied()).unwrap_or(last_cpu);
    let mode =
        if options.spin { PollMode::Spin } else { poll.map(|poll| poll.mode).unwrap_or_default() };
    let interfaces = match &config {
        _ if !options.interfaces.is_empty() => options.interfaces,
        Some(config) => config.ports.iter().map(|port| port.name.clone()).collect(),
        None => ldn_host::interface::ethernet()?,
    };
    let wishes = jitter::Wishes {
        cycle: options.cycle.or(config.as_ref().map(|config| config.cycle)),
        share: config
            .iter()
            .flat_map(|config| &config.ports)
            .map(|port| port.share)
            .max()
            .unwrap_or(ldn_api::config::DEFAULT_SHARE),
        miss_rate: options.miss_rate,
    };
    let mut checks = checks::host(cpu);
    checks.extend(interfaces.iter().flat_map(|name| checks::interface(name)));
    Ok(Diagnosis { checks, timing: jitter::measure(cpu, mode, options.duration, wishes)? })
}

impl Diagnosis {
    /// Whether nothing would stop a router.
    pub fn is_healthy(&self) -> bool {
        self.checks.iter().all(|check| check.verdict != Verdict::Fail)
    }

    pub fn render(&self) -> String {
        let Timing { wake_up, cycles, recommendation } = &self.timing;
        let checks = self.checks.iter().map(|check| {
            let cure = check.cure.as_ref().map(|cure| format!("; {cure}")).unwrap_or_default();
            [word(check.verdict), check.name.clone(), format!("{}{cure}", check.finding)]
        });
        let percent = |rate: f64| format!("{:.3}%", rate * 100.0);
        let rows = cycles.iter().map(|it| {
            [
                it.cycle_ns.to_string(),
                percent(it.miss_rate_without_margin),
                it.margin_ns.to_string(),
                percent(it.miss_rate),
            ]
        });
        let egress = match recommendation.margin_ns {
            Nanos(0) => String::new(),
            _ => format!(
                " No margin follows an egress gateway, so expect {} there.",
                percent(recommendation.miss_rate_without_margin)
            ),
        };
        format!(
            "{}\n\nWake-up lateness on CPU {} (mode {}{}), over {} gates: p50 {:.1}, p99 {:.1}, p99.9 {:.1}, max {:.1}\n\n{}\n\n\
             Recommended: cycle = \"{}\", margin = \"{}\". Expect {} of gates to miss at each router.{egress}",
            table(["", "CHECK", "FINDING"], checks),
            wake_up.cpu,
            word(wake_up.poll),
            if wake_up.real_time { ", real-time" } else { "" },
            wake_up.count,
            wake_up.p50_ns,
            wake_up.p99_ns,
            wake_up.p999_ns,
            wake_up.max_ns,
            table(["CYCLE", "MISSES", "MARGIN NEEDED", "MISSES WITH IT"], rows),
            recommendation.cycle_ns,
            recommendation.margin_ns,
            percent(recommendation.miss_rate),
        )
    }
}
