//! From netlink's messages about routes, nexthop objects and neighbours to plain values.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ldn_api::net::{Mac, Prefix};
use ldn_host::netlink::Message;
use netlink_packet_core::{
    NLM_F_APPEND, NLM_F_MULTIPART, NLM_F_REPLACE, NlasIterator, ParseableParametrized,
};
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourMessage, NeighbourState,
};
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteFlags, RouteMessage, RouteNextHopFlags, RouteType, RouteVia,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage};

// From linux/rtnetlink.h and linux/nexthop.h. netlink-packet-route has no nexthop messages.
pub const RTM_NEWNEXTHOP: u16 = 104;
pub const RTM_DELNEXTHOP: u16 = 105;
pub const RTM_GETNEXTHOP: u16 = 106;
pub const NHMSG: usize = 8;
const NHA_ID: u16 = 1;
const NHA_GROUP: u16 = 2;
const NHA_BLACKHOLE: u16 = 4;
const NHA_OIF: u16 = 5;
const NHA_GATEWAY: u16 = 6;
const NHA_ENCAP: u16 = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Hop {
    pub ifindex: u32,
    pub via: Option<IpAddr>,
    pub weight: u16,
}

/// Where a route leads.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Target {
    /// None if it leads nowhere that we can follow: a blackhole, or a tunnel.
    Hops(Vec<Hop>),
    Object(u32),
}

/// A nexthop object.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Object {
    Single(Option<Hop>),
    /// Other objects and their weights.
    Group(Vec<(u32, u16)>),
}

/// What happens to the routes that share a prefix and a metric. The first is in force.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Prepend,
    Append,
    Replace,
    Delete,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Update {
    Route {
        action: Action,
        prefix: Prefix,
        metric: u32,
        target: Target,
    },
    Object(u32, Object),
    /// An address is present if it can be used.
    Neighbour {
        ifindex: u32,
        address: IpAddr,
        mac: Option<Mac>,
        is_stale: bool,
    },
    /// An entry of a bridge's forwarding table. Interfaces are given by their index.
    Station {
        bridge: u32,
        mac: Mac,
        member: Option<u32>,
    },
}

impl Update {
    pub fn parse(message: &Message) -> Option<Self> {
        if message.kind == RTM_NEWNEXTHOP {
            return object(message.payload);
        }
        let action = match message.flags {
            flags if flags & NLM_F_REPLACE != 0 => Action::Replace,
            // A dump lists routes in their order.
            flags if flags & (NLM_F_APPEND | NLM_F_MULTIPART) != 0 => Action::Append,
            _ => Action::Prepend,
        };
        match decode(message)? {
            RouteNetlinkMessage::NewRoute(message) => route(&message, action),
            RouteNetlinkMessage::DelRoute(message) => route(&message, Action::Delete),
            RouteNetlinkMessage::NewNeighbour(message) => neighbour(&message, true),
            RouteNetlinkMessage::DelNeighbour(message) => neighbour(&message, false),
            _ => None,
        }
    }
}

pub fn decode(message: &Message) -> Option<RouteNetlinkMessage> {
    RouteNetlinkMessage::parse_with_param(message.payload, message.kind).ok()
}

fn ip(address: &RouteAddress) -> Option<IpAddr> {
    match *address {
        RouteAddress::Inet(v4) => Some(v4.into()),
        RouteAddress::Inet6(v6) => Some(v6.into()),
        _ => None,
    }
}

fn hop(attributes: &[RouteAttribute], ifindex: u32, weight: u16) -> Option<Hop> {
    let mut hop = Hop { ifindex, via: None, weight };
    for attribute in attributes {
        match attribute {
            RouteAttribute::Oif(ifindex) => hop.ifindex = *ifindex,
            RouteAttribute::Gateway(address) => hop.via = ip(address),
            RouteAttribute::Via(RouteVia::Inet6(v6)) => hop.via = Some((*v6).into()),
            RouteAttribute::Encap(_) => return None,
            _ => {}
        }
    }
    Some(hop)
}

