//! The untagged Ethernet header.

use ldn_api::net::Mac;

pub const HEADER: usize = 14;

pub const IPV4: u16 = 0x0800;
pub const IPV6: u16 = 0x86dd;
pub const MPLS: u16 = 0x8847;
/// IEEE 802's first local experimental EtherType.
pub const PROBE: u16 = 0x88b5;

/// The destination of a frame whose next hop's address is not known yet. No station has it.
pub const UNKNOWN: Mac = Mac([0; 6]);

#[inline]
pub fn is_unaddressed(frame: &[u8]) -> bool {
    frame.starts_with(&UNKNOWN.0)
}

/// The EtherType and what follows it.
#[inline]
pub fn split(frame: &[u8]) -> Option<(u16, &[u8])> {
    let (header, payload) = frame.split_first_chunk::<HEADER>()?;
    Some((u16::from_be_bytes([header[12], header[13]]), payload))
}

/// The bytes of a frame that count against the MTU. The first VLAN tag does not.
pub fn untagged_length(frame: &[u8]) -> Option<usize> {
    let (ether_type, payload) = split(frame)?;
    Some(payload.len().saturating_sub(if matches!(ether_type, 0x8100 | 0x88a8) { 4 } else { 0 }))
}

pub fn source(frame: &[u8]) -> Option<Mac> {
    frame.get(6..)?.first_chunk().copied().map(Mac)
}

/// Overwrites the header, and returns what follows it.
#[inline]
pub fn emit<'a>(
    frame: &'a mut [u8],
    to: &Mac,
    from: &Mac,
    ether_type: u16,
) -> Option<&'a mut [u8]> {
    let (header, payload) = frame.split_first_chunk_mut::<HEADER>()?;
    header[..6].copy_from_slice(&to.0);
    header[6..12].copy_from_slice(&from.0);
    header[12..].copy_from_slice(&ether_type.to_be_bytes());
    Some(payload)
}
