//! Trees, groups and shared LANs, on live routers.

use std::net::{IpAddr, UdpSocket};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use serde_json::Value;
use socket2::{InterfaceIndexOrAddress, SockRef};

use crate::controller::control;
use crate::harness::*;
use crate::packets::{Wire, read_capture};
use crate::watching::{capture, dissect};

/// h2 and h3 are at two sites behind one link, h4 is beside h3, and h5 is beside the sender.
const SITES: &str = "version = 1\ncycle = '500us'\n\
    host = [{ name = 'h1' }, { name = 'h2' }, { name = 'h3' }, { name = 'h4' }, { name = 'h5' }]\n\
    router = [{ name = 'r1' }, { name = 'r2', workers = 2 }, { name = 'r3' }, { name = 'r4' }]\n\
    link = [{ between = ['h1', 'r1'] }, { between = ['r1', 'r2'] }, { between = ['r2', 'r3'] },\n\
    { between = ['r2', 'r4'] }, { between = ['r3', 'h2'] }, { between = ['r4', 'h3'] },\n\
    { between = ['r4', 'h4'] }, { between = ['r1', 'h5'] }]";
const GROUP: &str = "239.1.1.1";

fn gateway(host: &str) -> &'static str {
    match host {
        "h1" | "h5" => "r1",
        "h2" => "r3",
        _ => "r4",
    }
}

/// A flow from h1.
fn flow(name: &str, hosts: &[&str], keys: &str) -> String {
    let to = Vec::from_iter(hosts.iter().map(|it| gateway(it)));
    let ports = Vec::from_iter(hosts.iter().map(|it| format!("to-{it}")));
    format!(
        "[[flow]]\nname = '{name}'\nfrom = 'r1'\nin_port = 'to-h1'\nto = {to:?}\nout_port = {ports:?}\n\
         period = '500us'\nmax_packet = '120B'\nburst = '1200B'\npatience = '250ms'\n{keys}\n"
    )
}

fn install(lab: &Lab, flows: &str) -> String {
    std::fs::write(lab.file("", "flows.toml"), format!("version = 1\n{flows}")).unwrap();
    let script = "test -e network.toml || ldnctl discover r?/ldnd.sock --output network.toml
        ldnctl plan network.toml flows.toml --output plan.json; ldnctl apply plan.json";
    let said = stdout(control(lab, script));
    assert!(!said.contains("REFUSED"), "{said}");
    said
}

fn index(lab: &Lab, host: &str) -> u32 {
    lab.inside(host, || nix::net::if_::if_nametoindex(&*format!("to-{}", gateway(host))).unwrap())
}

fn member(lab: &Lab, host: &str, group: &str) -> UdpSocket {
    let socket = lab.udp(host, group, 5004);
    match group.parse().unwrap() {
        IpAddr::V4(v4) => SockRef::from(&socket)
            .join_multicast_v4_n(&v4, &InterfaceIndexOrAddress::Index(index(lab, host))),
        IpAddr::V6(v6) => socket.join_multicast_v6(&v6, index(lab, host)),
    }
    .unwrap();
    socket
}

fn sender(lab: &Lab, group: &str, ttl: u32) -> impl Fn(u32) + Sync + use<> {
    let to: IpAddr = group.parse().unwrap();
    let socket = lab.udp("h1", if to.is_ipv4() { H1 } else { "2001:db8::2" }, 0);
    match to {
        IpAddr::V4(_) => socket.set_multicast_ttl_v4(ttl),
        IpAddr::V6(_) => SockRef::from(&socket).set_multicast_hops_v6(ttl),
    }
    .unwrap();
    move |number| {
        socket.send_to(&number.to_be_bytes(), (to, 5004)).unwrap();
        sleep_ms(1);
    }
}

fn numbers(socket: &UdpSocket) -> Vec<u32> {
    let mut bytes = [0; 4];
    std::iter::from_fn(|| socket.recv(&mut bytes).ok().map(|_| u32::from_be_bytes(bytes))).collect()
}

