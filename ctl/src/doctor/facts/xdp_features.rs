//! What XDP a driver has, from the generic netlink family "netdev" of Linux 6.3 and later.
//!
//! Asking spares us attaching a program to find out.

use netlink_packet_core::DefaultNla;
use netlink_sys::protocols::NETLINK_GENERIC;

use super::netlink::request;

#[derive(Clone, Copy)]
pub struct Features {
    pub native: bool,
    pub zero_copy: bool,
}

/// The numbers are those of `linux/genetlink.h` and `linux/netdev.h`.
pub fn ask(interface: &str) -> Option<Features> {
    const CONTROLLER: u16 = 0x10;
    const GET_FAMILY: u8 = 3;
    const FAMILY_ID: u16 = 1;
    const FAMILY_NAME: u16 = 2;
    const GET_DEVICE: u8 = 1;
    const IFINDEX: u16 = 1;
    const XDP_FEATURES: u16 = 3;
    const BASIC_AND_REDIRECT: u64 = 0b11;
    const ZERO_COPY: u64 = 0b1000;

    let ask = |family, command, attribute| {
        request((NETLINK_GENERIC, family), &[command, 1, 0, 0], &[attribute])
    };
    let family = ask(CONTROLLER, GET_FAMILY, DefaultNla::new(FAMILY_NAME, b"netdev\0".into()))?;
    let family = u16::from_ne_bytes(family.attribute(FAMILY_ID)?);
    let index = nix::net::if_::if_nametoindex(interface).ok()?.to_ne_bytes();
    let device = ask(family, GET_DEVICE, DefaultNla::new(IFINDEX, index.into()))?;
    let bits = u64::from_ne_bytes(device.attribute(XDP_FEATURES)?);
    Some(Features {
        native: bits & BASIC_AND_REDIRECT == BASIC_AND_REDIRECT,
        zero_copy: bits & ZERO_COPY != 0,
    })
}
