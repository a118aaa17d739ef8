//! What a network file holds, and what it lacks.

use std::collections::HashSet;
use std::path::Path;

use anyhow::Result;
use ldn_api::source::Source;
use ldn_api::units::grouped;
use ldn_planner::{Network, import};
use serde::Serialize;

use crate::output;

#[derive(Serialize)]
struct Inspection {
    format: &'static str,
    /// These two are counted as in the file.
    nodes: usize,
    edges: usize,
    one_way_edges: usize,
    parallel_edges: usize,
    self_loops: usize,
    components: usize,
    edge_ports: usize,
    aligned: bool,
    missing: Vec<Missing>,
    notes: Vec<String>,
    names: Vec<String>,
}

/// What a plan needs and the file does not give.
#[derive(Serialize)]
struct Missing {
    what: &'static str,
    count: usize,
    flag: &'static str,
}

fn components(network: &Network) -> usize {
    let mut parents: Vec<usize> = (0..network.nodes.len()).collect();
    for link in &network.links {
        let [a, b] = [link.from, link.to].map(|mut node| {
            while parents[node] != node {
                parents[node] = parents[parents[node]];
                node = parents[node];
            }
            node
        });
        parents[a] = b;
    }
    parents.iter().enumerate().filter(|(node, parent)| node == *parent).count()
}

pub fn inspect(path: &Path, json: bool) -> Result<String> {
    let imported = import::network(&Source::read(path)?)?;
    let network = &imported.value;
    let links = || network.links.iter().filter(|link| link.from != link.to);
    let ends = links().map(|it| {
        if it.back.is_some() { (it.from.min(it.to), it.from.max(it.to)) } else { (it.from, it.to) }
    });
    let edge_ports = || network.nodes.iter().flat_map(|node| &node.edge_ports);
    let missing = [
        ("cycle length", usize::from(network.cycle.is_none()), "--cycle"),
        ("link rates", links().filter(|link| link.port.rate.is_none()).count(), "--link-rate"),
        ("link delays", links().filter(|link| link.delay.is_none()).count(), "--link-delay"),
        ("edge port rates", edge_ports().filter(|port| port.rate.is_none()).count(), "--edge-rate"),
    ];
    let inspection = Inspection {
        format: imported.format,
        nodes: network.nodes.len(),
        edges: network.links.len(),
        one_way_edges: network.links.iter().filter(|link| link.back.is_none()).count(),
        parallel_edges: links().count() - ends.collect::<HashSet<_>>().len(),
        self_loops: network.links.len() - links().count(),
        components: components(network),
        edge_ports: edge_ports().count(),
        aligned: network.aligned,
        missing: missing
            .into_iter()
            .filter(|it| it.1 > 0)
            .map(|(what, count, flag)| Missing { what, count, flag })
            .collect(),
        names: network.nodes.iter().map(|node| node.name.clone()).collect(),
        notes: imported.notes,
    };
    output::either(json, inspection, render)
}

fn render(it: Inspection) -> String {
    let [nodes, edges, one_way, parallel, loops, components, edge_ports] = [
        it.nodes,
        it.edges,
        it.one_way_edges,
        it.parallel_edges,
        it.self_loops,
        it.components,
        it.edge_ports,
    ]
    .map(|count| grouped(count as u64));
    let missing = it.missing.iter().map(|it| {
        format!(
            "\nmissing     {} {}, which `ldnctl plan {}` supplies",
            grouped(it.count as u64),
            it.what,
            it.flag
        )
    });
    let aligned = if it.aligned { "\ncycles      aligned" } else { "" };
    let notes = it.notes.iter().map(|note| format!("\nnote        {note}"));
    format!(
        "format      {}\nnodes       {nodes}\nedges       {edges} ({one_way} one way, {parallel} parallel, {loops} loops)\n\
         components  {components}\nedge ports  {edge_ports}{aligned}{}",
        it.format,
        missing.chain(notes).collect::<String>()
    )
}
