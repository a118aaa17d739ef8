//! A packet that has a service: policed and shaped once, and then labelled for each of its paths.

use ldn_api::admission::Grant;
use ldn_api::counters::DropReason;
use ldn_api::flow::Flow;
use ldn_api::net::{LinkLabel, PortId};
use ldn_api::units::Nanos;

use super::shaper::{Shaper, Special};
use crate::driver::{Frame, Io};
use crate::facts::{Booking, FlowId, Outcome, Verdict};
use crate::ways::{Arrival, Ways};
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

    pub fn label(
        &self,
        io: &mut impl Io,
        ways: &Ways,
        launch: &Launch,
        member: usize,
        frame: &mut impl Frame,
    ) -> Verdict {
        let (out, links) = &self.members[member];
        if !frame.grow_front(BELOW - ethernet::HEADER + links.len() * label::SIZE + Trailer::SIZE) {
            return Err(DropReason::TooBig);
        }
        let (entries, rest) = frame.bytes_mut()[BELOW..].split_at_mut(links.len() * label::SIZE);
        for (entry, &link) in entries.as_chunks_mut().0.iter_mut().zip(links) {
            *entry = label::emit_link(link, false);
        }
        let trailer = Trailer { label: self.label, member: member as u8, sequence: self.sequence };
        rest[..Trailer::SIZE].copy_from_slice(&trailer.emit());
        ways.relabel_timed(io, frame, *out, launch.top)
    }
}

/// What all copies of a packet have in common.
pub struct Launch {
    pub flow: FlowId,
    pub copies: usize,
    /// The booking, the elapsed time and the TTL.
    top: (Booking, i64, u8),
}

/// Leaves the payload behind the room for an Ethernet header.
pub fn admit(
    io: &mut impl Io,
    at: Arrival,
    flow: &mut Shaper,
    room: Outcome<usize>,
    frame: &mut impl Frame,
) -> Outcome<Launch> {
    let Some(Special::Service(source)) = flow.special.as_deref_mut() else {
        return Err(DropReason::UnknownFlow);
    };
    let (before, arrived) = (flow.policer.conforming(), at.time);
    let (charge, ttl) = if source.is_ethernet {
        let charge = flow.policer.police(frame.bytes().len(), arrived, room)?;
        frame.grow_front(ethernet::HEADER).then_some((charge, u8::MAX)).ok_or(DropReason::TooBig)?
    } else {
        flow.policer.police_ip(io, frame, arrived, room)?
    };
    source.sequence = source.sequence.wrapping_add(1) & SEQUENCE_MASK;
    let is_marked = source.marks_excess && flow.policer.conforming() == before;
    let (copies, is_constant) = (source.members.len(), source.is_constant);
    let (cycle, late) = flow.shape(charge, arrived, at.now);
    let start = at.now.start_of(cycle);
    let late = late || (is_marked && flow.policer.is_late(arrived, start, Nanos(0)));
    let booking = Booking { cycle, arrived, late, routed: false };
    Ok(Launch {
        flow: flow.id,
        copies,
        top: (booking, if is_constant { start - arrived } else { 0 }, ttl),
    })
}
