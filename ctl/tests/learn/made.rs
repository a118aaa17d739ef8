//! Packets and capture files, made to order.

use std::time::Duration;

use etherparse::PacketBuilder;
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapTsResolution, PcapWriter};
use pcap_file::pcapng::PcapNgWriter;
use pcap_file::pcapng::blocks::enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption};
use pcap_file::pcapng::blocks::interface_description::{
    InterfaceDescriptionBlock, InterfaceDescriptionOption,
};
use pcap_file::{DataLink, Endianness};

pub const MS: u64 = 1_000_000;
pub const SECOND: u64 = 1_000 * MS;
pub const SENDER: [u8; 6] = [2, 0, 0, 0, 0, 1];
const ROUTER: [u8; 6] = [2, 0, 0, 0, 0, 2];
const GROUP: [u8; 6] = [0x01, 0x0c, 0xcd, 0x04, 0, 1];

/// Each frame, with its time in nanoseconds.
pub type Frames = Vec<(u64, Vec<u8>)>;

pub fn frame(to: [u8; 6], ether_type: u16, payload: &[u8]) -> Vec<u8> {
    [&to[..], &SENDER, &ether_type.to_be_bytes(), payload].concat()
}

pub fn tagged(mut frame: Vec<u8>, vlan: u16) -> Vec<u8> {
    frame.splice(12..12, [[0x81, 0], (0x8000 | vlan).to_be_bytes()].concat());
    frame
}

pub fn udp_between(from: ([u8; 4], u16), to: ([u8; 4], u16), payload: &[u8]) -> Vec<u8> {
    let mut frame = Vec::new();
    let ip = PacketBuilder::ethernet2(SENDER, ROUTER).ipv4(from.0, to.0, 64);
    ip.udp(from.1, to.1).write(&mut frame, payload).unwrap();
    frame
}

/// An IP packet of `size` bytes, from 10.0.0.1 to a port of 10.0.1.1.
pub fn udp(port: u16, size: usize) -> Vec<u8> {
    udp_between(([10, 0, 0, 1], 40_000), ([10, 0, 1, 1], port), &vec![0; size - 28])
}

pub fn udp_v6(port: u16) -> Vec<u8> {
    let address = |last| std::net::Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, last).octets();
    let mut frame = Vec::new();
    let ip = PacketBuilder::ethernet2(SENDER, ROUTER).ipv6(address(1), address(2), 64);
    ip.udp(port, port).write(&mut frame, &[0; 52]).unwrap();
    frame
}

pub fn changed(mut frame: Vec<u8>, at: usize, bytes: &[u8]) -> Vec<u8> {
    frame[at..at + bytes.len()].copy_from_slice(bytes);
    frame
}

pub fn ber(tag: u8, value: &[u8]) -> Vec<u8> {
    let length = if value.len() < 128 { vec![] } else { vec![0x82, (value.len() >> 8) as u8] };
    [&[tag][..], &length, &[value.len() as u8], value].concat()
}

pub fn sampled_values(id: &[u8], vlan: u16) -> Vec<u8> {
    let asdu = ber(0x30, &[ber(0x80, id), ber(0x87, &[0; 64])].concat());
    let pdu = ber(0x60, &[ber(0x80, &[1]), ber(0xa2, &asdu)].concat());
    tagged(frame(GROUP, 0x88ba, &[&[0; 8], &pdu[..]].concat()), vlan)
}

pub fn goose() -> Vec<u8> {
    let fields = [ber(0x80, b"P1/LLN0$GO$gcb1"), ber(0x83, b"Trip 1"), ber(0xab, &[0; 120])];
    tagged(frame(GROUP, 0x88b8, &[&[0; 8], &ber(0x61, &fields.concat())[..]].concat()), 0)
}

pub fn rtp(to: [u8; 4], number: u64) -> Vec<u8> {
    let header = changed(vec![7; 172], 0, &[0x80, 8, (number >> 8) as u8, number as u8]);
    udp_between(([10, 0, 0, 1], 5_004), (to, 5_004), &header)
}

pub fn every(period: u64, count: u64, mut make: impl FnMut(u64) -> Vec<u8>) -> Frames {
    (0..count).map(|number| (number * period, make(number))).collect()
}

pub fn merged(streams: impl IntoIterator<Item = Frames>) -> Frames {
    let mut frames = Vec::from_iter(streams.into_iter().flatten());
    frames.sort_by_key(|(time, _)| *time);
    frames
}

