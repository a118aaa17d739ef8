//! Commands that speak to many routers, here or through ssh.

mod apply;
mod discover;
mod remote;

pub use apply::{ApplyArguments, apply};
pub use discover::{DiscoverArguments, discover};
pub use remote::relay;
