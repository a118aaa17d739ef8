//! An engine for each router of a plan, configured as the plan assumes.

use std::cmp::Reverse;
use std::collections::binary_heap::PeekMut;
use std::collections::{BinaryHeap, HashMap};
use std::sync::Arc;

use anyhow::{Result, anyhow, bail};
use fastrand::Rng;
use ldn_api::admission::Ledger;
use ldn_api::config::Config;
use ldn_api::net::{Mac, PortId};
use ldn_api::source::Source;
use ldn_api::units::Nanos;
use ldn_engine::{Class, Engine, FlowId, Frame, GroupId, Interface, NextHop, RouteChange, Routes};
use ldn_planner::Planner;
use ldn_planner::model::Model;

use super::fabric::{Fabric, Input};
use super::hosts::{self, HOST, Hosts, Placed};
use super::parcel::Parcel;
use crate::scenario::configs::{list, number, table, text};
use crate::sim::frame::Outbox;
use crate::sim::install;

pub struct Router {
    pub engine: Engine<Parcel>,
    pub config: Config,
    pub fabric: Fabric,
    /// By core port.
    pub inputs: Vec<Input>,
    pub sources: Vec<hosts::Source>,
    /// The edge port on which they send.
    entry: PortId,
    /// When each source sends next. None sends after `last_sending`.
    pub senders: BinaryHeap<Reverse<(Nanos, u32)>>,
    pub last_sending: Nanos,
    pub next_turn: Nanos,
    /// While there are only probes, it need not wake at each cycle's opening.
    pub is_idle: bool,
    outbox: Outbox<u32>,
    most_queued: usize,
    batch: Vec<(Class, Nanos, Parcel)>,
}

impl Router {
    /// Reads all that has arrived, and sends all that is due.
    pub fn take_turn(&mut self) {
        let Self { engine, fabric, outbox, batch, next_turn: now, .. } = self;
        engine.expect_queues(self.most_queued);
        engine.advance(*now);
        let boundary = engine.next_boundary();
        for (port, input) in (0..).map(PortId).zip(&mut self.inputs) {
            input.take(*now, |(arrived, packet)| batch.push((Class::Core, arrived, packet)));
            // Reading every header first lets the fetches from memory overlap.
            std::hint::black_box(
                batch.iter().fold(0, |sum, it| sum ^ it.2.bytes()[4] ^ it.2.bytes()[21]),
            );
            engine.receive_all(outbox, port, batch.drain(..));
        }
        std::hint::black_box(self.sources.iter().fold(0, |sum, it| sum ^ it.sent));
        while let Some(mut first) = self.senders.peek_mut().filter(|first| first.0.0 <= *now) {
            let Reverse((time, source)) = *first;
            let (packet, pause) = self.sources[source as usize].send(time);
            engine.expect(FlowId(source));
            batch.push((Class::Flow(FlowId(source)), time, packet));
            match time + pause {
                next if next <= self.last_sending => first.0.0 = next,
                _ => _ = PeekMut::pop(first),
            }
        }
        engine.receive_all(outbox, self.entry, batch.drain(..));
        self.most_queued = self.most_queued.max(engine.queued());
        engine.transmit(outbox);
        outbox.events.clear();
        fabric.shares.enter(boundary);
        outbox.sent.drain(..).for_each(|(port, parcel)| fabric.send(*now, boundary, port, parcel));
        fabric.deliver();
        *now = match engine.next_wake() {
            Some(wake) if self.is_idle || wake < boundary => wake,
            _ => boundary,
        };
    }
}

