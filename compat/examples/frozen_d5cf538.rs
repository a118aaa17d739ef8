//! Every type of the release d5cf538 that a program can build by a literal or match in full.
//!
//! This compiles against the release and against today's libraries, and is never edited. If it
//! stops compiling, so does somebody's program: put the addition in an `ldn_api::Extended`.

use std::collections::BTreeMap;
use std::net::IpAddr;

use ldn_api::bounds::Envelope;
use ldn_api::config::{ClockMode, PollMode, Role, TagField};
use ldn_api::control::{
    Answer, CaptureFilter, Captured, ClientError, ClockStatus, Committed, Distribution, Edit, Fate,
    FlowStatus, Flows, Frames, Lock, Mapping, MappingState, Mappings, MemberStats, Parts,
    PortStats, PortStatus, Request, Sighting, SinkStats, Stats, Status,
};
use ldn_api::counters::{FlowTraffic, SinkTraffic, Traffic};
use ldn_api::flow::{Class, Flow, Match};
use ldn_api::net::{EtherType, LinkLabel, Mac, PortId, Prefix, Protocol};
use ldn_api::part::{Part, Reservation, Sink, Topology};
use ldn_api::source::{Invalid, Text};
use ldn_api::units::{Bytes, ClockError, Nanos, Rate, Share};
use ldn_ebpf::{Stamp, Verdict};
use ldn_engine::{Event, FlowId, GroupId, Interface, Name, NextHop, RouteChange, Trouble};
use ldn_page::{Series, Timeline};
use ldn_planner::rollout::{Holdings, Live};
use ldn_planner::studies::Table;
use serde_json::Value;

fn any<T>() -> T {
    unreachable!("nothing here is run")
}

/// Builds each struct or variant from exactly these fields, of exactly these types.
macro_rules! literals {
    ($($($name:ident)::+ { $($field:tt: $type:ty),* })*) => {
        $(const _: fn() = || _ = $($name)::+ { $($field: any::<$type>()),* };)*
    };
}