/// A hundred of each, in two seconds.
pub fn streams_of(frames: impl IntoIterator<Item = Vec<u8>>) -> Frames {
    merged(frames.into_iter().map(|frame| every(20 * MS, 100, |_| frame.clone())))
}

pub fn stamp(time: u64) -> Duration {
    Duration::from_nanos(1_700_000_000 * SECOND + time)
}

pub fn pcap_with(header: PcapHeader, frames: &Frames) -> Vec<u8> {
    let mut writer = PcapWriter::with_header(Vec::new(), header).unwrap();
    for (time, frame) in frames {
        let kept = &frame[..frame.len().min(header.snaplen as usize)];
        writer
            .write_packet(&PcapPacket::new(stamp(*time), frame.len() as u32, kept).unwrap())
            .unwrap();
    }
    writer.into_inner()
}

pub fn on_link(datalink: DataLink) -> PcapHeader {
    PcapHeader { datalink, ts_resolution: PcapTsResolution::NanoSecond, ..PcapHeader::default() }
}

pub fn pcap(frames: &Frames) -> Vec<u8> {
    pcap_with(on_link(DataLink::ETHERNET), frames)
}

/// One section, in which each frame is seen on an interface for each of `flags`.
pub fn pcapng(
    order: Endianness,
    options: &[InterfaceDescriptionOption],
    flags: &[u32],
    frames: &[(u64, Vec<u8>)],
) -> PcapNgWriter<Vec<u8>> {
    let mut writer = PcapNgWriter::with_endianness(Vec::new(), order).unwrap();
    for _ in flags {
        let (linktype, options) = (DataLink::ETHERNET, options.to_vec());
        writer
            .write_pcapng_block(InterfaceDescriptionBlock { linktype, snaplen: 0, options })
            .unwrap();
    }
    for (time, frame) in frames {
        for (interface_id, &flags) in (0..).zip(flags) {
            let block = EnhancedPacketBlock {
                interface_id,
                timestamp: stamp(*time),
                original_len: frame.len() as u32,
                data: frame.into(),
                options: vec![EnhancedPacketOption::Flags(flags)],
            };
            writer.write_pcapng_block(block).unwrap();
        }
    }
    writer
}

pub fn known_streams() -> Frames {
    let others = streams_of([
        sampled_values(b"MU01", 5),
        goose(),
        tagged(frame(ROUTER, 0x8892, &changed(vec![0; 46], 0, &[0x80, 0x01])), 0),
        frame([0x01, 0x1b, 0x19, 0, 0, 0], 0x88f7, &[2; 44]),
        udp(319, 72),
        // It starts as RTP does, but nothing in it counts.
        changed(udp(6_000, 100), 42, &[0x80]),
        udp_v6(7_000),
    ]);
    merged([others, every(20 * MS, 100, |number| rtp([10, 0, 1, 1], 65_500 + number))])
}

pub fn awkward_frames() -> Vec<(&'static str, Vec<u8>)> {
    let link_local = |last| [0x01, 0x80, 0xc2, 0, 0, last];
    let plain = || udp(5_000, 100);
    vec![
        ("neighbours", frame([0xff; 6], 0x0806, &[0; 28])),
        ("neighbours", changed(changed(udp_v6(1), 20, &[58]), 54, &[135])),
        ("lldp", frame(link_local(0x0e), 0x88cc, &[0; 46])),
        ("spanning_tree", frame(link_local(0), 38, &[0x42; 46])),
        ("link_control", frame(link_local(0x0e), 0x88f7, &[0; 54])),
        ("unmatchable", frame(ROUTER, 46, &[0xfe; 46])),
        ("unmatchable", sampled_values(b"a", 4_095)),
        ("labelled", frame(ROUTER, 0x8847, &[0; 46])),
        ("not_routed", rtp([224, 0, 0, 107], 0)),
        ("broadcast", changed(plain(), 0, &[0xff; 6])),
        ("not_routed", rtp([169, 254, 0, 1], 0)),
        ("not_routed", changed(plain(), 22, &[1])),
        ("tagged", tagged(tagged(plain(), 7), 8)),
        ("unmatchable", tagged(plain(), 4_095)),
        ("options", changed(plain(), 14, &[0x46])),
        ("options", changed(changed(udp_v6(1), 20, &[0]), 54, &[17, 0])),
        ("fragments", changed(plain(), 20, &[0x20])),
        ("fragments", changed(changed(udp_v6(1), 20, &[44]), 54, &[17, 0])),
        ("oversize", udp(5_000, 3_501)),
        ("malformed", plain()[..60].to_vec()),
        ("malformed", vec![0; 9]),
    ]
}
