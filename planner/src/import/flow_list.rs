//! Collects flows. Both formats go through it, so both meet the same checks.

use std::collections::HashSet;

use ldn_api::flow::Match;
use ldn_api::source::{Invalid, require};

use super::limits;
use super::names::{self, Names};
use crate::{Demand, Listener, Network};

pub struct FlowList<'a> {
    network: &'a Network,
    routers: Names,
    edge_ports: HashSet<(usize, &'a str)>,
    taken: HashSet<String>,
    flows: Vec<Demand>,
}

impl<'a> FlowList<'a> {
    pub fn new(network: &'a Network) -> Self {
        let (mut routers, mut edge_ports) = (Names::default(), HashSet::new());
        for (position, node) in network.nodes.iter().enumerate() {
            routers.insert(&node.name, position);
            let ports = node.edge_ports.iter().filter_map(|port| port.name.as_deref());
            edge_ports.extend(ports.map(|name| (position, name)));
        }
        Self { network, routers, edge_ports, taken: HashSet::new(), flows: Vec::new() }
    }

    pub fn add(&mut self, flow: Demand) -> Result<(), Invalid> {
        limits::FLOWS.check(self.taken.len() + 1 + usize::from(flow.both_ways))?;
        flow.check()?;
        let from = self.routers.find("from", &flow.from)?;

        let in_port = flow.matches.as_ref().and_then(|matches| matches.in_port.as_deref());
        self.check_port("in_port", from, in_port)?;
        for Listener { to, out_port } in flow.listeners() {
            self.check_port("out_port", self.routers.find("to", &to)?, out_port.as_deref())?;
        }
        require(self.taken.insert(flow.name.clone()), "name", || {
            let is_reverse = self.flows.iter().all(|it| it.name != flow.name);
            let other = if is_reverse { "the reverse of another flow" } else { "another flow" };
            format!("{other} is named {:?}; rename one", flow.name)
        })?;
        if flow.both_ways {
            let name = flow.reverse()?.name;
            require(self.taken.insert(name.clone()), "both_ways", || {
                format!("its reverse is named {name:?}, and so is another flow; rename one")
            })?;
        }
        self.flows.push(flow);
        Ok(())
    }

    pub fn has_router(&self, name: &str) -> bool {
        self.routers.get(name).is_some()
    }

    pub fn has_port(&self, router: &str, port: &str) -> bool {
        self.routers.get(router).is_some_and(|at| self.edge_ports.contains(&(at, port)))
    }

    pub fn finish(self) -> Vec<Demand> {
        self.flows
    }

    fn check_port(&self, key: &'static str, at: usize, port: Option<&str>) -> Result<(), Invalid> {
        let (Some(port), node) = (port, &self.network.nodes[at]) else { return Ok(()) };
        names::check(key, port)?;
        require(node.edge_ports.is_empty() || self.edge_ports.contains(&(at, port)), key, || {
            let known: Vec<&str> =
                node.edge_ports.iter().filter_map(|port| port.name.as_deref()).collect();
            format!("{:?} has no edge port {port:?}; use {}", node.name, names::listed(&known))
        })
    }
}

/// A match that says nothing is no match.
pub fn if_given(matches: Match) -> Option<Box<Match>> {
    (matches != Match::default()).then(|| Box::new(matches))
}
