//! What XDP a driver has, from the generic netlink family "netdev" of Linux 6.3 and later.
//!
//! Asking spares us attaching a program to find out.

use netlink_packet_core::{
    DefaultNla, Emitable, NLM_F_REQUEST, NLMSG_ERROR, NetlinkBuffer, NlasIterator,
};
use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_GENERIC;

/// The netlink header, and generic netlink's command and version.
const HEADERS: usize = 20;

#[derive(Clone, Copy)]
pub struct Features {
    pub native: bool,
    pub zero_copy: bool,
}

/// Sends a command with one attribute, and returns the answer's attribute of the kind `wanted`.
fn request(
    socket: &Socket,
    (family, command): (u16, u8),
    attribute: DefaultNla,
    wanted: u16,
) -> Option<Vec<u8>> {
    let mut message = vec![0; HEADERS + attribute.buffer_len()];
    attribute.emit(&mut message[HEADERS..]);
    message[16..18].copy_from_slice(&[command, 1]);
    let length = message.len() as u32;
    let mut header = NetlinkBuffer::new(&mut message);
    header.set_length(length);
    header.set_message_type(family);
    header.set_flags(NLM_F_REQUEST);
    socket.send(&message, 0).ok()?;
    let (answer, _) = socket.recv_from_full().ok()?;
    NetlinkBuffer::new_checked(&answer)
        .ok()
        .filter(|header| header.message_type() != NLMSG_ERROR)?;
    let found =
        NlasIterator::new(answer.get(HEADERS..)?).flatten().find(|it| it.kind() == wanted)?;
    Some(found.value().to_vec())
}

/// The numbers are those of `linux/genetlink.h` and `linux/netdev.h`.
pub fn ask(interface: &str) -> Option<Features> {
    const GET_FAMILY: (u16, u8) = (0x10, 3);
    const FAMILY_ID: u16 = 1;
    const FAMILY_NAME: u16 = 2;
    const GET_DEVICE: u8 = 1;
    const IFINDEX: u16 = 1;
    const XDP_FEATURES: u16 = 3;
    const BASIC_AND_REDIRECT: u64 = 0b11;
    const ZERO_COPY: u64 = 0b1000;

    let socket = Socket::new(NETLINK_GENERIC).ok()?;
    let family =
        request(&socket, GET_FAMILY, DefaultNla::new(FAMILY_NAME, b"netdev\0".into()), FAMILY_ID)?;
    let command = (u16::from_ne_bytes(*family.first_chunk()?), GET_DEVICE);
    let index = nix::net::if_::if_nametoindex(interface).ok()?.to_ne_bytes();
    let bits = request(&socket, command, DefaultNla::new(IFINDEX, index.into()), XDP_FEATURES)?;
    let bits = u64::from_ne_bytes(*bits.first_chunk()?);
    Some(Features {
        native: bits & BASIC_AND_REDIRECT == BASIC_AND_REDIRECT,
        zero_copy: bits & ZERO_COPY != 0,
    })
}
