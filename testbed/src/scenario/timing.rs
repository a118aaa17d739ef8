//! What a flow declares about time.

use ldn_api::source::{Invalid, within};
use ldn_api::units::{Bytes, Nanos, Rate};
use toml::Table;

use super::configs::{table, text};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pace {
    PerSecond(u64),
    Period(Nanos),
}

impl Default for Pace {
    fn default() -> Self {
        Self::PerSecond(1)
    }
}

impl Pace {
    /// From whichever of the two was given. `key` names the first.
    pub(super) fn new(
        key: &'static str,
        per_second: Option<u64>,
        period: Option<Nanos>,
    ) -> Result<Self, Invalid> {
        match (per_second, period) {
            (Some(count), None) => within(key, count, 1..=10_000_000).map(Self::PerSecond),
            (None, Some(period)) => {
                within("period", period, Nanos(100)..=Nanos::SECOND * 10).map(Self::Period)
            }
            _ => Err(Invalid { key: "period", message: format!("give either {key} or period") }),
        }
    }

    /// So many packets in so long.
    fn ratio(self) -> (u128, u128) {
        match self {
            Self::PerSecond(count) => (count.into(), Nanos::SECOND.0.into()),
            Self::Period(period) => (1, period.0.into()),
        }
    }

    /// Rounded up, as are the two below.
    pub fn packets_in(self, time: Nanos) -> u64 {
        let (count, span) = self.ratio();
        (count * u128::from(time.0)).div_ceil(span) as u64
    }

    pub fn rate(self, packet: Bytes) -> Rate {
        Rate(self.packets_in(Nanos::SECOND * (packet.0 * 8)))
    }

    /// The time between the packets of a sender that is `excess` times as fast.
    pub fn spacing(self, excess: u64) -> Nanos {
        let (count, span) = self.ratio();
        Nanos(span.div_ceil(count * u128::from(excess)) as u64)
    }
}

/// The keys of these names, which the router or the planner checks.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tolerances {
    pub sender_jitter: Option<Nanos>,
    pub patience: Option<Nanos>,
    pub max_jitter: Option<Nanos>,
}

/// The keys that declare a sender, in a configuration and in a file of flows alike.
pub(super) fn sender_keys(pace: Pace, packet: Bytes, burst: u64, tolerances: Tolerances) -> Table {
    table([
        match pace {
            Pace::PerSecond(_) => ("rate", text(pace.rate(packet))),
            Pace::Period(period) => ("period", text(period)),
        },
        ("burst", text(packet * burst)),
        ("max_packet", text(packet)),
        ("sender_jitter", tolerances.sender_jitter.and_then(text)),
        ("patience", tolerances.patience.and_then(text)),
        ("max_jitter", tolerances.max_jitter.and_then(text)),
    ])
}
