//! Each router's `ldnd` configuration. The lab and the simulator use the same one.

use std::path::PathBuf;

use ldn_api::config::{ClockMode, Config, PollMode};
use ldn_api::source::{Error, Source};
use ldn_api::units::Nanos;
use toml::{Table, Value};

use super::timing::sender_keys;
use super::{Class, Flow, Header, LinkId, NodeId, Scenario};

/// What a scenario leaves to the machine and the run.
#[derive(Clone, Debug, Default)]
pub struct Placement {
    /// Each router's clock origin is drawn from it.
    pub seed: u64,
    /// The router's folder, for its socket and state.
    pub folder: Option<PathBuf>,
    /// The CPUs to give its workers, best first.
    pub cpus: Vec<usize>,
    pub real_time: bool,
}

/// A table of the keys that have a value.
pub fn table<const N: usize>(keys: [(&str, Option<Value>); N]) -> Table {
    keys.into_iter().filter_map(|(key, value)| Some((key.to_owned(), value?))).collect()
}

pub fn text(value: impl ToString) -> Option<Value> {
    Some(value.to_string().into())
}

pub fn number(value: impl TryInto<i64>) -> Option<Value> {
    Some(value.try_into().unwrap_or(i64::MAX).into())
}

pub fn list(items: impl Iterator<Item = impl Into<Value>>) -> Option<Value> {
    Some(items.map(Into::into).collect::<Vec<Value>>())
        .filter(|items| !items.is_empty())
        .map(Value::Array)
}

impl Scenario {
    /// How far a router's cycle clock starts ahead of the machine's: its cycle number and phase.
    pub fn origin(&self, node: NodeId, seed: u64) -> Nanos {
        let drawn = || {
            Nanos(fastrand::Rng::with_seed(seed.wrapping_mul(1 << 20) ^ node as u64).u64(..1 << 48))
        };
        self.nodes[node].router.as_ref().and_then(|router| router.origin).unwrap_or_else(drawn)
    }

    pub fn takes_topology_from_ospf(&self) -> bool {
        self.planner.is_none() && self.flows.iter().any(|flow| flow.class == Class::Deadline)
    }

    /// The flows that a router admits, in the order of its configuration.
    fn admitted_at(&self, node: NodeId) -> impl Iterator<Item = &Flow> {
        self.flows.iter().filter(move |flow| {
            flow.path[1] == node && flow.class != Class::BestEffort && !self.is_for_planner(flow)
        })
    }

    pub fn config(&self, node: NodeId, placement: &Placement) -> Result<Config, Error> {
        Config::parse(&Source::new(&self.nodes[node].name, &self.config_text(node, placement)))
    }

    pub fn config_text(&self, node: NodeId, placement: &Placement) -> String {
        let Some(router) = &self.nodes[node].router else { return String::new() };
        let mode = router.clock.unwrap_or(self.clock);
        let is_own_clock = mode != ClockMode::Tai;
        let clock = table([
            ("mode", Value::try_from(mode).ok()),
            ("origin", text(self.origin(node, placement.seed)).filter(|_| is_own_clock)),
            ("probe_interval", self.probe_interval.and_then(text)),
            ("error", text(router.clock_error).filter(|_| router.clock_error.0 != 0)),
        ]);
        let cpus = &placement.cpus[..router.workers.min(placement.cpus.len())];
        let poll = table([
            ("mode", Value::try_from(router.poll).ok()),
            ("cpus", list(cpus.iter().filter_map(|&cpu| number(cpu)))),
            (
                "priority",
                number(router.priority)
                    .filter(|_| placement.real_time && router.poll == PollMode::Sleep),
            ),
            ("wake_early", router.wake_early.and_then(text)),
            ("queue_frames", router.queue_frames.and_then(number)),
        ]);
        let control = placement.folder.as_ref().map(|folder| {
            table([
                ("socket", text(folder.join("ldnd.sock").display())),
                ("state", text(folder.join("state").display())),
            ])
        });
        let mut deadline_class = self.deadline_class.clone();
        if let Some(folder) = placement.folder.as_ref().filter(|_| self.takes_topology_from_ospf())
        {
            deadline_class.extend(table([(
                "vtysh",
                list(["vtysh", "--vty_socket", &folder.join("frr").to_string_lossy()].into_iter()),
            )]));
        }
        let ports = self.nodes[node].links.iter().enumerate();
        let config =
            table([
                ("version", number(ldn_api::config::VERSION)),
                ("name", text(&self.nodes[node].name)),
                ("cycle", text(self.cycle)),
                ("margin", self.margin.and_then(text)),
                ("hysteresis", self.hysteresis.and_then(text)),
                ("clock", Some(clock.into())),
                ("poll", Some(poll.into())),
                ("control", control.map(Value::from)),
                ("deadline_class", (!deadline_class.is_empty()).then(|| deadline_class.into())),
                (
                    "port",
                    list(ports.map(|(index, &link)| {
                        self.port_table(node, link, index % cpus.len().max(1))
                    })),
                ),
                ("flow", list(self.admitted_at(node).map(|flow| self.flow_table(flow)))),
            ]);
        config.to_string()
    }

