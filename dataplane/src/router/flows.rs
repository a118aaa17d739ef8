//! The flows that are installed, in the workers and in the classifier.
//!
//! A flow enters the workers before the classifier steers to it, and leaves them after the
//! classifier has stopped, so no packet meets half a change.

use std::cmp::Ordering;
use std::collections::{BTreeMap, HashMap};
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use ldn_api::admission::{Grant, Ledger};
use ldn_api::config::Config;
use ldn_api::control::{self, FlowStatus};
use ldn_api::counters::FlowTraffic;
use ldn_api::flow::Flow;
use ldn_api::net::PortId;
use ldn_api::units::Nanos;
use ldn_api::{bounds, limits};
use ldn_ebpf::{Classifier, Rule, Rules, Strays};
use ldn_engine::{FlowId, Retired, Shaper};
use ldn_host::clock;

use crate::poll::Workers;

/// What a change of flows acts on.
pub struct Machinery<'a> {
    pub config: &'a Config,
    pub workers: &'a Workers,
    pub classifier: &'a mut Classifier,
}

/// A flow that has been found to fit.
struct Admitted {
    /// The stored changes have the same copy.
    flow: Arc<Flow>,
    grant: Grant,
    /// Set when it is installed.
    id: FlowId,
}

impl Admitted {
    fn new(
        config: &Config,
        ledger: &mut Ledger,
        flow: Arc<Flow>,
        route: Option<PortId>,
    ) -> Result<Box<Self>> {
        let grant = ledger.admit(config, &flow, route).map_err(|fault| anyhow!(fault.message))?;
        let has_frames = ledger.check_frames(config, &flow).inspect_err(|_| ledger.release(&grant));
        has_frames.map_err(|fault| anyhow!(fault.message))?;
        Ok(Box::new(Self { flow, grant, id: FlowId(0) }))
    }

    fn rule(&self, config: &Config) -> Result<Rule> {
        let rule = Rule::new(config, &self.flow.matches).map_err(anyhow::Error::msg)?;
        let is_for_group = self.flow.service.is_some() && self.flow.matches.group().is_some();
        Ok(if is_for_group { rule.for_group() } else { rule }.with_max_packet(self.flow.max_packet))
    }

    fn worker(&self, config: &Config) -> usize {
        config.shaping_worker(self.flow.matches.in_port.as_deref())
    }

    fn shaper(&self) -> Shaper {
        Shaper::new(self.id, &self.flow, &self.grant)
            .starting_at(RandomState::new().hash_one(self.id) as u32)
    }

    fn status(&self, config: &Config, packets: FlowTraffic) -> FlowStatus {
        let shaping = self.grant.shaping;
        FlowStatus {
            flow: Flow::clone(&self.flow),
            port: config.port(self.grant.port).name.clone(),
            per_cycle: shaping.per_cycle,
            cycle_bytes: shaping.cycle_bytes,
            shaping_delay_ns: shaping.delay,
            jitter_bound_ns: bounds::jitter(shaping.delay, config.cycle),
            packets,
        }
    }
}

/// A flow's counters in the engine, with those of the packets that never got there.
fn with_strays(mut traffic: FlowTraffic, strays: Strays) -> FlowTraffic {
    traffic.oversize += strays.oversize;
    traffic.tagged += strays.tagged;
    traffic.largest_bytes = traffic.largest_bytes.max(strays.largest_bytes);
    traffic
}

fn check_count(flows: usize) -> Result<()> {
    ensure!(flows <= limits::FLOWS, "a router has at most {} flows; remove some", limits::FLOWS);
    Ok(())
}

/// A whole set of flows that fits the ports and the classifier.
pub struct Plan {
    ledger: Ledger,
    flows: BTreeMap<String, Box<Admitted>>,
}

impl Plan {
    pub fn flows(&self) -> impl Iterator<Item = &Flow> {
        self.flows.values().map(|admitted| &*admitted.flow)
    }

    pub fn new(
        config: &Config,
        flows: Vec<Arc<Flow>>,
        route: impl Fn(&Flow) -> Option<PortId>,
    ) -> Result<Self> {
        check_count(flows.len())?;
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
                .insert(&admitted.rule(config)?, 0)
                .map_err(|cause| anyhow!("flow {:?}: {cause}", admitted.flow.name))?;
            plan.flows.insert(admitted.flow.name.clone(), admitted);
        }
        Ok(plan)
    }
}

