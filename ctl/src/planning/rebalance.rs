//! Moving a stored plan's flows off links.

use std::collections::HashSet;
use std::path::PathBuf;

use anyhow::{Result, anyhow};
use ldn_api::units::Share;

use super::summary;
use crate::output;

#[derive(clap::Args)]
pub struct RebalanceArguments {
    /// The plan to change, in place unless --output is given
    plan: PathBuf,
    /// How much of a link's reservable capacity may stay reserved, such as 70%
    #[arg(long, value_name = "SHARE", required_unless_present = "failed")]
    threshold: Option<Share>,
    /// The two routers of a link that has failed. It can be given more than once
    #[arg(long, num_args = 2, value_names = ["A", "B"])]
    failed: Vec<String>,
    /// Where to store the new plan
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
}

pub fn rebalance(given: RebalanceArguments, json: bool) -> Result<String> {
    let mut planner = super::resume(&given.plan)?;
    let outcome = planner.rebalance(given.threshold, given.failed.as_chunks().0);
    let outcome = outcome.map_err(|cause| anyhow!("{}: {cause}", given.plan.display()))?;
    let path = given.output.unwrap_or(given.plan);
    let plan = planner.plan();
    output::write(&path, &(plan.json() + "\n"))?;
    output::either(json, outcome, |it| {
        let moved: HashSet<&str> = it.moved.iter().map(String::as_str).collect();
        let slots =
            planner.model().aligned.then(|| summary::slotted(&plan, |it| moved.contains(it)));
        let slots = slots.flatten().map(|table| format!("\n{table}\n\n")).unwrap_or_default();
        let lists = [
            ("moved", it.moved),
            ("left with fewer replicas", it.degraded),
            ("dropped", it.dropped),
            (
                "still above the threshold",
                it.congested.iter().map(|ends| ends.join(" to ")).collect(),
            ),
        ];
        let lines = lists
            .iter()
            .filter(|(_, names)| !names.is_empty())
            .map(|(what, names)| format!("{what}: {}\n", names.join(", ")));
        match lines.collect::<String>() {
            lines if lines.is_empty() => "no flow needs to move".into(),
            lines => format!("{lines}{slots}`ldnctl apply {}` makes the changes", path.display()),
        }
    })
}
