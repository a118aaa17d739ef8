//! A tree in the stack of a packet that has a service.
//!
//! Each branch of a router but the last starts with a *fork*: a link's label, and the number of
//! entries that belong to the branch. The last starts with a plain link, and runs to the bottom. So a
//! copy that has only one listener left is a unicast packet.

use ldn_api::flow::Branch;
use ldn_api::net::LinkLabel;

use super::label::{self, BOTTOM, KIND, SERVICE, SIZE};
use super::service::BELOW;

const FORK: u32 = 0xa << 28;
/// The bits of an entry behind its label.
const FLAGS: u32 = 0xfff;

fn word(frame: &[u8], at: usize) -> Option<u32> {
    frame.get(at..)?.first_chunk().copied().map(u32::from_be_bytes)
}

/// The entries for these branches. A listener's ends with the label that `sink` gives.
pub fn emit(branches: &[Branch], sink: impl Fn(&Branch) -> u16) -> Vec<[u8; SIZE]> {
    let of = |branch: &Branch| {
        // The count takes the traffic class and the TTL, with the bottom bit between them.
        let count = (branch.entries as u32 >> 8) << 9 | branch.entries as u32 & 0xff;
        let fork = (FORK | u32::from(branch.link.0) << 12 | count).to_be_bytes();
        let link = if branch.is_last { label::emit_link(branch.link, false) } else { fork };
        let service = || (SERVICE | u32::from(sink(branch)) << 12 | 0xff).to_be_bytes();
        [link].into_iter().chain(branch.is_exit.then(service))
    };
    branches.iter().flat_map(of).collect()
}

/// The first branch of a frame whose next entry is a fork. Both places are offsets in the frame.
#[derive(Clone, Copy)]
pub struct Fork {
    link: LinkLabel,
    /// Of the first entry of the next branch.
    end: usize,
    /// Of the stack's last entry.
    bottom: usize,
}

impl Fork {
    #[inline]
    pub fn parse(frame: &[u8]) -> Option<Self> {
        let fork = word(frame, BELOW).filter(|word| word & (KIND | BOTTOM) == FORK)?;
        let entries = ((fork & FLAGS) >> 9 << 8 | fork & 0xff) as usize;
        let end = BELOW + (1 + entries) * SIZE;
        let mut places = (BELOW..frame.len()).step_by(SIZE);
        let bottom = places.find(|&at| word(frame, at).is_some_and(|it| it & BOTTOM != 0))?;
        let is_service = |at| word(frame, at).is_some_and(|it| it & KIND == SERVICE);
        let is_sound = end < bottom && is_service(end - SIZE) && is_service(bottom);
        is_sound.then_some(Self { link: LinkLabel((fork >> 12) as u16), end, bottom })
    }

    /// Leaves only this branch in a copy of the frame. Returns the bytes to trim from its front.
    pub fn keep(self, frame: &mut [u8]) -> usize {
        let [sink, flags] = [self.end - SIZE, self.bottom].map(|at| word(frame, at).unwrap_or(0));
        frame[self.bottom..][..SIZE]
            .copy_from_slice(&(sink & !FLAGS | flags & FLAGS).to_be_bytes());
        frame[BELOW..][..SIZE].copy_from_slice(&label::emit_link(self.link, false));
        let dropped = self.bottom + SIZE - self.end;
        frame.copy_within(..self.end - SIZE, dropped);
        dropped
    }

    /// Leaves the other branches, likewise.
    pub fn remove(self, frame: &mut [u8]) -> usize {
        frame.copy_within(..BELOW, self.end - BELOW);
        self.end - BELOW
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn frame(entries: &[u32]) -> Vec<u8> {
        let entries = entries.iter().flat_map(|it| it.to_be_bytes());
        (0..BELOW as u8).chain(entries).chain(*b"word, packet").collect()
    }

    #[test]
    fn a_tree_keeps_its_bytes_and_parts_into_unicast_stacks() {
        let paths = [&[3, 1][..], &[1]].map(|it| Vec::from_iter(it.iter().copied().map(LinkLabel)));
        let tree = Branch::tree(paths.iter().map(Vec::as_slice));
        let entries = emit(&tree, |branch| 7 + branch.path as u16).into_iter();
        let mut entries = Vec::from_iter(entries.map(u32::from_be_bytes));
        assert_eq!(entries, [0xa000_1001, 0xd000_80ff, 0xe000_30ff, 0xe000_10ff, 0xd000_70ff]);

        entries[4] = 0xd000_73f5;
        let [mut first, mut rest] = [frame(&entries), frame(&entries)];
        let fork = Fork::parse(&first).unwrap();
        let cuts = [fork.keep(&mut first), fork.remove(&mut rest)];
        assert_eq!(first[cuts[0]..], frame(&[0xe000_10ff, 0xd000_83f5]));
        assert_eq!(rest[cuts[1]..], frame(&entries[2..]));
    }

    #[test]
    fn a_branch_can_have_more_entries_than_a_byte_counts() {
        let paths = Vec::from_iter((0..200).map(|port| [1, port].map(LinkLabel)));
        let paths = paths.iter().map(|it| &it[..]).chain([&[LinkLabel(2)][..]]);
        let entries = emit(&Branch::tree(paths), |_| 9).into_iter().map(u32::from_be_bytes);
        let mut entries = Vec::from_iter(entries);
        entries[402] |= BOTTOM;
        let mut rest = frame(&entries);
        let cut = Fork::parse(&rest).unwrap().remove(&mut rest);
        assert_eq!(rest[cut..], frame(&[0xe000_20ff, 0xd000_91ff]));
    }

    #[test]
    fn a_fork_that_claims_nothing_or_the_whole_stack_is_refused() {
        for count in [0, 2, 3, 4, 0xeff] {
            let entries = [0xa000_1000 | count, 0xd000_80ff, 0xe000_10ff, 0xd000_71ff];
            assert!(Fork::parse(&frame(&entries)).is_none(), "{count}");
        }
    }
}
