//! The ways to choose paths. They share [`load`], [`search`] and [`replicas`], and keep no flows.

pub mod balanced;
pub mod cgrr;
pub mod dcr;
pub mod klone;
mod load;
pub mod replicas;
pub mod search;
pub mod spf;

pub use load::Load;
