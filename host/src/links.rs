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
    /// What sort of software device it is, such as `bridge` or `veth`. Empty for a card.
    pub kind: String,
    /// The receive queues that it was made with.
    pub most_queues: u32,
    pub counts: Counts,
    /// The index of the bridge, bond or the like that it is a member of.
    pub(crate) master: Option<u32>,
    /// The index of the interface that it is built on.
    pub(crate) lower: Option<u32>,
    /// The attributes of its kind, and of its membership.
    pub(crate) details: Vec<u8>,
    pub(crate) membership: Vec<u8>,
}

/// What an interface's driver has counted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counts {
    pub received: u64,
    /// Frames for which the card had no room.
    pub missed: u64,
    /// Frames that the kernel had no use for. The ice driver counts its missed ones here.
    pub dropped: u64,
    /// Frames that came with a wrong checksum or length.
    pub damaged: u64,
    /// Frames that the card failed to send.
    pub tx_errors: u64,
    /// Packets that the kernel dropped on their way out.
    pub tx_dropped: u64,
}

impl Counts {
    /// From a `struct rtnl_link_stats64`.
    fn parse(bytes: &[u8]) -> Self {
        let at =
            |index: usize| bytes.as_chunks().0.get(index).map_or(0, |it| u64::from_ne_bytes(*it));
        Self {
            received: at(0),
            // Overruns, and FIFO errors or missed frames, of which igb's first include the second.
            missed: at(11) + at(14).max(at(15)),
            dropped: at(6),
            damaged: at(10) + at(12) + at(13),
            tx_errors: at(5),
            tx_dropped: at(7),
        }
    }
}

/// The value of the attribute of one kind.
pub(crate) fn attribute(attributes: &[u8], kind: u16) -> Option<Vec<u8>> {
    let found = NlasIterator::new(attributes).flatten().find(|it| it.kind() == kind)?;
    Some(found.value().to_vec())
}

pub(crate) fn word(value: &[u8]) -> Option<u32> {
    value.first_chunk().copied().map(u32::from_ne_bytes)
}

fn text(value: &[u8]) -> String {
    String::from_utf8_lossy(value).trim_end_matches('\0').into()
}

impl Link {
    /// Only the attributes that we need are decoded. A full decoder refuses the whole message
    /// when a newer kernel lengthens any attribute, and the port would seem to be gone.
    pub fn parse(message: &Message) -> Option<Self> {
        let (header, attributes) = message.payload.split_first_chunk::<IFINFOMSG>()?;
        let up = (libc::IFF_UP | libc::IFF_LOWER_UP) as u32;
        let mut link = Self {
            index: word(&header[4..])?,
            is_ethernet: u16::from_ne_bytes([header[2], header[3]]) == libc::ARPHRD_ETHER,
            is_up: word(&header[8..])? & up == up,
            ..Self::default()
        };
        let mut is_lower_elsewhere = false;
        for each in NlasIterator::new(attributes).flatten() {
            let value = each.value();
            match each.kind() {
                libc::IFLA_IFNAME => link.name = text(value),
                libc::IFLA_ADDRESS => link.mac = Mac(value.try_into().unwrap_or_default()),
                libc::IFLA_MTU => link.mtu = word(value)?,
                libc::IFLA_NUM_RX_QUEUES => link.most_queues = word(value)?,
                libc::IFLA_STATS64 => link.counts = Counts::parse(value),
                libc::IFLA_MASTER => link.master = word(value),
                libc::IFLA_LINK => link.lower = word(value),
                libc::IFLA_LINK_NETNSID => is_lower_elsewhere = true,
                libc::IFLA_LINKINFO => {
                    let part = |kind| attribute(value, kind).unwrap_or_default();
                    link.kind = text(&part(libc::IFLA_INFO_KIND));
                    link.details = part(libc::IFLA_INFO_DATA);
                    link.membership = part(libc::IFLA_INFO_SLAVE_DATA);
                }
                _ => {}
            }
        }
        link.lower = link.lower.filter(|_| !is_lower_elsewhere);
        Some(link)
    }

    /// Whether both stand alike among the other interfaces.
    pub fn is_placed_like(&self, other: &Self) -> bool {
        (&self.name, self.is_up, self.master) == (&other.name, other.is_up, other.master)
    }
}

/// All of them.
pub fn links(netlink: &mut Netlink) -> io::Result<Vec<Link>> {
    netlink.dump(libc::RTM_GETLINK, &[0; IFINFOMSG], |links: &mut Vec<Link>, message| {
        links.extend(Link::parse(&message))
    })
}
