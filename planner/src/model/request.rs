//! A demand in the model's terms, and what it takes on a route.
//!
//! A *resource* is a channel's bytes in a cycle or a router's packets in a second. Channels keep
//! their numbers, and routers follow them.

use std::sync::Arc;

use ldn_api::bounds::{self, Envelope};
use ldn_api::flow::{Slot, stack_words};
use ldn_api::limits;
use ldn_api::units::{Bytes, Nanos, Rate};

use super::demand::{Class, Demand, Listener};
use super::{Model, Pace, Path, Tree, pace};

/// How a flow is carried.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    /// m.
    pub per_cycle: u64,
    /// The cycles in which it leaves its ingress.
    pub slot: Slot,
    /// For a joint request, the cycles by which the slot of the reverse is later.
    pub lag: u16,
    /// One for each replica, listener by listener.
    pub paths: Vec<Path>,
    /// What those add up to, if there are several listeners.
    pub tree: Option<Arc<Tree>>,
}

impl Route {
    pub fn pace(&self) -> Pace {
        Pace { every: self.slot.every, per_cycle: self.per_cycle }
    }

    /// Gives it a pace, in the slot that has this cycle.
    pub fn set(&mut self, pace: Pace, cycle: usize) {
        (self.per_cycle, self.slot) = (pace.per_cycle, pace.slot(cycle));
    }
}

/// So much of a resource, in each cycle of a slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Use {
    pub resource: usize,
    pub amount: u64,
    pub slot: Slot,
}

#[derive(Clone, Debug)]
pub struct Request {
    pub from: usize,
    pub to: usize,
    /// The edge port by which it leaves, if the network has any there.
    pub exit: Option<usize>,
    /// As declared, for both directions if it is joint. The envelope's has the clock tolerance added.
    pub rate: Rate,
    pub envelope: Envelope,
    pub deadline: Nanos,
    pub max_jitter: Option<Nanos>,
    pub replicas: usize,
    pub is_constant: bool,
    /// Whether the egress gateway has a sink for it.
    pub is_served: bool,
    pub exit_size: u64,
    /// Whether it may leave cycles out.
    pub has_slot: bool,
    /// Whether its slot should hold no more than each cycle would without one, for the sake of
    /// some flow's `max_jitter` on its edge port.
    pub is_gentle: bool,
    /// Whether it is a pair, or either direction of one.
    pub is_paired: bool,
    /// What a joint request stands for. Its other fields are those of the first.
    pub directions: Option<Box<[Request; 2]>>,
    /// If it has several, the request of each alone. `to` and `exit` are then the first one's.
    pub listeners: Vec<Request>,
    /// The fewest packets a cycle that carry it, and the shaping delay with those.
    pub(super) leanest: (u64, Nanos),
}

impl Request {
    pub fn new(model: &Model, demand: &Demand, deadline: Option<Nanos>) -> Result<Self, String> {
        demand.check().map_err(|fault| fault.message)?;
        let each = demand.listeners().map(|it| Self::alone(model, demand, &it, deadline));
        Self::to_all(model, each.collect::<Result<_, _>>()?)
    }

    fn alone(
        model: &Model,
        demand: &Demand,
        listener: &Listener,
        deadline: Option<Nanos>,
    ) -> Result<Self, String> {
        let (from, to) = (model.find(&demand.from)?, model.find(&listener.to)?);
        let [near, far] = [from, to].map(|router| model.routers[router].clock_tolerance);
        let rate =
            demand.rate.with_tolerance(if demand.is_paired() { near.max(far) } else { near });
        let envelope = Envelope { rate, ..demand.envelope() };
        let replicas = if from == to { 1 } else { demand.replicas.unwrap_or(1).into() };
        let longest = match (demand.class, demand.max_jitter) {
            // Its jitter is all of its bound but the links' own delay.
            (Class::Rate, Some(most)) => limits::RATE_BOUND.min(most + model.least_delay(from, to)),
            (Class::Rate, None) => limits::RATE_BOUND,
            _ => Nanos(u64::MAX - 1),
        };
        Ok(Self {
            from,
            to,
            exit: exit(model, to, demand, listener.out_port.as_deref())?,
            rate: demand.rate,
            envelope,
            deadline: demand.deadline.or(deadline).unwrap_or(longest).min(longest),
            max_jitter: demand.max_jitter,
            replicas,
            is_constant: demand.constant_latency,
            is_served: demand.is_served(),
            exit_size: exit_size(demand.max_packet, demand.is_ethernet()),
            has_slot: model.aligned,
            is_gentle: false,
            is_paired: demand.is_paired(),
            directions: None,
            listeners: Vec::new(),
            leanest: pace::leanest(&envelope, model.cycle, 1),
        })
    }

