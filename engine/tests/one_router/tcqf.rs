//! TCQF ports, with frames made as the draft's sections on MPLS TC and DSCP tagging describe them.

use super::*;

/// `in` has the draft's worked example: three cycles, which arrive 1.8 cycles after ours.
fn router(inward: &str, outward: &str) -> Router {
    let port = |keys: &str, mapping: &str| match keys {
        "" => "mapping=2".into(),
        keys => format!("tcqf = {{ {keys}, {mapping}, mac = '02:00:00:00:00:07' }}"),
    };
    let text = CONFIG
        .replace("version = 1", "version = 1\nclock.mode = 'tai'")
        .replace("[3, 7, 8]", "[3]");
    let text = text.replacen("mapping = 2 }", &(port(inward, "arrival = '180us'") + "}"), 1);
    Router::with(&text.replacen("mapping = 2 }", &(port(outward, "map = [2, 3, 1]") + "}"), 1))
}

const TC: &str = "field = 'tc', tags = [5, 6, 7]";
const DSCP: &str = "field = 'dscp', tags = [3, 7, 63]";
const HEAD: [u8; 12] = [2, 0, 0, 0, 0, 7, 2, 0, 0, 0, 0, 2];

fn entry(label: u32, tc: u32, bottom: bool, ttl: u32) -> [u8; 4] {
    (label << 12 | tc << 9 | u32::from(bottom) << 8 | ttl).to_be_bytes()
}

fn mpls(entries: &[[u8; 4]]) -> Vec<u8> {
    [&HEAD[..], &[0x88, 0x47], entries.as_flattened(), &plain(60)[14..]].concat()
}

/// With both ECN bits set.
fn marked(ipv6: bool, dscp: u8, ttl: u8) -> Vec<u8> {
    if ipv6 {
        let class = dscp << 2 | 3;
        let header = [0x60 | class >> 4, class << 4 | 1, 2, 3, 0, 0, 59, ttl];
        return [&HEAD[..], &[0x86, 0xdd], &header, &[0x20; 32]].concat();
    }
    let mut header =
        etherparse::Ipv4Header::new(0, ttl, 59.into(), [198, 18, 0, 2], [198, 18, 1, 2]).unwrap();
    (header.dscp, header.ecn) = (dscp.try_into().unwrap(), 3.try_into().unwrap());
    header.header_checksum = header.calc_header_checksum();
    [&HEAD[..], &[8, 0], &header.to_bytes()].concat()
}

impl Router {
    /// What leaves for a frame that arrives at `tenths` of a cycle, and in which cycle.
    fn pass(&mut self, tenths: u64, frame: &[u8]) -> (u64, Vec<u8>) {
        self.run_to(tenths * T / 10);
        self.give(IN, Class::Core, frame);
        self.engine.transmit(&mut self.io);
        while self.io.sent.is_empty() {
            assert!(
                self.engine.queued() > 0,
                "{:?}",
                [IN, OUT].map(|it| self.engine.port_traffic(it).1.by_name())
            );
            self.run_to((self.now / T + 1) * T);
        }
        (self.now / T, self.take_sent().remove(0))
    }
}

#[test]
fn in_the_drafts_example_each_cycle_leaves_in_the_one_of_its_own_number() {
    // Our cycle 1 opens at 12 T. The neighbour's cycle i arrives from 12.8 + i to 13.8 + i.
    for (i, tenths) in
        [1, 2, 3].into_iter().flat_map(|i| [128, 132, 137].map(|start| (i, start + 10 * i)))
    {
        let tc = 4 + i as u32;
        let sent = router(TC, TC).pass(tenths, &mpls(&[entry(0, tc, true, 9)]));
        assert_eq!(sent, (14 + i, mpls(&[entry(0, tc, true, 8)])));
        for ipv6 in [false, true] {
            let dscp = [3, 7, 63][i as usize - 1];
            let sent = router(DSCP, DSCP).pass(tenths, &marked(ipv6, dscp, 9));
            assert_eq!(sent, (14 + i, marked(ipv6, dscp, 8)));
        }
    }
}

#[test]
fn the_tag_is_read_before_any_label_is_popped_and_written_after() {
    let link = |label: u32, tc, bottom, ttl| entry(0xe_0000 | label, tc, bottom, ttl);
    let path = [link(3, 5, false, 9), link(7, 0, false, 255), link(8, 0, true, 255)];
    assert_eq!(
        router(TC, TC).pass(140, &mpls(&path)),
        (15, mpls(&[link(7, 5, false, 8), path[2]]))
    );

    let (inward, outward) =
        (format!("{TC}, own_label = 100"), "field = 'tc', tags = [1, 2, 3], next_label = 200");
    let tunnelled = mpls(&[entry(100, 5, false, 9), link(3, 0, false, 255), path[2]]);
    assert_eq!(
        router(&inward, outward).pass(140, &tunnelled),
        (15, mpls(&[entry(200, 1, false, 8), path[2]]))
    );
}

