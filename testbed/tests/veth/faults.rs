//! Things break, and forwarding resumes by itself.

use std::net::UdpSocket;
use std::os::fd::AsRawFd;
use std::time::{Duration, SystemTime};

use nix::sys::signal::{Signal, kill};
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recvmsg, setsockopt, sockopt};
use nix::sys::time::TimeSpec;

use crate::harness::*;

/// Makes r2's link to r3 again, with other addresses and `options`.
fn remake_link(lab: &Lab, options: &str) {
    lab.sh("r2", "ip link delete to-r3");
    eventually("r2 notices", || !lab.status("r2").ports[1].up);
    lab.sh("r2", &format!("ip link add to-r3 {options} type veth peer name to-r2 {options} netns {}; ip link set to-r3 up", lab.namespace("r3")));
    lab.sh("r3", "ip link set to-r2 up");
}

#[test]
fn a_link_goes_down_and_up() {
    let lab = Lab::up("line");
    for (node, port, sender) in
        [("r2", "to-r3", "r2"), ("r3", "to-r2", "r2"), ("r4", "to-h2", "r4")]
    {
        lab.sh(node, &format!("ip link set {port} down"));
        eventually("the sender notices", || lab.status(sender).ports.iter().any(|port| !port.up));
        let before = lab.drops(sender, "link_down");
        assert_eq!(lab.stream(H2, 5000, 10).len(), 0);
        assert!(lab.drops(sender, "link_down") >= before + 10);
        lab.sh(node, &format!("ip link set {port} up"));
        lab.assert_resumes();
    }
}

#[test]
fn a_device_is_deleted_and_made_again_without_disturbing_the_router() {
    let lab = Lab::up("line");
    for _ in 0..2 {
        remake_link(&lab, "");
        lab.assert_resumes();
    }
    // r3's first port was among them, which is the one that a UMEM would die with.
    assert!(["r2", "r3"].iter().all(|router| lab.log(router).matches("forwarding").count() == 1));
}

#[test]
fn a_device_that_comes_back_larger_gets_a_fresh_start() {
    let lab = Lab::up("line");
    let pid = lab.status("r2").pid;
    remake_link(&lab, "mtu 3400 numrxqueues 2 numtxqueues 2");
    lab.assert_resumes();
    let status = lab.status("r2");
    assert_eq!((status.pid, status.ports[1].mtu, status.ports[1].receive_queues), (pid, 3400, 2));
}

#[test]
fn each_router_restarts_at_once_with_a_new_cycle_origin() {
    let lab = Lab::up("line");
    for router in ["r1", "r2", "r4"] {
        lab.edit_config(router, "origin =", "# origin =");
        lab.restart(router, "");
        lab.assert_resumes();
    }
}

#[test]
fn four_receive_queues_are_all_served() {
    let lab = Lab::up(&line_with(&["h1-r1", "r1-r2", "r4-h2"], "queues = 4"));
    assert_eq!(lab.status("r1").ports[0].receive_queues, 4);
    // Each new socket's hash picks a queue.
    assert!((0..40).all(|_| lab.stream(H2, 5000, 2) == [0, 1]));
    let per_queue = lab.sh("r1", "ethtool -S to-h1 | grep 'rx_queue_._xdp_redirect'");
    assert_eq!(per_queue.lines().filter(|line| !line.ends_with(" 0")).count(), 4, "{per_queue}");
    lab.assert_resumes();
}

/// The next datagram's time of arrival, which is a time of day.
fn arrival(socket: &UdpSocket) -> Option<u128> {
    let mut control = nix::cmsg_space!(TimeSpec);
    let message =
        recvmsg::<()>(socket.as_raw_fd(), &mut [], Some(&mut control), MsgFlags::empty()).ok()?;
    let Some(ControlMessageOwned::ScmTimestampns(time)) = message.cmsgs().unwrap().next() else {
        panic!("no time stamp")
    };
    Some(Duration::from(time).as_nanos())
}

#[test]
fn a_burst_beyond_one_system_calls_budget_leaves_in_its_cycle() {
    // On TAI, which is whole seconds from the time of day, the test knows when each cycle begins.
    // Probes are rare, because sending one would push out whatever had been left behind.
    const CYCLE: u128 = 20_000_000;
    let lab =
        Lab::up(&LINE.replace("\"500us\"", "'20ms'\nclock = 'tai'\nprobe_interval = '100ms'"));
    lab.sh("r1", "ldnctl flow add wide --dst 198.18.1.2 --protocol udp --dport 9 --rate 1Mbps --burst 20kB --max-packet 100B --path 2,2,2,2");
    let (sender, receiver) = (lab.udp("h1", H1, 0), lab.udp("h2", H2, 9));
    setsockopt(&receiver, sockopt::ReceiveTimestampns, &true).unwrap();
    let shifts = [("r2", "to-r1"), ("r3", "to-r2"), ("r4", "to-r3")];
    let shift: u128 = shifts
        .map(|(router, port)| u128::from(lab.mapping(router, port).offset.unwrap()))
        .iter()
        .sum();
    let cycle = || SystemTime::UNIX_EPOCH.elapsed().unwrap().as_nanos() / CYCLE;
    // A stall of the machine spoils one attempt. A router that leaves frames behind spoils all.
    eventually("a whole burst arrives in the cycle that its sending fixes", || {
        let sent = cycle();
        (0..200).for_each(|_| _ = sender.send_to(b"burst", (H2, 9)).unwrap());
        let cycles: Vec<u128> = std::iter::from_fn(|| Some(arrival(&receiver)? / CYCLE)).collect();
        assert_eq!(cycles.len(), 200);
        cycles == [sent + 1 + shift; 200]
    });
}

