//! A scenario in virtual time. Every router is the engine that `ldnd` runs.
//!
//! Packets enter at their ingress gateway and are timed until their last bit leaves the egress
//! gateway, which is what the bound covers. Links serialise and delay; routers take no time.
//!
//! [`planned`] runs whole plans. It shares `frame`, `wire`, `install` and `account`, but not the
//! loop: here each arrival is an event, so that faults and random draws have one order.

mod account;
mod agenda;
pub mod ddr;
mod frame;
mod install;
mod packet;
mod plain;
pub mod planned;
mod router;
#[cfg(test)]
mod tests;
mod wire;

use agenda::Agenda;
use anyhow::{Result, bail, ensure};
use fastrand::Rng;
use ldn_api::bounds;
use ldn_api::control::MappingState;
use ldn_api::net::PortId;
use ldn_api::units::Nanos;
use ldn_engine::FlowId;
pub use packet::udp_frame;
use packet::{Packet, Packets};
use plain::PlainQueue;
use router::Router;
use wire::Wire;

use crate::pacer::{Pacer, Sending};
use crate::report::{Bounds, FlowReport, Report, Tally, Violations};
use crate::scenario::{Contestant, Event, Flow, Link, LinkId, NodeId, Part, Routing, Scenario};

/// How long routers get to learn their mappings before traffic starts.
const WARM_UP: Nanos = Nanos(120_000_000_000);
/// How long a routing protocol is taken to need for a new route.
const CONVERGENCE: Nanos = Nanos(50_000_000);

enum Happening {
    /// A flow sends a packet.
    Send(usize, Sending),
    Arrival(NodeId, PortId, Packet),
    /// A router's timer.
    Wake(NodeId),
    /// A plain router's port is free again.
    Idle(NodeId, PortId),
    /// A packet leaves its HTB class.
    Shaped(NodeId, PortId, Packet),
    Fault(Event),
    Reroute,
}

pub struct Simulation<'a> {
    scenario: &'a Scenario,
    contestant: Contestant,
    seed: u64,
    rng: Rng,
    now: Nanos,
    agenda: Agenda<Happening>,
    /// By node. Absent for a host, a plain router, or a router that was killed.
    routers: Vec<Option<Router>>,
    /// By node and port.
    wires: Vec<Vec<Wire>>,
    plain_queues: Vec<Vec<PlainQueue>>,
    /// By host, each node's first link towards it.
    first_links: Vec<Vec<Option<LinkId>>>,
    cut: Vec<LinkId>,
    /// By node, the least delay to the first flow's receiver.
    delays: Vec<Nanos>,
    packets: Packets,
    pacers: Vec<Pacer>,
    senders: usize,
    tallies: Vec<Tally>,
    bounds: Vec<Option<Bounds>>,
    log: Vec<(Nanos, NodeId, ldn_engine::Event)>,
    violations: Violations,
    /// Each delivered packet, and when its last bit left the egress gateway.
    #[cfg(test)]
    deliveries: Vec<(packet::Tag, Nanos)>,
    /// Whether probes' reports of queues are made up. If so, each packet's flow and number are
    /// noted with each router that sends it.
    #[cfg(test)]
    probes_lie: bool,
    #[cfg(test)]
    visits: Vec<(usize, u64, NodeId)>,
}

/// Simulates a scenario, and its baselines if it has them.
pub fn run(scenario: &Scenario) -> Result<Report> {
    ensure!(
        !scenario.takes_topology_from_ospf(),
        "FRR does not run in virtual time; set planner = \"cgrr\""
    );
    let scenario = &scenario.planned()?;
    let mut simulation = Simulation::new(scenario, Contestant::Ldn)?;
    simulation.warm_up()?;
    simulation.run_traffic()?;
    let mut report = simulation.report();
    report.violations = Some(simulation.violations);
    for (name, contestant) in scenario.baselines() {
        let mut plain = Simulation::new(scenario, contestant)?;
        plain.bounds.clone_from(&simulation.bounds);
        plain.run_traffic()?;
        report.baselines.insert(name, plain.report().flows);
    }
    Ok(report)
}

