//! A scenario whose flows go through the planner.

use std::sync::Arc;

use anyhow::{Context, Result};
use ldn_api::config::{ClockMode, Role};
use ldn_api::source::Source;
use ldn_api::units::{Nanos, Share};
use ldn_planner::network::{Link, Node, Port};
use ldn_planner::plan::Way;
use ldn_planner::{Method, Network, Planner, import};
use toml::Table;

use super::configs::{list, number, table, text};
use super::timing::sender_keys;
use super::{Ethernet, Flow, LinkId, NodeId, Part, Placement, Scenario};

impl Scenario {
    /// The flows that are asked of the planner, as its file of flows.
    pub fn demands_text(&self) -> String {
        let asked =
            self.flows.iter().filter(|flow| self.is_for_planner(flow) && flow.part == Part::First);
        let flows = asked
            .map(|flow| self.demand(flow))
            .chain(self.ethernet.iter().map(|it| self.ethernet_demand(it)));
        table([("version", number(1)), ("flow", list(flows))]).to_string()
    }

    fn ends(&self, from: NodeId, to: &[NodeId]) -> Table {
        let gateway = |&host: &NodeId| {
            (self.peer(host, self.nodes[host].links[0]), self.nodes[host].links[0])
        };
        let (ingress, first) = gateway(&from);
        let exits = || to.iter().map(gateway);
        let names = |names: Vec<String>| {
            if to.len() == 1 { text(&names[0]) } else { list(names.into_iter()) }
        };
        table([
            ("from", text(&self.nodes[ingress].name)),
            ("to", names(exits().map(|(egress, _)| self.nodes[egress].name.clone()).collect())),
            ("in_port", text(self.interface(ingress, first))),
            (
                "out_port",
                names(exits().map(|(egress, last)| self.interface(egress, last)).collect()),
            ),
        ])
    }

    fn demand(&self, flow: &Flow) -> Table {
        let mut keys = self.declaration(flow);
        keys.extend(self.ends(flow.from, &Vec::from_iter(self.listeners(flow).map(|it| it.1.to))));
        keys.extend(table([
            ("both_ways", flow.both_ways.then_some(true.into())),
            ("keep_ttl", flow.keep_ttl.then_some(true.into())),
            ("class", text(format!("{:?}", flow.class)).filter(|_| !flow.class.is_cyclic())),
            ("deadline", flow.deadline.and_then(text)),
            ("replicas", flow.replicas.and_then(number)),
            ("constant_latency", flow.constant_latency.then_some(true.into())),
        ]));
        keys
    }

    fn ethernet_demand(&self, flow: &Ethernet) -> Table {
        let mut keys = sender_keys(flow.pace, flow.max_frame, flow.burst, flow.tolerances);
        keys.extend(self.ends(flow.from, &[flow.to]));
        keys.extend(table([
            ("name", text(&flow.name)),
            ("ether_type", text(flow.ether_type)),
            ("replicas", flow.replicas.and_then(number)),
        ]));
        keys
    }

    /// What `ldnctl discover` would find, where `delay` gives d for a link into a router.
    fn network(&self, delay: impl Fn(LinkId, NodeId) -> Nanos) -> Result<Network> {
        let (mut network, first) = (Network::default(), self.hosts().count());
        (network.cycle, network.aligned) = (Some(self.cycle), true);
        for router in self.routers() {
            let (config, mut node) = (self.config(router, &Placement::default())?, Node::default());
            network.aligned &= config.clock.mode == ClockMode::Aligned;
            (node.margin, node.hysteresis) = (Some(config.margin), Some(config.hysteresis));
            for (own, &id) in config.ports.iter().zip(&self.nodes[router].links) {
                let mut port = Port::default();
                (port.name, port.label, port.rate) =
                    (Some(own.name.clone()), Some(own.label), Some(own.rate));
                (port.share, port.mtu) =
                    (Some(Share(own.share.0 - own.routed_share.0)), Some(self.links[id].mtu));
                port.routed_share = Some(own.routed_share);
                if own.role == Role::Edge {
                    node.edge_ports.push(port);
                    continue;
                }
                let mut link = Link::default();
                (link.from, link.to) = (router - first, self.peer(router, id) - first);
                (link.port, link.delay) = (port, Some(delay(id, self.peer(router, id))));
                network.links.push(link);
            }
            node.name = config.name;
            network.nodes.push(node);
        }
        Ok(network)
    }

    /// The scenario with its flows planned, on its network as it is written.
    pub fn planned(&self) -> Result<Self> {
        self.planned_for(|link, _| self.links[link].delay)
    }

    /// The same, where `delay` gives d for a link into a router.
    pub fn planned_for(&self, delay: impl Fn(LinkId, NodeId) -> Nanos) -> Result<Self> {
        let Some(algorithm) = self.planner else { return Ok(self.clone()) };
        let network = self.network(delay)?;
        let demands =
            import::flows(&Source::new("the scenario's flows", &self.demands_text()), &network)?
                .value;
        let mut planner = Planner::new(network, Default::default()).map_err(anyhow::Error::msg)?;
        let mut method = Method::default();
        (method.algorithm, method.seed) = (algorithm, 1);
        planner.admit(demands, method, &mut |_| true).map_err(anyhow::Error::msg)?;
        self.following(planner)
    }

    /// The scenario with each flow on its planned paths, and without those that were refused.
    pub fn following(&self, planner: Planner) -> Result<Self> {
        let mut scenario = self.clone();
        for planned in planner.plan().flows {
            let name = &planned.demand.name;
            let Some(promise) = &planned.promise else {
                scenario.flows.retain(|flow| flow.name != *name);
                scenario.refused.insert(name.clone(), planned.reason.unwrap_or_default());
                continue;
            };
            let listeners = scenario.flows.iter_mut().filter(|flow| flow.name == *name);
            for (flow, delivery) in listeners.zip(planned.deliveries()) {
                let nodes = |way: &Way| {
                    let routers = way
                        .path
                        .iter()
                        .map(|name| self.nodes.iter().position(|node| node.name == *name));
                    [Some(flow.from)]
                        .into_iter()
                        .chain(routers)
                        .chain([Some(flow.to)])
                        .collect::<Option<Vec<_>>>()
                };
                let paths = delivery.ways().map(nodes).collect::<Option<Vec<_>>>();
                let mut paths = paths.context("the plan is for another network")?;
                (flow.path, flow.replica_paths) = (paths.remove(0), paths);
                let mut own = promise.clone();
                (own.way, own.replica_paths) = (delivery.way, delivery.replica_paths);
                (own.latency_bound_ns, own.jitter_bound_ns) =
                    (delivery.latency_bound_ns, delivery.jitter_bound_ns);
                (flow.promise, flow.constant_latency) =
                    (Some(own), planned.demand.constant_latency);
            }
        }
        scenario.plan = Some(Arc::new(planner));
        Ok(scenario)
    }
}
