//! `ldn-lab study`, which repeats a paper's experiment.

use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, Result};
use clap::{Args, Subcommand};
use ldn_api::source::Source;
use ldn_host::terminal::table;
use ldn_planner::studies::{self, Table};
use ldn_planner::{Network, import};
use serde_json::Value;

use crate::sim::ddr;

#[derive(Args)]
pub struct Study {
    /// The same seed gives the same figures, apart from running times
    #[arg(long, global = true, default_value_t = 1)]
    seed: u64,
    #[command(subcommand)]
    paper: Paper,
}

#[derive(Subcommand)]
enum Paper {
    /// The highest link load with `balanced`, beside shortest paths and weighted ECMP
    LbDrr,
    /// The mean delay with `klone`, beside OSPF
    Klone,
    /// How often the rate class's five strategies block a request, and how long they take
    Dcr {
        /// A folder with the Topology Zoo's GraphML or GML files
        zoo: PathBuf,
    },
    /// The share of packets that the deadline class delivers on time, beside ECMP and LFID
    Ddr {
        /// A folder with the Topology Zoo's GraphML or GML files
        zoo: PathBuf,
    },
}

fn networks(zoo: &Path, names: &[&str]) -> Result<Vec<(String, Network)>> {
    let read = |name: &&str| {
        let file = ["graphml", "gml"]
            .map(|ending| zoo.join(format!("{name}.{ending}")))
            .into_iter()
            .find(|it| it.exists());
        let file = file.with_context(|| {
            format!(
                "{} has no {name}.graphml; give a folder of the Internet Topology Zoo",
                zoo.display()
            )
        })?;
        Ok((name.to_string(), import::network(&Source::read(&file)?)?.value))
    };
    names.iter().map(read).collect()
}

fn render(Table { title, columns, rows }: &Table) -> String {
    let cell = |value: &Value| value.as_str().map_or_else(|| value.to_string(), String::from);
    let header: Vec<String> =
        columns.iter().map(|it| it.replace('_', " ").to_uppercase()).collect();
    format!(
        "{title}\n{}",
        table(header, rows.iter().map(|row| row.iter().map(cell).collect::<Vec<_>>()))
    )
}

impl Study {
    pub fn run(self, json: bool) -> Result<String> {
        let began = Instant::now();
        let clock = &|| began.elapsed();
        let tables = match self.paper {
            Paper::LbDrr => studies::lb_drr(self.seed, clock),
            Paper::Klone => studies::klone(self.seed, clock),
            Paper::Dcr { zoo } => {
                studies::dcr(&networks(&zoo, &studies::DCR_NETWORKS)?, self.seed, clock)
            }
            Paper::Ddr { zoo } => {
                ddr::study(&networks(&zoo, &ddr::MAPS.map(|(name, _)| name))?, self.seed)?
            }
        };
        Ok(if json {
            serde_json::to_string_pretty(&tables)?
        } else {
            tables.iter().map(render).collect::<Vec<_>>().join("\n\n")
        })
    }
}
