//! A plan in the making: the flows, their routes, and what those reserve.

mod apart;
mod batch;
mod frames;
mod jitter;
mod lower;
mod matches;
mod pairs;
mod promise;
mod rebalance;
mod refusal;
mod resume;

use std::collections::{BTreeMap, HashMap};

use ldn_api::limits;
use ldn_api::units::{Bytes, Rate};

use crate::algorithms::Load;
use crate::model::{Assumptions, Model, Request, Route};
use crate::plan::{self, Plan, PlannedFlow};
use crate::{Demand, Network};
pub(crate) use lower::Lower;
use lower::Rates;

pub use rebalance::Rebalanced;
pub use refusal::cause;

#[derive(Clone, Debug)]
pub(crate) struct Entry {
    pub demand: Demand,
    pub request: Request,
    pub route: Result<Route, String>,
}

/// Admits flows to a network. Adding and removing flows never moves the others.
#[derive(Clone, Debug)]
pub struct Planner {
    pub(crate) network: Network,
    assumptions: Assumptions,
    pub(crate) model: Model,
    pub(crate) load: Load,
    /// In the order of their coming. A removed flow leaves a gap.
    pub(crate) entries: Vec<Option<Entry>>,
    /// The flows of the lower classes, by the gaps that they have in `entries`.
    pub(crate) lower: BTreeMap<usize, Lower>,
    rates: Rates,
    by_name: HashMap<String, usize>,
    pub(crate) moves: Vec<String>,
    upper_bound: Rate,
    /// Whether any flow has had a `max_jitter`. If not, a change need not look at the others.
    heeds_jitter: bool,
    /// The same for `apart_from`.
    heeds_rivals: bool,
}

impl Planner {
    /// A network with no flows.
    pub fn new(network: Network, assumptions: Assumptions) -> Result<Self, String> {
        let model = Model::new(&network, &assumptions)?;
        Ok(Self {
            load: Load::new(&model),
            rates: Rates::new(&model),
            lower: BTreeMap::new(),
            model,
            network,
            assumptions,
            entries: Vec::new(),
            by_name: HashMap::new(),
            moves: Vec::new(),
            upper_bound: Rate(0),
            heeds_jitter: false,
            heeds_rivals: false,
        })
    }

    /// The network as its file gave it.
    pub fn network(&self) -> &Network {
        &self.network
    }

    /// The network as it is planned for.
    pub fn model(&self) -> &Model {
        &self.model
    }

    /// The bytes that are reserved in the fullest cycle of a channel.
    pub fn reserved(&self, channel: usize) -> Bytes {
        Bytes(self.load.used[channel])
    }

    /// The same for each of the [`limits::SLOT_TABLE`] cycles after which all slots repeat.
    pub fn reserved_by_cycle(&self, channel: usize) -> Vec<Bytes> {
        match self.load.table(channel) {
            Some(table) => table.cycles().map(Bytes).collect(),
            None => vec![self.reserved(channel); limits::SLOT_TABLE as usize],
        }
    }

    /// The channels that have anything reserved, the fullest first.
    pub fn fullest(&self) -> Vec<usize> {
        let fill = |id: usize| self.reserved(id).0 as f64 / self.model.capacity(id).0 as f64;
        let mut used: Vec<usize> =
            (0..self.model.channels.len()).filter(|&id| self.reserved(id).0 > 0).collect();
        used.sort_by(|&a, &b| fill(b).total_cmp(&fill(a)));
        used
    }

    /// The flows of all classes that are accepted.
    pub(crate) fn accepted(&self) -> impl Iterator<Item = (&Demand, &Request)> {
        let cyclic = self.entries.iter().flatten().filter(|it| it.route.is_ok());
        let lower = self.lower.values().filter(|it| it.outcome.is_ok());
        cyclic.map(|it| (&it.demand, &it.request)).chain(lower.map(|it| (&it.demand, &it.request)))
    }

