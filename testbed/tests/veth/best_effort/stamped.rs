//! Packets whose time of leaving matters, and which must therefore not wait in a router's queues.

use std::collections::HashMap;
use std::net::UdpSocket;
use std::time::Instant;

use nix::sys::signal::{Signal, kill};
use nix::sys::socket::{TimestampingFlag, setsockopt, sockopt};

use crate::harness::*;
use crate::packets::Wire;

/// Its 100 Mb/s give time-stamped packets 12.5 bytes a millisecond.
fn slow_edge() -> Lab {
    let lab = Lab::up(&line_with(&["h1-r1"], "rate = '100Mbps'").replace("500us", "1ms"));
    for host in [H1, "2001:db8::2"] {
        lab.sh("r2", &format!("ping -c 1 -W 20 {host}"));
    }
    lab
}

fn stamping(socket: UdpSocket) -> UdpSocket {
    setsockopt(&socket, sockopt::Timestamping, &TimestampingFlag::SOF_TIMESTAMPING_TX_SOFTWARE)
        .unwrap();
    socket
}

fn count(receiver: &UdpSocket) -> usize {
    std::iter::from_fn(|| receiver.recv(&mut [0; 8]).ok()).count()
}

/// A router that is stopped sends nothing, so what arrives meanwhile has passed it by.
#[test]
fn the_routers_own_time_stamped_packets_pass_its_queues_by_and_no_others_do() {
    let lab = slow_edge();
    let [port, h1] = [("r1", "to-h1"), ("h1", "to-r1")].map(|it| Wire::open(&lab, it.0, it.1));
    let (own, stamped) = (lab.udp("r1", "::", 0), stamping(lab.udp("r1", "::", 0)));
    let neighbours = lab.udp("r2", "::", 0);
    let receivers = HashMap::from([9, 123, 319].map(|port| (port, lab.udp("h1", "::", port))));
    let pid = lab.signal("r1", Signal::SIGSTOP);
    for (sender, to, size, passes) in [
        (&own, 319, 44, true),
        (&own, 123, 48, true),
        (&stamped, 9, 100, true),
        (&stamped, 9, 1_000, false),
        (&own, 9, 44, false),
        (&neighbours, 319, 44, false),
    ] {
        for host in [H1, "2001:db8::2"] {
            sender.send_to(&vec![0; size], (host, to)).unwrap();
        }
        assert_eq!(count(&receivers[&to]), 2 * usize::from(passes), "{size} bytes to port {to}");
    }
    let sync = port.frame(0x88f7, &[0; 46]);
    port.send(&sync);
    assert!(h1.frames().any(|frame| frame == sync));
    kill(pid, Signal::SIGCONT).unwrap();
    for (port, waiting) in [(9, 4), (319, 2)] {
        receivers[&port].set_read_timeout(Some(PATIENCE)).unwrap();
        (0..waiting).for_each(|_| _ = receivers[&port].recv(&mut [0; 8]).unwrap());
    }
}

#[test]
fn a_flood_of_time_stamped_packets_gets_its_budget_and_the_rest_waits_in_the_queues() {
    let lab = slow_edge();
    let (sender, receiver) = (lab.udp("r1", "0.0.0.0", 0), lab.udp("h1", H1, 319));
    let (pid, start) = (lab.signal("r1", Signal::SIGSTOP), Instant::now());
    (0..200).for_each(|_| _ = sender.send_to(&[0; 44], (H1, 319)).unwrap());
    let budget = 512.0 + 12_500.0 * start.elapsed().as_secs_f64();
    let passed = count(&receiver);
    assert!(passed >= 4 && (passed * 110) as f64 <= budget, "{passed} in {budget} bytes");
    kill(pid, Signal::SIGCONT).unwrap();
    receiver.set_read_timeout(Some(PATIENCE)).unwrap();
    (passed..200).for_each(|_| _ = receiver.recv(&mut [0; 8]).unwrap());
    lab.assert_balanced();
}
