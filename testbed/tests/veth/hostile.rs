//! Forged and malformed input, against the lab's own routers.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;

use ldn_api::control::{Request, Status};

use crate::harness::*;
use crate::packets::{self, Wire};

const LINK_2: [u8; 4] = [0xe0, 0x00, 0x20, 0xff];

#[test]
fn labels_and_probes_forged_on_an_edge_port_enter_no_cycle_and_move_no_clock() {
    let lab = Lab::up(&line_with(&["r1-r2"], "bottleneck = true"));
    let (core, h1) = (Wire::open(&lab, "r1-r2", "to-r2"), Wire::open(&lab, "h1", "to-r1"));
    assert_eq!(lab.stream(H2, 5000, 1), [0]);
    // Real ones, copied from the core link. The probe claims a new router of the highest epoch.
    let labelled = core.frames().find(|frame| frame[12..14] == [0x88, 0x47]).unwrap();
    let mut probe = core.frames().find(|frame| frame[12..14] == [0x88, 0xb5]).unwrap();
    probe[22] ^= 1;
    probe[70..74].fill(0x7f);
    let (before, found) =
        (lab.port("r1", "to-h1").packets, lab.log("r1").matches("neighbour found").count());
    for _ in 0..100 {
        h1.send(&h1.frame(0x8847, &labelled[14..]));
        h1.send(&h1.frame(0x88b5, &probe[14..]));
    }
    eventually("all are counted", || lab.port("r1", "to-h1").forged == 200);
    let after = lab.port("r1", "to-h1").packets;
    assert_eq!(
        (after.received, after.probes_received, lab.sent("r1", "to-r2")),
        (before.received, 0, 1)
    );
    assert_eq!(lab.log("r1").matches("neighbour found").count(), found);
    assert_ne!(lab.status("r1").clock.follows.as_deref(), Some("to-h1"));
}

#[test]
fn truncated_frames_and_endless_stacks_are_counted() {
    let lab = Lab::up(&line_with(&["r3-r4"], "bottleneck = true"));
    let (core, h1) = (Wire::open(&lab, "r3-r4", "to-r4"), Wire::open(&lab, "h1", "to-r1"));
    assert_eq!(lab.stream(H2, 5000, 1), [0]);
    let real = core.frames().find(|frame| frame[12..14] == [0x88, 0x47]).unwrap();
    let mut broken: Vec<Vec<u8>> = (18..real.len()).map(|length| real[..length].to_vec()).collect();
    broken.push([&real[..18], &LINK_2.repeat(370)].concat());
    broken.push([&real[..14], &[0xf0, 0, 0, 1].repeat(370)].concat());
    broken.extend(
        (4..61).map(|length| [&real[..12], b"\x88\xb5LDN\x01", &[1; 57][..length - 4]].concat()),
    );
    let dropped =
        |router| lab.stats(router).ports.iter().flat_map(|port| port.drops.values()).sum::<u64>();
    broken.iter().for_each(|frame| core.send(frame));
    eventually("the core counts each", || dropped("r4") == broken.len() as u64);

    let whole = h1.frame(0x0800, &packets::udp_to_h2(5000, &[0; 100]));
    (38..whole.len()).for_each(|length| h1.send(&whole[..length]));
    eventually("the gateway counts each", || {
        lab.drops("r1", "malformed") == whole.len() as u64 - 38
    });
    lab.assert_resumes();
}

#[test]
fn oversized_slow_and_garbled_requests_are_refused_while_others_are_served() {
    let lab = Lab::up("line");
    let connect = || UnixStream::connect(lab.file("r1", "ldnd.sock")).unwrap();
    let answer = |stream: &UnixStream| BufReader::new(stream).lines().next().unwrap().unwrap();
    let mut slow = connect();
    slow.write_all(b"{\"version\": 1, ").unwrap();
    let huge_rate = r#"{"version":1,"command":"flow_add","flow":{"name":"x","match":{"destination":"::/0"},"rate_bps":1000,"burst_bytes":100,"max_packet_bytes":100,"per_cycle":18446744073709551615}}"#;
    for (request, cause) in [
        (&vec![b'x'; 1 << 20][..], "over the limit"),
        (b"\xff\xfe\0", "not a JSON object"),
        (&b"{\"a\":".repeat(10_000), "recursion limit"),
        (br#"{"version":1,"command":"map_set","port":"to-r2","offset":-1}"#, "bad request"),
        (huge_rate.as_bytes(), "bytes a cycle"),
    ] {
        let mut stream = connect();
        let _ = stream.write_all(&[request, b"\n"].concat());
        assert!(answer(&stream).contains(cause), "{cause}");
    }
    let crowd: Vec<_> = (0..40).map(|_| connect()).collect();
    assert!(answer(&crowd[39]).contains("32 clients"));
    assert_eq!(lab.stream(H2, 5000, 100), Vec::from_iter(0..100));
    drop(crowd);
    eventually("there is room again", || lab.try_ask::<Status>("r1", Request::Status).is_some());
    assert!(answer(&slow).contains("no whole request came"));
}

#[test]
fn ldnd_runs_without_root_given_its_capabilities() {
    let lab = Lab::up("line");
    // A copy, because the build folder may be closed to other users.
    lab.sh("r1", "cp \"$(command -v ldnd)\" \"$LDN_NODE\"; chown -R nobody \"$LDN_NODE\"");
    let mut unit = include_str!("../../../packaging/ldnd.service").lines();
    let granted = unit.find_map(|line| line.strip_prefix("AmbientCapabilities=")).unwrap();
    let capabilities = granted.to_lowercase().replace("cap_", "+").replace(' ', ",");
    let user = format!(
        "--reuid nobody --regid nogroup --clear-groups --inh-caps {capabilities} --ambient-caps {capabilities}"
    );
    lab.edit_config("r1", "[poll]", "[poll]\nlock_memory = true");
    // udev opens the TUN node to all users. A machine may have no udev, so the router gets its own.
    let own_node = "unshare --mount sh -ec \
        'mount -t tmpfs tun /dev/net; mknod --mode 666 /dev/net/tun c 10 200; exec \"$@\"' sh";
    lab.restart("r1", &format!("{own_node} setpriv {user} env PATH=\"$LDN_NODE\""));
    let status = lab.status("r1");
    let process = std::fs::read_to_string(format!("/proc/{}/status", status.pid)).unwrap();
    assert!(
        process.contains("Uid:\t65534\t65534") && !process.contains("VmLck:\t       0 kB"),
        "{process}"
    );
    assert!(status.ports.iter().all(|port| port.best_effort && port.native));
    lab.sh("r1", "ldnctl flow add stored --dst 198.18.1.9 --rate 1Mbps --max-packet 100B");
    lab.assert_resumes();
}
