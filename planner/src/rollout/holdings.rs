//! A plan in the routers' own terms.

use std::collections::{BTreeMap, HashSet};

use ldn_api::flow::{Class, Flow, Match, Service, Slot};
use ldn_api::net::{LinkLabel, Prefix};
use ldn_api::part::{Part, Reservation, Sink, Topology};
use ldn_api::units::Nanos;

use super::{Routers, links};
use crate::Demand;
use crate::admission::{Entry, Lower, Planner};
use crate::model::{Model, Request, Route};

/// What one router has installed, or is to have.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Holdings {
    /// By name.
    pub flows: BTreeMap<String, Flow>,
    /// By key.
    pub parts: BTreeMap<String, Part>,
}

impl Holdings {
    /// Without the flows that were configured or added by hand.
    pub(super) fn managed(&self) -> Self {
        let mut managed = self.clone();
        managed.flows.retain(|_, flow| flow.managed);
        managed
    }

    fn put(&mut self, part: Part) {
        self.parts.insert(part.key(), part);
    }

    fn sinks(&self) -> impl Iterator<Item = &Sink> {
        self.parts
            .values()
            .filter_map(|part| if let Part::Sink(sink) = part { Some(sink) } else { None })
    }
}

/// One gateway's service labels, or a network's labels of the rate class. A flow keeps the one that it has, and none is taken over.
struct Labels<'a> {
    kept: BTreeMap<&'a str, u16>,
    taken: HashSet<u16>,
    unused: std::ops::RangeInclusive<u16>,
}

impl<'a> Labels<'a> {
    fn new(installed: impl Iterator<Item = (&'a str, u16)>) -> Self {
        let kept: BTreeMap<_, _> = installed.collect();
        Self { taken: kept.values().copied().collect(), kept, unused: 1..=u16::MAX }
    }

    fn get(&mut self, flow: &str) -> Option<u16> {
        self.kept
            .get(flow)
            .copied()
            .or_else(|| self.unused.find(|label| !self.taken.contains(label)))
    }
}

impl Planner {
    /// What each router must hold, with the labels of what is `installed` kept as they are.
    pub fn holdings(&self, installed: &Routers<Holdings>) -> Result<Routers<Holdings>, String> {
        let model = &self.model;
        if model.overhead.is_some() {
            return Err("this plan counts no real framing or labels, so routers cannot keep it; plan again without --overhead".into());
        }
        let mut wanted = vec![Holdings::default(); model.routers.len()];
        let sinks = |name: &String| installed.get(name).into_iter().flat_map(Holdings::sinks);
        let mut labels: Vec<Labels> = model
            .routers
            .iter()
            .map(|it| Labels::new(sinks(&it.name).map(|sink| (&*sink.name, sink.label))))
            .collect();
        for entry @ Entry { demand, request, route } in self.entries.iter().flatten() {
            let Ok(route) = route else { continue };
            let refuse = |cause: String| format!("flow {:?}: {cause}", demand.name);
            let label = request.is_served.then(|| labels[request.to].get(&demand.name));
            let label = label.map(|it| {
                it.ok_or_else(|| refuse(format!("{} has no service label left", demand.to)))
            });
            let (flow, sink) = self.declare(entry, route, label.transpose()?).map_err(refuse)?;
            wanted[request.from].flows.insert(flow.name.clone(), flow);
            wanted[request.to].parts.extend(sink.map(Part::Sink).map(|part| (part.key(), part)));
        }
        self.add_lower(installed, &mut wanted)?;
        // Slots mean nothing without the shifts.
        for (router, link) in model.aligned.then(|| self.assumed_links()).into_iter().flatten() {
            wanted[router].put(Part::Link(link));
        }
        Ok(model.routers.iter().map(|router| router.name.clone()).zip(wanted).collect())
    }