#[test]
fn what_overflows_the_rings_of_a_frozen_router_shows_in_the_sockets_counters() {
    let lab = Lab::up("line");
    let sender = lab.udp("h1", H1, 0);
    let pid = lab.signal("r1", Signal::SIGSTOP);
    (0..5_000).for_each(|_| _ = sender.send_to(b"unread", (H2, 5000)).unwrap());
    kill(pid, Signal::SIGCONT).unwrap();
    eventually("all are accounted for", || {
        let port = lab.port("r1", "to-h1");
        port.packets.received == 2_048 && port.socket_drops.values().sum::<u64>() == 5_000 - 2_048
    });
    sleep_ms(100);
    lab.assert_resumes();
}

#[test]
fn a_frame_that_the_driver_refuses_is_counted_and_recycled() {
    let lab = Lab::up("line");
    // veth refuses a frame that is too large for its other end.
    lab.sh("h2", "ip link set to-r4 mtu 1000");
    let sender = lab.udp("h1", H1, 0);
    for _ in 0..20 {
        sender.send_to(&[0; 1_200], (H2, 5000)).unwrap();
        sleep_ms(1);
    }
    eventually("they are counted", || lab.drops("r4", "tx_refused") == 20);
    lab.assert_resumes();
}

#[test]
fn a_driver_without_xdp_gets_the_generic_mode_and_a_warning() {
    let lab = Lab::up("line");
    lab.sh("r1", "ip link add edge up type bridge; ip link set to-h1 master edge; ip link set edge address 02:00:00:00:00:02");
    lab.edit_config("r1", "to-h1", "edge");
    lab.restart("r1", "");
    assert!(!lab.status("r1").ports[0].native && lab.log("r1").contains("generic mode"));
    lab.assert_resumes();
}

#[test]
fn a_second_router_does_not_take_over_from_a_running_one() {
    let lab = Lab::up("line");
    assert!(
        stderr(lab.try_sh("r2", "ldnd \"$LDN_NODE/ldnd.toml\"")).contains("another ldnd has it")
    );
    lab.assert_resumes();
}

#[test]
fn a_tap_device_that_is_deleted_or_taken_down_is_replaced() {
    let lab = Lab::up("line");
    for damage in ["delete ldn1", "set ldn4 down"] {
        lab.sh("r2", &format!("ip link {damage}"));
        eventually("four are up again", || {
            lab.sh("r2", "ip -oneline link show up").matches(": ldn").count() == 4
        });
        eventually("the kernel's traffic passes", || {
            lab.try_sh("h1", "ping -c 1 -W 1 198.18.1.2").status.success()
        });
        lab.assert_resumes();
    }
}

#[test]
fn deferred_interrupts_lose_nothing_and_the_doctor_warns_of_them() {
    let lab = Lab::up("line");
    lab.sh(
        "r2",
        "cd /sys/class/net/to-r1; echo 2 >napi_defer_hard_irqs; echo 1000000 >gro_flush_timeout",
    );
    lab.assert_cyclic("r4", H2, 5000);
    assert!(
        lab.sh("r2", "ldnctl doctor --duration 10ms to-r1")
            .contains("set napi_defer_hard_irqs to 0")
    );
}

#[test]
fn a_router_that_is_frozen_while_it_starts_still_starts() {
    let lab = Lab::up("line");
    let freezes = "for _ in $(seq 30); do kill -STOP $!; kill -CONT $!; sleep 0.02; done";
    lab.restart("r2", &format!("sh -c '\"$@\" & {freezes}' sh"));
    lab.assert_resumes();
}

#[test]
fn the_port_that_holds_the_buffers_goes_down_and_up_with_frames_unsent() {
    let lab = Lab::up("line");
    // As in zero-copy mode, no TAP device can hold them for it.
    lab.restart("r2", "unshare --mount sh -ec 'mount -t tmpfs none /dev/net; exec \"$@\"' sh");
    lab.assert_resumes();
    // It wakes with a probe due, before it has heard of the link.
    let pid = lab.signal("r2", Signal::SIGSTOP);
    lab.sh("r2", "ip link set to-r1 down; sleep 0.2");
    kill(pid, Signal::SIGCONT).unwrap();
    eventually("r2 notices", || !lab.status("r2").ports[0].up);
    lab.sh("r2", "ip link set to-r1 up");
    lab.assert_resumes();
    assert!(lab.sent("r2", "to-r3") > 200, "the router did not start afresh");

    lab.sh("r2", "ip link set to-r1 down; ip link set to-r1 name elsewhere");
    eventually("r2 gives the port up", || lab.log("r2").contains("out of use"));
    lab.sh("r2", "ip link set elsewhere name to-r1; ip link set to-r1 up");
    lab.assert_resumes();
}

#[test]
fn memory_freed_by_a_start_goes_back_to_the_kernel_where_it_cannot_hide_a_leak() {
    let lab = Lab::up("line");
    for router in lab.routers() {
        let path = format!("/proc/{}/status", lab.status(&router).pid);
        let status = std::fs::read_to_string(path).unwrap();
        let size = status.lines().find_map(|line| line.strip_prefix("RssAnon:")).unwrap();
        let kilobytes: u64 = size.trim_end_matches("kB").trim().parse().unwrap();
        // About 3 MB are in use. With what was freed it would be 12 MB or more.
        assert!(kilobytes < 8_000, "{router} holds {kilobytes} kB");
    }
}
