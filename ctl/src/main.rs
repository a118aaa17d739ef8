//! `ldnctl`, which talks to a running router.

#![forbid(unsafe_code)]

mod arguments;
mod doctor;
mod tables;

use std::io::{ErrorKind, Write};
use std::process::ExitCode;

use anyhow::Result;
use arguments::{Arguments, Command, FlowCommand, MapCommand};
use clap::Parser;
use ldn_api::control::{Client, FlowStatus, Flows, Request};
use serde::de::DeserializeOwned;

/// Turns an answer into text for people.
type Render = fn(serde_json::Value) -> Result<String>;

fn rendered<T: DeserializeOwned>(
    answer: serde_json::Value,
    table: impl FnOnce(T) -> String,
) -> Result<String> {
    Ok(table(serde_json::from_value(answer)?))
}

fn one_flow(answer: serde_json::Value) -> Result<String> {
    rendered(answer, |flow: FlowStatus| tables::flows(Flows { flows: vec![flow] }))
}

/// What to print, and whether all is well.
fn run(arguments: Arguments) -> Result<(String, bool)> {
    let mappings: Render = |answer| rendered(answer, tables::mappings);
    let (request, render): (Request, Render) = match arguments.command {
        Command::Doctor(options) => {
            let diagnosis = doctor::examine(options)?;
            let text = if arguments.json {
                serde_json::to_string_pretty(&diagnosis)?
            } else {
                diagnosis.render()
            };
            return Ok((text, diagnosis.is_healthy()));
        }
        Command::Status => (Request::Status, |answer| rendered(answer, tables::status)),
        Command::Stats => (Request::Stats, |answer| rendered(answer, tables::stats)),
        Command::Map(MapCommand::Show) => (Request::MapShow, mappings),
        Command::Map(MapCommand::Set { port, offset }) => {
            (Request::MapSet { port, offset }, mappings)
        }
        Command::Map(MapCommand::Learn { port }) => (Request::MapLearn { port }, mappings),
        Command::Flow(FlowCommand::Add(flow)) => {
            (Request::FlowAdd { flow: Box::new((*flow).into()) }, one_flow)
        }
        Command::Flow(FlowCommand::Remove { name }) => (Request::FlowRemove { name }, one_flow),
        Command::Flow(FlowCommand::List) => {
            (Request::FlowList, |answer| rendered(answer, tables::flows))
        }
    };
    // As a plain value, so that a newer router's fields reach `--json` too.
    let answer: serde_json::Value = Client::connect(&arguments.socket)?.ask(&request)?;
    Ok((
        if arguments.json { serde_json::to_string_pretty(&answer)? } else { render(answer)? },
        true,
    ))
}

fn main() -> ExitCode {
    let printed = run(Arguments::parse()).and_then(|(text, is_well)| {
        match writeln!(std::io::stdout(), "{text}") {
            Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
            _ => Ok(is_well),
        }
    });
    match printed {
        Ok(is_well) => ExitCode::from(u8::from(!is_well)),
        Err(error) => {
            eprintln!("ldnctl: {error:#}");
            ExitCode::FAILURE
        }
    }
}