impl<'a> Simulation<'a> {
    fn new(scenario: &'a Scenario, contestant: Contestant) -> Result<Self> {
        let seed = scenario.seed.unwrap_or(1);
        let nodes = || scenario.nodes.iter().enumerate();
        let wire = |from, link| {
            let (to, Link { rate, delay, jitter, .. }) =
                (scenario.peer(from, link), &scenario.links[link]);
            let far_end = (to, PortId(scenario.port(to, link) as u8));
            Wire::new(scenario.is_router(to).then_some(far_end), *rate, *delay, *jitter)
        };
        let queue = |node, link| PlainQueue::new(scenario, node, link, contestant);
        let mut simulation = Self {
            scenario,
            contestant,
            seed,
            rng: Rng::with_seed(seed),
            now: Nanos(0),
            agenda: Agenda::default(),
            routers: nodes().map(|_| None).collect(),
            wires: nodes()
                .map(|(id, node)| node.links.iter().map(|&link| wire(id, link)).collect())
                .collect(),
            plain_queues: nodes()
                .map(|(id, node)| node.links.iter().map(|&link| queue(id, link)).collect())
                .collect(),
            first_links: scenario.hosts().map(|host| scenario.first_links(host, &[])).collect(),
            cut: Vec::new(),
            delays: scenario
                .flows
                .first()
                .map(|flow| plain::delays_to(scenario, flow.to))
                .unwrap_or_default(),
            packets: Packets::new(scenario),
            pacers: Vec::new(),
            senders: 0,
            tallies: vec![Tally::default(); scenario.flows.len()],
            bounds: vec![None; scenario.flows.len()],
            log: Vec::new(),
            violations: Violations::default(),
            #[cfg(test)]
            deliveries: Vec::new(),
            #[cfg(test)]
            probes_lie: false,
            #[cfg(test)]
            visits: Vec::new(),
        };
        if contestant == Contestant::Ldn {
            scenario.routers().try_for_each(|node| simulation.start(node))?;
        }
        Ok(simulation)
    }

    /// Runs until every mapping has settled, and notes the bounds that then hold.
    fn warm_up(&mut self) -> Result<()> {
        let is_settled =
            |router: &Router| router.links().all(|link| link.state == MappingState::Learned);
        while !self.routers.iter().flatten().all(is_settled) {
            if self.now > WARM_UP {
                bail!(
                    "the routers' clocks did not lock within {WARM_UP}; lower probe_noise or jitter"
                );
            }
            self.run_until(self.now + Nanos(100_000_000))?;
        }
        let scenario = self.scenario;
        self.bounds = scenario.bounds(|link, to| {
            let report = self.routers[to].as_ref().and_then(|router| {
                router.engine.link_report(PortId(scenario.port(to, link) as u8))
            });
            // Where the delay varies, d is the least that the probes have found.
            let link = &scenario.links[link];
            let measured = report.and_then(|it| it.delay).filter(|_| link.jitter.most > Nanos(0));
            (measured.unwrap_or(link.delay), report.and_then(|it| it.wait).unwrap_or_default())
        })?;
        Ok(())
    }

    fn run_traffic(&mut self) -> Result<()> {
        self.start_traffic();
        self.finish_traffic(self.now)
    }

    fn start_traffic(&mut self) {
        let (scenario, start) = (self.scenario, self.now);
        for &(at, event) in scenario.events.iter().filter(|(at, _)| *at <= scenario.duration) {
            self.agenda.add(start + at, Happening::Fault(event));
        }
        self.pacers = scenario
            .flows
            .iter()
            .map(|flow| Pacer::new(scenario, flow, start, self.seed))
            .collect();
        let senders =
            || (0..scenario.flows.len()).filter(|&it| scenario.flows[it].part != Part::Listener);
        self.senders = senders().count();
        senders().for_each(|flow| self.plan_next_packet(flow));
    }

    fn finish_traffic(&mut self, start: Nanos) -> Result<()> {
        self.run_until(start + self.scenario.duration)?;
        while self.senders > 0 {
            self.run_until(self.now + Nanos(10_000_000))?;
        }
        self.run_until(self.now + crate::report::drain_time(&self.bounds))
    }

    fn run_until(&mut self, end: Nanos) -> Result<()> {
        while let Some((time, happening)) = self.agenda.next_until(end) {
            self.now = time;
            match happening {
                Happening::Send(flow, sending) => self.send(flow, sending),
                Happening::Arrival(node, port, packet) => self.arrive(node, port, packet),
                Happening::Wake(node) => self.wake(node),
                Happening::Idle(node, port) => self.serve_plain(node, port),
                Happening::Shaped(node, port, packet) => self.join_plain(node, port, packet),
                Happening::Fault(event) => self.suffer(event)?,
                Happening::Reroute => self.reroute(),
            }
        }
        self.now = end;
        Ok(())
    }

    fn plan_next_packet(&mut self, flow: usize) {
        match self.pacers[flow].next() {
            Some(sending) => self.agenda.add(sending.at, Happening::Send(flow, sending)),
            None => self.senders -= 1,
        }
    }

    fn send(&mut self, flow: usize, sending: Sending) {
        let packet = self.packets.make(self.scenario, flow, self.tallies[flow].sent, sending);
        self.tallies[self.scenario.audience(flow)].iter_mut().for_each(|tally| tally.sent += 1);
        self.plan_next_packet(flow);
        match self.wires[self.scenario.flows[flow].from][0] {
            Wire { is_up: true, far_end: Some((gateway, port)), .. } => {
                self.arrive(gateway, port, packet)
            }
            _ => packet.recycle(),
        }
    }

