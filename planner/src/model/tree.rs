//! A flow with several listeners.
//!
//! Its route has paths as any other, and they share a link for as long as they have not parted. Each
//! copy carries labels only for what lies beyond it, so links nearer to the ingress take more bytes.

use std::sync::Arc;

use ldn_api::flow::{Branch, Listener, Slot};
use ldn_api::net::LinkLabel;
use ldn_api::{bounds, limits};

use super::{Model, Path, Request, Route, Use};

/// A link that carries one copy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limb {
    pub channel: usize,
    pub words: usize,
    /// The sum of the shifts before it.
    shift: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tree {
    /// By listener, the part that has it.
    pub parts: Vec<u8>,
    pub limbs: Vec<Limb>,
}

/// One listener, with its paths as channels and as the labels that routers get.
type Leaf<'a> = (&'a [Path], Listener);

fn limbs(model: &Model, leaves: &[&Leaf], part: impl Fn(usize) -> u8) -> Vec<Limb> {
    let listener = |(at, leaf): (usize, &&Leaf)| {
        let mut listener = leaf.1.clone();
        listener.part = part(at);
        listener
    };
    let branches = Branch::forest(&Vec::from_iter(leaves.iter().enumerate().map(listener)));
    let limb = |(replica, branch): (u8, Branch)| {
        let (before, rest) = leaves[branch.path].0[usize::from(replica)].split_at(branch.depth);
        let shift = before.iter().filter_map(|&id| model.channels[id].shift).sum();
        Some(Limb { channel: *rest.first()?, words: branch.words(), shift })
    };
    branches.into_iter().filter_map(limb).collect()
}

impl Tree {
    /// Each listener must fit the links' MTUs alone.
    fn new(model: &Model, request: &Request, paths: &[Path]) -> Self {
        let leaves = request.each(paths).map(|(alone, own)| {
            // No link has this label.
            let exit = alone.exit.map_or(LinkLabel(0), |id| model.channels[id].label);
            let labels = |path: &Path| {
                path.iter().map(|&id| model.channels[id].label).chain([exit]).collect()
            };
            let mut listener = Listener::default();
            listener.paths = own.iter().map(labels).collect();
            (own, listener)
        });
        let leaves = Vec::from_iter(leaves);
        let all = Vec::from_iter(&leaves);
        let fits = |limb: &Limb| {
            let mtu = model.channels[limb.channel].mtu.map_or(u64::MAX, u64::from);
            let size = request.envelope.max_packet.0 + bounds::LABEL_BYTES * limb.words as u64;
            model.overhead.is_some() || size <= mtu.min(limits::LABELLED_BYTES)
        };
        let (mut parts, whole) = (vec![0; all.len()], limbs(model, &all, |_| 0));
        if whole.iter().all(fits) {
            return Self { parts, limbs: whole };
        }
        // Neighbours in the tree come one after another, so that parts have few links in common.
        let mut order = Vec::from_iter(0..all.len());
        order[1..].sort_by_key(|&at| all[at].0);
        let mut filled: Vec<Vec<&Leaf>> = Vec::new();
        for at in order {
            let has_room = |part: &Vec<&Leaf>| {
                limbs(model, &[part, &all[at..=at]].concat(), |_| 0).iter().all(fits)
            };
            let part = filled.iter().position(has_room).unwrap_or(filled.len());
            filled.resize(filled.len().max(part + 1), Vec::new());
            filled[part].push(all[at]);
            parts[at] = part as u8;
        }
        Self { limbs: limbs(model, &all, |at| parts[at]), parts }
    }
}

impl Request {
    /// The request for all these listeners, of which there is one at least.
    pub(super) fn to_all(model: &Model, mut listeners: Vec<Self>) -> Result<Self, String> {
        if listeners.len() == 1 {
            return Ok(listeners.remove(0));
        }
        let mut seen = std::collections::HashSet::new();
        if let Some(twice) = listeners.iter().find(|it| !seen.insert((it.to, it.exit))) {
            return Err(format!("{} is listed twice; remove one", twice.listener(model)));
        }
        let replicas = listeners.iter().map(|it| it.replicas).max().unwrap_or(1);
        let first = listeners[0].clone();
        Ok(Self { replicas, listeners, ..first })
    }

