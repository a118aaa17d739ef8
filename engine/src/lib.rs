//! All of LDN's forwarding logic. It opens no socket and reads no clock.
//!
//! A driver tells an [`Engine`] the time, hands it the frames that arrived, lets it transmit, and
//! asks when to call again. `ldnd` and the simulator are two such drivers. To follow one packet,
//! start at [`Engine::receive`].

#![forbid(unsafe_code)]

mod clock;
mod deadline;
mod egress;
mod engine;
mod event;
mod flow_table;
mod forward;
mod handover;
mod heap_frame;
pub mod inspect;
mod io;
mod policer;
mod probing;
mod rate;
mod routes;
mod service;
mod shaper;
mod tcqf;
mod timing;
mod unresolved;
mod way;
mod wire;

pub use deadline::DeadlineTable;
pub use egress::FairQueue;
pub use engine::{Engine, Interface};
pub use event::Event;
pub use flow_table::FlowId;
pub use handover::Handover;
pub use heap_frame::HeapFrame;
pub use io::{Class, Frame, Io, Trouble};
pub use routes::{GroupId, NextHop, RouteChange, Routes};
pub use service::{Sink, SinkReport};
pub use shaper::{Retired, Shaper};
pub use timing::{ClockReport, LinkReport, PlannedLink, Stranger};
pub use wire::Name;
