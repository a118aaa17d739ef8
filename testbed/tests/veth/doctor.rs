//! `ldnctl doctor`, on a host of the lab.

use serde_json::Value;

use crate::harness::*;

fn verdict<'a>(diagnosis: &'a Value, name: &str) -> (&'a str, &'a str) {
    let check =
        diagnosis["checks"].as_array().unwrap().iter().find(|check| check["name"] == name).unwrap();
    (check["verdict"].as_str().unwrap(), check["finding"].as_str().unwrap())
}

#[test]
fn the_doctor_passes_a_working_router_and_finds_what_would_stop_one() {
    let lab = Lab::up("line");
    let doctor = "ldnctl doctor --duration 100ms --json";
    let healthy: Value =
        serde_json::from_str(&lab.sh("r1", &format!("{doctor} --config \"$LDN_NODE/ldnd.toml\"")))
            .unwrap();
    assert_eq!(verdict(&healthy, "to-r2 driver").1, "veth: native XDP, copy mode");
    assert_eq!(
        (&healthy["recommendation"]["cycle_ns"], &healthy["wake_up"]["count"]),
        (&500_000.into(), &1_000.into())
    );
    assert!(lab.sh("r1", "ldnctl doctor --duration 100ms").contains("Recommended: cycle = "));

    lab.sh(
        "h1",
        "ip link add big mtu 9000 numrxqueues 8 type veth peer other; ip link add slow type bridge",
    );
    let output = lab.try_sh("h1", &format!("setpriv --bounding-set -bpf {doctor} big slow absent"));
    let ill: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert_eq!(verdict(&ill, "capabilities"), ("fail", "this user lacks CAP_BPF"));
    assert_eq!(verdict(&ill, "big MTU"), ("fail", "9000"));
    assert_eq!(verdict(&ill, "big queues"), ("warn", "8 to receive"));
    assert_eq!(verdict(&ill, "slow driver"), ("warn", "bridge: generic XDP only"));
    assert_eq!(verdict(&ill, "absent").0, "fail");
}
