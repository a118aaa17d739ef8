//! What a stage decides about a packet.

use ldn_api::counters::DropReason;
use ldn_api::net::PortId;

use super::{Cycle, Time};
use crate::wire::label::CycleLabel;
use crate::wire::service::Trailer;

pub type Outcome<T> = Result<T, DropReason>;
/// The frames that are free for a flow's excess, or why there are none.
pub type Room = Outcome<usize>;
/// On to this port, or dropped for this reason.
pub type Verdict = Outcome<(PortId, Onward)>;
/// The same for the usual packet, which is only cyclic. It is small enough to stay in registers.
pub type Booked = Outcome<(PortId, Booking)>;

/// A packet's claim to a cycle.
#[derive(Clone, Copy, Debug)]
pub struct Booking {
    pub cycle: Cycle,
    pub arrived: Time,
    /// It carries the late mark.
    pub late: bool,
    /// It follows routes, and so has a budget apart from planned traffic.
    pub routed: bool,
}

impl Booking {
    /// The top label that says so.
    #[inline(always)]
    pub fn label(self, bottom: bool, ttl: u8) -> CycleLabel {
        CycleLabel { cycle: self.cycle.low_bits(), late: self.late, bottom, ttl }
    }
}

/// What a sink must know of a packet whose labels are off.
#[derive(Clone, Copy, Debug)]
pub struct Stripped {
    pub trailer: Trailer,
    pub booking: Booking,
    /// When its elapsed time began.
    pub origin: Time,
}

/// What a packet joins on its out-port.
#[derive(Clone, Copy, Debug)]
pub enum Onward {
    Cycle(Booking),
    /// Its sink, with its labels still on.
    Service(Booking),
    Sink(Stripped),
    Rate(CycleLabel),
    /// The time at which its budget runs out, and whether it is expected to miss that.
    Deadline(Time, bool),
}
