//! The routers that a flow's labels or routes lead through, found by asking one after another.

use anyhow::{Context, Result, bail};
use ldn_api::Extended;
use ldn_api::config::Role;
use ldn_api::control::{Alignment, FullMappings, Mapping, MoreMapping, Request, Sighting, Status};
use ldn_api::flow::Flow;
use ldn_api::net::LinkLabel;
use ldn_planner::Network;

use crate::fleet::remote::{Remote, Ssh};
use crate::output::note;

/// More hops than this are a loop.
const HOPS: usize = 64;

pub struct Router {
    pub remote: Remote,
    pub status: Status,
    map: FullMappings,
    pub sightings: Vec<Sighting>,
}

/// Positions in [`Routers::all`], and in that router's ports.
pub struct Step {
    pub router: usize,
    pub in_port: Option<usize>,
    pub out_port: usize,
}

pub struct Routers<'a> {
    ssh: &'a Ssh,
    network: Option<&'a Network>,
    pattern: Option<&'a str>,
    /// The ingress gateway first.
    pub all: Vec<Router>,
}

impl<'a> Routers<'a> {
    pub fn new(ssh: &'a Ssh, network: Option<&'a Network>, pattern: Option<&'a str>) -> Self {
        Self { ssh, network, pattern, all: Vec::new() }
    }

    pub fn address(&self, name: &str) -> Option<String> {
        let node = self.network.and_then(|it| it.nodes.iter().find(|node| node.name == name));
        // A neighbour chooses its own name, so that must not be able to lead anywhere else.
        let is_plain = name.starts_with(char::is_alphanumeric)
            && name.chars().all(|c| c.is_alphanumeric() || "-_".contains(c));
        let filled = self.pattern.filter(|_| is_plain).map(|pattern| pattern.replace("{}", name));
        node.and_then(|node| node.address.clone()).or(filled)
    }

    pub fn connect(&mut self, address: &str) -> Result<usize> {
        let mut remote = self.ssh.connect(address)?;
        let (status, map) = (remote.ask(&Request::Status)?, remote.ask(&Request::MapShow)?);
        self.all.push(Router { remote, status, map, sightings: Vec::new() });
        Ok(self.all.len() - 1)
    }

    fn mapping(&self, router: usize, port: usize) -> Option<&Extended<Mapping, MoreMapping>> {
        let Router { status, map, .. } = &self.all[router];
        map.mappings.iter().find(|mapping| mapping.port == status.ports[port].name)
    }

    pub fn mapping_into(&self, step: &Step) -> Option<&Mapping> {
        Some(self.mapping(step.router, step.in_port?)?)
    }

    /// The link before a step, if it is aligned.
    pub fn alignment_into(&self, step: &Step) -> Option<&Alignment> {
        self.mapping(step.router, step.in_port?)?.more.alignment.as_ref().filter(|it| it.aligned)
    }

    pub fn is_exit(&self, step: &Step) -> bool {
        self.all[step.router].status.ports[step.out_port].role == Role::Edge
    }

    fn out_port(&mut self, router: usize, flow: &Flow, label: Option<LinkLabel>) -> Result<usize> {
        let Router { remote, status, .. } = &mut self.all[router];
        let mut ports = status.ports.iter();
        if let Some(label) = label {
            let port = ports.position(|port| port.label == label);
            return port
                .with_context(|| format!("{} has no port with label {}", status.name, label.0));
        }
        let destination =
            flow.matches.destination.context("the flow has no destination")?.address();
        let name: Option<String> = remote.ask(&Request::Route { destination })?;
        let port = ports.position(|port| Some(&port.name) == name.as_ref());
        port.with_context(|| format!("{} has no route to {destination}", status.name))
    }

    /// The router behind a step's out-port, and its port on that link.
    fn beyond(&mut self, step: &Step) -> Result<(usize, Option<usize>)> {
        let status = &self.all[step.router].status;
        let mapping = self.mapping(step.router, step.out_port);
        let Some((name, label)) =
            mapping.and_then(|it| it.neighbour.clone().zip(it.neighbour_label))
        else {
            bail!("{} hears no LDN neighbour on {}", status.name, status.ports[step.out_port].name);
        };
        let router = match self.all.iter().position(|router| router.status.name == name) {
            Some(known) => known,
            None => {
                let address = self.address(&name);
                self.connect(&address.with_context(|| {
                    format!("{name:?} has no address; give --plan or --routers")
                })?)?
            }
        };
        Ok((router, self.all[router].status.ports.iter().position(|port| port.label == label)))
    }

    /// The steps of one path, as far as they can be found.
    pub fn walk(&mut self, flow: &Flow, labels: &[LinkLabel]) -> Result<Vec<Step>> {
        let out_port = self.out_port(0, flow, labels.first().copied())?;
        let mut steps = vec![Step { router: 0, in_port: None, out_port }];
        while let Some(last) = steps.last().filter(|last| !self.is_exit(last) && steps.len() < HOPS)
        {
            let next = self.beyond(last).and_then(|(router, in_port)| {
                let out_port = self.out_port(router, flow, labels.get(steps.len()).copied())?;
                Ok(Step { router, in_port, out_port })
            });
            match next {
                Ok(step) => steps.push(step),
                Err(error) => {
                    note(&format!("the trace ends early: {error:#}"));
                    break;
                }
            }
        }
        Ok(steps)
    }
}
