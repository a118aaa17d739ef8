//! Packet sockets.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use nix::errno::Errno;
use nix::sys::socket::{
    AddressFamily, MsgFlags, SockFlag, SockType, send, setsockopt, socket, sockopt,
};

/// A frame counts against this until it has left the last queue on its way.
const SEND_BUFFER: usize = 16 << 20;

pub(crate) fn switch_on(socket: &OwnedFd, option: libc::c_int) -> nix::Result<()> {
    let on: libc::c_int = 1;
    // SAFETY: the value is one integer of the stated size, which outlives the call.
    Errno::result(unsafe {
        let (value, length) = ((&raw const on).cast(), size_of_val(&on) as u32);
        libc::setsockopt(socket.as_raw_fd(), libc::SOL_PACKET, option, value, length)
    })
    .map(drop)
}

/// With a `protocol` of 0, it receives nothing.
pub(crate) fn bind(socket: &OwnedFd, ifindex: u32, protocol: u16) -> nix::Result<()> {
    let address = libc::sockaddr_ll {
        sll_family: libc::AF_PACKET as u16,
        sll_protocol: protocol.to_be(),
        sll_ifindex: ifindex as i32,
        sll_hatype: 0,
        sll_pkttype: 0,
        sll_halen: 0,
        sll_addr: [0; 8],
    };
    // SAFETY: a packet socket takes this structure, which outlives the call.
    Errno::result(unsafe {
        libc::bind(socket.as_raw_fd(), (&raw const address).cast(), size_of_val(&address) as u32)
    })
    .map(drop)
}

/// Hands frames of any size straight to an interface's driver, past its qdisc and tc.
#[derive(Debug)]
pub struct Injector(OwnedFd);

impl Injector {
    /// Needs CAP_NET_RAW and CAP_NET_ADMIN.
    pub fn new(name: &str) -> io::Result<Self> {
        let socket = socket(AddressFamily::Packet, SockType::Raw, SockFlag::SOCK_CLOEXEC, None)?;
        setsockopt(&socket, sockopt::SndBufForce, &SEND_BUFFER)?;
        switch_on(&socket, libc::PACKET_QDISC_BYPASS)?;
        bind(&socket, nix::net::if_::if_nametoindex(name)?, 0)?;
        Ok(Self(socket))
    }

    /// Returns false if the frame was dropped.
    pub fn send(&self, frame: &[u8]) -> bool {
        let attempt = || send(self.0.as_raw_fd(), frame, MsgFlags::MSG_DONTWAIT);
        // The socket reports once that its link has been down, even if it is up again.
        attempt()
            .or_else(|error| if error == Errno::ENETDOWN { attempt() } else { Err(error) })
            .is_ok()
    }
}

impl AsFd for Injector {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
