//! The network file, from what the routers know.

use std::collections::HashMap;
use std::path::PathBuf;

use anyhow::{Result, bail, ensure};
use ldn_api::config::Role;
use ldn_api::control::{FullMappings, MappingState, PortStatus, Request, Status};
use ldn_planner::network::{Link, Node, Port};
use ldn_planner::{Network, import};

use super::remote::Ssh;
use crate::output::{self, note};

#[derive(clap::Args)]
pub struct DiscoverArguments {
    /// Each router's control socket: a path, or ssh://[USER@]HOST[:PORT][/SOCKET]
    #[arg(required = true, value_name = "ADDRESS")]
    routers: Vec<String>,
    /// Where to write the network [default: standard output]
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
    #[command(flatten)]
    ssh: Ssh,
}

fn port(status: &PortStatus) -> Port {
    let mut port = Port::default();
    (port.name, port.label) = (Some(status.name.clone()), Some(status.label));
    (port.rate, port.share) = (Some(status.rate_bps), Some(status.planned_share_ppm));
    port.routed_share = Some(status.routed_share_ppm);
    port.mtu = Some(status.mtu).filter(|&mtu| mtu > 0);
    port
}

fn node(address: &str, status: &Status) -> Node {
    let mut node = Node::default();
    (node.name, node.address) = (status.name.clone(), Some(address.into()));
    (node.margin, node.hysteresis) = (Some(status.margin_ns), Some(status.hysteresis_ns));
    node.clock_tolerance = Some(status.clock_tolerance_ppm);
    node.edge_ports = status.ports.iter().filter(|it| it.role == Role::Edge).map(port).collect();
    node
}

pub fn discover(given: DiscoverArguments, json: bool) -> Result<String> {
    let (mut network, mut by_name, mut routers) = (Network::default(), HashMap::new(), Vec::new());
    for address in &given.routers {
        let is_local = !address.starts_with("ssh://");
        let address = if is_local {
            std::path::absolute(address)?.display().to_string()
        } else {
            address.clone()
        };
        let mut remote = given.ssh.connect(&address)?;
        let (status, map): (Status, FullMappings) =
            (remote.ask(&Request::Status)?, remote.ask(&Request::MapShow)?);
        if let Some(twin) = by_name.insert(status.name.clone(), routers.len()) {
            bail!(
                "{} and {address} are both called {:?}; rename one, or list it once",
                given.routers[twin],
                status.name
            );
        }
        let cycle = *network.cycle.get_or_insert(status.cycle_ns);
        ensure!(
            status.cycle_ns == cycle,
            "{} has a cycle of {}, and {} one of {cycle}; give them the same",
            status.name,
            status.cycle_ns,
            network.nodes[0].name
        );
        network.nodes.push(node(&address, &status));
        routers.push((status, map));
    }
    // A link's delay is known at its far end, and its rate and share at its near one.
    for (to, (receiver, map)) in routers.iter().enumerate() {
        for mapping in &map.mappings {
            let from = mapping.neighbour.as_ref().and_then(|name| by_name.get(name));
            let sender = from.and_then(|&from| {
                routers[from].0.ports.iter().find(|it| Some(it.label) == mapping.neighbour_label)
            });
            let is_in_use = matches!(
                mapping.state,
                MappingState::Learned | MappingState::Manual | MappingState::Settling
            );
            let cause = match (from, sender, &mapping.neighbour) {
                (Some(&from), Some(sender), _)
                    if is_in_use && sender.up && mapping.delay_ns.is_some() =>
                {
                    let mut link = Link::default();
                    (link.from, link.to, link.port, link.delay) =
                        (from, to, port(sender), mapping.delay_ns);
                    network.links.push(link);
                    let needed = mapping.more.margin_needed_ns;
                    if let Some(needed) = needed.filter(|&it| it > receiver.margin_ns) {
                        note(&format!(
                            "the delay to {} of {} varies, so packets can be late; give that router margin = \"{needed}\"",
                            mapping.port, receiver.name
                        ));
                    }
                    continue;
                }
                (None, _, Some(name)) => {
                    format!("its neighbour {name:?} was not asked; add that router's address")
                }
                _ if is_in_use => "the link is down, or its delay has not been measured yet".into(),
                _ => format!("its mapping is {}", crate::tables::word(mapping.state)),
            };
            note(&format!("{} of {} is left out: {cause}", mapping.port, receiver.name));
        }
    }
    let text = import::network_toml(&network);
    given.output.as_ref().map(|path| output::write(path, &text)).transpose()?;
    output::either(json, &network, |network| match &given.output {
        Some(path) => format!(
            "{}: {} routers, {} one-way links",
            path.display(),
            network.nodes.len(),
            network.links.len()
        ),
        None => text.trim_end().into(),
    })
}
