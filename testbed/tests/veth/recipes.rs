//! The manual's recipes: each built-in scenario, and each page's way from a capture to a result.

use std::fs;
use std::process::Command;
use std::time::Duration;

use etherparse::PacketBuilder;
use pcap_file::pcap::{PcapPacket, PcapWriter};
use serde_json::Value;

use crate::harness::*;

/// One stream of a capture: its period in microseconds, and its nth frame.
type Stream = (u64, fn(u16) -> Vec<u8>);

fn frame(to: [u8; 6], [tag, ether_type]: [u16; 2], body: &[u8]) -> Vec<u8> {
    [&to[..], &[2, 0, 0, 0, 9, 9, 0x81, 0], &tag.to_be_bytes(), &ether_type.to_be_bytes(), body]
        .concat()
}

fn datagram(group: [u8; 4], ttl: u8, port: u16, payload: &[u8]) -> Vec<u8> {
    let (link, mut frame) =
        (PacketBuilder::ethernet2([2; 6], [1, 0, 0x5e, group[1], group[2], group[3]]), Vec::new());
    link.ipv4([10, 0, 0, 9], group, ttl).udp(port, port).write(&mut frame, payload).unwrap();
    frame
}

fn body(start: &[u8], number: u16, length: usize) -> Vec<u8> {
    start.iter().copied().chain(number.to_be_bytes()).chain([0; 1_200]).take(length).collect()
}

/// Runs the built-in scenario, and then the page's commands on a capture of these streams.
fn follow(recipe: &str, streams: &[Stream], listeners: [usize; 2]) {
    let assert_delivered = |report: Value, count: usize| {
        let promised =
            report["flows"].as_array().unwrap().iter().filter(|it| it["latency_bound_ns"] != 0);
        assert_eq!(promised.inspect(|it| assert_whole(it)).count(), count, "{}", report["refused"]);
    };
    // No test may depend on how long its host stalls.
    let patient = |text: &str| text.replace("\ndeadline =", "\npatience = '250ms'\ndeadline =");
    assert_delivered(run(&patient(&stdout(ldn_lab(&["show"], recipe))), "1s"), listeners[0]);

    let folder = tempfile::tempdir().unwrap();
    let each = |&(period, make): &Stream| {
        (0..1_000_000 / period).map(move |n| (n * period, make(n as u16)))
    };
    let mut frames = Vec::from_iter(streams.iter().flat_map(each));
    frames.sort();
    let file = fs::File::create(folder.path().join(format!("{recipe}.pcap"))).unwrap();
    let mut writer = PcapWriter::new(file).unwrap();
    for (time, frame) in &frames {
        let packet = PcapPacket::new(Duration::from_micros(*time), frame.len() as u32, frame);
        writer.write_packet(&packet.unwrap()).unwrap();
    }
    let page = fs::read_to_string(format!("{ROOT}/docs/{recipe}.md")).unwrap();
    let script = page.split_once("```sh\nldnctl learn").unwrap().1.split_once("```").unwrap().0;
    let script = format!(
        "ldnctl learn{}",
        patient(script).replace("sudo ldn-lab run", "ldn-lab run --json")
    );
    let programs = std::path::Path::new(LDN_LAB).parent().unwrap().display();
    let (mut shell, _turn) = (Command::new("sh"), turn());
    shell
        .args(["-ec", &script])
        .current_dir(&folder)
        .env("PATH", format!("{programs}:{}", env!("PATH")));
    let said = stdout(shell.output().unwrap());
    let report = said.find("\n{").map(|at| serde_json::from_str(&said[at..]).unwrap());
    assert_delivered(report.unwrap_or_else(|| panic!("{said}")), listeners[1]);
}

#[test]
fn the_substation_delivers_values_trips_and_a_pair() {
    let values = |n| frame([1, 0x0c, 0xcd, 4, 0, 2], [0x8001, 0x88ba], &body(&[0x40, 0], n, 102));
    let trips = |n| frame([1, 0x0c, 0xcd, 1, 0, 1], [0x8001, 0x88b8], &body(&[0, 1], n, 140));
    follow("substation", &[(250, values), (200_000, trips)], [6, 4]);
}

#[test]
fn the_studio_delivers_audio_and_ptp() {
    let audio = |n| datagram([239, 69, 0, 1], 32, 5004, &body(&[0x80, 96], n, 1_164));
    let sync = |n| datagram([224, 0, 1, 129], 1, 319, &body(&[0, 2], n, 44));
    follow("studio", &[(1_000, audio), (125_000, sync)], [5, 6]);
}

#[test]
fn the_factory_delivers_a_frame_each_way_every_millisecond() {
    let outputs = |n| frame([2, 0, 0, 0, 9, 1], [0xc000, 0x8892], &body(&[0x80, 0], n, 46));
    follow("factory", &[(1_000, outputs)], [6, 1]);
}
