//! The rate and deadline classes, on real routers.

use ldn_api::control::{Parts, Request};
use serde_json::Value;

use crate::harness::*;

const DEADLINE: &str = include_str!("../../scenarios/deadline.toml");

fn count(value: &Value) -> u64 {
    value.as_u64().unwrap()
}

#[test]
fn a_rate_flow_and_a_cyclic_one_lose_nothing_beside_a_rogue_and_a_flood() {
    let report = run("rate", "3s");
    let [hp, rogue, cyclic, flood] = [0, 1, 2, 3].map(|index| &report["flows"][index]);
    assert_whole(hp);
    assert_whole(cyclic);
    assert_eq!(
        count(&rogue["sent"]) - count(&rogue["received"]),
        count(&report["routers"][0]["drops"]["policed"])
    );
    assert!(count(&flood["received"]) > 0, "{report}");
}

#[test]
fn reservations_cross_workers_outlive_a_restart_and_go_with_their_flows() {
    let lab = Lab::up(
        &include_str!("../../scenarios/rate.toml")
            .replace("{ name = \"r2\" }", "{ name = \"r2\", workers = 2 }"),
    );
    lab.restart("r2", "");
    lab.settle();
    assert_eq!(lab.stream(H2, 5000, 30), Vec::from_iter(0..30));
    assert_eq!(lab.port("r2", "to-r3").packets.rate_sent, 30);
    lab.sh("h1", "cd \"$LDN_LAB_FOLDER\"; ldnctl amend plan.json --remove hp --remove rogue; ldnctl apply plan.json");
    let left: Parts = lab.try_ask("r2", Request::PartList).unwrap();
    // The cyclic flow still crosses the link from r1.
    assert_eq!(Vec::from_iter(left.parts.iter().map(|part| part.key())), ["link r1 2"]);
    lab.assert_balanced();
}

/// `deadline`, with a cap so low that even a slow sender keeps the queue long.
fn crowded() -> String {
    DEADLINE.replace("version = 1", "version = 1\ndeadline_class.cap = '10%'")
}

#[track_caller]
fn assert_goes_round(report: &Value) {
    let (hp, ports) = (&report["flows"][0], &report["routers"][0]["sent_by_port"]);
    assert!(
        count(&ports["to-r3"]) > count(&hp["sent"]) / 2
            && count(&hp["received"]) >= count(&ports["to-r3"]),
        "{report}"
    );
}

#[test]
fn packets_of_the_deadline_class_go_round_a_congested_link() {
    assert_goes_round(&run(&crowded(), "2s"));
    let quiet: String = DEADLINE
        .lines()
        .filter(|line| !line.contains("crowd"))
        .map(|line| format!("{line}\n"))
        .collect();
    let report = run(&quiet, "1s");
    assert!(
        report["flows"][0]["received"] == 1_000
            && count(&report["routers"][0]["sent_by_port"]["to-r2"]) > 500,
        "{report}"
    );
}

#[test]
fn with_no_controller_the_topology_comes_from_ospf() {
    assert_goes_round(&run(&crowded().replace("planner = \"cgrr\"", "routing = \"ospf\""), "2s"));
}
