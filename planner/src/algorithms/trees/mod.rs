//! Trees for a flow with several listeners, one for each replica.
//!
//! The cheapest tree is NP-hard to find. So listeners join one by one, the furthest first, each by the
//! cheapest way from the tree so far. If that misses the deadline or finds no room, each takes its
//! fastest path with room, and no tree is faster than that.
//!
//! A failure must not take both copies from any one listener. So first of all each listener's own
//! paths keep apart, and then the trees do. On a ring those run in opposite directions.

mod sapling;

use ldn_api::units::Nanos;
use sapling::{Sapling, Toll};

use crate::algorithms::{Load, replicas};
use crate::model::{Model, Path, Request, Route};

/// The links without room for the whole tree, or without a common slot, that one search goes round.
const MOST_CLOSED: usize = 4;
/// The penalty for a link that another path to the same listener has. One of another tree has 1.
const OWN_PATH: u64 = 1 << 20;

#[derive(Clone, Copy, PartialEq)]
enum Style {
    /// Few links, and no path more than twice as dear as it could be.
    Thrifty,
    Fast,
    /// The replicas may take the same links.
    Fastest,
}

struct Grower<'a> {
    model: &'a Model,
    budget: Nanos,
    style: Style,
    /// A channel without one is closed.
    price: &'a dyn Fn(usize) -> Option<f64>,
    trees: Vec<Sapling>,
    /// By cable, a bit for each tree that has it.
    users: Vec<u8>,
}

impl Grower<'_> {
    /// A path in each tree, found in turn. A tree that has the listener already has no choice.
    fn in_turn(&self, to: usize, first: usize) -> Option<Vec<Path>> {
        let (model, count) = (self.model, self.trees.len());
        let mut order = Vec::from_iter((0..count).map(|at| (first + at) % count));
        order.sort_by_key(|&tree| !self.trees[tree].has(to));
        let (mut paths, mut taken) = (vec![Path::new(); count], Vec::new());
        for tree in order {
            let toll = |channel: usize| {
                let (cable, price) = (model.cable(channel), (self.price)(channel)?);
                let own = taken.iter().filter(|&&it| it == cable).count() as u64;
                let penalty = OWN_PATH * own + u64::from(self.users[cable] & !(1 << tree) != 0);
                Some(Toll {
                    penalty: if self.style == Style::Fastest { 0 } else { penalty },
                    price,
                })
            };
            let lean = if self.style == Style::Thrifty { 0.5 } else { 1.0 };
            paths[tree] = self.trees[tree].reach(model, (to, self.budget), lean, toll)?;
            taken.extend(paths[tree].iter().map(|&channel| model.cable(channel)));
        }
        Some(paths)
    }

    /// The best path first can block the second. So these follow the paths that share least.
    fn guided(&self, alone: &Request) -> Vec<Vec<Path>> {
        let (model, count) = (self.model, self.trees.len());
        let Some(guides) = replicas::least_overlap(model, alone, &self.price) else {
            return Vec::new();
        };
        let graft = |first: usize| {
            Vec::from_iter(
                (0..count).map(|at| self.trees[at].graft(model, &guides[(first + at) % count])),
            )
        };
        let is_sound =
            |path: &Path| model.latency(path) <= self.budget && path.len() <= model.most_links();
        (0..count).map(graft).filter(|paths| paths.iter().all(is_sound)).collect()
    }

    fn join(&mut self, alone: &Request) -> Option<Vec<Path>> {
        let model = self.model;
        if alone.to == alone.from {
            return Some(vec![Path::new()]);
        }
        let turns = (0..self.trees.len()).filter_map(|first| self.in_turn(alone.to, first));
        let mut choices = Vec::from_iter(turns);
        if self.style != Style::Fastest
            && self.trees.len() > 1
            && choices.iter().all(|it| replicas::overlap(model, it) > 0)
        {
            choices.extend(self.guided(alone));
        }
        let rank = |paths: &Vec<Path>| {
            let shared = paths.iter().enumerate().flat_map(|(tree, path)| {
                path.iter().map(move |&channel| (tree, model.cable(channel)))
            });
            let shared = shared.filter(|&(tree, cable)| self.users[cable] & !(1 << tree) != 0);
            (replicas::overlap(model, paths), shared.count(), model.slowest(paths))
        };
        let paths = choices.into_iter().min_by_key(rank)?;
        for (at, (tree, path)) in self.trees.iter_mut().zip(&paths).enumerate() {
            tree.add(model, path);
            tree.channels().iter().for_each(|&channel| self.users[model.cable(channel)] |= 1 << at);
        }
        Some(paths)
    }

    /// All listeners' paths, or the first listener that finds none.
    fn grow(mut self, request: &Request) -> Result<Vec<Path>, usize> {
        let mut order = Vec::from_iter(request.listeners.iter().enumerate());
        order.sort_by_key(|(_, it)| std::cmp::Reverse(self.model.fastest(it.from, it.to)));
        let mut paths = vec![Vec::new(); order.len()];
        for (at, alone) in order {
            paths[at] = self.join(alone).ok_or(at)?;
        }
        Ok(paths.concat())
    }
}

