//! Drives one engine, as `ldnd`'s poll loop does.

use std::sync::Arc;

use anyhow::Result;
use ldn_api::admission::Ledger;
use ldn_api::bounds;
use ldn_api::config::Config;
use ldn_api::net::PortId;
use ldn_api::part::Part;
use ldn_api::units::Nanos;
use ldn_engine::{
    Class, Engine, FlowId, Frame, GroupId, Interface, LinkReport, NextHop, RouteChange, Routes,
    inspect,
};

use super::account::{self, Shares};
use super::frame::Outbox;
use super::packet::{Packet, Tag};
use super::{Happening, Simulation, install};
use crate::report::RouterReport;
use crate::scenario::{self, NodeId, Placement};

pub struct Router {
    pub engine: Engine<Packet>,
    pub config: Config,
    parts: Vec<Part>,
    /// When its timer is set for.
    wake: Option<Nanos>,
    /// While it is frozen, its receive rings.
    rings: Option<Vec<(PortId, Nanos, Packet)>>,
    shares: Shares,
    /// Each port's count of late packets, when we last looked.
    late: Vec<u64>,
    outbox: Outbox<Option<Tag>>,
}

impl Router {
    pub fn links(&self) -> impl Iterator<Item = LinkReport> {
        account::links(&self.config, &self.engine)
    }

    pub fn report(&self) -> RouterReport {
        let sinks = self.parts.iter().filter_map(|part| match part {
            Part::Sink(sink) => Some(self.engine.sink_report(sink.label)?.stats(&sink.title())),
            _ => None,
        });
        RouterReport { sinks: sinks.collect(), ..account::report(&self.config, &self.engine) }
    }
}

