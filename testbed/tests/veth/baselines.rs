//! Plain Linux, as the lab sets it up.

use crate::harness::*;

#[test]
fn htb_holds_each_burst_in_its_own_class_and_loses_nothing() {
    let report = run("contention-priority", "1s");
    let flows = report["baselines"]["htb"].as_array().unwrap();
    flows.iter().for_each(assert_whole);
    // A burst takes about 110 ms at its class's rate. All three at the link's would take 48 ms.
    let is_held = |flow: &serde_json::Value| flow["latency_ns"]["max"].as_u64() > Some(55_000_000);
    assert!(flows.len() == 4 && flows[1..].iter().all(is_held), "{flows:?}");
}
