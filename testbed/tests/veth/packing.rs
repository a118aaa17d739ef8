//! Packed frames between live routers.

use serde_json::Value;

use crate::harness::*;
use crate::packets::Wire;
use crate::watching::{capture, dissect, trace};

const BURST: u32 = 20;

/// A line on which a burst of small packets fits one cycle, and whose second router has two workers.
fn packing(line: &str) -> String {
    let flow = &line[line.find("packets_per_second").unwrap()..];
    (line.replace(flow, "packets_per_second = 20000\npayload = '20B'\nburst = 40\n"))
        .replace("cycle = \"500us\"", "cycle = '2ms'\npack = true")
        .replace("{ name = \"r2\" }", "{ name = \"r2\", workers = 2 }")
}

fn assert_bursts_arrive(lab: &Lab, bursts: u32) {
    let (sender, receiver) = (lab.udp("h1", H1, 0), lab.udp("h2", H2, 5000));
    for burst in 0..bursts {
        let numbers = burst * BURST..(burst + 1) * BURST;
        numbers.clone().for_each(|it| _ = sender.send_to(&it.to_be_bytes(), (H2, 5000)).unwrap());
        for number in numbers {
            let mut bytes = [0; 4];
            eventually("the next packet comes", || receiver.recv(&mut bytes).is_ok());
            assert_eq!(u32::from_be_bytes(bytes), number);
        }
    }
}

#[test]
fn small_packets_cross_in_few_frames_and_a_neighbour_that_does_not_pack_gets_them_alone() {
    let lab = Lab::up(&packing(LINE));
    lab.edit_config("r4", "pack = true", "pack = false");
    lab.restart("r4", "");
    lab.settle();
    assert_bursts_arrive(&lab, 50);
    for (router, port, next, back) in
        [("r1", "to-r2", "r2", "to-r1"), ("r2", "to-r3", "r3", "to-r2")]
    {
        let (sent, came) = (lab.port(router, port).packets, lab.port(next, back).packets);
        assert_eq!((sent.sent, came.received), (1_000, 1_000));
        assert_eq!(sent.packed_frames_sent, came.packed_frames_received);
        assert!(sent.packed_frames_sent + sent.sent - sent.packed_sent < 500, "{sent:?}");
    }
    assert_eq!(lab.port("r3", "to-r4").packets.packed_sent, 0);
    let shown = lab.sh("r3", "ldnctl map show") + &lab.sh("r2", "ldnctl stats");
    assert!(
        ["yes", "not the neighbour", "frames on to-r3"].iter().all(|it| shown.contains(it)),
        "{shown}"
    );
    lab.assert_balanced();
}

#[test]
fn a_capture_a_trace_and_the_dissector_show_the_packets_inside() {
    let lab = Lab::up(&packing(&line_with(&["r3-r4"], "bottleneck = true")));
    let core = Wire::open(&lab, "r3-r4", "to-r4");
    let file = capture(&lab, "r2", "", || assert_bursts_arrive(&lab, 10));
    let [came, went] = ["received", "sent"].map(|fate| {
        let filter = format!("ldn && udp.dstport == 5000 && ldncapture.fate == {fate}");
        dissect(&file, &filter, "frame.packet_id udp.payload")
    });
    assert!(came.len() == 200 && came == went, "{came:?} {went:?}");

    let whole = core.frames().find(|frame| frame[14..].starts_with(b"LDNP")).unwrap();
    let file = lab.file("", "wire.pcap");
    let mut writer =
        pcap_file::pcap::PcapWriter::new(std::fs::File::create(&file).unwrap()).unwrap();
    for frame in [&whole[..], &whole[..whole.len() - 1]] {
        let packet =
            pcap_file::pcap::PcapPacket::new(Default::default(), frame.len() as u32, frame);
        writer.write_packet(&packet.unwrap()).unwrap();
    }
    let count = (whole.len() - 20) / (2 + 8 + 32);
    let ports = dissect(&file, "!ldn.malformed && !_ws.lua.error", "udp.dstport");
    assert_eq!(ports, [[vec!["5000"; count].join(",")]]);
    assert_eq!(dissect(&file, "ldn.malformed", "frame.number"), [["2"]]);

    let hops = std::thread::scope(|scope| {
        let tracing = scope.spawn(|| trace(&lab, "r1").remove(0));
        while !tracing.is_finished() {
            assert_bursts_arrive(&lab, 1);
        }
        tracing.join().unwrap()
    });
    assert!(hops.len() == 4 && hops.iter().all(|hop| hop["held_ns"] != Value::Null), "{hops:?}");

    let broken = Vec::from_iter((18..whole.len()).map(|length| &whole[..length]));
    for chunk in broken.chunks(100) {
        let before = lab.drops("r4", "malformed");
        chunk.iter().for_each(|frame| core.send(frame));
        eventually("each is counted", || {
            lab.drops("r4", "malformed") == before + chunk.len() as u64
        });
    }
    assert_bursts_arrive(&lab, 1);
    lab.assert_balanced();
}

#[test]
fn trees_replicas_constant_latency_and_slots_arrive_whole() {
    let scenario = include_str!("../../scenarios/substation.toml")
        .replace("cycle = \"200us\"", "cycle = '1ms'\npack = true\nclock = 'aligned'")
        .replace("max_jitter = \"450us\"", "")
        .replace("deadline = \"3ms\"", "patience = '200ms'")
        .replace("deadline = \"5ms\"", "patience = '200ms'");
    let report = run(&scenario, "2s");
    let flows = report["flows"].as_array().unwrap();
    assert_eq!(flows.len(), 6);
    flows.iter().for_each(assert_whole);
    let packed = report["routers"][0]["packed"].as_u64();
    assert!(packed.is_some_and(|it| it > 5_000), "{}", report["routers"][0]);
}

#[test]
fn a_busy_gateway_wakes_for_few_of_its_packets_and_loses_none() {
    const PACKETS: u64 = 20_000;
    let lab = Lab::up_alone(&packing(LINE).replace("burst = 40", "burst = 40\npatience = '200ms'"));
    let wakes = || -> u64 {
        let script = format!(
            "cd /proc/{}/task; grep ^voluntary \"$(dirname \"$(grep -l ldn-poll0 */comm)\")/status\"",
            lab.status("r1").pid
        );
        lab.sh("r1", &script).split_whitespace().last().unwrap().parse().unwrap()
    };
    let (sender, _receiver, before) = (lab.udp("h1", H1, 0), lab.udp("h2", H2, 5000), wakes());
    for _ in 0..PACKETS {
        let next = std::time::Instant::now() + std::time::Duration::from_micros(50);
        sender.send_to(&[0; 4], (H2, 5000)).unwrap();
        while std::time::Instant::now() < next {}
    }
    let woken = wakes() - before;
    eventually("all have left", || lab.sent("r4", "to-h2") == PACKETS);
    assert!(woken < PACKETS / 2, "{woken}");
}
