//! One egress gateway, whose sinks are handed packets as the paths would bring them.

use ldn_api::config::Config;
use ldn_api::counters::DropReason;
use ldn_api::net::{Mac, PortId};
use ldn_api::part;
use ldn_api::source::Source;
use ldn_api::units::{Bytes, Nanos};
use proptest::prelude::*;

use super::exit::ROUNDING;
use super::*;
use crate::facts::{Booking, Time};
use crate::wire::service::Trailer;
use crate::{Engine, Frame, HeapFrame, Interface, Io, Trouble};

const T: i64 = 100_000;
const EDGE: PortId = PortId(0);
/// It takes 1,000 bytes of the wire, so the port's share is ten packets a cycle, of 12.5.
const SIZE: usize = 976;
const CONFIG: &str = "version = 1\nname = 'z'\ncycle = '100us'\npoll.queue_frames = 65536\n\
    port = [{ name = 'edge', role = 'edge', rate = '1Gbps', share = '80%', routed_share = '0' }]";

/// The label, the number and the time of each packet that has left.
#[derive(Default)]
struct Host {
    now: Time,
    got: Vec<(u8, u32, Time)>,
}

impl Io for Host {
    type Frame = HeapFrame;

    fn allocate(&mut self, _: usize) -> Option<HeapFrame> {
        None
    }

    fn release(&mut self, _: HeapFrame) {}

    fn send(&mut self, _: PortId, frame: HeapFrame) -> Result<(), HeapFrame> {
        let number = u32::from_be_bytes(*frame.bytes().first_chunk().unwrap());
        self.got.push((frame.bytes()[4], number, self.now));
        Ok(())
    }

    fn escalate(&mut self, _: Trouble, _: &[u8]) {}
}

struct Gateway {
    config: Config,
    engine: Engine<HeapFrame>,
    host: Host,
}

impl Gateway {
    fn new() -> Self {
        let mut config = Config::parse(&Source::new("test", CONFIG)).unwrap();
        config.clock.origin = Some(Nanos(0));
        let (mut engine, mut host) = (Engine::new(&config, 1, Nanos(0)), Host::default());
        engine.set_interface(&mut host, EDGE, Some(Interface { mac: Mac([2; 6]), mtu: 1_500 }));
        Self { config, engine, host }
    }

    /// Its slow path takes `spread` cycles more than its fast one, which takes none.
    fn add(&mut self, label: u16, per_cycle: u64, spread: i64, is_constant: bool) {
        let mut part = part::Sink::default();
        (part.name, part.label, part.port) = ("f".into(), label, "edge".into());
        (part.members, part.per_cycle) = (if spread > 0 { 2 } else { 1 }, per_cycle);
        (part.max_packet, part.min_packet) = (Bytes(SIZE as u64), Bytes(SIZE as u64));
        (part.due, part.spread) = (Nanos((spread * T) as u64), Nanos((spread * T) as u64));
        (part.constant_latency, part.ethernet) = (is_constant, true);
        self.engine.put_sink(&mut self.host, Sink::new(&self.config, &part).unwrap());
    }

    /// Runs to the middle of the cycle before this one, when its packets arrive.
    fn approach(&mut self, cycle: i64) {
        let end = cycle * T - T / 2;
        while self.host.now < end {
            let wake = self.engine.next_wake().map_or(end, |wake| end.min(wake.0 as i64));
            self.host.now = wake.max(self.host.now);
            self.engine.advance(Nanos(self.host.now as u64));
            self.engine.transmit(&mut self.host);
        }
    }

    /// A packet for the next cycle.
    fn give(&mut self, label: u16, member: u8, sequence: u32, origin: Time, late: bool) {
        let mut bytes = [label as u8; SIZE];
        bytes[..4].copy_from_slice(&sequence.to_be_bytes());
        let cycle = self.engine.now.cycle + 1;
        let booking = Booking { cycle, arrived: self.host.now, late, routed: false };
        let (trailer, frame) = (Trailer { label, member, sequence }, HeapFrame::new(&bytes));
        self.engine.with_sink(&mut self.host, label, |sink, drain| {
            sink.take(drain, trailer, booking, origin, frame);
        });
    }

    fn got(&self, label: u8) -> (Vec<u32>, Vec<Time>) {
        self.host.got.iter().filter(|it| it.0 == label).map(|it| (it.1, it.2)).unzip()
    }

    fn parked(&self) -> usize {
        self.engine.ports[0].egress.parked
    }
}

#[test]
fn a_copy_that_comes_after_its_successor_has_left_is_dropped_and_counted() {
    let mut gateway = Gateway::new();
    gateway.add(0, 1, 3, false);
    for (cycle, member, sequence) in [(10, 0, 0), (12, 0, 2), (20, 1, 1), (21, 1, 2)] {
        gateway.approach(cycle);
        gateway.give(0, member, sequence, (10 + i64::from(sequence)) * T, false);
    }
    gateway.approach(30);
    let drops = gateway.engine.port_traffic(EDGE).1;
    assert_eq!(gateway.got(0).0, [0, 2]);
    assert_eq!([DropReason::OutOfOrder, DropReason::Duplicate].map(|it| drops.get(it)), [1, 1]);
}