/// Why there is no tree.
pub enum Misfit {
    /// This listener has no way that has room and meets the deadline.
    Listener(usize),
    /// Each has, and these paths are the first that were found for all of them.
    Together(Vec<Path>),
}

impl Load {
    /// A tree that keeps clear of slow links, and of those that are nearly full.
    pub fn roomy_tree(&self, model: &Model, request: &Request) -> Result<Route, Misfit> {
        self.tree(model, request, &|id| {
            model.channels[id].latency.0 as f64 * (1.0 + self.capacity[id] as f64)
                / (1.0 + self.mean_free(id))
        })
    }

    /// A tree that fits and meets the deadline, at a low sum of `price`.
    pub fn tree(
        &self,
        model: &Model,
        request: &Request,
        price: &dyn Fn(usize) -> f64,
    ) -> Result<Route, Misfit> {
        let mut per_cycle = 0;
        for (at, alone) in request.listeners.iter().enumerate() {
            let own = model.fastest(alone.from, alone.to).and_then(|it| alone.per_cycle(model, it));
            let has_exit = |&own: &u64| {
                alone.too_narrow(model, &[]).is_none()
                    && alone.exits().all(|id| self.most_free(id) >= alone.exit_bytes(model, own).0)
            };
            per_cycle = per_cycle.max(own.filter(has_exit).ok_or(Misfit::Listener(at))?);
        }
        let least = request.cycle_bytes(model, per_cycle, 1).0;
        let (mut closed, mut misfit) = (Vec::new(), None);
        let styles = [Style::Thrifty, Style::Fast, Style::Fastest];
        loop {
            let is_open =
                |id: usize| self.has_room(model, request, id, least) && !closed.contains(&id);
            let mut nearest = Err(0);
            for &style in &styles[..if request.replicas > 1 { 3 } else { 2 }] {
                let price = |id: usize| {
                    let latency = model.channels[id].latency.0 as f64;
                    is_open(id).then(|| if style == Style::Thrifty { price(id) } else { latency })
                };
                let grower = Grower {
                    model,
                    budget: request.latency_budget(model).unwrap_or_default(),
                    style,
                    price: &price,
                    trees: vec![Sapling::new(model, request.from); request.replicas],
                    users: vec![0; model.channels.len()],
                };
                let grown = grower.grow(request);
                if let Some(route) =
                    grown.clone().ok().and_then(|it| self.fitting(model, request, it))
                {
                    return Ok(route);
                }
                // Replicas that could keep apart but for room are not put on one path.
                let is_apart = style == Style::Fast && grown.is_ok();
                nearest = grown.or_else(|at| nearest.map_err(|_| at));
                if is_apart {
                    break;
                }
            }
            let worst = nearest.as_ref().ok().and_then(|it| self.shortest_link(model, request, it));
            let first = misfit.unwrap_or(nearest.map_or_else(Misfit::Listener, Misfit::Together));
            match worst.filter(|_| closed.len() < MOST_CLOSED) {
                Some(channel) => closed.push(channel),
                None => return Err(first),
            }
            misfit = Some(first);
        }
    }

    /// The link of some paths that lacks the most room.
    fn shortest_link(&self, model: &Model, request: &Request, paths: &[Path]) -> Option<usize> {
        let route = self.nearest(model, request, request.route(model, paths.to_vec())?);
        let uses = request.uses(model, &route).into_iter().filter(|it| self.shortage(it) > 0);
        let links = uses.filter(|it| paths.iter().flatten().any(|&id| id == it.resource));
        links.max_by_key(|it| self.shortage(it)).map(|it| it.resource)
    }
}
