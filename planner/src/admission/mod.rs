//! A plan in the making: the flows, their routes, and what those reserve.

mod apart;
mod frames;
mod jitter;
mod lower;
mod matches;
mod pairs;
mod rebalance;
mod refusal;
mod resume;

use std::collections::{BTreeMap, HashMap, HashSet};

use ldn_api::units::{Bytes, Rate};
use ldn_api::{bounds, limits};

use crate::algorithms::{Load, Method, Progress, Verdict, replicas, slots};
use crate::model::{Assumptions, Model, Request, Route};
use crate::plan::{self, Plan, PlannedFlow, Promise};
use crate::{Class, Demand, Network};
pub(crate) use lower::Lower;
use lower::Rates;
use matches::Matches;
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

    /// Why a flow cannot have its edge port. Each packet of constant latency can leave the wire
    /// idle for a frame's time, which reserved rates cannot allow for.
    fn clash(&self, request: &Request) -> Option<String> {
        let exit = self.model.describe(request.exit?);
        Some(format!("{exit} cannot carry both constant latency and reserved rates"))
    }

    /// Plans a batch in the room that is left, or on an error changes nothing. `go_on` hears of the
    /// search's progress, and ends it early by returning false. A flow with `both_ways` brings its
    /// reverse.
    pub fn admit(
        &mut self,
        demands: Vec<Demand>,
        method: Method,
        go_on: &mut dyn FnMut(Progress) -> bool,
    ) -> Result<(), String> {
        let mut demands = pairs::with_reverses(demands)?;
        let mut names = HashSet::new();
        if let Some(twice) = demands.iter().find(|demand| !names.insert(&demand.name)) {
            return Err(format!("two flows are called {:?}; rename one", twice.name));
        }
        let first = self.entries.len();
        let assumed = demands.iter_mut().map(|it| jitter::assume_constant(&self.model, it));
        let assumed: Vec<usize> = (first..).zip(assumed).filter(|it| it.1).map(|it| it.0).collect();
        let mut requests =
            demands.iter().map(|demand| self.request(demand)).collect::<Result<Vec<_>, _>>()?;
        let rivals = self.rivals(&demands)?;
        self.spare_steady_ports(&mut requests);
        let mut matches = Matches::new(self, &demands);
        let hopeless = demands.iter().zip(&requests).map(|(demand, request)| {
            let is_clashing =
                request.is_constant && request.exit.is_some_and(|it| self.rates.is_used(it));
            let reason = match demand.class {
                Class::Cyclic if is_clashing => self.clash(request),
                Class::Cyclic => refusal::hopeless(&self.model, request),
                _ => None,
            };
            reason.or_else(|| matches.add(demand).err())
        });
        let mut hopeless: Vec<_> = hopeless.collect();
        let mut joints = HashMap::new();
        for at in pairs::firsts(&demands) {
            pairs::refuse_both(&self.model, &requests[at..at + 2], &mut hopeless[at..at + 2]);
            joints.insert(at, Request::joint(&requests[at], &requests[at + 1]));
        }
        let is_hopeful = |&at: &usize| {
            let Demand { class, reverse_of, .. } = &demands[at];
            *class == Class::Cyclic && reverse_of.is_none() && hopeless[at].is_none()
        };
        let mut places: Vec<usize> = (first..).take(demands.len()).collect();
        places.retain(|place| is_hopeful(&(place - first)));
        places.sort_by_key(|place| !rivals.contains_key(place));
        let request = |at: usize| joints.get(&at).unwrap_or(&requests[at]);
        let hopeful: Vec<&Request> = places.iter().map(|place| request(place - first)).collect();
        let lower: Rate =
            demands.iter().filter(|it| it.class != Class::Cyclic).map(|it| it.rate).sum();
        let all: Rate = hopeful.iter().map(|request| request.rate).sum();
        let (verdicts, bound) = self.place(&places, &hopeful, &rivals, method, go_on);
        // A later batch's own bound holds only while the earlier flows stay where they are.
        self.upper_bound = if self.by_name.is_empty() {
            bound.map_or(all, |it| it.min(all))
        } else {
            self.upper_bound + all
        } + lower;
        let accepted =
            hopeful.iter().zip(&verdicts).filter(|(_, it)| it.is_ok()).map(|(request, _)| *request);
        let earlier =
            self.entries.iter().flatten().filter(|it| it.route.is_ok()).map(|it| &it.request);
        let timed = accepted.chain(earlier).filter(|it| it.is_constant).flat_map(Request::exits);
        let timed: HashSet<usize> = if lower > Rate(0) { timed.collect() } else { HashSet::new() };
        let mut verdicts: Vec<(usize, Verdict)> = places.into_iter().zip(verdicts).collect();
        verdicts.sort_by_key(|it| it.0);
        let (mut verdicts, mut reverse) = (verdicts.into_iter().map(|it| it.1), None);
        let batch = demands.into_iter().zip(requests).zip(hopeless);
        for (at, ((demand, request), hopeless)) in batch.enumerate() {
            if demand.class != Class::Cyclic {
                let clashes = demand.class == Class::Rate
                    && request.exit.is_some_and(|it| timed.contains(&it));
                let outcome = match hopeless.or_else(|| self.clash(&request).filter(|_| clashes)) {
                    Some(reason) => Err(reason),
                    None => self.rates.route(
                        (&self.model, &self.load),
                        &demand,
                        &request,
                        method.rate_strategy,
                    ),
                };
                self.push_lower(Lower { demand, request, outcome });
                continue;
            }
            let explain = |tried| refusal::explain(&self.model, &self.load, &request, tried);
            let mut verdict = || verdicts.next().unwrap_or(Err(None));
            let route = match (hopeless, joints.get(&at)) {
                (Some(reason), _) => Err(reason),
                (None, Some(joint)) => {
                    let [there, back] = pairs::outcomes(&self.model, &self.load, joint, verdict());
                    reverse = Some(back);
                    there
                }
                (None, None) => reverse.take().unwrap_or_else(|| verdict().map_err(explain)),
            };
            self.push(Entry { demand, request, route });
        }
        assumed.into_iter().for_each(|index| self.relax(index));
        if self.heeds_jitter {
            self.enforce_jitter(first);
        }
        Ok(())
    }

    /// Finds and reserves routes for cyclic flows, and an upper bound if the algorithm has one.
    /// Those with rivals come first, and get their paths before the rest can fill the way round.
    fn place(
        &mut self,
        places: &[usize],
        requests: &[&Request],
        rivals: &apart::Rivals,
        method: Method,
        go_on: &mut dyn FnMut(Progress) -> bool,
    ) -> (Vec<Verdict>, Option<Rate>) {
        let (model, load) = (&self.model, &mut self.load);
        let count = places.partition_point(|place| rivals.contains_key(place));
        let (first, rest) = requests.split_at(count);
        let mut verdicts = Vec::new();
        if count > 0 {
            verdicts = method.admit(model, first, load, go_on).0;
            let batch = (&places[..count], first);
            apart::part((model, load), (&self.entries, rivals), batch, &mut verdicts);
        }
        let (more, bound) = method.admit(model, rest, load, go_on);
        verdicts.extend(more);
        if model.aligned {
            slots::ease(model, requests, &mut verdicts, load);
        }
        (verdicts, bound.filter(|_| count == 0))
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
                (Some(entry @ Entry { demand, request, route }), _) => (
                    demand,
                    route.as_ref().ok().map(|it| Promise {
                        shared: self.shared(entry),
                        ..self.promise(request, it)
                    }),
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
        Plan {
            version: plan::VERSION,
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

    pub(crate) fn promise(&self, request: &Request, route: &Route) -> Promise {
        let model = &self.model;
        let mut ways = route.paths.iter().map(|path| model.way(request.from, path));
        let (shaping, links) = request.delays(model, route);
        Promise {
            way: ways.next().unwrap_or_default(),
            replica_paths: ways.collect(),
            shared_links: replicas::shared(model, &route.paths)
                .into_iter()
                .map(|it| model.ends(it))
                .collect(),
            shared: None,
            per_cycle: route.per_cycle,
            every: model.aligned.then_some(route.slot.every.into()),
            slot: model.aligned.then_some(route.slot.slot.into()),
            shifts: model.shifts(&route.paths[0]),
            rates_bps: Vec::new(),
            cycle_bytes: request.cycle_bytes(model, route.per_cycle, route.paths[0].len()),
            latency_bound_ns: bounds::latency(shaping, links, model.cycle),
            jitter_bound_ns: match request.is_constant {
                true => self.collisions(request),
                // Either replica can be the one that arrives.
                false => bounds::jitter(shaping + model.spread(&route.paths), model.cycle),
            },
        }
    }
}
