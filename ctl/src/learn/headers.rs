//! A record's link and IP headers.
//!
//! They are read as `ebpf/bpf/key.h` reads them, so that a learned flow takes what was seen.

use std::net::IpAddr;

use etherparse::{Ipv4HeaderSlice, Ipv6HeaderSlice};
use ldn_api::net::{EtherType, Mac, Protocol};
use pcap_file::DataLink;

use super::packet::{Direction, Key, Record, Vantage};
use super::reason::Reason;

pub const IPV4: u16 = 0x0800;
pub const IPV6: u16 = 0x86dd;
const HEADER: usize = 14;
const TAG: usize = 4;
/// A sender's own capture shows its frames before the card pads them to this.
const SHORTEST_FRAME: usize = 60;

/// A record behind its link's header and its tags.
pub struct Frame<'a> {
    pub macs: [Option<Mac>; 2],
    pub vantage: Vantage,
    /// To a group, or to all.
    is_to_many: bool,
    pub tags: usize,
    pub vlan: u16,
    pub ether_type: u16,
    pub payload: &'a [u8],
    /// Of the payload before any snapping.
    pub length: usize,
}

fn field<const N: usize>(bytes: &[u8], at: usize) -> Result<[u8; N], Reason> {
    bytes.get(at..).and_then(<[u8]>::first_chunk).copied().ok_or(Reason::Snapped)
}

fn half(bytes: &[u8], at: usize) -> Result<u16, Reason> {
    field(bytes, at).map(u16::from_be_bytes)
}

impl<'a> Frame<'a> {
    pub fn parse(
        &Record { link, bytes, length, mut vantage, .. }: &Record<'a>,
    ) -> Result<Self, Reason> {
        let (mut macs, mut is_to_many) = ([None; 2], false);
        let mut cooked = |packet_type: u8, address_length: u8, address: [u8; 6]| {
            macs[0] = (address_length == 6).then_some(Mac(address));
            is_to_many = matches!(packet_type, 1 | 2);
            vantage.direction = if packet_type == 4 { Direction::Out } else { Direction::In };
        };
        let by_version = |at| field(bytes, at).map(|[it]| if it >> 4 == 6 { IPV6 } else { IPV4 });
        let (mut ether_type, mut at) = match link {
            DataLink::ETHERNET => {
                macs = [Some(Mac(field(bytes, 6)?)), Some(Mac(field(bytes, 0)?))];
                is_to_many = bytes[0] & 1 == 1;
                (half(bytes, 12)?, HEADER)
            }
            DataLink::LINUX_SLL => {
                let header: [u8; 16] = field(bytes, 0)?;
                cooked(header[1], header[5], field(bytes, 6)?);
                (half(bytes, 14)?, header.len())
            }
            DataLink::LINUX_SLL2 => {
                let header: [u8; 20] = field(bytes, 0)?;
                cooked(header[10], header[11], field(bytes, 12)?);
                vantage.interface = u32::from_be_bytes(field(bytes, 4)?);
                (half(bytes, 0)?, header.len())
            }
            DataLink::RAW | DataLink::IPV4 | DataLink::IPV6 => (by_version(0)?, 0),
            DataLink::NULL | DataLink::LOOP => (by_version(4)?, 4),
            _ => return Err(Reason::LinkType),
        };
        let (mut tags, mut vlan) = (0, 0);
        while tags < 2 && matches!(ether_type, 0x8100 | 0x88a8) {
            vlan = if tags == 0 { half(bytes, at)? & 0xfff } else { vlan };
            (ether_type, at, tags) = (half(bytes, at + 2)?, at + TAG, tags + 1);
        }
        let (payload, length) = (&bytes[at..], length.checked_sub(at).ok_or(Reason::Malformed)?);
        Ok(Self { macs, vantage, is_to_many, tags, vlan, ether_type, payload, length })
    }

    /// Refuses what is meant for the neighbour on the link, and for nobody further.
    pub fn check(&self) -> Result<(), Reason> {
        Err(match (self.ether_type, self.macs[1].map(|it| it.0)) {
            (0x0806 | 0x8035, _) => Reason::Neighbours,
            (0x88cc, _) => Reason::Lldp,
            (..0x600, _) if self.payload.starts_with(&[0x42, 0x42]) => Reason::SpanningTree,
            (_, Some([0x01, 0x00, 0x0c, 0xcc, 0xcc, 0xcd])) => Reason::SpanningTree,
            // Pause frames, LACP, 802.1X, ring redundancy, keepalives; bridges' and Cisco's groups.
            (0x8808 | 0x8809 | 0x888e | 0x88e3 | 0x9000, _)
            | (_, Some([0x01, 0x80, 0xc2, 0, 0, ..0x10] | [0x01, 0x00, 0x0c, 0xcc, 0xcc, 0xcc])) => {
                Reason::LinkControl
            }
            (0x8847 | 0x8848, _) => Reason::Labelled,
            (0x88b5, _) if self.payload.starts_with(b"LDN") => Reason::Labelled,
            (0x88b5, _) if self.payload.starts_with(b"LAN") => Reason::LinkControl,
            (..0x600, _) => Reason::Unmatchable,
            _ => return Ok(()),
        })
    }

