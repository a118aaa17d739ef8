//! Measurements of real time. `docs/performance.md` gives each one's method and figures.

mod chain;
mod classifier;
mod cpu;
mod drain;
mod engine;
mod figures;
mod forward;
mod forwarders;
mod frames;
mod gates;
mod generator;
mod planner;
mod rig;
mod row;
mod scenarios;
mod soak;
mod throughput;

use anyhow::Result;
use clap::{Args, Subcommand};
use figures::Figures;
use ldn_api::source::Source;
use ldn_api::units::Nanos;

use crate::scenario::{Overrides, Scenario};

#[derive(Args)]
pub struct Benchmark {
    /// How often to measure each figure. The median is reported, with the least and the most
    #[arg(long, global = true, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..=1_000))]
    runs: u32,
    #[command(subcommand)]
    kind: Kind,
}

#[derive(Subcommand)]
enum Kind {
    /// Packets a second through the engine alone, with frames in memory
    Engine,
    /// Packets a second through a core router on veth, beside dpdk-testpmd and the kernel
    Forward,
    /// The CPU time for a small packet across four forwarders: LDN's that pack, dpdk-testpmd, and the kernel
    Chain {
        #[arg(long, default_value = "500us")]
        cycle: Nanos,
    },
    /// The highest rate that each of `forward`'s contestants forwards with no loss
    Lossless,
    /// The highest rate at which 99.9% of packets are on time, in a core router and in a line of four
    Throughput {
        #[arg(long, default_value = "500us")]
        cycle: Nanos,
        /// How long each rate is tried
        #[arg(long, default_value = "1s")]
        duration: Nanos,
    },
    /// What the classifier costs traffic that is not ours
    Classifier,
    /// How late a spinning router's gates open, beside an empty loop
    Gates {
        /// Where the router stores the flows that are added. On a disk, each waits for a flush
        #[arg(long, default_value = "/dev/shm", value_name = "FOLDER")]
        state: std::path::PathBuf,
    },
    /// The share of packets within the bound in `line`
    Line,
    /// LDN beside plain Linux on a bottleneck, and what best-effort TCP gets there
    Contention {
        /// How long each contestant carries traffic [default: 10s, and 5s for TCP]
        #[arg(long)]
        duration: Option<Nanos>,
    },
    /// A router's CPU time and memory, the cost of a second worker, and the time for a restart
    Footprint,
    /// What the planner accepts at several link rates and deadlines, and its time and memory
    Plan(planner::Instance),
    /// The spread of a constant latency in `smooth`, beside the same flow without it
    Smooth,
    /// One long run with faults throughout; fails if memory grows or frames leak
    Soak {
        #[arg(long, default_value = "15min")]
        duration: Nanos,
    },
}

impl Benchmark {
    pub fn run(self, json: bool) -> Result<String> {
        let runs = self.runs;
        let figures = match self.kind {
            Kind::Engine => Figures::measure(runs, engine::round),
            Kind::Forward => forward::saturated(runs),
            Kind::Chain { cycle } => chain::run(runs, cycle),
            Kind::Lossless => forward::lossless(runs),
            Kind::Throughput { cycle, duration } => {
                Figures::measure(runs, |round| throughput::round(cycle, duration, round))
            }
            Kind::Classifier => Figures::measure(runs, classifier::round),
            Kind::Gates { state } => Figures::measure(runs, |round| gates::round(&state, round)),
            Kind::Line => Figures::measure(runs, scenarios::line),
            Kind::Contention { duration } => {
                Figures::measure(runs, |round| scenarios::contention(duration, round))
            }
            Kind::Footprint => Figures::measure(runs, scenarios::footprint),
            Kind::Plan(instance) => Figures::measure(runs, |round| instance.round(round)),
            Kind::Smooth => Figures::measure(runs, scenarios::smooth),
            Kind::Soak { duration } => Figures::measure(1, |round| soak::run(duration, round)),
        }?;
        Ok(if json { serde_json::to_string_pretty(&figures.json())? } else { figures.table() })
    }
}

fn scenario(text: &str, cycle: Option<Nanos>, duration: Option<Nanos>) -> Result<Scenario> {
    Scenario::parse(&Source::new("benchmark", text), Overrides { cycle, duration, seed: None })
}

/// The nth of many small flows, each with an address and a port of its own.
fn numbered_flow(n: u32) -> ldn_api::flow::Flow {
    use ldn_api::units::{Bytes, Rate};
    let mut flow = ldn_api::flow::Flow::default();
    flow.name = format!("flow{n}");
    flow.matches.source = Some(std::net::IpAddr::from([198, 18, 0, 2]).into());
    flow.matches.destination =
        Some(std::net::IpAddr::from([198, 18, 1, 10 + (n / 50_000) as u8]).into());
    flow.matches.protocol = Some(ldn_api::net::Protocol::UDP);
    flow.matches.source_port = Some(9.into());
    flow.matches.destination_port = Some((10_000 + (n % 50_000) as u16).into());
    (flow.rate, flow.burst, flow.max_packet) = (Rate(1_000), Bytes(46), Bytes(46));
    flow
}
