//! An engine for each router of a plan, configured as the plan assumes.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};
use std::sync::Arc;

use anyhow::{Result, anyhow};
use fastrand::Rng;
use ldn_api::admission::Ledger;
use ldn_api::config::Config;
use ldn_api::net::{Mac, PortId};
use ldn_api::source::Source;
use ldn_api::units::Nanos;
use ldn_engine::{Engine, FlowId, GroupId, Interface, NextHop, RouteChange, Routes};
use ldn_planner::Planner;
use ldn_planner::model::Model;

use super::fabric::{Fabric, HOST};
use super::parcel::Parcel;
use crate::scenario::configs::{list, number, table, text};
use crate::sim::install;

pub struct Router {
    pub engine: Engine<Parcel>,
    pub config: Config,
    /// By port, the channel that it sends on. Links come first.
    pub channels: Vec<usize>,
    /// By core port, the channel that it receives from.
    pub inputs: Vec<usize>,
    /// Where its flows enter.
    pub edge: PortId,
    /// When each of its sources sends next.
    pub senders: BinaryHeap<Reverse<(Nanos, usize)>>,
}

/// Random phases, except where the network's waits tie one router's to another's.
fn origins(model: &Model, rng: &mut Rng) -> Vec<Nanos> {
    let mut origins: Vec<Option<Nanos>> = vec![None; model.routers.len()];
    for first in 0..origins.len() {
        let mut reached = Vec::from_iter(origins[first].is_none().then_some(first));
        origins[first].get_or_insert(Nanos(rng.u64(1 << 50..1 << 51)));
        while let Some(router) = reached.pop() {
            for channel in model.routers[router].links.iter().map(|&id| &model.channels[id]) {
                if let (None, Some(own), Some(wait)) =
                    (origins[channel.to], origins[router], channel.wait)
                {
                    origins[channel.to] = Some(Nanos(
                        own.0 - (channel.delay + wait).0 + model.cycle.0 * rng.u64(..1 << 16),
                    ));
                    reached.push(channel.to);
                }
            }
        }
    }
    origins.into_iter().flatten().collect()
}

fn config(model: &Model, index: usize, origin: Nanos, frames: u64) -> Result<Config> {
    let router = &model.routers[index];
    let ports = router.links.iter().chain(&router.exits).map(|&id| {
        let (channel, is_edge) = (&model.channels[id], router.exits.contains(&id));
        table([
            (
                "name",
                text(
                    channel
                        .name
                        .clone()
                        .filter(|_| is_edge)
                        .unwrap_or_else(|| format!("link-{}", channel.label.0)),
                ),
            ),
            ("role", text(if is_edge { "edge" } else { "core" })),
            ("label", number(channel.label.0)),
            ("rate", text(channel.rate)),
            ("share", text(channel.share)),
            ("routed_share", text(0)),
        ])
    });
    // A known wait is that of a mapping with nothing to spare.
    let has_waits = router
        .links
        .iter()
        .filter_map(|&id| model.channels[id].twin)
        .any(|it| model.channels[it].wait.is_some());
    let config = table([
        ("version", number(ldn_api::config::VERSION)),
        ("name", text(format!("r{index}"))),
        ("cycle", text(model.cycle)),
        ("margin", text(router.margin)),
        ("hysteresis", text(if has_waits { Nanos(0) } else { router.hysteresis })),
        ("clock_tolerance", text(router.clock_tolerance)),
        ("backlog", text(model.cycle * 16)),
        (
            "clock",
            Some(
                table([
                    ("mode", text("free")),
                    ("origin", text(origin)),
                    ("probe_interval", text("2ms")),
                ])
                .into(),
            ),
        ),
        ("poll", Some(table([("queue_frames", number(frames.clamp(64, 1 << 20)))]).into())),
        ("port", list(ports)),
    ]);
    let parsed = Config::parse(&Source::new("", &config.to_string()));
    let mut config = parsed.map_err(|error| {
        anyhow!("no router can be set up as {} is planned: {}", router.name, error.message())
    })?;
    config.name.clone_from(&router.name);
    Ok(config)
}

pub fn start(planner: &Planner, fabric: &mut Fabric, rng: &mut Rng) -> Result<Vec<Router>> {
    let model = planner.model();
    let holdings = planner.holdings(&Default::default()).map_err(anyhow::Error::msg)?;
    let ids: HashMap<String, FlowId> =
        fabric.sources.iter().map(|it| (it.name.clone(), it.id)).collect();
    let origins = origins(model, rng);
    let start = |(index, origin): (usize, Nanos)| {
        let router = &model.routers[index];
        let config = config(model, index, origin, fabric.most_frames(model, index))?;
        let channels: Vec<usize> = router.links.iter().chain(&router.exits).copied().collect();
        let inputs = router.links.iter().map(|&id| {
            model.channels[id].twin.ok_or_else(|| {
                anyhow!("{} has no way back, which probes need; add one", model.describe(id))
            })
        });
        let (mut engine, mut routes) =
            (Engine::new(&config, rng.u64(..), Nanos(0)), Routes::default());
        let mut io = fabric.io(&channels, Nanos(0), Nanos(0));
        for (port, &id) in config.port_ids().zip(&channels) {
            let mtu = model.channels[id].mtu.unwrap_or(9_000).min(u16::MAX.into()) as u16;
            engine.set_interface(&mut io, port, Some(Interface { mac: Mac([2; 6]), mtu }));
            routes.apply(&RouteChange::Neighbour(port, HOST, Some(Mac([2; 6]))));
        }
        let edge = PortId(router.links.len() as u8);
        routes.apply(&RouteChange::Group(
            GroupId(0),
            vec![NextHop { port: edge, via: None, mac: None, weight: 1 }],
        ));
        routes.apply(&RouteChange::Route(HOST.into(), Some(GroupId(0))));
        engine.set_routes(Arc::new(routes));
        let (holdings, mut ledger) = (&holdings[&router.name], Ledger::new(&config));
        for flow in holdings.flows.values() {
            engine.add_flow(install::shaper(&config, &mut ledger, ids[&flow.name], flow, None)?);
        }
        holdings
            .parts
            .values()
            .try_for_each(|part| install::part(&config, &mut engine, &mut io, part))?;
        let inputs = inputs.collect::<Result<_>>()?;
        Ok(Router { engine, config, channels, inputs, edge, senders: BinaryHeap::new() })
    };
    origins.into_iter().enumerate().map(start).collect()
}
