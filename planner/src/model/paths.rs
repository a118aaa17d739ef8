//! Shortest paths, whatever is reserved on them.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use ldn_api::units::Nanos;

use super::Model;

const UNREACHABLE: Nanos = Nanos(u64::MAX);

/// The channels from one router to the next. The edge port is not among them.
pub type Path = Vec<usize>;

/// Dijkstra's method towards `to`: each router's least cost, and its first channel.
pub fn tree_to<C: Copy + Ord + Default>(
    model: &Model,
    to: usize,
    extend: impl Fn(C, usize) -> Option<C>,
) -> Vec<Option<(C, usize)>> {
    let mut tree = vec![None; model.routers.len()];
    tree[to] = Some((C::default(), usize::MAX));
    let mut queue = BinaryHeap::from([Reverse((C::default(), to))]);
    while let Some(Reverse((cost, router))) = queue.pop() {
        if tree[router].is_some_and(|(least, _)| least < cost) {
            continue;
        }
        for &channel in &model.routers[router].incoming {
            let from = model.channels[channel].from;
            if let Some(cost) = extend(cost, channel)
                .filter(|&cost| tree[from].is_none_or(|(least, _)| cost < least))
            {
                tree[from] = Some((cost, channel));
                queue.push(Reverse((cost, from)));
            }
        }
    }
    tree
}

/// The way from a router to the root of a tree from [`tree_to`].
pub fn climb<C: Copy>(model: &Model, tree: &[Option<(C, usize)>], from: usize) -> Option<Path> {
    let step =
        |router: usize| tree[router].map(|(_, channel)| channel).filter(|&it| it != usize::MAX);
    tree[from]
        .map(|_| std::iter::successors(step(from), |&it| step(model.channels[it].to)).collect())
}

impl Model {
    fn latency_tree(&self, to: usize) -> Vec<Option<(Nanos, usize)>> {
        tree_to(self, to, |latency: Nanos, channel| Some(latency + self.channels[channel].latency))
    }

    /// The least that the links' own delays add up to.
    pub(super) fn least_delay(&self, from: usize, to: usize) -> Nanos {
        let tree = tree_to(self, to, |delay: Nanos, id| Some(delay + self.channels[id].delay));
        tree[from].map(|(delay, _)| delay).unwrap_or_default()
    }

    /// By router, the least `Σ l` to `to`.
    pub(crate) fn fastest_to(&self, to: usize) -> &[Nanos] {
        self.fastest[to].get_or_init(|| {
            self.latency_tree(to)
                .iter()
                .map(|it| it.map_or(UNREACHABLE, |(latency, _)| latency))
                .collect()
        })
    }

    /// The least `Σ l` between two routers, if any path joins them.
    pub(crate) fn fastest(&self, from: usize, to: usize) -> Option<Nanos> {
        Some(self.fastest_to(to)[from]).filter(|&latency| latency != UNREACHABLE)
    }

    pub(crate) fn fastest_path(&self, from: usize, to: usize) -> Option<Path> {
        let least = self.fastest_to(to);
        let step = |router: usize| {
            let on_the_way = |id: &usize| {
                self.channels[*id].latency + least[self.channels[*id].to] == least[router]
            };
            self.routers[router].links.iter().copied().find(on_the_way).filter(|_| router != to)
        };
        self.fastest(from, to)
            .map(|_| std::iter::successors(step(from), |&it| step(self.channels[it].to)).collect())
    }
}
