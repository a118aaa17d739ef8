//! A packet that has a service: policed and shaped once, and then labelled for each of its paths.

use ldn_api::admission::Grant;
use ldn_api::counters::DropReason;
use ldn_api::flow::Flow;
use ldn_api::net::{LinkLabel, PortId};
use ldn_api::units::Nanos;

use super::shaper::{Shaper, Special};
use crate::driver::{Frame, Io};
use crate::facts::{Booking, FlowId, Outcome, Room, Verdict};
use crate::ways::Packet;
use crate::wire::service::{BELOW, SEQUENCE_MASK, Trailer};
use crate::wire::{ethernet, label};

/// What an ingress gateway keeps for a service.
#[derive(Clone, Debug)]
pub struct Source {
    label: u16,
    pub sequence: u32,
    is_ethernet: bool,
    is_constant: bool,
    /// Constant latency gives bursts back, and the edge port has room only for the envelope's. If
    /// more than that could pass within the shaping bound, excess is marked, and the sink paces it.
    marks_excess: bool,
    /// Each path's first port, and the labels that follow it.
    members: Vec<(PortId, Vec<LinkLabel>)>,
}

impl Source {
    pub fn new(flow: &Flow, grant: &Grant) -> Option<Self> {
        let service = flow.service.as_ref()?;
        let members = grant.starts.iter().flatten().zip(flow.paths());
        Some(Self {
            label: service.label,
            sequence: 0,
            is_ethernet: flow.matches.is_ethernet(),
            is_constant: service.constant_latency,
            marks_excess: service.constant_latency && !grant.shaping.is_tight,
            members: members
                .map(|(&(port, _), path)| (port, path.iter().skip(1).copied().collect()))
                .collect(),
        })
    }

    pub fn label(&self, packet: &mut Packet<impl Io>, launch: &Launch, member: usize) -> Verdict {
        let (out, links) = &self.members[member];
        packet.grow(BELOW - ethernet::HEADER + links.len() * label::SIZE + Trailer::SIZE)?;
        let (entries, rest) =
            packet.frame.bytes_mut()[BELOW..].split_at_mut(links.len() * label::SIZE);
        for (entry, &link) in entries.as_chunks_mut().0.iter_mut().zip(links) {
            *entry = label::emit_link(link, false);
        }
        let trailer = Trailer {
            label: self.label,
            member: member as u8,
            sequence: self.sequence,
            priority: launch.priority,
        };
        rest[..Trailer::SIZE].copy_from_slice(&trailer.emit());
        packet.relabel_timed(*out, launch.booking, launch.elapsed, launch.ttl)
    }
}

/// What all copies of a packet have in common.
pub struct Launch {
    pub flow: FlowId,
    pub copies: usize,
    booking: Booking,
    elapsed: i64,
    ttl: u8,
    priority: u8,
}

/// Leaves the payload behind the room for an Ethernet header.
pub fn admit(packet: &mut Packet<impl Io>, flow: &mut Shaper, room: Room) -> Outcome<Launch> {
    let Some(Special::Service(source)) = flow.special.as_deref_mut() else {
        return Err(DropReason::UnknownFlow);
    };
    let (before, arrived) = (flow.policer.conforming(), packet.time);
    let priority = ethernet::Tag::of_frame(packet.frame.bytes()).unwrap_or_default().priority;
    let (charge, ttl) = if source.is_ethernet {
        let charge = flow.policer.police(packet.frame.bytes().len(), arrived, room)?;
        packet.grow(ethernet::HEADER).map(|()| (charge, u8::MAX))?
    } else {
        flow.policer.police_ip(packet, room)?
    };
    source.sequence = source.sequence.wrapping_add(1) & SEQUENCE_MASK;
    let is_marked = source.marks_excess && flow.policer.conforming() == before;
    let (copies, is_constant) = (source.members.len(), source.is_constant);
    let (cycle, late) = flow.shape(charge, arrived, packet.now);
    let start = packet.now.start_of(cycle);
    let late = late || (is_marked && flow.policer.is_late(arrived, start, Nanos(0)));
    let booking = Booking { cycle, arrived, late, routed: false };
    let elapsed = if is_constant { start - arrived } else { 0 };
    Ok(Launch { flow: flow.id, copies, booking, elapsed, ttl, priority })
}
