//! What a core port knows of the router at its other end.

use ldn_api::net::Mac;

use super::filter::Filter;
use crate::facts::Time;
use crate::wire::probe::Probe;

/// The probes that a router can miss before it counts as silent. A stall is shorter.
const SILENCE: i64 = 25;

/// The time that this takes for the sender of `probe`.
pub fn silence(probe: &Probe) -> i64 {
    SILENCE * i64::from(probe.interval_ns)
}

/// How far a mapping has come since a clock last moved.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Settling {
    /// Neither has moved in so many windows.
    Calm(usize),
    /// After that many, it has been chosen afresh.
    Centred(usize),
    Settled,
}

/// One life of a neighbour. A restart makes a new one.
pub struct Neighbour {
    pub mac: Mac,
    pub last: Probe,
    /// When it was heard first, and last.
    pub met: Time,
    pub heard: Time,
    /// When it last showed that it hears us.
    pub answered: Option<Time>,
    pub silent: bool,
    /// The port hears other routers too, and this one does not answer us.
    pub is_taken: bool,
    /// If it restarts while it is taken, its partner has until then to find it, and we keep quiet.
    pub shy_until: Time,
    pub filter: Filter,
    /// The least gap since our last probe, which our next one echoes.
    pub unechoed: Option<i64>,
    pub offset: i64,
    pub settling: Settling,
    /// Both of us have been locked to one reference, and neither clock has moved since.
    pub in_step: bool,
}

impl Neighbour {
    /// Whether it sent this probe, in this life or in a new one.
    pub fn is(&self, probe: &Probe, mac: Mac) -> bool {
        (self.last.sender, self.last.link) == (probe.sender, probe.link)
            || (self.last.name, self.mac) == (probe.name, mac)
    }

    pub fn is_settled(&self) -> bool {
        self.settling == Settling::Settled
    }

    pub fn wander(&self) -> i64 {
        self.filter.noise().wander()
    }

    pub fn is_recent(&self, then: Time, now: Time) -> bool {
        now - then <= silence(&self.last)
    }

    pub fn answers(&self, now: Time) -> bool {
        self.answered.is_some_and(|then| self.is_recent(then, now))
    }
}
