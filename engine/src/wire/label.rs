//! Our label stack, in the format of RFC 3032. The top four bits of a label give its kind.

use ldn_api::net::LinkLabel;

use super::ethernet;

pub const SIZE: usize = 4;

pub(super) const KIND: u32 = 0xf << 28;
const CYCLE: u32 = 0xf << 28;
const LINK: u32 = 0xe << 28;
pub(super) const SERVICE: u32 = 0xd << 28;
/// The traffic-class bits that hold a [`Kind`].
const TREATMENT: u32 = 0b110 << 9;
const LATE: u32 = 0b001 << 9;
pub(super) const BOTTOM: u32 = 1 << 8;

/// What the top label says of the packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Cyclic,
    /// Cyclic, with its elapsed time below.
    Timed,
    /// In place of a cycle, the label has the number of its reservations.
    Rate,
    /// Its budget is below, and the label has no number.
    Deadline,
}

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
    /// The top label of a packet that is only cyclic.
    #[inline]
    pub fn parse(stack: &[u8]) -> Option<Self> {
        let word = u32::from_be_bytes(*stack.first_chunk()?);
        (word & (KIND | TREATMENT) == CYCLE).then_some(Self::of(word))
    }

    #[inline]
    fn of(word: u32) -> Self {
        Self {
            cycle: (word >> 12) as u16,
            late: word & LATE != 0,
            bottom: word & BOTTOM != 0,
            ttl: word as u8,
        }
    }

    #[inline]
    pub fn emit(self) -> [u8; SIZE] {
        self.emit_as(Kind::Cyclic)
    }

    #[inline]
    pub fn emit_as(self, kind: Kind) -> [u8; SIZE] {
        let flags = u32::from(self.late) * LATE + u32::from(self.bottom) * BOTTOM;
        (CYCLE | u32::from(self.cycle) << 12 | (kind as u32) << 10 | flags | u32::from(self.ttl))
            .to_be_bytes()
    }
}

/// Any entry of any stack.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry {
    pub label: u32,
    pub class: u8,
    pub bottom: bool,
    pub ttl: u8,
}

impl Entry {
    pub fn parse(stack: &[u8]) -> Option<Self> {
        let word = u32::from_be_bytes(*stack.first_chunk()?);
        Some(Self {
            label: word >> 12,
            class: (word >> 9) as u8 & 7,
            bottom: word & BOTTOM != 0,
            ttl: word as u8,
        })
    }

    /// Overwrites the first entry of a stack.
    pub fn emit(self, stack: &mut [u8]) {
        let flags = u32::from(self.class) << 9 | (u32::from(self.bottom) * BOTTOM);
        stack[..SIZE]
            .copy_from_slice(&(self.label << 12 | flags | u32::from(self.ttl)).to_be_bytes());
    }
}

/// The top label of any packet of ours.
pub fn parse_top(stack: &[u8]) -> Option<(Kind, CycleLabel)> {
    let word =
        Some(u32::from_be_bytes(*stack.first_chunk()?)).filter(|word| word & KIND == CYCLE)?;
    let kinds = [Kind::Cyclic, Kind::Timed, Kind::Rate, Kind::Deadline];
    Some((kinds[(word & TREATMENT) as usize >> 10], CycleLabel::of(word)))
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

/// What lies below a stack, if that has a bottom.
pub fn payload(stack: &[u8]) -> Option<&[u8]> {
    let entries = stack.as_chunks::<SIZE>().0.iter();
    let mut words = entries.map(|entry| u32::from_be_bytes(*entry)).enumerate();
    let (last, word) = words.find(|(_, word)| word & BOTTOM != 0)?;
    // A control word follows a service label.
    stack.get((last + 1 + usize::from(word & KIND == SERVICE)) * SIZE..)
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
    fn foreign_labels_and_other_classes_are_not_cyclic() {
        assert_eq!(CycleLabel::parse(&[0x00, 0x01, 0x21, 63]), None);
        assert_eq!(CycleLabel::parse(&[0xf1, 0x23, 0x45, 63]), None);
    }

    #[test]
    fn an_endless_stack_has_no_payload() {
        assert_eq!(payload(&emit_link(LinkLabel(1), false).repeat(400)), None);
        assert_eq!(payload(&[0xf0, 0, 1, 9, 0x45]), Some(&[0x45][..]));
    }
}
