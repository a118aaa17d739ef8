//! All of LDN's forwarding logic. It opens no socket and reads no clock.
//!
//! A driver tells an [`Engine`] the time, hands it the frames that arrived, lets it transmit, and
//! asks when to call again. `ldnd` and the simulator are two such drivers. To follow one packet,
//! start at [`Engine::receive`]. `docs/code.md` has a map of the stages that it passes.

#![forbid(unsafe_code)]

mod deadline;
mod driver;
mod egress;
mod engine;
mod facts;
#[cfg(test)]
mod fixture;
mod ingress;
pub mod inspect;
mod meter;
mod queue;
mod rate;
mod relay;
mod sink;
mod tcqf;
mod time;
mod unresolved;
mod ways;
mod wire;

pub use deadline::DeadlineTable;
pub use driver::{Class, Event, Frame, Handover, HeapFrame, Io, Trouble};
pub use engine::Engine;
pub use facts::{FlowId, Stranger};
pub use ingress::{Retired, Shaper};
pub use rate::FairQueue;
pub use sink::{Sink, SinkReport};
pub use time::{Alignment, ClockReport, LinkReport, PlannedLink};
pub use ways::{GroupId, Interface, NextHop, RouteChange, Routes};
pub use wire::Name;
