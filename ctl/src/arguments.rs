//! The command line.

use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};
use ldn_api::config::DEFAULT_SOCKET;
use ldn_api::flow::{Class, Flow, Pacing};
use ldn_api::net::{LinkLabel, PortRange, Prefix, Protocol, parse_code};
use ldn_api::units::{Bytes, Nanos, Rate};

use crate::fleet::{ApplyArguments, DiscoverArguments, TraceArguments};
use crate::init::InitArguments;
use crate::learn::LearnArguments;
use crate::planning::{AmendArguments, PlanArguments, RebalanceArguments};
use crate::watch::{CaptureArguments, MetricsArguments, TopArguments};

/// Plans flows, installs them, and shows and changes running LDN routers.
#[derive(Parser)]
#[command(name = "ldnctl", version)]
pub struct Arguments {
    /// The router's control socket
    #[arg(long, global = true, env = "LDN_SOCKET", default_value = DEFAULT_SOCKET)]
    pub socket: PathBuf,
    /// Print JSON, with times in nanoseconds and rates in bits a second
    #[arg(long, global = true)]
    pub json: bool,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Write a first configuration from this host's interfaces
    Init(InitArguments),
    /// Show the router, its clock and its ports
    Status,
    /// Show or set how neighbours' cycles map to this router's
    #[command(subcommand)]
    Map(MapCommand),
    /// Add, remove or list the flows that enter here
    #[command(subcommand)]
    Flow(FlowCommand),
    /// Show packets, drops by reason, and the gates' lateness
    Stats,
    /// Watch ports, cycle fill, mappings, flows, lateness and drops
    Top(TopArguments),
    /// Print Prometheus metrics, or serve them
    Metrics(MetricsArguments),
    /// Write the packets that the router handles as pcapng, with their cycles and drop reasons
    Capture(CaptureArguments),
    /// Follow one packet of a flow, and show each hop's cycle and delay against the plan
    Trace(TraceArguments),
    /// Find the streams in a capture, or on a port, and write a flows file that covers them
    Learn(Box<LearnArguments>),
    /// Show what a network file holds, and what it lacks
    Inspect { network: PathBuf },
    /// Decide which flows fit a network, and on which paths
    Plan(Box<PlanArguments>),
    /// Add flows to a plan or take some out, without moving the others
    Amend(AmendArguments),
    /// Move flows off links that are too full or have failed; `apply` then makes the moves
    Rebalance(RebalanceArguments),
    /// Ask routers for their ports, neighbours and delays, and write the network file
    Discover(DiscoverArguments),
    /// Install a plan on its routers, all or nothing
    Apply(ApplyArguments),
    /// Join standard input and output to the control socket; the other commands run it through ssh
    Relay,
    /// Check this host and its links, measure its wake-up jitter, and recommend a cycle and a margin
    Doctor(crate::doctor::Options),
}

#[derive(Subcommand)]
pub enum MapCommand {
    /// Show each core port's neighbour, offset, delay, slack and lock state
    Show,
    /// Fix a port's mapping by hand
    Set {
        port: String,
        /// What to add to the neighbour's cycle label, modulo 65536
        offset: u16,
    },
    /// Use the mapping that probes give, on one port or on all
    Learn { port: Option<String> },
}

#[derive(Subcommand)]
pub enum FlowCommand {
    /// Admit a flow, if it fits its port
    Add(Box<FlowArguments>),
    /// Remove a flow; its packets go to the kernel again
    Remove { name: String },
    /// List the flows, with their reservations and counters
    List,
}

