//! AF_XDP behind safe types.
//!
//! Invariant: each buffer of the UMEM is in a free list, in one socket's rings, or behind one
//! [`UmemFrame`]. Only this module turns an index into a frame, and only as it takes the index
//! from one of the first two.

mod annex;
mod frame;
mod jumbo;
mod memory;
mod pool;
mod socket;
mod tx_ring;

pub use frame::{ALIGNMENT, UmemFrame};
pub use memory::{LARGEST_FRAME, Memory};
pub use pool::Pool;
pub use socket::{BATCH, Closed, Socket, SocketDrops};
