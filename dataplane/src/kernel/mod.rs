//! Following the kernel's links, routes and neighbours, and asking it for help with a packet.

mod addresses;
pub mod assist;
mod faces;
mod follow;
mod rib;
mod routing;
mod updates;

pub use addresses::{OwnAddress, own_addresses};
pub use follow::Follower;
pub use ldn_host::links;
pub use ldn_host::netlink::Netlink;
pub use routing::Routing;

/// The groups that tell of changes to interfaces and their addresses.
pub const LINK_GROUPS: [u32; 3] =
    [libc::RTNLGRP_LINK, libc::RTNLGRP_IPV4_IFADDR, libc::RTNLGRP_IPV6_IFADDR];
