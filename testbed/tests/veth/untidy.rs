//! Frames as networks really carry them.

mod strays;

use etherparse::{LaxNetSlice, LaxSlicedPacket};

use crate::harness::*;
use crate::packets::{self, Wire};

/// `line`, with flows that match every IP packet.
pub fn greedy_gateway() -> Lab {
    let lab = Lab::up(&line_with(&["h1-r1", "r1-r2", "r2-r3", "r3-r4", "r4-h2"], "mtu = 3000"));
    for (name, everything) in [("four", "0.0.0.0/0"), ("six", "::/0")] {
        lab.sh("r1", &format!("ldnctl flow add {name} --dst {everything} --rate 1Gbps --burst 60kB --max-packet 2900B --path 2,2,2,2"));
    }
    lab
}

pub fn ipv6_addresses() -> Vec<u8> {
    ["2001:db8::2", H2_V6].map(|it| it.parse::<std::net::Ipv6Addr>().unwrap().octets()).concat()
}

/// The IP packet as it must arrive: without padding, and four routers older.
fn aged(frame: &[u8]) -> Option<Vec<u8>> {
    let mut packet = frame[14..].to_vec();
    match LaxSlicedPacket::from_ethernet(frame).ok()?.net? {
        LaxNetSlice::Ipv4(ip) => {
            let mut header = ip.header().to_header();
            header.time_to_live = header.time_to_live.checked_sub(4)?;
            header.header_checksum = header.calc_header_checksum();
            packet.truncate(header.total_len.into());
            packet[..header.header_len()].copy_from_slice(&header.to_bytes());
        }
        LaxNetSlice::Ipv6(ip) => {
            packet[7] = packet[7].checked_sub(4)?;
            packet.truncate(40 + usize::from(ip.header().payload_length()));
        }
        LaxNetSlice::Arp(_) => return None,
    }
    Some(packet)
}

/// Sends frames from h1, and checks that each is forwarded correctly or reaches r1's kernel
/// unchanged. Returns which were forwarded.
pub fn sort_out(lab: &Lab, frames: &[Vec<u8>]) -> Vec<bool> {
    let [h1, kernel, h2] = [("h1", "to-r1"), ("r1", "to-h1"), ("h2", "to-r4")]
        .map(|(node, port)| Wire::open(lab, node, port));
    let before = lab.port("r1", "to-h1").packets.received;
    for batch in frames.chunks(10) {
        batch.iter().for_each(|frame| h1.send(frame));
        sleep_ms(1);
    }
    let (mut at_kernel, mut at_h2): (Vec<_>, Vec<_>) =
        (kernel.frames().collect(), h2.frames().collect());
    let mut forwarded = Vec::new();
    for (number, frame) in frames.iter().enumerate() {
        let (plain, expected) = (frame.clone(), aged(frame));
        let unchanged = at_kernel
            .iter()
            .position(|seen| *seen == plain)
            .map(|at| at_kernel.drain(..=at).count());
        let arrived = || {
            at_h2
                .iter()
                .position(|seen| Some(&seen[14..]) == expected.as_deref())
                .map(|at| at_h2.drain(..=at).count())
        };
        assert!(unchanged.or_else(arrived).is_some(), "frame {number} vanished: {frame:02x?}");
        forwarded.push(unchanged.is_none());
    }
    assert_eq!(
        lab.port("r1", "to-h1").packets.received - before,
        forwarded.iter().filter(|&&it| it).count() as u64
    );
    forwarded
}

#[test]
fn each_kind_of_untidy_frame_gets_its_stated_treatment() {
    let lab = greedy_gateway();
    let h1 = Wire::open(&lab, "h1", "to-r1");
    let edited = |payload: &[u8], edit: fn(&mut etherparse::Ipv4Header)| {
        let packet = packets::udp_to_h2(9, payload);
        let (mut header, rest) = etherparse::Ipv4Header::from_slice(&packet).unwrap();
        edit(&mut header);
        header.set_payload_len(rest.len()).unwrap();
        header.header_checksum = header.calc_header_checksum();
        h1.frame(0x0800, &[&header.to_bytes(), rest].concat())
    };
    let ipv6 = |next: u8| {
        h1.frame(
            0x86dd,
            &[&[0x60, 0, 0, 0, 0, 8, next, 64], &ipv6_addresses()[..], &[59, 0, 1, 4, 0, 0, 0, 0]]
                .concat(),
        )
    };
    let under = |ether_type, header: &[u8]| {
        h1.frame(ether_type, &[header, &packets::udp_to_h2(9, header)].concat())
    };
    let cases = [
        ("padding", [edited(b"1", |_| {}), vec![0xee; 17]].concat(), true),
        ("jumbo", edited(&[2; 2_800], |_| {}), true),
        (
            "fragment",
            edited(b"3 and more", |ip| (ip.more_fragments, ip.dont_fragment) = (true, false)),
            true,
        ),
        ("destination options", ipv6(60), true),
        ("IPv4 options", edited(b"4", |ip| ip.options = [1, 1, 1, 0].into()), false),
        ("hop-by-hop options", ipv6(0), false),
        ("loopback source", edited(b"5", |ip| ip.source = [127, 0, 0, 1]), false),
        ("broadcast source", edited(b"6", |ip| ip.source = [198, 18, 0, 255]), false),
        ("group destination", edited(b"7", |ip| ip.destination = [239, 1, 1, 1]), false),
        ("subnet's broadcast", edited(b"8", |ip| ip.destination = [198, 18, 0, 255]), false),
        ("VLAN", under(0x8100, &[0, 7, 8, 0]), false),
        ("QinQ", under(0x88a8, &[0, 7, 0x81, 0, 0, 8, 8, 0]), false),
        ("foreign MPLS", under(0x8847, &[0, 1, 0x21, 64]), false),
    ];
    let outcomes = sort_out(&lab, &cases.clone().map(|(_, frame, _)| frame));
    for ((name, _, expected), forwarded) in cases.iter().zip(outcomes) {
        assert_eq!(forwarded, *expected, "{name}");
    }
}