fn values(count: u16) -> Vec<Vec<u8>> {
    let header = [1, 0x0c, 0xcd, 4, 0, 2, 2, 0, 0, 0, 9, 9, 0x81, 0, 0x80, 1, 0x88, 0xba];
    (0..count).map(|it| [&header[..], &it.to_be_bytes(), &[0; 100]].concat()).collect()
}

fn values_at(wire: &Wire) -> Vec<Vec<u8>> {
    // Beacons keep a sender's LAN from falling silent.
    let mut last = Instant::now();
    let frames = wire.frames().map_while(|frame| {
        let is_ours = frame[16..18] == [0x88, 0xba];
        last = if is_ours { Instant::now() } else { last };
        (last.elapsed().as_millis() < 500).then_some(is_ours.then_some(frame))
    });
    frames.flatten().collect()
}

/// What the kernel has counted on the shared link, less the probes and its own traffic.
fn on_the_shared_link(lab: &Lab) -> u64 {
    let others = || {
        let counts = lab.port("r1", "to-r2").packets;
        counts.probes_sent + counts.best_effort_sent
    };
    let read = || {
        let table = std::fs::read_to_string("/proc/thread-self/net/dev").unwrap();
        let line = table.lines().find(|line| line.contains("to-r2:")).unwrap();
        line.split_whitespace().nth(10).unwrap().parse::<u64>().unwrap()
    };
    let mut count = None;
    eventually("no probe leaves between two readings", || {
        let (before, all, after) = (others(), lab.inside("r1", read), others());
        count = (before == after).then(|| all.saturating_sub(before));
        count.is_some()
    });
    count.unwrap()
}

/// Sends frames at their times, and then two groups, to both sites and to two more ports.
fn assert_one_copy_reaches_all(
    lab: &Lab,
    declared: &str,
    frames: &[(std::time::Duration, Vec<u8>)],
) {
    let hosts = ["h2", "h3", "h4", "h5"];
    let groups = [GROUP, "ff15::1"].map(|it| flow(it, &hosts, &format!("destination = '{it}'")));
    install(lab, &(declared.to_owned() + &groups.concat()));
    let [h1, h2, h3] =
        ["h1", "h2", "h3"].map(|it| Wire::open(lab, it, &format!("to-{}", gateway(it))));
    let (before, start) = (on_the_shared_link(lab), Instant::now());
    for (time, frame) in frames {
        std::thread::sleep((*time - frames[0].0).saturating_sub(start.elapsed()));
        h1.send(frame);
    }
    for wire in [h2, h3] {
        assert!(values_at(&wire).iter().eq(frames.iter().map(|it| &it.1)));
    }
    for group in [GROUP, "ff15::1"] {
        let members = hosts.map(|host| member(lab, host, group));
        (0..200).for_each(sender(lab, group, 9));
        std::thread::scope(|scope| {
            members
                .iter()
                .for_each(|it| _ = scope.spawn(|| assert_eq!(numbers(it), Vec::from_iter(0..200))))
        });
    }
    assert_eq!(on_the_shared_link(lab) - before, frames.len() as u64 + 400);
    lab.assert_balanced();
}

#[test]
fn frames_and_groups_reach_every_listener_with_one_copy_on_the_shared_link() {
    let lab = Lab::up(SITES);
    let frames = Vec::from_iter((0..).map(std::time::Duration::from_millis).zip(values(300)));
    assert_one_copy_reaches_all(&lab, &flow("sv", &["h2", "h3"], "ether_type = '0x88ba'"), &frames);
    let metrics = lab.sh("r4", "ldnctl metrics --flows");
    assert!(
        ["to-h3", "to-h4"].iter().all(|it| metrics.contains(&format!("{GROUP} on {it}"))),
        "{metrics}"
    );
}

