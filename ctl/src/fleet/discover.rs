//! The network file, from what the routers know.

use std::collections::HashMap;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use ldn_api::Extended;
use ldn_api::config::{ClockMode, Role};
use ldn_api::control::{
    FullMappings, Mapping, MappingState, MoreMapping, PortStatus, Request, Status,
};
use ldn_api::units::Nanos;
use ldn_planner::network::{Link, Node, Port};
use ldn_planner::{Network, import};

use super::remote::{Remote, Ssh};
use crate::output::{self, note};

#[derive(clap::Args)]
pub struct DiscoverArguments {
    /// Each router's control socket: a path, or ssh://[USER@]HOST[:PORT][/SOCKET]
    #[arg(required = true, value_name = "ADDRESS")]
    routers: Vec<String>,
    /// Where to write the network [default: standard output]
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
    /// How long to wait for the links between aligned routers to become aligned
    #[arg(long, default_value = "20s", value_name = "TIME")]
    wait: Nanos,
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

/// d as the aligned clocks see it, if the link is aligned.
fn aligned_delay(mapping: &Extended<Mapping, MoreMapping>) -> Option<Nanos> {
    let alignment = mapping.more.alignment.as_ref().filter(|it| it.aligned)?;
    Some(Nanos(alignment.delay_ns?.max(0) as u64))
}

/// Whether all routers are in the aligned mode. If only some are, it says so.
fn are_aligned(routers: &[(Status, FullMappings)]) -> bool {
    let (aligned, others): (Vec<_>, Vec<_>) =
        routers.iter().map(|it| &it.0).partition(|it| it.clock.mode == ClockMode::Aligned);
    if let ([first, ..], [other, rest @ ..]) = (&aligned[..], &others[..]) {
        let more =
            if rest.is_empty() { String::new() } else { format!(" and {} more", rest.len()) };
        note(&format!(
            "the network is not written as aligned, and gets no slots: {} has clock.mode = \"aligned\", but not {}{more}; set it on all, upgrading any that is older",
            first.name, other.name
        ));
    }
    others.is_empty()
}

/// Reads all mappings again until every link that can become aligned is, or `patience` is over.
fn await_alignment(
    routers: &mut [(Status, FullMappings)],
    remotes: &mut [Remote],
    by_name: &HashMap<String, usize>,
    patience: Duration,
) -> Result<()> {
    let is_due = |it: &Extended<Mapping, MoreMapping>| {
        matches!(it.state, MappingState::Learned | MappingState::Settling)
            && it.neighbour.as_ref().is_some_and(|name| by_name.contains_key(name))
            && aligned_delay(it).is_none()
    };
    let started = Instant::now();
    for attempt in 0.. {
        let late = routers.iter().find(|(_, map)| map.mappings.iter().any(is_due));
        let Some((status, _)) = late.filter(|_| started.elapsed() < patience) else { break };
        if attempt == 5 {
            note(&format!("waiting for the links of {} to become aligned", status.name));
        }
        std::thread::sleep(Duration::from_millis(200));
        // One router's jump moves its neighbours' delays too.
        for ((_, map), remote) in routers.iter_mut().zip(&mut *remotes) {
            *map = remote.ask(&Request::MapShow)?;
        }
    }
    Ok(())
}

pub fn discover(given: DiscoverArguments, json: bool) -> Result<String> {
    let (mut network, mut by_name, mut routers) = (Network::default(), HashMap::new(), Vec::new());
    let mut remotes = Vec::new();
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
        remotes.extend((status.clock.mode == ClockMode::Aligned).then_some(remote));
        routers.push((status, map));
    }
    network.aligned = are_aligned(&routers);
    if network.aligned {
        await_alignment(&mut routers, &mut remotes, &by_name, given.wait.into())?;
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
            let delay = if network.aligned { aligned_delay(mapping) } else { mapping.delay_ns };
            let cause = match (from, sender, &mapping.neighbour) {
                (Some(&from), Some(sender), _)
                    if is_in_use && sender.up && delay.is_some() =>
                {
                    let mut link = Link::default();
                    (link.from, link.to, link.port, link.delay) =
                        (from, to, port(sender), delay);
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
                _ if network.aligned && mapping.state == MappingState::Manual => {
                    "its mapping was set by hand, so it is not aligned; run `ldnctl map learn` there".into()
                }
                (_, Some(sender), _) if is_in_use && sender.up && mapping.delay_ns.is_some() => format!(
                    "it is not aligned after {}; give a longer --wait, or see `ldnctl status` at both ends",
                    given.wait
                ),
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
            "{}: {} routers, {} one-way links{}",
            path.display(),
            network.nodes.len(),
            network.links.len(),
            if network.aligned { ", aligned" } else { "" }
        ),
        None => text.trim_end().into(),
    })
}
