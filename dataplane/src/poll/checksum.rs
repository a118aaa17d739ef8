//! Finishing the checksum that a sender on this machine has left to a card that it does not have.
//!
//! Such a packet carries only the sum of its pseudo-header. The kernel knows that by a flag, which
//! AF_XDP loses. If a finished checksum happens to equal that sum, finishing it again changes nothing.

use std::net::IpAddr;

use etherparse::checksum::Sum16BitWords;
use etherparse::{IpNumber, NetSlice, SlicedPacket};

pub fn finish(frame: &mut [u8]) {
    if let Some((at, checksum)) = owed(frame) {
        frame[at..at + 2].copy_from_slice(&checksum.to_ne_bytes());
    }
}

/// The place and the value of a checksum of TCP or UDP that is unfinished.
fn owed(frame: &[u8]) -> Option<(usize, u16)> {
    let net = SlicedPacket::from_ethernet(frame).ok()?.net?;
    let addresses: [IpAddr; 2] = match &net {
        NetSlice::Ipv4(ip) => [ip.header().source().into(), ip.header().destination().into()],
        NetSlice::Ipv6(ip) => [ip.header().source().into(), ip.header().destination().into()],
        _ => return None,
    };
    let payload = net.ip_payload_ref().filter(|payload| !payload.fragmented)?;
    let (segment, protocol) = (payload.payload, payload.ip_number);
    let field = match protocol {
        IpNumber::UDP => 6,
        IpNumber::TCP => 16,
        _ => return None,
    };
    let rest = Sum16BitWords::new()
        .add_2bytes([0, protocol.0])
        .add_2bytes((segment.len() as u16).to_be_bytes());
    let pseudo = addresses.iter().fold(rest, |mut sum, address| match address {
        IpAddr::V4(v4) => sum.add_4bytes(v4.octets()),
        IpAddr::V6(v6) => sum.add_16bytes(v6.octets()),
    });
    let is_unfinished =
        segment.get(field..)?.starts_with(&(!pseudo.ones_complement()).to_ne_bytes());
    let at = segment.as_ptr().addr() - frame.as_ptr().addr() + field;
    is_unfinished
        .then(|| (at, Sum16BitWords::new().add_slice(segment).to_ones_complement_with_no_zero()))
}

#[cfg(test)]
mod tests {
    use etherparse::PacketBuilder;

    use super::*;

    #[test]
    fn only_the_sum_of_the_pseudo_header_is_taken_for_unfinished() {
        let mut right = Vec::new();
        let ip = PacketBuilder::ethernet2([2; 6], [4; 6]).ipv4([0, 1, 0, 2], [0, 3, 0, 4], 9);
        ip.udp(1, 2).write(&mut right, b"odd").unwrap();
        right.extend([0xee; 15]);
        for field in 0..=u16::MAX {
            let mut frame = right.clone();
            frame[40..42].copy_from_slice(&field.to_be_bytes());
            let expected = if field == 1 + 2 + 3 + 4 + 17 + 11 { &right } else { &frame }.clone();
            finish(&mut frame);
            assert_eq!(frame, expected, "{field}");
        }
    }
}
