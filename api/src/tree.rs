//! The tree that a flow's paths to its listeners make.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::flow::{Flow, stack_words};
use crate::limits;
use crate::net::LinkLabel;
use crate::source::{Invalid, require, within};

/// One edge port by which a flow leaves.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Listener {
    /// Its sink's.
    pub label: u16,
    /// One for each replica that reaches it, from the ingress's out-port to the edge port.
    pub paths: Vec<Vec<LinkLabel>>,
    /// A tree that is too large for one header is split, and the ingress sends a copy for each
    /// part. The first listener is in part 0.
    #[serde(default)]
    pub part: u8,
}

/// An out-port that sends one copy of a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Branch {
    pub link: LinkLabel,
    /// Its place in the paths that have it. The ingress's ports have 0.
    pub depth: usize,
    /// The position of one of those paths among all that were given.
    pub path: usize,
    /// Whether that path ends with it.
    pub is_exit: bool,
    /// Whether its router has no later branch.
    pub is_last: bool,
    /// The entries that name what lies beyond it: one for each port, and one for each sink.
    pub entries: usize,
}

impl Branch {
    /// The tree of some paths, with each branch ahead of those that lie beyond it. Paths share a
    /// branch for as long as they have the same labels.
    pub fn tree<'a>(paths: impl IntoIterator<Item = &'a [LinkLabel]>) -> Vec<Self> {
        let mut paths = Vec::from_iter(paths.into_iter().enumerate());
        paths.sort_by(|a, b| a.1.iter().map(|it| it.0).cmp(b.1.iter().map(|it| it.0)));
        let (mut tree, mut open) = (Vec::<Self>::new(), Vec::<usize>::new());
        for (path, links) in paths {
            let shared = open.iter().zip(links).take_while(|(at, link)| tree[**at].link == **link);
            let shared = shared.count();
            open.get(shared).into_iter().for_each(|&sibling| tree[sibling].is_last = false);
            open.truncate(shared);
            for (depth, &link) in links.iter().enumerate().skip(shared) {
                let is_exit = depth + 1 == links.len();
                let entries = usize::from(is_exit);
                open.iter().for_each(|&above| tree[above].entries += 1 + entries);
                open.push(tree.len());
                tree.push(Self { link, depth, path, is_exit, is_last: true, entries });
            }
        }
        tree
    }

    /// A tree for each replica of each part, with the replica's number.
    pub fn forest(listeners: &[Listener]) -> Vec<(u8, Self)> {
        let trees = listeners.iter().flat_map(|it| (0..it.paths.len()).map(|at| (at, it.part)));
        let grow = |(replica, part): (usize, u8)| {
            let paths = listeners.iter().map(|it| {
                it.paths.get(replica).filter(|_| it.part == part).map_or(&[][..], Vec::as_slice)
            });
            Self::tree(paths).into_iter().map(move |branch| (replica as u8, branch))
        };
        BTreeSet::from_iter(trees).into_iter().flat_map(grow).collect()
    }

    /// The words of four bytes in front of the copy that it sends.
    pub fn words(&self) -> usize {
        stack_words(self.entries, true)
    }
}

impl Flow {
    /// Whether it is for a group, or has several listeners.
    pub fn is_multicast(&self) -> bool {
        self.matches.group().is_some()
            || self.service.as_ref().is_some_and(|service| !service.listeners.is_empty())
    }

    /// All of them. The first is the one that [`Self::paths`] lead to.
    pub fn listeners(&self) -> impl Iterator<Item = Listener> {
        let label = self.service.as_ref().map_or(0, |service| service.label);
        let first = Listener { label, paths: self.paths().map(<[_]>::to_vec).collect(), part: 0 };
        let more = self.service.iter().flat_map(|service| &service.listeners);
        [first].into_iter().chain(more.cloned())
    }

    /// The branches of all its trees, each with the number of its replica. A branch's `path` is a
    /// position among the [`Self::listeners`].
    pub fn branches(&self) -> Vec<(u8, Branch)> {
        Branch::forest(&Vec::from_iter(self.listeners()))
    }

    /// The copies that leave its ingress: each one's port, unless it is routed, and its words.
    pub(crate) fn copies(&self) -> Vec<(Option<LinkLabel>, usize)> {
        if self.service.is_none() {
            return vec![(self.path.first().copied(), stack_words(self.path.len(), false))];
        }
        let first = self.branches().into_iter().filter(|(_, branch)| branch.depth == 0);
        first.map(|(_, branch)| (Some(branch.link), branch.words())).collect()
    }

    pub(crate) fn check_listeners(&self) -> Result<(), Invalid> {
        let Some(service) = self.service.as_ref().filter(|it| !it.listeners.is_empty()) else {
            return Ok(());
        };
        require(
            self.matches.is_ethernet() || self.matches.group().is_some(),
            "destination",
            || "only an Ethernet flow or a group can have several listeners".into(),
        )?;
        within("the number of listeners", 1 + service.listeners.len(), 1..=limits::LISTENERS)?;
        for listener in &service.listeners {
            within("replicas", listener.paths.len(), 1..=limits::REPLICAS)?;
            for path in &listener.paths {
                within("the links of a path", path.len(), 1..=limits::PATH_LINKS)?;
            }
        }
        let branches = Vec::from_iter(self.branches().into_iter().map(|(_, branch)| branch));
        let exits = branches.iter().filter(|it| it.is_exit && it.entries == 1).count();
        require(exits == self.listeners().map(|it| it.paths.len()).sum::<usize>(), "path", || {
            "one listener's path is another's, or the start of it".into()
        })?;
        let words = branches.iter().map(Branch::words).max().unwrap_or(0) as u64;
        let size = self.max_packet.0.saturating_add(4 * words);
        require(size <= limits::LABELLED_BYTES, "max_packet", || {
            format!(
                "with its tree a packet has {size} bytes, and the limit is {}; split its listeners into parts",
                limits::LABELLED_BYTES
            )
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tree(paths: &[&[u16]]) -> Vec<(u16, usize, bool, usize)> {
        let paths = Vec::from_iter(
            paths.iter().map(|it| Vec::from_iter(it.iter().copied().map(LinkLabel))),
        );
        let branches = Branch::tree(paths.iter().map(Vec::as_slice)).into_iter();
        branches.map(|it| (it.link.0, it.depth, it.is_last, it.words())).collect()
    }

    #[test]
    fn paths_share_branches_until_they_part_and_each_copy_carries_only_what_lies_beyond() {
        assert_eq!(
            tree(&[&[2, 3, 1], &[1], &[2, 1], &[2, 3, 4]]),
            [
                (1, 0, false, 5),
                (2, 0, true, 11),
                (1, 1, false, 5),
                (3, 1, true, 8),
                (1, 2, false, 5),
                (4, 2, true, 5)
            ]
        );
    }

    #[test]
    fn a_single_path_has_the_words_of_a_unicast_flow() {
        let words = tree(&[&[7, 7, 7]]).into_iter().map(|it| it.3);
        assert!(words.eq([3, 2, 1].map(|ports| stack_words(ports, true))));
    }
}
