//! A frame that holds several labelled packets of one cycle.
//!
//! Behind the magic and the length of all entries, each entry is a length and then what would have
//! followed that packet's own Ethernet header.

use super::ethernet;
use super::label::{self, Kind};

const MAGIC: [u8; 4] = *b"LDNP";
/// Where the first entry starts in the frame.
pub const FIRST: usize = ethernet::HEADER + MAGIC.len() + LENGTH;
const LENGTH: usize = 2;
/// The packets in one frame. This bounds the work and the buffers that a frame can cost its receiver.
pub const MOST: usize = 64;
/// A top label and something below it.
const LEAST: usize = 2 * label::SIZE;

/// Whether a frame says that it is packed.
#[inline(always)]
pub fn is_packed(frame: &[u8]) -> bool {
    matches!(ethernet::split(frame), Some((ethernet::PROBE, body)) if body.starts_with(&MAGIC))
}

/// The label stacks of a packed frame, each with its payload.
#[derive(Clone)]
pub struct Entries<'a>(&'a [u8]);

impl<'a> Entries<'a> {
    /// Checks the whole frame, because one wrong length makes nonsense of all that follows.
    pub fn parse(frame: &'a [u8]) -> Option<Self> {
        let (&[.., high, low], rest) = frame.split_first_chunk::<FIRST>()?;
        let all = Self(rest.get(..u16::from_be_bytes([high, low]).into())?);
        let mut walk = all.clone();
        let count = walk.by_ref().take(MOST).count();
        (is_packed(frame) && count > 0 && walk.0.is_empty()).then_some(all)
    }
}

impl<'a> Iterator for Entries<'a> {
    type Item = &'a [u8];

    #[inline(always)]
    fn next(&mut self) -> Option<&'a [u8]> {
        let (length, rest) = self.0.split_first_chunk()?;
        let (entry, rest) = rest.split_at_checked(u16::from_be_bytes(*length).into())?;
        (entry.len() >= LEAST).then(|| self.0 = rest).map(|()| entry)
    }
}

/// What decides whether a packet may join others in a frame.
#[derive(Clone, Copy)]
pub struct Candidate {
    /// Its cycle and its late mark.
    pub cycle: (u16, bool),
    /// If it has a service. All copies of a packet have the same.
    pub sequence: Option<u32>,
    /// Of its entry.
    pub size: usize,
}

impl Candidate {
    /// Only packets of the cyclic class are.
    #[inline(always)]
    pub fn of(frame: &[u8]) -> Option<Self> {
        let (ethernet::MPLS, stack) = ethernet::split(frame)? else { return None };
        let (kind, top) = label::parse_top(stack).filter(|_| stack.len() >= LEAST)?;
        let sequence = match kind {
            Kind::Cyclic => None,
            Kind::Timed => {
                let entries = &stack[..stack.len() - label::payload(stack)?.len()];
                Some(u32::from_be_bytes(*entries.last_chunk()?))
            }
            Kind::Rate | Kind::Deadline => return None,
        };
        Some(Self { cycle: (top.cycle, top.late), sequence, size: LENGTH + stack.len() })
    }
}

/// Starts a packed frame, with the addresses of its first packet.
pub fn begin(whole: &mut [u8], first: &[u8]) {
    whole[..12].copy_from_slice(&first[..12]);
    whole[12..ethernet::HEADER].copy_from_slice(&ethernet::PROBE.to_be_bytes());
    whole[ethernet::HEADER..FIRST - LENGTH].copy_from_slice(&MAGIC);
}

/// Writes the entry for a [`Candidate`] at the start of `room`.
#[inline(always)]
pub fn append(room: &mut [u8], packet: &[u8]) {
    let stack = &packet[ethernet::HEADER..];
    let (length, entry) = room[..LENGTH + stack.len()].split_at_mut(LENGTH);
    length.copy_from_slice(&(stack.len() as u16).to_be_bytes());
    entry.copy_from_slice(stack);
}

/// Completes a frame that ends with its last entry.
pub fn end(whole: &mut [u8]) {
    let length = (whole.len() - FIRST) as u16;
    whole[FIRST - LENGTH..FIRST].copy_from_slice(&length.to_be_bytes());
}

/// Fills `packet` with the frame that an entry of `whole` would have had alone.
#[inline(always)]
pub fn restore(packet: &mut [u8], whole: &[u8], entry: &[u8]) {
    let (header, stack) = packet.split_at_mut(ethernet::HEADER);
    header[..12].copy_from_slice(&whole[..12]);
    header[12..].copy_from_slice(&ethernet::MPLS.to_be_bytes());
    stack.copy_from_slice(entry);
}