    /// [`Self::holdings`] for routers that each have a [`ldn_api::control::REVISION`]. Those from
    /// revision 1 on also hold what the plan assumes of the links that lead to them.
    pub fn holdings_for(
        &self,
        installed: &Routers<Holdings>,
        revision: impl Fn(&str) -> u32,
    ) -> Result<Routers<Holdings>, String> {
        let (model, mut wanted) = (&self.model, self.holdings(installed)?);
        self.accepted().try_for_each(|(demand, _)| check_gateways(demand, &revision))?;
        if model.aligned {
            wanted.keys().try_for_each(|name| links::check_revision(name, revision(name)))?;
            return Ok(wanted);
        }
        for (name, holdings) in wanted.iter_mut().filter(|(name, _)| revision(name) == 0) {
            for flow in holdings.flows.values_mut() {
                // Such a router is strict anyway.
                if flow.patience.take().is_some_and(|patience| patience > Nanos(0)) {
                    return Err(format!(
                        "flow {:?}: {name} runs a release that has no patience; upgrade it, or remove the key",
                        flow.name
                    ));
                }
            }
        }
        for (router, link) in self.assumed_links() {
            let name = &model.routers[router].name;
            if let Some(holdings) = wanted.get_mut(name).filter(|_| revision(name) > 0) {
                holdings.put(Part::Link(link));
            }
        }
        Ok(wanted)
    }

    /// By egress gateway, the edge port and the destination of each accepted IP flow.
    pub fn destinations(&self) -> Routers<Vec<(LinkLabel, Prefix)>> {
        let mut all = Routers::<Vec<_>>::new();
        for (demand, request) in self.accepted() {
            let label = request.exit.map(|exit| self.model.channels[exit].label);
            let destination = demand.matches.as_ref().and_then(|it| it.destination);
            all.entry(demand.to.clone()).or_default().extend(label.zip(destination));
        }
        all
    }

    fn add_lower(
        &self,
        installed: &Routers<Holdings>,
        wanted: &mut [Holdings],
    ) -> Result<(), String> {
        let (model, ids) = (&self.model, router_ids(&self.model));
        let mut labels =
            Labels::new(installed.values().flat_map(|it| it.flows.values()).filter_map(|flow| {
                match flow.class.as_deref()? {
                    Class::Rate { label, .. } => Some((&*flow.name, *label)),
                    _ => None,
                }
            }));
        let mut needs_topology = false;
        for lower @ Lower { demand, request, outcome } in self.lower.values() {
            let Ok(carried) = outcome else { continue };
            let refuse = |cause: String| format!("flow {:?}: {cause}", demand.name);
            let mut flow = self.flow(demand, request, &carried.path).map_err(refuse)?;
            let class = if demand.class == crate::Class::Rate {
                let label = labels
                    .get(&demand.name)
                    .ok_or_else(|| refuse("the rate class has no label left".into()))?;
                for (channel, rate) in lower.reservations() {
                    let mut it = Reservation::default();
                    (it.name, it.label, it.port, it.rate) =
                        (demand.name.clone(), label, model.channels[channel].label, rate);
                    wanted[model.channels[channel].from].put(Part::Reservation(it));
                }
                Class::Rate {
                    label,
                    peak: demand.peak,
                    rates: carried.rates.clone(),
                    bound: carried.latency,
                }
            } else {
                (needs_topology, flow.path) = (true, Vec::new());
                Class::Deadline { budget: carried.latency, to: Some(ids[request.to]) }
            };
            flow.class = Some(Box::new(class));
            wanted[request.from].flows.insert(flow.name.clone(), flow);
        }
        for (router, holdings) in wanted.iter_mut().enumerate().filter(|_| needs_topology) {
            holdings.put(Part::Topology(topology(model, &ids, router)));
        }
        Ok(())
    }

    /// What flows of all classes have.
    fn flow(&self, demand: &Demand, request: &Request, path: &[usize]) -> Result<Flow, String> {
        let matches = demand.packets().ok_or(
            "it does not say which packets are its own; give it a destination, and plan again",
        )?;
        let exit = request.exit.filter(|&exit| self.model.channels[exit].name.is_some());
        let exit = exit.ok_or_else(|| {
            format!(
                "the network names no edge port of {}; plan on a file from `ldnctl discover`",
                demand.to
            )
        })?;
        let mut flow = Flow::default();
        flow.name.clone_from(&demand.name);
        flow.matches.clone_from(matches);
        (flow.rate, flow.burst, flow.patience) = (demand.rate, demand.burst, demand.patience);
        (flow.max_packet, flow.min_packet, flow.managed) =
            (demand.max_packet, demand.min_packet, true);
        flow.path = path.iter().chain([&exit]).map(|&it| self.model.channels[it].label).collect();
        Ok(flow)
    }

