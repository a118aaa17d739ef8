//! What a plan assumes of the links that lead to this router, and whether they keep to it.

use ldn_api::net::LinkLabel;
use ldn_api::part;
use ldn_api::units::Nanos;

use crate::wire::Name;

/// One link, ready to be given to an engine.
#[derive(Clone, Copy, Debug)]
pub struct PlannedLink {
    /// The neighbour and its port, as its probes name them.
    pub(super) sender: (Name, LinkLabel),
    pub(super) latency: Nanos,
    pub(super) delay: i64,
    round_trip: i64,
    pub(super) shift: Option<u64>,
}

/// A link as it is now, in nanoseconds.
pub struct Measured {
    /// τ + T.
    pub wait: i64,
    pub delay: i64,
    pub round_trip: Option<i64>,
    /// How far two measurements of an unchanged round trip can differ.
    pub tolerance: i64,
}

impl PlannedLink {
    /// What an engine needs of `part`.
    pub fn new(part: &part::Link) -> Self {
        let [delay, round_trip] = [part.delay, part.round_trip].map(|it| it.0.min(1 << 40) as i64);
        let sender = (Name::new(part.from.as_bytes()), part.label);
        Self {
            sender,
            latency: part.latency,
            delay,
            round_trip,
            shift: part.shift.map(|it| it.min(1 << 24)),
        }
    }

    /// How much longer d is than half the round trip.
    pub(super) fn asymmetry(&self) -> i64 {
        self.delay - self.round_trip / 2
    }

    /// What the round trip has gained. Probes cannot tell in which direction, so all of it counts.
    pub(super) fn growth(&self, link: &Measured) -> i64 {
        link.round_trip.map_or(0, |it| (it - self.round_trip - link.tolerance).max(0))
    }

    /// The most that l can be now.
    pub(super) fn worst_latency(&self, link: &Measured) -> Nanos {
        let grown = Some(self.growth(link)).filter(|&it| it > 0).map(|it| self.delay + it);
        Nanos((link.wait + grown.unwrap_or(0).max(link.delay)).max(0) as u64)
    }

    /// The same for a link with a shift, which `needs` so much of its slack.
    pub(super) fn with_slack(&self, slack: Option<i64>, needs: i64) -> Nanos {
        self.latency + Nanos(slack.map_or(0, |slack| needs.saturating_sub(slack).max(0) as u64))
    }

    /// Whether d has grown by more than `allowance`. The rate class has no gates to absorb that.
    pub(super) fn is_longer(&self, link: &Measured, allowance: i64) -> bool {
        self.growth(link) > allowance
    }
}
