//! The kernel's traffic, scheduled around the cycles.

mod stamped;

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use nix::sys::signal::Signal;

use crate::harness::*;
use crate::packets::Wire;

#[test]
fn contention_runs_through_ldn_and_both_baselines() {
    for scenario in ["contention", "contention-priority"] {
        let report = run(scenario, "1s");
        for flows in
            [&report["flows"], &report["baselines"]["fifo"], &report["baselines"]["priority"]]
        {
            assert_eq!(flows[0]["name"], "hp");
            assert_whole(&flows[0]);
            assert!((1..4).all(|bursty| flows[bursty]["received"].as_u64() > Some(0)), "{flows}");
        }
    }
}

#[test]
fn a_bottleneck_holds_traffic_to_its_rate_whatever_the_routers_do() {
    let lab =
        Lab::up(&line_with(&["r2-r3"], "rate = '100Mbps', bottleneck = true, best_effort = false"));
    let (sender, receiver, start) = (lab.udp("h1", H1, 0), lab.udp("h2", H2, 9), Instant::now());
    (0..500).for_each(|_| _ = sender.send_to(&[0; 1_400], (H2, 9)).unwrap());
    (0..500).for_each(|_| _ = receiver.recv(&mut [0; 8]).unwrap());
    assert!(start.elapsed().as_millis() >= 58, "that is 58.6 ms of line time");
}

#[test]
fn a_flood_is_paced_and_bounded_and_starves_neither_cyclic_traffic_nor_arp() {
    let lab = Lab::up_alone(
        &line_with(&["r1-r2"], "rate = '100Mbps', share = '70%', routed_share = '0%'")
            .replace("500us", "1ms"),
    );
    let (sender, _sink, stop) =
        (lab.udp("h1", H1, 0), lab.udp("h2", H2, 9), AtomicBool::new(false));
    let start = Instant::now();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !stop.load(Ordering::Relaxed) && start.elapsed() < PATIENCE {
                (0..40).for_each(|_| _ = sender.send_to(&[0; 1_400], (H2, 9)).unwrap());
                sleep_ms(1);
            }
        });
        eventually("the queue overflows", || lab.drops("r1", "best_effort_full") > 1_000);
        lab.assert_cyclic("r4", H2, 5000);
        for _ in 0..20 {
            // r2 asks, and r1's one answer must get past the flood.
            lab.sh("r2", "sysctl -qw net.ipv4.neigh.to-r1.mcast_solicit=1; ip neighbour flush dev to-r1; ip neighbour replace 198.19.0.5 dev to-r1 use");
            eventually("ARP is answered", || {
                lab.sh("r2", "ip -4 neighbour show dev to-r1").contains("REACHABLE")
            });
            assert!(lab.port("r1", "to-r2").packets.queued < 200, "20 ms hold 171 packets");
        }
        stop.store(true, Ordering::Relaxed);
    });
    let sent = lab.port("r1", "to-r2").packets.best_effort_sent;
    assert!((sent * 1_466 * 8) as f64 <= 100e6 * start.elapsed().as_secs_f64(), "{sent}");
    lab.assert_balanced();
}

#[test]
fn the_kernel_still_firewalls_its_traffic_and_cyclic_flows_bypass_that() {
    let lab = Lab::up("line");
    assert_eq!(lab.stream(H2, 9, 5).len(), 5);
    assert!(lab.port("r2", "to-r3").packets.best_effort_sent >= 5);
    lab.sh("r2", "nft 'add table inet t; add chain inet t c { type filter hook forward priority 0; policy drop; }'");
    assert_eq!(lab.stream(H2, 9, 5).len(), 0);
    lab.assert_cyclic("r4", H2, 5000);
}

#[test]
fn a_port_can_opt_out() {
    let lab = Lab::up(&line_with(&["r2-r3"], "best_effort = false"));
    assert_eq!(lab.stream(H2, 9, 5).len(), 5);
    assert_eq!(lab.port("r2", "to-r3").packets.best_effort_received, 0);
    assert_eq!(
        lab.status("r2").ports.iter().map(|port| port.best_effort).collect::<Vec<_>>(),
        [true, false]
    );
}

#[test]
fn the_kernel_carries_all_traffic_again_when_ldnd_is_killed() {
    let lab = Lab::up("line");
    for router in lab.routers() {
        lab.signal(&router, Signal::SIGKILL);
    }
    for router in lab.routers() {
        eventually("its devices and programs are gone", || {
            let links = lab.sh(&router, "ip -oneline link");
            links.lines().count() == 3 && !links.contains("xdp")
        });
    }
    eventually("hp gets through", || !lab.stream(H2, 5000, 1).is_empty());
    assert_eq!(lab.stream(H2, 5000, 50), Vec::from_iter(0..50));
    lab.sh("h1", "ping -c 1 -W 20 2001:db8:1::2");
}

#[test]
fn what_the_host_sends_to_a_tap_device_itself_reaches_no_port() {
    let lab = Lab::up("line");
    let (tap, host) = (Wire::open(&lab, "r1", "ldn2"), Wire::open(&lab, "h1", "to-r1"));
    let other_source = [&[0xff; 6][..], &[2; 6], b"\x88\xb6diverted"].concat();
    tap.send(&tap.frame(0x88b6, b"its own"));
    tap.send(&other_source);
    eventually("the second is sent", || lab.port("r1", "to-h1").packets.best_effort_sent > 0);
    assert_eq!(
        host.frames().filter(|frame| frame[12..14] == [0x88, 0xb6]).collect::<Vec<_>>(),
        [other_source]
    );
}
