//! Values over time, in a fixed space however many there are.

use ldn_api::units::Nanos;

const BINS: usize = 512;

/// The values in one stretch of time.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Bin {
    pub least: u64,
    pub most: u64,
    pub sum: u64,
    pub count: u64,
}

impl Bin {
    const EMPTY: Self = Self { least: u64::MAX, most: 0, sum: 0, count: 0 };

    #[inline]
    fn with(self, other: Self) -> Self {
        Self {
            least: self.least.min(other.least),
            most: self.most.max(other.most),
            sum: self.sum.saturating_add(other.sum),
            count: self.count + other.count,
        }
    }
}

/// Its bins grow wider as time goes on. They keep their extremes, so no outlier is lost.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Timeline {
    /// The time of the first value.
    origin: Option<Nanos>,
    /// A bin is 2^shift nanoseconds wide.
    shift: u32,
    bins: Vec<Bin>,
}

impl Timeline {
    /// Adds a value. One from before the first counts as at its time.
    #[inline]
    pub fn add(&mut self, time: Nanos, value: u64) {
        let since = time.0.saturating_sub(self.origin.get_or_insert(time).0);
        while since >> self.shift >= BINS as u64 {
            let pairs =
                self.bins.chunks(2).map(|pair| pair.iter().copied().fold(Bin::EMPTY, Bin::with));
            (self.bins, self.shift) = (pairs.collect(), self.shift + 1);
        }
        let index = (since >> self.shift) as usize;
        if index >= self.bins.len() {
            self.bins.resize(index + 1, Bin::EMPTY);
        }
        self.bins[index] =
            self.bins[index].with(Bin { least: value, most: value, sum: value, count: 1 });
    }

    /// Each bin that has values, with its start and its end.
    pub(crate) fn bins(&self) -> impl Iterator<Item = ([u64; 2], Bin)> {
        let bins = (0..).zip(&self.bins).filter(|(_, bin)| bin.count > 0);
        bins.map(|(index, bin): (u64, _)| ([index, index + 1].map(|edge| edge << self.shift), *bin))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_outlier_among_a_million_keeps_its_value_and_its_time() {
        let mut timeline = Timeline::default();
        (0..1_000_000).for_each(|n| timeline.add(Nanos(5 + n), if n == 123_456 { 900 } else { 7 }));
        let high: Vec<_> = timeline.bins().filter(|(_, bin)| bin.most > 7).collect();
        assert!(matches!(high[..], [([..=123_456, (123_457..)], Bin { least: 7, most: 900, .. })]));
        assert_eq!(timeline.bins().map(|(_, bin)| bin.count).sum::<u64>(), 1_000_000);
        assert!(timeline.bins().count() <= BINS);
    }
}
