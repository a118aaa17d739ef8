//! Our label stack, in the format of RFC 3032. The top four bits of a label give its kind.

use ldn_api::limits;
use ldn_api::net::LinkLabel;

use super::ethernet;

pub const SIZE: usize = 4;

const KIND: u32 = 0xf << 28;
const CYCLE: u32 = 0xf << 28;
const LINK: u32 = 0xe << 28;
/// Traffic-class bits that later releases will use to announce more fields.
const RESERVED: u32 = 0b110 << 9;
const LATE: u32 = 0b001 << 9;
const BOTTOM: u32 = 1 << 8;

/// The top of the stack.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CycleLabel {
    /// The low bits of the cycle in which the packet was due to be sent.
    pub cycle: u16,
    pub late: bool,
    pub bottom: bool,
    pub ttl: u8,
}

impl CycleLabel {
    #[inline]
    pub fn parse(stack: &[u8]) -> Option<Self> {
        let word = u32::from_be_bytes(*stack.first_chunk()?);
        (word & (KIND | RESERVED) == CYCLE).then_some(Self {
            cycle: (word >> 12) as u16,
            late: word & LATE != 0,
            bottom: word & BOTTOM != 0,
            ttl: word as u8,
        })
    }

    #[inline]
    pub fn emit(self) -> [u8; SIZE] {
        let flags = u32::from(self.late) * LATE + u32::from(self.bottom) * BOTTOM;
        (CYCLE | u32::from(self.cycle) << 12 | flags | u32::from(self.ttl)).to_be_bytes()
    }
}

/// The link that an entry names, and whether the entry is the last.
#[inline]
pub fn parse_link(stack: &[u8]) -> Option<(LinkLabel, bool)> {
    let word = u32::from_be_bytes(*stack.first_chunk()?);
    (word & KIND == LINK).then_some((LinkLabel((word >> 12) as u16), word & BOTTOM != 0))
}

#[inline]
pub fn emit_link(link: LinkLabel, bottom: bool) -> [u8; SIZE] {
    // Only the cycle label's TTL counts. This one is full so that decoders do not flag it.
    (LINK | u32::from(link.0) << 12 | (u32::from(bottom) * BOTTOM) | 0xff).to_be_bytes()
}

/// Sets the late mark in a labelled frame.
#[inline]
pub fn mark_late(frame: &mut [u8]) {
    if let Some(byte) = frame.get_mut(ethernet::HEADER + 2) {
        *byte |= (LATE >> 8) as u8;
    }
}

/// What lies below a stack, unless the stack is deeper than a path can be.
pub fn payload(stack: &[u8]) -> Option<&[u8]> {
    let mut entries = stack.as_chunks::<SIZE>().0.iter().take(limits::PATH_LINKS);
    let last = entries.position(|entry| u32::from_be_bytes(*entry) & BOTTOM != 0)?;
    stack.get((last + 1) * SIZE..)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn labels_keep_their_bytes() {
        let label = CycleLabel { cycle: 0x1234, late: true, bottom: false, ttl: 63 };
        assert_eq!(label.emit(), [0xf1, 0x23, 0x42, 63]);
        assert_eq!(CycleLabel::parse(&[0xf1, 0x23, 0x42, 63]), Some(label));
        assert_eq!(emit_link(LinkLabel(2), true), [0xe0, 0x00, 0x21, 0xff]);
        assert_eq!(parse_link(&[0xe0, 0x00, 0x21, 0xff]), Some((LinkLabel(2), true)));
    }

    #[test]
    fn foreign_labels_and_reserved_bits_are_not_ours() {
        assert_eq!(CycleLabel::parse(&[0x00, 0x01, 0x21, 63]), None);
        assert_eq!(CycleLabel::parse(&[0xf1, 0x23, 0x45, 63]), None);
    }

    #[test]
    fn an_endless_stack_has_no_payload() {
        assert_eq!(payload(&emit_link(LinkLabel(1), false).repeat(400)), None);
        assert_eq!(payload(&[0xf0, 0, 1, 9, 0x45]), Some(&[0x45][..]));
    }
}
