//! The plain values that pass between the stages.

mod clock;
mod flow_id;
mod peer;
mod verdict;

pub use clock::{Cycle, CycleClock, Now, Time};
pub use flow_id::FlowId;
pub use peer::{Peer, Stranger};
pub use verdict::{Booked, Booking, Onward, Outcome, Room, Stripped, Verdict};
