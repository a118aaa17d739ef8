//! `ldn-lab`, which runs LDN scenarios in network namespaces or in virtual time.

mod bench;
mod display;
mod lab;
mod pacer;
mod page;
mod replay;
mod report;
mod scenario;
mod sim;
mod study;
mod system;

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use clap::{Args, Parser, Subcommand};
use lab::site::{self, Site};
use ldn_api::source::Source;
use ldn_api::units::Nanos;
use ldn_planner::{Plan, Planner};
use page::Subject;
use scenario::{Overrides, Scenario};

/// Runs LDN scenarios in network namespaces or in virtual time.
#[derive(Parser)]
#[command(name = "ldn-lab", version)]
struct Arguments {
    /// The lab that `up`, `exec` and `down` refer to, so that several can be up at once
    #[arg(long, global = true, env = "LDN_LAB", default_value = site::DEFAULT)]
    lab: String,
    /// Print JSON, with times in nanoseconds and rates in bits a second
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Args)]
struct Choice {
    /// A file, or the name of a built-in scenario (see `ldn-lab show`). `sim` also takes a plan, as PLAN.json
    scenario: String,
    #[command(flatten)]
    overrides: Overrides,
}

impl Choice {
    fn load(&self) -> Result<Scenario> {
        Scenario::load(&self.scenario, self.overrides)
    }
}

#[derive(Args)]
struct Trial {
    #[command(flatten)]
    choice: Choice,
    /// Also write a page with plots of latency and load
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
}

#[derive(Subcommand)]
enum Command {
    /// Run a scenario in namespaces, measure it, and clean up
    Run(Trial),
    /// Run a scenario, or a whole plan, in virtual time
    Sim {
        #[command(flatten)]
        trial: Trial,
        /// Run this plan. SCENARIO is then a network, which takes the place of the plan's own
        #[arg(long, value_name = "FILE")]
        plan: Option<PathBuf>,
    },
    /// Start a scenario's network and leave it running, with no traffic
    Up(Choice),
    /// Run a command inside a node; ldnctl there finds the node's router
    Exec {
        node: String,
        #[arg(required = true, trailing_var_arg = true, allow_hyphen_values = true)]
        command: Vec<OsString>,
    },
    /// Remove the lab, and end every process inside it
    Down,
    /// Print a built-in scenario to start your own from, or list them
    Show { name: Option<String> },
    /// Measure speed and timing
    Bench(bench::Benchmark),
    /// Repeat a paper's experiment
    Study(study::Study),
    #[command(hide = true)]
    KeepAwake { cpu: usize },
}

fn exec(lab: &str, node: &str, command: &[OsString]) -> Result<()> {
    let site = Site::existing(lab)?;
    ensure!(
        site.nodes().iter().any(|known| known == node),
        "there is no node {node:?}; use one of {}",
        site.nodes().join(", ")
    );
    let own_folder = std::env::current_exe()?.parent().map(ToOwned::to_owned);
    let path = std::env::var_os("PATH").unwrap_or_default();
    let mut inside = site.command(node, &command[0]);
    inside.args(&command[1..]).env(
        "PATH",
        std::env::join_paths(own_folder.into_iter().chain(std::env::split_paths(&path)))?,
    );
    inside.env("LDN_SOCKET", site.socket(node)).env("LDN_NODE", site.node_folder(node));
    inside.env("LDN_LAB_FOLDER", site.folder()).env("LDN_ROUTERS", site.socket("{}"));
    inside.envs(
        Some(("LDN_PLAN", site.folder().join("plan.json"))).filter(|(_, plan)| plan.exists()),
    );
    Err(inside.exec().into())
}

