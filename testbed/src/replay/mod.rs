//! Loading a scenario with the files that it names: captures, and the flows to find in them.

mod capture;

use std::path::Path;

use anyhow::{Context, Result, ensure};
use etherparse::{SlicedPacket, TransportSlice};
use ldn_api::source::{Invalid, Source};
use ldn_api::units::Nanos;
use ldn_planner::network::Node;
use ldn_planner::{Network, import};
use serde::Deserialize;
use toml::Table;

use crate::scenario::configs::{list, number, table, text};
use crate::scenario::{self, Overrides, Scenario, Stream, file};

impl Scenario {
    /// Loads a built-in scenario by its name, or else a file.
    pub fn load(name: &str, overrides: Overrides) -> Result<Self> {
        let path = Path::new(name);
        let source = match scenario::built_in(name) {
            Some(text) => Source::new(name, text),
            None if path.exists() => Source::read(path)?,
            None => return Err(scenario::unknown(name)),
        };
        Self::parse_with(&source, overrides, &|keys| streams(path.parent().unwrap_or(path), keys))
    }
}

fn streams(folder: &Path, keys: &file::Replay) -> Result<Vec<Stream>, Invalid> {
    let blame = |key| move |error: anyhow::Error| Invalid { key, message: format!("{error:#}") };
    let declarations = match &keys.flows {
        Some(file) => declared_in(&folder.join(file), &keys.declaration),
        None => Ok(vec![keys.declaration.clone()]),
    };
    let streams = declarations.and_then(|all| all.into_iter().map(stream).collect());
    let (mut streams, path): (Vec<_>, _) =
        (streams.map_err(blame("flows"))?, folder.join(&keys.capture));
    fill(&path, &mut streams)
        .with_context(|| path.display().to_string())
        .map_err(blame("capture"))?;
    Ok(streams)
}

/// A file's flows with the scenario's `own` keys added, or the one that those name.
fn declared_in(path: &Path, own: &Table) -> Result<Vec<Table>> {
    #[derive(Deserialize)]
    struct File {
        #[serde(default)]
        flow: Vec<Table>,
    }
    let (File { mut flow }, name) = (Source::read(path)?.toml(1)?, own.get("name"));
    flow.retain(|keys| name.is_none() || keys.get("name") == name);
    flow.iter_mut().for_each(|keys| keys.extend(own.clone()));
    let wanted = name.map(|name| format!(" called {name}")).unwrap_or_default();
    ensure!(!flow.is_empty(), "{} has no flow{wanted}; give a file that has", path.display());
    Ok(flow)
}

/// Has the planner's own reader check a declaration. Its ends are not the lab's, so they go.
fn stream(mut declaration: Table) -> Result<Stream> {
    let (mut network, mut node) = (Network::default(), Node::default());
    node.name = "lab".into();
    network.nodes.push(node);
    declaration.retain(|key, _| !["in_port", "out_port", "out_vlan"].contains(&key));
    declaration.extend(table([("from", text("lab")), ("to", text("lab"))]));
    let file = table([("version", number(1)), ("flow", list([declaration.clone()].into_iter()))]);
    let read = import::flows(&Source::new("flows.toml", &file.to_string()), &network);
    let demand =
        read.map_err(|error| anyhow::Error::msg(error.message().to_owned()))?.value.remove(0);
    Ok(Stream { declaration, demand, ..Stream::default() })
}

/// Gives each packet of a capture to the first stream of the highest priority that it matches.
fn fill(path: &Path, streams: &mut [Stream]) -> Result<()> {
    let matches = |stream: &Stream| {
        stream.demand.matches.clone().with_context(|| {
            format!(
                "{:?} does not say which packets are its own; give an ether_type or a destination",
                stream.demand.name
            )
        })
    };
    let matches = streams.iter().map(matches).collect::<Result<Vec<_>>>()?;
    let (mut origin, mut time) = (None, Nanos(0));
    capture::read(path, |frame| {
        let owners = streams
            .iter_mut()
            .zip(&matches)
            .filter(|(_, it)| ldn_engine::inspect::holds_match(frame.bytes, it));
        let Some((stream, _)) = owners.min_by_key(|(_, it)| u8::MAX - it.priority) else {
            return Ok(());
        };
        ensure!(
            frame.is_whole,
            "only the start of packet {} was captured; capture again, with no snap length",
            frame.number
        );
        let payload = match SlicedPacket::from_ethernet(frame.bytes).map(|it| it.transport) {
            _ if stream.demand.is_ethernet() => frame.bytes,
            Ok(Some(TransportSlice::Udp(udp))) => {
                stream.port =
                    if stream.packets.is_empty() { udp.destination_port() } else { stream.port };
                udp.payload()
            }
            _ => anyhow::bail!(
                "packet {} of {:?} is not a whole UDP datagram, and no other IP is replayed; name another flow, or narrow the match",
                frame.number,
                stream.demand.name
            ),
        };
        // Stamps from several queues can be a little out of order. The file's order is the true one.
        let since = frame.time.saturating_sub(*origin.get_or_insert(frame.time));
        time = time.max(Nanos(since.as_nanos().try_into().unwrap_or(u64::MAX)));
        stream.packets.push((time, payload.to_vec()));
        Ok(())
    })?;
    let empty = streams.iter().find(|stream| stream.packets.is_empty());
    empty.map_or(Ok(()), |it| {
        anyhow::bail!(
            "no packet matches {:?}; correct its match, or have `ldnctl learn` find the streams",
            it.demand.name
        )
    })
}
