//! One engine, fed frames by hand. Networks of them are tested in the simulator.

mod packing;
mod tcqf;
mod unresolved;

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::collections::BTreeSet;

use etherparse::PacketBuilder;
use ldn_api::admission::Ledger;
use ldn_api::config::Config;
use ldn_api::counters::DropReason;
use ldn_api::net::{Mac, PortId};
use ldn_api::source::Source;
use ldn_api::units::Nanos;
use ldn_engine::{Class, Engine, FlowId, Frame, HeapFrame, Interface, Io, Shaper, Trouble};
use proptest::prelude::*;

thread_local! {
    static ALLOCATIONS: Cell<u64> = const { Cell::new(0) };
}

struct Counting;

// SAFETY: every call is passed on to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller keeps the contract.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        // SAFETY: the caller keeps the contract.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

const T: u64 = 100_000;
const EDGE: PortId = PortId(0);
const IN: PortId = PortId(1);
const OUT: PortId = PortId(2);
const FLOW: Class = Class::Flow(FlowId(0));

/// A cycle holds 12,500 bytes: 5,000 for planned traffic and 2,500 for routed.
const CONFIG: &str = r#"
version = 1
name = "r"
cycle = "100us"
port = [
    { name = "edge", role = "edge", rate = "1Gbps" },
    { name = "in", role = "core", rate = "1Gbps", mapping = 2 },
    { name = "out", role = "core", rate = "1Gbps", mapping = 2 },
]
route = [{ prefix = "198.18.1.0/24", port = "out" }, { prefix = "::/0", port = "out" }, { prefix = "198.18.0.0/24", port = "edge", mac = "02:00:00:00:00:09" }]
flow = [{ name = "f", destination = "198.18.1.2", rate = "50Mbps", burst = "4kB", max_packet = "1kB", path = [3, 7, 8] }]
"#;

/// Everything here has room set aside, so that only the engine could allocate.
struct Wires {
    spare: Vec<HeapFrame>,
    sent: Vec<(PortId, HeapFrame)>,
    troubles: Vec<Trouble>,
    /// The frames that it may still be given.
    free: usize,
    is_full: bool,
}

impl Io for Wires {
    type Frame = HeapFrame;

    fn allocate(&mut self, length: usize) -> Option<HeapFrame> {
        self.free = self.free.checked_sub(1)?;
        Some(HeapFrame::new(&vec![0; length]))
    }

    fn release(&mut self, frame: HeapFrame) {
        self.spare.push(frame);
    }

    fn send(&mut self, port: PortId, frame: HeapFrame) -> Result<(), HeapFrame> {
        if self.is_full {
            return Err(frame);
        }
        self.sent.push((port, frame));
        Ok(())
    }

    fn escalate(&mut self, trouble: Trouble, _: &[u8]) {
        self.troubles.push(trouble);
    }
}

struct Router {
    engine: Engine<HeapFrame>,
    io: Wires,
    now: u64,
}

impl Router {
    fn new() -> Self {
        Self::with(CONFIG)
    }

    fn with(text: &str) -> Self {
        let mut config = Config::parse(&Source::new("test", text)).unwrap();
        config.clock.origin = Some(Nanos(0));
        let room = 100_000;
        let mut io = Wires {
            spare: Vec::with_capacity(room),
            sent: Vec::with_capacity(room),
            troubles: Vec::with_capacity(room),
            free: 0,
            is_full: false,
        };
        let mut engine = Engine::new(&config, 1, Nanos(0));
        for port in config.port_ids() {
            engine.set_interface(
                &mut io,
                port,
                Some(Interface { mac: Mac([2, 0, 0, 0, 0, port.0]), mtu: 1_500 }),
            );
        }
        let grant = Ledger::new(&config).admit(&config, &config.flows[0], None).unwrap();
        engine.add_flow(Shaper::new(FlowId(0), &config.flows[0], &grant));
        let mut router = Self { engine, io, now: 0 };
        router.run_to(10 * T + 1);
        router
    }

    /// Wakes the engine whenever it asks.
    fn run_to(&mut self, time: u64) {
        while self.now < time {
            self.now = self.engine.next_wake().map_or(time, |wake| wake.0.min(time));
            self.engine.advance(Nanos(self.now));
            self.engine.transmit(&mut self.io);
        }
    }

    fn give(&mut self, port: PortId, class: Class, frame: &[u8]) {
        self.engine.receive(&mut self.io, port, class, Nanos(self.now), HeapFrame::new(frame));
    }

    fn take_sent(&mut self) -> Vec<Vec<u8>> {
        self.io.sent.drain(..).map(|(_, frame)| frame.bytes().to_vec()).collect()
    }

