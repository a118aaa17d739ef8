//! A plan in the routers' own terms.

use std::collections::{BTreeMap, HashSet};

use ldn_api::flow::{Class, Flow, Listener, Service, Slot};
use ldn_api::net::{LinkLabel, Prefix};
use ldn_api::part::{Part, Reservation, Sink, Topology};
use ldn_api::units::Nanos;

use super::{Routers, links, releases};
use crate::Demand;
use crate::admission::{Entry, Lower, Planner};
use crate::model::{Model, Path, Request, Route};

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

    pub(super) fn sinks_of(&self, flow: &str) -> impl Iterator<Item = &Sink> + use<'_> {
        // A key goes on with a tab, or ends with the name.
        let keys = format!("sink {flow}")..format!("sink {flow}\n");
        self.parts
            .range(keys)
            .filter_map(|(_, part)| if let Part::Sink(sink) = part { Some(sink) } else { None })
    }

    fn sinks(&self) -> impl Iterator<Item = &Sink> {
        self.parts
            .values()
            .filter_map(|part| if let Part::Sink(sink) = part { Some(sink) } else { None })
    }
}

/// One gateway's service labels, or a network's labels of the rate class. A flow keeps the one that it has, and none is taken over.
struct Labels<K> {
    kept: BTreeMap<K, u16>,
    taken: HashSet<u16>,
    unused: std::ops::RangeInclusive<u16>,
}

impl<K: Ord> Labels<K> {
    fn new(installed: impl Iterator<Item = (K, u16)>) -> Self {
        let kept: BTreeMap<_, _> = installed.collect();
        Self { taken: kept.values().copied().collect(), kept, unused: 1..=u16::MAX }
    }

    fn get(&mut self, owner: K) -> Option<u16> {
        self.kept
            .get(&owner)
            .copied()
            .or_else(|| self.unused.find(|label| !self.taken.contains(label)))
    }
}

