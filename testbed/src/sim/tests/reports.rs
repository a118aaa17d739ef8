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