    fn dropped(&self, reason: DropReason) -> u64 {
        [EDGE, IN, OUT].iter().map(|&port| self.engine.port_traffic(port).1.get(reason)).sum()
    }
}

fn packet(to: [u8; 4], ttl: u8, size: usize) -> Vec<u8> {
    let mut packet = Vec::new();
    PacketBuilder::ipv4([198, 18, 0, 2], to, ttl)
        .udp(9, 9)
        .write(&mut packet, &vec![7; size - 28])
        .unwrap();
    packet
}

fn plain(size: usize) -> Vec<u8> {
    [&[0; 12][..], &[8, 0], &packet([198, 18, 1, 2], 64, size)].concat()
}

/// From a neighbour's cycle, towards the port `out`: by its label if `planned`, else by route.
fn labelled(cycle: u64, late: bool, planned: bool, size: usize) -> Vec<u8> {
    let top = 0xf000_0040
        | (cycle as u32 & 0xffff) << 12
        | u32::from(late) << 9
        | u32::from(!planned) << 8;
    let link: &[u8] = if planned { &[0xe0, 0, 0x31, 0xff] } else { &[] };
    [&[0; 12][..], &[0x88, 0x47], &top.to_be_bytes(), link, &packet([198, 18, 1, 2], 64, size)]
        .concat()
}

#[test]
fn the_ingress_pushes_the_path_under_the_next_cycles_label() {
    let mut router = Router::new();
    router.give(EDGE, FLOW, &[plain(30), vec![0xee; 16]].concat());
    router.run_to(11 * T - 1);
    assert!(router.take_sent().is_empty(), "nothing leaves before its cycle");
    router.run_to(11 * T);
    let head = [0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 2, 0, 0, 0, 0, 2, 0x88, 0x47];
    let stack = [0xf0, 0x00, 0xb0, 63, 0xe0, 0x00, 0x70, 0xff, 0xe0, 0x00, 0x81, 0xff];
    assert_eq!(router.take_sent(), [[&head[..], &stack, &plain(30)[14..]].concat()]);
}

#[test]
fn the_egress_strips_the_labels_and_gives_the_packet_their_ttl() {
    let mut router = Router::new();
    let arriving = [
        &[0; 12][..],
        &[0x88, 0x47, 0xf0, 0x00, 0xa1, 20],
        &packet([198, 18, 0, 5], 64, 40),
        &[0xee; 2],
    ]
    .concat();
    router.give(IN, Class::Core, &arriving);
    router.run_to(12 * T);
    let head = [2, 0, 0, 0, 0, 9, 2, 0, 0, 0, 0, 0, 8, 0];
    assert_eq!(router.take_sent(), [[&head[..], &packet([198, 18, 0, 5], 19, 40)].concat()]);
}

#[test]
fn punctual_traffic_from_a_neighbour_needs_three_fifos() {
    let mut router = Router::new();
    let (mut waiting, mut most) = (BTreeSet::new(), 0);
    // The neighbour's cycle x arrives from x + 0.6 to x + 1.6, and leaves in ours x + 2.
    for fifth in 100..200 {
        router.run_to((fifth + 3) * T / 5);
        router.give(IN, Class::Core, &labelled(fifth / 5, false, true, 100));
        waiting.insert(fifth / 5 + 2);
        waiting.retain(|&cycle| cycle >= router.now / T);
        most = most.max(waiting.len());
        assert_eq!(router.engine.queued() as u64 + router.io.sent.len() as u64, fifth - 99);
        assert_eq!(router.io.sent.len() as u64, (router.now / T).saturating_sub(21) * 5);
    }
    assert_eq!(most, 3);
}

#[test]
fn a_label_far_in_the_future_is_dropped_and_one_a_whole_turn_late_is_marked() {
    let mut router = Router::new();
    router.give(IN, Class::Core, &labelled(12, false, true, 100));
    assert_eq!(router.dropped(DropReason::TooEarly), 1);
    router.give(IN, Class::Core, &labelled(9 - 3, false, true, 100));
    router.run_to(10 * T + 2);
    assert_eq!(
        router.take_sent()[0][14..18],
        [0xf0, 0x00, 0x83, 63],
        "at once, for cycle 8, marked"
    );
}

#[test]
fn routed_traffic_cannot_crowd_out_planned_traffic() {
    let mut router = Router::new();
    for planned in [false, true] {
        (0..10).for_each(|_| router.give(IN, Class::Core, &labelled(10, false, planned, 958)));
    }
    router.run_to(20 * T);
    assert_eq!(
        (router.take_sent().len(), router.dropped(DropReason::OverCapacity)),
        (2 + 5, 8 + 5)
    );
}

