//! Following the kernel's routes and neighbours, and answering with ICMP.

use std::fmt::Write;

use nix::sys::signal::{Signal, kill};

use crate::harness::*;

/// Two equal ways from r1 to r4, and flows that follow the routes.
fn diamond() -> Lab {
    let lab = Lab::up(
        r#"version = 1
        cycle = "500us"
        host = [{ name = "h1" }, { name = "h2" }]
        router = [{ name = "r1" }, { name = "r2" }, { name = "r3" }, { name = "r4" }]
        link = [
            { between = ["h1", "r1"] }, { between = ["r1", "r2"] }, { between = ["r1", "r3"] },
            { between = ["r2", "r4"] }, { between = ["r3", "r4"] }, { between = ["r4", "h2"] },
        ]"#,
    );
    add_routed_flows(&lab);
    lab
}

fn add_routed_flows(lab: &Lab) {
    for (name, prefix) in [("four", "198.18.1.0/24"), ("six", "2001:db8:1::/64")] {
        lab.sh("r1", &format!("ldnctl flow add {name} --dst {prefix} --protocol udp --rate 50Mbps --burst 30kB --max-packet 1500B"));
    }
}

/// The router through which r1 sends packets to an address, if it sends them all one way.
fn way(lab: &Lab, to: &str) -> Option<&'static str> {
    let sent = || ["to-r2", "to-r3"].map(|port| lab.sent("r1", port));
    let (before, sender) = (sent(), || lab.udp("h1", if to.contains(':') { "::" } else { H1 }, 0));
    // Each from another port.
    (0..8).for_each(|_| _ = sender().send_to(b"which way", (to, 7)).unwrap());
    sleep_ms(20);
    match [0, 1].map(|port| sent()[port] - before[port]) {
        [8, 0] => Some("r2"),
        [0, 8] => Some("r3"),
        _ => None,
    }
}

#[track_caller]
fn assert_leads(lab: &Lab, script: &str, to: &str, expected: Option<&str>) {
    lab.sh("r1", script);
    eventually(script, || way(lab, to) == expected);
}

#[test]
fn routes_metrics_and_silent_removals_are_followed() {
    let lab = diamond();
    for (to, r2, r3) in
        [(H2, "198.19.0.6", "198.19.0.10"), (H2_V6, "2001:db8:8001::2", "2001:db8:8002::2")]
    {
        assert_leads(&lab, &format!("ip route add {to} via {r3} metric 20"), to, Some("r3"));
        assert_leads(&lab, &format!("ip route add {to} via {r2} metric 10"), to, Some("r2"));
        assert_leads(&lab, &format!("ip route add blackhole {to} metric 5"), to, None);
        assert_leads(&lab, &format!("ip route delete blackhole {to} metric 5"), to, Some("r2"));
    }
    assert_leads(&lab, "ip link set to-r2 down", H2, Some("r3"));
    eventually("IPv6 follows too", || way(&lab, H2_V6) == Some("r3"));
    lab.assert_cyclic("r4", H2, 9);
}

#[test]
fn multipath_spreads_hosts_and_keeps_each_on_one_path() {
    let lab = diamond();
    for (prefix, host, r2, r3) in [
        ("198.18.1.0/24", "198.18.1.", "198.19.0.6", "198.19.0.10"),
        ("2001:db8:1::/64", "2001:db8:1::", "2001:db8:8001::2", "2001:db8:8002::2"),
    ] {
        lab.sh("r1", &format!("ip route replace {prefix} nexthop via {r2} nexthop via {r3}"));
        eventually("both ways are used, and each host has one", || {
            let ways: Vec<_> = (10..22).map(|last| way(&lab, &format!("{host}{last}"))).collect();
            ways.contains(&Some("r2")) && ways.contains(&Some("r3")) && !ways.contains(&None)
        });
    }
    lab.sh("r1", "ip route delete 2001:db8:1::/64 via 2001:db8:8001::2");
    eventually("one way is left", || {
        (10..22).all(|last| way(&lab, &format!("2001:db8:1::{last}")) == Some("r3"))
    });
}

#[test]
fn nexthop_objects_are_followed() {
    let lab = diamond();
    // The kernel then leaves the objects' contents out of what it says about routes.
    lab.sh("r1", "sysctl -qw net.ipv4.nexthop_compat_mode=0; ip nexthop add id 2 via 198.19.0.6 dev to-r2; ip nexthop add id 3 via 198.19.0.10 dev to-r3");
    assert_leads(
        &lab,
        "ip nexthop add id 9 group 3; ip route add 198.18.1.2 nhid 9",
        H2,
        Some("r3"),
    );
    assert_leads(&lab, "ip nexthop replace id 9 group 2", H2, Some("r2"));
    assert_leads(&lab, "ip nexthop replace id 2 via 198.19.0.10 dev to-r3", H2, Some("r3"));
    assert_leads(&lab, "ip nexthop delete id 2", H2, Some("r2"));
}