impl Simulation<'_> {
    /// Calls a router's engine at the present time, if it is running.
    pub(super) fn drive(
        &mut self,
        node: NodeId,
        call: impl FnOnce(&mut Engine<Packet>, &mut Outbox<Option<Tag>>),
    ) {
        let Some(Router { engine, outbox, .. }) = &mut self.routers[node] else { return };
        engine.advance(self.now);
        call(engine, outbox);
        self.log.extend(outbox.events.drain(..).map(|event| (self.now, node, event)));
    }

    pub(super) fn start(&mut self, node: NodeId) -> Result<()> {
        // A router that restarts has a new clock origin, unless the scenario fixes it.
        let seed = if self.now == Nanos(0) { self.seed } else { self.rng.u64(..) };
        let mut config = self.scenario.config(node, &Placement { seed, ..Placement::default() })?;
        let planned = self
            .scenario
            .plan
            .as_ref()
            .map(|plan| plan.holdings_for(&Default::default(), |_| ldn_api::control::REVISION));
        let mut planned = planned.transpose().map_err(anyhow::Error::msg)?.unwrap_or_default();
        let (holdings, mut ledger) =
            (planned.remove(&config.name).unwrap_or_default(), Ledger::new(&config));
        config.make_room_for(config.flows.clone().iter().chain(holdings.flows.values()));
        let mut engine = Engine::new(&config, self.rng.u64(..), self.now);
        // At first just short of the wrap, so that every run crosses it.
        let first_sequence = if self.now == Nanos(0) { u32::MAX - 100 } else { self.rng.u32(..) };
        let flows = self.scenario.flows.iter().enumerate();
        for (index, declared) in flows.filter(|(_, it)| it.part != scenario::Part::Listener) {
            let mut own = config.flows.iter().chain(holdings.flows.values());
            let Some(flow) = own.find(|flow| flow.name == declared.name) else { continue };
            let (id, route) = (FlowId(index as u32), self.kernel_route(node, index));
            let shaper = install::shaper(&config, &mut ledger, id, flow, route)?;
            engine.add_flow(shaper.starting_at(first_sequence));
        }
        let (parts, mut outbox) = (Vec::from_iter(holdings.parts.into_values()), Outbox::default());
        parts.iter().try_for_each(|part| install::part(&config, &mut engine, &mut outbox, part))?;
        let (ports, cycle) = (config.port_ids(), self.scenario.cycle);
        self.routers[node] = Some(Router {
            shares: Shares::new(cycle, config.ports.iter().map(|port| port.capacity(cycle))),
            late: vec![0; config.ports.len()],
            engine,
            config,
            parts,
            wake: None,
            rings: None,
            outbox,
        });
        ports.for_each(|port| self.update_interface(node, port));
        self.install_routes(node);
        self.transmit(node);
        Ok(())
    }

    pub(super) fn update_interface(&mut self, node: NodeId, port: PortId) {
        let link = self.scenario.nodes[node].links[port.index()];
        let interface = Interface {
            mac: self.scenario.mac(node, link),
            mtu: self.scenario.links[link].mtu as u16,
        };
        let interface = self.wires[node][port.index()].is_up.then_some(interface);
        self.drive(node, |engine, io| engine.set_interface(io, port, interface));
    }

    pub(super) fn install_routes(&mut self, node: NodeId) {
        let (scenario, mut routes) = (self.scenario, Routes::default());
        for host in scenario.hosts() {
            let Some(link) = self.first_links[host][node] else { continue };
            let (port, group) = (PortId(scenario.port(node, link) as u8), GroupId(host as u32));
            routes.apply(&RouteChange::Group(
                group,
                vec![NextHop { port, via: None, mac: None, weight: 1 }],
            ));
            for address in [false, true].map(|ipv6| scenario.host_address(host, ipv6)) {
                routes.apply(&RouteChange::Route(address.into(), Some(group)));
                routes.apply(&RouteChange::Neighbour(
                    port,
                    address,
                    Some(scenario.mac(host, link)),
                ));
            }
        }
        self.drive(node, |engine, _| _ = engine.set_routes(Arc::new(routes)));
    }

    pub(super) fn receive(&mut self, node: NodeId, port: PortId, packet: Packet) {
        match &mut self.routers[node] {
            None => packet.recycle(),
            Some(Router { rings: Some(rings), .. }) => rings.push((port, self.now, packet)),
            Some(_) => {
                self.classify(node, port, self.now, packet);
                self.transmit(node);
            }
        }
    }

    /// Does what XDP and the kernel would.
    fn classify(&mut self, node: NodeId, port: PortId, arrived: Nanos, packet: Packet) {
        let from_host = self.wires[node][port.index()].is_edge();
        let way = match packet.tag.map(|tag| (tag.flow, self.scenario.flows[tag.flow].class)) {
            Some((flow, scenario::Class::BestEffort)) => {
                self.kernel_route(node, flow).map(|out| (out, Class::BestEffort))
            }
            Some((flow, _)) if from_host => Some((port, Class::Flow(FlowId(flow as u32)))),
            _ => Some((port, Class::Core)),
        };
        match way {
            Some((out, Class::BestEffort))
                if !self.scenario.links[self.scenario.nodes[node].links[out.index()]]
                    .best_effort =>
            {
                self.emit(node, out, packet);
            }
            Some((port, class)) => {
                self.drive(node, |engine, io| engine.receive(io, port, class, arrived, packet))
            }
            None => packet.recycle(),
        }
    }

    pub(super) fn wake(&mut self, node: NodeId) {
        if let Some(router @ Router { rings: None, .. }) = &mut self.routers[node]
            && router.wake == Some(self.now)
        {
            router.wake = None;
            self.transmit(node);
        }
    }

    pub(super) fn freeze(&mut self, node: NodeId) {
        if let Some(router) = &mut self.routers[node] {
            router.rings.get_or_insert_default();
            router.wake = None;
        }
    }

    pub(super) fn thaw(&mut self, node: NodeId) {
        for (port, arrived, packet) in
            self.routers[node].as_mut().and_then(|it| it.rings.take()).unwrap_or_default()
        {
            self.classify(node, port, arrived, packet);
        }
        self.transmit(node);
    }

    /// Lets the engine send, watches what it does, and sets its timer.
    fn transmit(&mut self, node: NodeId) {
        self.drive(node, |engine, io| engine.transmit(io));
        let Some(router) = &mut self.routers[node] else { return };
        if let Some(wake) =
            router.engine.next_wake().filter(|&wake| router.wake.is_none_or(|set| wake < set))
        {
            router.wake = Some(wake);
            self.agenda.add(wake, Happening::Wake(node));
        }
        if router.outbox.sent.is_empty() {
            return;
        }
        let Some(mut router) = self.routers[node].take() else { return };
        let cycle_end = router.engine.next_boundary();
        router.shares.enter(cycle_end);
        let mut missed = Vec::new();
        // Late packets may pass the share. An edge port's have no mark, but they lead its output.
        let mut late: Vec<u64> = (router.config.port_ids().zip(&mut router.late))
            .map(|(port, before)| {
                let late = router.engine.port_traffic(port).0.late;
                late - std::mem::replace(before, late)
            })
            .collect();
        let counted = late.clone();
        for (port, mut packet) in router.outbox.sent.drain(..) {
            // Packets of constant latency leave their edge port whatever the cycle.
            let is_timed = self.wires[node][port.index()].is_edge()
                && packet.tag.is_some_and(|tag| self.scenario.flows[tag.flow].constant_latency);
            let is_gated = |it: &&Packet| {
                !is_timed
                    && it.tag.is_some_and(|tag| self.scenario.flows[tag.flow].class.is_cyclic())
            };
            for packet in packet.packets().iter().filter(is_gated) {
                let mark = inspect::carried_cycle(packet.bytes()).map(|(_, late)| late);
                let is_late = mark.unwrap_or(late[port.index()] > 0);
                late[port.index()] -= u64::from(is_late && mark.is_none());
                let bytes = u64::from(!is_late) * bounds::wire_bytes(packet.length());
                self.violations.over_capacity += u64::from(router.shares.spend(port, bytes));
            }
            missed.extend(self.emit(node, port, packet).then_some(port));
            // A crystal that is fast makes the wire seem slow to its router.
            let grace = Nanos(1 + self.scenario.cycle.0 / 1_000);
            self.violations.overruns += u64::from(
                !is_timed && self.wires[node][port.index()].free_at() > cycle_end + grace,
            );
        }
        for port in router.config.port_ids().filter(|port| self.wires[node][port.index()].is_edge())
        {
            let outside = missed.iter().filter(|&&other| other == port).count() as u64;
            self.violations.unmarked += outside.saturating_sub(counted[port.index()]);
        }
        self.routers[node] = Some(router);
    }
}
