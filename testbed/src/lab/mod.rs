//! A scenario in network namespaces, with a real `ldnd` in each router's.

mod contents;
mod controller;
mod delay;
mod frr;
pub mod network;
mod queues;
mod routers;
pub mod site;
pub mod sockets;
mod traffic;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use ldn_api::control::{Flows, FullStatus, MappingState, Mappings, Request, Stats};
use ldn_api::units::Nanos;
use routers::Routers;
use site::Site;

use crate::report::{Bounds, FlowReport, Report, RouterReport};
use crate::scenario::{Contestant, Event, Routing, Scenario};
use crate::system;

/// How long routers get to start, lock their clocks and find their routes.
const START_UP: Duration = Duration::from_secs(60);

/// A network that forwards. Dropping it removes everything, unless it was kept.
pub struct Lab {
    /// With its flows as they were planned.
    scenario: Arc<Scenario>,
    seed: u64,
    pub site: Site,
    pub routers: Routers,
}

/// Runs a scenario, and its baselines if it has them.
pub fn run(scenario: &Scenario) -> Result<Report> {
    let seed = scenario.seed.unwrap_or_else(|| fastrand::u32(..).into());
    let mut lab = Lab::start(scenario, Site::temporary()?, Contestant::Ldn, seed)?;
    let (bounds, scenario) = (lab.bounds()?, &*lab.scenario.clone());
    let flows = lab.measure(&bounds)?;
    let routers = lab.accounts()?;
    let mut report = Report {
        cycle_ns: scenario.cycle,
        seed,
        flows: lab.with_ingress_counts(flows)?,
        routers,
        paths: scenario.planned_paths(),
        refused: scenario.refused.clone(),
        ..Report::default()
    };
    drop(lab);
    for (name, contestant) in scenario.baselines() {
        report.baselines.insert(
            name,
            Lab::start(scenario, Site::temporary()?, contestant, seed)?.measure(&bounds)?,
        );
    }
    Ok(report)
}

/// Starts a scenario's network, and leaves it running.
pub fn up(scenario: &Scenario, name: &str) -> Result<()> {
    let seed = scenario.seed.unwrap_or_else(|| fastrand::u32(..).into());
    Lab::start(scenario, Site::lasting(name)?, Contestant::Ldn, seed)?.site.keep()
}

impl Lab {
    pub fn start(
        scenario: &Scenario,
        mut site: Site,
        contestant: Contestant,
        seed: u64,
    ) -> Result<Self> {
        delay::check(scenario)?;
        network::build(scenario, &mut site, contestant)?;
        let routers = Routers::new(scenario, &mut site, seed, contestant == Contestant::Ldn)?;
        let mut lab = Self { scenario: Arc::new(scenario.clone()), seed, site, routers };
        if scenario.routing == Routing::Ospf {
            frr::start(scenario, &mut lab.site)?;
        }
        lab.wait_until_ready()?;
        if let Some(algorithm) = scenario.planner.filter(|_| contestant == Contestant::Ldn) {
            lab.scenario =
                Arc::new(scenario.following(controller::install(scenario, &lab.site, algorithm)?)?);
        }
        Ok(lab)
    }

    pub fn wait_until_ready(&mut self) -> Result<()> {
        let deadline = Instant::now() + START_UP;
        while let Some(reason) = self.unready()? {
            if Instant::now() > deadline {
                bail!("the lab was not ready after {} s: {reason}", START_UP.as_secs());
            }
            system::pause(Duration::from_millis(50))?;
        }
        Ok(())
    }

    fn unready(&mut self) -> Result<Option<String>> {
        self.routers.check(&mut self.site)?;
        for name in self.routers.running() {
            let Mappings { mappings } = match self.site.ask(&name, &Request::MapShow) {
                Ok(mappings) => mappings,
                Err(error) => return Ok(Some(error.to_string())),
            };
            if let Some(mapping) =
                mappings.iter().find(|mapping| mapping.state != MappingState::Learned)
            {
                return Ok(Some(format!(
                    "the mapping of {name} on {} is {:?}",
                    mapping.port, mapping.state
                )));
            }
        }
        match self.scenario.routing {
            Routing::Ospf => {
                Ok(frr::unconverged(&self.scenario, &self.site)?.or_else(|| self.uninformed()))
            }
            Routing::Static => Ok(None),
        }
    }

    /// A router that has yet to log the whole topology from OSPF, if the deadline class needs that.
    fn uninformed(&self) -> Option<String> {
        let scenario = &self.scenario;
        let links = scenario
            .links
            .iter()
            .filter(|link| link.ends.iter().all(|&end| scenario.is_router(end)));
        let whole = format!(
            "topology from OSPF routers={} links={}\n",
            scenario.routers().count(),
            2 * links.count()
        );
        let log =
            |name: &str| std::fs::read_to_string(self.site.node_folder(name).join("ldnd.log"));
        let mut routers =
            self.routers.running().into_iter().filter(|_| scenario.takes_topology_from_ospf());
        let name = routers.find(|name| !log(name).is_ok_and(|log| log.contains(&whole)))?;
        Some(format!("{name} does not have the topology from OSPF"))
    }

