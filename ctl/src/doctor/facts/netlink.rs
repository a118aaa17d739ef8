//! Single questions to the kernel over netlink.

use netlink_packet_core::{
    DefaultNla, Emitable, NLM_F_REQUEST, NLMSG_ERROR, NetlinkBuffer, NlasIterator,
};
use netlink_sys::Socket;

const NETLINK_HEADER: usize = 16;

/// The attributes of the kernel's answer.
pub struct Answer(Vec<u8>);

impl Answer {
    /// Only what is asked for is decoded, so a newer kernel's additions do no harm.
    pub fn attribute<const BYTES: usize>(&self, kind: u16) -> Option<[u8; BYTES]> {
        let mut all = NlasIterator::new(self.0.as_slice()).flatten();
        all.find(|it| it.kind() == kind)?.value().first_chunk().copied()
    }
}

/// Sends one message of a `kind`. The answer's header is as long as `header`. A refusal is none.
pub fn request(
    (protocol, kind): (isize, u16),
    header: &[u8],
    attributes: &[DefaultNla],
) -> Option<Answer> {
    let headers = NETLINK_HEADER + header.len();
    let mut message = vec![0; headers + attributes.buffer_len()];
    message[NETLINK_HEADER..headers].copy_from_slice(header);
    attributes.emit(&mut message[headers..]);
    let length = message.len() as u32;
    let mut buffer = NetlinkBuffer::new(&mut message);
    buffer.set_length(length);
    buffer.set_message_type(kind);
    buffer.set_flags(NLM_F_REQUEST);
    let socket = Socket::new(protocol).ok()?;
    socket.send(&message, 0).ok()?;
    let (answer, _) = socket.recv_from_full().ok()?;
    NetlinkBuffer::new_checked(&answer).ok().filter(|it| it.message_type() != NLMSG_ERROR)?;
    Some(Answer(answer.get(headers..)?.to_vec()))
}
