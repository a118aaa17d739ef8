//! The host's own addresses.

use std::io;
use std::net::IpAddr;

use ldn_host::netlink::Netlink;
use netlink_packet_route::RouteNetlinkMessage;
use netlink_packet_route::address::AddressAttribute;

use super::updates::decode;

const IFADDRMSG: usize = 8;

pub struct OwnAddress {
    pub ifindex: u32,
    pub address: IpAddr,
    pub prefix_length: u8,
}

pub fn own_addresses(netlink: &mut Netlink) -> io::Result<Vec<OwnAddress>> {
    netlink.dump(libc::RTM_GETADDR, &[0; IFADDRMSG], |addresses: &mut Vec<OwnAddress>, message| {
        let Some(RouteNetlinkMessage::NewAddress(message)) = decode(&message) else { return };
        // On a point-to-point link, `Address` is the peer's.
        let ranked = message.attributes.iter().filter_map(|attribute| match attribute {
            AddressAttribute::Local(address) => Some((0, *address)),
            AddressAttribute::Address(address) => Some((1, *address)),
            _ => None,
        });
        let (ifindex, prefix_length) = (message.header.index, message.header.prefix_len);
        addresses.extend(ranked.min().map(|(_, address)| OwnAddress {
            ifindex,
            address,
            prefix_length,
        }));
    })
}
