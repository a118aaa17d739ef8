//! Decides which flows fit a network, and on which paths. It opens no socket and reads no clock.
//!
//! [`import`] reads a [`Network`] and its [`Demand`]s. A [`Planner`] admits them, and gives a
//! [`Plan`]. [`rollout`] finds the steps that take live routers to a plan.

#![forbid(unsafe_code)]

mod balanced;
mod cgrr;
mod dcr;
mod demand;
mod frames;
pub mod import;
mod jitter;
mod klone;
mod load;
mod lower;
mod matches;
pub mod model;
pub mod network;
pub mod plan;
mod planner;
mod rebalance;
mod refusal;
mod replicas;
mod request;
pub mod rollout;
mod search;
mod spf;
pub mod studies;

pub use dcr::Strategy;
pub use demand::{Class, Demand};
pub use model::Assumptions;
pub use network::Network;
pub use plan::Plan;
pub use planner::{Algorithm, Method, Planner, Progress};
pub use rebalance::Rebalanced;
pub use refusal::cause;
