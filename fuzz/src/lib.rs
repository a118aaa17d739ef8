//! What each fuzz target does with its input. None may panic, and whatever a parser accepts must
//! be usable. `scripts/fuzz` runs them.

mod frames;

use std::sync::LazyLock;

pub use frames::frames;
use ldn_api::admission::Ledger;
use ldn_api::config::Config;
use ldn_api::control::Request;
use ldn_api::flow::Flow;
use ldn_api::source::Source;
use ldn_api::units::Nanos;
use ldn_ebpf::{Rule, Rules};
use ldn_engine::{Engine, FlowId, HeapFrame, Shaper};
use ldn_planner::{Plan, Planner, import};

static EXAMPLE: LazyLock<Config> = LazyLock::new(|| {
    Config::parse(&Source::new("example", include_str!("../../docs/examples/router.toml")))
        .expect("the example is valid")
});

/// Takes flows as far as a router would.
fn admit<'a>(config: &Config, flows: impl IntoIterator<Item = &'a Flow>) {
    let (mut ledger, mut rules) = (Ledger::new(config), Rules::default());
    for flow in flows {
        if let Ok(grant) = ledger.admit(config, flow, None) {
            let _ = Shaper::new(FlowId(0), flow, &grant);
            let _ = rules
                .insert(&Rule::new(config, &flow.matches).expect("an admitted flow has a rule"), 0);
        }
    }
}

/// A router's configuration file.
pub fn config(data: &[u8]) {
    if let Ok(mut config) = Source::decode("fuzz", data).and_then(|source| Config::parse(&source)) {
        admit(&config, &config.flows);
        config.poll.queue_frames = 64;
        let _ = Engine::<HeapFrame>::new(&config, 1, Nanos(1)).next_wake();
    }
}

/// One line of the control protocol.
pub fn request(data: &[u8]) {
    if let Ok(request) = Request::decode(data) {
        assert_eq!(Request::decode(request.encode().as_bytes()).as_ref(), Ok(&request));
        if let Request::FlowAdd { flow } = request {
            admit(&EXAMPLE, [&*flow]);
        }
    }
}

/// A router's stored changes.
pub fn state(data: &[u8]) {
    if let Ok(flows) = ldn_dataplane::stored_flows(&EXAMPLE, data) {
        admit(&EXAMPLE, flows.iter().map(|flow| &**flow));
    }
}

/// A lab's scenario file.
pub fn scenario(data: &[u8]) {
    let _ = Source::decode("fuzz", data).map(|source| ldn_testbed::check_scenario(&source));
}

/// A network or a list of flows, in any format that the planner reads.
pub fn import(data: &[u8]) {
    let Ok(source) = Source::decode("fuzz", data) else { return };
    let example = Source::new("network.toml", include_str!("../../docs/examples/network.toml"));
    let example = import::network(&example).expect("the example is valid").value;
    if let Ok(network) = import::network(&source) {
        let _ = Planner::new(network.value, Default::default());
    }
    if let Ok(flows) = import::flows(&source, &example) {
        let mut planner = Planner::new(example, Default::default()).expect("the example is whole");
        if planner.admit(flows.value, Default::default(), &mut |_| true).is_ok() {
            Planner::resume(planner.plan()).expect("a plan that was made can be resumed");
        }
    }
}

/// A stored plan.
pub fn plan(data: &[u8]) {
    if let Ok(plan) = Source::decode("fuzz", data).and_then(|source| Plan::parse(&source))
        && let Ok(mut planner) = Planner::resume(plan)
    {
        let _ = (planner.holdings(&Default::default()), planner.queue_frames());
        let _ = planner.rebalance(Some(Default::default()), &[]);
        if let Some(flow) = planner.plan().flows.pop() {
            planner.remove(&flow.demand.name).expect("the plan has it");
            let _ = planner.admit(vec![flow.demand], Default::default(), &mut |_| true);
        }
    }
}
