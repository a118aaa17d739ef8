//! The ways in which people say how fast a sender sends.

use crate::source::{Invalid, within};
use crate::units::{Bytes, Nanos, Rate, saturate};

const LONGEST: Nanos = Nanos(3_600 * Nanos::SECOND.0);

/// A sender's pace, as it was declared.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Pacing {
    /// One of these two is required.
    pub rate: Option<Rate>,
    /// From one largest packet to the next.
    pub period: Option<Nanos>,
    /// Without it, one packet.
    pub burst: Option<Bytes>,
    /// How far a packet's time can differ from its schedule, from the earliest to the latest.
    pub sender_jitter: Option<Nanos>,
}

impl Pacing {
    /// The rate and the burst that cover it. Jitter J lets `ceil(J / period)` more packets bunch up.
    pub fn resolve(self, max_packet: Bytes) -> Result<(Rate, Bytes), Invalid> {
        let refuse = |key, message: &str| Err(Invalid { key, message: message.into() });
        let packet = u128::from(max_packet.0) * 8 * u128::from(Nanos::SECOND.0);
        let jitter = self.sender_jitter.unwrap_or_default();
        let jitter = u128::from(within("sender_jitter", jitter, Nanos(0)..=LONGEST)?.0);
        let (rate, bunched) = match (self.rate, self.period) {
            (Some(rate), None) => (rate, (jitter * u128::from(rate.0)).div_ceil(packet.max(1))),
            (None, Some(period)) => {
                let period = u128::from(within("period", period, Nanos(1)..=LONGEST)?.0);
                (Rate(saturate(packet.div_ceil(period)).max(8)), jitter.div_ceil(period))
            }
            (None, None) => return refuse("rate", "it has no rate; give a rate or a period"),
            (Some(_), Some(_)) => {
                return refuse("period", "a period stands for a rate; remove one of the two");
            }
        };
        Ok((rate, self.burst.unwrap_or(max_packet) + max_packet * saturate(bunched)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_period_is_a_rate_and_jitter_is_a_burst() {
        let every = Pacing { period: Some(Nanos(250_000)), ..Pacing::default() };
        let rate = Rate(3_840_000);
        let at = Pacing { rate: Some(rate), ..Pacing::default() };
        for pacing in [every, at] {
            for (jitter, packets) in [(0, 1), (1, 2), (250_000, 2), (250_001, 3)] {
                let pacing = Pacing { sender_jitter: Some(Nanos(jitter)), ..pacing };
                assert_eq!(pacing.resolve(Bytes(120)).unwrap(), (rate, Bytes(120 * packets)));
            }
        }
        let odd = Pacing { period: Some(Nanos(208_333)), ..Pacing::default() };
        assert_eq!(odd.resolve(Bytes(120)).unwrap().0, Rate(4_608_008), "rounded up");
    }

    #[test]
    fn no_pace_two_paces_and_an_empty_period_are_refused() {
        let key = |rate, period| {
            Pacing { rate, period, ..Pacing::default() }.resolve(Bytes(120)).unwrap_err().key
        };
        assert_eq!(key(None, None), "rate");
        assert_eq!(key(Some(Rate(800)), Some(Nanos(1))), "period");
        assert_eq!(key(None, Some(Nanos(0))), "period");
    }
}