    /// A copy with a change, which is also made to each of its directions and listeners.
    pub fn changed(&self, change: impl Fn(&mut Self)) -> Self {
        let mut copy = self.clone();
        copy.directions
            .iter_mut()
            .flat_map(|both| &mut **both)
            .chain(&mut copy.listeners)
            .for_each(&change);
        change(&mut copy);
        copy
    }

    /// The most `Σ l` with which some reservation meets the deadline. Shaping takes a cycle at least.
    pub fn latency_budget(&self, model: &Model) -> Option<Nanos> {
        self.deadline
            .0
            .checked_sub(bounds::latency(model.cycle, Nanos(0), model.cycle).0)
            .map(Nanos)
    }

    /// The smallest reservation that meets the deadline and `max_jitter`, over links that cost `links`.
    pub fn per_cycle(&self, model: &Model, links: Nanos) -> Option<u64> {
        self.pace(model, 1, links, Nanos(0)).map(|pace| pace.per_cycle)
    }

    /// The leanest route in every cycle over these paths, if they meet the deadline and can carry
    /// its packets. If there is none, there is none in a slot either.
    pub fn route(&self, model: &Model, paths: Vec<Path>) -> Option<Route> {
        if self.is_tree() {
            return self.tree_route(model, paths);
        }
        let can_carry = |path: &Path| {
            path.len() <= model.most_links()
                && self.too_narrow(model, path).is_none()
                && self.can_return(model, path)
        };
        let (links, spread) = self.timing(model, &paths);
        let pace = self.pace(model, 1, links, spread);
        let pace = pace.filter(|_| !paths.is_empty() && paths.iter().all(can_carry))?;
        Some(Route { per_cycle: pace.per_cycle, slot: Slot::ALL, lag: 0, paths, tree: None })
    }

    /// The bytes after the Ethernet header, on a link with `left` more behind it.
    pub fn size(&self, model: &Model, left: usize) -> u64 {
        let labels = bounds::LABEL_BYTES * stack_words(left + 2, self.is_served) as u64;
        self.envelope.max_packet.0 + if model.overhead.is_some() { 0 } else { labels }
    }

    /// The first channel of a path whose MTU is too small, and what it would need.
    pub fn too_narrow(&self, model: &Model, path: &[usize]) -> Option<(usize, u64)> {
        let sizes = path.iter().rev().enumerate().map(|(left, &id)| (id, self.size(model, left)));
        let at_exit = self.exit.map(|id| (id, self.exit_size));
        sizes
            .rev()
            .chain(at_exit)
            .find(|&(id, size)| model.channels[id].mtu.is_some_and(|mtu| size > mtu.into()))
    }

    /// What it reserves on each link of a path with this many. The first link has the most labels.
    pub fn cycle_bytes(&self, model: &Model, per_cycle: u64, links: usize) -> Bytes {
        self.bytes_with(model, per_cycle, stack_words(links + 1, self.is_served))
    }

    /// The same for a link on which its packets have so many words of labels.
    pub(super) fn bytes_with(&self, model: &Model, per_cycle: u64, words: usize) -> Bytes {
        match model.overhead {
            Some(overhead) => self.envelope.reservation_with(per_cycle, |packet| packet + overhead),
            None => self.envelope.reservation(per_cycle, words),
        }
    }

    /// What it reserves on its edge port. Constant latency gives the sender's bursts back.
    pub fn exit_bytes(&self, model: &Model, per_cycle: u64) -> Bytes {
        let unshaped = self.is_constant.then(|| self.envelope.unshaped_per_cycle(model.cycle));
        self.cycle_bytes(model, unshaped.unwrap_or(0).max(per_cycle), 0)
    }

    /// Its long-run packets a second, if all are of the size that they are charged at least.
    pub fn packet_rate(&self) -> u64 {
        match &self.directions {
            Some(both) => both.iter().map(Self::packet_rate).sum(),
            None => self.rate.0.div_ceil(8 * self.envelope.min_packet.0),
        }
    }

    /// What one path takes of the routers that have a limit.
    pub fn processing(&self, model: &Model, path: &[usize]) -> impl Iterator<Item = Use> {
        let routers = path.iter().map(|&channel| model.channels[channel].to).chain([self.from]);
        let limited = routers.filter(|&router| model.routers[router].packets_per_second.is_some());
        limited.map(|router| Use {
            resource: model.processor(router),
            amount: self.packet_rate(),
            slot: Slot::ALL,
        })
    }

