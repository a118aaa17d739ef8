//! A set of slots in which the next member is found without visiting the slots between.

/// One bit for each slot, and above those one for each word that is not zero. The largest window
/// has 16 upper words, and no search reads more than those and two of the lower.
#[derive(Debug)]
pub struct Bits {
    lower: Vec<u64>,
    upper: Vec<u64>,
}

/// The first bit of `words` that is set, from the bit `from` on.
fn first_set(words: &[u64], from: usize) -> Option<usize> {
    let mut mask = u64::MAX << (from % 64);
    words.iter().enumerate().skip(from / 64).find_map(|(at, word)| {
        let word = word & std::mem::replace(&mut mask, u64::MAX);
        (word != 0).then(|| at * 64 + word.trailing_zeros() as usize)
    })
}

impl Bits {
    pub fn new(slots: usize) -> Self {
        Self { lower: vec![0; slots.div_ceil(64)], upper: vec![0; slots.div_ceil(64 * 64)] }
    }

    pub fn insert(&mut self, slot: usize) {
        let word = slot / 64;
        self.lower[word] |= 1 << (slot % 64);
        self.upper[word / 64] |= 1 << (word % 64);
    }

    pub fn remove(&mut self, slot: usize) {
        let word = slot / 64;
        self.lower[word] &= !(1 << (slot % 64));
        self.upper[word / 64] &= !(u64::from(self.lower[word] == 0) << (word % 64));
    }

    /// The first member from `slot` on, going round at the end.
    pub fn next_from(&self, slot: usize) -> Option<usize> {
        let word = slot / 64;
        first_set(&self.lower[..=word], slot).or_else(|| {
            let word = first_set(&self.upper, word + 1).or_else(|| first_set(&self.upper, 0))?;
            first_set(&self.lower, word * 64)
        })
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn the_next_member_is_the_one_that_a_sorted_set_gives(
            size in prop::sample::select(&[64usize, 128, 4_096, 65_536]),
            steps in prop::collection::vec((any::<bool>(), any::<usize>(), any::<usize>()), 1..60),
        ) {
            let (mut bits, mut set) = (Bits::new(size), BTreeSet::new());
            let next = |set: &BTreeSet<usize>, from| set.range(from..).chain(set).next().copied();
            for (adds, slot, from) in steps {
                if adds {
                    bits.insert(slot % size);
                    set.insert(slot % size);
                } else if let Some(member) = next(&set, slot % size) {
                    bits.remove(member);
                    set.remove(&member);
                }
                for from in [from % size, slot % size, (slot % size + 1) % size] {
                    prop_assert_eq!(bits.next_from(from), next(&set, from));
                }
            }
        }
    }
}