    pub fn is_tree(&self) -> bool {
        !self.listeners.is_empty()
    }

    /// Where it ends, as messages name that.
    pub fn listener(&self, model: &Model) -> String {
        let port = self.exit.and_then(|exit| model.channels[exit].name.as_ref());
        let port = port.map(|name| format!("{name} of ")).unwrap_or_default();
        format!("the listener at {port}{}", model.routers[self.to].name)
    }

    /// The request of each listener, be there one or more.
    pub fn ends(&self) -> std::slice::Iter<'_, Self> {
        if self.is_tree() { self.listeners.iter() } else { std::slice::from_ref(self).iter() }
    }

    /// The same, each with its own among the paths of a route.
    pub fn each<'a>(&self, mut paths: &'a [Path]) -> impl Iterator<Item = (&Self, &'a [Path])> {
        self.ends().map_while(move |alone| {
            let count = if self.is_tree() { alone.replicas } else { paths.len() };
            Some((alone, paths.split_off(..count)?))
        })
    }

    /// The paths that its route has.
    pub fn path_count(&self) -> usize {
        self.ends().map(|alone| alone.replicas).sum()
    }

    pub(super) fn tree_route(&self, model: &Model, paths: Vec<Path>) -> Option<Route> {
        let is_sound = |(alone, own): (&Self, &[Path])| alone.route(model, own.to_vec()).is_some();
        if paths.len() != self.path_count() || !self.each(&paths).all(is_sound) {
            return None;
        }
        let (links, spread) = self.timing(model, &paths);
        let per_cycle = self.pace(model, 1, links, spread)?.per_cycle;
        let tree = Some(Arc::new(Tree::new(model, self, &paths)));
        Some(Route { per_cycle, slot: Slot::ALL, lag: 0, paths, tree })
    }

    /// The router of each port that sends a copy.
    pub fn senders(&self, model: &Model, route: &Route) -> Vec<usize> {
        let links = match &route.tree {
            Some(tree) => Vec::from_iter(tree.limbs.iter().map(|limb| limb.channel)),
            None => route.paths.concat(),
        };
        let exits = self.each(&route.paths).flat_map(|(alone, own)| own.iter().map(|_| alone.to));
        links.into_iter().map(|channel| model.channels[channel].from).chain(exits).collect()
    }

    /// The most that one copy takes of a link, in each cycle that it uses.
    pub fn most_bytes(&self, model: &Model, route: &Route) -> ldn_api::units::Bytes {
        match route.tree.as_ref().and_then(|tree| tree.limbs.iter().map(|it| it.words).max()) {
            Some(words) => self.bytes_with(model, route.per_cycle, words),
            None => self.cycle_bytes(model, route.per_cycle, route.paths[0].len()),
        }
    }

    pub(super) fn tree_uses(&self, model: &Model, route: &Route, tree: &Tree) -> Vec<Use> {
        let links = tree.limbs.iter().map(|limb| Use {
            resource: limb.channel,
            amount: self.bytes_with(model, route.per_cycle, limb.words).0,
            slot: route.slot.shifted(limb.shift),
        });
        let exits = self.each(&route.paths).filter_map(|(alone, own)| {
            let shift = own[0].iter().filter_map(|&id| model.channels[id].shift).sum();
            Some(Use {
                resource: alone.exit?,
                amount: alone.exit_bytes(model, route.per_cycle).0,
                slot: if alone.exits_in_slot() { route.slot.shifted(shift) } else { Slot::ALL },
            })
        });
        let limited = |&router: &usize| model.routers[router].packets_per_second.is_some();
        let processing = self.senders(model, route).into_iter().filter(limited).map(|router| Use {
            resource: model.processor(router),
            amount: self.packet_rate(),
            slot: Slot::ALL,
        });
        links.chain(exits).chain(processing).collect()
    }
}
