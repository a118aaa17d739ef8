//! All that an ingress gateway keeps for a flow: its policer, its shaper and its path.
//!
//! The packets themselves wait in the out-port's FIFO for their cycle, so nothing visits a flow
//! unless one of its packets arrives.

use ldn_api::admission::Grant;
use ldn_api::counters::{DropReason, FlowTraffic};
use ldn_api::flow::{Class, Flow};
use ldn_api::limits;
use ldn_api::net::{LinkLabel, PortId};
use ldn_api::units::Nanos;

use super::replicate::Source;
use crate::driver::{Frame, Io};
use crate::facts::{Cycle, FlowId, Now, Outcome, Time};
use crate::meter::{Bucket, Patience};
use crate::rate::Reserved;
use crate::ways::next_ttl;
use crate::wire::{ethernet, ip};

/// What a flow that is more than cyclic has besides.
#[derive(Clone, Debug)]
pub enum Special {
    Service(Source),
    Rate(Reserved),
    /// Its budget, and its egress gateway.
    Deadline(Nanos, Option<u32>),
}

impl Special {
    fn new(flow: &Flow, grant: &Grant) -> Option<Self> {
        match flow.class.as_deref() {
            Some(Class::Rate { label, rates, .. }) => {
                Some(Self::Rate(Reserved::new(*label, rates, flow.path.len(), &grant.shaping)))
            }
            Some(&Class::Deadline { budget, to }) => Some(Self::Deadline(budget, to)),
            _ => Source::new(flow, grant).map(Self::Service),
        }
    }
}

/// Deals a flow's packets out to cycles, each up to the flow's reservation.
#[derive(Clone, Copy, Debug)]
pub struct Pace {
    /// The latest cycle that holds a packet of the flow, and the bytes charged to it.
    cycle: Cycle,
    used: u32,
    quota: u32,
}

impl Pace {
    pub fn new(quota: u32) -> Self {
        Self { cycle: Cycle::LONG_AGO, used: 0, quota }
    }

    /// The first cycle from `earliest` on in which the reservation is not used up.
    #[inline]
    pub fn book(&mut self, charge: u32, earliest: Cycle) -> Cycle {
        if self.cycle < earliest || self.used >= self.quota {
            self.cycle = earliest.max(self.cycle + 1);
            self.used = 0;
        }
        self.used += charge;
        self.cycle
    }

    /// Goes on `pause` cycles after where `old` is. Old and new packets never share a cycle: on
    /// two paths they could swap places within it.
    pub fn inherit(&mut self, old: &Self, pause: i64) {
        (self.cycle, self.used) = (old.cycle + pause, self.quota);
    }

    /// Forgets the past, because the clock was stepped.
    pub fn restart(&mut self) {
        self.cycle = Cycle::LONG_AGO;
    }
}

/// What is left of a flow that was removed or changed. Dropping it frees memory.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Retired {
    pub traffic: FlowTraffic,
    /// Its waiting packets still leave, so its room is free only from this time on.
    pub drained: Nanos,
    pub(crate) _shaper: Shaper,
}

/// One admitted flow, ready to be given to an engine.
#[derive(Clone, Debug)]
// A packet touches only the first two cache lines, unless its path is very long.
#[repr(C, align(64))]
pub struct Shaper {
    bucket: Bucket,
    pace: Pace,
    pub(crate) id: FlowId,
    max_packet: u16,
    min_packet: u16,
    conforming: u64,
    /// Present if the flow is more than cyclic.
    pub(crate) special: Option<Box<Special>>,
    /// Where a planned path starts.
    pub(crate) port: Option<PortId>,
    /// While this holds, a packet that the bucket passes needs nothing below `links`.
    is_settled: bool,
    link_count: u8,
    links: [LinkLabel; limits::PATH_LINKS - 1],
    /// The longest that a packet within the envelope waits for its cycle.
    delay: Nanos,
    patience: Box<Patience>,
}

