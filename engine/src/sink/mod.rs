//! The egress gateway of flows that have a service.

mod exit;
mod flow;
mod recovery;
#[cfg(test)]
mod tests;

pub use flow::{Sink, SinkReport, Sinks};
