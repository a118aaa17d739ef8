//! The sizes past which input is refused. `docs/operations.md` lists them for users.

use crate::units::Nanos;

/// Ports on one router.
pub const PORTS: usize = 64;
/// Receive queues on one port.
pub const QUEUES_PER_PORT: u32 = 64;
/// Flows on one gateway.
pub const FLOWS: usize = 131_072;
/// Links on a planned path.
pub const PATH_LINKS: usize = 32;
/// Paths that carry copies of one flow.
pub const REPLICAS: usize = 4;
/// Edge ports by which one flow leaves.
pub const LISTENERS: usize = 256;
/// The largest packet with its labels: [`PACKET_BYTES`] on the longest path, or less on a large tree.
pub const LABELLED_BYTES: u64 = PACKET_BYTES + 4 * (PATH_LINKS as u64 + 4);
/// Bytes in the name of a router or a flow.
pub const NAME_BYTES: usize = 64;
/// The largest IP packet. One frame must fit one 4 KiB page beside the kernel's headroom.
pub const PACKET_BYTES: u64 = 3_500;
/// The largest MTU of a port. Only the kernel's packets can be larger than [`PACKET_BYTES`].
pub const MTU: u32 = 16_000;
/// Cycles over which a burst may be spread.
pub const SHAPING_CYCLES: u64 = 1_000;
/// The cycles after which all slots repeat. A flow's `every` divides it.
pub const SLOT_TABLE: u64 = 720;
/// The largest `every`.
pub const EVERY: u64 = 240;
/// The longest patience of a flow.
pub const PATIENCE: Nanos = Nanos::SECOND;
/// The patience of a flow that declares none, and the packets that this is at least.
pub const DEFAULT_PATIENCE: Nanos = Nanos(50_000_000);
/// See [`DEFAULT_PATIENCE`].
pub const LEAST_PATIENCE: u64 = 4;
/// Cycles of margin.
pub const MARGIN_CYCLES: u64 = 256;
/// Cycles of backlog. A label holds 16 bits, and must tell the past from the future.
pub const BACKLOG_CYCLES: u64 = 15_000;
/// The shortest cycle.
pub const MIN_CYCLE: Nanos = Nanos(5_000);
/// The longest cycle.
pub const MAX_CYCLE: Nanos = Nanos(100_000_000);
/// Bytes in a file that a user gives us.
pub const FILE_BYTES: u64 = 64 << 20;
/// Bytes in one control request.
pub const REQUEST_BYTES: usize = 512 << 10;
/// The longest elapsed time that an egress gateway waits for. Packets carry 32 bits of nanoseconds.
pub const ELAPSED: Nanos = Nanos(2_000_000_000);
/// The sequence numbers that an egress gateway remembers for one flow.
pub const WINDOW: u64 = 1 << 16;
/// Routers in the topology of the deadline class.
pub const TOPOLOGY_ROUTERS: usize = 2_000;
/// The longest bound in the rate class. Removing a flow waits that long for its packets.
pub const RATE_BOUND: Nanos = Nanos(60_000_000_000);
/// Frames in one worker's queues.
pub const QUEUE_FRAMES: usize = 1 << 20;
/// The eighths of a worker's `queue_frames` at which a class stops adding to them. Late packets and
/// network control stop at 7, and punctual packets may take all.
pub const BEST_EFFORT_EIGHTHS: usize = 3;
/// See [`BEST_EFFORT_EIGHTHS`].
pub const DEADLINE_EIGHTHS: usize = 4;
/// See [`BEST_EFFORT_EIGHTHS`].
pub const RATE_EIGHTHS: usize = 6;
/// The same for excess, and for packets that wait for ARP or ND. Envelopes claim the rest.
pub const UNCLAIMED_EIGHTHS: usize = 4;
