//! The plain values that pass between the stages.

mod clock;

pub use clock::{Cycle, CycleClock, Now, Time};