#[test]
fn tags_and_cycle_labels_turn_into_each_other() {
    let (cycle, sent) = router(DSCP, "").pass(140, &marked(false, 3, 9));
    assert_eq!(
        (cycle, &sent[12..18], &sent[18..]),
        (15, &[0x88, 0x47, 0xf0, 0, 0xf1, 8][..], &marked(false, 0, 9)[14..])
    );

    // A full packet fits, since a DSCP takes no room.
    let (cycle, sent) = router("", DSCP).pass(140, &labelled(14, true, false, 1_500));
    assert_eq!((cycle, sent.len(), sent[15] >> 2, sent[22]), (16, 1_514, 7, 63));
    assert!(
        etherparse::Ipv4Header::from_slice(&sent[14..])
            .is_ok_and(|(it, _)| it.calc_header_checksum() == it.header_checksum)
    );
}

#[test]
fn a_packet_whose_cycle_has_closed_looks_punctual_for_the_next_turn() {
    let mut router = router(TC, TC);
    assert_eq!(router.pass(155, &mpls(&[entry(0, 5, true, 9)])).0, 15);
    assert_eq!(router.pass(161, &mpls(&[entry(0, 5, true, 9)])).0, 18);
    assert_eq!(router.engine.port_traffic(OUT).0.late, 0);
}

#[test]
fn a_packet_that_comes_early_waits_for_its_own_cycle() {
    // With any number of tags, this one is for cycle 420. It rightly arrives from 418.8 on.
    for count in 3..=7 {
        let tags = format!("field = 'tc', tags = {:?}", Vec::from_iter(0..count));
        let tag = (420 - 3) % count;
        for tenths in 4_200 - 10 * u64::from(count) + 6..=4_205 {
            let sent = router(&tags, "").pass(tenths, &mpls(&[entry(0, tag, true, 9)]));
            assert_eq!(sent.0, 420, "{count} tags, at {tenths}");
        }
    }
}

#[test]
fn what_tags_cannot_carry_is_counted_and_the_kernels_packets_lose_theirs() {
    let mut router = router(TC, DSCP);
    router.give(
        IN,
        Class::Core,
        &mpls(&[entry(0xe_0003, 5, false, 9), entry(0xe_0001, 0, true, 9)]),
    );
    router.give(IN, Class::Core, &mpls(&[entry(99, 5, true, 9)]));
    router.give(IN, Class::Core, &mpls(&[entry(0, 1, true, 9)]));
    let reasons = [DropReason::WrongPort, DropReason::UnknownLink, DropReason::Unmapped];
    assert_eq!(reasons.map(|reason| router.dropped(reason)), [1; 3]);

    router.give(OUT, Class::BestEffort, &marked(true, 63, 9));
    router.give(OUT, Class::BestEffort, &marked(false, 46, 9));
    router.give(IN, Class::BestEffort, &mpls(&[entry(99, 7, true, 9)]));
    router.run_to(12 * T);
    assert_eq!(
        router.take_sent(),
        [mpls(&[entry(99, 0, true, 9)]), marked(true, 0, 9), marked(false, 46, 9)]
    );
}

proptest! {
    #[test]
    fn no_tagged_frame_causes_a_panic_or_goes_uncounted(
        fields in [0..3usize, 0..3usize],
        kind in 0..4usize,
        edits in prop::collection::vec((12..40usize, any::<u8>()), 0..3),
        length in 0..120usize,
    ) {
        let [inward, outward] = fields.map(|field| ["", TC, DSCP][field]);
        let mut router = router(inward, outward);
        let path = mpls(&[entry(0xe_0003, 5, false, 9), entry(0xe_0001, 0, true, 9)]);
        let mut frame = [marked(false, 3, 9), marked(true, 7, 9), path, labelled(10, false, false, 60)][kind].clone();
        edits.into_iter().for_each(|(at, value)| _ = frame.get_mut(at).map(|byte| *byte = value));
        frame.truncate(length);
        router.give(IN, Class::Core, &frame);
        router.give(OUT, Class::BestEffort, &frame);
        router.run_to(20 * T);
        let dropped: u64 = DropReason::ALL.iter().map(|&reason| router.dropped(reason)).sum();
        let probes = router.engine.port_traffic(IN).0.probes_received;
        prop_assert_eq!(router.io.sent.len() as u64 + dropped + probes, 2);
    }
}
