//! What a flow declares for its sender.

use fastrand::Rng;

use crate::*;

#[test]
fn any_sender_is_covered_and_a_much_smaller_burst_would_not_do() {
    for seed in 0..60 {
        let mut random = Rng::with_seed(seed);
        let (period, bunch) = (random.u64(MS..30 * MS), random.u64(1..=1 + seed % 3 * 10));
        let (jitter, spread) =
            (period >> random.u32(..8), random.usize(..2) * random.usize(..1_200));
        let (mut start, mut frames) = (0, Vec::new());
        for _ in 0..random.u32(6..300) {
            start += period * if seed % 5 == 0 && random.u8(..50) == 0 { 200 } else { 1 };
            let time = start + random.u64(..jitter);
            for at in 0..random.u64(1..=bunch) {
                let packet = udp(5_000, 60 + (random.usize(..=spread) >> random.u32(..5)));
                let sent = if seed % 2 == 0 { packet } else { changed(packet, 12, &[0x88, 0xa4]) };
                frames.push((time + at * 12_000, sent));
            }
        }
        let frames = merged([frames]);
        let mut flow = covering(&frames);
        let [burst, largest] = ["burst_bytes", "max_packet_bytes"].map(|key| number(&flow[key]));
        flow["burst_bytes"] = ((burst - largest) * 3 / 4).into();
        assert!(outside(&flow, &frames) > 0, "seed {seed}: {flow}");
    }
}

#[test]
fn a_periodic_sender_gets_its_period_and_stays_covered_long_after_the_capture() {
    for seed in 0..20 {
        let mut random = Rng::with_seed(seed);
        let period = random.u64(MS / 4..40 * MS);
        let jitter = 1 + period * (seed % 5) / 20;
        let mut frames = every(period, 20_000, |_| udp(5_000, 200));
        frames.iter_mut().for_each(|(time, _)| *time += random.u64(..jitter));
        let flow = covering(&frames[..200].to_vec());
        let declared = number(&flow["period_ns"]);
        assert!(declared < period && declared > period / 100 * 96, "{period}: {flow}");
        assert_eq!((outside(&flow, &frames), &flow["burst_bytes"]), (0, &json!(400)), "{flow}");
    }
}

#[test]
fn a_pause_a_loss_or_bunching_does_not_hide_a_period() {
    let regular = every(MS, 4_000, |_| udp(5_000, 200));
    let retimed = |when: fn(u64) -> u64| {
        Vec::from_iter(regular.iter().map(|(time, frame)| (when(*time), frame.clone())))
    };
    let paused = retimed(|time| time + time / (2 * SECOND) * 3_600 * SECOND);
    let bunched = retimed(|time| time / (3 * MS) * (3 * MS));
    let mut lossy = regular.clone();
    lossy.retain(|(time, _)| time / MS % 25 != 7);
    for (frames, burst) in [(paused, 400), (lossy, 400), (bunched, 800)] {
        let flow = covering(&frames);
        assert!((980_000..MS).contains(&number(&flow["period_ns"])), "{flow}");
        assert_eq!(flow["burst_bytes"], burst);
    }
}

#[test]
fn time_stamps_that_step_back_are_noted_and_make_no_great_burst() {
    let once = every(MS, 2_000, |_| udp(5_000, 200));
    let mut overtaken = once.clone();
    overtaken.swap(100, 101);
    assert!(has_note(&covering(&overtaken), "step back"));
    let joined = &learn(&pcap(&[once.clone(), once].concat()), "")["flows"][0];
    assert_eq!([&joined["period_ns"], &joined["burst_bytes"]], [995_000, 400]);
    assert!(has_note(joined, "step back"));
}

#[test]
fn video_gets_a_rate_and_a_smallest_packet_is_declared_only_where_it_pays() {
    let pictures = |size: fn(u64) -> usize| {
        let packet = |n: u64| (n / 40 * 40 * MS + n % 40 * 12_000, udp(5_000, size(n % 40)));
        covering(&(0..4_000).map(packet).collect())
    };
    let full = pictures(|at| if at < 39 { 1_400 } else { 100 });
    assert!(full["period_ns"].is_null() && full["min_packet_bytes"].is_null(), "{full}");
    assert!((11_200_000..15_000_000).contains(&number(&full["rate_bps"])), "{full}");
    assert_eq!([&full["burst_bytes"], &full["max_packet_bytes"]], [50 * 1_400, 1_400]);
    let sparse = pictures(|at| if at < 39 { 100 } else { 1_000 });
    assert_eq!([&sparse["min_packet_bytes"], &sparse["max_packet_bytes"]], [100, 1_100]);
}

#[test]
fn a_goose_heartbeat_gives_a_flow_that_covers_an_event() {
    let flow = covering(&every(SECOND, 2, |_| goose()));
    let event = [0, 1, 2, 4, 8, 16].map(|time| (time * MS, [goose(), vec![0; 6]].concat()));
    assert_eq!(outside(&flow, &event.into()), 0);
    assert!(has_note(&flow, "heartbeat") && flow["too_short"] == true);
}

#[test]
fn a_capture_is_too_short_with_little_time_few_packets_or_one_burst() {
    let is_short = |frames: Frames| covering(&frames)["too_short"] == true;
    let steady = |period, count| every(period, count, |_| udp(5_000, 100));
    assert!(is_short(steady(MS, 500)) && is_short(steady(SECOND, 20)));
    assert!(is_short(merged([steady(1_000, 100), steady(SECOND, 40)])));
    assert!(!is_short(steady(20 * MS, 100)));
}