#[derive(Args)]
pub struct FlowArguments {
    name: String,
    /// The destination address or prefix
    #[arg(long, visible_alias = "dst", value_name = "PREFIX")]
    destination: Prefix,
    /// The source address or prefix
    #[arg(long, visible_alias = "src", value_name = "PREFIX")]
    source: Option<Prefix>,
    /// udp, tcp, or any protocol's number
    #[arg(long)]
    protocol: Option<Protocol>,
    /// A port, or a range such as 5000-5010
    #[arg(long, visible_alias = "dport", value_name = "PORTS")]
    destination_port: Option<PortRange>,
    /// A port, or a range
    #[arg(long, visible_alias = "sport", value_name = "PORTS")]
    source_port: Option<PortRange>,
    /// DSCP values, separated by commas
    #[arg(long, value_delimiter = ',')]
    dscp: Vec<u8>,
    /// The SPI of esp or ah, such as 0xc1a2b3d4
    #[arg(long, value_parser = parse_code)]
    spi: Option<u32>,
    /// The flow label of IPv6
    #[arg(long, value_parser = parse_code, value_name = "LABEL")]
    flow_label: Option<u32>,
    /// The VLAN in which the flow arrives [default: none]
    #[arg(long, value_name = "ID")]
    vlan: Option<u16>,
    /// The edge port on which the flow arrives [default: any]
    #[arg(long, value_name = "PORT")]
    in_port: Option<String>,
    /// Where flows overlap, the highest priority wins
    #[arg(long, default_value_t = 0)]
    priority: u8,
    /// The long-run rate of IP packets, such as 10Mbps
    #[arg(long, required_unless_present = "period")]
    rate: Option<Rate>,
    /// In place of a rate: the time from one packet to the next, such as 250us
    #[arg(long, value_name = "TIME", conflicts_with = "rate")]
    period: Option<Nanos>,
    /// How far the sender strays from its schedule; the burst grows to cover that
    #[arg(long, value_name = "TIME")]
    sender_jitter: Option<Nanos>,
    /// How much excess is carried, as time at the flow's rate; 0 drops it all [default: 50ms]
    #[arg(long, value_name = "TIME")]
    patience: Option<Nanos>,
    /// Refuse the flow unless its jitter bound is at most this
    #[arg(long, value_name = "TIME")]
    max_jitter: Option<Nanos>,
    /// The largest IP packet, such as 1228B
    #[arg(long, value_name = "SIZE")]
    max_packet: Bytes,
    /// Smaller packets are charged as this size [default: the largest]
    #[arg(long, value_name = "SIZE")]
    min_packet: Option<Bytes>,
    /// The largest burst [default: one packet]
    #[arg(long, value_name = "SIZE")]
    burst: Option<Bytes>,
    /// Largest packets to reserve in each cycle [default: a whole burst]
    #[arg(long, value_name = "PACKETS")]
    per_cycle: Option<u64>,
    /// The label of each router's out-port, this one first [default: follow the routes]
    #[arg(long, value_delimiter = ',', value_name = "LABELS")]
    path: Vec<u16>,
    /// Put the flow in the deadline class, with this time for each packet
    #[arg(long, value_name = "TIME")]
    budget: Option<Nanos>,
}

impl TryFrom<FlowArguments> for Flow {
    type Error = anyhow::Error;
    fn try_from(given: FlowArguments) -> anyhow::Result<Self> {
        let (mut flow, mut pacing) = (Self::default(), Pacing::default());
        (pacing.rate, pacing.period) = (given.rate, given.period);
        (pacing.burst, pacing.sender_jitter) = (given.burst, given.sender_jitter);
        (flow.rate, flow.burst) =
            pacing.resolve(given.max_packet).map_err(|fault| anyhow::anyhow!(fault.message))?;
        (flow.patience, flow.max_jitter) = (given.patience, given.max_jitter);
        flow.name = given.name;
        flow.matches.destination = Some(given.destination);
        flow.matches.source = given.source;
        flow.matches.protocol = given.protocol;
        flow.matches.destination_port = given.destination_port;
        flow.matches.source_port = given.source_port;
        flow.matches.dscp = given.dscp;
        flow.matches.spi = given.spi;
        flow.matches.flow_label = given.flow_label;
        flow.matches.vlan = given.vlan;
        flow.matches.in_port = given.in_port;
        flow.matches.priority = given.priority;
        flow.max_packet = given.max_packet;
        flow.min_packet = given.min_packet;
        flow.per_cycle = given.per_cycle;
        flow.path = given.path.into_iter().map(LinkLabel).collect();
        flow.class = given.budget.map(|budget| Box::new(Class::Deadline { budget, to: None }));
        Ok(flow)
    }
}
