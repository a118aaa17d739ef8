//! A packet in a stage's hands, and dressing its frame for what is behind its out-port.

use ldn_api::config::Role;
use ldn_api::counters::DropReason;
use ldn_api::net::{LinkLabel, PortId};

use super::{Way, Ways, put_tag};
use crate::driver::{Frame, Io, Trouble};
use crate::facts::{Booking, Now, Onward, Outcome, Time, Verdict};
use crate::wire::ethernet::Tag;
use crate::wire::label::{self, CycleLabel, Kind};
use crate::wire::service::{BELOW, ELAPSED_AT, emit_elapsed};
use crate::wire::{ethernet, ip};

/// A frame, and the few facts that a stage needs to give its verdict.
pub struct Packet<'a, I: Io> {
    pub frame: &'a mut I::Frame,
    /// Where and when it arrived. For a sink, the port is its own.
    pub port: PortId,
    pub time: Time,
    pub now: &'a Now,
    pub ways: &'a Ways,
    pub io: &'a mut I,
}

impl<I: Io> Packet<'_, I> {
    /// Makes room in front.
    #[inline(always)]
    pub fn grow(&mut self, bytes: usize) -> Outcome<()> {
        self.frame.grow_front(bytes).then_some(()).ok_or(DropReason::TooBig)
    }

    /// The same for a tree, which may need more room than a frame has in front.
    pub fn grow_far(&mut self, bytes: usize) -> Outcome<()> {
        if !self.frame.grow_front(bytes) {
            let larger = self.io.enlarge(self.frame, bytes).ok_or(DropReason::TooBig)?;
            self.io.release(std::mem::replace(self.frame, larger));
        }
        Ok(())
    }

    /// Puts a label stack in front of a bare IP packet, unless it is for a host.
    #[inline(always)]
    pub fn label(
        &mut self,
        way: &Way,
        top: (Kind, CycleLabel),
        links: &[LinkLabel],
    ) -> Outcome<()> {
        if way.role == Role::Edge {
            return self.deliver(way, top.1);
        }
        self.grow((1 + links.len()) * label::SIZE)?;
        let entries = self.frame.bytes_mut()[ethernet::HEADER + label::SIZE..].as_chunks_mut().0;
        for (index, (entry, &link)) in entries.iter_mut().zip(links).enumerate() {
            *entry = label::emit_link(link, index + 1 == links.len());
        }
        self.swap(way, top.1.emit_as(top.0))
    }

    /// Swaps the top label for the next router, or strips it for a host.
    #[inline(always)]
    pub fn relabel(&mut self, way: &Way, (kind, top): (Kind, CycleLabel)) -> Outcome<()> {
        if way.role == Role::Core {
            return self.swap(way, top.emit_as(kind));
        }
        self.frame.trim_front(label::SIZE);
        self.deliver(way, top)
    }

    /// Writes the top of the stack of a packet that has a service. Only its sink strips that.
    pub fn relabel_timed(&mut self, out: PortId, it: Booking, elapsed: i64, ttl: u8) -> Verdict {
        let top = it.label(false, ttl).emit_as(Kind::Timed);
        self.frame.bytes_mut()[ethernet::HEADER..ELAPSED_AT].copy_from_slice(&top);
        self.frame.bytes_mut()[ELAPSED_AT..BELOW].copy_from_slice(&emit_elapsed(elapsed));
        let way = self.ways.planned(out)?;
        match way.role {
            Role::Core => self.swap(&way, top).map(|()| (out, Onward::Cycle(it))),
            Role::Edge => Ok((out, Onward::Service(it))),
        }
    }

    /// Readies a frame that holds a bare IP packet for a host. `top` is the label that it would
    /// have had. If the host's address is unknown, the frame is left unaddressed.
    #[inline(always)]
    pub fn deliver(&mut self, way: &Way, top: CycleLabel) -> Outcome<()> {
        let (frame, io) = (&mut *self.frame, &mut *self.io);
        let packet = frame.bytes().get(ethernet::HEADER..).unwrap_or_default();
        // A path cannot go on beyond an edge port.
        let header =
            ip::Header::parse(packet).filter(|_| top.bottom).ok_or(DropReason::Malformed)?;
        let (length, ether_type, destination) =
            (header.length(), header.ether_type(), header.destination());
        check_mtu(io, way, length, || Some((0, packet)))?;
        let routes = self.ways.routes();
        let group = ethernet::of_group(destination);
        let hop = way
            .hop
            .or_else(|| self.ways.next_hops(destination).iter().find(|it| it.port == way.port));
        let mac = group.unwrap_or_else(|| {
            routes.resolve(way.port, hop, destination).unwrap_or(ethernet::UNKNOWN)
        });
        frame.truncate(ethernet::HEADER + length);
        let packet = ethernet::emit(frame.bytes_mut(), &mac, &way.interface.mac, ether_type);
        ip::lower_ttl(packet.ok_or(DropReason::Malformed)?, top.ttl);
        match routes.vlan(way.port, hop, destination) {
            Some(vlan) if mac != ethernet::UNKNOWN && group.is_none() => {
                put_tag(frame, Tag { vlan, priority: 0 })
            }
            _ => Ok(()),
        }
    }

    /// Writes the Ethernet header and the top label for the next router.
    #[inline(always)]
    fn swap(&mut self, way: &Way, top: [u8; label::SIZE]) -> Outcome<()> {
        let peer = way.peer.ok_or(DropReason::NoNeighbour)?;
        let stack =
            ethernet::emit(self.frame.bytes_mut(), peer, &way.interface.mac, ethernet::MPLS);
        let stack = stack.ok_or(DropReason::Malformed)?;
        *stack.first_chunk_mut().ok_or(DropReason::Malformed)? = top;
        let stack = &*stack;
        check_mtu(self.io, way, stack.len(), || {
            label::payload(stack).map(|packet| (stack.len() - packet.len(), packet))
        })
    }
}

/// The TTL for the next link. Labels carry it between the gateways (RFC 3443's uniform model).
#[inline(always)]
pub fn next_ttl<'a>(
    io: &mut impl Io,
    ttl: u8,
    packet: impl FnOnce() -> Option<&'a [u8]>,
) -> Outcome<u8> {
    if ttl > 1 {
        return Ok(ttl - 1);
    }
    std::hint::cold_path();
    if let Some(packet) = packet() {
        io.escalate(Trouble::TtlExpired, packet);
    }
    Err(DropReason::TtlExpired)
}

/// Checks that `length` bytes fit the out-port. If not, `parts` gives the bytes of labels and the
/// IP packet, so that the sender can be told what does fit.
#[inline(always)]
pub fn check_mtu<'a>(
    io: &mut impl Io,
    way: &Way,
    length: usize,
    parts: impl FnOnce() -> Option<(usize, &'a [u8])>,
) -> Outcome<()> {
    if length <= way.interface.mtu.into() {
        return Ok(());
    }
    std::hint::cold_path();
    if let Some((labels, packet)) = parts() {
        io.escalate(
            Trouble::TooBig { mtu: way.interface.mtu.saturating_sub(labels as u16) },
            packet,
        );
    }
    Err(DropReason::TooBig)
}