impl Shaper {
    /// The shaper for `flow`, as `grant` admitted it.
    pub fn new(id: FlowId, flow: &Flow, grant: &Grant) -> Self {
        let envelope = grant.shaping.envelope;
        let mut links = [LinkLabel::default(); limits::PATH_LINKS - 1];
        let copied = links.iter_mut().zip(flow.path.iter().skip(1)).map(|(to, from)| *to = *from);
        let link_count = copied.count() as u8;
        Self {
            bucket: Bucket::new(envelope.rate, envelope.max_packet * envelope.burst_packets()),
            pace: Pace::new((envelope.max_packet * grant.shaping.per_cycle).0 as u32),
            special: Special::new(flow, grant).map(Box::new),
            id,
            max_packet: envelope.max_packet.0 as u16,
            min_packet: envelope.min_packet.0 as u16,
            conforming: 0,
            is_settled: true,
            delay: grant.shaping.delay,
            patience: Box::new(Patience::new(grant.patience, grant.longest_hold)),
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
    pub(crate) fn inherit(&mut self, old: &Self, pause: i64) {
        self.bucket.inherit(&old.bucket);
        self.patience.inherit(&old.patience);
        (self.conforming, self.is_settled) = (old.conforming, old.is_settled);
        self.pace.inherit(&old.pace, pause);
        if let (Some(Special::Service(new)), Some(Special::Service(old))) =
            (self.special.as_deref_mut(), old.special.as_deref())
        {
            new.sequence = old.sequence;
        }
    }

    pub(crate) fn traffic(&self) -> FlowTraffic {
        let mut traffic = self.patience.traffic;
        traffic.conforming = self.conforming;
        traffic
    }

    /// Polices the IP packet in a frame, and cuts off any padding. Returns the bytes that it is
    /// charged, and its next TTL.
    #[inline(always)]
    pub(crate) fn police_ip(
        &mut self,
        io: &mut impl Io,
        frame: &mut impl Frame,
        arrived: Time,
        room: Outcome<usize>,
    ) -> Outcome<(u32, u8)> {
        take_ip(io, frame, |header| {
            let charge = self.police(header.length(), arrived, room)?;
            if !self.is_settled {
                self.patience.is_tcp = header.is_tcp();
            }
            Ok(charge)
        })
    }

    /// The same for a packet that needs no patience. For any other it returns
    /// [`DropReason::Policed`], and has neither changed nor counted it.
    #[inline(always)]
    pub(crate) fn pass_ip(
        &mut self,
        io: &mut impl Io,
        frame: &mut impl Frame,
        arrived: Time,
    ) -> Outcome<(u32, u8)> {
        take_ip(io, frame, |header| self.pass(header.length(), arrived).ok_or(DropReason::Policed))
    }

    /// The labels to push below the cycle label.
    #[inline]
    pub(crate) fn links(&self) -> &[LinkLabel] {
        &self.links[..self.link_count.into()]
    }

    /// Checks a packet against the envelope and the patience, and returns the bytes that it is
    /// charged. `room` gives the frames that are free for excess.
    ///
    /// It goes by when the packet `arrived`, not by when we got to it, so that our own stall
    /// does not look like a burst.
    #[inline]
    pub(crate) fn police(
        &mut self,
        length: usize,
        arrived: Time,
        room: Outcome<usize>,
    ) -> Outcome<u32> {
        self.pass(length, arrived).map_or_else(|| self.police_patiently(length, arrived, room), Ok)
    }

    #[inline(always)]
    fn charge(&self, length: usize) -> u32 {
        (length as u32).max(self.min_packet.into())
    }

    #[inline(always)]
    fn pass(&mut self, length: usize, arrived: Time) -> Option<u32> {
        let charge = self.charge(length);
        if !(self.is_settled
            && length <= self.max_packet.into()
            && self.bucket.take(charge, arrived))
        {
            return None;
        }
        self.conforming += 1;
        Some(charge)
    }

    #[cold]
    fn police_patiently(
        &mut self,
        length: usize,
        arrived: Time,
        room: Outcome<usize>,
    ) -> Outcome<u32> {
        // The sender gets no ICMP error: a host keeps one path MTU for all its flows to a destination.
        if length > self.max_packet.into() {
            let traffic = &mut self.patience.traffic;
            (traffic.policed, traffic.oversize) = (traffic.policed + 1, traffic.oversize + 1);
            traffic.largest_bytes = traffic.largest_bytes.max(length as u64);
            return Err(DropReason::Oversize);
        }
        let charge = self.charge(length);
        let verdict = self.patience.judge(&mut self.bucket, (charge, arrived), room);
        self.is_settled = self.patience.is_settled();
        self.conforming += u64::from(verdict?);
        Ok(charge)
    }

    /// The packets that [`Self::police`] has found within the envelope.
    pub(crate) fn conforming(&self) -> u64 {
        self.conforming
    }

    /// Makes excess of a packet that [`Self::police`] has just found within the envelope, or drops
    /// it if the flow has no patience.
    pub(crate) fn demote(&mut self, charge: u32) -> Outcome<()> {
        self.conforming -= 1;
        if self.patience.is_strict() {
            self.bucket.give_back(charge);
            self.patience.traffic.policed += 1;
            return Err(DropReason::Policed);
        }
        self.patience.count_excess();
        self.is_settled = false;
        Ok(())
    }

    /// The first cycle after `ready` in which the flow's reservation is not used up.
    #[inline(always)]
    pub(crate) fn book(&mut self, charge: u32, ready: Time, now: &Now) -> Cycle {
        self.pace.book(charge, now.cycle_at(ready) + 1)
    }

    /// The cycle of a packet that [`Self::police`] has passed, and whether that is late.
    #[inline]
    pub(crate) fn shape(&mut self, charge: u32, arrived: Time, now: &Now) -> (Cycle, bool) {
        let ready =
            if self.is_settled { arrived } else { self.patience.ready_at(&self.bucket, arrived) };
        let cycle = self.book(charge, ready, now);
        (cycle, self.is_late(arrived, now.start_of(cycle), self.delay))
    }

    /// Whether excess has made a packet that `leaves` then wait for longer than `bound`.
    pub(crate) fn is_late(&mut self, arrived: Time, leaves: Time, bound: Nanos) -> bool {
        if self.is_settled {
            return false;
        }
        self.patience.busy_until = leaves;
        self.patience.is_late(leaves - arrived, bound)
    }

    /// A value on its first cache line.
    #[inline]
    pub(crate) fn tokens(&self) -> u64 {
        self.bucket.level()
    }

    pub(crate) fn last_cycle(&self) -> Cycle {
        self.pace.cycle
    }

    /// Forgets the past, because the clock was stepped.
    pub(crate) fn restart(&mut self) {
        self.bucket.restart();
        self.patience.restart();
        if let Some(Special::Rate(reserved)) = self.special.as_deref_mut() {
            reserved.restart();
        }
        self.pace.restart();
    }
}

#[inline(always)]
fn take_ip(
    io: &mut impl Io,
    frame: &mut impl Frame,
    police: impl FnOnce(&ip::Header) -> Outcome<u32>,
) -> Outcome<(u32, u8)> {
    let header = ip::Header::of_frame(frame.bytes()).ok_or(DropReason::Malformed)?;
    let (length, charge) = (header.length(), police(&header)?);
    let ttl = next_ttl(io, header.ttl(), || frame.bytes().get(ethernet::HEADER..))?;
    frame.truncate(ethernet::HEADER + length);
    Ok((charge, ttl))
}
