//! What a scenario says of its senders reaches both their schedules and the routers.

use super::*;

fn sender(top: &str, keys: &str) -> String {
    format!(
        "version = 1\ncycle = '200us'\nduration = '1s'\n{top}\n\
         host = [{{ name = 'h1' }}, {{ name = 'h2' }}]\nrouter = [{{ name = 'a' }}, {{ name = 'z' }}]\n\
         link = [{{ between = ['h1', 'a'] }}, {{ between = ['a', 'z'] }}, {{ between = ['z', 'h2'] }}]\n\
         flow = [{{ name = 'f', from = 'h1', to = 'h2', port = 1, payload = '100B', {keys} }}]"
    )
}

const PLANNED: &str = "planner = 'cgrr'";

#[test]
fn declared_jitter_conforms_and_shows_in_the_latency_from_when_packets_were_due() {
    for top in ["", PLANNED] {
        let text = sender(top, "period = '250us', sender_jitter = '600us', patience = '0'");
        let flow = run(&parse(&text)).unwrap().flows.remove(0);
        assert!(is_perfect(&flow) && flow.sent == 4_000);
        assert_eq!(flow.ingress.map(|it| it.conforming), Some(4_000));
        let (sent, due) = (flow.latency_ns, flow.latency_from_due_ns);
        assert!(due.p50 > sent.p50 + time("200us") && due.max <= sent.max + time("600us"));
    }
}

#[test]
fn a_strict_gateway_polices_jitter_that_was_not_declared_and_the_report_says_so() {
    for top in ["", PLANNED] {
        let text = sender(top, "period = '250us', actual_jitter = '600us', patience = '0'");
        let report = run(&parse(&text)).unwrap();
        let flow = &report.flows[0];
        assert!(flow.lost() > 400 && flow.ingress.map(|it| it.policed) == Some(flow.lost()));
        let note = format!("f at its ingress: {} policed", ldn_api::units::grouped(flow.lost()));
        assert!(crate::display::render(&report).contains(&note));
    }
}

#[test]
fn a_scenario_follows_a_plan_that_turns_constant_latency_on() {
    let scenario = parse(&sender(PLANNED, "period = '997us', max_jitter = '50us'"));
    assert!(scenario.planned().unwrap().flows[0].constant_latency);
    let report = run(&scenario).unwrap();
    assert!(is_perfect(&report.flows[0]) && report.flows[0].range_ns <= time("50us"));
    assert_eq!(report.violations, Some(Violations::default()));
}

#[test]
fn a_sender_that_is_declared_badly_is_refused() {
    for (keys, complaint) in [
        ("burst = 1", "give either packets_per_second or period"),
        ("period = '1ms', packets_per_second = 5", "give either packets_per_second or period"),
        ("period = '0'", "period is 0"),
        ("period = '1ms', actual_jitter = '1h'", "actual_jitter is"),
        ("period = '1ms', max_jitter = '1us'", "its jitter bound is"),
        ("period = '1ms', class = 'best_effort', patience = '0'", "remove patience"),
    ] {
        let refused =
            Scenario::parse(&Source::new("test", &sender("", keys)), Overrides::default());
        let error = refused.unwrap_err().to_string();
        assert!(error.contains(complaint), "{error}");
    }
}
