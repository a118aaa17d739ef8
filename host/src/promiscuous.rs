//! Having a card take frames that are addressed to others.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use ldn_api::net::Mac;
use nix::sys::socket::{AddressFamily, SockFlag, SockType, socket};

/// Keeps an interface promiscuous until it is dropped, or the process dies.
#[derive(Debug)]
pub struct Promiscuous {
    _socket: OwnedFd,
}

impl Promiscuous {
    /// Needs CAP_NET_RAW.
    pub fn new(ifindex: u32) -> io::Result<Self> {
        Self::join(ifindex, None)
    }

    /// With a `group`, the card takes only its frames besides its own.
    pub(crate) fn join(ifindex: u32, group: Option<Mac>) -> io::Result<Self> {
        // With no protocol, the socket itself receives nothing.
        let socket = socket(AddressFamily::Packet, SockType::Raw, SockFlag::SOCK_CLOEXEC, None)?;
        let mr_type = group.map_or(libc::PACKET_MR_PROMISC, |_| libc::PACKET_MR_MULTICAST) as u16;
        let request = libc::packet_mreq {
            mr_ifindex: ifindex as i32,
            mr_type,
            mr_alen: group.map_or(0, |_| 6),
            mr_address: std::array::from_fn(|at| {
                group.and_then(|it| it.0.get(at).copied()).unwrap_or(0)
            }),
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
