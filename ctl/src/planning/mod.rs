//! `inspect`, `plan`, `amend` and `rebalance`, which need files and no router.

mod cycles;
mod inspect;
mod page;
mod rebalance;
mod summary;

use std::io::IsTerminal;
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, Result, anyhow};
use clap::{Args, ValueEnum};
use cycles::Comparison;
pub use inspect::inspect;
use ldn_api::config;
use ldn_api::source::Source;
use ldn_api::units::{Bytes, Nanos, Rate, Share, grouped};
use ldn_planner::import::{self, Imported};
use ldn_planner::{
    Algorithm, Assumptions, Demand, Method, Network, Plan, Planner, Progress, Strategy, plan,
};
pub use rebalance::{RebalanceArguments, rebalance};

use crate::output::{self, note};

#[derive(Args)]
pub struct PlanArguments {
    /// Our TOML, a CSV list of links, GraphML, GML or a Rocketfuel map
    network: PathBuf,
    /// TOML or CSV
    flows: PathBuf,
    /// The cycle length, such as 200us. With a list, such as 50us,100us,200us, it tries each and
    /// plans with the best [default: the file's]
    #[arg(long, value_delimiter = ',')]
    cycle: Vec<Nanos>,
    /// Take the routers' cycles to be aligned, and give each flow a slot [default: the file's]
    #[arg(long)]
    aligned: bool,
    /// The rate of links that the file gives none, such as 10Gbps
    #[arg(long, value_name = "RATE")]
    link_rate: Option<Rate>,
    /// The delay of links that have neither one nor coordinates
    #[arg(long, value_name = "TIME")]
    link_delay: Option<Nanos>,
    /// The rate of edge ports that have none. A router that lists no edge port gets one
    #[arg(long, value_name = "RATE")]
    edge_rate: Option<Rate>,
    /// The deadline of flows that have none
    #[arg(long, value_name = "TIME")]
    deadline: Option<Nanos>,
    /// The part of each cycle that may be reserved, on every port [default: the file's, or 40%]
    #[arg(long)]
    share: Option<Share>,
    /// Bytes to add to each packet in place of real framing and labels, for a study
    #[arg(long, value_name = "SIZE")]
    overhead: Option<Bytes>,
    /// How much faster a sender's clock may run [default: the file's, or 300ppm]
    #[arg(long, value_name = "SHARE")]
    clock_tolerance: Option<Share>,
    /// Every router's margin [default: the file's, or 0]
    #[arg(long, value_name = "TIME")]
    margin: Option<Nanos>,
    #[command(flatten)]
    search: Search,
    #[command(flatten)]
    outputs: Outputs,
}

#[derive(Args)]
pub struct AmendArguments {
    /// The plan to change, in place unless --output is given
    plan: PathBuf,
    /// A flow to take out, with its other direction if it has both_ways. It can be given more than once
    #[arg(long, value_name = "NAME", required_unless_present = "add")]
    remove: Vec<String>,
    /// A file of flows to fit into the room that is left
    #[arg(long, value_name = "FLOWS")]
    add: Option<PathBuf>,
    #[command(flatten)]
    search: Search,
    #[command(flatten)]
    outputs: Outputs,
}

#[derive(Clone, Copy, ValueEnum)]
enum Choice {
    /// The most rate, by column generation and randomised rounding
    Cgrr,
    /// Shortest paths, in the file's order
    Spf,
    /// The least load on a path's fullest link, by LB-DRR
    Balanced,
    /// The least delay in links and routers, which grows with their load
    Klone,
}

#[derive(Clone, Copy, ValueEnum)]
enum RateChoice {
    /// The least total rate
    Exact,
    /// Equal rates if they will do, and otherwise exact
    ThreePronged,
    /// The same rate on every link
    Era,
    /// The shortest of the widest paths
    SwpfUra,
    /// The widest of the shortest paths
    WspfUra,
}

#[derive(Args)]
struct Search {
    #[arg(long, value_enum, default_value_t = Choice::Cgrr)]
    algorithm: Choice,
    /// How flows of the rate class get their paths and rates
    #[arg(long, value_enum, default_value_t = RateChoice::Exact)]
    rate_strategy: RateChoice,
    /// For `balanced`: the bytes of load that one more link is worth [default: 100]
    #[arg(long, value_name = "K")]
    hop_cost: Option<u64>,
    /// The same seed gives the same plan, unless the time limit cuts the search short
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Stop searching after this long, and make a plan of what has been found
    #[arg(long, value_name = "TIME")]
    time_limit: Option<Nanos>,
}

