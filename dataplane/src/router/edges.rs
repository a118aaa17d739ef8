//! What flows of frames and of groups need of the edge ports: open cards, joined groups, no loops.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use ldn_api::config::{Config, Role};
use ldn_api::control::{MoreStatus, Unjoined};
use ldn_api::flow::Flow;
use ldn_api::net::PortId;
use ldn_api::part::Sink;
use ldn_host::promiscuous::Promiscuous;

use super::devices::Devices;
use super::parts::Parts;
use crate::lan::{Delivery, Edge, Groups, Guard, Membership};
use crate::poll::Workers;

pub struct Edges {
    /// By interface index.
    promiscuous: HashMap<u32, Promiscuous>,
    groups: Groups,
    unjoined: Vec<Unjoined>,
    guard: Guard,
}

/// Whether it takes frames that are not addressed to the router.
pub fn is_bridged(flow: &Flow) -> bool {
    flow.service.is_some() && (flow.matches.is_ethernet() || flow.matches.group().is_some())
}

fn enters(config: &Config, flow: &Flow, id: PortId) -> bool {
    let port = config.port(id);
    port.role == Role::Edge && flow.matches.in_port.as_ref().is_none_or(|name| *name == port.name)
}

impl Edges {
    pub fn new(workers: Arc<Workers>) -> Self {
        let (promiscuous, groups, unjoined) = Default::default();
        Self { promiscuous, groups, unjoined, guard: Guard::new(workers) }
    }

    pub fn serve<'a>(
        &mut self,
        (config, devices): (&Config, &Devices),
        flows: impl Iterator<Item = &'a Flow>,
        parts: &Parts,
    ) {
        let flows = Vec::from_iter(flows.filter(|flow| is_bridged(flow)));
        self.open_cards(config, devices, &flows);
        self.join_groups(config, devices, &flows);
        let edge = |id: PortId| {
            let (port, link) = (config.port(id), devices.link(id).filter(|link| link.is_up)?);
            let delivery = |sink: &Sink| {
                let gives = *sink.delivers.clone().filter(|_| sink.port == port.name)?;
                Some(Delivery { flow: sink.name.clone(), label: sink.label, gives })
            };
            let taken = flows.iter().filter(|flow| enters(config, flow, id));
            Some(Edge {
                name: port.name.clone(),
                ifindex: link.index,
                mac: link.mac,
                worker: port.worker,
                takes: taken.map(|flow| flow.matches.clone()).collect(),
                deliveries: parts.sinks().filter_map(delivery).collect(),
            })
        };
        self.guard.change_to(&config.name, config.port_ids().filter_map(edge).collect());
    }

    /// Makes the edge ports of Ethernet flows promiscuous, and no others.
    fn open_cards(&mut self, config: &Config, devices: &Devices, flows: &[&Flow]) {
        let is_wanted = |&id: &PortId| {
            flows.iter().any(|it| it.matches.is_ethernet() && enters(config, it, id))
        };
        let mut old = std::mem::take(&mut self.promiscuous);
        for link in config.port_ids().filter(is_wanted).filter_map(|id| devices.link(id)) {
            match old.remove(&link.index).map_or_else(|| Promiscuous::new(link.index), Ok) {
                Ok(held) => _ = self.promiscuous.insert(link.index, held),
                Err(error) => {
                    tracing::warn!(
                        port = link.name,
                        "the card may filter out an Ethernet flow: {error}"
                    )
                }
            }
        }
    }

    fn join_groups(&mut self, config: &Config, devices: &Devices, flows: &[&Flow]) {
        let memberships = |flow: &Flow| {
            let vlan = flow.matches.vlan.filter(|&id| id != 0);
            let ports = config.port_ids().filter(|&id| enters(config, flow, id));
            let faces = ports.filter_map(|id| devices.face(id, vlan));
            Vec::from_iter(faces.filter_map(|face| Membership::new(face, &flow.matches)))
        };
        let flows = flows.iter().filter(|flow| flow.matches.group().is_some());
        let wanted = Vec::from_iter(flows.map(|flow| (flow, memberships(flow))));
        self.groups.change_to(BTreeSet::from_iter(wanted.iter().flat_map(|it| &it.1).copied()));
        let unjoined = wanted.iter().filter_map(|(flow, memberships)| {
            let mut it = Unjoined::default();
            it.cause = match flow.matches.vlan {
                Some(vlan @ 1..) if memberships.is_empty() => {
                    format!("its edge port has no device for VLAN {vlan}; add one")
                }
                _ => memberships.iter().find_map(|it| self.groups.failure(it))?.clone(),
            };
            it.flow.clone_from(&flow.name);
            Some(it)
        });
        self.unjoined = unjoined.collect();
    }

    pub fn report(&self, status: &mut MoreStatus) {
        (status.loops, status.unjoined) = (self.guard.loops(), self.unjoined.clone());
    }
}
