//! Section VI-B of the DDR paper: the share of packets on time, against their budget.
//!
//! A packet's path does not depend on its budget, so one run gives a whole curve. The competing
//! traffic takes each link of the shortest path in turn, and the runs are pooled.

use std::collections::BTreeMap;
use std::fmt::Write;

use anyhow::{Context, Result};
use ldn_api::source::Source;
use ldn_api::units::Nanos;
use ldn_planner::Network;
use ldn_planner::studies::Table;
use serde_json::{Value, json};

use super::Simulation;
use crate::scenario::{Contestant, Overrides, Scenario};

/// Each map, and the ends of the paper's flow in it.
pub const MAPS: [(&str, [&str; 2]); 4] = [
    ("Abilene", ["Seattle", "New York"]),
    ("AttMpls", ["SNFN", "WASH"]),
    ("Cernet", ["Guangzhou", "Beijing"]),
    ("Geant2010", ["IE", "HU"]),
];
/// Budgets, in hundredths of the base delay.
const BUDGETS: [u64; 6] = [105, 110, 125, 150, 200, 300];
const BURSTS: &str =
    "payload = '1400B', packets_per_second = 7200, burst = 120, pattern = 'bursts'";
const LOADS: [(&str, &str, &str); 4] = [
    ("idle", "", ""),
    ("elephant", "class = 'best_effort'", "payload = '1400B', packets_per_second = 9500"),
    ("bursts", "class = 'best_effort'", BURSTS),
    ("bursts in the class", "class = 'deadline', deadline = '1s'", BURSTS),
];
const ROUTERS: [(&str, Contestant, &str); 5] = [
    ("DDR", Contestant::Ldn, ""),
    ("DDR, no prediction", Contestant::Ldn, ", predict = false"),
    ("priority only", Contestant::Ldn, ", depth = 0"),
    ("ECMP", Contestant::Ecmp, ""),
    ("LFID", Contestant::Spread, ""),
];

/// The routers and links of a scenario. Of parallel links one is kept, and a link with no
/// coordinates gets the mean delay.
fn topology(network: &Network) -> String {
    let known: Vec<u64> = network.links.iter().filter_map(|link| Some(link.delay?.0)).collect();
    let mean = Nanos(known.iter().sum::<u64>() / known.len().max(1) as u64);
    let links = network.links.iter().filter(|it| it.from != it.to);
    let links: BTreeMap<_, _> = links
        .map(|it| ((it.from.min(it.to), it.from.max(it.to)), it.delay.unwrap_or(mean)))
        .collect();
    let mut text: String =
        (0..network.nodes.len()).map(|n| format!("[[router]]\nname = 'r{n}'\n")).collect();
    for ((a, b), delay) in links {
        let _ = write!(
            text,
            "[[link]]\nbetween = ['r{a}', 'r{b}']\nrate = '100Mbps'\nshare = '0'\ndelay = '{delay}'\n"
        );
    }
    text
}

/// `routers` has those of the flow's two hosts, and then of the competing flow's.
fn scenario(
    topology: &str,
    routers: [usize; 4],
    (class, load): (&str, &str),
    settings: &str,
    seed: u64,
) -> Result<Scenario> {
    let hosts: String = (0..)
        .zip(routers)
        .map(|(n, router)| {
            format!("[[host]]\nname = 'h{n}'\n[[link]]\nbetween = ['h{n}', 'r{router}']\n")
        })
        .collect();
    let other = if load.is_empty() {
        String::new()
    } else {
        format!("{{ name = 'other', from = 'h2', to = 'h3', port = 2, {class}, {load} }}")
    };
    let text = format!(
        "version = 1\ncycle = '500us'\nduration = '1s'\nclock = 'free'\nprobe_interval = '2ms'\nplanner = 'spf'\n\
         deadline_class = {{ cap = '95%'{settings} }}\n\
         flow = [{{ name = 'hp', from = 'h0', to = 'h1', port = 1, class = 'deadline', deadline = '1s', payload = '200B', packets_per_second = 997 }}, {other}]\n{topology}{hosts}"
    );
    Scenario::parse(
        &Source::new("the study", &text),
        Overrides { seed: Some(seed), ..Overrides::default() },
    )?
    .planned()
}

/// The packets that the main flow sent, and the latencies of those that arrived.
fn measure(scenario: &Scenario, contestant: Contestant) -> Result<(u64, Vec<Nanos>)> {
    let mut simulation = Simulation::new(scenario, contestant)?;
    simulation.warm_up()?;
    simulation.start_traffic();
    simulation.run_until(simulation.now + scenario.duration + Nanos(300_000_000))?;
    let tally = simulation.tallies.swap_remove(0);
    Ok((tally.sent, tally.latencies))
}

fn one_map(name: &str, network: &Network, ends: [&str; 2], seed: u64) -> Result<Table> {
    let find = |end: &str| {
        network
            .nodes
            .iter()
            .position(|it| it.name == end)
            .with_context(|| format!("{name} has no node {end:?}"))
    };
    let ([from, to], topology) = ([find(ends[0])?, find(ends[1])?], topology(network));
    let idle = scenario(&topology, [from, to, from, to], ("", ""), "", seed)?;
    let hosts = idle.hosts().count();
    let path: Vec<usize> =
        idle.flows[0].path.iter().filter_map(|node| node.checked_sub(hosts)).collect();
    let base =
        measure(&idle, Contestant::Ecmp)?.1.into_iter().min().context("no packet arrived")?;
    let mut rows = Vec::new();
    for (load_name, class, load) in LOADS {
        for (router, contestant, settings) in ROUTERS {
            let (mut sent, mut latencies) = (0, Vec::new());
            for link in path.windows(2).take(if load.is_empty() { 1 } else { usize::MAX }) {
                let run = measure(
                    &scenario(
                        &topology,
                        [from, to, link[0], link[1]],
                        (class, load),
                        settings,
                        seed,
                    )?,
                    contestant,
                )?;
                sent += run.0;
                latencies.extend(run.1);
            }
            let on_time = |budget: u64| {
                latencies.iter().filter(|latency| latency.0 * 100 <= base.0 * budget).count() as u64
            };
            // Rounded down, so that 100 means all.
            let shares =
                BUDGETS.map(|budget| json!((on_time(budget) * 1_000 / sent) as f64 / 10.0));
            rows.push([load_name, router].map(Value::from).into_iter().chain(shares).collect());
        }
    }
    let budgets = BUDGETS.map(|budget| format!("{}x", budget as f64 / 100.0));
    Ok(Table {
        title: format!(
            "{name}, {} to {}: percent on time, at multiples of the base delay of {base:.1}",
            ends[0], ends[1]
        ),
        columns: ["load", "routers"].map(String::from).into_iter().chain(budgets).collect(),
        rows,
    })
}

/// `networks` are those of [`MAPS`].
pub fn study(networks: &[(String, Network)], seed: u64) -> Result<Vec<Table>> {
    networks
        .iter()
        .zip(MAPS)
        .map(|((name, network), (_, ends))| one_map(name, network, ends, seed))
        .collect()
}
