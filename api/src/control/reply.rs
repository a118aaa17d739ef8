//! The router's answers. Those that are not `#[non_exhaustive]` gain fields through [`Extended`].

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::Extended;
use crate::config::{ClockMode, PollMode, Role, TagField};
use crate::counters::{FlowTraffic, SinkTraffic, Traffic};
use crate::flow::Flow;
use crate::net::{LinkLabel, Mac};
use crate::part::Part;
use crate::units::{Bytes, Nanos, Rate, Share};

/// The router at a glance.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Status {
    pub pid: u32,
    pub name: String,
    pub release: String,
    pub uptime_ns: Nanos,
    pub cycle_ns: Nanos,
    pub margin_ns: Nanos,
    pub hysteresis_ns: Nanos,
    pub clock_tolerance_ppm: Share,
    /// The longest τ of a learned mapping.
    pub worst_wait_ns: Nanos,
    /// Gated FIFOs on each port.
    pub queues: u64,
    /// The frames that can wait in one worker.
    pub queue_frames: u64,
    pub poll: PollMode,
    pub clock: ClockStatus,
    pub flows: usize,
    pub routes: usize,
    pub ports: Vec<PortStatus>,
}

/// The whole answer to [`super::Request::Status`].
pub type FullStatus = Extended<Status, MoreStatus>;

/// What has been added to [`Status`].
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct MoreStatus {
    /// The router's [`super::REVISION`].
    pub revision: u32,
    pub slow_links: Vec<SlowLink>,
    pub strangers: Vec<Stranger>,
    pub unused_ports: Vec<UnusedPort>,
    /// With aligned cycles: how far the clock is ahead of the one that it follows, once it is locked.
    pub alignment_error_ns: Option<i64>,
    /// One for each core port that hears a neighbour, if the router is aligned or its plan asks for that.
    pub alignments: Vec<Alignment>,
    pub loops: Vec<Loop>,
    pub unjoined: Vec<Unjoined>,
}

/// A flow whose group the router could not join, so that a snooping switch may withhold it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Unjoined {
    pub flow: String,
    pub cause: String,
}

/// A flow that is not delivered to a LAN, because a gateway would take it in again there.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Loop {
    pub flow: String,
    /// Our edge port on that LAN.
    pub port: String,
    /// That gateway, and its port.
    pub gateway: String,
    pub gateway_port: String,
}

/// How a link stands to aligned cycles.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Alignment {
    pub port: String,
    pub neighbour: String,
    /// Whether both routers have the same cycles. If not, and the plan has a shift, packets are
    /// marked in both directions.
    pub aligned: bool,
    /// How far our clock is ahead of the neighbour's, if both directions have the same delay.
    pub error_ns: Option<i64>,
    /// d as the aligned clocks see it.
    pub delay_ns: Option<i64>,
    /// The shift in force, and the plan's.
    pub shift: Option<i64>,
    pub planned_shift: Option<u64>,
    /// How much later the neighbour's packets could arrive. While it is negative, they are marked.
    pub slack_ns: Option<i64>,
}

/// A port that the router cannot use, and leaves to the kernel.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct UnusedPort {
    pub port: String,
    pub cause: String,
}

/// A link that is slower than the installed plan assumes. Its packets are marked late.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct SlowLink {
    /// The port that it leads to.
    pub port: String,
    pub neighbour: String,
    /// The most that l can be now, and what the plan allows.
    pub latency_ns: Nanos,
    pub planned_ns: Nanos,
}

/// A router that a core port hears and refuses, because a port has one neighbour.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Stranger {
    pub port: String,
    pub name: String,
    pub mac: Option<Mac>,
    /// The probes are this router's own, so there is a loop, or two of its ports are joined.
    pub is_own: bool,
}

/// How far the cycle clock can be trusted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Lock {
    /// It follows nobody and offers itself to nobody.
    #[default]
    Free,
    /// Others follow it.
    Reference,
    /// It follows a neighbour, and has not settled.
    Acquiring,
    /// It holds its phase to a neighbour still.
    Locked,
}

/// The cycle clock.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct ClockStatus {
    pub mode: ClockMode,
    pub lock: Lock,
    /// The port of the neighbour that it follows.
    pub follows: Option<String>,
    /// Links between it and the reference.
    pub hops: u8,
    /// The servo's correction, in parts per billion.
    pub correction_ppb: i64,
}

/// One port.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct PortStatus {
    pub name: String,
    pub role: Role,
    /// Where its packets carry their cycle, if it speaks TCQF.
    pub tcqf: Option<TagField>,
    pub label: LinkLabel,
    pub up: bool,
    pub rate_bps: Rate,
    pub mtu: u32,
    pub receive_queues: u32,
    /// Whether XDP runs in the driver.
    pub native: bool,
    pub zero_copy: bool,
    /// Whether the kernel's traffic is scheduled around the cycles.
    pub best_effort: bool,
    /// The part of each cycle that planned flows may reserve.
    pub planned_share_ppm: Share,
    pub routed_share_ppm: Share,
    pub planned_budget_bytes: Bytes,
    /// What this router's own flows hold of that budget.
    pub planned_reserved_bytes: Bytes,
    pub routed_budget_bytes: Bytes,
    pub routed_reserved_bytes: Bytes,
}

