//! Scenarios that replay captures, in virtual time and on real routers, and senders that stall.

use std::fs;
use std::path::Path;
use std::process::{Command, Output, Stdio};
use std::time::Duration;

use etherparse::PacketBuilder;
use ldn_api::control::{Client, Flows, Request};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use pcap_file::DataLink;
use pcap_file::pcap::{PcapPacket, PcapWriter};
use pcap_file::pcapng::PcapNgWriter;
use pcap_file::pcapng::blocks::enhanced_packet::EnhancedPacketBlock;
use pcap_file::pcapng::blocks::interface_description::InterfaceDescriptionBlock;
use serde_json::Value;
use tempfile::TempDir;

use crate::harness::*;

const SAMPLES: &str = "name = 'sv'\nether_type = '0x88ba'\nrate = '4.608Mbps'\nmax_packet = '120B'";
const CALL: &str = "name = 'call'\ndestination = '10.1.6.18'\nprotocol = 'udp'\ndestination_port = 2006\nperiod = '30ms'\nmax_packet = '280B'";

/// Runs `line` with replays in place of its flow. The scenario's file is in `folder`.
fn replay(command: &str, folder: &TempDir, replays: &[(&str, &str)]) -> Output {
    let network = LINE.split_once("[[flow]]").unwrap().0;
    let mut text = network.replace("duration = \"10s\"", "planner = 'cgrr'");
    for (capture, keys) in replays {
        text += &format!("[[replay]]\ncapture = '{capture}'\nfrom = 'h1'\nto = 'h2'\n{keys}\n");
    }
    let file = folder.path().join("scenario.toml");
    fs::write(&file, text).unwrap();
    let _turn = (command == "run").then(turn);
    Command::new(LDN_LAB).args([command, "--json"]).arg(file).output().unwrap()
}

/// Checks that so many packets of each flow went through the cycles unchanged, and returns the flows.
#[track_caller]
fn assert_carried(output: Output, counts: &[u64]) -> Vec<Value> {
    let report: Value = serde_json::from_str(&stdout(output)).unwrap();
    let flows = report["flows"].as_array().unwrap();
    assert_eq!(
        Vec::from_iter(flows.iter().map(|it| it["sent"].as_u64().unwrap())),
        counts,
        "{report}"
    );
    flows.iter().for_each(assert_whole);
    assert_eq!(report["routers"][3]["sent"], counts.iter().sum::<u64>());
    assert_eq!(report["violations"]["corrupt"].as_u64().unwrap_or(0), 0);
    flows.clone()
}

/// Tagged multicast frames that come in pairs, some of them equal; a call; and TCP.
fn frames() -> Vec<(Duration, Vec<u8>)> {
    let header = [1, 0x0c, 0xcd, 4, 0, 2, 2, 0, 0, 0, 9, 9, 0x81, 0, 0x80, 1, 0x88, 0xba];
    let sample = |n: u64| (n / 2 * 418, [&header[..], &[(n % 90) as u8; 102]].concat());
    let ip = || PacketBuilder::ethernet2([2; 6], [4; 6]).ipv4([10, 1, 3, 143], [10, 1, 6, 18], 9);
    let datagram = |n: u64| {
        let mut frame = Vec::new();
        ip().udp(5_000, 2_006).write(&mut frame, &vec![n as u8; 25 * n as usize]).unwrap();
        (n * 30_000, frame)
    };
    let mut segment = Vec::new();
    ip().tcp(1, 80, 0, 0).write(&mut segment, b"other").unwrap();
    let mut all: Vec<_> =
        (0..1_000).map(sample).chain((0..10).map(datagram)).chain([(5, segment)]).collect();
    all.sort_by_key(|(time, _)| *time);
    all.into_iter().map(|(time, frame)| (Duration::from_micros(1 << 50 | time), frame)).collect()
}

/// `lost` bytes of each frame are left out.
fn write_pcap(path: &Path, lost: usize) {
    let mut writer = PcapWriter::new(fs::File::create(path).unwrap()).unwrap();
    for (time, frame) in frames() {
        let packet = PcapPacket::new(time, frame.len() as u32, &frame[..frame.len() - lost]);
        writer.write_packet(&packet.unwrap()).unwrap();
    }
}

fn write_pcapng(path: &Path, link: DataLink) {
    let mut writer = PcapNgWriter::new(fs::File::create(path).unwrap()).unwrap();
    writer.write_pcapng_block(InterfaceDescriptionBlock::new(link, 0)).unwrap();
    for (timestamp, frame) in frames() {
        let (original_len, data) = (frame.len() as u32, frame.into());
        let packet = EnhancedPacketBlock {
            interface_id: 0,
            timestamp,
            original_len,
            data,
            options: Vec::new(),
        };
        writer.write_pcapng_block(packet).unwrap();
    }
}

/// `own.pcap`, `own.pcapng`, and `flows.toml`, which is for another network.
fn own_files() -> TempDir {
    let folder = TempDir::new().unwrap();
    write_pcap(&folder.path().join("own.pcap"), 0);
    write_pcapng(&folder.path().join("own.pcapng"), DataLink::ETHERNET);
    let ends = "[[flow]]\nfrom = 'north'\nto = 'south'\nin_port = 'eth7'";
    let flows = format!(
        "version = 1\n{ends}\n{SAMPLES}\nvlan = 1\nburst = '240B'\n{ends}\n{CALL}\nsource_port = 5000\n"
    );
    fs::write(folder.path().join("flows.toml"), flows).unwrap();
    folder
}

