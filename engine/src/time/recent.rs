//! Ranks among the last few values of a series, without the heap.

#[derive(Clone, Debug)]
pub struct Recent<const N: usize> {
    values: [i64; N],
    seen: usize,
}

impl<const N: usize> Recent<N> {
    pub const EMPTY: Self = Self { values: [0; N], seen: 0 };

    pub fn add(&mut self, value: i64) {
        self.values[self.seen % N] = value;
        self.seen += 1;
    }

    /// How many have been added in all.
    pub fn seen(&self) -> usize {
        self.seen
    }

    /// The largest value, once one in every `part` has been left out from the top.
    pub fn largest_but(&self, part: usize) -> Option<i64> {
        self.at(|last| last - last / part)
    }

    /// The same from the bottom.
    pub fn least_but(&self, part: usize) -> Option<i64> {
        self.at(|last| last / part)
    }

    fn at(&self, rank: impl Fn(usize) -> usize) -> Option<i64> {
        let (mut values, last) = (self.values, self.seen.min(N).checked_sub(1)?);
        Some(*values[..=last].select_nth_unstable(rank(last)).1)
    }

    pub fn median(&self) -> i64 {
        self.largest_but(2).unwrap_or(0)
    }
}
