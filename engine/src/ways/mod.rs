//! Finding a packet's out-port, and dressing its frame for what is behind that.

mod routes;

use std::net::IpAddr;

use ldn_api::config::Role;
use ldn_api::counters::DropReason;
use ldn_api::net::{LinkLabel, Mac, PortId};
pub use routes::{GroupId, NextHop, RouteChange, Routes};

use crate::driver::{Frame, Io, Trouble};
use crate::engine::{Engine, Interface, Port};
use crate::facts::Outcome;
use crate::wire::label::{self, CycleLabel};
use crate::wire::{ethernet, ip};

impl<F> Engine<F> {
    #[inline(always)]
    pub(crate) fn tables(&self) -> Tables<'_, F> {
        Tables { ports: &self.ports, routes: &self.routes, salt: self.salt }
    }

    #[inline(always)]
    pub(crate) fn out_port(&self, link: LinkLabel) -> Outcome<PortId> {
        self.by_label.get(usize::from(link.0)).copied().flatten().ok_or(DropReason::UnknownLink)
    }
}

/// An out-port that is up. It refers to the addresses, because copies of their six bytes on the
/// stack stall the processor's loads.
pub struct Way<'a> {
    pub port: PortId,
    pub role: Role,
    pub interface: &'a Interface,
    /// The router at the other end of a core port.
    peer: Option<&'a Mac>,
    /// The route that chose it, unless a planned path did.
    pub hop: Option<&'a NextHop>,
}

/// What finding a way reads.
pub struct Tables<'a, F> {
    pub ports: &'a [Port<F>],
    pub routes: &'a Routes,
    pub salt: u64,
}

impl<'a, F> Tables<'a, F> {
    #[inline(always)]
    pub fn planned(&self, id: PortId) -> Outcome<Way<'a>> {
        let port = self.ports.get(id.index()).ok_or(DropReason::NoRoute)?;
        let interface = port.interface.as_ref().ok_or(DropReason::LinkDown)?;
        Ok(Way { port: id, role: port.role, interface, peer: port.peer.mac.as_ref(), hop: None })
    }

    /// Only the addresses choose among equal routes, so a flow between two hosts keeps to one
    /// path whatever its ports, and even if it is fragmented.
    #[inline(always)]
    pub fn routed(&self, header: &ip::Header) -> Outcome<Way<'a>> {
        let destination = header.destination();
        let key = (self.salt, header.source(), destination);
        let hops = self.routes.next_hops(destination);
        let mut hop =
            routes::choose(hops, key, |id| self.planned(id).is_ok()).ok_or(DropReason::NoRoute)?;
        if hops.len() > 1 && self.routes.is_bridged(hop.port) {
            std::hint::cold_path();
            hop = Self::through_bridge(self.ports, self.routes, hops, hop, destination)?;
        }
        Ok(Way { hop: Some(hop), ..self.planned(hop.port)? })
    }

    /// Of the members that a route through a bridge has, the one behind which the next hop is. Until
    /// that is known, an edge port will do, because there a packet has the kernel ask.
    #[inline(never)]
    fn through_bridge(
        ports: &[Port<F>],
        routes: &Routes,
        hops: &'a [NextHop],
        picked: &NextHop,
        destination: IpAddr,
    ) -> Outcome<&'a NextHop> {
        let is_up = |hop: &NextHop| ports[hop.port.index()].interface.is_some();
        let members = || {
            hops.iter().filter(|it| it.via == picked.via && routes.is_bridged(it.port) && is_up(it))
        };
        (members().find(|it| routes.resolve(it.port, Some(it), destination).is_ok()))
            .or_else(|| members().find(|it| ports[it.port.index()].role == Role::Edge))
            .ok_or(DropReason::NoNeighbour)
    }

    /// Readies a frame that holds a bare IP packet for a host. `top` is the label that it would
    /// have had. If the host's address is unknown, the frame is left unaddressed.
    #[inline(always)]
    pub fn deliver(
        &self,
        io: &mut impl Io,
        frame: &mut impl Frame,
        way: &Way,
        top: CycleLabel,
    ) -> Outcome<()> {
        let packet = frame.bytes().get(ethernet::HEADER..).unwrap_or_default();
        // A path cannot go on beyond an edge port.
        let header =
            ip::Header::parse(packet).filter(|_| top.bottom).ok_or(DropReason::Malformed)?;
        let (length, ether_type, destination) =
            (header.length(), header.ether_type(), header.destination());
        check_mtu(io, way, length, || Some((0, packet)))?;
        let mac = self.routes.resolve(way.port, way.hop, destination).unwrap_or(ethernet::UNKNOWN);
        frame.truncate(ethernet::HEADER + length);
        let packet = ethernet::emit(frame.bytes_mut(), &mac, &way.interface.mac, ether_type);
        ip::lower_ttl(packet.ok_or(DropReason::Malformed)?, top.ttl);
        match self.routes.vlan(way.port, way.hop, destination) {
            Some(vlan) if mac != ethernet::UNKNOWN => tag(frame, vlan),
            _ => Ok(()),
        }
    }
}

/// Puts a frame for a host into a VLAN. On an edge port a flow has the room of one label for that.
#[inline(always)]
pub fn tag(frame: &mut impl Frame, vlan: u16) -> Outcome<()> {
    std::hint::cold_path();
    if !frame.grow_front(4) {
        return Err(DropReason::TooBig);
    }
    let bytes = frame.bytes_mut();
    bytes.copy_within(4..16, 0);
    bytes[12..16].copy_from_slice(&(0x8100 << 16 | u32::from(vlan)).to_be_bytes());
    Ok(())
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

/// Puts a label stack in front of a bare IP packet.
#[inline(always)]
pub fn push(
    io: &mut impl Io,
    frame: &mut impl Frame,
    way: &Way,
    top: [u8; label::SIZE],
    links: &[LinkLabel],
) -> Outcome<()> {
    if !frame.grow_front((1 + links.len()) * label::SIZE) {
        return Err(DropReason::TooBig);
    }
    let entries = frame.bytes_mut()[ethernet::HEADER + label::SIZE..].as_chunks_mut().0;
    for (index, (entry, &link)) in entries.iter_mut().zip(links).enumerate() {
        *entry = label::emit_link(link, index + 1 == links.len());
    }
    swap(io, frame, way, top)
}

/// Writes the Ethernet header and the top label for the next router.
#[inline(always)]
pub fn swap(
    io: &mut impl Io,
    frame: &mut impl Frame,
    way: &Way,
    top: [u8; label::SIZE],
) -> Outcome<()> {
    let peer = way.peer.ok_or(DropReason::NoNeighbour)?;
    let stack = ethernet::emit(frame.bytes_mut(), peer, &way.interface.mac, ethernet::MPLS);
    let stack = stack.ok_or(DropReason::Malformed)?;
    *stack.first_chunk_mut().ok_or(DropReason::Malformed)? = top;
    let stack = &*stack;
    check_mtu(io, way, stack.len(), || {
        label::payload(stack).map(|packet| (stack.len() - packet.len(), packet))
    })
}
