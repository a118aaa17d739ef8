//! Formats, faults and sizes of the input.

use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Stdio;

use fastrand::Rng;
use pcap_file::pcap::{PcapHeader, PcapReader};
use pcap_file::pcapng::blocks::interface_description::{
    InterfaceDescriptionOption, InterfaceTsResolution,
};
use pcap_file::pcapng::blocks::interface_statistics::{
    InterfaceStatisticsBlock, InterfaceStatisticsOption,
};
use pcap_file::{DataLink, Endianness};

use crate::*;

#[track_caller]
fn refusal(capture: &[u8]) -> String {
    let (output, folder) = run(capture, "");
    assert!(output.status.code() == Some(1) && !folder.path().join("flows.toml").exists());
    String::from_utf8(output.stderr).unwrap()
}

/// The frames with `header` in place of Ethernet's addresses and type.
fn relinked(frames: &Frames, header: impl Fn(&[u8]) -> Vec<u8>) -> Frames {
    frames.iter().map(|(time, it)| (*time, [&header(&it[12..14]), &it[14..]].concat())).collect()
}

/// The same traffic in every format, with the packets that each has twice.
fn formats(frames: &Frames) -> Vec<(Vec<u8>, bool)> {
    use InterfaceDescriptionOption::{IfFcsLen, IfTsOffset, IfTsResol};
    let with_fcs =
        Vec::from_iter(frames.iter().map(|(time, it)| (*time, [it, &[9; 4][..]].concat())));
    let (early, late) = frames.split_at(frames.len() / 2);
    let offset = [IfTsResol(InterfaceTsResolution::NANO), IfTsOffset(1_600_000_000)];
    let section = |order, options: &[_], flags: &[_], frames: &[_]| {
        pcapng(order, options, flags, frames).into_inner()
    };
    let (big, little) = (Endianness::Big, Endianness::Little);
    vec![
        (pcap_with(PcapHeader { endianness: big, ..PcapHeader::default() }, frames), false),
        (
            pcap_with(
                PcapHeader { endianness: little, snaplen: 96, ..PcapHeader::default() },
                frames,
            ),
            false,
        ),
        (pcap_with(on_link(DataLink::Unknown(0x2400_0001)), &with_fcs), false),
        ([section(big, &offset, &[0], early), section(little, &[], &[0], late)].concat(), false),
        (section(little, &[IfFcsLen(4)], &[0], &with_fcs), false),
        (section(little, &[IfFcsLen(32)], &[0], &with_fcs), false),
        (section(little, &[], &[4 << 5], &with_fcs), false),
        (section(little, &[], &[2, 1], frames), true),
    ]
}

#[test]
fn every_format_gives_the_same_flows() {
    let frames = known_streams();
    let expected = learn(&pcap(&frames), "");
    for (at, (capture, is_doubled)) in formats(&frames).into_iter().enumerate() {
        let found = learn(&capture, "");
        assert_eq!(found["flows"], expected["flows"], "format {at}");
        assert_eq!(
            left_out(&found),
            if is_doubled { json!({"seen_twice": 800}) } else { json!({}) }
        );
    }
}

/// Both forms of `tcpdump -i any` on a router, which sees each packet come in and go out.
fn cooked(frames: &Frames) -> [Vec<u8>; 2] {
    let packet_types = [0, 4];
    let first =
        |kind| relinked(frames, |it| [&[0, kind, 0, 1, 0, 6][..], &SENDER, &[0, 0], it].concat());
    let second = |kind| {
        relinked(frames, |it| [it, &[0, 0, 0, 0, 0, 2, 0, 1, kind, 6], &SENDER, &[0, 0]].concat())
    };
    [
        pcap_with(on_link(DataLink::LINUX_SLL), &merged(packet_types.map(first))),
        pcap_with(on_link(DataLink::LINUX_SLL2), &merged(packet_types.map(second))),
    ]
}

#[test]
fn cooked_and_raw_captures_give_the_same_envelopes_and_count_a_forwarded_packet_once() {
    let envelopes = |found: &Value| {
        ["/name", "/rate_bps", "/burst_bytes", "/match/vlan"]
            .map(|key| column(&found["flows"], key))
    };
    let frames = known_streams();
    let expected = envelopes(&learn(&pcap(&frames), ""));
    for capture in cooked(&frames) {
        let found = learn(&capture, "");
        assert_eq!((&envelopes(&found), left_out(&found)), (&expected, json!({"seen_twice": 800})));
    }
    let ip = streams_of([udp(5_000, 100), udp_v6(5_000)]);
    for (link, header) in [(DataLink::RAW, 0), (DataLink::NULL, 4)] {
        let capture = pcap_with(on_link(link), &relinked(&ip, |_| vec![0; header]));
        assert_eq!(learn(&capture, ""), learn(&pcap(&ip), ""));
    }
}