#[test]
fn packets_wait_for_a_missing_neighbour_and_are_counted_if_it_never_answers() {
    let lab = Lab::up_alone("line");
    add_routed_flows(&lab);
    for (to, port) in [(H2, 9), (H2_V6, 9), (H2, 5000), (H2, 5000)] {
        lab.sh("r4", "ip neighbour flush all");
        lab.assert_cyclic("r4", to, port);
    }
    assert_eq!(lab.drops("r4", "no_neighbour"), 0);
    lab.sh("h2", "ip link set to-r4 arp off");
    lab.sh("r4", "ip neighbour flush all; sleep 0.2");
    assert_eq!(lab.stream(H2, 5000, 20), [0; 0]);
    eventually("they are dropped", || lab.drops("r4", "no_neighbour") == 20);
    lab.assert_balanced();
}

#[test]
fn traceroute_and_path_mtu_discovery_work_through_the_cycles() {
    let lab = Lab::up(&line_with(&["r3-r4"], "mtu = 1400"));
    add_routed_flows(&lab);
    let hops = [
        (H2, ["198.18.0.1", "198.19.0.6", "198.19.0.10", "198.19.0.14", H2]),
        (H2_V6, ["2001:db8::1", "2001:db8:8001::2", "2001:db8:8002::2", "2001:db8:8003::2", H2_V6]),
    ];
    for (to, expected) in hops {
        let printed = lab.sh("h1", &format!("traceroute -n -q 1 -N 1 -m 6 -w 10 {to}"));
        let found: Vec<_> =
            printed.lines().skip(1).map(|line| line.split_whitespace().nth(1).unwrap()).collect();
        assert_eq!(found, expected);
        let sender = lab.udp("h1", if to == H2 { H1 } else { "::" }, 0);
        eventually("the host learns what fits under the label", || {
            let _ = sender.send_to(&[0; 1_440], (to, 9));
            lab.sh("h1", &format!("ip route get {to}")).contains("mtu 1396")
        });
    }
    assert!(lab.routers().iter().all(|router| lab.drops(router, "ttl_expired") == 2));
}

#[test]
fn a_million_routes_load_through_a_netlink_overflow_while_a_flow_loses_nothing() {
    let lab = Lab::up_alone("line");
    add_routed_flows(&lab);
    let before = lab.status("r2").routes;
    let mut script = String::new();
    for n in 0..1_000_000u32 {
        writeln!(
            script,
            "route add {}/28 via 198.19.0.10",
            std::net::Ipv4Addr::from_bits(0xf000_0000 + n * 16)
        )
        .unwrap();
    }
    let (first, rest) = script.split_at(script.match_indices('\n').nth(49_999).unwrap().0 + 1);
    std::fs::write(lab.file("r2", "first"), first).unwrap();
    std::fs::write(lab.file("r2", "rest"), rest).unwrap();

    let pid = lab.signal("r2", Signal::SIGSTOP);
    lab.sh("r2", "ip -batch \"$LDN_NODE/first\"");
    kill(pid, Signal::SIGCONT).unwrap();
    eventually("the overflow is made good", || lab.status("r2").routes == before + 50_000);
    assert!(lab.log("r2").contains("netlink overflowed"));

    lab.settle();
    let mut loading =
        Background(lab.command("r2", "exec ip -batch \"$LDN_NODE/rest\"").spawn().unwrap());
    while loading.0.try_wait().unwrap().is_none() {
        lab.assert_cyclic("r4", H2, 9);
    }
    eventually("all are loaded", || lab.status("r2").routes == before + 1_000_000);
    lab.assert_cyclic("r4", H2, 9);
}

#[test]
fn a_flow_follows_ospf_round_a_cut_link() {
    let report = run("ospf", "6s");
    let (hp, routers) = (&report["flows"][0], &report["routers"]);
    let count = |value: &serde_json::Value| value.as_u64().unwrap();
    let detoured = count(&routers[2]["sent"]);
    assert!(detoured > 0 && count(&hp["received"]) > detoured, "{report}");
    let dropped: u64 = routers
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|it| it["drops"].as_object().unwrap().values().map(count))
        .sum();
    // One burst can be on the link as it is cut.
    assert!(
        count(&hp["sent"]) - count(&hp["received"]) <= dropped + 4 && hp["duplicates"] == 0,
        "{report}"
    );
}
