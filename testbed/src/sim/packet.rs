//! Real frames, each with a note of where it came from.

use std::net::IpAddr;

use etherparse::{NetSlice, PacketBuilder, SlicedPacket, TransportSlice};
use ldn_api::net::Mac;
use ldn_api::units::{Bytes, Nanos};
use ldn_engine::Frame;

use super::frame::Tagged;
use crate::pacer::Sending;
use crate::scenario::{Class, Contestant, Header, NodeId, Scenario};

const TTL: u8 = 64;
/// What AF_XDP leaves in front of a packet.
const HEADROOM: usize = 256;

#[derive(Clone, Copy, Debug)]
pub struct Tag {
    pub flow: usize,
    pub sequence: u64,
    pub payload: Bytes,
    pub due: Nanos,
    /// When it reached its ingress gateway, and when that sent it on.
    pub entered: Nanos,
    pub released: Option<Nanos>,
}

/// A probe has no tag.
pub type Packet = Tagged<Option<Tag>>;

/// An Ethernet frame with a UDP packet to `port`.
pub fn udp_frame(from: IpAddr, to: IpAddr, port: u16, payload: &[u8], out: &mut Vec<u8>) {
    datagram((from, to, port), TTL, payload, out);
}

fn datagram((from, to, port): (IpAddr, IpAddr, u16), ttl: u8, payload: &[u8], out: &mut Vec<u8>) {
    let ethernet = PacketBuilder::ethernet2([2; 6], [2; 6]);
    let v6 = |address: IpAddr| if let IpAddr::V6(v6) = address { v6.octets() } else { [0; 16] };
    let ip = match (from, to) {
        (IpAddr::V4(from), IpAddr::V4(to)) => ethernet.ipv4(from.octets(), to.octets(), ttl),
        _ => ethernet.ipv6(v6(from), v6(to), ttl),
    };
    out.clear();
    ip.udp(port, port).write(out, payload).expect("a payload fits a packet");
}

/// Makes the flows' packets, and checks them when they arrive.
pub struct Packets {
    /// Each flow's addresses and port.
    flows: Vec<(IpAddr, IpAddr, u16)>,
    payload: Vec<u8>,
    scratch: Vec<u8>,
}

impl Packets {
    pub fn new(scenario: &Scenario) -> Self {
        let address = |host, ipv6| scenario.host_address(host, ipv6);
        let flows = scenario.flows.iter().map(|it| {
            (address(it.from, it.ipv6), it.group.unwrap_or(address(it.to, it.ipv6)), it.port)
        });
        Self { flows: flows.collect(), payload: Vec::new(), scratch: Vec::new() }
    }

    pub fn make(
        &mut self,
        scenario: &Scenario,
        flow: usize,
        sequence: u64,
        sending: Sending,
    ) -> Packet {
        let Sending { due, at: entered, payload } = sending;
        self.payload.clear();
        self.payload.extend(scenario.flows[flow].header.iter().flat_map(Header::bytes));
        match &scenario.flows[flow].stream {
            Some(stream) => self.payload.extend(stream.payload(sequence)),
            None => self.payload.resize(payload.0 as usize, sequence as u8),
        }
        match scenario.flows[flow].is_ethernet() {
            true => self.scratch.clone_from(&self.payload),
            false => datagram(
                self.flows[flow],
                scenario.flows[flow].ttl(),
                &self.payload,
                &mut self.scratch,
            ),
        }
        let mut packet = Packet::new(HEADROOM, self.scratch.len());
        packet.bytes_mut().copy_from_slice(&self.scratch);
        packet.tag = Some(Tag { flow, sequence, payload, due, entered, released: None });
        packet
    }

    /// Whether `host` would take the packet, and each router has taken one off its TTL.
    pub fn is_intact(
        &self,
        packet: &Packet,
        scenario: &Scenario,
        host: NodeId,
        contestant: Contestant,
    ) -> bool {
        let Some(tag) = packet.tag else { return false };
        let flow = &scenario.flows[tag.flow];
        let replayed = flow.stream.as_ref().map(|stream| stream.payload(tag.sequence));
        if flow.is_ethernet() {
            let is_made = |header: Header| {
                let body = packet.bytes().strip_prefix(&header.bytes()[..]);
                packet.length() == tag.payload.0
                    && body.is_some_and(|it| it.iter().all(|&it| it == tag.sequence as u8))
            };
            return host == flow.to
                && flow.header.map_or(replayed == Some(packet.bytes()), is_made);
        }
        let Ok(sliced) = SlicedPacket::from_ethernet(packet.bytes()) else { return false };
        let Some(TransportSlice::Udp(udp)) = &sliced.transport else { return false };
        let ttl = match &sliced.net {
            Some(NetSlice::Ipv4(ip))
                if ip.header().to_header().calc_header_checksum()
                    == ip.header().header_checksum() =>
            {
                ip.header().ttl()
            }
            Some(NetSlice::Ipv6(ip)) => ip.header().hop_limit(),
            _ => return false,
        };
        // The simulated kernel passes frames on as they are.
        let rewritten = contestant != Contestant::Ldn
            || flow.class == Class::BestEffort
            || (packet.bytes()[..6] == flow.group.map_or(scenario.host_mac(host), Mac::of_group).0
                && ([&flow.path].into_iter().chain(&flow.replica_paths).any(|path| {
                    usize::from(flow.ttl() - ttl) == if flow.keep_ttl { 0 } else { path.len() - 2 }
                }) || flow.class == Class::Deadline
                    || (flow.class == Class::Routed && !scenario.events.is_empty())));
        let payload = udp.payload();
        host == flow.to
            && rewritten
            && packet.length() == 14 + flow.packet(tag.payload).0
            && replayed.map_or(
                [payload.first(), payload.last()] == [Some(&(tag.sequence as u8)); 2],
                |sent| sent == payload,
            )
    }
}
