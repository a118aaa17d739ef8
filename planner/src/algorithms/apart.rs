//! Paths that keep off other flows' links, and then off their routers.

use std::collections::BTreeSet;

use crate::algorithms::{Load, Search, replicas};
use crate::model::{Model, Request, Route};

/// What a path pays for a link and for a router that it shares, where any other link costs 1.
const LINK: f64 = 1e8;
const ROUTER: f64 = 1e4;

/// The links, in either direction, and the routers that some flows take.
#[derive(Default)]
pub struct Ground {
    cables: BTreeSet<usize>,
    routers: BTreeSet<usize>,
}

fn routers(model: &Model, request: &Request, route: &Route) -> impl Iterator<Item = usize> {
    let behind = route.paths.iter().flatten().map(|&channel| model.channels[channel].to);
    std::iter::once(request.from).chain(behind)
}

impl Ground {
    pub fn new<'a>(model: &Model, flows: impl Iterator<Item = (&'a Request, &'a Route)>) -> Self {
        let mut ground = Self::default();
        for (request, route) in flows {
            ground.cables.extend(route.paths.iter().flatten().map(|&it| model.cable(it)));
            ground.routers.extend(routers(model, request, route));
        }
        ground
    }

    pub fn is_empty(&self) -> bool {
        self.routers.is_empty()
    }

    /// The channels and the routers of a route that are on it, each once.
    pub fn shared(&self, model: &Model, request: &Request, route: &Route) -> [Vec<usize>; 2] {
        let Self { cables, routers: nodes } = self;
        let (mut cables, mut nodes) = (cables.clone(), nodes.clone());
        let channels = route.paths.iter().flatten().copied();
        [
            channels.filter(|&channel| cables.remove(&model.cable(channel))).collect(),
            routers(model, request, route).filter(|router| nodes.remove(router)).collect(),
        ]
    }

    /// Less is better. A flow's own replicas stay apart before all else.
    pub fn overlap(&self, model: &Model, request: &Request, route: &Route) -> [usize; 3] {
        let [links, routers] = self.shared(model, request, route).map(|it| it.len());
        [request.each(&route.paths).map(|it| replicas::overlap(model, it.1)).sum(), links, routers]
    }

    /// The route with the least overlap, of those that fit.
    pub fn route(&self, model: &Model, load: &Load, request: &Request) -> Option<Route> {
        let price = |channel: usize| {
            let has_link = self.cables.contains(&model.cable(channel));
            let has_router = self.routers.contains(&model.channels[channel].to);
            1.0 + LINK * f64::from(has_link) + ROUTER * f64::from(has_router)
        };
        load.cheapest(model, request, &mut Search::default(), price)
    }
}
