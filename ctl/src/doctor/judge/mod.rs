//! What is wrong with a host for the router that it is to run. Nothing is read here.
//!
//! A check warns only of what harms that router and can be changed. All else is a fact.

mod host;
mod interface;
mod interrupts;
mod links;
#[cfg(test)]
mod tests;

use std::fmt::Display;

pub use host::host;
pub use interface::interface;
pub use interrupts::irqbalance;
use ldn_api::config::Port;
use ldn_api::units::Nanos;
pub use links::router;

/// The router that the host is judged for.
#[derive(Default)]
pub struct Intent {
    pub cycle: Nanos,
    /// The CPU that was measured.
    pub cpu: usize,
    /// The CPUs that workers are pinned to, as far as we know.
    pub workers: Vec<usize>,
    pub has_priority: bool,
    /// Those of the configuration, if one was given.
    pub ports: Vec<Port>,
    /// False if the interfaces are merely all that the host has.
    pub are_ports_named: bool,
    pub is_running: bool,
    /// Whether too many of the measured gates missed, for this cycle and its margin.
    pub wakes_late: bool,
}

fn joined(items: impl IntoIterator<Item: Display>, separator: &str) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(separator)
}

fn on(is_on: bool) -> &'static str {
    if is_on { "on" } else { "off" }
}
