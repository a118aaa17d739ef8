//! Headers, one to a file. `docs/wire-format.md` specifies our own.

pub mod budget;
pub mod ethernet;
pub mod ip;
pub mod label;
pub mod pack;
pub mod probe;
pub mod queues;
pub mod service;
pub mod tree;

pub use probe::Name;