    /// The flows' bounds, with the delays and waits that the routers have measured.
    pub fn bounds(&self) -> Result<Vec<Option<Bounds>>> {
        let mut measured = HashMap::new();
        for name in self.routers.running() {
            for mapping in self.site.ask::<Mappings>(&name, &Request::MapShow)?.mappings {
                let cost =
                    (mapping.delay_ns.unwrap_or_default(), mapping.wait_ns.unwrap_or_default());
                measured.insert((name.clone(), mapping.port), cost);
            }
        }
        let scenario = &*self.scenario.clone();
        let key = |link, to: usize| (scenario.nodes[to].name.clone(), scenario.interface(to, link));
        Ok(scenario.bounds(|link, to| measured.get(&key(link, to)).copied().unwrap_or_default())?)
    }

    /// Sends the scenario's traffic, and brings about its events.
    pub fn measure(&mut self, bounds: &[Option<Bounds>]) -> Result<Vec<FlowReport>> {
        let scenario = &*self.scenario.clone();
        self.measure_during(bounds, |lab, start| {
            // An event that is late puts off the next, so that no fault is cut short.
            let mut origin = start;
            for &(at, event) in scenario.events.iter().filter(|(at, _)| *at <= scenario.duration) {
                system::pause_until(origin + at)?;
                lab.suffer(event)?;
                origin = Nanos(ldn_host::clock::now().0 - at.0);
            }
            Ok(())
        })
    }

    /// Sends the scenario's traffic while `meanwhile` runs. That is told when the traffic starts.
    pub fn measure_during(
        &mut self,
        bounds: &[Option<Bounds>],
        meanwhile: impl FnOnce(&mut Self, Nanos) -> Result<()>,
    ) -> Result<Vec<FlowReport>> {
        let scenario = &*self.scenario.clone();
        let sockets = traffic::Sockets::open(scenario, &self.site)?;
        let drain = crate::report::drain_time(bounds);
        let tallies = sockets.run(scenario, self.seed, drain, |start| meanwhile(self, start))?;
        self.routers.check(&mut self.site)?;
        let flows = scenario.flows.iter().zip(tallies).zip(bounds);
        Ok(flows
            .map(|((flow, tally), bounds)| FlowReport::of(scenario, flow, tally, *bounds))
            .collect())
    }

    pub fn suffer(&mut self, event: Event) -> Result<()> {
        let name = |node: usize| self.scenario.nodes[node].name.as_str();
        match event {
            Event::Cut(link) => network::set_link(&self.scenario, &self.site, link, false),
            Event::Restore(link) => network::set_link(&self.scenario, &self.site, link, true),
            Event::Freeze(node) => self.routers.freeze(name(node), true),
            Event::Thaw(node) => self.routers.freeze(name(node), false),
            Event::Kill(node) => self.routers.kill(name(node)),
            Event::Start(node) => self.routers.restart(&self.scenario, node, &mut self.site),
            Event::Delay(..) => unreachable!("refused when the lab started"),
        }
    }

    /// Deletes a link's interfaces and makes them again.
    pub fn remake_link(&self, link: usize) -> Result<()> {
        network::remake_link(&self.scenario, &self.site, link)
    }

    fn with_ingress_counts(&self, mut reports: Vec<FlowReport>) -> Result<Vec<FlowReport>> {
        let mut counts = HashMap::new();
        for router in self.routers.running() {
            let Flows { flows } = self.site.ask(&router, &Request::FlowList)?;
            counts.extend(flows.into_iter().map(|it| (it.flow.name, it.packets)));
        }
        reports.iter_mut().for_each(|report| report.ingress = counts.remove(&report.name));
        Ok(reports)
    }

    fn accounts(&mut self) -> Result<Vec<RouterReport>> {
        let account = |name: String| {
            self.routers.freeze(&name, false)?;
            let (stats, map): (Stats, Mappings) =
                (self.site.ask(&name, &Request::Stats)?, self.site.ask(&name, &Request::MapShow)?);
            let status: FullStatus = self.site.ask(&name, &Request::Status)?;
            let mut report = RouterReport {
                name,
                sinks: stats.sinks,
                slow_links: status.more.slow_links,
                remaps: map.mappings.iter().map(|it| it.remaps).sum(),
                ..RouterReport::default()
            };
            for port in stats.ports {
                report.add_port(
                    &port.name,
                    port.packets,
                    port.drops.into_iter().chain(port.socket_drops),
                );
            }
            Ok(report)
        };
        self.routers.running().into_iter().map(account).collect()
    }
}
