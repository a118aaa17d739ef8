//! The timing properties once more, with every core port packing.
#![expect(clippy::duplicate_mod, reason = "the same tests, with other helpers")]

#[path = "alignment.rs"]
mod alignment;
#[path = "bounds.rs"]
mod bounds;
#[path = "classes.rs"]
mod classes;
#[path = "clocks.rs"]
mod clocks;
#[path = "lateness.rs"]
mod lateness;
#[path = "networks.rs"]
mod networks;
#[path = "pairs.rs"]
mod pairs;
#[path = "patience.rs"]
mod patience;
#[path = "plans.rs"]
mod plans;
#[path = "senders.rs"]
mod senders;
#[path = "services.rs"]
mod services;
#[path = "slots.rs"]
mod slots;
#[path = "trees.rs"]
mod trees;
#[path = "variation.rs"]
mod variation;

use super::*;

fn parse(text: &str) -> Scenario {
    Scenario { pack: true, ..super::parse(text) }
}

fn built_in(name: &str, duration: &str) -> Scenario {
    Scenario { pack: true, ..super::built_in(name, duration) }
}

mod planned {
    use super::*;

    pub fn run(plan: ldn_planner::Plan, overrides: Overrides) -> Result<Report> {
        crate::sim::planned::run_packing(plan, overrides, true)
    }
}
