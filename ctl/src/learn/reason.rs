//! Why traffic is in no flow.

use serde::Serialize;

use super::survey::STREAMS;

/// In the order of the report: what a user is likeliest to miss comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Reason {
    TooManyStreams,
    Unsized,
    Tagged,
    Oversize,
    Fragments,
    Options,
    Snapped,
    LinkType,
    TooFew,
    NoRate,
    ForThisMachine,
    Filtered,
    SeenTwice,
    Broadcast,
    NotRouted,
    Labelled,
    Unmatchable,
    Malformed,
    Neighbours,
    Lldp,
    SpanningTree,
    LinkControl,
}

impl Reason {
    pub fn explain(self) -> String {
        match self {
            Self::TooManyStreams => {
                return format!(
                    "beyond the limit of {} streams; narrow it with --source or --destination",
                    ldn_api::units::grouped(STREAMS as u64)
                );
            }
            Self::Oversize => {
                return format!(
                    "larger than {}B, which no flow carries; if the capturing host merged packets, turn off its gro, gso and tso",
                    ldn_api::limits::PACKET_BYTES
                );
            }
            Self::Unsized => "the description gives no address, or no format or bandwidth that tells a rate; learn from a capture",
            Self::Tagged => "IP with two VLAN tags, which no IP flow takes; --as-frames bridges it",
            Self::Fragments => "IP fragments, which have no ports to match; send smaller datagrams",
            Self::Options => "IP options, which only the kernel handles",
            Self::Snapped => "cut short within their headers; capture with a larger snap length",
            Self::LinkType => "from a link that is not Ethernet, Linux cooked or raw IP",
            Self::TooFew => "too few packets to tell a rate; capture for longer",
            Self::NoRate => "their time stamps give no rate that a flow can have",
            Self::ForThisMachine => "addressed to this machine itself",
            Self::Filtered => "not chosen by --source, --destination or --only",
            Self::SeenTwice => "the same streams again, on another interface or on their way out",
            Self::Broadcast => "IP broadcast, which routers do not forward",
            Self::NotRouted => "IP that stays on its link, by its addresses or its TTL",
            Self::Labelled => "MPLS or LDN's probes, which pass between routers; capture at an edge",
            Self::Unmatchable => "frames that no flow can match: no EtherType, or VLAN 4095",
            Self::Malformed => "malformed",
            Self::Neighbours => "ARP and neighbour discovery, which stay on their link",
            Self::Lldp => "LLDP, which stays on its link",
            Self::SpanningTree => "spanning tree, which stays on its link",
            Self::LinkControl => "other control of the link, such as LACP, IGMP or PTP's peer delay",
        }
        .into()
    }
}