#[test]
#[ignore = "needs LDN_DATA"]
fn a_public_capture_of_sampled_values_is_learned_and_reaches_two_sites() {
    let (lab, file) = (Lab::up_alone(SITES), data("pcap/SV_Normal_Traffic.cap"));
    let ends = "--from r1 --in-port to-h1 --to r3 --out-port to-h2 --to r4 --out-port to-h3";
    let learned = lab.sh("r1", &format!("ldnctl learn {} {ends}", file.display()));
    let learned = format!("{}\npatience = '250ms'\n", learned.replace("version = 1", ""));
    assert_one_copy_reaches_all(&lab, &learned, &read_capture(&file));
}

#[test]
fn listeners_come_and_go_and_the_first_loses_nothing() {
    for keys in ["", "constant_latency = true"] {
        let (lab, is_over) = (Lab::up(SITES), AtomicBool::new(false));
        let apply = |hosts: &[&str]| {
            install(&lab, &flow("g", hosts, &format!("destination = '{GROUP}'\n{keys}")))
        };
        apply(&["h3"]);
        let (send, [stays, visits]) =
            (sender(&lab, GROUP, 9), ["h3", "h2"].map(|it| member(&lab, it, GROUP)));
        let sent = std::thread::scope(|scope| {
            let sending = scope.spawn(|| {
                (0..20_000).take_while(|_| !is_over.load(Ordering::Relaxed)).map(&send).count()
            });
            for hosts in [&["h2", "h3"][..], &["h5", "h4", "h3", "h2"], &["h3", "h4"], &["h3"]] {
                assert!(apply(hosts).contains("1 moved, 0 replaced"));
                sleep_ms(30);
            }
            is_over.store(true, Ordering::Relaxed);
            sending.join().unwrap() as u32
        });
        assert_eq!(numbers(&stays), Vec::from_iter(0..sent));
        let visit = numbers(&visits);
        assert!(
            visit.len() > 10 && visit.iter().copied().eq(visit[0]..=visit[visit.len() - 1]),
            "{visit:?}"
        );
        assert_eq!(["r1", "r3", "r4"].map(|it| lab.stats(it).sinks.len()), [0, 0, 1]);
    }
}

#[test]
fn a_ttl_of_one_is_pointed_out_and_crosses_untouched_when_the_flow_asks() {
    let lab = Lab::up(SITES);
    let declared = flow("ptp", &["h2", "h3"], &format!("destination = '{GROUP}'"));
    install(&lab, &declared);
    let (send, listener) = (sender(&lab, GROUP, 1), member(&lab, "h2", GROUP));
    (0..5).for_each(&send);
    assert_eq!((numbers(&listener), lab.drops("r1", "ttl_expired")), (vec![], 5));
    let status = lab.sh("r1", "ldnctl status");
    assert!(
        status.contains("TTL runs out on the way (5); give the flow keep_ttl = true"),
        "{status}"
    );

    install(&lab, &(declared + "keep_ttl = true"));
    let wire = Wire::open(&lab, "h2", "to-r3");
    (0..5).for_each(&send);
    assert_eq!(numbers(&listener), [0, 1, 2, 3, 4]);
    let ttls = wire
        .frames()
        .filter(|it| it.starts_with(&[1, 0, 0x5e, 1, 1, 1]) && it[23] == 17)
        .map(|it| it[22]);
    assert!(ttls.eq([1; 5]));
}

