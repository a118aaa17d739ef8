//! What a router owes a packet that it drops: an ICMP error, or a question by ARP or ND.

use std::io;
use std::net::{IpAddr, SocketAddr};

use etherparse::icmpv4::{self, DestUnreachableHeader};
use etherparse::{
    Icmpv4Header, Icmpv4Type, Icmpv6Header, Icmpv6Type, IpNumber, LaxIpSlice, icmpv6,
};
use ldn_engine::Trouble;
use netlink_packet_core::NLM_F_CREATE;
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourFlags, NeighbourMessage,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage};
use socket2::{Domain, Protocol, SockFilter, Socket, Type};

use super::Netlink;

/// Has the kernel resolve an address, or confirm it, as if it had a packet for it.
pub fn solicit(netlink: &mut Netlink, ifindex: u32, address: IpAddr) {
    let mut message = NeighbourMessage::default();
    let destination;
    (message.header.family, destination) = match address {
        IpAddr::V4(v4) => (AddressFamily::Inet, NeighbourAddress::Inet(v4)),
        IpAddr::V6(v6) => (AddressFamily::Inet6, NeighbourAddress::Inet6(v6)),
    };
    (message.header.ifindex, message.header.flags) = (ifindex, NeighbourFlags::Use);
    message.attributes.push(NeighbourAttribute::Destination(destination));
    // If this fails, the next packet asks again.
    let _ = netlink.tell(RouteNetlinkMessage::NewNeighbour(message), NLM_F_CREATE);
}

/// Sends ICMP errors through the kernel, which routes them and picks their source address.
pub struct Icmp {
    v4: Socket,
    /// Absent on a kernel without IPv6.
    v6: Option<Socket>,
}

impl Icmp {
    pub fn open() -> io::Result<Self> {
        let open = |domain, protocol| -> io::Result<Socket> {
            let socket = Socket::new(domain, Type::RAW.nonblocking(), Some(protocol))?;
            // We only send, so the filter keeps nothing.
            socket.attach_filter(&[SockFilter::new(
                (libc::BPF_RET | libc::BPF_K) as u16,
                0,
                0,
                0,
            )])?;
            Ok(socket)
        };
        Ok(Self {
            v4: open(Domain::IPV4, Protocol::ICMPV4)?,
            v6: open(Domain::IPV6, Protocol::ICMPV6).ok(),
        })
    }

    pub fn answer(&self, trouble: Trouble, packet: &[u8]) {
        let Some((to, message)) = error_for(trouble, packet) else { return };
        if let Some(socket) = if to.is_ipv4() { Some(&self.v4) } else { self.v6.as_ref() } {
            // There may be no route back, and ICMP promises nothing.
            let _ = socket.send_to(&message, &SocketAddr::new(to, 0).into());
        }
    }
}

/// The error and its receiver, unless RFC 1812 (4.3.2.7) or RFC 4443 (2.4) forbids one.
fn error_for(trouble: Trouble, packet: &[u8]) -> Option<(IpAddr, Vec<u8>)> {
    let (ip, _) = LaxIpSlice::from_slice(packet).ok()?;
    let (source, payload) = (ip.source_addr(), ip.payload());
    let is_error = match (payload.ip_number, payload.payload.first()) {
        (IpNumber::ICMP, kind) => !matches!(kind, Some(0 | 8 | 13 | 14)),
        (IpNumber::IPV6_ICMP, kind) => kind.is_none_or(|&kind| kind < 128),
        _ => false,
    };
    let is_nobody = source.is_unspecified() || source.is_loopback() || source.is_multicast();
    if is_error || is_nobody || ip.destination_addr().is_multicast() {
        return None;
    }
    let header = match (ip.ipv4().map(|v4| v4.header()), trouble) {
        (Some(v4), _) if v4.fragments_offset().value() != 0 => return None,
        (Some(_), Trouble::TtlExpired) => {
            let kind = Icmpv4Type::TimeExceeded(icmpv4::TimeExceededCode::TtlExceededInTransit);
            Icmpv4Header::with_checksum(kind, packet).to_bytes().to_vec()
        }
        (Some(v4), Trouble::TooBig { mtu }) if v4.dont_fragment() => {
            let cause = DestUnreachableHeader::FragmentationNeeded { next_hop_mtu: mtu };
            Icmpv4Header::with_checksum(Icmpv4Type::DestinationUnreachable(cause), packet)
                .to_bytes()
                .to_vec()
        }
        // The kernel fills in an ICMPv6 checksum.
        (None, Trouble::TtlExpired) => {
            Icmpv6Header::new(Icmpv6Type::TimeExceeded(icmpv6::TimeExceededCode::HopLimitExceeded))
                .to_bytes()
                .to_vec()
        }
        (None, Trouble::TooBig { mtu }) => {
            Icmpv6Header::new(Icmpv6Type::PacketTooBig { mtu: mtu.into() }).to_bytes().to_vec()
        }
        _ => return None,
    };
    Some((source, [&header, packet].concat()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use etherparse::PacketBuilder;

    fn icmp_from(source: [u8; 4], kind: u8) -> Vec<u8> {
        let mut packet = Vec::new();
        let builder = PacketBuilder::ipv4(source, [198, 18, 1, 2], 1).icmpv4_raw(kind, 0, [0; 4]);
        builder.write(&mut packet, &[]).unwrap();
        packet
    }

    #[test]
    fn an_error_or_a_packet_from_nobody_gets_no_error() {
        let answered = |packet: Vec<u8>| error_for(Trouble::TtlExpired, &packet).is_some();
        assert!(answered(icmp_from([198, 18, 0, 2], 8)));
        assert!(!answered(icmp_from([198, 18, 0, 2], 11)));
        assert!(!answered(icmp_from([0, 0, 0, 0], 8)));
        assert!(!answered(icmp_from([224, 0, 0, 1], 8)));
    }
}
