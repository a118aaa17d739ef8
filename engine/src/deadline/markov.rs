//! What one queue of a neighbour will be when a packet gets there.

/// A queue's length is reported as one of so many levels, from empty to full.
pub const LEVELS: usize = 16;
/// The most reports that are looked ahead.
const HISTORY: usize = 64;
/// A row is halved at this count, so that old behaviour fades.
const MEMORY: u16 = 512;

#[derive(Clone, Debug)]
pub struct Markov {
    /// How often the second level has followed the first, a horizon later.
    counts: [[u16; LEVELS]; LEVELS],
    history: [u8; HISTORY],
    reports: usize,
    /// In nanoseconds.
    pub expected: i64,
}

impl Markov {
    /// Until it has learned better, it expects a level to last.
    pub fn new() -> Self {
        let counts = std::array::from_fn(|from| std::array::from_fn(|to| u16::from(from == to)));
        Self { counts, history: [0; HISTORY], reports: 0, expected: 0 }
    }

    /// Takes in a level of `step` nanoseconds each. `horizon` is how many reports ahead to predict;
    /// with none, the last report stands.
    pub fn hear(&mut self, level: u8, step: u32, horizon: usize) {
        let (level, horizon) = (usize::from(level).min(LEVELS - 1), horizon.min(HISTORY - 1));
        self.history[self.reports % HISTORY] = level as u8;
        if let Some(then) = self.reports.checked_sub(horizon) {
            let row = &mut self.counts[usize::from(self.history[then % HISTORY])];
            row[level] += 1;
            if row[level] >= MEMORY {
                row.iter_mut().for_each(|count| *count /= 2);
            }
        }
        self.reports += 1;
        let row = self.counts[level].map(i64::from);
        let weighted: i64 = (0..).zip(row).map(|(level, count)| level * count).sum();
        self.expected = weighted * i64::from(step) / row.iter().sum::<i64>();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_queue_that_is_always_full_two_reports_after_being_empty_is_expected_to_be() {
        let expected = |horizon| {
            let mut markov = Markov::new();
            (0..=400).for_each(|report| markov.hear([0, 7, 15, 8][report % 4], 100, horizon));
            markov.expected
        };
        assert!(expected(2) > 1_450 && expected(0) == 0);
    }
}
