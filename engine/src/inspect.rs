//! Reading a frame as it is on a link, for tools that watch traffic. No packet's way leads here.

use etherparse::{IpNumber, Ipv6ExtensionSlice, LaxIpSlice};
use ldn_api::flow::Match;
use ldn_api::net::{Mac, PortRange, Prefix};

use crate::wire::ethernet::{self, Tag};
use crate::wire::label::{self, Kind};
use crate::wire::pack;

/// The cycle in a frame's label, and whether it has the late mark.
pub fn carried_cycle(frame: &[u8]) -> Option<(u16, bool)> {
    let (ethernet::MPLS, stack) = ethernet::split(frame)? else { return None };
    let (kind, top) = label::parse_top(stack)?;
    matches!(kind, Kind::Cyclic | Kind::Timed).then_some((top.cycle, top.late))
}

/// Whether a frame is a sound one that holds several packets.
pub fn is_packed(frame: &[u8]) -> bool {
    pack::is_packed(frame) && pack::Entries::parse(frame).is_some()
}

/// Whether a frame, with or without labels, holds a packet that matches. The in-port is left out,
/// and so is the VLAN of an IP packet that has labels.
pub fn holds_match(frame: &[u8], matches: &Match) -> bool {
    let found = ethernet::split(frame).and_then(|(ether_type, body)| {
        let below_labels = (ether_type == ethernet::MPLS).then(|| label::payload(body)).flatten();
        match matches.is_ethernet() {
            true => frame_matches(below_labels.unwrap_or(frame), matches),
            false if let Some(packet) = below_labels => packet_matches(packet, matches),
            false => {
                let tag = Tag::of_frame(frame);
                let (ether_type, packet) = ethernet::split(&frame[tag.map_or(0, |_| Tag::SIZE)..])?;
                let is_ours = matches!(ether_type, ethernet::IPV4 | ethernet::IPV6)
                    && tag.unwrap_or_default().vlan == matches.vlan.unwrap_or(0);
                Some(is_ours && packet_matches(packet, matches)?)
            }
        }
    });
    found == Some(true)
}

fn frame_matches(frame: &[u8], matches: &Match) -> Option<bool> {
    let (mut ether_type, mut rest) = ethernet::split(frame)?;
    let mut vlan = None;
    while matches!(ether_type, 0x8100 | 0x88a8) {
        let (&[a, b, c, d], after) = rest.split_first_chunk()?;
        vlan.get_or_insert(u16::from_be_bytes([a, b]) & 0xfff);
        (ether_type, rest) = (u16::from_be_bytes([c, d]), after);
    }
    let is = |wanted: Option<Mac>, at: usize| wanted.is_none_or(|mac| frame[at..at + 6] == mac.0);
    Some(
        is(matches.destination_mac, 0)
            && is(matches.source_mac, 6)
            && matches.vlan.is_none_or(|id| id == vlan.unwrap_or(0))
            && matches.ether_type.is_none_or(|wanted| wanted.0 == ether_type),
    )
}