    fn port_table(&self, node: NodeId, id: LinkId, worker: usize) -> Table {
        let (link, is_core) = (&self.links[id], self.is_router(self.peer(node, id)));
        table([
            ("name", text(self.interface(node, id))),
            ("role", text(if is_core { "core" } else { "edge" })),
            ("rate", text(link.rate)),
            ("worker", number(worker).filter(|_| worker > 0)),
            ("share", link.share.and_then(text)),
            ("routed_share", link.routed_share.and_then(text)),
            ("best_effort", (!link.best_effort).then_some(false.into())),
            ("best_effort_queue", link.best_effort_queue.and_then(text)),
            ("pack", (self.pack && is_core).then_some(true.into())),
        ])
    }

    fn flow_table(&self, flow: &Flow) -> Table {
        let planned = if flow.class == Class::Planned { &flow.path[1..] } else { &[] };
        let labels =
            self.steps(planned).filter_map(|(from, link, _)| number(self.port(from, link) + 1));
        let mut keys = self.declaration(flow);
        keys.extend(table([
            ("per_cycle", flow.per_cycle.and_then(number)),
            ("path", list(labels)),
            ("budget", flow.deadline.and_then(text)),
        ]));
        keys
    }

    /// A flow's name, packets and envelope.
    pub(super) fn declaration(&self, flow: &Flow) -> Table {
        let mut keys = match &flow.stream {
            Some(stream) => stream.declaration.clone(),
            None => sender_keys(flow.pace, flow.packet(flow.payload), flow.burst, flow.tolerances),
        };
        keys.insert("name".into(), flow.name.clone().into());
        keys.extend(flow.header.iter().flat_map(Header::matches));
        if !flow.is_ethernet() {
            keys.retain(|key, _| {
                !["source", "source_port", "destination_port", "dscp", "flow_label", "vlan"]
                    .contains(&key)
            });
            // The way back of a pair has the same port, where the planner would look for it as the source.
            let is_pair =
                flow.both_ways || flow.stream.as_ref().is_some_and(|it| it.demand.both_ways);
            let destination = flow.group.unwrap_or(self.host_address(flow.to, flow.ipv6));
            keys.extend(table([
                (
                    "source",
                    text(self.host_address(flow.from, flow.ipv6))
                        .filter(|_| !is_pair || flow.group.is_none()),
                ),
                ("destination", text(destination)),
                ("protocol", text("udp")),
                (
                    "destination_port",
                    number(flow.port).filter(|_| !flow.both_ways || flow.group.is_some()),
                ),
                ("min_packet", flow.min_payload.and_then(|payload| text(flow.packet(payload)))),
            ]));
        }
        keys
    }
}
