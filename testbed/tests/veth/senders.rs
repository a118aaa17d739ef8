//! Senders that are not what they declared, and what a router says about them.

use std::process::Stdio;

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::harness::*;

fn json(lab: &Lab, node: &str, command: &str) -> Value {
    serde_json::from_str(&lab.sh(node, &format!("{command} --json"))).unwrap()
}

fn warnings(lab: &Lab, router: &str) -> Vec<String> {
    let status = json(lab, router, "ldnctl status");
    let each =
        |it: &Value| format!("{} {}", it["kind"].as_str().unwrap(), it["name"].as_str().unwrap());
    status["warnings"].as_array().unwrap().iter().map(each).collect()
}

/// Sends `count` packets at once, and returns the numbers of those that arrive.
fn burst(lab: &Lab, port: u16, count: u8) -> Vec<u8> {
    let (receiver, sender) = (lab.udp("h2", H2, port), lab.udp("h1", H1, 0));
    (0..count).for_each(|number| _ = sender.send_to(&[number], (H2, port)).unwrap());
    let mut buffer = [0];
    std::iter::from_fn(|| receiver.recv(&mut buffer).ok().map(|_| buffer[0])).collect()
}

#[test]
fn excess_is_carried_and_shown_everywhere_with_a_declaration_that_covers_it() {
    let lab = Lab::up("line");
    let add = |name: &str, port: u16, keys: &str| {
        let flow = format!(
            "{name} --dst {H2} --protocol udp --dport {port} --period 1min --max-packet 100B"
        );
        lab.sh("r1", &format!("ldnctl flow add {flow} --path 2,2,2,2 {keys}"));
    };
    add("patient", 1, "");
    add("strict", 2, "--patience 0");
    assert_eq!(warnings(&lab, "r1"), ["idle hp", "idle patient", "idle strict"]);
    lab.restart("r1", "");
    lab.settle();
    assert_eq!((burst(&lab, 1, 5), burst(&lab, 2, 5)), (vec![0, 1, 2, 3, 4], vec![0]));
    assert_eq!(warnings(&lab, "r1"), ["excess patient", "policed strict", "idle hp"]);
    for command in ["status", "stats", "flow list", "top -d 100ms | cat"] {
        let text = lab.sh("r1", &format!("ldnctl {command}"));
        assert!(
            text.contains("(4 carried as excess") && text.contains("burst = \"500B\""),
            "{text}"
        );
    }
    let metrics = lab.sh("r1", "ldnctl metrics");
    assert!(metrics.contains("ldn_flow_excess_packets_total{flow=\"patient\"} 4"), "{metrics}");
    assert!(metrics.contains("ldn_flow_needed_burst_bytes{flow=\"strict\"} 500"), "{metrics}");

    add("covered", 3, "--patience 0 --burst 500B");
    assert_eq!(burst(&lab, 3, 5), [0, 1, 2, 3, 4]);
    lab.assert_balanced();
}

#[test]
fn tcp_in_a_slow_flow_finds_its_rate_with_few_losses() {
    let lab = Lab::up_alone("line");
    let flow =
        format!("t --dst {H2} --protocol tcp --rate 2Mbps --max-packet 1400B --path 2,2,2,2");
    lab.sh("r1", &format!("ldnctl flow add {flow}"));
    let server = lab.command("h2", "exec timeout 60 iperf3 --server").stdout(Stdio::null()).spawn();
    let _server = Background(server.unwrap());
    eventually("it listens", || lab.sh("h2", "ss --tcp --listening --numeric").contains(":5201"));
    json(
        &lab,
        "h1",
        &format!("timeout 60 iperf3 --client {H2} --time 4 --set-mss 1360 --congestion cubic"),
    );
    // A policer alone drops about a quarter of them.
    let packets = &json(&lab, "r1", "ldnctl flow list")["flows"][1]["packets"];
    let [conforming, excess, policed] =
        ["conforming", "excess", "policed"].map(|it| packets[it].as_u64().unwrap());
    assert!(policed > 0 && policed * 10 < conforming + excess, "{packets}");
}

#[test]
fn a_router_starts_with_stored_flows_that_it_would_refuse_as_new_ones() {
    let lab = Lab::up("line");
    let flow = |name, keys| {
        format!("[[flow]]\nname = '{name}'\nperiod = '1ms'\nmax_packet = '100B'\n{keys}\n")
    };
    let deep = flow("deep", "destination = '198.18.1.9'\nburst = '500kB'\nper_cycle = 10");
    lab.edit_config("r1", "[[flow]]", &format!("{deep}[[flow]]"));
    lab.signal("r1", Signal::SIGHUP);
    eventually("the reload is refused", || lab.log("r1").contains("raise that and restart it"));
    lab.edit_config("r1", "[[flow]]", &(flow("group", "destination = '239.1.1.1'") + "[[flow]]"));
    lab.restart("r1", "");
    lab.assert_resumes();
    assert_eq!((lab.status("r1").flows, lab.status("r1").queue_frames), (3, 10_010));
    assert!(lab.sh("r1", "ldnctl status").contains("has seen no packet; 239.1.1.1 is multicast"));
}

#[test]
fn apply_finds_the_neighbours_first_and_installs_what_it_assumes_of_the_links() {
    let lab = Lab::up(&format!("planner = 'spf'\n{LINE}"));
    let control = |script: &str| lab.try_sh("h1", &format!("cd \"$LDN_LAB_FOLDER\"; {script}"));
    lab.sh("r4", "ip neighbour flush all; sleep 0.2");
    stdout(control("ldnctl apply plan.json"));
    assert!(lab.sh("r4", "ip neighbour show dev to-h2").contains(&format!("{H2} lladdr")));
    assert_eq!(warnings(&lab, "r3"), [""; 0]);

    // No veth can be made slower, but a mapping two cycles later costs the same.
    let later = lab.mapping("r3", "to-r2").offset.unwrap().wrapping_add(2);
    lab.sh("r3", &format!("ldnctl map set to-r2 {later}"));
    eventually("the link is named", || warnings(&lab, "r3") == ["slow_link to-r2"]);
    assert!(lab.sh("r3", "ldnctl status").contains("the link from r2 on to-r2 takes up to"));
    eventually("it is logged", || lab.log("r3").contains("slower than planned"));
    lab.sh("r3", "ldnctl map learn");
    eventually("it is as planned again", || warnings(&lab, "r3").is_empty());

    lab.sh("h2", "ip link set to-r4 arp off");
    lab.sh("r4", "ip neighbour flush all; sleep 0.2");
    let notes = String::from_utf8(control("ldnctl apply plan.json").stderr).unwrap();
    assert!(notes.contains(&format!("r4 gets no answer from {H2}")), "{notes}");
}
