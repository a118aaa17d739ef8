//! A plan in the routers' own terms.

use std::collections::{BTreeMap, HashSet};

use ldn_api::flow::{Flow, Service};
use ldn_api::part::{Part, Sink};
use ldn_api::units::Nanos;

use super::Routers;
use crate::planner::{Entry, Planner};
use crate::request::Route;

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

    fn sinks(&self) -> impl Iterator<Item = &Sink> {
        self.parts
            .values()
            .filter_map(|part| if let Part::Sink(sink) = part { Some(sink) } else { None })
    }
}

/// One gateway's service labels. A flow keeps the one that it has, and none is taken over.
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
        Ok(model.routers.iter().map(|router| router.name.clone()).zip(wanted).collect())
    }

    fn declare(
        &self,
        entry: &Entry,
        route: &Route,
        label: Option<u16>,
    ) -> Result<(Flow, Option<Sink>), String> {
        let (model, Entry { demand, request, .. }) = (&self.model, entry);
        let matches = demand.matches.as_deref();
        let matches = matches.ok_or(
            "it does not say which packets are its own; give it a destination, and plan again",
        )?;
        let exit = request.exit.and_then(|exit| Some((exit, model.channels[exit].name.clone()?)));
        let (exit, port) = exit.ok_or_else(|| {
            format!(
                "the network names no edge port of {}; plan on a file from `ldnctl discover`",
                demand.to
            )
        })?;
        let labels = |path: &Vec<usize>| {
            path.iter().chain([&exit]).map(|&it| model.channels[it].label).collect()
        };
        let mut flow = Flow::default();
        flow.name.clone_from(&demand.name);
        flow.matches.clone_from(matches);
        (flow.rate, flow.burst) = (demand.rate, demand.burst);
        (flow.max_packet, flow.min_packet) = (demand.max_packet, demand.min_packet);
        (flow.per_cycle, flow.path, flow.managed) =
            (Some(route.per_cycle), labels(&route.paths[0]), true);
        let Some(label) = label else { return Ok((flow, None)) };

        let mut service = Service::default();
        (service.label, service.constant_latency) = (label, request.is_constant);
        service.replicas = route.paths[1..].iter().map(labels).collect();
        flow.service = Some(Box::new(service));
        let (shaping, links) = request.delays(model, route);
        let mut sink = Sink::default();
        (sink.name, sink.label, sink.port) = (demand.name.clone(), label, port);
        (sink.members, sink.per_cycle) = (route.paths.len() as u8, route.per_cycle);
        (sink.max_packet, sink.min_packet) = (demand.max_packet, request.envelope.min_packet);
        sink.due = links + if request.is_constant { shaping } else { Nanos(0) };
        (sink.spread, sink.constant_latency) = (self.spread(route), request.is_constant);
        sink.ethernet = matches.is_ethernet();
        Ok((flow, Some(sink)))
    }
}