#[test]
fn late_packets_get_the_room_that_punctual_ones_leave_and_go_first() {
    let mut router = Router::new();
    for (late, count) in [(true, 10), (false, 5)] {
        (0..count).for_each(|_| router.give(IN, Class::Core, &labelled(10, late, true, 958)));
    }
    router.run_to(12 * T);
    let marks: Vec<bool> = router.take_sent().iter().map(|frame| frame[16] & 2 != 0).collect();
    assert_eq!(marks, [&[true; 7][..], &[false; 5]].concat(), "the wire holds twelve");
    assert_eq!(router.dropped(DropReason::LateNoRoom), 3);
}

#[test]
fn late_packets_at_the_end_of_a_routers_own_backlog_are_not_dropped() {
    for punctual in [5, 0] {
        let mut router = Router::new();
        for (cycle, late, count) in
            [(10, false, punctual), (10, true, 9 - punctual), (11, false, 5)]
        {
            router.run_to(cycle * T + 1);
            (0..count)
                .for_each(|_| router.give(IN, Class::Core, &labelled(cycle, late, true, 958)));
        }
        // It sleeps through cycle 12, in which the first nine were due.
        router.now = 13 * T;
        router.engine.advance(Nanos(router.now));
        router.engine.transmit(&mut router.io);
        router.run_to(15 * T);
        assert_eq!(router.dropped(DropReason::LateNoRoom), 0);
        let marks: Vec<bool> = router.take_sent().iter().map(|frame| frame[16] & 2 != 0).collect();
        assert_eq!(
            marks,
            [&[true; 9][..], &[false; 3], &[true; 2]].concat(),
            "the wire holds twelve"
        );
    }
}

#[test]
fn only_a_spent_ttl_and_a_links_mtu_get_an_answer() {
    let mut router = Router::new();
    router.give(EDGE, FLOW, &[&plain(28)[..14], &packet([198, 18, 1, 2], 1, 100)].concat());
    router.give(EDGE, FLOW, &plain(1_001));
    router.give(IN, Class::Core, &labelled(10, false, false, 1_497));
    assert_eq!(router.io.troubles, [Trouble::TtlExpired, Trouble::TooBig { mtu: 1_496 }]);
    let flow = router.engine.flow_traffic(FlowId(0)).unwrap();
    assert_eq!((flow.oversize, flow.largest_bytes), (1, 1_001));
}

#[test]
fn a_packet_of_a_removed_flow_is_not_charged_to_the_next() {
    let mut router = Router::new();
    router.give(EDGE, FLOW, &plain(100));
    assert!(router.engine.remove_flow(FlowId(0).successor()).is_none());
    let ldn_engine::Retired { traffic: packets, drained, .. } =
        router.engine.remove_flow(FlowId(0)).unwrap();
    router.give(EDGE, FLOW, &plain(100));
    router.run_to(drained.0);
    assert_eq!(
        (packets.conforming, router.take_sent().len(), router.dropped(DropReason::UnknownFlow)),
        (1, 1, 1)
    );
}

#[test]
fn network_control_goes_ahead_of_a_flood_but_only_within_its_allowance() {
    let mut router = Router::new();
    (0..3_000).for_each(|_| router.give(OUT, Class::BestEffort, &plain(1_400)));
    (0..100).for_each(|_| router.give(OUT, Class::NetworkControl, &plain(962)));
    router.run_to(10 * T + 21_000_000);
    let sent = router.take_sent();
    assert_eq!(sent.iter().take_while(|frame| frame.len() == 976).count(), 32);
    assert_eq!(
        (sent.len() as u64 + router.dropped(DropReason::BestEffortFull), router.engine.queued()),
        (3_100, 0)
    );
}

#[test]
fn a_gate_goes_before_another_ports_best_effort_and_is_counted_if_it_is_delayed() {
    let mut router = Router::new();
    (0..20).for_each(|_| router.give(EDGE, Class::BestEffort, &plain(1_400)));
    router.give(EDGE, FLOW, &plain(100));
    assert_eq!(router.engine.contending_gates().count(), 0);
    router.engine.advance(Nanos(11 * T));
    assert_eq!(Vec::from_iter(router.engine.contending_gates()), [OUT]);
    router.engine.advance(Nanos(12 * T - 100));
    router.engine.open_gate(&mut router.io, OUT);
    assert_eq!(Vec::from_iter(router.io.sent.iter().map(|it| it.0)), [OUT]);
    assert_eq!(router.engine.port_traffic(OUT).0.missed, 1);
}

#[test]
fn a_flood_leaves_the_wire_the_time_that_stamped_packets_may_take() {
    for (size, fitting) in [(1_210, 10), (1_212, 9)] {
        let mut router = Router::new();
        (0..20).for_each(|_| router.give(OUT, Class::BestEffort, &plain(size)));
        router.run_to(11 * T);
        assert_eq!(router.take_sent().len(), fitting, "ten of {size} bytes and their framing");
    }
}

