//! What a flow with a service adds to the stack: elapsed time directly below the cycle label, and
//! at the bottom a service label and the control word of RFC 8964.

use super::ethernet;
use super::label::{BOTTOM, KIND, SERVICE, SIZE};

const ELAPSED: u32 = 0xc << 28;
/// Two entries, with 16 bits of nanoseconds in each.
pub const ELAPSED_SIZE: usize = 2 * SIZE;
/// Where they are in a frame, and where they end.
pub const ELAPSED_AT: usize = ethernet::HEADER + SIZE;
pub const BELOW: usize = ELAPSED_AT + ELAPSED_SIZE;
/// Sequence numbers have 28 bits.
pub const SEQUENCE_MASK: u32 = (1 << 28) - 1;

fn words(bytes: &[u8]) -> Option<[u32; 2]> {
    let (first, rest) = bytes.split_first_chunk()?;
    Some([*first, *rest.first_chunk()?].map(u32::from_be_bytes))
}

fn bytes([first, second]: [u32; 2]) -> [u8; 2 * SIZE] {
    (u64::from(first) << 32 | u64::from(second)).to_be_bytes()
}

/// A number of 32 bits, from two entries of one kind. The second may be the `bottom`.
pub fn parse_wide(entries: &[u8], kind: u32, bottom: bool) -> Option<u32> {
    let [high, low] = words(entries)?;
    let is_sound =
        [high, low].map(|it| it & (KIND | BOTTOM)) == [kind, kind | (u32::from(bottom) * BOTTOM)];
    is_sound.then_some(u32::from((high >> 12) as u16) << 16 | u32::from((low >> 12) as u16))
}

pub fn emit_wide(number: u32, kind: u32, bottom: bool) -> [u8; 2 * SIZE] {
    let [high, low] = [number >> 16, number & 0xffff].map(|half| kind | half << 12 | 0xff);
    bytes([high, low | (u32::from(bottom) * BOTTOM)])
}

pub fn parse_elapsed(entries: &[u8]) -> Option<u32> {
    parse_wide(entries, ELAPSED, false)
}

/// A time that does not fit becomes the longest or the shortest that does.
pub fn emit_elapsed(nanos: i64) -> [u8; ELAPSED_SIZE] {
    emit_wide(nanos.clamp(0, u32::MAX.into()) as u32, ELAPSED, false)
}

/// The service label and the control word.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Trailer {
    pub label: u16,
    /// Which of the flow's paths this copy takes.
    pub member: u8,
    pub sequence: u32,
    /// That of the tag with which the packet entered. It is taken from the entry's TTL of 255.
    pub priority: u8,
}

impl Trailer {
    pub const SIZE: usize = 2 * SIZE;

    pub fn parse(entries: &[u8]) -> Option<Self> {
        let [entry, sequence] = words(entries)?;
        let is_sound = entry & (KIND | BOTTOM) == SERVICE | BOTTOM && sequence <= SEQUENCE_MASK;
        is_sound.then_some(Self {
            label: (entry >> 12) as u16,
            member: (entry >> 9) as u8 & 7,
            sequence,
            priority: !entry as u8 & 0xf,
        })
    }

    pub fn emit(self) -> [u8; Self::SIZE] {
        let entry = SERVICE
            | u32::from(self.label) << 12
            | u32::from(self.member) << 9
            | BOTTOM
            | u32::from(!self.priority);
        bytes([entry, self.sequence])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_fields_keep_their_bytes() {
        let elapsed = [0xc1, 0x23, 0x40, 0xff, 0xc5, 0x67, 0x80, 0xff];
        assert_eq!(
            (emit_elapsed(0x1234_5678), parse_elapsed(&elapsed)),
            (elapsed, Some(0x1234_5678))
        );
        assert_eq!(parse_elapsed(&emit_elapsed(1 << 40)), Some(u32::MAX));
        let trailer = Trailer { label: 7, member: 1, sequence: 0x0abc_def0, priority: 0 };
        let bytes = [0xd0, 0x00, 0x73, 0xff, 0x0a, 0xbc, 0xde, 0xf0];
        assert_eq!((trailer.emit(), Trailer::parse(&bytes)), (bytes, Some(trailer)));
        let (trailer, bytes) =
            (Trailer { priority: 10, ..trailer }, [0xd0, 0x00, 0x73, 0xf5, 0x0a, 0xbc, 0xde, 0xf0]);
        assert_eq!((trailer.emit(), Trailer::parse(&bytes)), (bytes, Some(trailer)));
        assert_eq!(Trailer::parse(&[0xd0, 0x00, 0x73, 0xff, 0x1a, 0, 0, 0]), None);
    }
}