#[test]
fn a_snooping_switch_keeps_sending_the_groups_that_the_gateway_has_joined() {
    let lab = Lab::up(&SITES.replace("['h1', 'r1']", "['h1', 'r1'], bottleneck = true"));
    // It floods no group, and forgets a member that has not answered for 2.5 s.
    let script = "bridge=$(ip -brief link show type bridge | cut -d' ' -f1)
        ip link set $bridge type bridge mcast_snooping 1 mcast_igmp_version 3 mcast_mld_version 2 \\
            mcast_query_interval 100 mcast_startup_query_interval 100 mcast_query_response_interval 20 \\
            mcast_membership_interval 250
        ip -6 address add fe80::99/64 dev $bridge
        ip link set $bridge type bridge mcast_querier 1";
    lab.sh("h1-r1", script);
    let (groups, members) = ([GROUP, "232.1.1.1", "ff15::1"], || lab.sh("h1-r1", "bridge -d mdb"));
    let keys = |group: &str| {
        format!(
            "destination = '{group}'\nsource = '{}'",
            if group.contains(':') { "::/0" } else { H1 }
        )
    };
    // More than one socket can join.
    let others = (2..50).map(|it| format!("239.1.2.{it}")).chain(groups.map(String::from));
    install(
        &lab,
        &String::from_iter(
            others.map(|it| flow(&it, &["h2"], &keys(&it)).replace("1200B", "120B")),
        ),
    );
    eventually("the switch has the members", || groups.iter().all(|it| members().contains(it)));
    assert!(
        members().contains(&format!("grp 232.1.1.1 src {H1}")) && members().contains("239.1.2.49")
    );
    sleep_ms(3_500);
    for group in groups {
        let listener = Wire::open(&lab, "h2", "to-r3");
        (0..5).for_each(sender(&lab, group, 9));
        assert_eq!(
            listener
                .frames()
                .filter(|it| it.windows(2).any(|it| it == 5004u16.to_be_bytes()))
                .count(),
            5,
            "{group}"
        );
    }
    install(&lab, &flow("tagged", &["h2"], &format!("destination = '{GROUP}'\nvlan = 7")));
    eventually("the gateway has left", || groups.iter().all(|it| !members().contains(it)));
    assert!(lab.sh("r1", "ldnctl status").contains("has no device for VLAN 7"));
    (0..5).for_each(sender(&lab, GROUP, 9));
    assert_eq!(lab.port("r1", "to-h1").packets.received, 15);
    assert!(
        lab.sh("r1", "ldnctl status").contains("\"tagged\" has seen no packet"),
        "the switch floods"
    );
}

#[test]
fn two_gateways_on_one_lan_make_no_loop_and_say_why_one_holds_back() {
    let lab = Lab::up(SITES);
    lab.sh("h2", &format!("ip link set to-r3 netns {}", lab.namespace("h1")));
    lab.sh("h1", "ip link add lan up type bridge; for port in to-r1 to-r3; do ip link set $port master lan up; done");
    eventually("the LAN forwards", || {
        lab.sh("h1", "bridge link").matches("forwarding").count() == 2
    });
    eventually("r3's port is up", || lab.status("r3").ports.iter().all(|port| port.up));
    install(&lab, &flow("sv", &["h2", "h3"], "ether_type = '0x88ba'"));
    let [lan, h3] = [("h1", "lan"), ("h3", "to-r4")].map(|it| Wire::open(&lab, it.0, it.1));
    let assert_once = || {
        values(50).iter().for_each(|frame| (lan.send(frame), sleep_ms(1)).0);
        assert_eq!(values_at(&h3), values(50));
    };
    assert_once();
    assert_eq!((lab.drops("r3", "would_loop"), lab.sent("r3", "to-h2")), (50, 0));
    let status = lab.sh("r3", "ldnctl status");
    assert!(
        status.contains("\"sv\" is not delivered on to-h2, because r1 would take it in again"),
        "{status}"
    );
    lab.restart("r3", "");
    assert_once();
    assert_eq!(lab.sent("r3", "to-h2"), 0);

    lab.sh("h1", "ip link set to-r3 nomaster");
    eventually("r3 delivers again", || !lab.sh("r3", "ldnctl status").contains("is not delivered"));
    assert_once();
    assert_eq!(lab.sent("r3", "to-h2"), 50);
}

#[test]
fn a_frame_that_may_enter_anywhere_never_leaves_by_the_port_that_it_came_from() {
    let lab = Lab::up(SITES);
    install(
        &lab,
        &flow("sv", &["h1", "h5", "h2"], "ether_type = '0x88ba'").replace("in_port = 'to-h1'", ""),
    );
    let h1 = Wire::open(&lab, "h1", "to-r1");
    values(9).iter().for_each(|frame| h1.send(frame));
    eventually("they have crossed", || lab.sent("r3", "to-h2") == 9);
    assert_eq!(
        [lab.sent("r1", "to-h1"), lab.sent("r1", "to-h5"), lab.drops("r1", "would_loop")],
        [0, 9, 9]
    );
}