impl Planner {
    /// What each router must hold, with the labels of what is `installed` kept as they are.
    pub fn holdings<'a>(
        &'a self,
        installed: &'a Routers<Holdings>,
    ) -> Result<Routers<Holdings>, String> {
        let model = &self.model;
        if model.overhead.is_some() {
            return Err("this plan counts no real framing or labels, so routers cannot keep it; plan again without --overhead".into());
        }
        let mut wanted = vec![Holdings::default(); model.routers.len()];
        let sinks = |name: &String| installed.get(name).into_iter().flat_map(Holdings::sinks);
        let owned = |sink: &'a Sink| ((&*sink.name, &*sink.port), sink.label);
        let mut labels =
            Vec::from_iter(model.routers.iter().map(|it| Labels::new(sinks(&it.name).map(owned))));
        for entry @ Entry { demand, request, route } in self.entries.iter().flatten() {
            let Ok(route) = route else { continue };
            let refuse = |cause: String| format!("flow {:?}: {cause}", demand.name);
            let mut listeners = Vec::new();
            for (alone, paths) in request.each(&route.paths).filter(|_| request.is_served) {
                let (router, mut sink) =
                    (&model.routers[alone.to].name, self.sink(entry, route, (alone, paths)));
                let port = alone.exit.and_then(|exit| model.channels[exit].name.as_deref());
                let label = labels[alone.to].get((&demand.name, port.unwrap_or_default()));
                sink.label =
                    label.ok_or_else(|| refuse(format!("{router} has no service label left")))?;
                // A sink keeps its key, so that it can stay while others come and go.
                let mut old =
                    installed.get(router).into_iter().flat_map(|it| it.sinks_of(&demand.name));
                sink.multicast =
                    old.find(|it| it.port == sink.port).map_or(sink.multicast, |it| it.multicast);
                let mut listener = Listener::default();
                listener.label = sink.label;
                listener.part = route.tree.as_ref().map_or(0, |tree| tree.parts[listeners.len()]);
                let paths = paths.iter().map(|path| self.labels(alone, path));
                listener.paths = paths.collect::<Result<_, _>>().map_err(refuse)?;
                listeners.push(listener);
                wanted[alone.to].put(Part::Sink(sink));
            }
            let flow = self.declare(entry, route, listeners).map_err(refuse)?;
            wanted[request.from].flows.insert(flow.name.clone(), flow);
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
        self.check_releases(&revision)?;
        for (_, holdings) in
            wanted.iter_mut().filter(|(name, _)| revision(name) < releases::MULTICAST)
        {
            for part in holdings.parts.values_mut() {
                if let Part::Sink(sink) = part {
                    sink.delivers = None;
                }
            }
        }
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
        for (demand, request) in self.accepted().filter(|(demand, _)| !demand.is_for_group()) {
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
                    .get(&*demand.name)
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
        let mut flow = Flow::default();
        flow.name.clone_from(&demand.name);
        flow.matches.clone_from(matches);
        (flow.rate, flow.burst, flow.patience) = (demand.rate, demand.burst, demand.patience);
        (flow.max_packet, flow.min_packet, flow.managed) =
            (demand.max_packet, demand.min_packet, true);
        flow.path = self.labels(request, path)?;
        Ok(flow)
    }

    /// The out-ports of a path, and then the edge port.
    fn labels(&self, request: &Request, path: &[usize]) -> Result<Vec<LinkLabel>, String> {
        let Model { channels, routers, .. } = &self.model;
        let exit = request.exit.filter(|&exit| channels[exit].name.is_some()).ok_or_else(|| {
            format!(
                "the network names no edge port of {}; plan on a file from `ldnctl discover`",
                routers[request.to].name
            )
        })?;
        Ok(path.iter().chain([&exit]).map(|&it| channels[it].label).collect())
    }

    /// A flow without a service has no `listeners`.
    fn declare(
        &self,
        Entry { demand, request, .. }: &Entry,
        route: &Route,
        mut listeners: Vec<Listener>,
    ) -> Result<Flow, String> {
        let mut flow = self.flow(demand, request, &route.paths[0])?;
        flow.per_cycle = Some(route.per_cycle);
        if route.slot != Slot::ALL {
            (flow.every, flow.slot) = (Some(route.slot.every), Some(route.slot.slot));
        }
        if !listeners.is_empty() {
            let (mut first, mut service) = (listeners.remove(0), Service::default());
            (service.label, service.replicas) = (first.label, first.paths.split_off(1));
            (service.constant_latency, service.keep_ttl) = (request.is_constant, demand.keep_ttl);
            service.listeners = listeners;
            flow.service = Some(Box::new(service));
        }
        Ok(flow)
    }

    /// One listener's, but for its label.
    fn sink(
        &self,
        Entry { demand, request, .. }: &Entry,
        route: &Route,
        (alone, paths): (&Request, &[Path]),
    ) -> Sink {
        let (model, mut sink) = (&self.model, Sink::default());
        sink.name.clone_from(&demand.name);
        sink.port =
            alone.exit.and_then(|exit| model.channels[exit].name.clone()).unwrap_or_default();
        (sink.members, sink.per_cycle) = (paths.len() as u8, route.per_cycle);
        (sink.max_packet, sink.min_packet) = (demand.max_packet, request.envelope.min_packet);
        let ((shaping, slowest), own) = (request.delays(model, route), model.slowest(paths));
        // What waits for a slower listener or direction needs room in the sink's window too.
        let held = Nanos(if request.is_constant { slowest.0 - own.0 } else { 0 });
        sink.due = if request.is_constant { slowest + shaping } else { own };
        (sink.spread, sink.constant_latency) = (model.spread(paths) + held, request.is_constant);
        (sink.ethernet, sink.out_vlan) = (demand.is_ethernet(), demand.out_vlan);
        (sink.keep_ttl, sink.multicast) = (demand.keep_ttl, request.is_tree());
        sink.delivers = demand.packets().filter(|_| demand.is_bridged()).map(|packets| {
            let mut leaving = packets.canonical();
            (leaving.in_port, leaving.vlan) =
                (None, demand.out_vlan.or(packets.vlan.filter(|_| sink.ethernet)));
            Box::new(leaving)
        });
        sink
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
