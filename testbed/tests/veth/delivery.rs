//! Traffic crosses four routers.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Stdio;

use crate::harness::*;

#[test]
fn udp_arrives_intact_in_order_and_never_early() {
    // Each router's cycles start half a cycle after the last one's, so each link costs 1.5 cycles.
    let mut scenario = LINE.replace("500us", "2ms");
    for (router, origin) in [("r1", "8s"), ("r2", "6.001s"), ("r3", "4s"), ("r4", "2.001s")] {
        scenario = scenario.replace(
            &format!("name = \"{router}\""),
            &format!("name = \"{router}\", origin = \"{origin}\""),
        );
    }
    for (port, (ipv6, class)) in (1..).zip([(true, "planned"), (false, "routed"), (true, "routed")])
    {
        scenario += &format!(
            "[[flow]]\nname = 'f{port}'\nfrom = 'h2'\nto = 'h1'\nport = {port}\nipv6 = {ipv6}\nclass = '{class}'\n\
             packets_per_second = 1000\npayload = '1400B'\nmin_payload = '8B'\nburst = 8\nper_cycle = 3\n"
        );
    }
    let report = run(&scenario, "2s");
    assert_eq!(report["cycle_ns"], 2_000_000);
    for flow in report["flows"].as_array().unwrap() {
        assert_whole(flow);
        // The servo may move a phase by some microseconds. A cycle too few would be 2 ms.
        assert!(flow["latency_ns"]["min"].as_u64() > Some(8_900_000), "{flow}");
    }
    assert!(report["routers"].as_array().unwrap().iter().all(|router| router["sent"] == 8_000));
}

#[test]
fn a_tcp_transfer_arrives_intact_through_the_cycles() {
    let lab = Lab::up_alone("line");
    lab.sh("r1", "ldnctl flow add tcp --dst 198.18.1.2 --protocol tcp --rate 200Mbps --burst 300kB --per-cycle 20 --max-packet 1500B --min-packet 200B --path 2,2,2,2");
    let sent: Vec<u8> = std::iter::repeat_with(|| fastrand::u8(..)).take(5_000_000).collect();
    let listener = lab.inside("h2", || TcpListener::bind((H2, 80))).unwrap();
    let mut client = lab.inside("h1", || TcpStream::connect((H2, 80))).unwrap();
    let mut server = listener.accept().unwrap().0;
    server.set_read_timeout(Some(PATIENCE)).unwrap();
    client.set_write_timeout(Some(PATIENCE)).unwrap();
    let mut received = Vec::new();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            client
                .write_all(&sent)
                .and_then(|()| client.shutdown(std::net::Shutdown::Write))
                .unwrap()
        });
        server.read_to_end(&mut received).unwrap();
    });
    assert!(received == sent);
    assert!(lab.sent("r4", "to-h2") > 5_000_000 / 1_500);
    // Full-size segments do not fit once labelled, so path-MTU discovery has been at work.
    assert!(lab.sh("h1", "ip route get 198.18.1.2").contains("mtu 1484"));
    lab.assert_balanced();
}

#[test]
fn tshark_decodes_the_core_link_down_to_udp() {
    // tshark cannot see what AF_XDP takes, so it listens on the bridge in the middle of the link.
    let lab = Lab::up(&line_with(&["r2-r3"], "bottleneck = true"));
    lab.sh("r1", "ldnctl flow add six --dst 2001:db8:1::2 --protocol udp --rate 10Mbps --burst 5kB --max-packet 1000B");
    for (to, expected) in
        [(H2, "ip:udp:data\t3\t62,255,255\t5000"), (H2_V6, "ipv6:udp:data\t1\t62\t5000")]
    {
        let script = "exec tshark -i to-r2 -f mpls -c 1 -a duration:30 -d udp.port==5000,data -T fields -e frame.protocols -e mpls.bottom -e mpls.ttl -e udp.dstport";
        let mut tshark = Background(
            lab.command("r2-r3", script)
                .stdout(Stdio::piped())
                .stderr(Stdio::null())
                .spawn()
                .unwrap(),
        );
        eventually("tshark has a packet", || {
            lab.stream(to, 5000, 5).len() == 5 && tshark.0.try_wait().unwrap().is_some()
        });
        let decoded = std::io::read_to_string(tshark.0.stdout.take().unwrap()).unwrap();
        assert_eq!(decoded.trim().replace("0,0,1", "3"), format!("eth:ethertype:mpls:{expected}"));
    }
}

#[test]
fn a_hundred_times_more_droppable_packets_than_frames_are_all_counted_and_exhaust_nothing() {
    let lab = Lab::up_alone("line");
    let (sender, receiver) = (lab.udp("h1", H1, 0), lab.udp("h2", H2, 5000));
    let (frames, mut sent) = (lab.stats("r1").frames.total as u64, 0);
    while lab.drops("r1", "policed") < 100 * frames {
        assert!(sent < 1_000 * frames, "the router takes too few of the packets to tell");
        (0..100_000).for_each(|_| _ = sender.send_to(b"flood", (H2, 5000)).unwrap());
        sent += 100_000;
    }
    let received = std::iter::from_fn(|| receiver.recv(&mut [0; 8]).ok()).count() as u64;
    let ports = lab.routers().into_iter().flat_map(|router| lab.stats(&router).ports);
    let dropped: u64 = ports
        .flat_map(|port| port.drops.into_values().chain(port.socket_drops.into_values()))
        .sum();
    assert_eq!(sent, received + dropped);
    drop(receiver);
    lab.assert_resumes();
}

#[test]
fn a_router_frozen_for_50_ms_loses_nothing_and_the_late_are_counted() {
    for router in ["r1", "r2", "r4"] {
        let events = format!(
            "[[event]]\nat = '300ms'\nfreeze = '{router}'\n[[event]]\nat = '350ms'\nthaw = '{router}'\n"
        );
        let report = run(&format!("{LINE}{events}"), "1s");
        let hp = &report["flows"][0];
        assert_whole(hp);
        let (outside, late) = (
            1_000 - hp["within_bound"].as_u64().unwrap(),
            report["routers"][3]["late"].as_u64().unwrap(),
        );
        // The egress cannot see a stall that begins inside its own system call, which holds one burst.
        assert!(outside >= 30 && late + 4 >= outside, "{report}");
    }
}

#[test]
fn other_traffic_reaches_the_kernel() {
    let lab = Lab::up("line");
    for node in ["h1", "r1", "r2", "r3", "r4", "h2"] {
        lab.sh(node, "ip neighbour flush all");
    }
    lab.sh(
        "h1",
        "ping -c 1 -W 20 198.18.1.2; ping -c 1 -W 20 2001:db8:1::2; ping -c 1 -W 20 198.18.0.1",
    );
    assert_eq!(lab.stream(H2, 5001, 20), Vec::from_iter(0..20));
    assert_eq!(lab.port("r1", "to-h1").packets.received, 0);
}
