//! What a run is held to, and compared with.

use super::*;

#[test]
fn a_planned_flows_phase_bound_is_tighter_than_its_promise_and_all_but_reached() {
    for (name, seed) in [("mesh", 1), ("mesh", 2), ("failover", 1), ("failover", 2)] {
        let scenario = Scenario { seed: Some(seed), ..built_in(name, "2s") };
        let flow = run(&scenario).unwrap().flows.remove(0);
        assert_eq!(flow.within_phase_bound, flow.sent, "{name}");
        assert!(flow.phase_bound_ns < flow.latency_bound_ns, "{name}");
        assert!(flow.phase_bound_ns < flow.latency_ns.max + scenario.cycle * 2, "{name}");
    }
}

#[test]
fn a_class_for_each_flow_shields_a_smooth_flow_where_one_priority_for_all_does_not() {
    let report = run(&built_in("contention-priority", "5s")).unwrap();
    let [priority, htb] = ["priority", "htb"].map(|name| &report.baselines[name]);
    assert!(htb.iter().all(is_whole));
    // One frame of each of the three others, at 100 Mb/s.
    assert!(htb[0].range_ns <= time("352us") && priority[0].spread_ns > time("10ms"));
}
