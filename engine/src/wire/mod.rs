//! Headers, one to a file. `docs/wire-format.md` specifies our own.

pub mod ethernet;
pub mod ip;
pub mod label;
pub mod probe;

pub use probe::Name;
