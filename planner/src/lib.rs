//! Decides which flows fit a network, and on which paths. It opens no socket and reads no clock.

#![forbid(unsafe_code)]

mod demand;
pub mod import;
pub mod network;

pub use demand::Demand;
pub use network::Network;
