//! Planning and installing a scenario's flows as an operator would: with `ldnctl`.

use std::fs;
use std::process::Command;

use anyhow::Result;
use ldn_api::source::Source;
use ldn_planner::{Algorithm, Plan, Planner};

use super::site::Site;
use crate::scenario::Scenario;
use crate::system;

/// Leaves `network.toml`, `flows.toml` and `plan.json` in the lab's folder.
pub fn install(scenario: &Scenario, site: &Site, algorithm: Algorithm) -> Result<Planner> {
    let ldnctl = |arguments: &[&str]| {
        let mut command = Command::new(system::sibling("ldnctl"));
        system::run(command.current_dir(site.folder()).args(arguments), "")
    };
    let sockets = scenario
        .routers()
        .map(|node| site.socket(&scenario.nodes[node].name).display().to_string());
    let sockets: Vec<String> = sockets.collect();
    ldnctl(
        &["discover", "--output", "network.toml"]
            .into_iter()
            .chain(sockets.iter().map(String::as_str))
            .collect::<Vec<_>>(),
    )?;
    fs::write(site.folder().join("flows.toml"), scenario.demands_text())?;
    let algorithm = format!("{algorithm:?}").to_lowercase();
    ldnctl(&[
        "plan",
        "network.toml",
        "flows.toml",
        "--algorithm",
        &algorithm,
        "--output",
        "plan.json",
    ])?;
    ldnctl(&["apply", "plan.json"])?;
    Planner::resume(Plan::parse(&Source::read(&site.folder().join("plan.json"))?)?)
        .map_err(anyhow::Error::msg)
}
