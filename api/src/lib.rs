//! What every part of LDN agrees on: quantities, configuration, control messages and bounds.

#![forbid(unsafe_code)]

pub mod admission;
pub mod bounds;
pub mod config;
pub mod control;
pub mod counters;
mod extended;
pub mod flow;
mod frames;
pub mod limits;
mod matches;
pub mod net;
mod pacing;
pub mod part;
mod slots;
pub mod source;
mod tree;
pub mod units;

pub use extended::Extended;
