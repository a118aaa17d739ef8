//! Old and new routers forward to each other.
//!
//! Every flow has a twin in the other direction, so four networks give all six mixtures of
//! ingress, core and egress.

use std::fs::{self, File};
use std::net::UdpSocket;
use std::time::Duration;

use nix::sched::{CloneFlags, setns};
use serde_json::Value;

use crate::json::{items, named};
use crate::lab::{Lab, PATIENCE, ROUTERS, SCENARIO, wait_for};
use crate::programs::{Age, json};

const PACKETS: u64 = 50;

/// A socket in a host, which has the address that the lab gives it.
pub fn socket(lab: &Lab, host: &str, port: u16) -> UdpSocket {
    let address = format!("198.18.{}.2", host[1..].parse::<u8>().unwrap() - 1);
    bound(lab, host, address, port)
}

pub fn bound(lab: &Lab, host: &str, address: String, port: u16) -> UdpSocket {
    let namespace = File::open(format!("/run/netns/{}", lab.namespace(host))).unwrap();
    let opening = std::thread::spawn(move || {
        setns(namespace, CloneFlags::CLONE_NEWNET).unwrap();
        UdpSocket::bind((address, port)).unwrap()
    });
    opening.join().unwrap()
}

/// Keeps to a third of each flow's rate, so that even a strict policer takes every packet.
pub fn send(sender: &UdpSocket, receiver: &UdpSocket, number: u64) {
    sender.send_to(&number.to_be_bytes(), receiver.local_addr().unwrap()).unwrap();
    std::thread::sleep(Duration::from_millis(3));
}

/// One of the counters of packets, summed over the ports of some routers.
fn total(stats: &[Value], counter: &str) -> u64 {
    let ports = stats.iter().flat_map(|router| items(&router["ports"]));
    ports.map(|port| port["packets"][counter].as_u64().unwrap()).sum()
}

/// The kernels would deliver the packets too, so only the routers' counters tell who carried them.
fn assert_carried(lab: &Lab, flow: &Value) {
    let [name, from, to] = ["name", "from", "to"].map(|key| flow[key].as_str().unwrap());
    let mut way = ROUTERS;
    if name.ends_with("-back") {
        way.reverse();
    }
    let look = || {
        let flows = lab.ask(way[0], "flow_list");
        let admitted = &named(&flows["flows"], "/flow/name", name)["packets"]["conforming"];
        (admitted.as_u64().unwrap(), way.map(|router| lab.ask(router, "stats")))
    };
    let (admitted_before, before) = look();

    let sender = socket(lab, from, 0);
    let receiver = socket(lab, to, flow["port"].as_u64().unwrap() as u16);
    receiver.set_read_timeout(Some(PATIENCE / 10)).unwrap();
    (0..PACKETS).for_each(|number| send(&sender, &receiver, number));
    let arrived = (0..PACKETS).map_while(|_| {
        let mut payload = [0; 8];
        receiver.recv(&mut payload).ok().map(|_| u64::from_be_bytes(payload))
    });
    assert_eq!(Vec::from_iter(arrived), Vec::from_iter(0..PACKETS), "{name}");

    // The slower copy of the last packet may still be on its way.
    let copies = PACKETS * flow["replicas"].as_u64().unwrap_or(1);
    let (admitted, after) = wait_for(&format!("the count of {name} at its egress"), || {
        Some(look()).filter(|(_, now)| {
            total(&now[3..], "received") - total(&before[3..], "received") >= copies
        })
    });
    assert_eq!(admitted - admitted_before, PACKETS, "{name}");
    for (place, at, expected) in
        [("ingress", 0..1, copies), ("core", 1..3, copies), ("egress", 3..4, PACKETS)]
    {
        let grown =
            |counter| total(&after[at.clone()], counter) - total(&before[at.clone()], counter);
        let [sent, rate, deadline, late] =
            ["sent", "rate_sent", "deadline_sent", "late"].map(grown);
        let in_class = match flow["class"].as_str() {
            Some("rate") => rate,
            Some("deadline") => deadline,
            _ => sent - rate - deadline,
        };
        assert_eq!((sent, in_class), (expected, expected), "{name} at its {place}");
        // A busy machine makes some late. Routers that disagree on the cycles make all late.
        assert!(late < sent, "no packet of {name} kept its cycle at its {place}");
    }
}

/// Checks that each flow arrives whole and in order, by the queues of its class in every router.
pub fn assert_all_carried(lab: &Lab) {
    let scenario: Value = toml::from_str(&fs::read_to_string(SCENARIO).unwrap()).unwrap();
    items(&scenario["flow"]).iter().for_each(|flow| assert_carried(lab, flow));
}

/// First with the release's plan, and then with one that today's `ldnctl` makes and applies.
fn assert_forwards(upgraded: &[&str]) {
    let lab = Lab::up();
    lab.upgrade(upgraded);
    assert_all_carried(&lab);
    lab.replan(Age::New);
    assert_all_carried(&lab);
}

#[test]
fn a_new_core_forwards_between_old_gateways() {
    assert_forwards(&["r2", "r3"]);
}

#[test]
fn an_old_core_forwards_between_new_gateways() {
    assert_forwards(&["r1", "r4"]);
}

#[test]
fn one_new_gateway_works_with_old_routers() {
    assert_forwards(&["r1"]);
}

#[test]
fn one_old_gateway_works_with_new_routers() {
    assert_forwards(&["r2", "r3", "r4"]);
}

#[test]
fn aligned_routers_work_with_old_ones_and_with_the_old_ldnctl() {
    let (lab, aligned) = (Lab::up(), ["r1", "r2"]);
    for file in aligned.map(|router| lab.folder().join(router).join("ldnd.toml")) {
        let config = fs::read_to_string(&file).unwrap();
        fs::write(file, config.replace("\"locked\"", "\"aligned\"")).unwrap();
    }
    lab.upgrade(&aligned);
    for (age, mode) in [(Age::Old, "locked"), (Age::New, "aligned")] {
        assert_eq!(json(&mut lab.ldnctl(age, "r1", "status"))["clock"]["mode"], mode);
    }
    assert_all_carried(&lab);
    lab.replan(Age::New);
    assert_all_carried(&lab);
}

#[test]
fn routers_that_pack_send_plain_frames_to_old_ones() {
    let (lab, packing) = (Lab::up(), ["r1", "r2"]);
    for file in packing.map(|router| lab.folder().join(router).join("ldnd.toml")) {
        let config = fs::read_to_string(&file).unwrap();
        fs::write(file, config.replace("role = \"core\"", "role = \"core\"\npack = true")).unwrap();
    }
    lab.upgrade(&packing);
    assert_all_carried(&lab);
    for link in items(&lab.ask("r2", "map_show")["mappings"]) {
        assert_eq!(link["packs"], true);
        assert_eq!(link["neighbour_packs"], link["neighbour"] == "r1");
    }
}