    /// Its key and its length in a flow of whole frames.
    pub fn whole(&self) -> Result<(Key, usize), Reason> {
        let source = self.macs[0].filter(|_| self.vlan < 4_095).ok_or(Reason::Unmatchable)?;
        let (destination, ether_type) = (self.macs[1], EtherType(self.ether_type));
        let length = match HEADER + self.tags * TAG + self.length {
            // A card may pad first, and add the tag afterwards.
            ..SHORTEST_FRAME => SHORTEST_FRAME + self.tags * TAG,
            length => length,
        };
        Ok((Key::Frames { source, destination, vlan: self.vlan, ether_type }, length))
    }
}

/// An IP packet behind its extension headers.
pub struct Ip<'a> {
    pub addresses: [IpAddr; 2],
    pub protocol: Protocol,
    pub length: usize,
    pub ttl: u8,
    has_options: bool,
    is_fragment: bool,
    pub payload: &'a [u8],
}

impl<'a> Ip<'a> {
    pub fn v4(frame: &Frame<'a>) -> Result<Self, Reason> {
        let header_length = usize::from(field::<20>(frame.payload, 0)?[0] & 15) * 4;
        let payload = frame.payload.get(header_length..).ok_or(Reason::Snapped)?;
        let header = Ipv4HeaderSlice::from_slice(frame.payload).map_err(|_| Reason::Malformed)?;
        Ok(Self {
            addresses: [header.source_addr().into(), header.destination_addr().into()],
            protocol: Protocol(header.protocol().0),
            // A host that leaves segmenting to its card may leave the length to it too.
            length: match usize::from(header.total_len()) {
                0 => frame.length.max(header_length),
                length if length < header_length => return Err(Reason::Malformed),
                length => length,
            },
            ttl: header.ttl(),
            has_options: !header.options().is_empty(),
            is_fragment: header.is_fragmenting_payload(),
            payload,
        })
    }

    pub fn v6(frame: &Frame<'a>) -> Result<Self, Reason> {
        let payload = frame.payload.get(40..).ok_or(Reason::Snapped)?;
        let header = Ipv6HeaderSlice::from_slice(frame.payload).map_err(|_| Reason::Malformed)?;
        let mut ip = Self {
            addresses: [header.source_addr().into(), header.destination_addr().into()],
            protocol: Protocol(header.next_header().0),
            length: 40 + usize::from(header.payload_length()),
            ttl: header.hop_limit(),
            has_options: false,
            is_fragment: false,
            payload,
        };
        let mut extensions = 0;
        while let (Protocol(kind @ (0 | 43 | 44 | 60)), false) = (ip.protocol, ip.is_fragment) {
            let [next, words] = field(ip.payload, 0)?;
            extensions += 1;
            ip.has_options |= kind == 0 || extensions > 4;
            (ip.protocol, ip.is_fragment) = (Protocol(next), kind == 44);
            ip.payload = ip.payload.get(8 + 8 * usize::from(words)..).unwrap_or_default();
        }
        Ok(ip)
    }

    /// Refuses the protocols by which a host finds its neighbours and its groups.
    pub fn check(&self) -> Result<(), Reason> {
        match (self.protocol.0, self.payload.first().filter(|_| !self.is_fragment)) {
            (58, Some(133..=137)) => Err(Reason::Neighbours),
            (2, _) | (58, Some(130..=132 | 143)) => Err(Reason::LinkControl),
            _ => Ok(()),
        }
    }

    pub fn obstacle(&self, frame: &Frame) -> Option<Reason> {
        let is_local = |address: &IpAddr| match address {
            _ if address.is_loopback() || address.is_unspecified() => true,
            IpAddr::V4(it) => it.is_link_local() || matches!(it.octets(), [224, 0, 0, _]),
            IpAddr::V6(it) => {
                it.is_unicast_link_local() || matches!(it.segments()[0] & 0xff0f, 0xff00..=0xff02)
            }
        };
        let [source, destination] = self.addresses;
        let is_broadcast = frame.is_to_many || destination == IpAddr::from([255; 4]);
        let faults = [
            (self.addresses.iter().any(is_local) || source.is_multicast(), Reason::NotRouted),
            (is_broadcast && !destination.is_multicast(), Reason::Broadcast),
            (self.ttl <= 1 && !destination.is_multicast(), Reason::NotRouted),
            (frame.tags > 1, Reason::Tagged),
            (frame.vlan == 4_095, Reason::Unmatchable),
            (self.has_options, Reason::Options),
            (self.is_fragment && self.protocol.has_ports(), Reason::Fragments),
        ];
        faults.into_iter().find_map(|(holds, reason)| holds.then_some(reason))
    }

    pub fn ports(&self) -> Result<Option<[u16; 2]>, Reason> {
        let has_ports = self.protocol.has_ports() && !self.is_fragment;
        has_ports.then(|| Ok([half(self.payload, 0)?, half(self.payload, 2)?])).transpose()
    }
}
