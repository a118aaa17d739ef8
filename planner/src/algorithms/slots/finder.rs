//! A path on which some slot is free from end to end.
//!
//! A set of slots is a word of bits, so one search follows all the slots of a pace at once. Each
//! link clears those that it has no room in, and turns the rest by its shift.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};

use ldn_api::limits::EVERY;
use ldn_api::units::Nanos;

use crate::algorithms::Load;
use crate::model::{Model, Pace, Path, Request, Route};

type Slots = u128;

/// The links that the searches for one flow may look at, at least, and for each channel there is.
const LEAST_EFFORT: usize = 4_000;
const EFFORT_PER_CHANNEL: usize = 2;
/// In a full network nearly every search fails. So a batch may spend that effort in vain only this
/// often, and once more for every so many flows.
const FIRST_FAILURES: usize = 200;
const FLOWS_PER_FAILURE: usize = 40;
/// The prefixes that are extended from one router.
const MOST_SETTLED: usize = 6;

/// A path from the source, and the slots in which a packet could leave its end.
#[derive(Clone, Copy, Default)]
struct Prefix {
    cost: f64,
    latency: Nanos,
    slots: Slots,
    links: usize,
    router: usize,
    /// Its last channel, and the prefix that it extends.
    channel: usize,
    parent: usize,
}

/// The memory of a search, to use again.
#[derive(Default)]
pub struct Finder {
    /// By channel, the slots with room, and the number of the question that they answer.
    open: Vec<(u64, Slots)>,
    question: u64,
    /// By router, the slots that the source reaches, and those that reach the destination.
    flooded: Vec<[Slots; 2]>,
    /// By router, the latency and the slots of the prefixes that were extended from it.
    settled: Vec<Vec<(Nanos, Slots)>>,
    prefixes: Vec<Prefix>,
    /// The flows so far, the effort that was in vain, and what is left for this flow.
    flows: usize,
    wasted: usize,
    effort: usize,
}

/// One flow at one pace.
struct Question<'a> {
    model: &'a Model,
    load: &'a Load,
    request: &'a Request,
    pace: Pace,
    /// What it takes of each link.
    bytes: u64,
    /// Whether a link counts as open if any one cycle has room.
    is_rough: bool,
}

impl Question<'_> {
    fn all(&self) -> Slots {
        (1 << self.pace.every) - 1
    }

    fn with_room(&self, channel: usize, bytes: u64) -> Slots {
        let load = self.load;
        match load.table(channel) {
            _ if bytes <= load.free(channel) => self.all(),
            _ if self.is_rough => Slots::from(bytes <= load.most_free(channel)),
            Some(table) if bytes <= load.most_free(channel) => {
                let (every, mut held) = (self.pace.every.into(), [0; EVERY as usize]);
                table.fold(every, &mut held);
                let most = (load.capacity[channel] - bytes) as i32;
                held[..every].iter().rev().fold(0, |bits, &it| bits << 1 | Slots::from(it <= most))
            }
            _ => 0,
        }
    }

    /// The slots in which it can leave its egress.
    fn at_exit(&self) -> Slots {
        let Self { model, load, request, pace, .. } = *self;
        let Some(exit) = request.exit else { return self.all() };
        let bytes = request.exit_bytes(model, pace.per_cycle).0;
        if request.exits_in_slot() || bytes <= load.free(exit) {
            self.with_room(exit, bytes)
        } else {
            0
        }
    }

    /// What slots become on a link, or going backwards what they were.
    fn turned(&self, slots: Slots, channel: usize, is_backwards: bool) -> Slots {
        let every = u64::from(self.pace.every);
        let shift = self.model.channels[channel].shift.unwrap_or(0) % every;
        let by = if is_backwards { every - shift } else { shift };
        (slots << by | slots >> (every - by)) & self.all()
    }
}

impl Finder {
    /// A route for a flow without replicas, at the least wasteful pace that has one, on the path
    /// with the least sum of `price`.
    pub fn route(
        &mut self,
        model: &Model,
        load: &Load,
        request: &Request,
        price: &impl Fn(usize) -> f64,
    ) -> Option<Route> {
        let fastest = [model.fastest_path(request.from, request.to)?];
        let most = LEAST_EFFORT.max(EFFORT_PER_CHANNEL * model.channels.len());
        self.flows += 1;
        let allowed = most * FIRST_FAILURES + most * self.flows / FLOWS_PER_FAILURE;
        let effort = most.min(allowed.saturating_sub(self.wasted));
        self.effort = effort;
        let route = self.search(model, load, request, &fastest, price);
        self.wasted += if route.is_none() { effort - self.effort } else { 0 };
        route.or_else(|| load.fitting(model, request, fastest.into()))
    }

    fn search(
        &mut self,
        model: &Model,
        load: &Load,
        request: &Request,
        fastest: &[Path; 1],
        price: &impl Fn(usize) -> f64,
    ) -> Option<Route> {
        let pace = request.paces_on(model, fastest).next()?;
        let bytes = request.cycle_bytes(model, pace.per_cycle, 1).0;
        if !self.is_joined(&Question { model, load, request, pace, bytes, is_rough: true }) {
            return None;
        }
        let mut paces = load.ranked_paces(model, request, fastest);
        paces.retain(|pace| u32::from(pace.every) < Slots::BITS);
        let mut cut_off: Vec<Pace> = Vec::new();
        for pace in paces {
            let mut links = fastest[0].len();
            while self.effort > 0 && !cut_off.iter().any(|it| it.is_within(pace)) {
                let bytes = request.cycle_bytes(model, pace.per_cycle, links).0;
                let question = Question { model, load, request, pace, bytes, is_rough: false };
                if !self.is_joined(&question) {
                    cut_off.push(pace);
                    break;
                }
                let Some(path) = self.cheapest(&question, price) else { break };
                // A longer path has more labels, and so needs more room than was looked for.
                let is_longer = path.len() > std::mem::replace(&mut links, path.len());
                match load.fitting(model, request, vec![path]) {
                    None if is_longer => {}
                    None => break,
                    route => return route,
                }
            }
        }
        None
    }

