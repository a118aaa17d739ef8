//! All that an ingress gateway keeps for a flow: its policer, its shaper and its path.
//!
//! The packets themselves wait in the out-port's FIFO for their cycle, so nothing visits a flow
//! unless one of its packets arrives.

use ldn_api::admission::Grant;
use ldn_api::counters::FlowTraffic;
use ldn_api::flow::{Class, Flow};
use ldn_api::limits;
use ldn_api::net::{LinkLabel, PortId};
use ldn_api::units::Nanos;

use super::replicate::Source;
use crate::deadline::Allowance;
use crate::facts::{Cycle, FlowId, Now, Time};
use crate::meter::{Pace, Policer};
use crate::rate::Reserved;

/// What a flow that is more than cyclic has besides.
#[derive(Clone, Debug)]
pub enum Special {
    Service(Source),
    Rate(Reserved),
    Deadline(Allowance),
}

impl Special {
    fn new(flow: &Flow, grant: &Grant) -> Option<Self> {
        match flow.class.as_deref() {
            Some(Class::Rate { label, rates, .. }) => {
                Some(Self::Rate(Reserved::new(*label, rates, flow.path.len(), &grant.shaping)))
            }
            Some(&Class::Deadline { budget, to }) => Some(Self::Deadline(Allowance { budget, to })),
            _ => Source::new(flow, grant).map(Self::Service),
        }
    }
}

/// What is left of a flow that was removed or changed. Dropping it frees memory.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Retired {
    pub traffic: FlowTraffic,
    /// Its waiting packets still leave, so its room is free only from this time on.
    pub drained: Nanos,
    _shaper: Shaper,
}

/// One admitted flow, ready to be given to an engine.
#[derive(Clone, Debug)]
// A packet touches only the first two cache lines, unless its path is very long.
#[repr(C, align(64))]
pub struct Shaper {
    pub(super) policer: Policer,
    pub(super) id: FlowId,
    /// Where a planned path starts.
    pub(super) port: Option<PortId>,
    link_count: u8,
    pub(super) pace: Pace,
    /// Present if the flow is more than cyclic.
    pub(super) special: Option<Box<Special>>,
    links: [LinkLabel; limits::PATH_LINKS - 1],
    /// The longest that a packet within the envelope waits for its cycle.
    delay: Nanos,
}

impl Shaper {
    /// The shaper for `flow`, as `grant` admitted it.
    pub fn new(id: FlowId, flow: &Flow, grant: &Grant) -> Self {
        let envelope = grant.shaping.envelope;
        let mut links = [LinkLabel::default(); limits::PATH_LINKS - 1];
        let copied = links.iter_mut().zip(flow.path.iter().skip(1)).map(|(to, from)| *to = *from);
        let link_count = copied.count() as u8;
        Self {
            policer: Policer::new(grant),
            pace: Pace::new(
                (envelope.max_packet * grant.shaping.per_cycle).0 as u32,
                grant.shaping.slot,
            ),
            special: Special::new(flow, grant).map(Box::new),
            id,
            delay: grant.shaping.delay,
            port: (!grant.routed).then_some(grant.port),
            link_count,
            links,
        }
    }

    /// Sets where the sequence numbers of a service start. Draw it at random, so that the egress
    /// cannot take the packets after a restart for copies of those before.
    pub fn starting_at(mut self, sequence: u32) -> Self {
        if let Some(Special::Service(source)) = self.special.as_deref_mut() {
            source.sequence = sequence;
        }
        self
    }

    /// Goes on where the flow's `old` form is.
    pub(super) fn inherit(&mut self, old: &Self, pause: i64) {
        self.policer.inherit(&old.policer);
        self.pace.inherit(&old.pace, pause);
        if let (Some(Special::Service(new)), Some(Special::Service(old))) =
            (self.special.as_deref_mut(), old.special.as_deref())
        {
            new.sequence = old.sequence;
        }
    }

    /// The labels to push below the cycle label.
    #[inline]
    pub(super) fn links(&self) -> &[LinkLabel] {
        &self.links[..self.link_count.into()]
    }

    /// The cycle of a packet that has been policed, and whether that is late.
    #[inline]
    pub(super) fn shape(&mut self, charge: u32, arrived: Time, now: &Now) -> (Cycle, bool) {
        let cycle =
            self.pace.book(charge, now.cycle_at(self.policer.ready_at(arrived)) + 1, now.lead);
        (cycle, self.policer.is_late(arrived, now.start_of(cycle), self.delay))
    }

    /// `host_at` gives the time at which a cycle opens, or has opened.
    pub(crate) fn retire(self, host_at: impl FnOnce(Cycle) -> Nanos) -> Retired {
        let (traffic, drained) = (self.policer.traffic(), host_at(self.pace.last_cycle()));
        Retired { traffic, drained, _shaper: self }
    }

    /// Forgets the past, because the clock was stepped.
    pub(super) fn restart(&mut self) {
        self.policer.restart();
        self.pace.restart();
        if let Some(Special::Rate(reserved)) = self.special.as_deref_mut() {
            reserved.restart();
        }
    }
}
