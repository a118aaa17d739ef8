//! Routes through a scenario, and the bounds that follow from them.

use std::collections::{HashMap, VecDeque};

use ldn_api::bounds;
use ldn_api::config::{ClockMode, Config};
use ldn_api::source::Error;
use ldn_api::units::Nanos;

use super::{Class, Event, Flow, LinkId, NodeId, Placement, Routing, Scenario};

/// What a flow is held to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bounds {
    /// The promise, which holds for any phases.
    pub latency: Nanos,
    /// The tighter bound for the phases that the routers had when traffic began.
    pub for_phases: Nanos,
    pub jitter: Nanos,
}

/// The largest shift that aligned routers learn with no plan, for a port of the first. The delay
/// that they see has the error of their clocks in it.
fn worst_shift([from, to]: [&Config; 2], port: usize, delay: Nanos) -> u64 {
    let span = bounds::cyclic_span(from.ports[port].rate, from.ports[port].share, from.cycle);
    bounds::shift(delay + Nanos(to.hysteresis.0 / 2), span, to.margin, to.hysteresis, to.cycle)
}

impl Scenario {
    /// Each node's first link on a way to `to` with the fewest links, avoiding those that are `cut`.
    pub fn first_links(&self, to: NodeId, cut: &[LinkId]) -> Vec<Option<LinkId>> {
        let mut first = vec![None; self.nodes.len()];
        let mut frontier = VecDeque::from([to]);
        while let Some(node) = frontier.pop_front() {
            for &link in self.nodes[node].links.iter().filter(|link| !cut.contains(link)) {
                let peer = self.peer(node, link);
                if peer != to && first[peer].is_none() {
                    first[peer] = Some(link);
                    frontier.push_back(peer);
                }
            }
        }
        first
    }

    pub fn shortest_path(&self, from: NodeId, to: NodeId, cut: &[LinkId]) -> Option<Vec<NodeId>> {
        let first = self.first_links(to, cut);
        let path: Vec<NodeId> =
            std::iter::successors(Some(from), |&node| Some(self.peer(node, first[node]?)))
                .collect();
        (path.last() == Some(&to)).then_some(path)
    }

    /// The paths that a flow takes as the scenario's events unfold.
    pub fn paths(&self, flow: &Flow) -> Vec<Vec<NodeId>> {
        let (mut paths, mut cut) = (vec![flow.path.clone()], Vec::new());
        paths.extend_from_slice(&flow.replica_paths);
        if flow.class == Class::Routed && self.routing == Routing::Ospf {
            for (_, event) in &self.events {
                match *event {
                    Event::Cut(link) => cut.push(link),
                    Event::Restore(link) => cut.retain(|&other| other != link),
                    _ => continue,
                }
                paths.extend(self.shortest_path(flow.from, flow.to, &cut));
            }
        }
        paths
    }

    /// Each flow's bounds, on the longest of its paths. `measured` gives d and the present τ, in
    /// nanoseconds, for a link into a router.
    pub fn bounds(
        &self,
        measured: impl Fn(LinkId, NodeId) -> (Nanos, i64),
    ) -> Result<Vec<Option<Bounds>>, Error> {
        let configs =
            self.routers().map(|node| Ok((node, self.config(node, &Placement::default())?)));
        let configs = configs.collect::<Result<HashMap<NodeId, Config>, Error>>()?;
        let holdings = self.plan.as_ref().and_then(|plan| plan.holdings(&Default::default()).ok());
        let cyclic = |flow: &Flow| {
            let gateway = &configs[&flow.path[1]];
            let planned =
                holdings.as_ref().and_then(|all| all.get(&gateway.name)?.flows.get(&flow.name));
            let admitted = planned.or(gateway.flows.iter().find(|it| it.name == flow.name))?;
            let shaping = admitted.shaping(self.cycle, gateway.clock_tolerance).ok()?.delay;
            let paths = self.paths(flow);
            let latency = |is_worst: bool| {
                let cost = |(from, link, to): (NodeId, LinkId, NodeId)| {
                    let ((delay, wait), ends) =
                        (measured(link, to), [&configs[&from], &configs[&to]]);
                    match (is_worst, ends.iter().all(|it| it.clock.mode == ClockMode::Aligned)) {
                        (true, true) => {
                            self.cycle * worst_shift(ends, self.port(from, link), delay)
                        }
                        (true, false) => {
                            bounds::link_latency(delay, ends[1].worst_wait(), self.cycle)
                        }
                        // Only between aligned routers can τ rightly be negative.
                        (false, true) => Nanos((delay + self.cycle).0.saturating_add_signed(wait)),
                        (false, false) => {
                            bounds::link_latency(delay, Nanos(wait.max(0) as u64), self.cycle)
                        }
                    }
                };
                let sums =
                    paths.iter().map(|path| self.steps(&path[1..path.len() - 1]).map(cost).sum());
                bounds::latency(shaping, sums.max().unwrap_or_default(), self.cycle)
            };
            Some(Bounds {
                latency: latency(true),
                for_phases: latency(false),
                jitter: bounds::jitter(shaping, self.cycle),
            })
        };
        let of_flow = |flow: &Flow| match (&flow.promise, flow.deadline) {
            (Some(promise), _) => {
                let (latency, jitter) = (promise.latency_bound_ns, promise.jitter_bound_ns);
                // Constant latency waits out the worst phases, and the lower classes have none.
                let phased =
                    cyclic(flow).filter(|_| flow.class.is_cyclic() && !flow.constant_latency);
                let for_phases = phased.map_or(latency, |it| it.for_phases.min(latency));
                Some(Bounds { latency, for_phases, jitter })
            }
            (None, Some(budget)) => {
                Some(Bounds { latency: budget, for_phases: budget, jitter: budget })
            }
            (None, None) => cyclic(flow),
        };
        Ok(self.flows.iter().map(of_flow).collect())
    }

    /// The packets that a flow sends in all.
    pub fn packets(&self, flow: &Flow) -> u64 {
        match &flow.stream {
            Some(stream) => {
                stream.packets.partition_point(|(time, _)| *time <= self.duration) as u64
            }
            None => flow.pace.packets_in(self.duration * flow.excess),
        }
    }
}
