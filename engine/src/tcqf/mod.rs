//! TCQF ports (draft-ietf-detnet-tcqf). A tag becomes a cycle label as a packet comes in, and the
//! label a tag as it goes out, so the steps in between know nothing of tags.

use ldn_api::config::{Config, TagField, Tcqf};
use ldn_api::counters::DropReason;
use ldn_api::net::PortId;

use crate::driver::{Frame, Io};
use crate::facts::{Cycle, Onward, Outcome, Verdict};
use crate::relay;
use crate::ways::{Packet, Ways};
use crate::wire::ethernet::{self, HEADER};
use crate::wire::ip;
use crate::wire::label::{self, CycleLabel, Entry, Kind};

/// RFC 3032's explicit null labels, for IPv4 and IPv6.
const NULL_LABELS: [u32; 2] = [0, 2];

/// The tag in a frame, if it is of the kind that the port tags.
fn read_tag(field: TagField, frame: &[u8]) -> Option<u8> {
    match (field, ethernet::split(frame)?) {
        (TagField::Tc, (ethernet::MPLS, stack)) => Entry::parse(stack).map(|top| top.class),
        (TagField::Dscp, _) => ip::Header::of_frame(frame).map(|header| header.dscp()),
        _ => None,
    }
}

/// For a frame in which [`read_tag`] finds one.
fn write_tag(field: TagField, frame: &mut [u8], tag: u8) {
    match (field, Entry::parse(&frame[HEADER..])) {
        (TagField::Tc, Some(top)) => Entry { class: tag, ..top }.emit(&mut frame[HEADER..]),
        _ => ip::set_dscp(&mut frame[HEADER..], tag),
    }
}

/// Gives a tagged frame the cycle label that it would have had, and returns that and its cycle.
///
/// A tag names the first such cycle whose middle is not over when the packet arrives. The draft
/// maps for the longest delay, so a packet is more likely early than late. One that is later than
/// that looks early, and waits for the next turn.
fn untag(port: &Tcqf, packet: &mut Packet<impl Io>) -> Outcome<(CycleLabel, Cycle)> {
    let Packet { now, time, frame, .. } = packet;
    let tag = read_tag(port.field, frame.bytes()).ok_or(DropReason::Malformed)?;
    let theirs = port.tags.iter().position(|&known| known == tag).ok_or(DropReason::Unmapped)?;
    let ours = i64::from(port.map[theirs]) - 1;
    let first = now.cycle_at(*time + (now.length - 1) / 2);
    let cycle = first + (ours - first.0).rem_euclid(port.tags.len() as i64);
    let (needs_room, bottom, ttl) = match port.field {
        TagField::Dscp => {
            let ttl = ip::Header::of_frame(frame.bytes()).ok_or(DropReason::Malformed)?.ttl();
            write_tag(port.field, frame.bytes_mut(), 0);
            (true, true, ttl)
        }
        TagField::Tc => {
            let stack = &frame.bytes()[HEADER..];
            match Entry::parse(stack).ok_or(DropReason::Malformed)? {
                top if NULL_LABELS.contains(&top.label) || port.own_label == Some(top.label) => {
                    (false, top.bottom, top.ttl)
                }
                top if label::parse_link(stack).is_some() => (true, false, top.ttl),
                _ => return Err(DropReason::UnknownLink),
            }
        }
    };
    if needs_room && !frame.grow_front(label::SIZE) {
        return Err(DropReason::TooBig);
    }
    let top = CycleLabel { cycle: cycle.low_bits(), late: false, bottom, ttl };
    frame.bytes_mut()[HEADER..][..label::SIZE].copy_from_slice(&top.emit());
    Ok((top, cycle))
}

/// The ports that have tags.
pub struct Tags {
    ports: Vec<Option<Tcqf>>,
}

impl Tags {
    pub fn new(config: &Config) -> Self {
        Self { ports: config.ports.iter().map(|port| port.tcqf.clone()).collect() }
    }

    pub fn has(&self, port: PortId) -> bool {
        self.ports[port.index()].is_some()
    }

    /// What a port's MTU gains. Sizes are checked with the cycle label, which a DSCP tag does without.
    pub fn allowance(&self, port: PortId) -> u16 {
        let field = self.ports[port.index()].as_ref().map(|it| it.field);
        if field == Some(TagField::Dscp) { label::SIZE as u16 } else { 0 }
    }

