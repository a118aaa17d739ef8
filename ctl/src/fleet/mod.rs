//! Commands that speak to many routers, here or through ssh.

mod apply;
mod discover;
mod neighbours;
mod remote;
mod trace;

pub use apply::{ApplyArguments, apply};
pub use discover::{DiscoverArguments, discover};
pub use remote::relay;
pub use trace::{TraceArguments, trace};
