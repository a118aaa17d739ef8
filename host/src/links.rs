//! The host's interfaces, as netlink describes them.

use std::io;

use ldn_api::net::Mac;
use netlink_packet_core::NlasIterator;

use crate::netlink::{Message, Netlink};

const IFINFOMSG: usize = 16;

/// One interface.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Link {
    pub index: u32,
    pub name: String,
    pub is_ethernet: bool,
    /// Up, and with a carrier.
    pub is_up: bool,
    pub mac: Mac,
    pub mtu: u32,
    /// Packets that the kernel dropped on their way out.
    pub tx_dropped: u64,
}

impl Link {
    /// Only the attributes that we need are decoded. A full decoder refuses the whole message
    /// when a newer kernel lengthens any attribute, and the port would seem to be gone.
    pub fn parse(message: &Message) -> Option<Self> {
        let (header, attributes) = message.payload.split_first_chunk::<IFINFOMSG>()?;
        let word = |at: usize| header[at..].first_chunk().map_or(0, |it| u32::from_ne_bytes(*it));
        let up = (libc::IFF_UP | libc::IFF_LOWER_UP) as u32;
        let mut link = Self {
            index: word(4),
            is_ethernet: u16::from_ne_bytes([header[2], header[3]]) == libc::ARPHRD_ETHER,
            is_up: word(8) & up == up,
            ..Self::default()
        };
        for attribute in NlasIterator::new(attributes).flatten() {
            let value = attribute.value();
            match attribute.kind() {
                libc::IFLA_IFNAME => {
                    link.name = String::from_utf8_lossy(value).trim_end_matches('\0').into()
                }
                libc::IFLA_ADDRESS => link.mac = Mac(value.try_into().unwrap_or_default()),
                libc::IFLA_MTU => link.mtu = u32::from_ne_bytes(*value.first_chunk()?),
                // The eighth counter of struct rtnl_link_stats64.
                libc::IFLA_STATS64 => {
                    link.tx_dropped = u64::from_ne_bytes(*value.as_chunks().0.get(7)?)
                }
                _ => {}
            }
        }
        Some(link)
    }
}

/// All of them.
pub fn links(netlink: &mut Netlink) -> io::Result<Vec<Link>> {
    netlink.dump(libc::RTM_GETLINK, &[0; IFINFOMSG], |links: &mut Vec<Link>, message| {
        links.extend(Link::parse(&message))
    })
}