#[test]
fn trace_capture_the_dissector_and_the_report_follow_the_tree() {
    let lab = Lab::up(SITES);
    install(&lab, &flow("g", &["h2", "h3", "h4", "h5"], &format!("destination = '{GROUP}'")));
    let (send, is_over) = (sender(&lab, GROUP, 9), AtomicBool::new(false));
    let trace = std::thread::scope(|scope| {
        scope
            .spawn(|| (0..20_000).take_while(|_| !is_over.load(Ordering::Relaxed)).for_each(&send));
        (
            lab.try_sh("r1", "ldnctl --json trace g --wait 20s"),
            is_over.store(true, Ordering::Relaxed),
        )
            .0
    });
    let trace: Value = serde_json::from_str(&stdout(trace)).unwrap();
    let ends =
        trace["paths"].as_array().unwrap().iter().map(|it| it.as_array().unwrap().last().unwrap());
    let ends = Vec::from_iter(ends.filter(|it| it["elapsed_ns"].is_u64()));
    assert!(
        ends.iter().map(|it| &it["out_port"]).eq(["to-h2", "to-h3", "to-h4", "to-h5"].iter()),
        "{trace}"
    );
    assert!(ends[3]["bound_ns"].as_u64() < ends[0]["bound_ns"].as_u64(), "{trace}");

    sleep_ms(100);
    let file = capture(&lab, "r2", "", || (send(0), sleep_ms(200)).0);
    let mut seen = dissect(
        &file,
        "udp.dstport == 5004",
        "ldncapture.fate frame.interface_name ldn.branch ldn.link ldn.service",
    );
    seen.sort();
    let expected = [
        ["received", "to-r1", "2,2", "2,3,3", "1,1,2"],
        ["sent", "to-r3", "", "2", "1"],
        ["sent", "to-r4", "2", "3", "1,2"],
    ];
    assert_eq!(seen, expected);
    let page = stdout(control(
        &lab,
        "ldnctl plan network.toml flows.toml --report plan.html; cat plan.html",
    ));
    assert!(
        page.matches("to-h4 of r4").count() >= 2 && page.contains("r1 &gt; r2 &gt; r4"),
        "{page}"
    );
}

#[test]
fn sixty_four_listeners_get_small_packets_and_large_ones() {
    let hosts = Vec::from_iter((0..64).map(|it| format!("l{it}")));
    let nodes = String::from_iter(hosts.iter().map(|it| format!("{{ name = '{it}' }}, ")));
    let links = hosts
        .iter()
        .zip([2, 3].iter().cycle())
        .map(|(host, at)| format!("{{ between = ['{host}', 'r{at}'] }}, "));
    let flow = |size: u16| {
        format!(
            "[[flow]]\nname = 'f{size}'\nfrom = 'h1'\nto = {hosts:?}\ngroup = '239.1.1.1'\nport = {size}\nperiod = '20ms'\npayload = '{size}B'\npatience = '250ms'\n"
        )
    };
    let scenario = format!(
        "version = 1\ncycle = '1ms'\nplanner = 'cgrr'\nhost = [{nodes}{{ name = 'h1' }}]\n\
         router = [{{ name = 'r1' }}, {{ name = 'r2' }}, {{ name = 'r3' }}]\n\
         link = [{}{{ between = ['h1', 'r1'] }}, {{ between = ['r1', 'r2'] }}, {{ between = ['r2', 'r3'] }}]\n{}{}",
        String::from_iter(links),
        flow(100),
        flow(1_200)
    );
    let report = run(&scenario, "500ms");
    assert_eq!(
        report["flows"].as_array().unwrap().iter().inspect(|it| assert_whole(it)).count(),
        128
    );
    // The large packets leave room for the labels of about 30 listeners.
    assert_eq!(report["routers"][0]["sent"], 25 * (1 + 3));
}
