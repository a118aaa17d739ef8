//! Which packets are one stream, what it is called, and what is left out.

use pcap_file::pcap::PcapHeader;

use crate::*;

#[test]
fn known_protocols_are_named_and_matched() {
    let found = learn(&pcap(&known_streams()), "--in-port eth0 --out-port eth0");
    let flows = &found["flows"];
    assert_eq!(
        column(flows, "/name"),
        [
            "sv-MU01",
            "goose-Trip_1",
            "profinet-8001",
            "ptp-02:00:00:00:00:01",
            "ptp-10.0.1.1-319",
            "udp-10.0.1.1-6000",
            "udp-2001:db8::2-7000",
            "rtp-10.0.1.1-5004"
        ]
    );
    assert_eq!(
        flows[0]["match"],
        json!({"in_port": "eth0", "source_mac": "02:00:00:00:00:01", "destination": null, "priority": 0,
               "destination_mac": "01:0c:cd:04:00:01", "vlan": 5, "ether_type": 0x88ba})
    );
    // The card pads the short PTP frame.
    assert_eq!(column(flows, "/max_packet_bytes"), [107, 194, 64, 60, 72, 100, 100, 200]);
    let chosen = learn(&pcap(&known_streams()), "--only sv,RTP");
    assert_eq!(column(&chosen["flows"], "/kind"), ["sv", "rtp"]);
}

#[test]
fn ip_streams_are_told_apart_by_their_vlan_and_a_priority_tag_is_none() {
    let frames = [7, 8, 0].map(|vlan| tagged(udp(5_000, 100), vlan));
    let capture = pcap(&streams_of(frames.into_iter().chain([udp(5_000, 100)])));
    let (found, planned) = learn_and_plan(&capture, "");
    let vlans = planned.as_array().unwrap().iter().map(|it| it["match"]["vlan"].as_u64());
    assert_eq!(Vec::from_iter(vlans), [Some(7), Some(8), None]);
    assert_eq!(column(&found["flows"], "/max_packet_bytes"), [100; 3]);
}

#[test]
fn names_from_the_wire_are_plain_short_and_unique() {
    let ids: [&[u8]; 7] = [
        b"a",
        b"a",
        b"a-2",
        b"\"\n[[flow]]\x1b[2J\xe2\x80\xaeb",
        &[b'x'; 200],
        &[b'x'; 201],
        b"\0",
    ];
    let capture = pcap(&streams_of((1..).zip(ids).map(|(vlan, id)| sampled_values(id, vlan))));
    let long = format!("sv-{}", "x".repeat(54));
    assert_eq!(
        column(&learn(&capture, "")["flows"], "/name"),
        [
            "sv-a",
            "sv-a-2",
            "sv-a-2-2",
            "sv-flow_2J_b",
            &long,
            &format!("{long}-2"),
            "sv-02:00:00:00:00:01"
        ]
    );
}

#[test]
fn senders_that_one_match_would_take_are_one_flow() {
    let two_units = covering(&streams_of([b"A", b"B"].map(|id| sampled_values(id, 1))));
    assert_eq!(two_units["seen"]["packets"], 200);
    let sockets =
        [40_000, 50_000].map(|port| udp_between(([10; 4], port), ([11; 4], 502), &[0; 9]));
    let frames = streams_of(sockets);
    assert!(covering(&frames)["match"]["source_port"].is_null());
    let apart = learn(&pcap(&frames), "--exact-ports");
    assert_eq!(column(&apart["flows"], "/match/source_port"), ["40000", "50000"]);
}

#[test]
fn a_reverse_stream_is_pointed_out_and_a_filter_takes_one_direction() {
    let (client, server) = (([10, 0, 0, 1], 50_000), ([10, 0, 1, 1], 502));
    let both = [udp_between(client, server, &[0; 9]), udp_between(server, client, &[0; 9])];
    let capture = pcap(&streams_of(both));
    let flows = &learn(&capture, "")["flows"];
    assert!(has_note(&flows[0], "reverse of udp-10.0.0.1-from-502"), "{flows}");
    for filter in
        ["--source 10.0.0.0/24", "--destination 10.9.9.9,10.0.1.1 --src 02:00:00:00:00:01"]
    {
        let found = learn(&capture, filter);
        assert_eq!(column(&found["flows"], "/name"), ["udp-10.0.1.1-502"]);
        assert_eq!(found["flows"][0]["notes"], json!([]));
        assert_eq!(left_out(&found), json!({"filtered": 100}));
    }
}

#[test]
fn traffic_that_no_flow_takes_is_left_out_with_its_reason() {
    for (reason, frame) in awkward_frames() {
        let found = learn(&pcap(&streams_of([frame, udp(5_000, 100)])), "");
        assert_eq!(left_out(&found), json!({reason: 100}));
        assert_eq!(has_note(&found["flows"][0], "oversize"), reason == "oversize");
    }
    for (reason, period, count) in [("too_few", MS, 4), ("no_rate", 0, 9)] {
        let found = learn(&pcap(&every(period, count, |_| udp(5_000, 100))), "");
        assert_eq!(left_out(&found), json!({reason: count}));
    }
    let snapped = PcapHeader { snaplen: 36, ..PcapHeader::default() };
    assert_eq!(
        left_out(&learn(&pcap_with(snapped, &streams_of([udp(1, 99)])), "")),
        json!({"snapped": 100})
    );
}

#[test]
fn a_group_goes_to_every_listener_and_keeps_a_ttl_of_one() {
    let low = |number| changed(rtp([224, 0, 1, 129], number), 22, &[1]);
    let mut frames = every(MS, 100, |number| rtp([239, 69, 0, 1], number));
    frames.extend(every(MS, 100, low).into_iter().chain(every(MS, 100, |_| udp(5_000, 100))));
    frames.sort_by_key(|it| it.0);
    let (found, planned) = learn_and_plan(&pcap(&frames), "--to r3");
    assert_eq!(column(&planned, "/listeners/1/to"), [json!("r3"), json!("r3"), json!(null)]);
    assert_eq!(column(&planned, "/keep_ttl"), [json!(null), json!(true), json!(null)]);
    assert!(has_note(&found["flows"][1], "its TTL is 1"), "{found}");
    assert!(has_note(&found["flows"][2], "goes only to r2"), "{found}");
}

#[test]
fn a_group_can_be_bridged_as_frames() {
    let capture = pcap(&every(MS, 100, |number| rtp([239, 69, 0, 1], number)));
    let flow = &learn(&capture, "--as-frames")["flows"][0];
    assert_eq!([&flow["match"]["ether_type"], &flow["max_packet_bytes"]], [0x800, 214]);
    assert_eq!(flow["kind"], "rtp");
}
