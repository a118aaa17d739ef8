//! Following the kernel's links, routes and neighbours, and asking it for help with a packet.

pub mod assist;
mod follow;
pub mod links;
mod netlink;
mod rib;
mod routing;
mod updates;

pub use follow::Follower;
pub use netlink::Netlink;
pub use routing::Routing;