    /// All that a route takes, in the order of the resources. No two uses have a cycle of a
    /// resource in common.
    pub fn uses(&self, model: &Model, route: &Route) -> Vec<Use> {
        if let Some(both) = self.split(model, route) {
            return merged(both.iter().flat_map(|(it, route)| it.uses(model, route)).collect());
        }
        if let Some(tree) = &route.tree {
            return merged(self.tree_uses(model, route, tree));
        }
        let mut uses = Vec::with_capacity(route.paths[0].len() * route.paths.len() + 1);
        let mut slot = route.slot;
        for path in &route.paths {
            let amount = self.cycle_bytes(model, route.per_cycle, path.len()).0;
            slot = route.slot;
            for &resource in path {
                uses.push(Use { resource, amount, slot });
                slot = model.channels[resource].shift.map_or(slot, |shift| slot.shifted(shift));
            }
            uses.extend(self.processing(model, path));
        }
        uses.extend(self.exit.map(|resource| Use {
            resource,
            amount: self.exit_bytes(model, route.per_cycle).0,
            slot: if self.exits_in_slot() { slot } else { Slot::ALL },
        }));
        merged(uses)
    }

    /// The longest wait for a cycle of its own, and `Σ l` on the slowest path. With constant
    /// latency, the quicker direction of a pair is held for as long as the slower takes.
    pub fn delays(&self, model: &Model, route: &Route) -> (Nanos, Nanos) {
        let shaping = self.envelope.shaping_delay(route.per_cycle, route.pace().turn(model));
        match self.is_paired && self.is_constant {
            true => (shaping, self.timing(model, &route.paths).0),
            false => (shaping, model.slowest(&route.paths)),
        }
    }
}

fn merged(mut uses: Vec<Use>) -> Vec<Use> {
    uses.sort_unstable_by_key(|it| (it.resource, it.slot.slot));
    uses.dedup_by(|later, earlier| {
        let is_same = (later.resource, later.slot) == (earlier.resource, earlier.slot);
        earlier.amount = earlier.amount.saturating_add(if is_same { later.amount } else { 0 });
        is_same
    });
    uses
}

/// What counts against the edge port's MTU. A frame's header and one VLAN tag do not.
pub fn exit_size(max_packet: Bytes, is_ethernet: bool) -> u64 {
    max_packet.0.saturating_sub(if is_ethernet { 18 } else { 0 })
}

fn exit(
    model: &Model,
    router: usize,
    demand: &Demand,
    wanted: Option<&str>,
) -> Result<Option<usize>, String> {
    let router = &model.routers[router];
    let key = || match &demand.reverse_of {
        Some(first) => format!("the in_port of {first:?}"),
        None => "out_port".into(),
    };
    let name = |id: &usize| model.channels[*id].name.as_deref();
    let names = || router.exits.iter().filter_map(name).collect::<Vec<_>>().join(", ");
    match (wanted, &router.exits[..]) {
        (None, [] | [_]) => Ok(router.exits.first().copied()),
        (None, _) => Err(format!(
            "{} has several edge ports; set {} to one of {}",
            router.name,
            key(),
            names()
        )),
        (Some(_), exits) if exits.iter().all(|id| name(id).is_none()) => Ok(exits.first().copied()),
        (Some(port), exits) => {
            exits.iter().find(|id| name(id) == wanted).map(|&id| Some(id)).ok_or_else(|| {
                format!(
                    "{} has no edge port {port:?}; set {} to one of {}",
                    router.name,
                    key(),
                    names()
                )
            })
        }
    }
}

impl Model {
    /// The most by which one replica's path can be slower than another's.
    pub(crate) fn spread(&self, paths: &[Path]) -> Nanos {
        if paths.len() < 2 {
            return Nanos(0);
        }
        let least = |&id: &usize| {
            let channel = &self.channels[id];
            let wait = channel.wait.unwrap_or_default();
            if self.aligned {
                channel.latency
            } else {
                bounds::link_latency(channel.delay, wait, self.cycle)
            }
        };
        let fastest: Option<Nanos> = paths.iter().map(|path| path.iter().map(least).sum()).min();
        Nanos(fastest.map_or(0, |fastest| self.slowest(paths).0 - fastest.0))
    }

    /// The greatest `Σ l` among some paths.
    pub(crate) fn slowest(&self, paths: &[Path]) -> Nanos {
        paths.iter().map(|path| self.latency(path)).max().unwrap_or_default()
    }

    /// The names of the routers that a channel joins.
    pub(crate) fn ends(&self, channel: usize) -> [String; 2] {
        let link = &self.channels[channel];
        [link.from, link.to].map(|router| self.routers[router].name.clone())
    }

    /// The resource that stands for a router's CPU.
    pub(crate) fn processor(&self, router: usize) -> usize {
        self.channels.len() + router
    }

    /// The links that a label stack can name, besides the edge port. A study has no labels.
    pub(crate) fn most_links(&self) -> usize {
        if self.overhead.is_some() { usize::MAX } else { limits::PATH_LINKS - 1 }
    }
}
