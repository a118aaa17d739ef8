//! One replica's tree while it grows, and the search that joins one more router to it.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use ldn_api::units::Nanos;

use crate::model::{Model, Path};

/// What a channel costs. Any penalty weighs more than every price.
#[derive(Clone, Copy, Default)]
pub struct Toll {
    pub penalty: u64,
    pub price: f64,
}

/// How a router is reached from the ingress.
#[derive(Clone, Copy, Default)]
struct Reach {
    /// The last link, unless it is the ingress.
    channel: Option<usize>,
    links: usize,
    latency: Nanos,
    toll: Toll,
}

impl Reach {
    fn by(self, model: &Model, channel: usize, toll: Toll) -> Self {
        Self {
            channel: Some(channel),
            links: self.links + 1,
            latency: self.latency + model.channels[channel].latency,
            toll: Toll {
                penalty: self.toll.penalty + toll.penalty,
                price: self.toll.price + toll.price,
            },
        }
    }

    /// No price is negative, so their bits have their order.
    fn rank(&self) -> (u64, u64, Nanos) {
        (self.toll.penalty, self.toll.price.to_bits(), self.latency)
    }
}

#[derive(Clone)]
pub struct Sapling {
    root: usize,
    /// Each comes after the one that leads to it.
    channels: Vec<usize>,
    /// By router, whether it has that.
    has: Vec<bool>,
}

fn trace(model: &Model, last: impl Fn(usize) -> Option<usize>, to: usize) -> Path {
    let mut path =
        Vec::from_iter(std::iter::successors(last(to), |&id| last(model.channels[id].from)));
    path.reverse();
    path
}

impl Sapling {
    pub fn new(model: &Model, root: usize) -> Self {
        let has = (0..model.routers.len()).map(|router| router == root).collect();
        Self { root, channels: Vec::new(), has }
    }

    pub fn has(&self, router: usize) -> bool {
        self.has[router]
    }

    pub fn channels(&self) -> &[usize] {
        &self.channels
    }

    /// Adds what is new of a path that [`Self::reach`] or [`Self::graft`] gave.
    pub fn add(&mut self, model: &Model, path: &[usize]) {
        for &channel in path {
            if !std::mem::replace(&mut self.has[model.channels[channel].to], true) {
                self.channels.push(channel);
            }
        }
    }

    fn path_to(&self, model: &Model, to: usize) -> Path {
        let last =
            |router| self.channels.iter().copied().find(|&id| model.channels[id].to == router);
        trace(model, last, to)
    }

    /// The path that keeps to the tree up to the last router of `guide` that is in it.
    pub fn graft(&self, model: &Model, guide: &[usize]) -> Path {
        let start = guide.iter().rposition(|&id| self.has[model.channels[id].to]);
        let stem = start.map(|at| self.path_to(model, model.channels[guide[at]].to));
        [&stem.unwrap_or_default(), &guide[start.map_or(0, |at| at + 1)..]].concat()
    }

    /// The cheapest path to a router within a budget of latency, where the links that the tree has
    /// already cost only `lean` of their price. At 0 that is Prim's method and at 1 Dijkstra's.
    pub fn reach(
        &self,
        model: &Model,
        (to, budget): (usize, Nanos),
        lean: f64,
        toll: impl Fn(usize) -> Option<Toll>,
    ) -> Option<Path> {
        if self.has[to] {
            return Some(self.path_to(model, to)).filter(|path| model.latency(path) <= budget);
        }
        let (mut best, remaining) = (vec![None; model.routers.len()], model.fastest_to(to));
        best[self.root] = Some(Reach::default());
        let mut queue = BinaryHeap::from([Reverse((Reach::default().rank(), self.root))]);
        for &id in &self.channels {
            let (channel, toll) = (&model.channels[id], toll(id)?);
            let reach =
                best[channel.from]?.by(model, id, Toll { price: lean * toll.price, ..toll });
            best[channel.to] = Some(reach);
            queue.push(Reverse((reach.rank(), channel.to)));
        }
        while let Some(Reverse((rank, router))) = queue.pop() {
            if router == to {
                return Some(trace(model, |router| best[router]?.channel, to));
            }
            let here = best[router]?;
            if here.rank() < rank || here.links >= model.most_links() {
                continue;
            }
            for &id in &model.routers[router].links {
                let next = model.channels[id].to;
                let least = here.latency + model.channels[id].latency + remaining[next];
                let Some(toll) = (!self.has[next] && least <= budget).then(|| toll(id)).flatten()
                else {
                    continue;
                };
                let reach = here.by(model, id, toll);
                if best[next].is_none_or(|known: Reach| reach.rank() < known.rank()) {
                    best[next] = Some(reach);
                    queue.push(Reverse((reach.rank(), next)));
                }
            }
        }
        None
    }
}
