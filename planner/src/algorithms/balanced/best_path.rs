//! The valid path with the least overlap and then the least `Maxload + K·length`, found exactly.
//!
//! The best path does not consist of best paths, so each router keeps every prefix that no other
//! beats in all that decides cost and validity. Prefixes grow in the order of a lower bound on
//! their final cost, which makes the first valid arrival the best. A loop is beaten by its own start.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use ldn_api::flow::Slot;
use ldn_api::units::Nanos;

use crate::algorithms::Load;
use crate::model::{Model, Path, Request, Route, Use, tree_to};

/// A path from the source.
#[derive(Clone, Copy, Default)]
struct Prefix {
    /// Its links that earlier replicas take too.
    overlap: usize,
    max_load: u64,
    links: usize,
    latency: Nanos,
    /// The fewest free bytes on its links. A slower or longer path needs more.
    room: u64,
    /// How many more links the label stack and its links' MTUs allow.
    spare_links: usize,
    router: usize,
    /// Its last channel, and the prefix that it extends.
    channel: usize,
    parent: usize,
}

impl Prefix {
    fn beats(&self, other: &Self) -> bool {
        self.max_load <= other.max_load
            && self.links <= other.links
            && self.overlap <= other.overlap
            && self.latency <= other.latency
            && self.room >= other.room
            && self.spare_links >= other.spare_links
    }
}

/// The memory of a search, to use again.
pub struct PathFinder<'a> {
    model: &'a Model,
    hop_cost: u64,
    /// For each destination that was asked for, the fewest links to it from each router.
    distances: Vec<Option<Vec<usize>>>,
    prefixes: Vec<Prefix>,
    /// By router.
    unbeaten: Vec<Vec<Prefix>>,
}

impl<'a> PathFinder<'a> {
    pub fn new(model: &'a Model, hop_cost: u64) -> Self {
        let routers = model.routers.len();
        let (distances, unbeaten) = (vec![None; routers], vec![Vec::new(); routers]);
        Self { model, hop_cost, distances, prefixes: Vec::new(), unbeaten }
    }

    /// The best path for a flow's next replica. The `earlier` ones are not in `load`.
    pub fn best(&mut self, load: &Load, request: &Request, earlier: &[Path]) -> Option<Path> {
        let Self { model, hop_cost, ref mut distances, ref mut prefixes, ref mut unbeaten } = *self;
        let extender = Extender::new(model, load, request, earlier)?;
        let distance = distances[request.to].get_or_insert_with(|| {
            let tree = tree_to(model, request.to, |links: usize, _| Some(links + 1));
            tree.iter().map(|it| it.map_or(usize::MAX, |(links, _)| links)).collect()
        });
        prefixes.drain(..).for_each(|prefix| unbeaten[prefix.router].clear());
        prefixes.push(extender.start());
        let mut queue = BinaryHeap::from([Reverse((0, 0, 0, Nanos(0), 0))]);
        while let Some(Reverse((.., index))) = queue.pop() {
            let prefix = prefixes[index];
            if prefix.router == request.to {
                let paths = [earlier, &[trace(prefixes, prefix)]].concat();
                match load.fitting(model, request, paths) {
                    Some(mut route) => return route.paths.pop(),
                    None => continue,
                }
            }
            if unbeaten[prefix.router].iter().any(|it| it.beats(&prefix)) {
                continue;
            }
            unbeaten[prefix.router].push(prefix);
            for &channel in &model.routers[prefix.router].links {
                let Some(next) = extender.extend(&prefix, index, channel) else { continue };
                if distance[next.router] > next.spare_links
                    || unbeaten[next.router].iter().any(|it| it.beats(&next))
                {
                    continue;
                }
                let length = next.links + distance[next.router];
                let cost = u128::from(next.max_load) + u128::from(hop_cost) * length as u128;
                let latency = next.latency + extender.fastest[next.router];
                queue.push(Reverse((next.overlap, cost, length, latency, prefixes.len())));
                prefixes.push(next);
            }
        }
        None
    }
}