pub struct Flows {
    ledger: Ledger,
    /// Boxed, because a tree's nodes are often half empty.
    installed: BTreeMap<String, Box<Admitted>>,
    /// The ids that are free again, and how many there have ever been.
    free_ids: Vec<FlowId>,
    ids_made: u32,
    /// When the last packet of any removed or changed flow has left.
    pub drained: Nanos,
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

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Flow> {
        self.installed.values().map(|installed| &*installed.flow)
    }

    pub fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    /// The port on which this very flow has its room, if it is installed.
    pub fn port_of(&self, flow: &Flow) -> Option<PortId> {
        let installed = self.installed.get(&flow.name)?;
        (*installed.flow == *flow).then_some(installed.grant.port)
    }

    pub fn require(&self, name: &str) -> Result<FlowId> {
        let flow = self.installed.get(name).map(|admitted| admitted.id);
        flow.ok_or_else(|| anyhow!("there is no flow {name:?}; `ldnctl flow list` shows them"))
    }

    pub fn add(
        &mut self,
        on: &mut Machinery,
        flow: Arc<Flow>,
        route: Option<PortId>,
    ) -> Result<FlowStatus> {
        ensure!(
            !self.installed.contains_key(&flow.name),
            "there is a flow {:?} already; remove it first, or choose another name",
            flow.name
        );
        check_count(self.installed.len() + 1)?;
        let admitted = Admitted::new(on.config, &mut self.ledger, flow, route)?;
        let (grant, status) = (admitted.grant, admitted.status(on.config, FlowTraffic::default()));
        self.install(on, [admitted]).inspect_err(|_| self.ledger.release(&grant))?;
        Ok(status)
    }

    pub fn remove(&mut self, on: &mut Machinery, name: &str) -> Result<FlowStatus> {
        let flow = self.installed.remove(name).context("no such flow is installed")?;
        let packets = self.uninstall(on, std::slice::from_ref(&flow))?;
        Ok(flow.status(on.config, packets[0]))
    }

    /// Removes the flows that `plan` lacks or changes, and waits for their packets to leave. Those
    /// that have a pause stay, if they can change between one packet and the next.
    pub fn retain(
        &mut self,
        on: &mut Machinery,
        plan: &Plan,
        pauses: &HashMap<String, u64>,
    ) -> Result<()> {
        let stays = |old: &Flow| {
            let new = plan.flows.get(&old.name).map(|planned| &*planned.flow);
            new.is_some_and(|new| {
                new == old || (pauses.contains_key(&old.name) && old.can_become(new))
            })
        };
        let leaving: Vec<_> =
            self.installed.extract_if(.., |_, it| !stays(&it.flow)).map(|(_, it)| it).collect();
        self.uninstall(on, &leaving)?;
        clock::sleep_until(self.drained);
        Ok(())
    }

    /// Installs the rest of a plan that [`Self::retain`] has been given.
    pub fn adopt(
        &mut self,
        on: &mut Machinery,
        plan: Plan,
        pauses: &HashMap<String, u64>,
    ) -> Result<()> {
        self.ledger = plan.ledger;
        let (mut new, mut changed) = (Vec::new(), Vec::new());
        let (mut shrunk, mut grown) = (Vec::new(), Vec::new());
        for (name, mut planned) in plan.flows {
            let Some(installed) = self.installed.get_mut(&name) else {
                new.push(planned);
                continue;
            };
            planned.id = installed.id;
            if let Some(&pause) = pauses.get(&name).filter(|_| planned.flow != installed.flow) {
                changed.push((planned.worker(on.config), (planned.shaper(), pause)));
            }
            match planned.flow.max_packet.cmp(&installed.flow.max_packet) {
                Ordering::Less => shrunk.push(planned.rule(on.config)),
                Ordering::Greater => grown.push(planned.rule(on.config)),
                Ordering::Equal => {}
            }
            *installed = planned;
        }
        // In this order the classifier never steers a packet that the shaper would find too large.
        let mut resize = |rules: Vec<Result<Rule>>| {
            rules.into_iter().try_for_each(|rule| on.classifier.resize_rule(&rule?))
        };
        let shrunk = resize(shrunk);
        let old = on
            .workers
            .each(changed, |worker, (shaper, pause)| worker.engine.replace_flow(shaper, pause));
        let grown = resize(grown);
        self.await_last_packets(on, old);
        self.install(on, new).and(shrunk).and(grown)
    }

