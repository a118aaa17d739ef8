//! Ports as hosts have them: in each mode, with jumbo frames, many queues or offloads, and failing.

use std::fs;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use nix::sys::signal::Signal;

use crate::harness::*;

const LINKS: [&str; 5] = ["h1-r1", "r1-r2", "r2-r3", "r3-r4", "r4-h2"];

fn set_xdp(lab: &Lab, router: &str, port: &str, mode: &str) {
    let name = format!("name = \"{port}\"");
    lab.edit_config(router, &name, &format!("{name}\nxdp = '{mode}'"));
}

/// Sends a megabyte from h1 to a port of h2 by TCP.
pub fn assert_tcp(lab: &Lab, port: u16) {
    let sent: Vec<u8> = (0..1_000_000u32).map(|it| (it % 251) as u8).collect();
    let listener = lab.inside("h2", || TcpListener::bind((H2, port))).unwrap();
    let to = listener.local_addr().unwrap();
    let mut sender = lab.inside("h1", || TcpStream::connect_timeout(&to, PATIENCE)).unwrap();
    let (mut receiver, mut received) = (listener.accept().unwrap().0, vec![0; sent.len()]);
    sender.set_write_timeout(Some(PATIENCE)).unwrap();
    receiver.set_read_timeout(Some(PATIENCE)).unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| sender.write_all(&sent).unwrap());
        receiver.read_exact(&mut received).unwrap();
    });
    assert!(received == sent);
}

#[test]
fn the_operator_can_force_generic_mode() {
    let lab = Lab::up("line");
    set_xdp(&lab, "r2", "to-r3", "generic");
    lab.restart("r2", "");
    assert_eq!(Vec::from_iter(lab.status("r2").ports.iter().map(|it| it.native)), [true, false]);
    assert!(lab.log("r2").contains("to-r3 is configured without it"));
    lab.assert_resumes();
}

#[test]
fn jumbo_frames_pass_between_the_cycles_in_native_and_generic_mode() {
    let lab = Lab::up(&line_with(&LINKS, "mtu = 9000"));
    for port in ["to-r1", "to-r3"] {
        set_xdp(&lab, "r2", port, "generic");
    }
    lab.restart("r2", "");
    lab.assert_resumes();
    assert!(lab.status("r3").ports.iter().all(|port| port.native && port.mtu == 9_000));

    // Around the size of a buffer, and the largest. These match hp, which cannot hold them.
    let (sender, receiver) = (lab.udp("h1", H1, 0), lab.udp("h2", H2, 5000));
    let before = lab.port("r3", "to-r4").packets.best_effort_sent;
    for size in (3_740..3_760).chain([8_972]) {
        let (sent, mut received) =
            (Vec::from_iter((0..size).map(|it| (it % 251) as u8)), [0; 9_000]);
        sender.send_to(&sent, (H2, 5000)).unwrap();
        receiver.set_read_timeout(Some(PATIENCE)).unwrap();
        let length = receiver.recv(&mut received).unwrap();
        assert!(received[..length] == sent, "{size}");
    }
    assert!(lab.port("r3", "to-r4").packets.best_effort_sent >= before + 21);
    drop(receiver);
    assert_tcp(&lab, 9);
    lab.assert_resumes();

    let add = format!("ldnctl flow add big --dst {H2} --rate 1Mbps --max-packet 9000B");
    assert!(stderr(lab.try_sh("r1", &add)).contains("3500"));
}

#[test]
fn a_cycle_too_short_for_a_jumbo_frame_is_refused_with_one_that_is_enough() {
    let lab = Lab::up(&line_with(&["r1-r2"], "mtu = 9000"));
    lab.signal("r2", Signal::SIGKILL);
    let text = fs::read_to_string(lab.file("r2", "ldnd.toml")).unwrap();
    let cycle = text.lines().find(|line| line.starts_with("cycle")).unwrap();
    let hysteresis = text.lines().find(|line| line.starts_with("hysteresis")).unwrap_or("\0");
    let with =
        |length: &str| text.replace(cycle, &format!("cycle = '{length}'")).replace(hysteresis, "");
    fs::write(lab.file("r2", "ldnd.toml"), with("5us")).unwrap();
    let said = stderr(lab.try_sh("r2", "ldnd \"$LDN_NODE/ldnd.toml\""));
    assert!(said.contains("a full frame takes 9,046"), "{said}");
    let enough = said.split_once("lengthen the cycle to ").unwrap().1.split(',').next().unwrap();
    fs::write(lab.file("r2", "ldnd.toml"), with(enough)).unwrap();
    lab.start("r2", "");
}

#[test]
fn sixteen_queues_are_all_served_and_the_later_ones_add_little_to_the_shared_buffers() {
    let lab = Lab::up(&line_with(&["h1-r1", "r1-r2"], "queues = 16"));
    let served = || {
        let counts = lab.sh("r1", "ethtool -S to-h1 | grep 'rx_queue_.*_xdp_redirect'");
        counts.lines().filter(|line| !line.ends_with(" 0")).count()
    };
    eventually("every queue has had packets", || {
        // Each new socket's hash picks a queue.
        (0..20).for_each(|_| assert_eq!(lab.stream(H2, 5000, 2), [0, 1]));
        served() == 16
    });
    // Several times round one queue's ring.
    assert_eq!(lab.stream(H2, 5000, 2_500).len(), 2_500);
    lab.assert_resumes();
    // r1 has 30 queues more than r3, of which 6 share its buffers.
    let more = lab.stats("r1").frames.total - lab.stats("r3").frames.total;
    assert_eq!(more, 6 * 2_048 + 24 * 128);
}

