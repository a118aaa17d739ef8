//! Having a card take frames that are addressed to others.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use nix::sys::socket::{AddressFamily, SockFlag, SockType, socket};

/// Keeps an interface promiscuous until it is dropped, or the process dies.
#[derive(Debug)]
pub struct Promiscuous {
    _socket: OwnedFd,
}

impl Promiscuous {
    /// Needs CAP_NET_RAW.
    pub fn new(ifindex: u32) -> io::Result<Self> {
        // With no protocol, the socket itself receives nothing.
        let socket = socket(AddressFamily::Packet, SockType::Raw, SockFlag::SOCK_CLOEXEC, None)?;
        let mr_type = libc::PACKET_MR_PROMISC as u16;
        let request = libc::packet_mreq {
            mr_ifindex: ifindex as i32,
            mr_type,
            mr_alen: 0,
            mr_address: [0; 8],
        };
        // SAFETY: the option takes this structure, which outlives the call.
        nix::Error::result(unsafe {
            let (value, length) = ((&raw const request).cast(), size_of_val(&request) as u32);
            libc::setsockopt(
                socket.as_raw_fd(),
                libc::SOL_PACKET,
                libc::PACKET_ADD_MEMBERSHIP,
                value,
                length,
            )
        })?;
        Ok(Self { _socket: socket })
    }
}
