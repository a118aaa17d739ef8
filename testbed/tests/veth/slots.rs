//! Aligned cycles and slots, on live routers.

use serde_json::Value;

use crate::controller::{assert_unbroken, control, installed};
use crate::harness::*;

/// What the alerts read of a router that has a plan with slots, and no other router has.
pub const METRICS: [&str; 2] = ["ldn_mapping_aligned", "ldn_mapping_planned_shift"];

/// Three aligned routers in a line, with links of 1 Gb/s.
fn line(keys: &str) -> String {
    let link = |a, b| format!("{{ between = ['{a}', '{b}'], rate = '1Gbps', mtu = 1600 }},");
    let links = [("h1", "r1"), ("r1", "r3"), ("r3", "r2"), ("r2", "h2")].map(|(a, b)| link(a, b));
    format!(
        "version = 1\ncycle = '200us'\nduration = '1s'\nclock = 'aligned'\nhost = [{{ name = 'h1' }}, {{ name = 'h2' }}]\n\
         router = [{{ name = 'r1' }}, {{ name = 'r2' }}, {{ name = 'r3' }}]\nlink = [{}]\n{keys}",
        links.concat()
    )
}

#[test]
fn sixty_slow_flows_fit_where_six_would_and_only_a_stall_can_cost_a_packet() {
    let flows = (0..60).map(|n| {
        format!("[[flow]]\nname = 'f{n}'\nfrom = 'h1'\nto = 'h2'\nport = {}\npayload = '1472B'\nperiod = '4ms'\ndeadline = '8ms'\npatience = '250ms'\n", 5_000 + n)
    });
    let scenario = line(&format!("planner = 'cgrr'\n{}", flows.collect::<String>()));
    // A run is over within the flows' patience, so no stall of a sender can lose a packet. A stall
    // of a router can, and is counted. A packet in another's slot would be `over_capacity`.
    let report = run(&scenario, "240ms");
    let [flows, routers] = ["flows", "routers"].map(|key| report[key].as_array().unwrap());
    assert_eq!(flows.len(), 60, "{}", report["refused"]);
    let sum = |key: &str| flows.iter().map(|it| it[key].as_u64().unwrap()).sum::<u64>();
    let stalled: u64 = routers.iter().filter_map(|it| it["drops"]["late_no_room"].as_u64()).sum();
    assert_eq!((sum("sent"), sum("reordered")), (sum("received") + stalled, 0), "{routers:?}");
    assert_eq!(routers[1]["sent_by_port"]["to-h2"], sum("received"));
    assert!(flows.iter().all(|it| it["received"].as_u64() > Some(0)), "{routers:?}");
}

fn write_flows(lab: &Lab, file: &str, ports: std::ops::Range<u16>) {
    let rows = ports.map(|port| format!("f{port},r1,r2,{H2},udp,{port},3Mbps,1500B,8ms\n"));
    let header = "name,from,to,destination,protocol,destination_port,rate,max_packet,deadline\n";
    std::fs::write(lab.file("", file), header.to_owned() + &rows.collect::<String>()).unwrap();
}

#[test]
fn slots_are_discovered_planned_applied_amended_and_traced_with_no_loss_for_the_others() {
    let lab = Lab::up(&line(""));
    let sh = |script: &str| stdout(control(&lab, script));
    write_flows(&lab, "flows.csv", 5_000..5_030);
    write_flows(&lab, "more.csv", 5_030..5_060);
    let found = sh("ldnctl discover r?/ldnd.sock --output network.toml");
    assert!(found.contains("3 routers, 4 one-way links, aligned"), "{found}");
    sh("ldnctl plan network.toml flows.csv --output plan.json");
    assert!(sh("ldnctl apply plan.json").contains("30 added"));
    let before = installed(&lab)["r1"][0].clone();
    assert!(before.name == "f5000" && before.every > Some(1), "{before:?}");
    let metrics = lab.sh("r3", "ldnctl metrics");
    for name in METRICS {
        assert!(metrics.contains(&format!("\n{name}{{port=\"to-r1\"}} ")), "{name}: {metrics}");
    }

    let mut trace = Value::Null;
    assert_unbroken(&lab, 5_000, || {
        sh("ldnctl amend plan.json --add more.csv --remove f5001");
        let applied = sh("ldnctl apply plan.json");
        let counts = "30 added, 1 removed, 0 moved, 0 replaced with a break, 29 unchanged";
        assert!(applied.contains(counts), "{applied}");
        let traced = sh("ldnctl trace f5000 --plan plan.json --json --wait 10s");
        trace = serde_json::from_str(&traced).unwrap();
    });
    assert_eq!(installed(&lab)["r1"][0], before);
    let plan: Value = serde_json::from_str(&sh("cat plan.json")).unwrap();
    let (promise, hops) = (&plan["flows"][0], &trace["paths"][0]);
    assert_eq!([&trace["every"], &hops[0]["slot"]], [&promise["every"], &promise["slot"]]);
    assert_eq!(Value::from_iter([1, 2].map(|hop| hops[hop]["shift"].clone())), promise["shifts"]);
    assert_eq!(
        [&hops[2]["bound_ns"], &hops[2]["phase_bound_ns"]],
        [&promise["latency_bound_ns"]; 2]
    );
    assert!(hops[2]["elapsed_ns"].is_u64(), "{trace}");

    // Aligned routers still take a plan that has no slots, and go back again.
    sh("sed '/^aligned/d' network.toml >plain.toml; head -2 flows.csv >one.csv
        ldnctl plan plain.toml one.csv --output plain.json");
    assert_unbroken(&lab, 5_000, || {
        assert!(sh("ldnctl apply plain.json").contains("58 removed, 1 moved"));
        assert!(sh("ldnctl apply plan.json").contains("58 added, 0 removed, 1 moved"));
    });
    lab.assert_balanced();

    lab.edit_config("r3", "\"aligned\"", "\"locked\"");
    lab.restart("r3", "");
    let refusal = stderr(control(&lab, "ldnctl apply plan.json"));
    assert!(refusal.contains("nothing was changed") && refusal.contains("r3 is not in that mode"));
    let mixed = sh("ldnctl discover r?/ldnd.sock 2>&1");
    assert!(mixed.contains("but not r3") && !mixed.contains("aligned = true"), "{mixed}");
}
