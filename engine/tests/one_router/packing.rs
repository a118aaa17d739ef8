//! Packed frames, byte for byte.

use super::*;

/// A router that packs on `out`, to a neighbour that announces this MTU, or nothing.
fn packing(announced: Option<u16>) -> Router {
    let config = CONFIG.replace("name = \"out\",", "name = \"out\", pack = true,");
    meeting(&config, announced)
}

fn meeting(config: &str, announced: Option<u16>) -> Router {
    let mut router = Router::with(config);
    let mut probe = [&[0xff; 6][..], &[4; 6], b"\x88\xb5LDN\x01", &[0; 57]].concat();
    probe[14 + 15] = 7;
    probe[14 + 16..14 + 24].copy_from_slice(&[T as u32, u32::MAX].map(u32::to_be_bytes).concat());
    probe.extend(announced.iter().flat_map(|mtu| [3, (mtu >> 8) as u8, *mtu as u8]));
    router.give(OUT, Class::Core, &probe);
    router.io.free = 1_000;
    router
}

fn packed(frames: &[Vec<u8>]) -> Vec<u8> {
    let entry = |frame: &Vec<u8>| [&(frame.len() as u16 - 14).to_be_bytes(), &frame[14..]].concat();
    let entries = Vec::from_iter(frames.iter().flat_map(entry));
    [&frames[0][..12], b"\x88\xb5LDNP", &(entries.len() as u16).to_be_bytes(), &entries].concat()
}

/// What leaves, but for probes, once these have come in.
fn relayed(router: &mut Router, frames: &[Vec<u8>]) -> Vec<Vec<u8>> {
    frames.iter().for_each(|frame| router.give(IN, Class::Core, frame));
    router.run_to(router.now + 4 * T);
    let mut sent = router.take_sent();
    sent.retain(|frame| !frame[14..].starts_with(b"LDN\x01"));
    sent
}

fn small(count: usize) -> Vec<Vec<u8>> {
    (0..count).map(|index| labelled(10, false, true, 28 + index % 3)).collect()
}

/// What those become without packing.
fn alone(frames: &[Vec<u8>]) -> Vec<Vec<u8>> {
    relayed(&mut packing(None), frames)
}

#[test]
fn a_cycles_packets_share_a_frame_only_if_both_ends_pack() {
    let (frames, mut router) = (small(3), packing(Some(1_500)));
    assert_eq!(alone(&frames).len(), 3);
    assert_eq!(relayed(&mut router, &frames), [packed(&alone(&frames))]);
    let counts = router.engine.port_traffic(OUT).0;
    assert_eq!((counts.sent, counts.packed_sent, counts.packed_frames_sent), (3, 3, 1));
    assert_eq!(relayed(&mut meeting(CONFIG, Some(1_500)), &frames), alone(&frames));
    assert_eq!(relayed(&mut packing(Some(1_500)), &frames[..1]), alone(&frames[..1]));
}

#[test]
fn only_a_port_that_packs_announces_its_mtu() {
    let mut router = packing(None);
    router.run_to(300 * T);
    let tail = |(port, probe): &(PortId, HeapFrame)| (port.0, probe.bytes()[14 + 62..].to_vec());
    let tails = BTreeSet::from_iter(router.io.sent.iter().map(tail));
    assert_eq!(tails, [(IN.0, vec![]), (OUT.0, vec![3, 5, 220])].into());
}

#[test]
fn a_frame_keeps_to_the_lesser_mtu_and_to_one_cycle_and_mark() {
    let frames = vec![labelled(10, false, true, 94); 20];
    for (announced, counts) in [(9_000, &[14, 6][..]), (706, &[7, 7, 6]), (705, &[6, 6, 6, 2])] {
        let expected = counts.iter().map(|&count| packed(&alone(&frames)[..count]));
        assert_eq!(relayed(&mut packing(Some(announced)), &frames), Vec::from_iter(expected));
    }
    assert_eq!(relayed(&mut packing(Some(1)), &frames), alone(&frames));

    let kinds = [(10, false), (10, false), (10, true), (10, true), (11, false), (11, false)];
    let frames = kinds.map(|(cycle, late)| labelled(cycle, late, true, 40));
    let expected = Vec::from_iter(alone(&frames).chunks(2).map(packed));
    assert_eq!(relayed(&mut packing(Some(1_500)), &frames), expected);
}

#[test]
fn copies_of_one_packet_never_share_a_frame() {
    let copy = |(sequence, member): (u32, u32)| {
        let service = 0xd000_11ff | member << 9;
        let words =
            [0xf000_a440, 0xc000_00ff, 0xc000_00ff, 0xe000_30ff, 0xe000_10ff, service, sequence];
        [&[0; 12][..], &[0x88, 0x47], &words.map(u32::to_be_bytes).concat(), &[7; 40]].concat()
    };
    let frames = [(1, 0), (2, 0), (3, 0), (1, 1), (2, 1), (4, 0), (4, 1)].map(copy);
    let alone = alone(&frames);
    let expected = [packed(&alone[..3]), packed(&alone[3..6]), alone[6].clone()];
    assert_eq!(relayed(&mut packing(Some(1_500)), &frames), expected);
}

#[test]
fn each_packet_of_a_frame_goes_on_as_if_it_had_come_alone() {
    let mut frames = small(4);
    frames[1] = labelled(10, true, false, 60);
    // One has no TTL left, which is no fault of the others.
    frames[2][17] = 1;
    let (mut router, padded) = (packing(None), [packed(&frames), vec![0; 9]].concat());
    assert_eq!(relayed(&mut router, &[padded]), alone(&frames));
    let counts = router.engine.port_traffic(IN).0;
    assert_eq!((counts.received, counts.packed_frames_received), (4, 1));
    assert_eq!(router.dropped(DropReason::TtlExpired), 1);
}

#[test]
fn a_cut_or_garbled_frame_is_dropped_whole_and_takes_no_buffer() {
    let whole = packed(&small(3));
    let mut broken = Vec::from_iter((18..whole.len()).map(|length| whole[..length].to_vec()));
    for (at, byte) in [(18, 1), (19, 0), (19, 50), (20, 1), (21, 0), (21, 35), (21, 37)] {
        broken.push(whole.clone());
        broken.last_mut().unwrap()[at] = byte;
    }
    broken.push(packed(&vec![small(1)[0][..22].to_vec(); 65]));
    let mut router = packing(None);
    broken.iter().for_each(|frame| router.give(IN, Class::Core, frame));
    assert_eq!(router.dropped(DropReason::Malformed), broken.len() as u64);
    assert_eq!((router.engine.queued(), router.io.free), (0, 1_000));
}

#[test]
fn with_no_frame_free_packets_leave_alone_and_those_that_come_packed_are_counted() {
    let mut router = packing(Some(1_500));
    router.io.free = 2;
    assert_eq!(relayed(&mut router, &[packed(&small(5))]), alone(&small(2)));
    assert_eq!(
        (router.engine.port_traffic(IN).0.received, router.dropped(DropReason::QueueFull)),
        (5, 3)
    );
}

#[test]
fn a_frame_that_the_port_refuses_counts_for_each_of_its_packets() {
    let mut router = packing(Some(1_500));
    router.io.is_full = true;
    relayed(&mut router, &[small(5), vec![labelled(10, true, true, 40)]].concat());
    let counts = router.engine.port_traffic(OUT).0;
    assert_eq!((counts.sent, counts.late, counts.packed_sent), (0, 0, 0));
    assert_eq!(router.dropped(DropReason::RingFull), 6);
}