    fn declare(
        &self,
        entry: &Entry,
        route: &Route,
        label: Option<u16>,
    ) -> Result<(Flow, Option<Sink>), String> {
        let (model, Entry { demand, request, .. }) = (&self.model, entry);
        let mut flow = self.flow(demand, request, &route.paths[0])?;
        flow.per_cycle = Some(route.per_cycle);
        if route.slot != Slot::ALL {
            (flow.every, flow.slot) = (Some(route.slot.every), Some(route.slot.slot));
        }
        let Some(label) = label else { return Ok((flow, None)) };

        let mut service = Service::default();
        (service.label, service.constant_latency) = (label, request.is_constant);
        service.replicas = route.paths[1..]
            .iter()
            .map(|path| Ok(self.flow(demand, request, path)?.path))
            .collect::<Result<_, String>>()?;
        let port =
            request.exit.and_then(|exit| model.channels[exit].name.clone()).unwrap_or_default();
        flow.service = Some(Box::new(service));
        let (shaping, links) = request.delays(model, route);
        let mut sink = Sink::default();
        (sink.name, sink.label, sink.port) = (demand.name.clone(), label, port);
        (sink.members, sink.per_cycle) = (route.paths.len() as u8, route.per_cycle);
        (sink.max_packet, sink.min_packet) = (demand.max_packet, request.envelope.min_packet);
        sink.due = links + if request.is_constant { shaping } else { Nanos(0) };
        // What waits for the slower direction of its pair needs room in the sink's window too.
        let held = Nanos(links.0 - model.slowest(&route.paths).0);
        sink.spread = model.spread(&route.paths) + held;
        sink.constant_latency = request.is_constant;
        (sink.ethernet, sink.out_vlan) = (flow.matches.is_ethernet(), demand.out_vlan);
        Ok((flow, Some(sink)))
    }
}

/// Refuses a flow that asks more of a gateway than its release can do.
fn check_gateways(demand: &Demand, revision: impl Fn(&str) -> u32) -> Result<(), String> {
    let [from, to] = [&demand.from, &demand.to];
    let of_tags = demand.out_vlan.map_or(0, |_| 3);
    let needs = [
        (from, demand.packets().map_or(0, Match::revision), "no vlan, spi or flow_label for IP"),
        (from, of_tags, "no out_vlan"),
        (to, of_tags, "no out_vlan"),
    ];
    match needs.into_iter().find(|(router, needed, _)| *needed > 0 && revision(router) < *needed) {
        Some((router, _, lack)) => Err(format!(
            "flow {:?}: {router} runs a release that has {lack}; upgrade it, or remove the key",
            demand.name
        )),
        None => Ok(()),
    }
}

/// A router's id is the FNV-1a hash of its name, so it stays the same from plan to plan.
fn router_ids(model: &Model) -> Vec<u32> {
    let mut taken = HashSet::new();
    let id = |name: &str| {
        let hash = name.bytes().fold(0x811c_9dc5, |hash: u32, byte| {
            (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193)
        });
        (0..).map(|step| hash.wrapping_add(step)).find(|&id| taken.insert(id)).unwrap_or(hash)
    };
    model.routers.iter().map(|router| &*router.name).map(id).collect()
}

fn topology(model: &Model, ids: &[u32], router: usize) -> Topology {
    let mut topology = Topology::default();
    (topology.own, topology.routers) = (ids[router], ids.into());
    let links = model.channels.iter().enumerate().filter(|(_, it)| it.from != it.to);
    topology.links = links.map(|(id, it)| (it.from, it.to, model.idle_delay(id))).collect();
    topology.ports = model.routers[router]
        .links
        .iter()
        .map(|&id| (model.channels[id].label, ids[model.channels[id].to], model.idle_delay(id)))
        .collect();
    topology
}