    /// Takes a tag off a packet of the kernel's. Otherwise any host could send in the cycles.
    pub fn bleach(&self, port: PortId, frame: &mut [u8]) {
        let Some(port) = &self.ports[port.index()] else { return };
        if read_tag(port.field, frame).is_some_and(|tag| port.tags.contains(&tag)) {
            let untagged = (0..).find(|tag| !port.tags.contains(tag));
            write_tag(port.field, frame, untagged.unwrap_or(0));
        }
    }

    /// A frame from a core port that has no label of ours.
    pub fn take(&self, packet: &mut Packet<impl Io>) -> Verdict {
        let port = self.ports[packet.port.index()].as_ref().ok_or(DropReason::Malformed)?;
        let (top, cycle) = untag(port, packet)?;
        let (out, booking) = relay::pass_on(packet, top, (cycle, false))?;
        Ok((out, Onward::Cycle(booking)))
    }

    /// Turns the label of a frame for a TCQF port into its tag. If the next hop's address is not
    /// known, the frame stays as it is.
    pub fn tag(
        &self,
        ways: &Ways,
        out: PortId,
        cycle: Cycle,
        frame: &mut impl Frame,
    ) -> Outcome<()> {
        let port = self.ports[out.index()].as_ref().ok_or(DropReason::WrongPort)?;
        let tag = port.tags[cycle.0.rem_euclid(port.tags.len() as i64) as usize];
        let stack = &frame.bytes()[HEADER..];
        // A tag has no room for a service, and an IP header none for a path.
        let top = match label::parse_top(stack) {
            Some((Kind::Cyclic, top)) if top.bottom || port.field == TagField::Tc => top,
            _ => return Err(DropReason::WrongPort),
        };
        let packet = label::payload(stack).ok_or(DropReason::Malformed)?;
        let header = ip::Header::parse(packet).ok_or(DropReason::Malformed)?;
        let way = ways.planned(out)?;
        let to = port.mac.or_else(|| ways.routes().resolve(out, None, header.destination()).ok());
        let to = to.ok_or(DropReason::NoNeighbour)?;
        let (inner_type, padding) = (header.ether_type(), packet.len() - header.length());
        let null = NULL_LABELS[usize::from(inner_type == ethernet::IPV6)];
        let link = Entry::parse(&stack[label::SIZE..]).filter(|_| !top.bottom);
        frame.truncate(frame.bytes().len() - padding);
        let entry = |label| Entry { label, class: tag, bottom: top.bottom, ttl: top.ttl };
        let outer_type = match (port.field, port.next_label, link) {
            (TagField::Dscp, ..) => {
                frame.trim_front(label::SIZE);
                ip::lower_ttl(&mut frame.bytes_mut()[HEADER..], top.ttl);
                ip::set_dscp(&mut frame.bytes_mut()[HEADER..], tag);
                inner_type
            }
            (TagField::Tc, None, Some(link)) => {
                frame.trim_front(label::SIZE);
                Entry { bottom: link.bottom, ..entry(link.label) }
                    .emit(&mut frame.bytes_mut()[HEADER..]);
                ethernet::MPLS
            }
            (TagField::Tc, label, _) => {
                entry(label.unwrap_or(null)).emit(&mut frame.bytes_mut()[HEADER..]);
                ethernet::MPLS
            }
        };
        ethernet::emit(frame.bytes_mut(), &to, &way.interface.mac, outer_type);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixture::{frame, ways};
    use ldn_api::source::Source;

    #[test]
    fn only_a_packet_in_a_cycle_leaves_with_a_tag() {
        let text = "version = 1\nname = 'r'\ncycle = '100us'\nclock.mode = 'tai'\nport = [\
            { name = 'c', role = 'core', rate = '1Gbps', \
            tcqf = { field = 'tc', tags = [5, 6, 7], map = [2, 3, 1], mac = '02:00:00:00:00:07' } }]";
        let tags = Tags::new(&Config::parse(&Source::new("", text)).unwrap());
        let (port, mut frame) = (PortId(0), frame(&[0xf000_0109]));
        tags.tag(&ways(), port, Cycle(10), &mut frame).unwrap();
        assert_eq!(read_tag(TagField::Tc, frame.bytes()), Some(6));
        tags.bleach(port, frame.bytes_mut());
        assert_eq!(read_tag(TagField::Tc, frame.bytes()), Some(0));
    }
}
