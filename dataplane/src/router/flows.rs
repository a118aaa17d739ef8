//! The flows that are installed, in the workers and in the classifier.
//!
//! A flow enters the workers before the classifier steers to it, and leaves them after the
//! classifier has stopped, so no packet meets half a change.

use std::collections::BTreeMap;

use anyhow::{Context, Result, anyhow, ensure};
use ldn_api::admission::{Grant, Ledger};
use ldn_api::config::Config;
use ldn_api::control::{self, FlowStatus};
use ldn_api::counters::FlowTraffic;
use ldn_api::flow::Flow;
use ldn_api::net::PortId;
use ldn_api::units::Nanos;
use ldn_api::{bounds, limits};
use ldn_ebpf::{Classifier, Rule, Rules};
use ldn_engine::{FlowId, Shaper};

use crate::poll::Workers;
use ldn_host::clock;

/// The flows that one job in a poll loop deals with. It takes a few microseconds.
const CHUNK: usize = 64;

/// A flow that has been found to fit.
struct Admitted {
    flow: Flow,
    grant: Grant,
    rule: Rule,
    worker: usize,
}

impl Admitted {
    fn new(
        config: &Config,
        ledger: &mut Ledger,
        flow: Flow,
        route: Option<PortId>,
    ) -> Result<Self> {
        let grant = ledger.admit(config, &flow, route).map_err(|fault| anyhow!(fault.message))?;
        let rule = Rule::new(config, &flow.matches).map_err(anyhow::Error::msg)?;
        Ok(Self {
            worker: config.shaping_worker(flow.matches.in_port.as_deref()),
            flow,
            grant,
            rule,
        })
    }

    fn status(&self, config: &Config, packets: FlowTraffic) -> FlowStatus {
        let shaping = self.grant.shaping;
        FlowStatus {
            flow: self.flow.clone(),
            port: config.port(self.grant.port).name.clone(),
            per_cycle: shaping.per_cycle,
            cycle_bytes: shaping.cycle_bytes,
            shaping_delay_ns: shaping.delay,
            jitter_bound_ns: bounds::jitter(shaping.delay, config.cycle),
            packets,
        }
    }
}

/// A whole set of flows that fits the ports and the classifier.
pub struct Plan {
    ledger: Ledger,
    flows: BTreeMap<String, Admitted>,
}

impl Plan {
    pub fn new(
        config: &Config,
        flows: Vec<Flow>,
        route: impl Fn(&Flow) -> Option<PortId>,
    ) -> Result<Self> {
        ensure!(
            flows.len() <= limits::FLOWS,
            "a router has at most {} flows; remove some",
            limits::FLOWS
        );
        let mut plan = Self { ledger: Ledger::new(config), flows: BTreeMap::new() };
        let mut rules = Rules::default();
        for flow in flows {
            // Routes move, and that must not keep a router from starting.
            let admitted = Admitted::new(config, &mut plan.ledger, flow.clone(), route(&flow))
                .or_else(|error| {
                    Admitted::new(config, &mut plan.ledger, flow, None)
                        .inspect(|_| tracing::warn!("{error}"))
                })?;
            rules
                .insert(&admitted.rule, 0)
                .map_err(|cause| anyhow!("flow {:?}: {cause}", admitted.flow.name))?;
            plan.flows.insert(admitted.flow.name.clone(), admitted);
        }
        Ok(plan)
    }
}

pub struct Flows {
    ledger: Ledger,
    /// Boxed, because a tree's nodes are often half empty.
    installed: BTreeMap<String, (FlowId, Box<Admitted>)>,
    /// The ids that are free again, and how many there have ever been.
    free_ids: Vec<FlowId>,
    ids_made: u32,
    /// When the last packet of any removed flow has left.
    drained: Nanos,
}

impl Flows {
    pub fn new(config: &Config) -> Self {
        Self {
            ledger: Ledger::new(config),
            installed: BTreeMap::new(),
            free_ids: Vec::new(),
            ids_made: 0,
            drained: Nanos(0),
        }
    }

    pub fn len(&self) -> usize {
        self.installed.len()
    }

    pub fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    /// The port on which this very flow has its room, if it is installed.
    pub fn port_of(&self, flow: &Flow) -> Option<PortId> {
        let (_, installed) = self.installed.get(&flow.name)?;
        (installed.flow == *flow).then_some(installed.grant.port)
    }

    pub fn require(&self, name: &str) -> Result<()> {
        ensure!(
            self.installed.contains_key(name),
            "there is no flow {name:?}; `ldnctl flow list` shows them"
        );
        Ok(())
    }

    pub fn add(
        &mut self,
        config: &Config,
        flow: Flow,
        route: Option<PortId>,
        workers: &Workers,
        classifier: &mut Classifier,
    ) -> Result<FlowStatus> {
        ensure!(
            !self.installed.contains_key(&flow.name),
            "there is a flow {:?} already; remove it first, or choose another name",
            flow.name
        );
        ensure!(
            self.len() < limits::FLOWS,
            "a router has at most {} flows; remove some",
            limits::FLOWS
        );
        let admitted = Admitted::new(config, &mut self.ledger, flow, route)?;
        let (grant, status) = (admitted.grant, admitted.status(config, FlowTraffic::default()));
        self.install(vec![admitted], workers, classifier)
            .inspect_err(|_| self.ledger.release(&grant))?;
        Ok(status)
    }

