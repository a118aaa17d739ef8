//! What a router counts. Packets in = packets out + drops + packets queued.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

macro_rules! drop_reasons {
    ($($(#[$doc:meta])* $variant:ident = $name:literal,)*) => {
        /// Why a packet that the router had received did not leave it.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum DropReason {
            $($(#[$doc])* $variant,)*
        }

        impl DropReason {
            /// Every reason, in the order of its discriminant.
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            /// The reason's name in statistics.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }
        }
    };
}

drop_reasons! {
    /// Truncated, or with a bad header, checksum or label stack.
    Malformed = "malformed",
    /// Of a kind that the port does not take, or that its TCQF tags cannot carry.
    WrongPort = "wrong_port",
    /// Its flow was removed after it was classified.
    UnknownFlow = "unknown_flow",
    /// Larger than its flow's largest packet.
    Oversize = "oversize",
    /// Outside its flow's envelope.
    Policed = "policed",
    /// The in-port has no mapping.
    Unmapped = "unmapped",
    /// Its label is further in the future than a neighbour's can be.
    TooEarly = "too_early",
    /// Older than the backlog, or long past its budget.
    Expired = "expired",
    /// No port has its link label.
    UnknownLink = "unknown_link",
    /// No route leads to its destination through one of the router's ports.
    NoRoute = "no_route",
    /// The next hop's address is unknown, or the neighbour is refused.
    NoNeighbour = "no_neighbour",
    /// Its TTL or hop limit ran out.
    TtlExpired = "ttl_expired",
    /// Larger, with its labels, than the out-port's MTU.
    TooBig = "too_big",
    /// The out-port is down.
    LinkDown = "link_down",
    /// Its cycle's budget on the out-port was used up.
    OverCapacity = "over_capacity",
    /// Late, and punctual packets left no room.
    LateNoRoom = "late_no_room",
    /// The router's queues held as many frames as they may.
    QueueFull = "queue_full",
    /// The port's best-effort queue was longer than its time limit.
    BestEffortFull = "best_effort_full",
    /// The ring to the network card, or to another worker, was full.
    RingFull = "ring_full",
    /// Queued when CLOCK_TAI was stepped.
    ClockStep = "clock_step",
    /// No sink on its out-port has its service label.
    UnknownService = "unknown_service",
    /// Another copy came first. On a replicated flow this is the rule.
    Duplicate = "duplicate",
    /// Its sequence number is outside its flow's window.
    Rogue = "rogue",
    /// Later packets of its flow have stopped waiting for it.
    OutOfOrder = "out_of_order",
    /// Of the rate class, and its out-port has no rate reserved for its label.
    NoReservation = "no_reservation",
    /// Of the deadline class, and its out-port's queue was longer than its time limit.
    DeadlineFull = "deadline_full",
    /// Of the deadline class, and no nearer to its destination than at the last router. Or a
    /// frame or a group's packet, for a LAN from which it would enter again.
    WouldLoop = "would_loop",
    /// From a router that is not the in-port's neighbour.
    Stranger = "stranger",
}

/// One port's packets. Probes are counted apart from the rest.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Traffic {
    /// Packets of flows that arrived on the port, and probes that were dropped.
    pub received: u64,
    /// Further copies of them, made for replicas and for the branches of trees.
    pub copies: u64,
    /// Packets of flows that left by it.
    pub sent: u64,
    /// Those of `sent` that were late, here or upstream.
    pub late: u64,
    /// Those of `late` that missed their cycle on this port first.
    pub missed: u64,
    /// Those of `sent` in the rate class, and in the deadline class.
    pub rate_sent: u64,
    pub deadline_sent: u64,
    /// Packets of the deadline class for which no next hop was expected to be fast enough.
    pub over_budget: u64,
    /// Those of `sent` that shared frames, and those frames.
    pub packed_sent: u64,
    pub packed_frames_sent: u64,
    /// Frames that brought several of `received`.
    pub packed_frames_received: u64,
    /// Packets that the kernel wanted to send by the port.
    pub best_effort_received: u64,
    pub best_effort_sent: u64,
    /// Time-stamped packets of the kernel's that passed the gates by, and those over that budget.
    pub stamped_sent: u64,
    pub stamped_delayed: u64,
    pub probes_received: u64,
    pub probes_sent: u64,
    /// Packets that wait to leave by it.
    pub queued: u64,
    /// The bytes that all it sent took on the wire, and those of the cyclic class. A packed packet
    /// counts as it would alone.
    pub wire_bytes: u64,
    pub cyclic_bytes: u64,
    /// The most that the gates have let through in one cycle.
    pub fullest_cycle_bytes: u64,
}

impl std::ops::AddAssign for Traffic {
    fn add_assign(&mut self, other: Self) {
        self.received += other.received;
        self.copies += other.copies;
        self.sent += other.sent;
        self.late += other.late;
        self.missed += other.missed;
        self.rate_sent += other.rate_sent;
        self.deadline_sent += other.deadline_sent;
        self.over_budget += other.over_budget;
        self.packed_sent += other.packed_sent;
        self.packed_frames_sent += other.packed_frames_sent;
        self.packed_frames_received += other.packed_frames_received;
        self.best_effort_received += other.best_effort_received;
        self.best_effort_sent += other.best_effort_sent;
        self.stamped_sent += other.stamped_sent;
        self.stamped_delayed += other.stamped_delayed;
        self.probes_received += other.probes_received;
        self.probes_sent += other.probes_sent;
        self.queued += other.queued;
        self.wire_bytes += other.wire_bytes;
        self.cyclic_bytes += other.cyclic_bytes;
        self.fullest_cycle_bytes = self.fullest_cycle_bytes.max(other.fullest_cycle_bytes);
    }
}

/// Dropped packets by reason.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Drops([u64; DropReason::ALL.len()]);

impl Drops {
    /// Counts one more.
    #[inline]
    pub fn count(&mut self, reason: DropReason) {
        self.0[reason as usize] += 1;
    }

    /// Counts so many more.
    pub fn count_many(&mut self, reason: DropReason, packets: u64) {
        self.0[reason as usize] += packets;
    }

    /// The count for one reason.
    pub fn get(&self, reason: DropReason) -> u64 {
        self.0[reason as usize]
    }

    /// The count for all reasons.
    pub fn total(&self) -> u64 {
        self.0.iter().sum()
    }

    /// Every reason's name and count.
    pub fn by_name(&self) -> BTreeMap<String, u64> {
        DropReason::ALL.iter().map(|&reason| (reason.name().into(), self.get(reason))).collect()
    }
}

impl std::ops::AddAssign for Drops {
    fn add_assign(&mut self, other: Self) {
        self.0.iter_mut().zip(other.0).for_each(|(sum, count)| *sum += count);
    }
}

/// One flow's packets at its ingress gateway.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct FlowTraffic {
    /// Packets within the envelope.
    pub conforming: u64,
    /// Packets that were dropped for being too large or too many.
    pub policed: u64,
    /// Packets outside the envelope, which were carried within the flow's patience.
    pub excess: u64,
    /// Packets that were marked late, because they waited too long as excess or behind it.
    pub late: u64,
    /// Packets larger than `max_packet`. The kernel routes IP packets, and frames are dropped.
    pub oversize: u64,
    /// The largest of those.
    pub largest_bytes: u64,
    /// Packets that would have matched but for a VLAN tag, and were left to the kernel.
    pub tagged: u64,
    /// Packets of a flow with a service, such as a group, whose TTL is too low for some listener.
    pub low_ttl: u64,
    /// The burst that would have covered all packets at the declared rate, or 0 if its own did.
    pub needed_burst_bytes: u64,
    /// The sender's rate while it was policed, or 0 if that never lasted.
    pub needed_rate_bps: u64,
}

/// One flow's packets at its egress gateway.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct SinkTraffic {
    /// First copies.
    pub passed: u64,
    /// Those of them that had to wait for an earlier packet.
    pub held: u64,
    /// Sequence numbers that came on no path in time.
    pub lost: u64,
    /// How often the sequence began anew.
    pub resets: u64,
}
