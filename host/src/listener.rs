//! Hearing the frames that arrive on an interface, as they were on the wire.

use std::io::{self, IoSliceMut};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::time::Duration;

use ldn_api::net::Mac;
use nix::errno::Errno;
use nix::ifaddrs::getifaddrs;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{
    AddressFamily, ControlMessageOwned, LinkAddr, MsgFlags, SockFlag, SockType, recvmsg,
    setsockopt, socket, sockopt,
};

use crate::packet::{bind, switch_on};
use crate::promiscuous::Promiscuous;

/// How much of each frame is kept: its headers, and the names in them.
const SNAP_BYTES: usize = 512;
/// What the kernel may queue while we are off the CPU.
const QUEUE_BYTES: usize = 32 << 20;
/// Where a VLAN tag goes in a frame, and its size.
const ADDRESSES: usize = 12;
const TAG: usize = 4;

/// The start of one frame.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Heard<'a> {
    /// The time of day at which the kernel got it.
    pub time: Duration,
    pub bytes: &'a [u8],
    /// Of the whole frame, from its destination address to the end of its payload.
    pub length: usize,
    /// Whether it is addressed to this interface alone.
    pub is_for_us: bool,
}

/// A packet socket. It misses what an XDP program takes.
#[derive(Debug)]
pub struct Listener {
    socket: OwnedFd,
    _promiscuous: Promiscuous,
    buffer: Vec<u8>,
    control: Vec<u8>,
}

/// The outer VLAN tag, which the kernel has moved from the frame into a `tpacket_auxdata`.
fn tag(aside: &[u8]) -> Option<[u8; TAG]> {
    let half = |at: usize| Some(u16::from_ne_bytes(*aside.get(at..)?.first_chunk()?));
    let status = u32::from_ne_bytes(*aside.first_chunk()?);
    let tag = u32::from(half(18)?) << 16 | u32::from(half(16)?);
    (status & libc::TP_STATUS_VLAN_VALID != 0).then_some(tag.to_be_bytes())
}

impl AsFd for Listener {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl Listener {
    /// Needs CAP_NET_RAW. An interface that is not Ethernet is `Unsupported`.
    pub fn new(ifindex: u32) -> io::Result<Self> {
        Self::open(ifindex, None, [SNAP_BYTES, QUEUE_BYTES])
    }

    /// The same for whole frames of the usual size, with the card open to one group and not to all.
    pub fn of_group(ifindex: u32, group: Mac) -> io::Result<Self> {
        Self::open(ifindex, Some(group), [1_518, 1 << 20])
    }

    fn open(ifindex: u32, group: Option<Mac>, [snap, queue]: [usize; 2]) -> io::Result<Self> {
        // With no protocol until it is bound, it never hears another interface.
        let socket = socket(AddressFamily::Packet, SockType::Raw, SockFlag::SOCK_CLOEXEC, None)?;
        setsockopt(&socket, sockopt::RcvBufForce, &queue)
            .or_else(|_| setsockopt(&socket, sockopt::RcvBuf, &queue))?;
        setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
        switch_on(&socket, libc::PACKET_AUXDATA)?;
        switch_on(&socket, libc::PACKET_IGNORE_OUTGOING)?;
        bind(&socket, ifindex, libc::ETH_P_ALL as u16)?;
        let mut links = getifaddrs()?.filter_map(|it| it.address?.as_link_addr().copied());
        if !links.any(|it| it.ifindex() == ifindex as usize && it.hatype() == libc::ARPHRD_ETHER) {
            return Err(io::ErrorKind::Unsupported.into());
        }
        Ok(Self {
            socket,
            _promiscuous: Promiscuous::join(ifindex, group)?,
            buffer: vec![0; TAG + snap],
            control: nix::cmsg_space!(libc::timespec, libc::tpacket_auxdata),
        })
    }

    /// Returns when a frame is there, or after `patience`.
    pub fn wait(&self, patience: Duration) -> io::Result<()> {
        let timeout = PollTimeout::try_from(patience).unwrap_or(PollTimeout::MAX);
        match poll(&mut [PollFd::new(self.socket.as_fd(), PollFlags::POLLIN)], timeout) {
            Ok(_) | Err(Errno::EINTR) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }

    /// The next frame, if one is there.
    pub fn receive(&mut self) -> io::Result<Option<Heard<'_>>> {
        let mut parts = [IoSliceMut::new(&mut self.buffer[TAG..])];
        let (socket, flags) =
            (self.socket.as_raw_fd(), MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_TRUNC);
        let message = match recvmsg::<LinkAddr>(socket, &mut parts, Some(&mut self.control), flags)
        {
            Err(Errno::EAGAIN) => return Ok(None),
            outcome => outcome?,
        };
        let (mut time, mut outer) = (Duration::ZERO, None);
        for aside in message.cmsgs()? {
            match aside {
                ControlMessageOwned::ScmTimestampns(stamp) => time = stamp.into(),
                ControlMessageOwned::Unknown(aside) => outer = tag(&aside.data_bytes),
                _ => {}
            }
        }
        let is_for_us = message.address.is_some_and(|it| it.pkttype() == libc::PACKET_HOST);
        let (mut start, mut length) = (TAG, message.bytes);
        let end = self.buffer.len().min(TAG + length);
        if let Some(outer) = outer {
            self.buffer.copy_within(TAG..TAG + ADDRESSES, 0);
            self.buffer[ADDRESSES..ADDRESSES + TAG].copy_from_slice(&outer);
            (start, length) = (0, length + TAG);
        }
        Ok(Some(Heard { time, bytes: &self.buffer[start..end], length, is_for_us }))
    }

    /// The frames that found the queue full, since this was last asked.
    pub fn dropped(&self) -> io::Result<u64> {
        let mut counts = libc::tpacket_stats { tp_packets: 0, tp_drops: 0 };
        let mut length = size_of_val(&counts) as u32;
        // SAFETY: the kernel writes at most `length` bytes, and both places outlive the call.
        Errno::result(unsafe {
            let (socket, value) = (self.socket.as_raw_fd(), (&raw mut counts).cast());
            libc::getsockopt(socket, libc::SOL_PACKET, libc::PACKET_STATISTICS, value, &mut length)
        })?;
        Ok(counts.tp_drops.into())
    }
}
