//! `ldnctl`, which plans flows and talks to running routers.

#![forbid(unsafe_code)]

mod arguments;
mod doctor;
mod fleet;
mod init;
mod learn;
mod output;
mod planning;
mod tables;
mod warnings;
mod watch;

use std::path::Path;
use std::process::ExitCode;

use anyhow::Result;
use arguments::{Arguments, Command, FlowCommand, MapCommand};
use ldn_api::control::{Client, FlowStatus, Flows, FullMappings, Request};
use serde::de::DeserializeOwned;

/// Asks one router one thing.
fn ask<T: DeserializeOwned>(
    (socket, json): (&Path, bool),
    request: Request,
    render: fn(T) -> String,
) -> Result<String> {
    // As a plain value, so that a newer router's fields reach `--json` too.
    let answer: serde_json::Value = Client::connect(socket)?.ask(&request)?;
    Ok(if json {
        serde_json::to_string_pretty(&answer)?
    } else {
        render(serde_json::from_value(answer)?)
    })
}

fn one_flow(flow: FlowStatus) -> String {
    tables::flows(Flows { flows: vec![flow] })
}

fn all_mappings(map: FullMappings) -> String {
    let strangers = map.mappings.iter().flat_map(|mapping| &mapping.more.strangers);
    let warnings: Vec<_> = strangers.map(warnings::stranger).collect();
    tables::mappings(map) + &warnings::render(&warnings)
}

fn all_flows(flows: Flows) -> String {
    let warnings = warnings::of_flows(&flows.flows);
    tables::flows(flows) + &warnings::render(&warnings)
}

/// What to print, and whether all is well.
fn run(Arguments { socket, json, command }: Arguments) -> Result<(String, bool)> {
    let router = (&*socket, json);
    let text = match command {
        Command::Doctor(options) => {
            let diagnosis = doctor::examine(options, &socket)?;
            return Ok((
                output::either(json, &diagnosis, |it| it.render())?,
                diagnosis.is_healthy(),
            ));
        }
        Command::Learn(given) => return learn::learn(*given, json),
        Command::Status => watch::status(&socket, json),
        Command::Stats => watch::stats(&socket, json),
        Command::Map(MapCommand::Show) => ask(router, Request::MapShow, all_mappings),
        Command::Map(MapCommand::Set { port, offset }) => {
            ask(router, Request::MapSet { port, offset }, all_mappings)
        }
        Command::Map(MapCommand::Learn { port }) => {
            ask(router, Request::MapLearn { port }, all_mappings)
        }
        Command::Flow(FlowCommand::Add(flow)) => {
            ask(router, Request::FlowAdd { flow: Box::new((*flow).try_into()?) }, one_flow)
        }
        Command::Flow(FlowCommand::Remove { name }) => {
            ask(router, Request::FlowRemove { name }, one_flow)
        }
        Command::Flow(FlowCommand::List) => ask(router, Request::FlowList, all_flows),
        Command::Init(given) => init::init(given),
        Command::Top(given) => watch::top(&socket, given),
        Command::Metrics(given) => watch::metrics(&socket, given),
        Command::Capture(given) => watch::capture(&socket, given),
        Command::Trace(given) => fleet::trace(&socket, given, json),
        Command::Inspect { network } => planning::inspect(&network, json),
        Command::Plan(given) => planning::plan(*given, json),
        Command::Amend(given) => planning::amend(given, json),
        Command::Rebalance(given) => planning::rebalance(given, json),
        Command::Discover(given) => fleet::discover(given, json),
        Command::Apply(given) => fleet::apply(given, json),
        Command::Relay => fleet::relay(&socket).map(|()| String::new()),
    };
    text.map(|text| (text, true))
}

fn main() -> ExitCode {
    ldn_host::terminal::finish("ldnctl", run(ldn_host::manual::parse()))
}
