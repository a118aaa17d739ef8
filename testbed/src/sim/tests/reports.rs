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

#[test]
fn the_report_names_a_link_that_has_become_slower_than_planned() {
    let mut scenario = built_in("smooth", "2s");
    let slow = |report: &Report| report.routers.iter().map(|it| it.slow_links.len()).sum::<usize>();
    assert_eq!(slow(&run(&scenario).unwrap()), 0);
    let (_, link, _) = scenario.steps(&scenario.flows[0].path[2..]).next().unwrap();
    scenario.events = vec![(time("500ms"), Event::Delay(link, time("3ms")))];
    let report = run(&scenario).unwrap();
    let json = serde_json::to_value(&report).unwrap();
    assert_eq!(json["routers"][2]["slow_links"][0]["port"], "to-r2");
    assert!(report.routers[0].slow_links.is_empty() && report.routers[3].slow_links.is_empty());
    assert!(
        crate::display::render(&report).contains("r3 finds the link from r2 slower than planned")
    );
}