/// A search from slot to slot would take 40,000 million steps.
#[test]
fn a_packets_work_does_not_grow_with_the_gap_ahead_of_it() {
    let mut gateway = Gateway::new();
    gateway.add(0, 4, 8_000, false);
    for sequence in 0..800_000 {
        let cycle = 10 + i64::from(sequence / 4);
        gateway.approach(cycle);
        gateway.give(0, 1, sequence, cycle * T - 8_000 * T, false);
        // The wait for this one ends just after the slow path has got there.
        if sequence % 60_000 == 100 {
            gateway.give(0, 0, sequence + 59_999, (cycle + 7_000) * T, false);
        }
    }
    gateway.approach(200_020);
    assert!(gateway.got(0).0.into_iter().eq(0..800_000));
}

#[test]
fn the_end_of_a_long_gap_moves_only_a_few_packets_in_each_call() {
    for (is_constant, is_filled) in [(false, true), (true, true), (false, false), (true, false)] {
        let mut gateway = Gateway::new();
        gateway.add(0, 1, 3_000, is_constant);
        gateway.approach(10);
        gateway.give(0, 1, 0, -2_990 * T, false);
        for cycle in 11..7_000 {
            let before = gateway.parked();
            gateway.approach(cycle);
            let sequence = cycle as u32 - 10;
            if (2..3_000).contains(&sequence) {
                gateway.give(0, 0, sequence, cycle * T, false);
            } else if is_filled && sequence == 3_001 {
                gateway.give(0, 1, 1, 11 * T, false);
            }
            assert!(before <= gateway.parked() + 2, "in cycle {cycle}");
        }
        assert!(gateway.got(0).0.into_iter().eq((0..3_000).filter(|&it| is_filled || it != 1)));
    }
}

#[test]
fn a_burst_is_on_time_if_either_copy_of_it_has_no_mark() {
    let mut gateway = Gateway::new();
    gateway.add(0, 1, 20, true);
    for cycle in 10..50 {
        gateway.approach(cycle);
        for (member, sequence) in [(0, cycle - 10), (1, cycle - 20)] {
            if (0..8).contains(&sequence) {
                gateway.give(0, member, sequence as u32, 10 * T, member == 0);
            }
        }
    }
    assert_eq!(gateway.got(0), (Vec::from_iter(0..8), vec![30 * T; 8]));
    assert_eq!(gateway.engine.port_traffic(EDGE).0.late, 0);
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 64,
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    /// The ingress sends one large burst at the speed of the reservation, all of it marked.
    #[test]
    fn marked_packets_all_leave_in_order_within_the_reservation_and_make_no_other_flow_late(
        per_cycle in 1..5i64,
        spread in prop_oneof![Just(0), 1..300i64],
        is_constant: bool,
        (cut, outage) in (0..300i64, 0..200i64),
    ) {
        let (mut gateway, count) = (Gateway::new(), 600 * per_cycle);
        let reserved = per_cycle + i64::from(is_constant);
        let rest = 10 - reserved;
        gateway.add(0, per_cycle as u64, spread, is_constant);
        gateway.add(1, rest as u64, 0, false);
        for cycle in 0..1_500 {
            gateway.approach(10 + cycle);
            for (member, sent) in [(0, cycle), (1, cycle - spread)] {
                let is_cut = member == 0 && (spread == 0 || (cut..cut + outage).contains(&cycle));
                let origin = if is_constant { 9 } else { 10 + sent } * T;
                for sequence in (sent * per_cycle..).take(per_cycle as usize) {
                    if !is_cut && (0..count).contains(&sequence) {
                        gateway.give(0, member * u8::from(spread > 0), sequence as u32, origin, true);
                    }
                }
            }
            for sequence in cycle * rest..(cycle + 1) * rest {
                gateway.give(1, 0, sequence as u32, (10 + cycle) * T, false);
            }
        }
        gateway.approach(1_520);
        let (numbers, times) = gateway.got(0);
        prop_assert!(numbers.iter().copied().eq(0..count as u32), "{} of {}", numbers.len(), count);
        let reserved = reserved as usize;
        prop_assert!(times.windows(reserved + 1).all(|it| it[reserved] - it[0] >= T));
        let (others, traffic) = (gateway.got(1).0, gateway.engine.port_traffic(EDGE).0);
        prop_assert_eq!((others.len() as i64, traffic.late as i64), (1_500 * rest, count));
    }

    /// Packets that the path's own stall has marked come `speed` times as fast as they were sent.
    #[test]
    fn after_a_stall_upstream_constant_latency_keeps_to_its_reservation_and_marks_what_is_late(
        per_cycle in 1..5usize,
        stall in 1..100i64,
        speed in 2..50usize,
    ) {
        let mut gateway = Gateway::new();
        gateway.add(0, per_cycle as u64, 0, true);
        let due = |sequence: usize| 20 * T + sequence as i64 * T / per_cycle as i64;
        let (mut waiting, mut marked) = ((0..700 * per_cycle).peekable(), Vec::new());
        for cycle in (10..30).chain(30 + stall..800) {
            gateway.approach(cycle);
            for _ in 0..speed * per_cycle {
                let Some(next) = waiting.next_if(|&it| due(it) < (cycle + 1) * T) else { break };
                marked.push(due(next) < cycle * T);
                gateway.give(0, 0, next as u32, due(next), marked[next]);
            }
        }
        let (numbers, times) = gateway.got(0);
        prop_assert!(numbers.into_iter().eq(0..700 * per_cycle as u32));
        prop_assert!(times.windows(per_cycle + 2).all(|it| it[per_cycle + 1] - it[0] >= T));
        let late = (0..times.len()).filter(|&at| marked[at] || times[at] > due(at) + ROUNDING);
        prop_assert_eq!(gateway.engine.port_traffic(EDGE).0.late, late.count() as u64);
        prop_assert_eq!(times[times.len() - 1], due(times.len() - 1), "the backlog drains");
    }
}
