//! Our copy of the kernel's routes. It turns the kernel's updates into edits of the engine's table.

use std::collections::{BTreeMap, HashMap};
use std::ops::RangeInclusive;

use ldn_api::net::Prefix;
use ldn_engine::{GroupId, NextHop, RouteChange};

use super::faces::Faces;
use super::updates::{Action, Hop, Object, Target, Update};

/// A prefix, a metric, and a place among the routes that share both. The least is in force.
type Key = (Prefix, u32, i32);

#[derive(Default)]
pub struct Rib {
    pub faces: Faces,
    /// The configuration's routes. They have the first group ids, and hide the kernel's.
    configured: HashMap<Prefix, GroupId>,
    routes: BTreeMap<Key, GroupId>,
    /// Routes with the same target share a group. Each is listed with its number of routes.
    groups: HashMap<GroupId, (Target, usize)>,
    group_of: HashMap<Target, GroupId>,
    free_groups: Vec<GroupId>,
    objects: HashMap<u32, Object>,
}

fn with_metrics(prefix: Prefix, metrics: RangeInclusive<u32>) -> RangeInclusive<Key> {
    (prefix, *metrics.start(), i32::MIN)..=(prefix, *metrics.end(), i32::MAX)
}

impl Rib {
    /// A copy with no routes, for a table that starts as [`ldn_engine::Routes::configured`].
    pub fn new(faces: Faces, configured: impl Iterator<Item = Prefix>) -> Self {
        Self { faces, configured: configured.zip((0..).map(GroupId)).collect(), ..Self::default() }
    }

    /// Applying an update twice does no harm, so those that arrive during a dump can follow it.
    pub fn apply(&mut self, update: Update, changes: &mut Vec<RouteChange>) {
        match update {
            Update::Route { action, prefix, metric, target } => {
                let before = self.best(prefix);
                let released = self.edit(action, prefix, metric, target, changes);
                let after = self.best(prefix);
                if after != before && !self.configured.contains_key(&prefix) {
                    changes.push(RouteChange::Route(prefix, after));
                }
                released.into_iter().for_each(|group| self.release(group));
            }
            Update::Object(id, object) => {
                self.objects.insert(id, object);
                let affected =
                    self.groups.iter().filter(|(_, (target, _))| self.uses_object(target, id));
                changes.extend(affected.map(|(&group, (target, _))| {
                    RouteChange::Group(group, self.next_hops(target))
                }));
            }
            Update::Neighbour { ifindex, address, mac, .. } => {
                self.faces.set_neighbour((ifindex, address), mac, changes)
            }
            Update::Station { bridge, mac, member } => {
                self.faces.set_station((bridge, mac), member, changes)
            }
        }
    }

    fn best(&self, prefix: Prefix) -> Option<GroupId> {
        self.routes.range(with_metrics(prefix, 0..=u32::MAX)).next().map(|(_, &group)| group)
    }

    /// Returns the group of the route that the edit displaced.
    fn edit(
        &mut self,
        action: Action,
        prefix: Prefix,
        metric: u32,
        target: Target,
        changes: &mut Vec<RouteChange>,
    ) -> Option<GroupId> {
        let peers = self.routes.range(with_metrics(prefix, metric..=metric));
        let mut peers = peers.map(|(&key, group)| (key, &self.groups[group].0));
        let (first, last) = (peers.clone().next(), peers.clone().next_back());
        let same = peers.clone().find(|(_, other)| **other == target).map(|(key, _)| key);
        // IPv6 joins routes through gateways into one with several hops, and edits it hop by hop.
        let joined =
            gateway_hops(&target).filter(|_| prefix.address().is_ipv6()).and_then(|named| {
                peers.find_map(|(key, other)| Some((key, gateway_hops(other)?, named)))
            });
        let (key, target) = match (action, same, joined) {
            (Action::Replace, ..) => {
                (first.map_or((prefix, metric, 0), |(key, _)| key), Some(target))
            }
            (Action::Delete, Some(key), _) => (key, None),
            (_, Some(_), _) => return None,
            (_, None, Some((key, present, named))) => {
                let is_named = |hop: &&Hop| {
                    named.iter().any(|it| (it.ifindex, it.via) == (hop.ifindex, hop.via))
                };
                let added = named.iter().filter(|_| action != Action::Delete);
                let hops: Vec<Hop> =
                    present.iter().filter(|hop| !is_named(hop)).chain(added).copied().collect();
                (key, (!hops.is_empty()).then_some(Target::Hops(hops)))
            }
            (Action::Delete, None, None) => return None,
            (Action::Prepend, ..) if prefix.address().is_ipv4() => (
                (prefix, metric, first.map_or(0, |(key, _)| key.2.saturating_sub(1))),
                Some(target),
            ),
            _ => {
                ((prefix, metric, last.map_or(0, |(key, _)| key.2.saturating_add(1))), Some(target))
            }
        };
        match target.map(|target| self.acquire(target, changes)) {
            Some(group) => self.routes.insert(key, group),
            None => self.routes.remove(&key),
        }
    }

    fn acquire(&mut self, target: Target, changes: &mut Vec<RouteChange>) -> GroupId {
        let group = self.group_of.get(&target).copied().unwrap_or_else(|| {
            let fresh = GroupId((self.configured.len() + self.groups.len()) as u32);
            let group = self.free_groups.pop().unwrap_or(fresh);
            changes.push(RouteChange::Group(group, self.next_hops(&target)));
            self.group_of.insert(target.clone(), group);
            group
        });
        self.groups.entry(group).or_insert((target, 0)).1 += 1;
        group
    }

