//! Measuring a flow against what it has reserved.

mod buckets;
mod pace;

pub use buckets::Bucket;
use buckets::Patience;
use ldn_api::admission::Grant;
use ldn_api::counters::{DropReason, FlowTraffic};
use ldn_api::units::Nanos;
pub use pace::Pace;

use crate::driver::{Frame, Io};
use crate::facts::{Outcome, Room, Time};
use crate::ways::{Packet, next_ttl, remove_tag};
use crate::wire::{ethernet, ip};

/// One flow's envelope and patience. It fits a cache line.
#[derive(Clone, Debug)]
pub struct Policer {
    bucket: Bucket,
    max_packet: u16,
    min_packet: u16,
    conforming: u64,
    /// While this holds, a packet that the bucket passes needs nothing of `patience`.
    is_settled: bool,
    patience: Box<Patience>,
}

impl Policer {
    pub fn new(grant: &Grant) -> Self {
        let envelope = grant.shaping.envelope;
        Self {
            bucket: Bucket::new(envelope.rate, envelope.max_packet * envelope.burst_packets()),
            max_packet: envelope.max_packet.0 as u16,
            min_packet: envelope.min_packet.0 as u16,
            conforming: 0,
            is_settled: true,
            patience: Box::new(Patience::new(grant.patience, grant.longest_hold)),
        }
    }

    /// Goes on where `old` is.
    pub fn inherit(&mut self, old: &Self) {
        self.bucket.inherit(&old.bucket);
        self.patience.inherit(&old.patience);
        (self.conforming, self.is_settled) = (old.conforming, old.is_settled);
    }

    /// Forgets the past, because the clock was stepped.
    pub fn restart(&mut self) {
        self.bucket.restart();
        self.patience.restart();
    }

    pub fn traffic(&self) -> FlowTraffic {
        let mut traffic = self.patience.traffic;
        traffic.conforming = self.conforming;
        traffic
    }

    /// Polices the IP packet in a frame, and cuts off any tag and padding. Returns the bytes that
    /// it is charged, and its next TTL.
    #[inline(always)]
    pub fn police_ip(&mut self, packet: &mut Packet<impl Io>, room: Room) -> Outcome<(u32, u8)> {
        let policed = self.police_ageless(packet, room)?;
        age(packet, policed)
    }

    /// The same, but it returns the TTL as it is, however low.
    #[inline(always)]
    pub fn police_ageless(
        &mut self,
        packet: &mut Packet<impl Io>,
        room: Room,
    ) -> Outcome<(u32, u8)> {
        remove_tag(packet.frame);
        take_ip(packet, DropReason::Malformed, |header, arrived| {
            let charge = self.police(header.length(), arrived, room)?;
            if !self.is_settled {
                self.patience.is_tcp = header.is_tcp();
            }
            Ok(charge)
        })
    }

    /// [`Self::police_ip`] for a packet that has no tag and needs no patience. For any other it
    /// returns [`DropReason::Policed`], and has neither changed nor counted it.
    #[inline(always)]
    pub fn pass_ip(&mut self, packet: &mut Packet<impl Io>) -> Outcome<(u32, u8)> {
        let passed = take_ip(packet, DropReason::Policed, |header, arrived| {
            self.pass(header.length(), arrived).ok_or(DropReason::Policed)
        })?;
        age(packet, passed)
    }

    pub fn count_low_ttl(&mut self) {
        self.patience.traffic.low_ttl += 1;
    }

    /// Checks a packet against the envelope and the patience, and returns the bytes that it is
    /// charged.
    ///
    /// It goes by when the packet `arrived`, not by when we got to it, so that our own stall
    /// does not look like a burst.
    #[inline]
    pub fn police(&mut self, length: usize, arrived: Time, room: Room) -> Outcome<u32> {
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
    fn police_patiently(&mut self, length: usize, arrived: Time, room: Room) -> Outcome<u32> {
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
    #[inline]
    pub fn conforming(&self) -> u64 {
        self.conforming
    }

    /// Makes excess of a packet that [`Self::police`] has just found within the envelope, or drops
    /// it if the flow has no patience.
    pub fn demote(&mut self, charge: u32) -> Outcome<()> {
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

    /// When a packet that has just passed may take a place in the reservation.
    #[inline]
    pub fn ready_at(&mut self, arrived: Time) -> Time {
        if self.is_settled { arrived } else { self.patience.ready_at(&self.bucket, arrived) }
    }

    /// Whether excess has made a packet that `leaves` then wait for longer than `bound`.
    pub fn is_late(&mut self, arrived: Time, leaves: Time, bound: Nanos) -> bool {
        if self.is_settled {
            return false;
        }
        self.patience.busy_until = leaves;
        self.patience.is_late(leaves - arrived, bound)
    }
}

#[inline(always)]
fn take_ip(
    packet: &mut Packet<impl Io>,
    if_no_header: DropReason,
    police: impl FnOnce(&ip::Header, Time) -> Outcome<u32>,
) -> Outcome<(u32, u8)> {
    let header = ip::Header::of_frame(packet.frame.bytes()).ok_or(if_no_header)?;
    let (length, ttl, charge) = (header.length(), header.ttl(), police(&header, packet.time)?);
    packet.frame.truncate(ethernet::HEADER + length);
    Ok((charge, ttl))
}

/// Takes one off the TTL of a packet that has been charged.
#[inline(always)]
pub fn age(packet: &mut Packet<impl Io>, (charge, ttl): (u32, u8)) -> Outcome<(u32, u8)> {
    let Packet { frame, io, .. } = packet;
    Ok((charge, next_ttl(*io, ttl, || frame.bytes().get(ethernet::HEADER..))?))
}