fn trace(prefixes: &[Prefix], last: Prefix) -> Path {
    let back = std::iter::successors(Some(last), |it| Some(prefixes[it.parent]));
    let mut path: Path = back.take(last.links).map(|it| it.channel).collect();
    path.reverse();
    path
}

/// What one more link does to a prefix of one replica.
struct Extender<'a> {
    model: &'a Model,
    load: &'a Load,
    request: &'a Request,
    budget: Nanos,
    fastest: &'a [Nanos],
    /// No valid path needs fewer bytes on a link.
    least_bytes: u64,
    /// What the earlier replicas take, and their links.
    own: Vec<Use>,
    cables: Vec<usize>,
}

impl<'a> Extender<'a> {
    /// Gives none where the deadline or the gateways rule out every path.
    fn new(
        model: &'a Model,
        load: &'a Load,
        request: &'a Request,
        earlier: &[Path],
    ) -> Option<Self> {
        let per_cycle = request.per_cycle(model, model.fastest(request.from, request.to)?)?;
        let paths = vec![Path::new(); request.replicas];
        let at_gateways =
            request.uses(model, &Route { per_cycle, slot: Slot::ALL, lag: 0, paths, tree: None });
        if at_gateways.iter().any(|it| it.amount > load.most_free(it.resource)) {
            return None;
        }
        let so_far = request.route(model, earlier.to_vec());
        Some(Self {
            model,
            load,
            request,
            budget: request.latency_budget(model)?,
            fastest: model.fastest_to(request.to),
            least_bytes: request.cycle_bytes(model, per_cycle, 1).0,
            own: so_far.map(|route| request.uses(model, &route)).unwrap_or_default(),
            cables: earlier.iter().flatten().map(|&channel| model.cable(channel)).collect(),
        })
    }

    /// Differences that cannot matter are levelled from the start, so that more prefixes are
    /// beaten: room beyond any need, and loads below that of every last link.
    fn start(&self) -> Prefix {
        let Self { model, request, .. } = *self;
        let spare_links = model.most_links().min(model.routers.len());
        let most = request.envelope.unshaped_per_cycle(model.cycle);
        let last_links = model.routers[request.to].incoming.iter();
        Prefix {
            max_load: last_links.map(|&channel| self.load.used[channel]).min().unwrap_or(0),
            room: request.cycle_bytes(model, most, spare_links).0,
            spare_links,
            router: request.from,
            ..Prefix::default()
        }
    }

    fn own(&self, resource: usize) -> u64 {
        self.own
            .binary_search_by_key(&resource, |it| it.resource)
            .map_or(0, |at| self.own[at].amount)
    }

    fn extend(&self, prefix: &Prefix, parent: usize, channel: usize) -> Option<Prefix> {
        let Self { model, load, request, .. } = *self;
        let link = &model.channels[channel];
        let latency = prefix.latency + link.latency;
        if latency + self.fastest[link.to] > self.budget || !request.may_take(model, channel) {
            return None;
        }
        let state = |channel: usize| {
            let own = self.own(channel);
            (load.most_free(channel).saturating_sub(own), load.used[channel] + own)
        };
        let (free, used) = state(channel);
        let (free_back, used_back) = request.twin(model, channel).map_or((free, used), state);
        let (room, cpu) = (prefix.room.min(free).min(free_back), model.processor(link.to));
        let is_busy = model.routers[link.to].packets_per_second.is_some()
            && load.free(cpu).saturating_sub(self.own(cpu)) < request.packet_rate();
        if room < self.least_bytes || is_busy {
            return None;
        }
        let passes =
            |&left: &usize| link.mtu.is_none_or(|mtu| request.size(model, left) <= mtu.into());
        Some(Prefix {
            overlap: prefix.overlap + usize::from(self.cables.contains(&model.cable(channel))),
            max_load: prefix.max_load.max(used).max(used_back),
            links: prefix.links + 1,
            latency,
            room,
            spare_links: (0..prefix.spare_links).rev().find(passes)?,
            router: link.to,
            channel,
            parent,
        })
    }
}
