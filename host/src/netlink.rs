//! An rtnetlink socket.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use netlink_packet_core::{
    NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR, NetlinkBuffer,
    NetlinkHeader, NetlinkMessage, NetlinkPayload, NetlinkSerializable,
};
use netlink_sys::Socket;
use nix::sys::socket::{setsockopt, sockopt};

const HEADER: usize = 16;
/// Room for some ten thousand changes. An overflow costs only a fresh reading of the tables.
const RECEIVE_BUFFER: usize = 8 << 20;
/// Readings that a change may interrupt before we make do with the last.
const DUMP_ATTEMPTS: usize = 3;

/// One message, not yet decoded.
#[non_exhaustive]
pub struct Message<'a> {
    pub kind: u16,
    pub flags: u16,
    pub payload: &'a [u8],
}

fn messages(mut bytes: &[u8]) -> impl Iterator<Item = Message<'_>> {
    std::iter::from_fn(move || {
        let buffer = NetlinkBuffer::new_checked(bytes).ok()?;
        let message = Message {
            kind: buffer.message_type(),
            flags: buffer.flags(),
            payload: buffer.payload(),
        };
        bytes = bytes.get((buffer.length() as usize).next_multiple_of(4)..).unwrap_or_default();
        Some(message)
    })
}

/// A socket, and room for its largest datagram.
pub struct Netlink {
    socket: Socket,
    buffer: Vec<u8>,
}

impl Netlink {
    /// A socket that hears of changes in `groups`. Use another, with no groups, for requests.
    /// Only the first kind needs CAP_NET_ADMIN.
    pub fn open(groups: &[u32]) -> io::Result<Self> {
        let mut socket = Socket::new(libc::NETLINK_ROUTE as isize)?;
        socket.bind_auto()?;
        if !groups.is_empty() {
            setsockopt(&socket, sockopt::RcvBufForce, &RECEIVE_BUFFER)?;
        }
        groups.iter().try_for_each(|&group| socket.add_membership(group))?;
        Ok(Self { socket, buffer: Vec::with_capacity(64 << 10) })
    }

    fn read(&mut self, flags: libc::c_int) -> io::Result<impl Iterator<Item = Message<'_>>> {
        self.buffer.clear();
        while let Err(error) = self.socket.recv(&mut self.buffer, flags) {
            if error.kind() != io::ErrorKind::Interrupted {
                return Err(error);
            }
        }
        Ok(messages(&self.buffer))
    }

    /// Passes on up to `limit` datagrams of changes. Returns false if the kernel had to drop some.
    pub fn changes(&mut self, limit: usize, mut each: impl FnMut(Message)) -> io::Result<bool> {
        let mut complete = true;
        for _ in 0..limit {
            match self.read(libc::MSG_DONTWAIT) {
                Ok(messages) => messages.for_each(&mut each),
                Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => complete = false,
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => break,
                Err(error) => return Err(error),
            }
        }
        Ok(complete)
    }

    /// Reads a whole table into a `T`. `header` is the request's family header.
    pub fn dump<T: Default>(
        &mut self,
        kind: u16,
        header: &[u8],
        mut each: impl FnMut(&mut T, Message),
    ) -> io::Result<T> {
        let mut request = [&[0; HEADER], header].concat();
        let mut buffer = NetlinkBuffer::new(&mut request);
        buffer.set_length((HEADER + header.len()) as u32);
        buffer.set_message_type(kind);
        buffer.set_flags(NLM_F_REQUEST | NLM_F_DUMP);
        let mut attempts = 0;
        loop {
            self.socket.send(&request, 0)?;
            let (mut table, mut interrupted, mut done) = (T::default(), false, false);
            while !done {
                for message in self.read(0)? {
                    interrupted |= message.flags & NLM_F_DUMP_INTR != 0;
                    match message.kind {
                        NLMSG_DONE => done = true,
                        NLMSG_ERROR => {
                            let code = message
                                .payload
                                .first_chunk()
                                .map_or(0, |code| i32::from_ne_bytes(*code));
                            return Err(io::Error::from_raw_os_error(-code));
                        }
                        _ => each(&mut table, message),
                    }
                }
            }
            attempts += 1;
            if !interrupted || attempts == DUMP_ATTEMPTS {
                return Ok(table);
            }
        }
    }

    /// Sends a request whose outcome does not matter.
    pub fn tell(&mut self, request: impl NetlinkSerializable, flags: u16) -> io::Result<()> {
        let mut message =
            NetlinkMessage::new(NetlinkHeader::default(), NetlinkPayload::InnerMessage(request));
        message.header.flags = NLM_F_REQUEST | flags;
        message.finalize();
        let mut bytes = vec![0; message.buffer_len()];
        message.serialize(&mut bytes);
        self.socket.send(&bytes, 0)?;
        // The kernel answers at once, and only with an error. The next dump must not find it.
        self.changes(1, |_| {}).map(drop)
    }
}

impl AsFd for Netlink {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