    fn request(&self, demand: &Demand) -> Result<Request, String> {
        let request = match self.by_name.contains_key(&demand.name) {
            true => {
                Err("the plan has a flow of this name already; remove it, or rename one".into())
            }
            false => Request::new(&self.model, demand, self.assumptions.deadline),
        };
        request.map_err(|cause| format!("flow {:?}: {cause}", demand.name))
    }

    fn push(&mut self, entry: Entry) {
        self.heeds_jitter |= entry.request.max_jitter.is_some();
        self.heeds_rivals |= entry.demand.apart_from.is_some();
        self.by_name.insert(entry.demand.name.clone(), self.entries.len());
        self.entries.push(Some(entry));
    }

    fn push_lower(&mut self, flow: Lower) {
        self.rates.take(&flow);
        self.load.reserve(&flow.processing(&self.model));
        self.by_name.insert(flow.demand.name.clone(), self.entries.len());
        self.lower.insert(self.entries.len(), flow);
        self.entries.push(None);
    }

    /// Takes a flow out of the plan, with its other direction, and frees their room.
    pub fn remove(&mut self, name: &str) -> Result<(), String> {
        let other = self.other_direction(name).map(String::from);
        other.as_deref().into_iter().chain([name]).try_for_each(|name| self.remove_one(name))
    }

    fn remove_one(&mut self, name: &str) -> Result<(), String> {
        let index =
            self.by_name.remove(name).ok_or_else(|| format!("the plan has no flow {name:?}"))?;
        if let Some(Entry { request, route: Ok(route), .. }) = self.entries[index].take() {
            self.load.release(&request.uses(&self.model, &route));
        }
        if let Some(flow) = self.lower.remove(&index) {
            self.rates.release(&flow);
            self.load.release(&flow.processing(&self.model));
        }
        self.moves.retain(|moved| moved != name);
        Ok(())
    }

    /// The plan as it stands.
    pub fn plan(&self) -> Plan {
        let flow = |(index, entry): (usize, &Option<Entry>)| {
            let (demand, promise, reason) = match (entry, self.lower.get(&index)) {
                (Some(entry @ Entry { demand, route, .. }), _) => (
                    demand,
                    route.as_ref().ok().map(|it| self.promise(entry, it)),
                    route.as_ref().err(),
                ),
                (_, lower) => lower
                    .map(|it| (&it.demand, it.promise(&self.model), it.outcome.as_ref().err()))?,
            };
            Some(PlannedFlow {
                demand: demand.clone(),
                accepted: promise.is_some(),
                promise,
                reason: reason.cloned(),
            })
        };
        let flows: Vec<PlannedFlow> = self.entries.iter().enumerate().filter_map(flow).collect();
        let offered: Rate = flows.iter().map(|flow| flow.demand.rate).sum();
        let accepted: Rate =
            flows.iter().filter(|flow| flow.accepted).map(|flow| flow.demand.rate).sum();
        let refused = self.entries.iter().flatten().filter(|it| it.route.is_err());
        let hopeless: Rate = refused
            .filter(|it| refusal::hopeless(&self.model, &it.request).is_some())
            .map(|it| it.demand.rate)
            .sum();
        let is_new = |PlannedFlow { demand: it, .. }: &PlannedFlow| {
            it.keep_ttl || !it.also_to.is_empty() || it.numbered && it.is_for_group()
        };
        Plan {
            version: if flows.iter().any(is_new) { plan::MULTICAST_VERSION } else { plan::VERSION },
            cycle_ns: self.model.cycle,
            offered_rate_bps: offered,
            accepted_rate_bps: accepted,
            upper_bound_bps: self.upper_bound.clamp(accepted, Rate(offered.0 - hopeless.0)),
            assumptions: self.assumptions.clone(),
            network: self.network.clone(),
            moves: self.moves.clone(),
            flows,
        }
    }
}
