//! What a router does for each request on its control socket.

use std::collections::{BTreeSet, HashMap};
use std::net::IpAddr;
use std::sync::{Arc, Weak};

use anyhow::{Result, bail, ensure};
use ldn_api::control::{Answer, Committed, Edit, FlowStatus, Flows, Parts, Request};
use ldn_api::flow::Flow;
use ldn_api::limits;
use ldn_api::net::{LinkLabel, Prefix};
use ldn_api::units::Nanos;
use ldn_host::clock;
use serde::Serialize;

use super::edges::is_bridged;
use super::{Router, capture, check_carried};

/// Enough to remove and to add every flow and every part.
const MOST_EDITS: usize = 4 * limits::FLOWS;

/// What one connection has under way. All of it ends with the connection.
#[derive(Default)]
pub struct Session {
    /// The highest that its client has given.
    pub revision: u32,
    staged: Vec<Edit>,
    /// The router is locked for as long as this lives.
    lock: Option<Arc<()>>,
    capture: Option<capture::Running>,
}

impl Session {
    fn has_lock(&self) -> bool {
        self.lock.is_some()
    }

    fn readable(&self, status: FlowStatus) -> FlowStatus {
        FlowStatus { flow: status.flow.for_revision(self.revision), ..status }
    }

    /// Whether its client may be busy elsewhere, with other routers or with a slow reader.
    pub fn is_lasting(&self) -> bool {
        self.has_lock() || self.capture.is_some()
    }
}

impl Router {
    /// The line of JSON that answers a request.
    pub fn answer(&mut self, session: &mut Session, request: Request) -> Result<String> {
        fn ok(reply: impl Serialize) -> Result<String> {
            Ok(serde_json::to_string(&Answer::Ok(reply))?)
        }
        if matches!(request, Request::FlowAdd { .. } | Request::FlowRemove { .. })
            && !session.has_lock()
        {
            self.require_unlocked()?;
        }
        match request {
            Request::Status => ok(self.status(session.revision)),
            Request::Stats => ok(self.stats()?),
            Request::MapShow => ok(self.mappings()),
            Request::MapSet { port, offset } => {
                self.map(Some(&port), Some(offset)).and_then(|()| ok(self.mappings()))
            }
            Request::MapLearn { port } => {
                self.map(port.as_deref(), None).and_then(|()| ok(self.mappings()))
            }
            Request::FlowAdd { flow } => ok(self.add_flow(flow.into())?),
            Request::FlowRemove { name } => ok(session.readable(self.remove_flow(&name)?)),
            Request::FlowList => {
                let all = self.flows.list(&self.config, &self.workers, &self.classifier)?.flows;
                ok(Flows { flows: all.into_iter().map(|it| session.readable(it)).collect() })
            }
            Request::PartList => {
                let known =
                    self.parts.0.values().filter_map(|it| it.for_revision(session.revision));
                ok(Parts { parts: known.collect() })
            }
            Request::Lock => {
                if self.require_unlocked().is_ok() {
                    self.lock = Arc::downgrade(session.lock.insert(Arc::default()));
                }
                ok(session.has_lock())
            }
            Request::Stage { .. } | Request::Commit { .. } if !session.has_lock() => {
                bail!("lock the router first")
            }
            Request::Stage { edits } => {
                ensure!(
                    session.staged.len() + edits.len() <= MOST_EDITS,
                    "a commit has at most {MOST_EDITS} edits"
                );
                session.staged.extend(edits);
                ok(session.staged.len())
            }
            Request::Commit { dry_run } => {
                ok(self.commit(std::mem::take(&mut session.staged), dry_run)?)
            }
            Request::Route { destination } => {
                ok(self.routing.port_for(destination).map(|port| &self.config.port(port).name))
            }
            Request::Resolve { destinations } => ok(self.resolve(&destinations)),
            Request::CaptureStart { filter } => {
                session.capture = None;
                session.capture = Some(self.start_capture(*filter)?);
                ok(true)
            }
            Request::CaptureRead => match &session.capture {
                Some(capture) => ok(capture.read()),
                None => bail!("start a capture first"),
            },
            _ => bail!("this router does not know that command; upgrade it"),
        }
    }

    pub(super) fn require_unlocked(&self) -> Result<()> {
        ensure!(
            Weak::strong_count(&self.lock) == 0,
            "`ldnctl apply` is at work on this router; try again"
        );
        Ok(())
    }

    fn commit(&mut self, edits: Vec<Edit>, dry_run: bool) -> Result<Committed> {
        let mut pauses = HashMap::new();
        for edit in &edits {
            if let Edit::PutFlow { flow, pause_cycles } = edit {
                check_carried(flow)?;
                pauses.insert(flow.name.clone(), *pause_cycles);
            }
        }
        let state = self.state.edited(edits)?;
        let wanted = self.plan(&self.config, &state)?;
        if !dry_run {
            self.state.commit(state)?;
            self.enact(wanted, &pauses)?;
        }
        Ok(Committed { draining_ns: Nanos(self.flows.drained.0.saturating_sub(clock::now().0)) })
    }

    fn resolve(&mut self, destinations: &[(LinkLabel, Prefix)]) -> Vec<IpAddr> {
        let unknown = destinations.iter().filter_map(|&(label, destination)| {
            let port = self
                .config
                .port_with_label(label)
                .filter(|&it| !self.config.port(it).has_peer())?;
            Some((self.ifindex(port).map(|_| port)?, self.routing.unresolved(port, destination)?))
        });
        let unknown = BTreeSet::from_iter(unknown);
        let ask = |(port, address)| {
            self.solicit(port, address);
            address
        };
        unknown.into_iter().map(ask).collect()
    }

    fn map(&mut self, name: Option<&str>, offset: Option<u16>) -> Result<()> {
        let only =
            name.map(|name| self.config.find_port(name)).transpose().map_err(anyhow::Error::msg)?;
        for id in self.config.port_ids().filter(|&id| only.is_none_or(|only| only == id)) {
            let port = self.config.port(id);
            if port.has_peer() {
                self.state.set_mapping(port, offset)?;
                self.apply_mapping(id);
            } else {
                ensure!(
                    only.is_none(),
                    "{} is {}, and only a core port with an LDN neighbour has a mapping to set",
                    port.name,
                    if port.tcqf.is_some() { "a TCQF port" } else { "an edge port" }
                );
            }
        }
        Ok(())
    }

    fn add_flow(&mut self, flow: Arc<Flow>) -> Result<FlowStatus> {
        check_carried(&flow)?;
        let route = self.route(&flow);
        let (flows, mut on) = self.machinery();
        let status = flows.add(&mut on, flow.clone(), route)?;
        if let Err(error) = self.state.set_flow(&flow.name, Some(flow.clone())) {
            let (flows, mut on) = self.machinery();
            flows.remove(&mut on, &flow.name)?;
            return Err(error);
        }
        if is_bridged(&flow) {
            self.serve_edges();
        }
        Ok(status)
    }

    fn remove_flow(&mut self, name: &str) -> Result<FlowStatus> {
        self.flows.require(name)?;
        self.state.set_flow(name, None)?;
        let (flows, mut on) = self.machinery();
        let status = flows.remove(&mut on, name)?;
        if is_bridged(&status.flow) {
            self.serve_edges();
        }
        Ok(status)
    }
}