/// Random phases, except where the network's waits tie one router's to another's.
fn origins(model: &Model, rng: &mut Rng) -> Vec<Nanos> {
    // Aligning from any other start takes a second for each hop, and ends the same.
    if model.aligned {
        return vec![Nanos(rng.u64(1 << 50..1 << 51)); model.routers.len()];
    }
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

fn config(
    model: &Model,
    index: usize,
    origin: Nanos,
    frames: u64,
    hosts: &Hosts,
) -> Result<Config> {
    let router = &model.routers[index];
    let ports = router.links.iter().chain(&router.exits).map(|&id| {
        let (channel, is_edge) = (&model.channels[id], router.exits.contains(&id));
        // Probes cannot tell the directions of a link apart, so its routers must be told.
        let inward = channel.twin.map(|twin| model.channels[twin].delay);
        let inward =
            inward.filter(|&it| it != channel.delay && it <= Nanos::SECOND && !model.aligned);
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
            ("delay", inward.and_then(text)),
        ])
    });
    let labels = || router.links.iter().chain(&router.exits).map(|&id| model.channels[id].label.0);
    let free = (1..=u16::MAX).find(|&label| labels().all(|taken| taken != label));
    let senders = table([
        ("name", text("senders")),
        ("role", text("edge")),
        ("label", free.and_then(number)),
        ("rate", text("800Gbps")),
    ]);
    let ports = ports.chain(hosts.has_own_listener.then_some(senders));
    // A known wait is that of a mapping with nothing to spare.
    let has_waits = router
        .links
        .iter()
        .filter_map(|&id| model.channels[id].twin)
        .any(|it| model.channels[it].wait.is_some() && !model.aligned);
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
                    ("mode", text(if model.aligned { "aligned" } else { "free" })),
                    ("origin", text(origin)),
                    ("probe_interval", text("2ms")),
                ])
                .into(),
            ),
        ),
        ("poll", Some(table([("queue_frames", number(frames.min(1 << 20)))]).into())),
        ("port", list(ports)),
    ]);
    let parsed = Config::parse(&Source::new("", &config.to_string()));
    let mut config = parsed.map_err(|error| {
        anyhow!("no router can be set up as {} is planned: {}", router.name, error.message())
    })?;
    config.name.clone_from(&router.name);
    Ok(config)
}

pub fn start(
    planner: &Planner,
    hosts: Vec<Hosts>,
    flows: &[Placed],
    pack: bool,
    rng: &mut Rng,
) -> Result<Vec<Router>> {
    let model = planner.model();
    let holdings = planner.holdings(&Default::default()).map_err(anyhow::Error::msg)?;
    let ids: HashMap<&String, FlowId> =
        flows.iter().map(|it| (&it.demand.name, FlowId(it.source.1 as u32))).collect();
    let origins = origins(model, rng);
    // Exactly what `apply` would ask for, unless the deadline class needs room beside it.
    let has_deadlines = flows.iter().any(|it| it.demand.class == ldn_planner::Class::Deadline);
    let least = if has_deadlines { 8_192 } else { 64 };
    let frames: Vec<u64> = planner.queue_frames().into_iter().map(|it| it.max(least)).collect();
    let start = |(index, (origin, hosts)): (usize, (Nanos, Hosts))| {
        let router = &model.routers[index];
        let mut config = config(model, index, origin, frames[index], &hosts)?;
        config.ports.iter_mut().for_each(|port| port.pack = pack && port.has_peer());
        let channels: Vec<usize> = router.links.iter().chain(&router.exits).copied().collect();
        if let Some(&id) = router.links.iter().find(|&&id| model.channels[id].twin.is_none()) {
            bail!("{} has no way back, which probes need; add one", model.describe(id));
        }
        let (mut engine, mut routes) =
            (Engine::new(&config, rng.u64(..), Nanos(0)), Routes::default());
        let mut io = Outbox::default();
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
        // The other classes carry their edge port in a label.
        routes.apply(&RouteChange::Route(HOST.into(), has_deadlines.then_some(GroupId(0))));
        engine.set_routes(Arc::new(routes));
        let (holdings, mut ledger) = (&holdings[&router.name], Ledger::new(&config));
        for flow in holdings.flows.values() {
            engine.add_flow(install::shaper(&config, &mut ledger, ids[&flow.name], flow, None)?);
        }
        holdings
            .parts
            .values()
            .try_for_each(|part| install::part(&config, &mut engine, &mut io, part))?;
        Ok(Router {
            entry: if hosts.has_own_listener { PortId(channels.len() as u8) } else { edge },
            engine,
            config,
            fabric: Fabric::new(model, index, hosts.receivers, hosts.leaves),
            inputs: router.links.iter().map(|_| Input::default()).collect(),
            sources: hosts.sources,
            senders: BinaryHeap::new(),
            last_sending: Nanos(0),
            next_turn: Nanos(0),
            is_idle: model.aligned,
            outbox: io,
            most_queued: 0,
            batch: Vec::new(),
        })
    };
    origins.into_iter().zip(hosts).enumerate().map(start).collect()
}