#[test]
fn a_window_of_tcp_is_held_to_its_rate_once_it_has_overrun_its_patience_and_udp_is_not() {
    let mut tcp = Vec::new();
    let segment =
        PacketBuilder::ethernet2([0; 6], [0; 6]).ipv4([198, 18, 0, 2], [198, 18, 1, 2], 9);
    segment.tcp(9, 9, 0, 0).write(&mut tcp, &[0; 960]).unwrap();
    // A packet each 10 ms, a burst of four, and patience for five more.
    for (frame, longest) in [(tcp, 490..=501), (plain(1_000), 0..=1)] {
        let mut router = Router::with(&CONFIG.replace("50Mbps", "800kbps"));
        (0..10).for_each(|_| router.give(EDGE, FLOW, &frame));
        router.run_to(router.now + 101 * T);
        assert_eq!((router.take_sent().len(), router.dropped(DropReason::Policed)), (9, 1));
        router.give(EDGE, FLOW, &frame);
        let wait = (1..999).find(|_| {
            router.run_to(router.now + T);
            !router.io.sent.is_empty()
        });
        let wait = wait.unwrap();
        assert!(longest.contains(&wait), "{wait} cycles");
        assert_eq!(router.dropped(DropReason::Policed), 1);
    }
}

#[test]
fn forwarding_resumes_after_a_step_of_the_clock_in_either_direction() {
    let mut router = Router::new();
    for origin in [1 << 50, 0] {
        (0..2).for_each(|_| router.give(EDGE, FLOW, &plain(100)));
        router.engine.step_clock(&mut router.io, origin);
        router.give(EDGE, FLOW, &plain(100));
        router.run_to(router.now + 10 * T);
        assert_eq!(router.take_sent().len(), 1);
    }
    assert_eq!(router.dropped(DropReason::ClockStep), 4);
}

#[test]
fn no_packet_makes_the_engine_allocate() {
    let mut router = Router::new();
    let mut arrivals = Vec::new();
    for cycle in 10..2_000 {
        arrivals.extend([
            (EDGE, FLOW, plain(1_000)),
            (IN, Class::Core, labelled(cycle, false, true, 100)),
            (IN, Class::Core, labelled(cycle - 5, true, false, 100)),
            (OUT, Class::BestEffort, plain(1_400)),
        ]);
    }
    let mut arrivals: Vec<_> = arrivals
        .into_iter()
        .rev()
        .map(|(port, class, frame)| (port, class, HeapFrame::new(&frame)))
        .collect();
    let before = ALLOCATIONS.get();
    while let Some((port, class, frame)) = arrivals.pop() {
        router.engine.receive(&mut router.io, port, class, Nanos(router.now), frame);
        router.run_to(router.now + T / 4);
    }
    assert_eq!(ALLOCATIONS.get(), before);
    assert!(router.io.sent.len() > 3_000 && router.dropped(DropReason::Policed) > 0);
}

#[test]
fn an_idle_flow_takes_under_512_bytes() {
    assert!(size_of::<Option<Shaper>>() <= 512);
}

fn mangled() -> impl Strategy<Value = (u8, u8, Vec<u8>, u64)> {
    let probe =
        [&[0; 12][..], b"\x88\xb5LDN\x01\x03\x01\0\0sender..", &(T as u32).to_be_bytes(), &[0; 60]]
            .concat();
    let frames =
        vec![plain(60), labelled(10, false, true, 60), labelled(10, true, false, 60), probe];
    let edits = prop::collection::vec((0..100usize, any::<u8>()), 0..4);
    let frame = (prop::sample::select(frames), edits, 0..200usize).prop_map(
        |(mut frame, edits, length)| {
            edits
                .into_iter()
                .for_each(|(at, value)| _ = frame.get_mut(at).map(|byte| *byte = value));
            frame.truncate(length);
            frame
        },
    );
    (0..3u8, 0..3u8, frame, 0..T / 10)
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn mangled_frames_cause_no_panic_and_every_one_is_accounted_for(arrivals in prop::collection::vec(mangled(), 0..300)) {
        let mut router = Router::new();
        for (port, class, frame, pause) in &arrivals {
            router.give(PortId(*port), [FLOW, Class::Core, Class::BestEffort][usize::from(*class)], frame);
            router.run_to(router.now + pause);
        }
        let counted: u64 = [EDGE, IN, OUT].map(|port| router.engine.port_traffic(port)).iter().map(|(traffic, drops)| {
            traffic.sent + traffic.best_effort_sent + traffic.probes_received + traffic.queued + drops.total()
        }).sum();
        prop_assert_eq!(counted, arrivals.len() as u64);
        prop_assert_eq!(router.io.sent.len() + router.io.spare.len() + router.engine.queued(), arrivals.len());
    }
}
