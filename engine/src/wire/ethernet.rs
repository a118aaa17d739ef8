//! The Ethernet header, and its VLAN tag.

use std::net::IpAddr;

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

/// Where frames for an address go, if it is a group's.
#[inline(always)]
pub fn of_group(address: IpAddr) -> Option<Mac> {
    if !address.is_multicast() {
        return None;
    }
    std::hint::cold_path();
    Some(Mac::of_group(address))
}

/// The EtherType and what follows it.
#[inline]
pub fn split(frame: &[u8]) -> Option<(u16, &[u8])> {
    let (header, payload) = frame.split_first_chunk::<HEADER>()?;
    Some((u16::from_be_bytes([header[12], header[13]]), payload))
}

/// What a tag of IEEE 802.1Q says.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tag {
    /// The three bits of priority, and then the one that allows dropping.
    pub priority: u8,
    pub vlan: u16,
}

impl Tag {
    pub const SIZE: usize = 4;
    /// Where the outer one is in a frame.
    pub const AT: usize = 12;
    pub const USUAL_TYPE: [u8; 2] = [0x81, 0];

    /// The outer one.
    #[inline]
    pub fn of_frame(frame: &[u8]) -> Option<Self> {
        let (0x8100 | 0x88a8, &[high, low, _, _, ..]) = split(frame)? else { return None };
        Some(Self { priority: high >> 4, vlan: u16::from_be_bytes([high, low]) & 0xfff })
    }

    /// The bytes behind its type.
    pub fn emit(self) -> [u8; 2] {
        (u16::from(self.priority) << 12 | self.vlan).to_be_bytes()
    }
}

/// The bytes of a frame that count against the MTU. The first VLAN tag does not.
pub fn untagged_length(frame: &[u8]) -> Option<usize> {
    Some(split(frame)?.1.len() - Tag::of_frame(frame).map_or(0, |_| Tag::SIZE))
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