literals! {
    Envelope { rate: Rate, burst: Bytes, max_packet: Bytes, min_packet: Bytes }
    CaptureFilter {
        ports: Vec<String>, flow: Option<String>, matches: Option<Match>, drops_only: bool,
        snap_bytes: Option<u16>
    }
    Sighting {
        port: u8, fate: Fate, reason: Option<String>, packet: u64, time_ns: Nanos, cycle: i64,
        into_cycle_ns: Nanos, label: Option<u16>, late: bool, length: u32, bytes: Vec<u8>
    }
    Captured { sightings: Vec<Sighting>, missed: u64 }
    Status {
        pid: u32, name: String, release: String, uptime_ns: Nanos, cycle_ns: Nanos,
        margin_ns: Nanos, hysteresis_ns: Nanos, clock_tolerance_ppm: Share, worst_wait_ns: Nanos,
        queues: u64, queue_frames: u64, poll: PollMode, clock: ClockStatus, flows: usize,
        routes: usize, ports: Vec<PortStatus>
    }
    ClockStatus {
        mode: ClockMode, lock: Lock, follows: Option<String>, hops: u8, correction_ppb: i64
    }
    PortStatus {
        name: String, role: Role, tcqf: Option<TagField>, label: LinkLabel, up: bool,
        rate_bps: Rate, mtu: u32, receive_queues: u32, native: bool, zero_copy: bool,
        best_effort: bool, planned_share_ppm: Share, routed_share_ppm: Share,
        planned_budget_bytes: Bytes, planned_reserved_bytes: Bytes, routed_budget_bytes: Bytes,
        routed_reserved_bytes: Bytes
    }
    Mappings { mappings: Vec<Mapping> }
    Mapping {
        port: String, state: MappingState, reason: Option<String>, neighbour: Option<String>,
        neighbour_mac: Option<Mac>, neighbour_label: Option<LinkLabel>,
        neighbour_lock: Option<Lock>, offset: Option<u16>, delay_ns: Option<Nanos>,
        wait_ns: Option<i64>, slack_ns: Option<i64>, remaps: u64
    }
    Flows { flows: Vec<FlowStatus> }
    FlowStatus {
        flow: Flow, port: String, per_cycle: u64, cycle_bytes: Bytes, shaping_delay_ns: Nanos,
        jitter_bound_ns: Nanos, packets: FlowTraffic
    }
    Parts { parts: Vec<Part> }
    Committed { draining_ns: Nanos }
    SinkStats { name: String, packets: SinkTraffic, members: Vec<MemberStats> }
    MemberStats { received: u64, behind: u64, dead: bool }
    Stats {
        ports: Vec<PortStats>, frames: Frames, gate_lateness_ns: Distribution, sinks: Vec<SinkStats>
    }
    PortStats {
        name: String, packets: Traffic, drops: BTreeMap<String, u64>,
        socket_drops: BTreeMap<String, u64>, forged: u64
    }
    Frames { total: usize, free: usize, receiving: usize, queued: usize, sending: usize }
    Distribution {
        count: u64, p50: Nanos, p99: Nanos, p999: Nanos, max: Nanos, buckets: Vec<(Nanos, u64)>
    }
    Invalid { key: &'static str, message: String }
    Stamp { arrived: Nanos, flow: u32 }
    Interface { mac: Mac, mtu: u16 }
    NextHop { port: PortId, via: Option<IpAddr>, mac: Option<Mac>, weight: u16 }
    Holdings { flows: BTreeMap<String, Flow>, parts: BTreeMap<String, Part> }
    Live { status: Status, mappings: Mappings, holdings: Holdings }
    Table { title: String, columns: Vec<String>, rows: Vec<Vec<Value>> }
    Series { name: &str, timeline: &Timeline, values: Box<dyn Iterator<Item = u64>> }

    PortId { 0: u8 }
    LinkLabel { 0: u16 }
    Mac { 0: [u8; 6] }
    Protocol { 0: u8 }
    EtherType { 0: u16 }
    Text { 0: Nanos }
    Nanos { 0: u64 }
    Rate { 0: u64 }
    Bytes { 0: u64 }
    Share { 0: u64 }
    ClockError { 0: i32 }
    FlowId { 0: u32 }
    GroupId { 0: u32 }

    // An enum that is `#[non_exhaustive]` may gain variants, but its variants may gain no fields.
    ClientError::Unreachable { 0: String }
    ClientError::Refused { 0: String }
    Request::MapSet { port: String, offset: u16 }
    Request::MapLearn { port: Option<String> }
    Request::FlowAdd { flow: Box<Flow> }
    Request::FlowRemove { name: String }
    Request::Stage { edits: Vec<Edit> }
    Request::Commit { dry_run: bool }
    Request::Route { destination: IpAddr }
    Request::CaptureStart { filter: Box<CaptureFilter> }
    Edit::PutFlow { flow: Box<Flow>, pause_cycles: u64 }
    Edit::RemoveFlow { name: String }
    Edit::PutPart { part: Part }
    Edit::RemovePart { key: String }
    Class::Rate { label: u16, peak: Option<Rate>, rates: Vec<Rate>, bound: Nanos }
    Class::Deadline { budget: Nanos, to: Option<u32> }
    Part::Sink { 0: Sink }
    Part::Reservation { 0: Reservation }
    Part::Topology { 0: Topology }
    Verdict::Kernel { 0: Vec<u8> }
    Verdict::Ours { 0: Stamp, 1: Vec<u8> }
    Event::NeighbourFound { port: PortId, name: Name }
    Event::NeighbourRefused { port: PortId, name: Name, cycle: Nanos }
    Event::NeighbourSilent { port: PortId }
    Event::Mapped { port: PortId, offset: u16, delay: Nanos }
    Event::Remapped { port: PortId, from: u16, to: u16 }
    Event::DelayChanged { port: PortId, from: Nanos, to: Nanos }
    Event::Clock { lock: Lock, follows: Option<PortId> }
    ldn_engine::Class::Flow { 0: FlowId }
    Trouble::TooBig { mtu: u16 }
    Trouble::Unresolved { port: PortId, address: IpAddr }
    RouteChange::Route { 0: Prefix, 1: Option<GroupId> }
    RouteChange::Group { 0: GroupId, 1: Vec<NextHop> }
    RouteChange::Neighbour { 0: PortId, 1: IpAddr, 2: Option<Mac> }
}

// These enums may gain no variant.
const _: fn(Role) = |(Role::Edge | Role::Core)| ();
const _: fn(TagField) = |(TagField::Tc | TagField::Dscp)| ();
const _: fn(Answer<u8>) = |(Answer::Ok(0..) | Answer::Error(String { .. }))| ();
const _: fn(Verdict) = |(Verdict::Kernel(_) | Verdict::Ours(..))| ();

fn main() {}
