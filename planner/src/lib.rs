//! Decides which flows fit a network, and on which paths. It opens no socket and reads no clock.
//!
//! [`import`] reads a [`Network`] and its [`Demand`]s. A [`Planner`] admits them, and gives a
//! [`Plan`]. [`rollout`] finds the steps that take live routers to a plan.

#![forbid(unsafe_code)]

mod admission;
mod algorithms;
pub mod import;
pub mod model;
pub mod rollout;
pub mod studies;

/// A network as its file describes it. What the file leaves out is absent here too.
pub mod network {
    pub use crate::model::network::*;
}

/// A plan as it is stored, with its network and its flows.
pub mod plan {
    pub use crate::model::plan::*;
}

pub use admission::{Planner, Rebalanced, cause};
pub use algorithms::{Algorithm, Method, Progress, dcr::Strategy};
pub use model::Assumptions;
pub use model::demand::{Class, Demand, Listener};
pub use network::Network;
pub use plan::Plan;