/// The mapping of every core port that has an LDN neighbour.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Mappings {
    pub mappings: Vec<Mapping>,
}

/// The whole answer to [`super::Request::MapShow`]. A reader of [`Mappings`] takes it too.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct FullMappings {
    pub mappings: Vec<Extended<Mapping, MoreMapping>>,
}

/// What has been added to [`Mapping`].
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct MoreMapping {
    /// How much longer than d the slower probes took: all but one in 200 of the last thousand.
    pub variation_ns: Option<Nanos>,
    /// The `margin` of this router that would cover that. It is 0 if the link needs none.
    pub margin_needed_ns: Option<Nanos>,
    /// The first four.
    pub strangers: Vec<Stranger>,
    pub alignment: Option<Alignment>,
    /// Whether the port is set to pack, and whether the neighbour's is. It takes both.
    pub packs: bool,
    pub neighbour_packs: bool,
}

/// Where a mapping stands.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum MappingState {
    /// No neighbour has been heard.
    #[default]
    Waiting,
    /// In use, but from too few probes or a clock that is still moving. Packets are marked late.
    Settling,
    Learned,
    /// Learned, but the neighbour's probes have stopped.
    Silent,
    /// Set by hand.
    Manual,
    /// The neighbour cannot be worked with; see the reason.
    Refused,
}

/// One core port's neighbour and mapping.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Mapping {
    pub port: String,
    pub state: MappingState,
    /// Why the neighbour is refused.
    pub reason: Option<String>,
    pub neighbour: Option<String>,
    pub neighbour_mac: Option<Mac>,
    /// The label of the neighbour's port on this link.
    pub neighbour_label: Option<LinkLabel>,
    pub neighbour_lock: Option<Lock>,
    /// What is added to the neighbour's cycle label, modulo 65,536.
    pub offset: Option<u16>,
    /// d: the delay from the neighbour to here.
    pub delay_ns: Option<Nanos>,
    /// τ: from the end of the neighbour's cycle, as it arrives, to the opening of ours.
    pub wait_ns: Option<i64>,
    /// How much later the neighbour's cycles could arrive before the mapping must move.
    pub slack_ns: Option<i64>,
    /// How often a settled mapping has moved.
    pub remaps: u64,
}

/// Every flow.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Flows {
    pub flows: Vec<FlowStatus>,
}

/// One admitted flow.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct FlowStatus {
    pub flow: Flow,
    /// The port on which its room is reserved.
    pub port: String,
    pub per_cycle: u64,
    pub cycle_bytes: Bytes,
    pub shaping_delay_ns: Nanos,
    pub jitter_bound_ns: Nanos,
    pub packets: FlowTraffic,
}

/// Every part.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Parts {
    pub parts: Vec<Part>,
}

/// What a commit leaves behind.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Committed {
    /// How long packets of the flows as they were may still be waiting in this router.
    pub draining_ns: Nanos,
}

/// The egress gateway's view of one flow.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct SinkStats {
    pub name: String,
    pub packets: SinkTraffic,
    /// One for each path, in the plan's order.
    pub members: Vec<MemberStats>,
}

/// One path of a replicated flow.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct MemberStats {
    pub received: u64,
    /// The packets that have come on other paths since its last.
    pub behind: u64,
    /// Whether that is more than its delay explains.
    pub dead: bool,
}

/// The counters since the router started.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Stats {
    pub ports: Vec<PortStats>,
    pub frames: Frames,
    /// How long after the start of its cycle each gate with packets behind it was served.
    pub gate_lateness_ns: Distribution,
    pub sinks: Vec<SinkStats>,
}

impl Stats {
    /// Whether packets in = out + dropped + queued, and every frame is accounted for.
    ///
    /// Workers are counted one after the other. With several, this can be false for a moment.
    pub fn is_balanced(&self) -> bool {
        let sum = |count: fn(&PortStats) -> u64| self.ports.iter().map(count).sum::<u64>();
        let came = sum(|port| {
            port.packets.received + port.packets.copies + port.packets.best_effort_received
        });
        let went = sum(|port| {
            port.packets.sent + port.packets.best_effort_sent + port.drops.values().sum::<u64>()
        });
        let Frames { total, free, receiving, queued, sending } = self.frames;
        came == went + sum(|port| port.packets.queued)
            && total == free + receiving + queued + sending
    }
}

/// One port's counters.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct PortStats {
    pub name: String,
    pub packets: Traffic,
    /// Packets that the router received and dropped, by reason.
    pub drops: BTreeMap<String, u64>,
    /// Packets that the kernel dropped on their way to or from the router, by reason.
    pub socket_drops: BTreeMap<String, u64>,
    /// Labelled packets and probes that arrived on an edge port, and were left to the kernel.
    pub forged: u64,
}

/// Where the packet buffers are. The last four add up to the first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Frames {
    pub total: usize,
    pub free: usize,
    pub receiving: usize,
    pub queued: usize,
    pub sending: usize,
}

/// A histogram of times.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Distribution {
    pub count: u64,
    pub p50: Nanos,
    pub p99: Nanos,
    pub p999: Nanos,
    pub max: Nanos,
    /// Each occupied bucket's highest value and its count, lowest first.
    pub buckets: Vec<(Nanos, u64)>,
}
