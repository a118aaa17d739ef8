//! One egress gateway, whose sinks are handed packets as the paths would bring them.

use ldn_api::part;
use ldn_api::units::{Bytes, Nanos};
use proptest::prelude::*;

use super::exit::ROUNDING;
use super::*;
use crate::driver::HeapFrame;
use crate::egress::Egress;
use crate::facts::{Now, Time};
use crate::fixture::{EDGE, Fake, T, config};

/// It takes 1,000 bytes of the wire, so the port's share is ten packets a cycle, of 12.5.
const SIZE: usize = 976;

struct Gateway {
    sinks: Sinks,
    egress: Egress<HeapFrame>,
    host: Fake,
}

impl Gateway {
    fn new() -> Self {
        Self { sinks: Sinks::new(), egress: Egress::new(&config("")), host: Fake::default() }
    }

    fn with<R>(&mut self, work: impl FnOnce(&mut Sinks, &mut Drain<Fake>) -> R) -> R {
        let now = &Now::new(self.host.time, T);
        work(&mut self.sinks, &mut self.egress.drain(&mut self.host, now))
    }

    /// Its slow path takes `spread` cycles more than its fast one, which takes none.
    fn add(&mut self, label: u16, per_cycle: u64, spread: i64, is_constant: bool) {
        let mut part = part::Sink::default();
        (part.name, part.label, part.port) = ("f".into(), label, "edge".into());
        (part.members, part.per_cycle) = (if spread > 0 { 2 } else { 1 }, per_cycle);
        (part.max_packet, part.min_packet) = (Bytes(SIZE as u64), Bytes(SIZE as u64));
        (part.due, part.spread) = (Nanos((spread * T) as u64), Nanos((spread * T) as u64));
        (part.constant_latency, part.ethernet) = (is_constant, true);
        self.with(|sinks, drain| sinks.put(drain, Sink::new(&config(""), &part).unwrap()));
    }

    /// Runs to the middle of the cycle before this one, when its packets arrive.
    fn approach(&mut self, cycle: i64) {
        let end = cycle * T - T / 2;
        while self.host.time < end {
            let now = Now::new(self.host.time, T);
            let wakes = self
                .sinks
                .timer()
                .map(|it| it.0 * T)
                .into_iter()
                .chain(self.egress.next_time(&now));
            self.host.time = wakes.fold(end, i64::min).max(now.time);
            self.with(|sinks, drain| {
                if sinks.timer().is_some_and(|due| due <= drain.now.cycle) {
                    sinks.end_waits(drain);
                }
                drain.serve();
            });
        }
    }

    /// A packet for the next cycle.
    fn give(&mut self, label: u16, member: u8, sequence: u32, origin: Time, late: bool) {
        let mut bytes = [label as u8; SIZE];
        bytes[..4].copy_from_slice(&sequence.to_be_bytes());
        let cycle = Cycle(self.host.time / T + 1);
        let booking = Booking { cycle, arrived: self.host.time, late, routed: false };
        let (trailer, frame) =
            (Trailer { label, member, sequence, priority: 0 }, HeapFrame::new(&bytes));
        self.with(|sinks, drain| {
            sinks.take(drain, EDGE, Stripped { trailer, booking, origin }, frame)
        });
    }

    fn got(&self, label: u8) -> (Vec<u32>, Vec<Time>) {
        let sent = self.host.sent.iter().filter(|it| it.0[4] == label);
        sent.map(|&([a, b, c, d, ..], time)| (u32::from_be_bytes([a, b, c, d]), time)).unzip()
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
    let drops = gateway.egress.counted(EDGE).1;
    assert_eq!(gateway.got(0).0, [0, 2]);
    assert_eq!([DropReason::OutOfOrder, DropReason::Duplicate].map(|it| drops.get(it)), [1, 1]);
}

#[test]
fn a_tag_that_the_egress_adds_does_not_slow_a_flow_that_fills_its_reservation() {
    let (mut gateway, mut part) = (Gateway::new(), part::Sink::default());
    (part.name, part.port, part.members, part.per_cycle) = ("f".into(), "edge".into(), 1, 40);
    (part.max_packet, part.min_packet) = (Bytes(100), Bytes(100));
    gateway.with(|sinks, drain| sinks.put(drain, Sink::new(&config(""), &part).unwrap()));
    gateway.approach(10);
    for sequence in 0..40 {
        let booking = Booking { cycle: Cycle(10), arrived: 9 * T, late: false, routed: false };
        let trailer = Trailer { label: 0, member: 0, sequence, priority: 0 };
        let frame = HeapFrame::new(&[&[0; 12][..], &[0x81, 0, 0, 7, 8, 0], &[0; 100]].concat());
        let packet = Stripped { trailer, booking, origin: 10 * T };
        gateway.with(|sinks, drain| sinks.take(drain, EDGE, packet, frame));
    }
    gateway.approach(11);
    assert_eq!(gateway.host.sent.len(), 40);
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
            let before = gateway.egress.parked(EDGE);
            gateway.approach(cycle);
            let sequence = cycle as u32 - 10;
            if (2..3_000).contains(&sequence) {
                gateway.give(0, 0, sequence, cycle * T, false);
            } else if is_filled && sequence == 3_001 {
                gateway.give(0, 1, 1, 11 * T, false);
            }
            assert!(before <= gateway.egress.parked(EDGE) + 2, "in cycle {cycle}");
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
    assert_eq!(gateway.egress.counted(EDGE).0.late, 0);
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
        let (others, traffic) = (gateway.got(1).0, gateway.egress.counted(EDGE).0);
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
        prop_assert_eq!(gateway.egress.counted(EDGE).0.late, late.count() as u64);
        prop_assert_eq!(times[times.len() - 1], due(times.len() - 1), "the backlog drains");
    }
}
