//! A core link whose delay varies.

use ldn_api::control::Lock;
use serde_json::Value;

use crate::harness::*;

const CARRIER: &str = include_str!("../../scenarios/carrier.toml");

#[test]
fn routers_lock_across_a_link_whose_delay_varies_and_report_the_margin_for_it() {
    let lab = Lab::up_alone("carrier");
    lab.assert_cyclic("r2", H2, 5000);
    eventually("one leads and one follows", || {
        let locks = ["r1", "r2"].map(|router| lab.status(router).clock.lock);
        locks.contains(&Lock::Reference) && locks.contains(&Lock::Locked)
    });
    let map: Value = serde_json::from_str(&lab.sh("r2", "ldnctl map show --json")).unwrap();
    let [delay, variation, needed] = ["delay_ns", "variation_ns", "margin_needed_ns"]
        .map(|key| map["mappings"][0][key].as_u64().unwrap());
    // A slow machine can only add to these.
    assert!(delay > 7_000_000 && variation > 500_000 && needed >= variation, "{map}");
    assert!(lab.sh("r2", "ldnctl map show").contains("NEEDS MARGIN"));
    let metrics = lab.sh("r2", "ldnctl metrics");
    for name in ["variation", "margin_needed"] {
        assert!(metrics.contains(&format!("ldn_mapping_{name}_seconds{{port=\"to-r1\"}} 0.")));
    }
}

#[test]
fn with_no_margin_such_a_link_loses_nothing() {
    let report = run(&CARRIER.replace("margin = \"4ms\"", ""), "3s");
    assert_whole(&report["flows"][0]);
    assert!(report["routers"][1]["late"].as_u64() > Some(0), "{report}");
}

#[test]
fn a_delay_that_namespaces_cannot_give_is_refused() {
    for (keys, cause) in [
        ("jitter = \"100us\"", "whole milliseconds"),
        ("distribution = \"exponential\"", "uniform or a normal"),
        ("mtu = 3000", "at most 1500"),
    ] {
        let error = stderr(ldn_lab(&["run"], &CARRIER.replace("jitter = \"1ms\"", keys)));
        assert!(error.contains(cause) && error.contains("between r1 and r2"), "{error}");
    }
}