    fn release(&mut self, group: GroupId) {
        let Some((target, routes)) = self.groups.get_mut(&group) else { return };
        *routes -= 1;
        if *routes == 0 {
            self.group_of.remove(target);
            self.groups.remove(&group);
            self.free_groups.push(group);
        }
    }

    fn uses_object(&self, target: &Target, id: u32) -> bool {
        let Target::Object(own) = target else { return false };
        *own == id
            || matches!(self.objects.get(own), Some(Object::Group(members)) if members.iter().any(|it| it.0 == id))
    }

    /// The hops of a target that leave by one of our ports.
    fn next_hops(&self, target: &Target) -> Vec<NextHop> {
        let single = |id: u32| match self.objects.get(&id) {
            Some(Object::Single(hop)) => *hop,
            _ => None,
        };
        let hops = match target {
            Target::Hops(hops) => hops.clone(),
            Target::Object(id) => match self.objects.get(id) {
                Some(Object::Group(members)) => members
                    .iter()
                    .filter_map(|&(id, weight)| Some(Hop { weight, ..single(id)? }))
                    .collect(),
                _ => single(*id).into_iter().collect(),
            },
        };
        let ours = |hop: Hop| {
            let Hop { via, weight, .. } = hop;
            self.faces.ports(hop.ifindex).map(move |port| NextHop { port, via, mac: None, weight })
        };
        let mut hops: Vec<NextHop> = hops.into_iter().flat_map(ours).collect();
        // The same hops must hash the same way, in whatever order we heard of them.
        hops.sort_by_key(|hop| (hop.port, hop.via));
        hops
    }
}

fn gateway_hops(target: &Target) -> Option<&[Hop]> {
    match target {
        Target::Hops(hops) if !hops.is_empty() && hops.iter().all(|hop| hop.via.is_some()) => {
            Some(hops)
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use ldn_api::net::PortId;
    use ldn_engine::Routes;

    /// Interfaces 1 to 3 are ports 1 to 3.
    struct Table(Rib, Routes);

    impl Table {
        fn new() -> Self {
            let ports = (1..=3).map(|index| (index, PortId(index as u8)));
            Self(Rib::new(Faces::plain(ports), std::iter::empty()), Routes::default())
        }

        /// Returns the ports by which the two test prefixes then leave.
        fn apply(&mut self, update: Update) -> Vec<u8> {
            let mut changes = Vec::new();
            self.0.apply(update, &mut changes);
            changes.iter().for_each(|change| self.1.apply(change));
            let hops = [V4, V6].map(|to| self.1.next_hops(to.parse().unwrap())).concat();
            hops.iter().map(|hop| hop.port.0).collect()
        }

        fn route(&mut self, action: Action, to: &str, metric: u32, interfaces: &[u32]) -> Vec<u8> {
            let target = Target::Hops(interfaces.iter().map(|&index| hop(index)).collect());
            self.apply(Update::Route { action, prefix: to.parse().unwrap(), metric, target })
        }
    }

    const V4: &str = "198.18.1.2";
    const V6: &str = "2001:db8::2";

    fn hop(ifindex: u32) -> Hop {
        Hop { ifindex, via: Some(V6.parse().unwrap()), weight: 1 }
    }

    #[test]
    fn the_next_best_route_takes_over_when_the_best_goes() {
        let mut table = Table::new();
        assert_eq!(table.route(Action::Prepend, V4, 20, &[1]), [1]);
        assert_eq!(table.route(Action::Append, V4, 20, &[2]), [1]);
        assert_eq!(table.route(Action::Prepend, V4, 10, &[3]), [3]);
        assert_eq!(
            table.route(Action::Replace, V4, 10, &[9]),
            [0u8; 0],
            "interface 9 is not a port"
        );
        assert_eq!(table.route(Action::Delete, V4, 10, &[9]), [1]);
        assert_eq!(table.route(Action::Delete, V4, 20, &[1]), [2]);
        assert_eq!(table.route(Action::Delete, V4, 20, &[2]), [0u8; 0]);
        assert!(table.0.groups.is_empty() && table.0.group_of.is_empty(), "no group leaks");
    }

    #[test]
    fn ipv6_multipath_is_edited_hop_by_hop() {
        let mut table = Table::new();
        assert_eq!(table.route(Action::Prepend, V6, 1, &[2]), [2]);
        assert_eq!(table.route(Action::Append, V6, 1, &[1]), [1, 2]);
        assert_eq!(table.route(Action::Append, V6, 1, &[3, 2, 1]), [1, 2, 3]);
        assert_eq!(table.route(Action::Delete, V6, 1, &[2]), [1, 3]);
        assert_eq!(table.route(Action::Delete, V6, 1, &[1, 3]), [0u8; 0]);
    }

    #[test]
    fn a_route_follows_its_nexthop_group_and_the_groups_members() {
        let mut table = Table::new();
        table.apply(Update::Object(1, Object::Single(Some(hop(1)))));
        table.apply(Update::Object(2, Object::Single(Some(hop(2)))));
        table.apply(Update::Object(7, Object::Group(vec![(1, 1), (2, 1)])));
        let route = Update::Route {
            action: Action::Prepend,
            prefix: V4.parse().unwrap(),
            metric: 0,
            target: Target::Object(7),
        };
        assert_eq!(table.apply(route), [1, 2]);
        assert_eq!(table.apply(Update::Object(2, Object::Single(Some(hop(3))))), [1, 3]);
        assert_eq!(table.apply(Update::Object(7, Object::Group(vec![(2, 1)]))), [3]);
    }
}