#[test]
fn packets_that_the_capture_missed_are_reported() {
    let mut writer = pcapng(Endianness::Little, &[], &[0], &streams_of([udp(5_000, 100)]));
    for total in [3, 7] {
        let options = vec![InterfaceStatisticsOption::IsbIfDrop(total)];
        let block = InterfaceStatisticsBlock { interface_id: 0, timestamp: stamp(0), options };
        writer.write_pcapng_block(block).unwrap();
    }
    assert!(has_note(&learn(&writer.into_inner(), ""), "missed 7 packets"));
}

#[test]
fn a_file_that_is_cut_off_damaged_or_foreign_is_refused_with_the_place_and_the_cause() {
    let frames = streams_of([udp(5_000, 100)]);
    let (old, new) = (pcap(&frames), pcapng(Endianness::Little, &[], &[0], &frames).into_inner());
    let long = pcap(&every(MS, 1_000, |_| udp(5_000, 1_000)));
    for (capture, cause) in [
        (
            &old[..1_400],
            "cut off after 10 packets, in the record at byte 1,324; copy it again, or give --partial",
        ),
        (&new[..new.len() - 1], "cut off after 99 packets"),
        (&old[..10], "cut off in its header"),
        (&new[..10], "cut off in its header"),
        (&old[..24], "it has no packets"),
        (
            &changed(old.clone(), 154 + 4, &[0x7f; 4]),
            "after 1 packet, in the record at byte 154: the time stamp",
        ),
        (&changed(long, 24 + 8, &[0x7f; 4]), "at byte 24: the length is impossible"),
        (&changed(new.clone(), new.len() - 4, &[1]), "damaged or unusable after 99 packets"),
        (&pcap_with(on_link(DataLink::IEEE802_11), &frames), "its link type is IEEE802_11"),
        (b"", "it is empty"),
        (b"\x1f\x8b\x08\0", "compressed with gzip; pipe it in"),
        (b"\x1b[2J", r#"not a pcap or pcapng file: it starts with "\x1b[2J""#),
    ] {
        let said = refusal(capture);
        assert!(said.starts_with("ldnctl: in.pcap: ") && said.contains(cause), "{cause}: {said}");
    }
    let part = learn(&old[..1_400], "--partial");
    assert!(part["flows"][0]["seen"]["packets"] == 10 && has_note(&part, "cut off"));
}

#[test]
fn the_flows_never_take_the_place_of_the_capture() {
    let capture = pcap(&streams_of([udp(5_000, 100)]));
    let (_, folder) = run(&capture, "");
    let learn = |output| {
        ldnctl("learn in.pcap --from r1 --to r2")
            .args(output)
            .current_dir(&folder)
            .output()
            .unwrap()
    };
    assert!(!learn(&["--output", "./in.pcap"][..]).status.success());
    assert_eq!(learn(&[]).stdout, std::fs::read(folder.path().join("flows.toml")).unwrap());
}

#[test]
fn no_mangled_capture_causes_a_panic_or_a_file_that_plan_cannot_read() {
    let mut frames = known_streams()[..80].to_vec();
    frames.extend(awkward_frames().into_iter().map(|(_, frame)| (SECOND, frame)));
    let mut random = Rng::with_seed(1);
    let mut mangle = |bytes: &mut Vec<u8>, within: usize| {
        for _ in 0..random.u8(1..6) {
            let at = random.usize(..within.min(bytes.len()));
            bytes[at] =
                [0, 0xff, random.u8(..), bytes[at] ^ 1 << random.u8(..8)][random.usize(..4)];
        }
        bytes.truncate(if random.u8(..8) == 0 { random.usize(..bytes.len()) } else { usize::MAX });
    };
    let whole = formats(&frames).into_iter().map(|(capture, _)| capture);
    let mut captures =
        Vec::from_iter(whole.chain(cooked(&frames[..80].to_vec())).cycle().take(400));
    for (at, capture) in captures.iter_mut().enumerate() {
        mangle(capture, [150, 1_000, usize::MAX][at % 3]);
    }
    // Sound files of unsound packets, each often enough to become a flow.
    let mut packets = Vec::from_iter(frames.iter().cycle().take(6_000).map(|(_, it)| it.clone()));
    packets.iter_mut().for_each(|packet| mangle(packet, 64));
    let repeated = merged(packets.into_iter().map(|packet| every(SECOND, 5, |_| packet.clone())));
    captures.extend([1, 101, 113, 276].map(|link| pcap_with(on_link(link.into()), &repeated)));
    let mut written = 0;
    for (at, capture) in captures.iter().enumerate() {
        let (output, folder) = run(capture, "--partial");
        assert!(matches!(output.status.code(), Some(0 | 1)), "capture {at}: {output:?}");
        if output.status.success() {
            let mut plan = ldnctl("plan --time-limit 1ns");
            let plan = plan.args([NETWORK, "flows.toml"]).current_dir(&folder).output().unwrap();
            assert!(plan.status.success(), "capture {at}: {plan:?}");
            written += 1;
        }
    }
    assert!(written > 100, "{written}");
}

#[test]
fn a_million_packets_from_a_pipe_take_less_than_a_byte_each() {
    let mut learn = ldnctl("learn - --from r1 --to r2 --json");
    let mut child = learn.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let peak_kb = |pid: u32| -> u64 {
        let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
        status.split("VmHWM:").nth(1).unwrap().split_whitespace().next().unwrap().parse().unwrap()
    };
    let (mut random, mut peaks) = (Rng::with_seed(1), Vec::new());
    let packets = Vec::from_iter((0..100).map(|port| udp(port, 60)));
    for part in 0..10 {
        let mut frames = every(10_000, 100_000, |number| packets[number as usize % 100].clone());
        frames.iter_mut().for_each(|(time, _)| *time += part * SECOND + random.u64(..100_000));
        let header = if part == 0 { 0 } else { 24 };
        child.stdin.as_ref().unwrap().write_all(&pcap(&frames)[header..]).unwrap();
        peaks.push(peak_kb(child.id()));
    }
    drop(child.stdin.take());
    let found: Value = serde_json::from_slice(&child.wait_with_output().unwrap().stdout).unwrap();
    assert_eq!(column(&found["flows"], "/seen/packets"), [10_000; 100]);
    assert!(peaks[9] < peaks[0] + 900, "{peaks:?}");
}

#[test]
fn streams_beyond_the_limit_are_counted_and_those_before_are_still_learned() {
    let scan = every(1_000, 50_009, |number| udp(1_000 + number as u16, 28));
    let found = learn(&pcap(&merged([streams_of([udp(500, 100)]), scan])), "");
    assert_eq!(left_out(&found), json!({"too_many_streams": 10, "too_few": 49_999}));
    assert_eq!(found["flows"][0]["seen"]["packets"], 100);
}

fn real_captures() -> PathBuf {
    Path::new(&std::env::var_os("LDN_DATA").expect("LDN_DATA names the data")).join("pcap")
}

#[test]
#[ignore = "needs LDN_DATA"]
fn real_sampled_values_and_voice_are_named_and_have_no_packet_outside_their_envelopes() {
    for (file, name, period, size) in [
        ("SV_Normal_Traffic.cap", "sv-4001", 208_333, 120),
        ("g711a.pcap", "rtp-10.1.6.18-2006", 30 * MS, 280),
    ] {
        let capture = std::fs::read(real_captures().join(file)).unwrap();
        let packets = PcapReader::new(&capture[..]).unwrap().into_iter().map(Result::unwrap);
        let frames = packets.map(|it| (it.timestamp().as_nanos() as u64, it.data().to_vec()));
        let (found, planned) = learn_and_plan(&capture, "");
        assert_eq!(outside(&planned[0], &frames.collect()), 0);
        let flow = &found["flows"][0];
        assert_eq!(column(&found["flows"], "/name"), [name]);
        assert_eq!([&flow["max_packet_bytes"], &flow["burst_bytes"]], [size, 2 * size]);
        assert!((period / 100 * 98..period).contains(&number(&flow["period_ns"])), "{flow}");
        assert_eq!(flow["notes"], json!([]));
    }
}

#[test]
#[ignore = "needs LDN_DATA"]
fn other_real_captures_give_what_they_hold() {
    let found = |file| learn(&std::fs::read(real_captures().join(file)).unwrap(), "");
    assert_eq!(column(&found("ptp_ethernet.pcap")["flows"], "/kind"), ["ptp"; 2]);
    for (file, reason) in [
        ("802.1Q_tunneling.cap", "tagged"),
        ("EoMPLS.cap", "labelled"),
        ("IPv4Frag.pcap", "fragments"),
        ("ipv4-options.pcap", "options"),
        ("ipv6_opt_fragments.pcap", "fragments"),
        ("ipv6_options.pcap", "not_routed"),
    ] {
        let found = found(file);
        assert!(left_out(&found)[reason].is_u64(), "{file}: {found}");
    }
}
