//! Replicas, constant latency and Ethernet flows, on real routers.

use crate::harness::*;

const FAILOVER: &str = include_str!("../../scenarios/failover.toml");

#[test]
fn each_path_is_cut_and_restored_with_nothing_lost_doubled_or_reordered() {
    let report = run("failover", "10s");
    assert_whole(&report["flows"][0]);
    let sink = &report["routers"][4]["sinks"][0];
    let is_partial = |member: &serde_json::Value| {
        (30_000..55_000).contains(&member["received"].as_u64().unwrap())
    };
    assert!(
        report["flows"][0]["sent"] == 60_000
            && sink["members"].as_array().unwrap().iter().all(is_partial),
        "{report}"
    );
}

#[test]
fn a_dead_path_shows_while_nothing_is_lost_and_either_gateway_can_restart() {
    let lab = Lab::up(&FAILOVER.replace("{ name = \"r5\" }", "{ name = \"r5\", workers = 2 }"));
    lab.assert_cyclic("r5", H2, 5000);
    lab.sh("r3", "ip link set to-r4 down");
    assert_eq!(lab.stream(H2, 5000, 600), Vec::from_iter(0..600));
    assert_eq!(lab.sh("r5", "ldnctl stats").matches("(dead)").count(), 1);
    lab.sh("r3", "ip link set to-r4 up");
    for gateway in ["r1", "r5"] {
        lab.restart(gateway, "");
        eventually("a packet arrives", || !lab.stream(H2, 5000, 1).is_empty());
        lab.settle();
        lab.assert_cyclic("r5", H2, 5000);
        assert!(lab.stats("r5").sinks[0].members.iter().all(|member| !member.dead));
    }
    lab.assert_balanced();
}

#[test]
fn no_packet_of_constant_latency_comes_early() {
    let report = run("smooth", "2s");
    let hp = &report["flows"][0];
    assert_whole(hp);
    // It is due a cycle before its bound. Without the hold, the fastest would be a cycle earlier still.
    assert!(
        hp["latency_ns"]["min"].as_u64().unwrap() + 300_000
            > hp["latency_bound_ns"].as_u64().unwrap(),
        "{hp}"
    );
}
