//! Both forms of the real program, run by the kernel on frames of our making. They need root.

use anyhow::anyhow;
use aya::programs::{TestRun, TestRunOptions};
use etherparse::PacketBuilder;
use ldn_api::units::{Bytes, Nanos, Rate};

use super::*;

const TC_ACT_UNSPEC: u32 = u32::MAX;
/// The interface that a trial's frame leaves by.
const LOOPBACK: u32 = 1;

/// Each with a full bucket that takes minutes to earn another frame.
fn both_forms() -> [Diverter; 2] {
    [Diverter::load(), Diverter::load_with(Err(anyhow!("no BTF")))].map(|diverter| {
        let mut diverter = diverter.expect("loading BPF needs root");
        diverter.taps.insert(LOOPBACK, [7, 8], 0).unwrap();
        refill(&mut diverter);
        diverter
    })
}

fn refill(diverter: &mut Diverter) {
    let _ = diverter.bypasses.remove(&LOOPBACK);
    let budget = BypassBudget::new(Rate(1_000), Nanos(200_000), Bytes(1_500));
    diverter.write_bypass(LOOPBACK, budget).unwrap();
}

/// `fields` are words of `struct __sk_buff`, by their index.
fn passes_with(diverter: &mut Diverter, frame: &[u8], fields: &[(usize, u32)]) -> bool {
    let mut context = [0u32; 48];
    fields.iter().for_each(|&(index, value)| context[index] = value);
    let context = context.map(u32::to_ne_bytes);
    let options = TestRunOptions {
        data_in: Some(frame),
        ctx_in: Some(context.as_flattened()),
        ..Default::default()
    };
    program(&mut diverter.object).unwrap().test_run(options).unwrap().return_value == TC_ACT_UNSPEC
}

fn passes(diverter: &mut Diverter, frame: &[u8]) -> bool {
    passes_with(diverter, frame, &[])
}

fn udp(is_ipv6: bool, (from, to): (u16, u16), payload: usize) -> Vec<u8> {
    let (link, mut frame) = (PacketBuilder::ethernet2([2; 6], [4; 6]), Vec::new());
    let ip = match is_ipv6 {
        true => link.ipv6([0x20; 16], [0x21; 16], 1),
        false => link.ipv4([198, 18, 0, 1], [198, 18, 0, 2], 1),
    };
    ip.udp(from, to).write(&mut frame, &vec![0; payload]).unwrap();
    frame
}

fn ptp(message_type: u8) -> Vec<u8> {
    [&[2; 12][..], &[0x88, 0xf7, 0x10 | message_type], &[0; 43]].concat()
}

#[test]
fn ptp_events_and_ntp_pass_with_or_without_btf_unless_they_are_large_or_forwarded() {
    const INGRESS_IFINDEX: usize = 9;
    const GSO_SIZE: usize = 44;
    let mut timed = vec![ptp(0), ptp(3)];
    for is_ipv6 in [false, true] {
        timed.extend([(319, 319), (999, 123), (123, 999)].map(|ports| udp(is_ipv6, ports, 48)));
    }
    let others =
        [ptp(8), udp(false, (320, 320), 48), udp(true, (9, 9), 48), udp(false, (319, 319), 279)];
    for mut diverter in both_forms() {
        for frame in &timed {
            refill(&mut diverter);
            assert!(!passes_with(&mut diverter, frame, &[(INGRESS_IFINDEX, 5)]));
            assert!(!passes_with(&mut diverter, frame, &[(GSO_SIZE, 1)]));
            assert!(passes(&mut diverter, frame), "{frame:02x?}");
        }
        refill(&mut diverter);
        assert!(others.iter().all(|frame| !passes(&mut diverter, frame)));
        assert!(passes(&mut diverter, &udp(false, (319, 319), 278)));
    }
}

#[test]
fn nothing_passes_with_a_dscp_that_could_be_a_tcqf_tag() {
    let [mut diverter, _] = both_forms();
    for (dscp, may_pass) in [(46u16, true), (47, false)] {
        for (is_ipv6, shift) in [(false, 2), (true, 6)] {
            let mut frame = udp(is_ipv6, (319, 319), 44);
            frame[14..16].iter_mut().zip((dscp << shift).to_be_bytes()).for_each(|(a, b)| *a |= b);
            assert_eq!(passes(&mut diverter, &frame), may_pass);
        }
    }
}

#[test]
fn no_more_than_the_burst_passes_at_once_and_a_flood_of_ntp_leaves_room_for_ptp() {
    for mut diverter in both_forms() {
        let mut flood = |frame: &[u8]| (0..50).filter(|_| passes(&mut diverter, frame)).count();
        // Of 512 bytes, 3 × 114 are within the 352 that all may use, and 2 × 84 within the rest.
        assert_eq!([flood(&udp(false, (123, 123), 48)), flood(&ptp(0))], [3, 2]);
        let Bypass { passed, diverted, .. } = diverter.bypasses.get(&LOOPBACK, 0).unwrap();
        assert_eq!((passed, diverted), (5, 95));
    }
}
