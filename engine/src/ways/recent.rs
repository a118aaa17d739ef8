//! The routes of recent destinations. Flows are few and last, and a walk down the trie takes longer
//! than all the rest of a packet's way.

use std::net::IpAddr;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::GroupId;

const BITS: u32 = 8;
/// In an entry's last word, above the group. An empty entry has neither.
const V4: u64 = 1 << 32;
const V6: u64 = 2 << 32;

/// Each entry is an address, and its family and group. Only one worker uses it. The words are atomic
/// so that an engine stays `Sync`, and they compile to plain loads and stores.
pub struct Recent(Box<[[AtomicU64; 3]; 1 << BITS]>);

impl Recent {
    pub fn new() -> Self {
        Self(Box::new(std::array::from_fn(|_| Default::default())))
    }

    pub fn clear(&mut self) {
        self.0.iter_mut().for_each(|[.., last]| *last.get_mut() = 0);
    }

    #[inline(always)]
    pub fn group(
        &self,
        address: IpAddr,
        find: impl FnOnce() -> Option<GroupId>,
    ) -> Option<GroupId> {
        let (high, low, family) = match address {
            IpAddr::V4(v4) => (0, v4.to_bits().into(), V4),
            IpAddr::V6(v6) => ((v6.to_bits() >> 64) as u64, v6.to_bits() as u64, V6),
        };
        let entry =
            &self.0[((high ^ low).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - BITS)) as usize];
        let [known_high, known_low, last] = [0, 1, 2].map(|at| entry[at].load(Relaxed));
        if (known_high, known_low, last & (V4 | V6)) == (high, low, family) {
            return Some(GroupId(last as u32));
        }
        std::hint::cold_path();
        let group = find()?;
        let words = [high, low, family | u64::from(group.0)];
        entry.iter().zip(words).for_each(|(place, word)| place.store(word, Relaxed));
        Some(group)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_never_answers_for_another_address_or_from_before_it_was_cleared() {
        let mut recent = Recent::new();
        for base in [0, 10_000] {
            // Each pair has the same bits, and there are more of them than entries.
            let pairs =
                (0..1_000u32).map(|n| [IpAddr::V4(n.into()), IpAddr::V6(u128::from(n).into())]);
            let all = Vec::from_iter(pairs.flatten().zip((base..).map(GroupId)));
            for &(address, group) in all.iter().rev().chain(&all) {
                assert_eq!(recent.group(address, || Some(group)), Some(group));
                assert_eq!(recent.group(address, || None), Some(group));
            }
            recent.clear();
        }
    }
}
