//! The timing model, proved on the shipped engine. Every test is seeded.

mod alignment;
mod bounds;
mod classes;
mod clocks;
mod lateness;
mod networks;
mod packed;
mod packing;
mod pairs;
mod patience;
mod plans;
mod reports;
mod senders;
mod services;
mod slots;
mod trees;
mod variation;

use ldn_api::source::Source;
use ldn_api::units::Bytes;
use proptest::test_runner::{Config, RngSeed};

use super::*;
use crate::scenario::Overrides;

impl Simulation<'_> {
    pub(in crate::sim) fn tamper(&mut self, node: NodeId, packet: &mut Packet) {
        if let Some(tag) = packet.tag {
            return self.visits.push((tag.flow, tag.sequence, node));
        }
        if packet.is_packed() {
            return;
        }
        // Each level is the last of five bytes, after the name and six more.
        let levels =
            ldn_engine::Frame::bytes_mut(packet)[14 + 61 + 2 + 6..].iter_mut().skip(4).step_by(5);
        levels.for_each(|level| *level = self.rng.u8(..20));
    }
}

fn seeded(cases: u32) -> Config {
    Config {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        max_shrink_iters: 0,
        ..Config::default()
    }
}

fn parse(text: &str) -> Scenario {
    Scenario::parse(&Source::new("test", text), Overrides::default())
        .unwrap_or_else(|error| panic!("{error}\n{text}"))
}

fn built_in(name: &str, duration: &str) -> Scenario {
    Scenario::load(name, Overrides { duration: duration.parse().ok(), ..Overrides::default() })
        .unwrap()
}

fn time(text: &str) -> Nanos {
    text.parse().unwrap()
}

fn warmed(scenario: &Scenario) -> Simulation<'_> {
    let mut simulation = Simulation::new(scenario, Contestant::Ldn).unwrap();
    simulation.warm_up().unwrap();
    simulation.log.clear();
    simulation
}

fn simulated(scenario: &Scenario) -> Simulation<'_> {
    let mut simulation = warmed(scenario);
    simulation.run_traffic().unwrap();
    simulation
}

/// All arrived, in order and in time.
fn is_perfect(flow: &FlowReport) -> bool {
    is_whole(flow) && flow.within_bound == flow.sent
}

fn is_whole(flow: &FlowReport) -> bool {
    flow.sent > 0 && (flow.received, flow.reordered, flow.duplicates) == (flow.sent, 0, 0)
}

#[test]
fn every_built_in_scenario_runs_the_same_twice_and_breaks_no_rule() {
    for (name, _) in crate::scenario::BUILT_IN {
        let scenario = built_in(name, "3s");
        let report = run(&scenario).unwrap();
        assert_eq!(report, run(&scenario).unwrap());
        assert_eq!(report.violations, Some(Violations::default()), "{name}");
        let is_recipe = ["substation", "studio", "factory"].contains(&name);
        assert!(
            if is_recipe {
                report.refused.is_empty()
                    && report.flows.iter().all(|it| is_perfect(it) || it.name == "camera")
            } else {
                report.flows[0].name == "hp"
            },
            "{name}"
        );
        assert_eq!(is_perfect(&report.flows[0]), !["ospf", "deadline"].contains(&name), "{name}");
    }
}