    pub fn remove(
        &mut self,
        config: &Config,
        name: &str,
        workers: &Workers,
        classifier: &mut Classifier,
    ) -> Result<FlowStatus> {
        let (admitted, packets) = self.uninstall(name, workers, classifier)?;
        Ok(admitted.status(config, packets))
    }

    /// Removes the flows that `plan` lacks or changes, and waits for their packets to leave.
    pub fn retain(
        &mut self,
        plan: &Plan,
        workers: &Workers,
        classifier: &mut Classifier,
    ) -> Result<()> {
        let stays =
            |flow: &Flow| plan.flows.get(&flow.name).is_some_and(|planned| planned.flow == *flow);
        let leaving = self.installed.iter().filter(|(_, (_, installed))| !stays(&installed.flow));
        for name in leaving.map(|(name, _)| name.clone()).collect::<Vec<_>>() {
            self.uninstall(&name, workers, classifier)?;
        }
        clock::sleep_until(self.drained);
        Ok(())
    }

    /// Installs the rest of a plan that [`Self::retain`] has been given.
    pub fn adopt(
        &mut self,
        plan: Plan,
        workers: &Workers,
        classifier: &mut Classifier,
    ) -> Result<()> {
        self.ledger = plan.ledger;
        let mut new = Vec::new();
        for (name, planned) in plan.flows {
            match self.installed.get_mut(&name) {
                Some((_, installed)) => **installed = planned,
                None => new.push(planned),
            }
        }
        self.install(new, workers, classifier)
    }

    fn install(
        &mut self,
        flows: Vec<Admitted>,
        workers: &Workers,
        classifier: &mut Classifier,
    ) -> Result<()> {
        // The room of a removed flow is taken until its last packet has left.
        clock::sleep_until(self.drained);
        let flows: Vec<(FlowId, Admitted)> =
            flows.into_iter().map(|flow| (self.take_id(), flow)).collect();
        for worker in 0..workers.count() {
            let own = flows.iter().filter(|(_, it)| it.worker == worker);
            let shapers: Vec<Shaper> =
                own.map(|(id, it)| Shaper::new(*id, &it.flow, &it.grant)).collect();
            for mut chunk in shapers.chunks(CHUNK).map(<[Shaper]>::to_vec) {
                workers.call(worker, move |worker| {
                    chunk.drain(..).for_each(|shaper| worker.engine.add_flow(shaper));
                    chunk
                });
            }
        }
        let mut outcome = Ok(());
        for (id, flow) in flows {
            match classifier.add_rule(&flow.rule, id.0) {
                Ok(()) => _ = self.installed.insert(flow.flow.name.clone(), (id, Box::new(flow))),
                Err(error) => {
                    self.retire(id, flow.worker, workers);
                    outcome = Err(error.context(format!("flow {:?}", flow.flow.name)));
                }
            }
        }
        outcome
    }

    fn uninstall(
        &mut self,
        name: &str,
        workers: &Workers,
        classifier: &mut Classifier,
    ) -> Result<(Admitted, FlowTraffic)> {
        let (id, admitted) = self.installed.remove(name).context("no such flow is installed")?;
        let unsteered = classifier.remove_rule(&admitted.rule);
        let packets = self.retire(id, admitted.worker, workers);
        self.ledger.release(&admitted.grant);
        unsteered.map(|()| (*admitted, packets))
    }

    fn take_id(&mut self) -> FlowId {
        self.free_ids.pop().unwrap_or_else(|| {
            self.ids_made += 1;
            FlowId(self.ids_made - 1)
        })
    }

    fn retire(&mut self, id: FlowId, worker: usize, workers: &Workers) -> FlowTraffic {
        let (packets, drained) =
            workers.call(worker, move |worker| worker.engine.remove_flow(id)).unwrap_or_default();
        self.drained = self.drained.max(drained);
        self.free_ids.push(id.successor());
        packets
    }

    pub fn list(&self, config: &Config, workers: &Workers) -> control::Flows {
        let mut flows = Vec::with_capacity(self.len());
        for worker in 0..workers.count() {
            let own: Vec<_> =
                self.installed.values().filter(|(_, it)| it.worker == worker).collect();
            for chunk in own.chunks(CHUNK) {
                let mut counters: Vec<_> =
                    chunk.iter().map(|(id, _)| (*id, FlowTraffic::default())).collect();
                let counters = workers.call(worker, move |worker| {
                    for (id, packets) in &mut counters {
                        *packets = worker.engine.flow_traffic(*id).unwrap_or_default();
                    }
                    counters
                });
                flows.extend(
                    chunk
                        .iter()
                        .zip(counters)
                        .map(|((_, it), (_, packets))| it.status(config, packets)),
                );
            }
        }
        flows.sort_by(|a, b| a.flow.name.cmp(&b.flow.name));
        control::Flows { flows }
    }
}
