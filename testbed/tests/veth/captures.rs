//! Public captures, sent by the tests themselves.

use std::time::Instant;

use etherparse::{SlicedPacket, TransportSlice};

use crate::harness::*;
use crate::packets::{Wire, read_capture, udp_to_h2};
use crate::untidy::{greedy_gateway, ipv6_addresses, sort_out};

/// Turns a unicast frame to the gateway, and an IP packet in it into one that h1 has just sent to
/// h2. Otherwise the gateway would have nothing to do with it.
fn readdressed(mut frame: Vec<u8>, gateway: [u8; 6]) -> Vec<u8> {
    if frame[0] & 1 == 1 {
        return frame;
    }
    frame[..6].copy_from_slice(&gateway);
    if frame[12..14] == [8, 0] {
        let mut header = etherparse::Ipv4Header::from_slice(&frame[14..]).unwrap().0;
        (header.source, header.destination) = ([198, 18, 0, 2], [198, 18, 1, 2]);
        header.time_to_live = 64;
        header.header_checksum = header.calc_header_checksum();
        frame[14..][..header.header_len()].copy_from_slice(&header.to_bytes());
    } else if frame[12..14] == [0x86, 0xdd] {
        frame[21] = 64;
        frame[22..54].copy_from_slice(&ipv6_addresses());
    }
    frame
}

#[test]
#[ignore = "needs LDN_DATA"]
fn every_captured_frame_is_forwarded_correctly_or_reaches_the_kernel_unchanged() {
    let folder = data("pcap");
    let lab = greedy_gateway();
    let gateway = Wire::open(&lab, "r1", "to-h1").mac;
    let mut forwarded = 0;
    for file in std::fs::read_dir(folder).unwrap() {
        let frames = read_capture(&file.unwrap().path());
        let frames: Vec<_> =
            frames.into_iter().map(|(_, frame)| readdressed(frame, gateway)).collect();
        forwarded += sort_out(&lab, &frames).iter().filter(|&&it| it).count();
    }
    assert!(forwarded > 200, "{forwarded}");
    lab.assert_balanced();
}

#[test]
#[ignore = "needs LDN_DATA"]
fn sampled_values_cross_a_failing_network_byte_for_byte_and_in_order() {
    let file = data("pcap/SV_Normal_Traffic.cap");
    let frames = read_capture(&file);
    let lab = Lab::up_alone("failover");
    assert!(lab.sh("r1", "ip -d link show to-h1").contains("promiscuity 1"));
    let (sender, receiver) = (Wire::open(&lab, "h1", "to-r1"), Wire::open(&lab, "h2", "to-r5"));
    let mut began = Instant::now();
    std::thread::scope(|scope| {
        scope.spawn(|| (sleep_ms(500), lab.sh("r2", "ip link set to-r5 down")));
        for (time, frame) in &frames {
            std::thread::sleep((*time - frames[0].0).saturating_sub(began.elapsed()));
            sender.send(frame);
            // After a stall, catching up all at once would exceed the flow's burst.
            began += began
                .elapsed()
                .saturating_sub(*time - frames[0].0 + std::time::Duration::from_millis(20));
        }
    });
    let arrived: Vec<Vec<u8>> =
        receiver.frames().filter(|frame| frame[..6] == frames[0].1[..6]).collect();
    assert!(
        arrived.iter().eq(frames.iter().map(|(_, frame)| frame)),
        "{} of {}",
        arrived.len(),
        frames.len()
    );
    lab.assert_balanced();
}

#[test]
#[ignore = "needs LDN_DATA"]
fn a_recorded_call_arrives_whole_and_in_order() {
    let path = data("pcap/g711a.pcap");
    let lab = Lab::up("line");
    lab.sh("r1", "ldnctl flow add call --dst 198.18.1.2 --protocol udp --dport 2006 --rate 100kbps --burst 3kB --max-packet 280B --path 2,2,2,2");
    let (wire, receiver) = (Wire::open(&lab, "h1", "to-r1"), lab.udp("h2", H2, 2006));
    let (mut payloads, mut last) = (Vec::new(), None);
    for (time, frame) in read_capture(&path) {
        let Some(TransportSlice::Udp(udp)) = SlicedPacket::from_ethernet(&frame).unwrap().transport
        else {
            panic!()
        };
        std::thread::sleep(time - last.replace(time).unwrap_or(time));
        wire.send(&wire.frame(0x0800, &udp_to_h2(2006, udp.payload())));
        payloads.push(udp.payload().to_vec());
    }
    let mut buffer = [0; 2_000];
    let received: Vec<_> = std::iter::from_fn(|| {
        receiver.recv(&mut buffer).ok().map(|length| buffer[..length].to_vec())
    })
    .collect();
    assert!(received == payloads, "{} of {}", received.len(), payloads.len());
    assert_eq!(lab.sent("r4", "to-h2"), payloads.len() as u64);
}