#[derive(Args)]
struct Outputs {
    /// Store the plan, for `apply`, `amend` and `ldn-lab sim`
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Write a row for each flow, for a spreadsheet
    #[arg(long, value_name = "FILE")]
    csv: Option<PathBuf>,
    /// Write a page with the load, the bounds and the refused flows
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
}

fn noted<T>(path: &Path, imported: Imported<T>) -> T {
    imported.notes.iter().for_each(|text| note(&format!("{}: {text}", path.display())));
    imported.value
}

fn read_flows(path: &Path, network: &Network) -> Result<Vec<Demand>> {
    Ok(noted(path, import::flows(&Source::read(path)?, network)?))
}

/// Reads a stored plan, and checks that it holds together.
pub fn resume(path: &Path) -> Result<Planner> {
    let plan = Plan::parse(&Source::read_up_to(path, plan::FILE_BYTES)?)?;
    Planner::resume(plan).map_err(|cause| anyhow!("{}: {cause}", path.display()))
}

pub fn plan(given: PlanArguments, json: bool) -> Result<String> {
    let started = Instant::now();
    given.outputs.check(&[&given.network, &given.flows])?;
    let network = noted(&given.network, import::network(&Source::read(&given.network)?)?);
    let demands = read_flows(&given.flows, &network)?;
    note_gaps(&network, &demands, &given);
    let plan_for = |cycle, network, demands, started| {
        let planner = Planner::new(network, given.assumptions(cycle));
        let mut planner =
            planner.map_err(|cause| anyhow!("{}: {cause}", given.network.display()))?;
        let admitted = given.search.admit(&mut planner, demands, started);
        admitted.with_context(|| given.flows.display().to_string()).map(|()| planner)
    };
    if given.cycle.len() <= 1 {
        let planner = plan_for(given.cycle.first().copied(), network, demands, started)?;
        return given.outputs.deliver(&planner, json);
    }
    let (comparison, planner) = Comparison::new(&given.cycle, |cycle| {
        plan_for(Some(cycle), network.clone(), demands.clone(), Instant::now())
    })?;
    let text = given.outputs.deliver(&planner, json)?;
    if json {
        note(&format!("of the cycles that were tried, {} is recommended", planner.model().cycle));
        return comparison.add_to(&text);
    }
    Ok(format!("{}\n\n{text}", comparison.render()))
}

impl PlanArguments {
    fn assumptions(&self, cycle: Option<Nanos>) -> Assumptions {
        let mut it = Assumptions::default();
        (it.cycle, it.aligned, it.share, it.margin) =
            (cycle, self.aligned, self.share, self.margin);
        (it.link_rate, it.link_delay) = (self.link_rate, self.link_delay);
        (it.edge_rate, it.deadline) = (self.edge_rate, self.deadline);
        (it.overhead, it.clock_tolerance) = (self.overhead, self.clock_tolerance);
        it
    }
}

pub fn amend(mut given: AmendArguments, json: bool) -> Result<String> {
    let started = Instant::now();
    given.outputs.check(&Vec::from_iter(&given.add))?;
    for output in given.outputs.csv.iter().chain(&given.outputs.report) {
        ldn_host::file::check_target(output, &[&given.plan])?;
    }
    let mut planner = resume(&given.plan)?;
    // Of a pair whose directions are both named, the first takes the second with it.
    let is_gone = |at: usize, name: &str| {
        planner.other_direction(name).is_some_and(|it| given.remove[..at].iter().any(|to| to == it))
    };
    let names = given.remove.iter().enumerate().filter(|(at, name)| !is_gone(*at, name));
    for (_, name) in names.collect::<Vec<_>>() {
        planner.remove(name).map_err(|cause| anyhow!("{}: {cause}", given.plan.display()))?;
    }
    if let Some(path) = &given.add {
        let demands = read_flows(path, planner.network())?;
        given
            .search
            .admit(&mut planner, demands, started)
            .with_context(|| path.display().to_string())?;
    }
    given.outputs.output.get_or_insert(given.plan);
    given.outputs.deliver(&planner, json)
}

