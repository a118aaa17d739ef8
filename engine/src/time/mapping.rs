//! Which local cycle a neighbour's cycle joins.
//!
//! The neighbour's cycle x starts to arrive at P = x·T + gap. It joins cycle x + offset, which
//! opens τ = (offset − 1)·T − gap after the last of it can have arrived.

use ldn_api::config::Config;

#[derive(Clone, Copy, Debug)]
pub struct MappingRule {
    cycle: i64,
    margin: i64,
    hysteresis: i64,
}

impl MappingRule {
    pub fn new(config: &Config) -> Self {
        let [cycle, margin, hysteresis] =
            [config.cycle, config.margin, config.hysteresis].map(|time| time.0 as i64);
        Self { cycle, margin, hysteresis }
    }

    /// The rule between aligned routers, where the neighbour's cyclic packets end after `span`. It
    /// chooses what [`ldn_api::bounds::shift`] gives, and never waits for longer than this one.
    pub fn after(&self, span: i64) -> Self {
        Self { margin: self.margin + (span + self.hysteresis / 2 - self.cycle).min(0), ..*self }
    }

    /// How far the gap can seem to move on a link with this wander, beyond what the hysteresis
    /// allows for.
    pub fn give(&self, wander: i64) -> i64 {
        (3 * wander - self.hysteresis / 2).max(0)
    }

    /// The rule for such a link. The wider hysteresis comes out of the margin, so the longest τ,
    /// which is what flows are promised, stays the same. A τ that is too short only marks packets.
    pub fn widened(&self, wander: i64) -> Self {
        let more = 2 * self.give(wander);
        Self { margin: self.margin - more, hysteresis: self.hysteresis + more, ..*self }
    }

    /// Whether a mapping that no longer holds can stay all the same, on a link with this wander.
    /// Under load, such a link's quickest frames get slower and its slowest do not, so the margin
    /// covers it as before.
    pub fn still_covers(&self, offset: i64, [gap, slow_gap]: [i64; 2], wander: i64) -> bool {
        let give = self.give(wander);
        (-16 * give..0).contains(&self.slack(offset, gap)) && self.wait(offset, slow_gap) > give / 2
    }

    /// The first cycle that opens at or after P + T + margin, leaving half the hysteresis to
    /// spare. The gap must then move that far, either way, before [`Self::holds`] fails.
    pub fn choose(&self, gap: i64) -> i64 {
        let needed = gap + self.margin + self.hysteresis / 2;
        1 + (needed + self.cycle - 1).div_euclid(self.cycle)
    }

    /// τ.
    pub fn wait(&self, offset: i64, gap: i64) -> i64 {
        ((offset - 1) * self.cycle).saturating_sub(gap)
    }

    /// How much the gap can grow before τ falls below the margin.
    pub fn slack(&self, offset: i64, gap: i64) -> i64 {
        self.wait(offset, gap).saturating_sub(self.margin)
    }

    /// Whether margin ≤ τ < margin + T + hysteresis.
    pub fn holds(&self, offset: i64, gap: i64) -> bool {
        (0..self.cycle + self.hysteresis).contains(&self.slack(offset, gap))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn a_cycle_joins_the_first_that_opens_after_it_has_arrived() {
        let rule = MappingRule { cycle: 100, margin: 0, hysteresis: 0 };
        assert_eq!([0, 1, 100, 180, -30].map(|gap| rule.choose(gap)), [1, 2, 2, 3, 1]);
        assert_eq!(rule.wait(3, 180), 20);
    }

    proptest! {
        #[test]
        fn no_wander_lets_a_mapping_wait_longer_than_promised(
            gap in -9_000..9_000i64,
            offset in -99..99i64,
            wander in 0..999i64,
        ) {
            let rule = MappingRule { cycle: 100, margin: 300, hysteresis: 12 }.widened(wander);
            prop_assert!(rule.holds(rule.choose(gap), gap - 3 * wander));
            prop_assert!(!rule.holds(offset, gap) || rule.wait(offset, gap) < 300 + 100 + 12);
        }

        #[test]
        fn no_phase_is_within_half_the_hysteresis_of_a_remapping(
            gap in -1i64 << 61..1 << 61,
            margin in 0..300i64,
            wobble in -6..=6i64,
        ) {
            let rule = MappingRule { cycle: 100, margin, hysteresis: 12 };
            prop_assert!(rule.holds(rule.choose(gap), gap + wobble));
        }
    }
}