#[test]
fn a_capture_is_replayed_whole_in_either_format_and_with_either_declaration() {
    let folder = own_files();
    for command in ["sim", "run"] {
        let declared = replay(command, &folder, &[("own.pcap", SAMPLES), ("own.pcapng", CALL)]);
        let flows = assert_carried(declared, &[1_000, 10]);
        assert!(flows[0]["ingress"]["excess"].as_u64() > Some(0), "the pairs were sent apart");
        let learned = replay(command, &folder, &[("own.pcapng", "flows = 'flows.toml'")]);
        let flows = assert_carried(learned, &[1_000, 10]);
        assert!(command == "run" || flows.iter().all(|it| it["ingress"]["excess"] == 0));
    }
    assert_carried(
        replay("sim", &folder, &[("own.pcap", "flows = 'flows.toml'\nname = 'call'")]),
        &[10],
    );
}

#[test]
#[ignore = "needs LDN_DATA"]
fn public_captures_that_are_declared_from_their_data_sheets_arrive_whole() {
    let [samples, call] = ["pcap/SV_Normal_Traffic.cap", "pcap/g711a.pcap"].map(data);
    let replays = [(samples.to_str().unwrap(), SAMPLES), (call.to_str().unwrap(), CALL)];
    for command in ["sim", "run"] {
        assert_carried(replay(command, &TempDir::new().unwrap(), &replays), &[10_161, 236]);
    }
}

#[test]
#[ignore = "needs LDN_DATA"]
fn public_captures_have_no_excess_under_the_flows_that_were_learned_from_them() {
    for (name, count) in [("pcap/SV_Normal_Traffic.cap", 10_161), ("pcap/g711a.pcap", 236)] {
        let (capture, folder) = (data(name), TempDir::new().unwrap());
        let mut learn = Command::new(Path::new(LDN_LAB).with_file_name("ldnctl"));
        learn.arg("learn").arg(&capture).args(["--from", "a", "--to", "z", "--output"]);
        stdout(learn.arg(folder.path().join("flows.toml")).output().unwrap());
        let output = replay("sim", &folder, &[(capture.to_str().unwrap(), "flows = 'flows.toml'")]);
        let flow = &assert_carried(output, &[count])[0];
        assert!(flow["ingress"]["excess"] == 0 && flow["within_bound"] == count, "{flow}");
    }
}

#[test]
fn a_replay_that_cannot_work_is_refused_with_its_place_and_cause() {
    let folder = own_files();
    let path = |name: &str| folder.path().join(name);
    for name in ["pcap", "pcapng"] {
        let whole = fs::read(path(&format!("own.{name}"))).unwrap();
        fs::write(path(&format!("cut.{name}")), &whole[..whole.len() - 9]).unwrap();
    }
    fs::write(path("empty"), "").unwrap();
    write_pcap(&path("snapped"), 4);
    write_pcapng(&path("cooked"), DataLink::LINUX_SLL);
    let pace = "name = 'x'\nperiod = '1ms'\nmax_packet = '99B'";
    for (capture, keys, complaint) in [
        ("absent", SAMPLES, "absent: cannot read the file"),
        ("empty", SAMPLES, "not a pcap or pcapng file"),
        ("flows.toml", SAMPLES, "not a pcap or pcapng file"),
        (".", SAMPLES, "not a pcap or pcapng file"),
        ("cut.pcap", SAMPLES, "cut off or damaged after 1010 packets"),
        ("cut.pcapng", SAMPLES, "cut off or damaged after 1010 packets"),
        ("snapped", SAMPLES, "only the start of packet 1 was captured"),
        ("cooked", SAMPLES, "its link type is LINUX_SLL"),
        ("own.pcap", pace, "does not say which packets"),
        ("own.pcap", &format!("{pace}\nvlan = 2"), "no packet matches \"x\""),
        ("own.pcap", &format!("{pace}\ndestination = '10.0.0.0/8'"), "not a whole UDP datagram"),
        ("own.pcap", &format!("{SAMPLES}\nbrust = '1kB'"), "did you mean \"burst\""),
        ("own.pcap", "flows = 'flows.toml'\nname = 'x'", "has no flow called \"x\""),
        ("own.pcap", "flows = 'absent'", "absent: cannot read the file"),
    ] {
        let error = stderr(replay("sim", &folder, &[(capture, keys)]));
        assert!(error.contains("scenario.toml:") && error.contains(complaint), "{error}");
    }
}

#[test]
fn a_sender_that_stalls_catches_up_and_its_stall_shows() {
    let (_turn, file) = (turn(), tempfile::NamedTempFile::new().unwrap());
    fs::write(&file, format!("{LINE}patience = '250ms'\n")).unwrap();
    let mut command = Command::new(LDN_LAB);
    command.args(["run", "--json", "--duration", "2s"]).arg(file.path()).stdout(Stdio::piped());
    let mut lab = Background(command.spawn().unwrap());
    let (pid, name) = (Pid::from_raw(lab.0.id() as i32), format!("run{}", lab.0.id()));
    let socket = Path::new("/run/ldn-lab").join(name).join("r1/ldnd.sock");
    eventually("the sender has begun", || {
        let flows = Client::connect(&socket)
            .ok()
            .and_then(|mut it| it.ask::<Flows>(&Request::FlowList).ok());
        flows.is_some_and(|it| it.flows.iter().any(|flow| flow.packets.conforming > 0))
    });
    kill(pid, Signal::SIGSTOP).unwrap();
    sleep_ms(100);
    kill(pid, Signal::SIGCONT).unwrap();
    let report: Value = serde_json::from_reader(lab.0.stdout.take().unwrap()).unwrap();
    let hp = &report["flows"][0];
    assert_whole(hp);
    assert!(hp["ingress"]["excess"].as_u64() > Some(30), "{hp}");
    assert!(hp["latency_from_due_ns"]["max"].as_u64() > Some(50_000_000), "{hp}");
}