/// Points out what a plan can do without, but then does not cover.
fn note_gaps(network: &Network, demands: &[Demand], given: &PlanArguments) {
    let unbounded =
        demands.iter().filter(|demand| demand.deadline.or(given.deadline).is_none()).count();
    if unbounded > 0 {
        note(&format!(
            "flows with no deadline ({}) may take any path; --deadline gives them one",
            grouped(unbounded as u64)
        ));
    }
    let bare =
        network.nodes.iter().filter(|node| node.edge_ports.is_empty()).map(|node| &node.name);
    let bare: std::collections::HashSet<&String> = bare.collect();
    if given.edge_rate.is_none()
        && given.overhead.is_none()
        && demands.iter().flat_map(Demand::listeners).any(|it| bare.contains(&it.to))
    {
        note(
            "flows end at routers that list no edge port, so room there is not checked; --edge-rate gives them one",
        );
    }
    if given.link_rate.is_some() && network.links.iter().any(|link| link.port.rate.is_some()) {
        note("links that the file gives a rate keep it; --link-rate is for the others");
    }
    let is_retimed = network.cycle.is_some_and(|file| given.cycle.iter().any(|&it| it != file));
    let heeds_waits = !network.aligned && !given.aligned;
    if is_retimed && heeds_waits && network.links.iter().any(|link| link.wait.is_some()) {
        note("the file's waits are those of its own cycle; remove them to plan for another");
    }
    let default = network.cycle.map(config::default_hysteresis);
    if is_retimed && network.nodes.iter().any(|node| node.hysteresis == default) {
        note(
            "the file's hysteresis is the default for its own cycle; once the routers have another, run `ldnctl discover` and plan again",
        );
    }
}

impl Search {
    fn admit(&self, planner: &mut Planner, demands: Vec<Demand>, started: Instant) -> Result<()> {
        let mut method = Method::default();
        (method.seed, method.hop_cost) = (self.seed, self.hop_cost);
        method.algorithm = match self.algorithm {
            Choice::Cgrr => Algorithm::Cgrr,
            Choice::Spf => Algorithm::Spf,
            Choice::Balanced => Algorithm::Balanced,
            Choice::Klone => Algorithm::Klone,
        };
        method.rate_strategy = match self.rate_strategy {
            RateChoice::Exact => Strategy::Exact,
            RateChoice::ThreePronged => Strategy::ThreePronged,
            RateChoice::Era => Strategy::Era,
            RateChoice::SwpfUra => Strategy::SwpfUra,
            RateChoice::WspfUra => Strategy::WspfUra,
        };
        let (is_watched, mut was_cut) = (std::io::stderr().is_terminal(), false);
        let admitted = planner.admit(demands, method, &mut |Progress { round, reached, upper_bound, .. }| {
            if is_watched {
                eprint!("\r\x1b[Kround {round}: {reached:.2} of at most {upper_bound:.2}, after {:.1?}", started.elapsed());
            }
            was_cut = self.time_limit.is_some_and(|limit| started.elapsed() >= limit.into());
            !was_cut
        });
        if is_watched {
            eprint!("\r\x1b[K");
        }
        if was_cut {
            note("the time limit ended the search, so a longer one may accept more");
        }
        admitted.map_err(anyhow::Error::msg)
    }
}

impl Outputs {
    fn check(&self, inputs: &[&PathBuf]) -> Result<()> {
        for output in [&self.output, &self.csv, &self.report].into_iter().flatten() {
            ldn_host::file::check_target(output, inputs)?;
        }
        Ok(())
    }

    fn deliver(&self, planner: &Planner, json: bool) -> Result<String> {
        let plan = planner.plan();
        let text = if json || self.output.is_some() { plan.json() } else { String::new() };
        if let Some(path) = &self.output {
            output::write(path, &format!("{text}\n"))?;
        }
        if let Some(path) = &self.csv {
            output::write(path, &summary::csv(&plan))?;
        }
        if let Some(path) = &self.report {
            output::write(path, &page::html(planner, &plan)?)?;
        }
        Ok(if json { text } else { summary::render(planner, &plan) })
    }
}
