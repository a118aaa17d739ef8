//! Noticing a port that has a carrier, and yet sends or hears nothing.

use std::time::Duration;

/// The time between two readings.
pub const ROUND: Duration = Duration::from_secs(2);
/// The bad rounds in a row that condemn a port. Some drivers bring their counts up to date only every
/// two seconds, and a card that resets can show a carrier for a moment.
const STRIKES: u8 = 4;

/// A port's counts. Only whether each has changed matters, because a reset can zero the card's.
#[derive(Clone, Copy, Debug, Default)]
pub struct Reading {
    /// Frames that the card has taken in or missed, and those that the classifier has seen.
    pub arrived: u64,
    pub heard: u64,
    /// Frames that we have given to the driver, and those that it has accepted.
    pub given: u32,
    pub accepted: u32,
    /// Some are still in the transmit ring.
    pub has_unsent: bool,
}

#[derive(Default)]
pub struct Health {
    last: Option<Reading>,
    deaf_rounds: u8,
    mute_rounds: u8,
}

impl Health {
    /// Takes in a round's reading, and says what is wrong if the port is condemned.
    pub fn review(&mut self, now: Reading) -> Option<&'static str> {
        let last = self.last.replace(now)?;
        let is_deaf = now.arrived != last.arrived && now.heard == last.heard;
        let is_mute = (now.given != last.given || last.has_unsent) && now.accepted == last.accepted;
        for (rounds, is_bad) in [(&mut self.deaf_rounds, is_deaf), (&mut self.mute_rounds, is_mute)]
        {
            *rounds = if is_bad { rounds.saturating_add(1) } else { 0 };
        }
        let deaf = (self.deaf_rounds >= STRIKES).then_some("hears nothing that its card counts");
        deaf.or((self.mute_rounds >= STRIKES).then_some("sends nothing that it is given"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The first verdict in 100 rounds, and its round.
    fn verdict(reading: impl Fn(u32) -> Reading) -> Option<(u32, &'static str)> {
        let mut health = Health::default();
        (0..100).find_map(|round| Some((round, health.review(reading(round))?)))
    }

    #[test]
    fn a_port_that_falls_deaf_or_mute_is_condemned_four_rounds_later() {
        let idle = Reading::default();
        let deaf =
            |round: u32| Reading { arrived: round.into(), heard: round.min(10).into(), ..idle };
        assert_eq!(verdict(deaf), Some((14, "hears nothing that its card counts")));
        let refusing = |round: u32| Reading { given: round, accepted: round.min(10), ..idle };
        assert_eq!(verdict(refusing), Some((14, "sends nothing that it is given")));
        let stuck = |_| Reading { given: 1, has_unsent: true, ..idle };
        assert_eq!(verdict(stuck), Some((4, "sends nothing that it is given")));
    }

    #[test]
    fn silence_late_counts_and_rare_strays_condemn_no_port() {
        let idle = Reading::default();
        assert_eq!(verdict(|_| idle), None);
        let late = |round: u32| Reading {
            arrived: round.min(12).into(),
            heard: round.min(10).into(),
            ..idle
        };
        assert_eq!(verdict(late), None);
        assert_eq!(
            verdict(|round| Reading { arrived: (round / 2).into(), given: round / 2, ..idle }),
            None
        );
    }
}
