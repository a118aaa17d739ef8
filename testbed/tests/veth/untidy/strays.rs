//! Packets that come close to a flow, and are the kernel's all the same.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use ldn_api::control::{Client, Committed, Edit, FlowStatus, Flows, Request};
use ldn_api::net::Mac;
use ldn_api::units::Bytes;

use crate::harness::*;
use crate::packets::{Wire, udp_to_h2};

const ADD_SMALL: &str = "ldnctl flow add small --dst 198.18.1.2 --protocol udp --dport 9 --rate 1Mbps --burst 28kB --max-packet 280B --path 2,2,2,2";

fn flow(lab: &Lab, name: &str) -> FlowStatus {
    let Flows { flows } = lab.try_ask("r1", Request::FlowList).unwrap();
    flows.into_iter().find(|it| it.flow.name == name).unwrap()
}

/// Checks that an IP packet of this size gets from h1 to a port of h2. Returns whether it went in
/// cycles.
#[track_caller]
fn goes_in_cycles(lab: &Lab, port: u16, size: usize) -> bool {
    let (receiver, before) = (lab.udp("h2", H2, port), lab.sent("r4", "to-h2"));
    receiver.set_read_timeout(Some(PATIENCE)).unwrap();
    lab.udp("h1", H1, 0).send_to(&vec![0; size - 28], (H2, port)).unwrap();
    assert_eq!(receiver.recv(&mut [0; 2_000]).unwrap(), size - 28);
    lab.sent("r4", "to-h2") > before
}

#[test]
fn an_oversize_datagram_arrives_and_is_counted_and_costs_the_hosts_other_flows_nothing() {
    let lab = Lab::up("line");
    lab.sh("r1", ADD_SMALL);
    assert_eq!([400, 281, 280].map(|size| goes_in_cycles(&lab, 9, size)), [false, false, true]);
    assert!(!lab.sh("h1", &format!("ip route get {H2}")).contains("mtu"));
    assert!(goes_in_cycles(&lab, 5000, 1_228));
    let counted = flow(&lab, "small").packets;
    assert_eq!(
        (counted.conforming, counted.policed, counted.oversize, counted.largest_bytes),
        (1, 0, 2, 400)
    );
    assert_eq!(flow(&lab, "hp").packets.oversize, 0);

    let removed: FlowStatus =
        lab.try_ask("r1", Request::FlowRemove { name: "small".into() }).unwrap();
    assert_eq!(removed.packets, counted);
    lab.sh("r1", ADD_SMALL);
    assert_eq!(flow(&lab, "small").packets, Default::default());
    lab.assert_balanced();
}

#[test]
fn a_flow_that_changes_in_place_has_its_new_largest_packet_and_its_old_counts() {
    let lab = Lab::up("line");
    lab.sh("r1", ADD_SMALL);
    for (changes, size) in (1..).zip([500, 200]) {
        let mut changed = flow(&lab, "small").flow;
        changed.max_packet = Bytes(size as u64);
        let edits = vec![Edit::PutFlow { flow: changed.into(), pause_cycles: 0 }];
        let mut client = Client::connect(&lab.file("r1", "ldnd.sock")).unwrap();
        eventually("the lock is free", || client.ask(&Request::Lock).unwrap());
        client.ask::<usize>(&Request::Stage { edits }).unwrap();
        client.ask::<Committed>(&Request::Commit { dry_run: false }).unwrap();
        assert_eq!([size, size + 1].map(|size| goes_in_cycles(&lab, 9, size)), [true, false]);
        let counted = flow(&lab, "small").packets;
        assert_eq!((counted.conforming, counted.oversize), (changes, changes));
    }
}

#[test]
fn tcp_with_full_segments_completes_in_a_flow_of_small_packets() {
    let lab = Lab::up("line");
    lab.sh("r1", &ADD_SMALL.replace("udp", "tcp"));
    let listener = lab.inside("h2", || TcpListener::bind((H2, 9))).unwrap();
    let mut sender = lab.inside("h1", || TcpStream::connect((H2, 9))).unwrap();
    let (mut receiver, mut received) = (listener.accept().unwrap().0, Vec::new());
    sender.set_write_timeout(Some(PATIENCE)).unwrap();
    receiver.set_read_timeout(Some(PATIENCE)).unwrap();
    let data = Vec::from_iter((0..100_000u32).flat_map(u32::to_be_bytes));
    std::thread::scope(|scope| {
        let data = &data;
        scope.spawn(move || sender.write_all(data).unwrap());
        receiver.read_to_end(&mut received).unwrap();
    });
    assert!(received == data);
    let counted = flow(&lab, "small").packets;
    assert!(counted.conforming > 0 && counted.oversize > 250, "{counted:?}");
    assert_eq!(counted.largest_bytes, 1_500);
}

#[test]
fn a_flow_takes_a_priority_tag_and_counts_the_packets_that_miss_it_only_by_their_vlan() {
    let lab = Lab::up("line");
    let h1 = Wire::open(&lab, "h1", "to-r1");
    let receiver = lab.udp("h2", H2, 5000);
    receiver.set_read_timeout(Some(PATIENCE)).unwrap();
    for (tag, port) in [([0, 7], 5001), ([0, 7], 5000), ([0xa0, 0], 5000)] {
        h1.send(&h1.frame(0x8100, &[&tag[..], &[8, 0], &udp_to_h2(port, b"tagged")].concat()));
    }
    receiver.recv(&mut [0; 8]).unwrap();
    let counted = flow(&lab, "hp").packets;
    assert_eq!((counted.tagged, counted.conforming), (1, 1));
}

#[test]
fn a_flow_of_all_a_hosts_frames_leaves_it_able_to_find_and_to_greet_its_router() {
    let lab = Lab::up("line");
    let [h1, kernel] = [("h1", "to-r1"), ("r1", "to-h1")].map(|it| Wire::open(&lab, it.0, it.1));
    let mut wide = flow(&lab, "hp").flow;
    (wide.name, wide.matches) = ("wide".into(), Default::default());
    (wide.matches.source_mac, wide.service) = (Some(Mac(h1.mac)), Some(Box::default()));
    lab.try_ask::<FlowStatus>("r1", Request::FlowAdd { flow: wide.into() }).unwrap();
    let to_group = |group: [u8; 6]| [&group, &h1.frame(0x88cc, &[0; 46])[6..]].concat();
    let [lldp, other] = [[1, 0x80, 0xc2, 0, 0, 14], [1, 2, 3, 4, 5, 6]].map(to_group);
    [&lldp, &other].iter().for_each(|frame| h1.send(frame));
    assert_eq!(Vec::from_iter(kernel.frames().filter(|it| it[12..14] == [0x88, 0xcc])), [lldp]);
    for router in ["198.18.0.1", "2001:db8::1"] {
        lab.sh("h1", &format!("ip neighbour flush dev to-r1; ping -c 1 -W 20 {router}"));
    }
}
