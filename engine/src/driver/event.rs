//! What the engine tells the log. Events hold no heap memory; another thread words them.

use ldn_api::control::Lock;
use ldn_api::net::PortId;
use ldn_api::units::Nanos;

use crate::facts::Stranger;
use crate::wire::Name;

/// A change in a neighbour or in the cycle clock.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// A neighbour was heard for the first time since it started.
    NeighbourFound { port: PortId, name: Name },
    /// A neighbour's cycle has another length than ours.
    NeighbourRefused { port: PortId, name: Name, cycle: Nanos },
    /// A neighbour's probes stopped.
    NeighbourSilent { port: PortId },
    /// A port hears a router besides its neighbour.
    StrangerRefused { port: PortId, stranger: Stranger },
    /// That router's probes stopped.
    StrangerGone { port: PortId, stranger: Stranger },
    /// A mapping settled.
    Mapped { port: PortId, offset: u16, delay: Nanos },
    /// A settled mapping had to move.
    Remapped { port: PortId, from: u16, to: u16 },
    /// A link's delay changed, and stayed changed.
    DelayChanged { port: PortId, from: Nanos, to: Nanos },
    /// A link has become slower than the plan assumes. `latency` is the most that l can be now.
    LinkSlow { port: PortId, latency: Nanos, planned: Nanos },
    /// It keeps to the plan again.
    LinkAsPlanned { port: PortId },
    /// The plan has slots on a link, and its two routers do not have the same cycles.
    LinkAstray { port: PortId },
    /// They have again.
    LinkAligned { port: PortId },
    /// The cycle clock changed its state, or the neighbour that it follows.
    Clock { lock: Lock, follows: Option<PortId> },
}
