//! A packet that has a service: policed and shaped once, and then labelled for each port on
//! which its paths or its trees start.

use ldn_api::admission::Grant;
use ldn_api::counters::DropReason;
use ldn_api::flow::{Branch, Flow};
use ldn_api::net::LinkLabel;
use ldn_api::units::Nanos;

use super::shaper::{Shaper, Special};
use crate::driver::{Frame, Io};
use crate::facts::{Booking, FlowId, Outcome, Room, Verdict};
use crate::meter::age;
use crate::ways::Packet;
use crate::wire::service::{BELOW, SEQUENCE_MASK, Trailer};
use crate::wire::{ethernet, label, tree};

/// What an ingress gateway keeps for a service.
#[derive(Clone, Debug)]
pub struct Source {
    pub sequence: u32,
    is_ethernet: bool,
    is_constant: bool,
    /// Constant latency gives bursts back, and the edge port has room only for the envelope's. If
    /// more than that could pass within the shaping bound, excess is marked, and the sink paces it.
    marks_excess: bool,
    keeps_ttl: bool,
    /// The routers on its longest path, each of which takes one off a TTL.
    most_routers: u8,
    /// Whether its listeners get frames that the ingress would take again.
    is_bridged: bool,
    copies: Vec<Start>,
}

/// What leaves by one port of the ingress, for one replica.
#[derive(Clone, Debug)]
struct Start {
    link: LinkLabel,
    member: u8,
    /// The entries for what lies beyond, but for the last: that is the label of a sink.
    entries: Vec<[u8; label::SIZE]>,
    label: u16,
}

fn copies(flow: &Flow) -> Vec<Start> {
    let labels = Vec::from_iter(flow.listeners().map(|listener| listener.label));
    let (members, branches): (Vec<u8>, Vec<Branch>) = flow.branches().into_iter().unzip();
    let firsts = members.iter().zip(&branches).filter(|(_, branch)| branch.depth == 0);
    let start = |((&member, first), beyond): ((&u8, &Branch), &[Branch])| {
        let mut entries = tree::emit(&beyond[1..], |exit| labels[exit.path]);
        entries.pop();
        Start { link: first.link, member, entries, label: labels[beyond[beyond.len() - 1].path] }
    };
    firsts.zip(branches.chunk_by(|_, next| next.depth > 0)).map(start).collect()
}

impl Source {
    pub fn new(flow: &Flow, grant: &Grant) -> Option<Self> {
        let service = flow.service.as_ref()?;
        let routers = flow.listeners().flat_map(|it| it.paths).map(|path| path.len() as u8);
        Some(Self {
            sequence: 0,
            is_ethernet: flow.matches.is_ethernet(),
            is_constant: service.constant_latency,
            marks_excess: service.constant_latency && !grant.shaping.is_tight,
            keeps_ttl: service.keep_ttl,
            most_routers: routers.max().unwrap_or(0),
            is_bridged: flow.matches.is_ethernet() || flow.is_multicast(),
            copies: copies(flow),
        })
    }

    pub fn label(&self, packet: &mut Packet<impl Io>, launch: &Launch, copy: usize) -> Verdict {
        let &Start { link, member, ref entries, label } = &self.copies[copy];
        let (out, entries) = (packet.ways.out_port(link)?, entries.as_flattened());
        if self.is_bridged && out == packet.port {
            return Err(DropReason::WouldLoop);
        }
        packet.grow_far(BELOW - ethernet::HEADER + entries.len() + Trailer::SIZE)?;
        let (place, rest) = packet.frame.bytes_mut()[BELOW..].split_at_mut(entries.len());
        place.copy_from_slice(entries);
        let trailer = Trailer { label, member, sequence: self.sequence, priority: launch.priority };
        rest[..Trailer::SIZE].copy_from_slice(&trailer.emit());
        packet.relabel_timed(out, launch.booking, launch.elapsed, launch.ttl)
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
        match flow.policer.police_ageless(packet, room)? {
            (charge, _) if source.keeps_ttl => (charge, u8::MAX),
            (charge, ttl) => {
                if ttl <= source.most_routers {
                    flow.policer.count_low_ttl();
                }
                age(packet, (charge, ttl))?
            }
        }
    };
    source.sequence = source.sequence.wrapping_add(1) & SEQUENCE_MASK;
    let is_marked = source.marks_excess && flow.policer.conforming() == before;
    let (copies, is_constant) = (source.copies.len(), source.is_constant);
    let (cycle, late) = flow.shape(charge, arrived, packet.now);
    let start = packet.now.start_of(cycle);
    let late = late || (is_marked && flow.policer.is_late(arrived, start, Nanos(0)));
    let booking = Booking { cycle, arrived, late, routed: false };
    let elapsed = if is_constant { start - arrived } else { 0 };
    Ok(Launch { flow: flow.id, copies, booking, elapsed, ttl, priority })
}
