//! Who is at the other end of a core port.

use ldn_api::net::Mac;

use crate::wire::Name;

/// What the packet path needs to know about the other end of a core port.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Peer {
    /// Absent while nothing may be sent to it.
    pub mac: Option<Mac>,
    /// Absent while its labels mean nothing to us.
    pub offset: Option<u16>,
    /// The cycles by which a packet may be earlier than the mapping allows.
    pub leeway: u16,
    /// Its delay varies, or its mapping is the plan's. So such a packet is not marked.
    pub may_be_early: bool,
    /// The mapping cannot be vouched for, or is slower than planned, so its packets are marked.
    pub is_late: bool,
    /// The plan has slots, and it does not have our cycles. So packets for it are marked too.
    pub is_astray: bool,
    /// Its delay is longer than planned, so the packets of the rate class are marked.
    pub is_longer: bool,
    /// The port hears other routers too, so only packets from `mac` are taken.
    pub has_strangers: bool,
    /// Its probes have stopped.
    pub silent: bool,
    /// Its MTU if it packs, or else 0.
    pub packs_up_to: u16,
    /// l: from the opening of its cycle to the opening of the one that that joins here.
    pub latency: i64,
    /// d, or 0 until it is known.
    pub delay: i64,
}

/// A router whose probes reach a core port, and which is not the port's neighbour.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stranger {
    pub name: Name,
    pub mac: Mac,
    /// The probes are this router's own.
    pub is_own: bool,
}