/// The plan that `sim` was given, if any.
fn plan_of(choice: &Choice, plan: Option<&Path>) -> Result<Option<Plan>> {
    let file = Path::new(&choice.scenario);
    let read = |path| Plan::parse(&Source::read_up_to(path, ldn_planner::plan::FILE_BYTES)?);
    let plan = match plan {
        Some(plan) => {
            let mut plan = read(plan)?;
            plan.network = ldn_planner::import::network(&Source::read(file)?)?.value;
            plan
        }
        None if file.extension().is_some_and(|it| it.eq_ignore_ascii_case("json")) => read(file)?,
        None => return Ok(None),
    };
    Ok(Some(plan))
}

impl Trial {
    /// Runs in namespaces, or else in virtual time, and returns what to print.
    fn run(&self, is_real: bool, plan: Option<&Path>, json: bool) -> Result<String> {
        let Self { choice, report: target } = self;
        let inputs: Vec<&Path> = [Path::new(&choice.scenario)].into_iter().chain(plan).collect();
        target.as_ref().map(|path| ldn_host::file::check_target(path, &inputs)).transpose()?;
        let plan = if is_real { None } else { plan_of(choice, plan)? };
        let shown = plan.as_ref().filter(|_| target.is_some()).cloned().map(Planner::resume);
        let (report, subject) = match plan {
            Some(plan) => {
                let shown = shown.transpose().map_err(anyhow::Error::msg)?;
                (
                    sim::planned::run(plan, choice.overrides)?,
                    shown.map(|it| Subject::Plan(it.into())),
                )
            }
            None => {
                let scenario = choice.load()?;
                let report = if is_real { lab::run(&scenario) } else { sim::run(&scenario) };
                (report?, Some(Subject::Scenario(scenario.into())))
            }
        };
        if let Some((path, subject)) = target.as_ref().zip(subject) {
            let name = inputs[0].file_name().unwrap_or_default().display();
            let title = format!(
                "{name}, {}",
                if is_real { "on real routers in namespaces" } else { "in virtual time" }
            );
            ldn_host::file::replace(path, page::html(&title, &subject, &report).as_bytes(), 0o666)
                .with_context(|| format!("cannot write {}", path.display()))?;
        }
        Ok(if json { serde_json::to_string_pretty(&report)? } else { display::render(&report) })
    }
}

fn show(name: Option<&str>) -> Result<String> {
    match name {
        Some(name) => scenario::built_in(name)
            .map(|text| text.trim_end().into())
            .ok_or_else(|| scenario::unknown(name)),
        None => Ok(scenario::BUILT_IN.map(|(name, _)| name).join("\n")),
    }
}

/// What to print.
fn run(Arguments { lab, json, command }: Arguments) -> Result<Option<String>> {
    if matches!(command, Command::Run(_) | Command::Up(_) | Command::Down | Command::Bench(_)) {
        system::catch_interrupts()?;
    }
    match command {
        Command::Run(trial) => trial.run(true, None, json).map(Some),
        Command::Sim { trial, plan } => trial.run(false, plan.as_deref(), json).map(Some),
        Command::Up(choice) => lab::up(&choice.load()?, &lab).map(|()| None),
        Command::Exec { node, command } => exec(&lab, &node, &command).map(|()| None),
        Command::Down => site::down(&lab).map(|()| None),
        Command::Show { name } => show(name.as_deref()).map(Some),
        Command::Bench(benchmark) => benchmark.run(json).map(Some),
        Command::Study(study) => study.run(json).map(Some),
        Command::KeepAwake { cpu } => system::keep_awake(cpu).map(|()| None),
    }
}

/// Says what is wrong with a scenario that names no other file. Whatever passes can be given to
/// routers, and a panic here is a gap in the checks.
pub fn check_scenario(source: &Source) -> Result<()> {
    let scenario = Scenario::parse(source, Overrides::default())?;
    scenario.bounds(|_, _| (Nanos(0), 0)).expect("a valid scenario has valid routers");
    Ok(())
}

/// The whole program. It reads the command line, and may take over signals.
pub fn main() -> ExitCode {
    let outcome = run(ldn_host::manual::parse()).map(|text| (text.unwrap_or_default(), true));
    ldn_host::terminal::finish("ldn-lab", outcome)
}
