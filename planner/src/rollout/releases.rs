//! Refusing a plan that asks more of a router than its release can do.

use std::collections::HashMap;

use ldn_api::flow::Match;

use crate::Demand;
use crate::admission::Planner;
use crate::model::{Request, Route};

/// The first [`ldn_api::control::REVISION`] that knows trees, groups and tagged IP.
pub const MULTICAST: u32 = 3;

impl Planner {
    /// The routers at which a tree parts. The others only pop a label, as they do for any flow.
    fn forks(&self, request: &Request, route: &Route) -> Vec<usize> {
        let (mut ports, mut forks) = (HashMap::new(), Vec::new());
        for (alone, paths) in request.each(&route.paths).filter(|_| request.is_tree()) {
            for (replica, path) in paths.iter().enumerate() {
                for channel in path.iter().copied().chain(alone.exit) {
                    let router = self.model.channels[channel].from;
                    let first = *ports.entry((replica, router)).or_insert(channel);
                    forks.extend((first != channel).then_some(router));
                }
            }
        }
        forks
    }

    /// The routers that a flow needs to be of that revision, each with what it would lack.
    fn needs(
        &self,
        demand: &Demand,
        request: &Request,
        route: Option<&Route>,
    ) -> Vec<(usize, &'static str)> {
        let gateways = || request.ends().map(|it| it.to).chain([request.from]);
        let keys = [
            (request.is_tree() || demand.is_for_group(), "no multicast"),
            (demand.keep_ttl, "no keep_ttl"),
            (demand.out_vlan.is_some(), "no out_vlan"),
        ];
        let keys =
            keys.into_iter().filter(|it| it.0).flat_map(|it| gateways().map(move |at| (at, it.1)));
        let forks = route.map(|route| self.forks(request, route)).unwrap_or_default();
        let is_newer = demand.packets().map_or(0, Match::revision) > 0;
        keys.chain(forks.into_iter().map(|router| (router, "no multicast")))
            .chain(is_newer.then_some((request.from, "no vlan, spi or flow_label for IP")))
            .collect()
    }

    pub(super) fn check_releases(&self, revision: impl Fn(&str) -> u32) -> Result<(), String> {
        let cyclic = self.entries.iter().flatten();
        let cyclic =
            cyclic.filter_map(|it| Some((&it.demand, &it.request, Some(it.route.as_ref().ok()?))));
        let lower = self.lower.values().filter(|it| it.outcome.is_ok());
        for (demand, request, route) in
            cyclic.chain(lower.map(|it| (&it.demand, &it.request, None)))
        {
            for (router, lack) in self.needs(demand, request, route) {
                let router = &self.model.routers[router].name;
                if revision(router) < MULTICAST {
                    return Err(format!(
                        "flow {:?}: {router} runs a release that has {lack}; upgrade it, or change the flow",
                        demand.name
                    ));
                }
            }
        }
        Ok(())
    }
}