    /// Returns whether there was effort left.
    fn spend(&mut self, links: usize) -> bool {
        self.effort = self.effort.saturating_sub(links);
        self.effort > 0
    }

    fn open(&mut self, question: &Question, channel: usize) -> Slots {
        let Question { model, load, request, bytes, .. } = *question;
        if !load.has_room(model, request, channel, bytes) {
            return 0;
        }
        self.open.resize(model.channels.len(), (0, 0));
        if self.open[channel].0 != self.question {
            self.open[channel] = (self.question, question.with_room(channel, bytes));
        }
        self.open[channel].1
    }

    /// Whether any walk has room, however slow. Most refused flows are shut in near one of their
    /// ends, so flooding from both finds that out at once.
    fn is_joined(&mut self, question: &Question) -> bool {
        let Question { model, request, .. } = *question;
        self.question += 1;
        self.flooded.clear();
        self.flooded.resize(model.routers.len(), [0; 2]);
        self.flooded[request.from][0] = question.all();
        self.flooded[request.to][1] = question.at_exit();
        let mut queues = [request.from, request.to].map(|router| VecDeque::from([router]));
        let mut work = [0; 2];
        loop {
            let side = usize::from(work[1] <= work[0]);
            let Some(router) = queues[side].pop_front() else { return false };
            let here = self.flooded[router];
            if here[0] & here[1] != 0 {
                return true;
            }
            let channels = [&model.routers[router].links, &model.routers[router].incoming][side];
            work[side] += channels.len();
            if !self.spend(channels.len()) {
                return false;
            }
            for &id in channels {
                let (channel, open) = (&model.channels[id], self.open(question, id));
                let (next, slots) = match side {
                    0 => (channel.to, question.turned(here[0] & open, id, false)),
                    _ => (channel.from, question.turned(here[1], id, true) & open),
                };
                let there = &mut self.flooded[next];
                if slots & there[1 - side] != 0 {
                    return true;
                }
                if slots & !there[side] != 0 {
                    there[side] |= slots;
                    queues[side].push_back(next);
                }
            }
        }
    }

    /// Prefixes are extended in the order of a lower bound on their final cost. Each goes on only
    /// with the slots that no cheaper one has brought to its router as soon.
    fn cheapest(&mut self, question: &Question, price: &impl Fn(usize) -> f64) -> Option<Path> {
        let Question { model, request, pace, .. } = *question;
        let shaping = request.envelope.shaping_delay(pace.per_cycle, pace.turn(model));
        let budget = Nanos(request.deadline.0.checked_sub((shaping + model.cycle).0)?);
        let (remaining, at_exit) = (model.fastest_to(request.to), question.at_exit());
        let links = model.channels.iter().enumerate().filter(|(_, it)| it.from != it.to);
        let least_price =
            links.map(|(id, it)| price(id) / it.latency.0 as f64).fold(f64::MAX, f64::min);
        self.spend(model.channels.len() / 8);
        self.settled.resize_with(model.routers.len(), Vec::new);
        self.prefixes.drain(..).for_each(|prefix| self.settled[prefix.router].clear());
        self.prefixes.push(Prefix {
            slots: question.all(),
            router: request.from,
            ..Prefix::default()
        });
        let mut queue = BinaryHeap::from([Reverse((0, Nanos(0), 0))]);
        while let Some(Reverse((.., index))) = queue.pop() {
            let prefix = self.prefixes[index];
            let slots = prefix.slots & !self.known(prefix.router, prefix.latency);
            if prefix.router == request.to && slots & at_exit != 0 {
                let mut path: Path = self.back_from(index).map(|it| it.channel).collect();
                path.truncate(prefix.links);
                path.reverse();
                return Some(path);
            }
            if slots == 0 || prefix.router == request.to || prefix.links == model.most_links() {
                continue;
            }
            if self.settled[prefix.router].len() == MOST_SETTLED {
                continue;
            }
            if !self.spend(model.routers[prefix.router].links.len()) {
                return None;
            }
            self.settled[prefix.router].push((prefix.latency, slots));
            for &channel in &model.routers[prefix.router].links {
                let router = model.channels[channel].to;
                let latency = prefix.latency + model.channels[channel].latency;
                if latency + remaining[router] > budget {
                    continue;
                }
                let slots = question.turned(slots & self.open(question, channel), channel, false);
                let slots = slots & !self.known(router, latency);
                if slots == 0 || self.back_from(index).any(|it| it.router == router) {
                    continue;
                }
                let (cost, links) = (prefix.cost + price(channel), prefix.links + 1);
                let least = cost + least_price * remaining[router].0 as f64;
                queue.push(Reverse((least.to_bits(), remaining[router], self.prefixes.len())));
                self.prefixes.push(Prefix {
                    cost,
                    latency,
                    slots,
                    links,
                    router,
                    channel,
                    parent: index,
                });
            }
        }
        None
    }

    fn known(&self, router: usize, latency: Nanos) -> Slots {
        let as_soon = self.settled[router].iter().filter(|it| it.0 <= latency);
        as_soon.fold(0, |all, it| all | it.1)
    }

    /// A prefix, and all that it extends.
    fn back_from(&self, index: usize) -> impl Iterator<Item = &Prefix> {
        let parent = |it: &&Prefix| (it.links > 0).then(|| &self.prefixes[it.parent]);
        std::iter::successors(Some(&self.prefixes[index]), parent)
    }
}
