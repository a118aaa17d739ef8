//! Which stream a packet belongs to, and the length that a gateway would charge for it.

use std::net::IpAddr;
use std::time::Duration;

use ldn_api::flow::Match;
use ldn_api::limits;
use ldn_api::net::{EtherType, Mac, Protocol};
use pcap_file::DataLink;

use super::headers::{Frame, IPV4, IPV6, Ip};
use super::reason::Reason;

/// Ports from here on are handed out by a host, afresh whenever a program starts.
const EPHEMERAL: u16 = 32_768;
pub const TCP: Protocol = Protocol(6);

/// In the order in which they are believed: a router polices what comes in.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Direction {
    In,
    #[default]
    Unknown,
    Out,
}

/// Where a packet was seen. A capture of several interfaces can have it at more than one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Vantage {
    pub direction: Direction,
    pub interface: u32,
}

/// A packet as it was captured.
pub struct Record<'a> {
    pub time: Duration,
    pub link: DataLink,
    pub bytes: &'a [u8],
    /// Before any snapping, and with no FCS.
    pub length: usize,
    pub vantage: Vantage,
    /// Whether its frame is addressed to this machine, if it was heard here.
    pub is_for_us: Option<bool>,
}

/// What the packets of a stream share. Different keys give different matches.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Key {
    Ip {
        source: IpAddr,
        destination: IpAddr,
        protocol: Protocol,
        ports: [Option<u16>; 2],
        vlan: u16,
    },
    /// A cooked capture has no destination address.
    Frames { source: Mac, destination: Option<Mac>, vlan: u16, ether_type: EtherType },
}

impl Key {
    /// Whether its packets are for whoever listens.
    pub fn is_to_many(self) -> bool {
        match self {
            Self::Ip { destination, .. } => destination.is_multicast(),
            Self::Frames { destination, .. } => destination.is_none_or(|mac| mac.0[0] & 1 == 1),
        }
    }

    pub fn matches(self) -> Match {
        let mut it = Match::default();
        match self {
            Self::Ip { source, destination, protocol, ports, vlan } => {
                (it.source, it.destination) = (Some(source.into()), Some(destination.into()));
                (it.protocol, it.vlan) = (Some(protocol), (vlan != 0).then_some(vlan));
                [it.source_port, it.destination_port] = ports.map(|port| port.map(Into::into));
            }
            Self::Frames { source, destination, vlan, ether_type } => {
                (it.source_mac, it.destination_mac) = (Some(source), destination);
                (it.vlan, it.ether_type) = ((vlan != 0).then_some(vlan), Some(ether_type));
            }
        }
        it
    }
}

pub struct Packet<'a> {
    pub key: Key,
    pub vantage: Vantage,
    /// Why no flow can take it, where its stream is worth naming all the same.
    pub obstacle: Option<Reason>,
    /// Of the IP packet in an IP stream, and of the frame in any other.
    pub length: usize,
    /// Source and destination.
    pub macs: [Option<Mac>; 2],
    pub addresses: Option<[IpAddr; 2]>,
    pub is_tagged: bool,
    pub ttl: Option<u8>,
    /// What its frame carries, or its UDP datagram, as far as that was captured.
    pub content: Content<'a>,
}

#[derive(Clone, Copy)]
pub enum Content<'a> {
    Frame(EtherType, &'a [u8]),
    /// With the destination port.
    Udp(u16, &'a [u8]),
    Other,
}

/// The ports that will be the same when the sender has been restarted.
fn lasting(protocol: Protocol, [source, destination]: [u16; 2]) -> [Option<u16>; 2] {
    let is_reply = destination >= EPHEMERAL && (protocol == TCP || source < 1_024);
    match source {
        EPHEMERAL.. => [None, Some(destination)],
        _ => [Some(source), (!is_reply).then_some(destination)],
    }
}

/// How packets are put into streams.
#[derive(Clone, Copy, clap::Args)]
pub struct Grouping {
    /// Declare IP traffic as Ethernet frames too, to bridge it between the routers
    #[arg(long)]
    pub as_frames: bool,
    /// Tell streams apart by ports from 32768 up as well, which change when a program restarts
    #[arg(long, conflicts_with = "as_frames")]
    exact_ports: bool,
}

impl<'a> Packet<'a> {
    pub fn parse(record: &Record<'a>, grouping: Grouping) -> Result<Self, Reason> {
        Self::dissect(record, grouping).map_err(|reason| match reason {
            Reason::Snapped if record.bytes.len() >= record.length => Reason::Malformed,
            other => other,
        })
    }

    fn dissect(record: &Record<'a>, grouping: Grouping) -> Result<Self, Reason> {
        let frame = Frame::parse(record)?;
        frame.check()?;
        let ip = match frame.ether_type {
            IPV4 => Some(Ip::v4(&frame)?),
            IPV6 => Some(Ip::v6(&frame)?),
            _ => None,
        };
        let (mut content, mut routed) =
            (Content::Frame(EtherType(frame.ether_type), frame.payload), None);
        if let Some(ip) = &ip {
            ip.check()?;
            if ip.length > frame.length {
                return Err(Reason::Malformed);
            }
            let (ports, protocol, [source, destination]) = (ip.ports()?, ip.protocol, ip.addresses);
            content = match ports.filter(|_| protocol == Protocol::UDP) {
                Some([_, port]) => Content::Udp(port, ip.payload.get(8..).unwrap_or_default()),
                None => Content::Other,
            };
            let ports = match ports {
                Some(ports) if grouping.exact_ports => ports.map(Some),
                Some(ports) => lasting(protocol, ports),
                None => [None; 2],
            };
            let key = Key::Ip { source, destination, protocol, ports, vlan: frame.vlan };
            routed = (!grouping.as_frames).then(|| ((key, ip.length), ip.obstacle(&frame)));
        }
        let ((key, length), obstacle) = match routed {
            Some(routed) => routed,
            None => (frame.whole()?, None),
        };
        Ok(Self {
            key,
            vantage: frame.vantage,
            obstacle: obstacle
                .or((length as u64 > limits::PACKET_BYTES).then_some(Reason::Oversize)),
            length,
            macs: frame.macs,
            ttl: ip.as_ref().map(|it| it.ttl),
            addresses: ip.map(|it| it.addresses),
            is_tagged: frame.tags > 0,
            content,
        })
    }
}