fn packet_matches(packet: &[u8], matches: &Match) -> Option<bool> {
    let (ip, _) = LaxIpSlice::from_slice(packet).ok()?;
    let (dscp, flow_label) = match &ip {
        LaxIpSlice::Ipv4(v4) => (v4.header().dcp().value(), 0),
        LaxIpSlice::Ipv6(v6) => {
            (v6.header().traffic_class() >> 2, v6.header().flow_label().value())
        }
    };
    // The parser steps over an AH.
    let auth = match &ip {
        LaxIpSlice::Ipv4(v4) => v4.extensions().auth.map(|it| it.spi()),
        LaxIpSlice::Ipv6(v6) => v6.extensions().clone().into_iter().find_map(|it| match it {
            Ipv6ExtensionSlice::Authentication(auth) => Some(auth.spi()),
            _ => None,
        }),
    };
    let transport = ip.payload();
    let protocol = auth.map_or(transport.ip_number, |_| IpNumber::AUTHENTICATION_HEADER);
    let first_word = transport.payload.first_chunk().map(|it| u32::from_be_bytes(*it));
    let spi = auth.or(first_word).filter(|_| !transport.fragmented);
    let has_port = |wanted: Option<PortRange>, at: usize| {
        let port = transport.payload.get(at..).and_then(<[u8]>::first_chunk);
        let port = port.filter(|_| !transport.fragmented).map(|port| u16::from_be_bytes(*port));
        wanted.is_none_or(|range| {
            port.is_some_and(|it| (range.ends().0..=range.ends().1).contains(&it))
        })
    };
    let within = |prefix: Option<Prefix>, address| prefix.is_none_or(|it| it.contains(address));
    Some(
        within(matches.source, ip.source_addr())
            && within(matches.destination, ip.destination_addr())
            && matches.protocol.is_none_or(|it| it.0 == protocol.0)
            && matches.spi.is_none_or(|it| Some(it) == spi)
            && matches.flow_label.is_none_or(|it| it == flow_label)
            && has_port(matches.source_port, 0)
            && has_port(matches.destination_port, 2)
            && (matches.dscp.is_empty() || matches.dscp.contains(&dscp)),
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use etherparse::PacketBuilder;
    use ldn_api::net::EtherType;

    #[test]
    fn a_flow_is_found_with_and_without_its_labels() {
        let mut frame = Vec::new();
        let ip = PacketBuilder::ethernet2([2; 6], [4; 6]).ipv4([198, 18, 0, 2], [198, 18, 1, 2], 9);
        ip.udp(7, 5_000).write(&mut frame, b"data").unwrap();
        let wrap =
            |stack: &[u8], inner: &[u8]| [&[0; 12][..], &[0x88, 0x47], stack, inner].concat();
        let labelled = wrap(&[0xf0, 0, 0x72, 9, 0xe0, 0, 0x11, 0xff], &frame[14..]);
        assert_eq!([&labelled, &frame].map(|it| carried_cycle(it)), [Some((7, true)), None]);

        let mut matches = Match::default();
        matches.destination = "198.18.1.0/24".parse().ok();
        for (port, expected) in [(5_000, true), (7, false)] {
            matches.destination_port = Some(port.into());
            assert_eq!([&frame, &labelled].map(|it| holds_match(it, &matches)), [expected; 2]);
        }
        let carried = wrap(&[0xf0, 0, 0x74, 9, 0xd0, 0, 0x11, 0xff, 0, 0, 0, 1], &frame);
        let mut matches = Match::default();
        for (ether_type, expected) in [(0x0800, true), (0x88ba, false)] {
            matches.ether_type = Some(EtherType(ether_type));
            assert_eq!([&frame, &carried].map(|it| holds_match(it, &matches)), [expected; 2]);
        }
    }

    #[test]
    fn a_vlan_counts_as_a_packet_arrives_and_an_spi_also_below_labels() {
        for (protocol, header) in [(50, &[0, 0, 1, 0][..]), (51, &[59, 1, 0, 0, 0, 0, 1, 0])] {
            let mut packet = Vec::new();
            let ip = PacketBuilder::ipv4([198, 18, 0, 2], [198, 18, 1, 2], 9);
            ip.write(&mut packet, IpNumber(253), &[header, &[0; 4]].concat()).unwrap();
            packet[9] = protocol;
            let frames = [&[0x81, 0, 0xa0, 7, 8, 0][..], &[8, 0], &[0x88, 0x47, 0xf0, 0, 0x73, 9]]
                .map(|link| [&[0; 12], link, &packet].concat());
            let mut matches = Match::default();
            (matches.vlan, matches.protocol) = (Some(7), Some(ldn_api::net::Protocol(protocol)));
            for (spi, expected) in [(256, [true, false, true]), (257, [false; 3])] {
                matches.spi = Some(spi);
                assert_eq!(frames.each_ref().map(|it| holds_match(it, &matches)), expected);
            }
        }
    }
}
