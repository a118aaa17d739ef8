//! The frames that benchmarks send, as hosts and as neighbours would.

use ldn_api::units::Nanos;

use crate::sim::udp_frame;

/// The bytes of a packed frame before its first entry.
pub const PACKED_HEADER: usize = 20;
const MTU: u16 = 1_500;

/// The labels on a test frame.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stack {
    None,
    Routed,
    /// Two more links, each with the label 2.
    Planned,
    /// Only the last of those.
    LastLink,
}
impl Stack {
    fn labels(self) -> &'static [u8] {
        match self {
            Self::None => &[],
            Self::Routed => &[0xf0, 0, 0x01, 64],
            Self::LastLink => &[0xf0, 0, 0, 64, 0xe0, 0, 0x21, 0xff],
            Self::Planned => &[0xf0, 0, 0, 64, 0xe0, 0, 0x20, 0xff, 0xe0, 0, 0x21, 0xff],
        }
    }

    pub fn size(self) -> usize {
        self.labels().len()
    }

    /// Where the UDP header starts.
    pub fn transport(self) -> usize {
        14 + self.size() + 20
    }
}

/// A UDP frame of `length` bytes, not counting its checksum.
pub fn frame(to: [u8; 6], stack: Stack, length: usize) -> Vec<u8> {
    let mut frame = Vec::new();
    udp_frame(
        [198, 18, 0, 2].into(),
        [198, 18, 1, 2].into(),
        9,
        &vec![0; length - stack.transport() - 8],
        &mut frame,
    );
    frame[..6].copy_from_slice(&to);
    if stack != Stack::None {
        frame.splice(12..14, [&[0x88, 0x47], stack.labels()].concat());
    }
    frame
}

pub fn set_cycle(frame: &mut [u8], stack: Stack, cycle: u64) {
    if stack != Stack::None {
        let label = (0xf_0000 | u32::from(cycle as u16)) << 12 | u32::from(frame[16] & 0xf) << 8;
        frame[14..17].copy_from_slice(&label.to_be_bytes()[..3]);
    }
}

/// As many copies of a labelled frame as one frame holds, and their number. One stays as it is.
pub fn packed(frame: &[u8]) -> (Vec<u8>, u64) {
    let entry = [&(frame.len() as u16 - 14).to_be_bytes(), &frame[14..]].concat();
    match (14 + usize::from(MTU) - PACKED_HEADER) / entry.len() {
        ..=1 => (frame.into(), 1),
        count => {
            let entries = entry.repeat(count);
            let length = (entries.len() as u16).to_be_bytes();
            ([&frame[..12], b"\x88\xb5LDNP", &length, &entries].concat(), count as u64)
        }
    }
}

/// The same as [`set_cycle`], for all `count` packets of a planned path in a frame.
pub fn set_cycles(frame: &mut [u8], count: u64, cycle: u64) {
    let step = (frame.len() - PACKED_HEADER) / count as usize;
    // Each entry's labels are taken to follow an Ethernet header.
    let starts = (0..count as usize).map(|index| PACKED_HEADER + 2 - 14 + index * step);
    starts.for_each(|start| set_cycle(&mut frame[start..], Stack::Planned, cycle));
}

/// The probe of a nameless neighbour that packs, and whose clock is free.
pub fn packing_probe(cycle: Nanos) -> Vec<u8> {
    let mut probe = [0; 61];
    probe[..4].copy_from_slice(b"LDN\x01");
    probe[15] = 1;
    probe[16..20].copy_from_slice(&(cycle.0 as u32).to_be_bytes());
    probe[20..24].copy_from_slice(&u32::MAX.to_be_bytes());
    [&[0xff; 6][..], &[2; 6], &[0x88, 0xb5], &probe, &[3], &MTU.to_be_bytes()].concat()
}
