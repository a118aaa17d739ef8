//! Two directions on the same links.
//!
//! A plan has each as a flow of its own. While they are placed or moved, one *joint* request stands
//! for both, and its route has the paths of the first. So no algorithm can part them.
//!
//! Both have one envelope and one pace, and so the same shaping delay. Each has its own slot.

use ldn_api::flow::Slot;
use ldn_api::units::Nanos;

use super::{Model, Path, Request, Route, climb, tree_to};

impl Model {
    /// The same links from their other end, unless one of them is one-way.
    pub(crate) fn way_back(&self, path: &[usize]) -> Option<Path> {
        path.iter().rev().map(|&channel| self.channels[channel].twin).collect()
    }

    pub(crate) fn ways_back(&self, paths: &[Path]) -> Option<Vec<Path>> {
        paths.iter().map(|path| self.way_back(path)).collect()
    }

    /// The fastest of the paths that have a way back.
    pub(crate) fn fastest_two_way_path(&self, from: usize, to: usize) -> Option<Path> {
        let fastest = self.fastest_path(from, to)?;
        if self.way_back(&fastest).is_some() {
            return Some(fastest);
        }
        let extend =
            |sum: Nanos, id: usize| self.channels[id].twin.map(|_| sum + self.channels[id].latency);
        climb(self, &tree_to(self, to, extend), from)
    }
}

/// The [`Route::lag`] that puts a reverse in the slot `back`.
pub fn lag(there: Slot, back: u16) -> u16 {
    (back + there.every - there.slot) % there.every
}

impl Request {
    pub fn joint(there: &Self, back: &Self) -> Self {
        Self {
            rate: there.rate + back.rate,
            is_gentle: there.is_gentle || back.is_gentle,
            directions: Some(Box::new([there.clone(), back.clone()])),
            ..there.clone()
        }
    }

    /// Each direction of a joint request, with its part of the route.
    pub fn split(&self, model: &Model, route: &Route) -> Option<[(&Self, Route); 2]> {
        let [there, back] = self.directions.as_deref()?;
        let (paths, slot) = (model.ways_back(&route.paths)?, route.slot.shifted(route.lag.into()));
        Some([
            (there, Route { lag: 0, ..route.clone() }),
            (back, Route { per_cycle: route.per_cycle, slot, lag: 0, paths, tree: None }),
        ])
    }

    /// The channel that a joint request takes along with this one.
    pub fn twin(&self, model: &Model, channel: usize) -> Option<usize> {
        self.directions.as_ref().and_then(|_| model.channels[channel].twin)
    }

    /// The channels that it takes with these paths.
    pub fn channels(&self, model: &Model, paths: &[Path]) -> impl Iterator<Item = usize> {
        let own = paths.iter().flatten().copied();
        own.clone().chain(own.filter_map(|channel| self.twin(model, channel)))
    }

    /// The edge ports by which it leaves.
    pub fn exits(&self) -> impl Iterator<Item = usize> {
        self.ends()
            .filter_map(|it| it.exit)
            .chain(self.directions.as_ref().and_then(|it| it[1].exit))
    }

    /// Whether it can take a channel, as far as the way back goes.
    pub fn may_take(&self, model: &Model, channel: usize) -> bool {
        self.passes(model, channel, |_| true)
    }

    /// Whether a test holds for a channel, and in a pair for its way back too.
    pub fn passes(&self, model: &Model, channel: usize, test: impl Fn(usize) -> bool) -> bool {
        test(channel) && (!self.is_paired || model.channels[channel].twin.is_some_and(test))
    }

    /// What a channel costs it, where `price` is for one direction.
    pub fn price(&self, model: &Model, channel: usize, price: impl Fn(usize) -> f64) -> f64 {
        let own = price(channel);
        self.twin(model, channel).map_or(own, |twin| own + price(twin))
    }

    /// Whether the other direction, if it has one, can come back by a path.
    pub(super) fn can_return(&self, model: &Model, path: &[usize]) -> bool {
        let passes = |back: Path| {
            self.directions.as_ref().is_none_or(|it| it[1].too_narrow(model, &back).is_none())
        };
        !self.is_paired || model.way_back(path).is_some_and(passes)
    }

    /// The greatest `Σ l` and the spread that its pace must allow for. In a pair, those are the
    /// worse direction's.
    pub fn timing(&self, model: &Model, paths: &[Path]) -> (Nanos, Nanos) {
        let spreads = self.each(paths).map(|(_, own)| model.spread(own));
        let (links, spread) = (model.slowest(paths), spreads.max().unwrap_or_default());
        match self.is_paired.then(|| model.ways_back(paths)).flatten() {
            Some(back) => (links.max(model.slowest(&back)), spread.max(model.spread(&back))),
            None => (links, spread),
        }
    }
}