#[test]
fn a_sender_with_checksum_offload_has_its_checksums_finished() {
    let lab = Lab::up("line");
    lab.sh("h1", "ethtool -K to-r1 tx on");
    lab.assert_cyclic("r4", H2, 5000);
    let flow = "--rate 20Mbps --max-packet 1400B --path 2,2,2,2";
    lab.sh("r1", &format!("ldnctl flow add six --dst {H2_V6} {flow}"));
    lab.assert_cyclic("r4", H2_V6, 9);
    lab.sh("r1", &format!("ldnctl flow add tcp --dst {H2} --protocol tcp {flow}"));
    lab.sh("h1", "ip link set to-r1 mtu 1400");
    let before = lab.sent("r4", "to-h2");
    assert_tcp(&lab, 9);
    assert!(lab.sent("r4", "to-h2") - before > 700);
}

/// Waits until a port is out of use, checks that the kernel has it, and has it taken again.
fn assert_given_back(lab: &Lab, router: &str, port: &str, cause: &str, mut provoke: impl FnMut()) {
    eventually("the port is given back", || {
        provoke();
        lab.sh(router, "ldnctl status").contains(&format!("{port} is out of use: it {cause}"))
    });
    let sent = lab.port(router, port).packets.best_effort_received;
    lab.sh("h1", "ping -c 1 -w 20 198.18.1.2");
    sleep_ms(1_000);
    assert!(!lab.sh(router, &format!("ip link show {port}")).contains("xdp"));
    assert_eq!(lab.port(router, port).packets.best_effort_received, sent);
    lab.signal(router, Signal::SIGHUP);
    lab.assert_resumes();
    assert!(!lab.sh(router, "ldnctl status").contains("out of use"));
}

#[test]
fn a_port_that_sends_nothing_goes_back_to_the_kernel() {
    let lab = Lab::up("line");
    // veth refuses a frame that is too large for its other end. The kernels must send no other.
    lab.sh("h2", "ip link set to-r4 mtu 1000");
    let mac = lab.sh("h2", "cat /sys/class/net/to-r4/address");
    lab.sh("r4", &format!(
        "sysctl -q net.ipv6.conf.to-h2.disable_ipv6=1; ip neighbour replace {H2} dev to-h2 nud permanent lladdr {mac}"
    ));
    let sender = lab.udp("h1", H1, 0);
    assert_given_back(&lab, "r4", "to-h2", "sends nothing that it is given", || {
        sender.send_to(&[0; 1_200], (H2, 5000)).unwrap();
    });
}

#[test]
fn a_port_that_hears_nothing_goes_back_to_the_kernel() {
    let lab = Lab::up("line");
    // Without the classifier, the device goes on counting the neighbour's probes.
    let links = lab.sh("r2", "bpftool --json link");
    let program = lab.sh("r2", "ip --json link show to-r1");
    let [links, device] =
        [links, program].map(|it| serde_json::from_str::<serde_json::Value>(&it).unwrap());
    // The router attached to its two ports in their order.
    let is_its = |link: &&serde_json::Value| link["prog_id"] == device[0]["xdp"]["prog"]["id"];
    let link = links.as_array().unwrap().iter().find(is_its).unwrap();
    lab.sh("r2", &format!("bpftool link detach id {}", link["id"]));
    assert_given_back(&lab, "r2", "to-r1", "hears nothing that its card counts", || {});
}

#[test]
fn a_router_that_keeps_outgrowing_its_buffers_stops_starting_afresh() {
    let lab = Lab::up(&line_with(&["r4-h2"], "queues = 8"));
    lab.signal("r4", Signal::SIGKILL);
    lab.sh("h2", "ethtool -L to-r4 tx 1");
    eventually("its queues are free", || {
        lab.try_sh("r4", "ethtool -L to-h2 rx 1").status.success()
    });
    lab.start("r4", "");
    let fresh_starts = || lab.log("r4").matches("starting afresh").count();
    let before = fresh_starts();
    for queues in 2..=4 {
        lab.sh("r4", &format!("ethtool -L to-h2 rx {queues}"));
        eventually("it has them", || {
            let status =
                lab.try_ask::<ldn_api::control::Status>("r4", ldn_api::control::Request::Status);
            status.is_some_and(|it| it.ports[1].receive_queues == queues)
        });
    }
    lab.sh("r4", "ethtool -L to-h2 rx 5");
    eventually("it gives up", || lab.log("r4").contains("will not again before a reload"));
    assert!(lab.sh("r4", "ldnctl status").contains("to-h2 is out of use"));
    lab.sh("h1", "ping -c 1 -w 20 198.18.1.2");
    assert_eq!(fresh_starts() - before, 3);
    lab.signal("r4", Signal::SIGHUP);
    lab.assert_resumes();
}