    fn install(
        &mut self,
        on: &mut Machinery,
        flows: impl IntoIterator<Item = Box<Admitted>>,
    ) -> Result<()> {
        let mut flows = Vec::from_iter(flows);
        if !flows.is_empty() {
            // The room of a removed flow is taken until its last packet has left.
            clock::sleep_until(self.drained);
        }
        for flow in &mut flows {
            flow.id = self.free_ids.pop().unwrap_or_else(|| {
                self.ids_made += 1;
                FlowId(self.ids_made - 1)
            });
        }
        let shapers = flows.iter().map(|flow| (flow.worker(on.config), flow.shaper()));
        on.workers.each(shapers, |worker, shaper| worker.engine.add_flow(shaper));
        let mut outcome = Ok(());
        for flow in flows {
            match flow.rule(on.config).and_then(|rule| on.classifier.add_rule(&rule, flow.id.0)) {
                Ok(()) => _ = self.installed.insert(flow.flow.name.clone(), flow),
                Err(error) => {
                    outcome = Err(error.context(format!("flow {:?}", flow.flow.name)));
                    self.retire(on, &[flow]);
                }
            }
        }
        outcome
    }

    fn uninstall(
        &mut self,
        on: &mut Machinery,
        flows: &[Box<Admitted>],
    ) -> Result<Vec<FlowTraffic>> {
        let mut unsteered = Ok(());
        for flow in flows {
            unsteered = unsteered
                .and(flow.rule(on.config).and_then(|rule| on.classifier.remove_rule(&rule)));
            self.ledger.release(&flow.grant);
        }
        let packets =
            self.retire(on, flows).into_iter().zip(flows).map(|(traffic, flow)| {
                Ok(with_strays(traffic, on.classifier.take_strays(flow.id.0)?))
            });
        unsteered.and(packets.collect())
    }

    fn retire(&mut self, on: &Machinery, flows: &[Box<Admitted>]) -> Vec<FlowTraffic> {
        self.free_ids.extend(flows.iter().map(|flow| flow.id.successor()));
        let ids = flows.iter().map(|flow| (flow.worker(on.config), flow.id));
        self.await_last_packets(
            on,
            on.workers.each(ids, |worker, id| worker.engine.remove_flow(id)),
        )
    }

    fn await_last_packets(
        &mut self,
        on: &Machinery,
        retired: Vec<Option<Retired>>,
    ) -> Vec<FlowTraffic> {
        if let Some(last) = retired.iter().flatten().map(|it| it.drained).max() {
            let last = on.workers.call(0, move |worker| worker.time.monotonic(last));
            self.drained = self.drained.max(last);
        }
        retired.into_iter().map(|it| it.map(|it| it.traffic).unwrap_or_default()).collect()
    }

    /// Each flow with its counters, in the order of their names. No flow is copied.
    pub fn traffic(
        &self,
        config: &Config,
        workers: &Workers,
        classifier: &Classifier,
    ) -> Result<impl Iterator<Item = (&Flow, FlowTraffic)> + use<'_>> {
        let ids = self.installed.values().map(|flow| (flow.worker(config), flow.id));
        let counters =
            workers.each(ids, |worker, id| worker.engine.flow_traffic(id).unwrap_or_default());
        let strays = classifier.strays()?;
        Ok(self.installed.values().zip(counters).map(move |(it, traffic)| {
            (&*it.flow, with_strays(traffic, strays.get(&it.id.0).copied().unwrap_or_default()))
        }))
    }

    pub fn list(
        &self,
        config: &Config,
        workers: &Workers,
        classifier: &Classifier,
    ) -> Result<control::Flows> {
        let counted = self.installed.values().zip(self.traffic(config, workers, classifier)?);
        let flows = counted.map(|(flow, (_, packets))| flow.status(config, packets));
        Ok(control::Flows { flows: flows.collect() })
    }
}