    fn arrive(&mut self, node: NodeId, port: PortId, packet: Packet) {
        match self.contestant {
            Contestant::Ldn => self.receive(node, port, packet),
            _ => self.queue_plain(node, packet),
        }
    }

    /// The port by which a router's kernel would send a flow's packet.
    fn kernel_route(&self, node: NodeId, flow: usize) -> Option<PortId> {
        let link = self.first_links[self.scenario.flows[flow].to][node]?;
        Some(PortId(self.scenario.port(node, link) as u8))
    }

    /// Puts a frame on a wire. Returns true if it is a packet that reaches its host too late.
    fn emit(&mut self, node: NodeId, port: PortId, mut packet: Packet) -> bool {
        for tag in packet.packets().iter_mut().filter_map(|it| it.tag.as_mut()) {
            tag.released.get_or_insert(self.now);
        }
        #[cfg(test)]
        if self.probes_lie {
            self.tamper(node, &mut packet);
        }
        let wire = &mut self.wires[node][port.index()];
        let left = wire.carry(self.now, bounds::wire_bytes(packet.length()));
        if let Some((to, to_port)) = wire.far_end.filter(|_| wire.is_up) {
            let mut arrival = wire.arrival(left, &mut self.rng);
            if packet.tag.is_none() && !packet.is_packed() && self.scenario.probe_noise > Nanos(0) {
                arrival = arrival + self.probe_noise();
            }
            self.agenda.add(arrival, Happening::Arrival(to, to_port, packet));
            return false;
        }
        let mut missed = false;
        if let Some(mut tag) = packet.tag.filter(|_| wire.is_up) {
            let to = self.scenario.peer(node, self.scenario.nodes[node].links[port.index()]);
            let latency = Nanos(left.0 - tag.entered.0);
            let mut audience = self.scenario.audience(tag.flow);
            tag.flow = audience.find(|&it| self.scenario.flows[it].to == to).unwrap_or(tag.flow);
            packet.tag = Some(tag);
            self.violations.corrupt +=
                u64::from(!self.packets.is_intact(&packet, self.scenario, to, self.contestant));
            self.tallies[tag.flow].record(tag.sequence, tag.due, tag.entered, latency);
            #[cfg(test)]
            self.deliveries.push((tag, left));
            missed = self.scenario.flows[tag.flow].class.is_cyclic()
                && self.bounds[tag.flow].is_some_and(|bounds| latency > bounds.latency);
        }
        packet.recycle();
        missed
    }

    /// Exponential, and a hundred times as long for one probe in fifty.
    fn probe_noise(&mut self) -> Nanos {
        let mean = self.scenario.probe_noise * if self.rng.u8(..50) == 0 { 100 } else { 1 };
        Nanos((-(1.0 - self.rng.f64()).ln() * mean.0 as f64) as u64)
    }

    fn suffer(&mut self, event: Event) -> Result<()> {
        match event {
            Event::Cut(link) | Event::Restore(link) => {
                let is_up = event == Event::Restore(link);
                self.cut.retain(|&other| other != link);
                self.cut.extend((!is_up).then_some(link));
                for node in self.scenario.links[link].ends {
                    let port = self.scenario.port(node, link);
                    self.wires[node][port].is_up = is_up;
                    self.update_interface(node, PortId(port as u8));
                }
                if self.scenario.routing == Routing::Ospf {
                    self.agenda.add(self.now + CONVERGENCE, Happening::Reroute);
                }
            }
            Event::Delay(link, delay) => {
                for node in self.scenario.links[link].ends {
                    self.wires[node][self.scenario.port(node, link)].delay = delay;
                }
            }
            _ if self.contestant != Contestant::Ldn => {}
            Event::Freeze(node) => self.freeze(node),
            Event::Thaw(node) => self.thaw(node),
            Event::Kill(node) => self.routers[node] = None,
            Event::Start(node) => self.start(node)?,
        }
        Ok(())
    }

    fn reroute(&mut self) {
        self.first_links =
            self.scenario.hosts().map(|host| self.scenario.first_links(host, &self.cut)).collect();
        self.scenario.routers().for_each(|node| self.install_routes(node));
    }

    fn report(&self) -> Report {
        let flow_report = |(index, flow): (usize, &Flow)| {
            let gateway = self.routers[flow.path[1]].as_ref();
            FlowReport {
                ingress: gateway.and_then(|it| it.engine.flow_traffic(FlowId(index as u32))),
                ..FlowReport::of(
                    self.scenario,
                    flow,
                    self.tallies[index].clone(),
                    self.bounds[index],
                )
            }
        };
        Report {
            cycle_ns: self.scenario.cycle,
            seed: self.seed,
            flows: self.scenario.flows.iter().enumerate().map(flow_report).collect(),
            routers: self.routers.iter().flatten().map(Router::report).collect(),
            paths: self.scenario.planned_paths(),
            refused: self.scenario.refused.clone(),
            ..Report::default()
        }
    }
}
