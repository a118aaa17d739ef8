//! The next hops that a router may choose from, for each other router.
//!
//! A next hop must be nearer to the destination than this router, by the links' fixed delays
//! alone. So nothing that a neighbour says of its queues can make a loop.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};
use std::net::IpAddr;

use ldn_api::config::Config;
use ldn_api::net::PortId;
use ldn_api::part::Topology;
use ldn_api::source::Invalid;
use rustc_hash::FxHashMap;

use super::markov::Markov;
use crate::ways::{GroupId, RouteChange, Routes};

/// One way to a destination, as far as this router can see.
#[derive(Clone, Copy, Debug)]
pub struct Choice {
    pub port: PortId,
    /// The fixed delay of the whole way.
    pub delay: i64,
    /// The neighbour's queue that it takes, unless the neighbour is the destination.
    pub watch: Option<usize>,
}

#[derive(Debug)]
pub struct Destination {
    pub distance: u32,
    /// The shortest first.
    pub choices: Vec<Choice>,
}

/// All that a router keeps for the deadline class, ready to be given to an engine.
pub struct DeadlineTable {
    pub(super) destinations: FxHashMap<u32, Destination>,
    /// Each prefix's group is the id of its router.
    prefixes: Routes,
    /// Our ports that lead to a router, with its id.
    pub(super) neighbours: Vec<(PortId, u32)>,
    /// By our port and the neighbour's neighbour, a position in `watches`.
    pub(super) watched: FxHashMap<(PortId, u32), usize>,
    pub(super) watches: Vec<Markov>,
    /// The nanoseconds of one level of our own queues.
    pub(super) step: u32,
    pub(super) predicts: bool,
}

/// By router, the delay from the root and the root's first hop.
type Tree = Vec<Option<(u64, usize)>>;

/// Shortest-path trees, each grown when it is first asked for.
struct Forest {
    links: Vec<Vec<(usize, u64)>>,
    trees: HashMap<usize, Tree>,
}

impl Forest {
    fn reach(&mut self, root: usize, to: usize) -> Option<(u64, usize)> {
        let links = &self.links;
        let tree = self.trees.entry(root).or_insert_with(|| {
            let (mut tree, mut queue) =
                (vec![None; links.len()], BinaryHeap::from([Reverse((0, root, root))]));
            while let Some(Reverse((delay, router, first))) = queue.pop() {
                if tree[router].is_none() {
                    tree[router] = Some((delay, first));
                    queue.extend(links[router].iter().map(|&(next, more)| {
                        Reverse((delay + more, next, if router == root { next } else { first }))
                    }));
                }
            }
            tree
        });
        tree[to]
    }

    /// The neighbours of `router` that are nearer to `to`, each with the delay of the way through it.
    fn downstream(&mut self, router: usize, to: usize) -> Vec<(usize, u64)> {
        let Some((own, _)) = self.reach(router, to) else { return Vec::new() };
        let links = self.links[router].clone().into_iter();
        links
            .filter_map(|(next, delay)| {
                self.reach(next, to).filter(|it| it.0 < own).map(|it| (next, delay + it.0))
            })
            .collect()
    }

    /// For each way on from `next`: how much longer than its shortest, and the hop after `next`.
    fn onward(&mut self, next: usize, to: usize, depth: u8) -> Vec<(u64, Option<usize>)> {
        match self.reach(next, to).filter(|_| next != to && depth > 0) {
            None => vec![(0, None)],
            Some((_, first)) if depth == 1 => vec![(0, Some(first))],
            Some((least, _)) => self
                .downstream(next, to)
                .into_iter()
                .map(|(after, delay)| (delay - least, Some(after)))
                .collect(),
        }
    }
}

impl DeadlineTable {
    /// The table of a router with this configuration, in this topology.
    pub fn new(config: &Config, topology: &Topology) -> Result<Box<Self>, Invalid> {
        let own = topology.check(config)?;
        let mut forest =
            Forest { links: vec![Vec::new(); topology.routers.len()], trees: HashMap::new() };
        topology
            .links
            .iter()
            .for_each(|&(from, to, delay)| forest.links[from].push((to, delay.0.max(1))));
        let neighbours = topology.ports.iter().filter_map(|&(label, id, delay)| {
            let port =
                config.port_with_label(label).filter(|&port| config.port(port).has_peer())?;
            Some((port, topology.routers.iter().position(|&known| known == id)?, delay.0.max(1)))
        });
        let neighbours: Vec<(PortId, usize, u64)> = neighbours.collect();
        let mut table = Box::new(Self {
            destinations: FxHashMap::default(),
            prefixes: Routes::default(),
            neighbours: neighbours
                .iter()
                .map(|&(port, next, _)| (port, topology.routers[next]))
                .collect(),
            watched: FxHashMap::default(),
            watches: Vec::new(),
            step: (config.deadline.queue.0 / (super::markov::LEVELS as u64 - 1)).max(1) as u32,
            predicts: config.deadline.predict,
        });
        for (to, &id) in topology.routers.iter().enumerate() {
            let Some((distance, _)) = forest.reach(own, to) else { continue };
            let mut choices = Vec::new();
            for &(port, next, delay) in &neighbours {
                let Some((rest, _)) = forest.reach(next, to).filter(|it| it.0 < distance) else {
                    continue;
                };
                for (more, after) in forest.onward(next, to, config.deadline.depth) {
                    let watch = after.map(|after| table.watch(port, topology.routers[after]));
                    choices.push(Choice { port, delay: (delay + rest + more) as i64, watch });
                }
            }
            choices.sort_by_key(|choice| choice.delay);
            choices.truncate(if config.deadline.depth == 0 { 1 } else { usize::MAX });
            table.destinations.insert(
                id,
                Destination { distance: distance.min(u32::MAX as u64 - 1) as u32, choices },
            );
        }
        // Of the routers that have a prefix, the nearest is written last.
        let mut prefixes: Vec<_> = topology
            .prefixes
            .iter()
            .filter_map(|it| Some((table.destinations.get(&it.1)?.distance, it)))
            .collect();
        prefixes.sort_by_key(|&(distance, _)| Reverse(distance));
        for (_, &(prefix, id)) in prefixes {
            table.prefixes.apply(&RouteChange::Route(prefix, Some(GroupId(id))));
        }
        Ok(table)
    }

    /// The place of what is known of a neighbour's queue towards the router `after`.
    fn watch(&mut self, port: PortId, after: u32) -> usize {
        *self.watched.entry((port, after)).or_insert_with(|| {
            self.watches.push(Markov::new());
            self.watches.len() - 1
        })
    }

    /// The router that has an address.
    pub(super) fn home_of(&self, address: IpAddr) -> Option<u32> {
        self.prefixes.group(address).map(|group| group.0)
    }
}
