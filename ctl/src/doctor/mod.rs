//! `ldnctl doctor`: whether this host can run a router, and with which cycle. It changes nothing.
//!
//! `facts` reads the host, and `judge` says what is wrong with it. So the judgement can be tested
//! for cards that are not at hand.

mod check;
mod facts;
mod jitter;
mod judge;

use std::path::{Path, PathBuf};

use anyhow::Result;
use check::{Check, Verdict};
use facts::{Host, Interface, Router};
use jitter::Timing;
use judge::Intent;
use ldn_api::config::{Config, DEFAULT_SHARE, DEFAULT_SOCKET, PollMode};
use ldn_api::source::Source;
use ldn_api::units::{Nanos, Share};
use serde::Serialize;

use crate::tables::word;
use ldn_host::terminal::table;

/// What the host is judged for if no cycle is known. `ldnctl init` tries it first.
const USUAL_CYCLE: Nanos = Nanos(200_000);
/// The configuration that the unit gives `ldnd`.
const USUAL_FILE: &str = "/etc/ldn/ldnd.toml";

#[derive(clap::Args)]
pub struct Options {
    /// The interfaces to check [default: the configuration's or the running router's ports, or else
    /// all Ethernet ones]
    interfaces: Vec<String>,
    /// Take the ports, CPUs, poll mode, cycle and socket from this configuration
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The CPU that the worker is to have [default: measure the last]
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
    /// What the running router's most variable link needs.
    link_margin_ns: Option<Nanos>,
}

pub fn examine(options: Options, socket: &Path) -> Result<Diagnosis> {
    let file = options.config.as_deref();
    let config = file.map(|path| Config::parse(&Source::read(path)?)).transpose()?;
    let config = config.as_ref();
    let is_usual = socket == Path::new(DEFAULT_SOCKET);
    let own_socket = config.filter(|_| is_usual);
    let router = Router::ask(own_socket.map_or(socket, |config| &config.control.socket));
    let status = router.as_ref().ok().map(|router| &router.status);

    let ports = config.map(|config| config.ports.clone()).unwrap_or_default();
    let pinned = config.map(|config| config.poll.cpus.clone()).unwrap_or_default();
    let workers = options.cpu.map_or(pinned, |cpu| vec![cpu]);
    let last_cpu = ldn_host::thread::cpus()?.pop().unwrap_or_default();
    let cpu = workers.first().copied().unwrap_or(last_cpu);
    let mode = (options.spin.then_some(PollMode::Spin))
        .or(config.map(|config| config.poll.mode))
        .or(status.map(|status| status.poll));
    let cycle = (options.cycle)
        .or(config.map(|config| config.cycle))
        .or(status.map(|status| status.cycle_ns));
    let margin = config.map(|config| config.margin).or(status.map(|status| status.margin_ns));
    let share = ports.iter().map(|port| port.share).max().unwrap_or(DEFAULT_SHARE);
    let wishes = jitter::Wishes { cycle, share, miss_rate: options.miss_rate };
    let timing = jitter::measure(cpu, mode.unwrap_or_default(), options.duration, wishes)?;

    let named = match status {
        _ if !options.interfaces.is_empty() => options.interfaces,
        Some(status) if config.is_none() => status.ports.iter().map(|it| it.name.clone()).collect(),
        _ => ports.iter().map(|port| port.name.clone()).collect(),
    };
    let cycle = cycle.unwrap_or(USUAL_CYCLE);
    let intent = Intent {
        cycle,
        cpu,
        workers,
        has_priority: config.is_some_and(|config| config.poll.priority.is_some()),
        ports,
        are_ports_named: !named.is_empty(),
        is_running: router.is_ok(),
        wakes_late: !timing.allows(cycle, margin.unwrap_or_default()),
    };
    let names = if named.is_empty() { ldn_host::interface::ethernet()? } else { named };
    let interfaces: Vec<_> = names.iter().map(|name| (name, Interface::read(name))).collect();
    let host = Host::read();
    let has_interrupts = interfaces.iter().flat_map(|(_, it)| it).any(|it| !it.irqs.is_empty());

    let mut checks = judge::host(&host, &intent);
    checks.push(judge::irqbalance(&host, &intent, has_interrupts));
    for (name, interface) in &interfaces {
        checks.extend(judge::interface(name, interface, &host, &intent));
    }
    let file = file.map_or(is_usual.then_some(USUAL_FILE), Path::to_str);
    checks.extend(judge::router(&router, file));
    let link_margin_ns = router.ok().and_then(|router| router.margin_needed());
    Ok(Diagnosis { checks, timing, link_margin_ns })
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
        let links = self.link_margin_ns.filter(|&margin| margin > recommendation.margin_ns);
        let links = links.map_or(String::new(), |margin| {
            format!(" That is for the host alone: its links need margin = \"{margin}\".")
        });
        format!(
            "{}\n\nWake-up lateness on CPU {} (mode {}{}), over {} gates: p50 {:.1}, p99 {:.1}, p99.9 {:.1}, max {:.1}\n\n{}\n\n\
             Recommended: cycle = \"{}\", margin = \"{}\". Expect {} of gates to miss at each router.{egress}{links}",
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