/// Only the main table counts, and only its routes that go by destination alone.
fn route(message: &RouteMessage, action: Action) -> Option<Update> {
    let header = &message.header;
    let plain = header.tos == 0
        && header.source_prefix_length == 0
        && !header.flags.contains(RouteFlags::Cloned);
    let mut address: IpAddr = match header.address_family {
        _ if header.table != libc::RT_TABLE_MAIN || !plain => return None,
        AddressFamily::Inet => Ipv4Addr::UNSPECIFIED.into(),
        AddressFamily::Inet6 => Ipv6Addr::UNSPECIFIED.into(),
        _ => return None,
    };
    let (mut metric, mut object, mut several) = (0, None, None);
    for attribute in &message.attributes {
        match attribute {
            RouteAttribute::Destination(destination) => address = ip(destination)?,
            RouteAttribute::Priority(priority) => metric = *priority,
            RouteAttribute::NhId(id) => object = Some(*id),
            RouteAttribute::MultiPath(hops) => several = Some(hops),
            _ => {}
        }
    }
    let target = match (object, several) {
        (Some(id), _) => Target::Object(id),
        _ if header.kind != RouteType::Unicast => Target::Hops(Vec::new()),
        (None, None) => Target::Hops(hop(&message.attributes, 0, 1).into_iter().collect()),
        (None, Some(hops)) => {
            let alive = hops.iter().filter(|it| !it.flags.contains(RouteNextHopFlags::Dead));
            let hops = alive
                .filter_map(|it| hop(&it.attributes, it.interface_index, u16::from(it.hops) + 1));
            Target::Hops(hops.collect())
        }
    };
    let is_link_local = matches!(address, IpAddr::V6(v6) if v6.is_unicast_link_local());
    let prefix =
        Prefix::new(address, header.destination_prefix_length).filter(|_| !is_link_local)?;
    Some(Update::Route { action, prefix, metric, target })
}

fn object(payload: &[u8]) -> Option<Update> {
    let (mut id, mut members) = (None, None);
    let mut hop = Hop { ifindex: 0, via: None, weight: 1 };
    let mut usable = true;
    for attribute in NlasIterator::new(payload.get(NHMSG..)?).flatten() {
        let value = attribute.value();
        let word = value.first_chunk().copied().map(u32::from_ne_bytes);
        match attribute.kind() {
            NHA_ID => id = word,
            NHA_OIF => hop.ifindex = word?,
            NHA_GATEWAY => {
                let v4 = <[u8; 4]>::try_from(value).map(IpAddr::from);
                hop.via = v4.or_else(|_| <[u8; 16]>::try_from(value).map(IpAddr::from)).ok();
            }
            NHA_BLACKHOLE | NHA_ENCAP => usable = false,
            // struct nexthop_grp: the id, then the weight less one, low byte first.
            NHA_GROUP => {
                let member = |&[a, b, c, d, low, high, _, _]: &[u8; 8]| {
                    (
                        u32::from_ne_bytes([a, b, c, d]),
                        u16::from_le_bytes([low, high]).saturating_add(1),
                    )
                };
                members = Some(value.as_chunks().0.iter().map(member).collect());
            }
            _ => {}
        }
    }
    Some(Update::Object(id?, members.map_or(Object::Single(usable.then_some(hop)), Object::Group)))
}

fn neighbour(message: &NeighbourMessage, exists: bool) -> Option<Update> {
    let (mut address, mut mac, mut bridge) = (None, None, None);
    for attribute in &message.attributes {
        match attribute {
            NeighbourAttribute::Destination(NeighbourAddress::Inet(v4)) => {
                address = Some((*v4).into())
            }
            NeighbourAttribute::Destination(NeighbourAddress::Inet6(v6)) => {
                address = Some((*v6).into())
            }
            NeighbourAttribute::Controller(index) => bridge = Some(*index),
            NeighbourAttribute::LinkLayerAddress(bytes) => {
                mac = bytes.as_slice().try_into().ok().map(Mac)
            }
            _ => {}
        }
    }
    if message.header.family == AddressFamily::Bridge {
        let member = exists.then_some(message.header.ifindex);
        return Some(Update::Station { bridge: bridge?, mac: mac?, member });
    }
    let state = message.header.state;
    let usable = exists
        && !matches!(
            state,
            NeighbourState::Incomplete | NeighbourState::Failed | NeighbourState::None
        );
    Some(Update::Neighbour {
        ifindex: message.header.ifindex,
        address: address?,
        mac: mac.filter(|_| usable),
        is_stale: exists && state == NeighbourState::Stale,
    })
}
