//! The few fields of IPv4 and IPv6 that a router needs.

use std::net::IpAddr;

use etherparse::checksum::Sum16BitWords;
use etherparse::{IpNumber, Ipv4HeaderSlice, Ipv6HeaderSlice};

use super::ethernet;

/// A checked view of the header of a packet that is all there.
pub enum Header<'a> {
    V4(Ipv4HeaderSlice<'a>),
    V6(Ipv6HeaderSlice<'a>),
}

impl<'a> Header<'a> {
    #[inline(always)]
    pub fn parse(packet: &'a [u8]) -> Option<Self> {
        let header = match packet.first()? >> 4 {
            4 => Self::V4(Ipv4HeaderSlice::from_slice(packet).ok()?),
            _ => Self::V6(Ipv6HeaderSlice::from_slice(packet).ok()?),
        };
        let sound = match &header {
            Self::V4(v4) => {
                let (fixed, options) = v4.slice().split_first_chunk::<20>()?;
                let sum = Sum16BitWords::new()
                    .add_16bytes(*fixed.first_chunk()?)
                    .add_4bytes(*fixed.last_chunk()?);
                let sum = if options.is_empty() { sum } else { sum.add_slice(options) };
                header.length() >= v4.slice().len() && sum.ones_complement() == 0
            }
            Self::V6(_) => true,
        };
        (sound && header.length() <= packet.len()).then_some(header)
    }

    /// The header in a frame whose EtherType agrees with it.
    #[inline(always)]
    pub fn of_frame(frame: &'a [u8]) -> Option<Self> {
        let (ether_type, packet) = ethernet::split(frame)?;
        Self::parse(packet).filter(|header| header.ether_type() == ether_type)
    }

    /// The packet's length, header included. Ethernet padding may follow.
    #[inline(always)]
    pub fn length(&self) -> usize {
        match self {
            Self::V4(v4) => v4.total_len().into(),
            Self::V6(v6) => 40 + usize::from(v6.payload_length()),
        }
    }

    #[inline(always)]
    pub fn ttl(&self) -> u8 {
        match self {
            Self::V4(v4) => v4.ttl(),
            Self::V6(v6) => v6.hop_limit(),
        }
    }

    /// Extension headers are not followed.
    #[inline(always)]
    pub fn is_tcp(&self) -> bool {
        match self {
            Self::V4(v4) => v4.protocol() == IpNumber::TCP,
            Self::V6(v6) => v6.next_header() == IpNumber::TCP,
        }
    }

    pub fn dscp(&self) -> u8 {
        match self {
            Self::V4(v4) => v4.dcp().value(),
            Self::V6(v6) => v6.traffic_class() >> 2,
        }
    }

    #[inline(always)]
    pub fn ether_type(&self) -> u16 {
        match self {
            Self::V4(_) => ethernet::IPV4,
            Self::V6(_) => ethernet::IPV6,
        }
    }

    #[inline(always)]
    pub fn source(&self) -> IpAddr {
        match self {
            Self::V4(v4) => v4.source_addr().into(),
            Self::V6(v6) => v6.source_addr().into(),
        }
    }

    #[inline(always)]
    pub fn destination(&self) -> IpAddr {
        match self {
            Self::V4(v4) => v4.destination_addr().into(),
            Self::V6(v6) => v6.destination_addr().into(),
        }
    }
}

/// Lowers the TTL of a packet that [`Header::parse`] accepted to at most `ttl`.
#[inline(always)]
pub fn lower_ttl(packet: &mut [u8], ttl: u8) {
    let Some(header) = packet.first_chunk_mut::<20>() else { return };
    if header[0] >> 4 == 6 {
        header[7] = header[7].min(ttl);
        return;
    }
    replace_word(header, 8, [header[8].min(ttl), header[9]]);
}

/// Sets the DSCP of a packet that [`Header::parse`] accepted, and keeps its ECN bits.
pub fn set_dscp(packet: &mut [u8], dscp: u8) {
    let Some(header) = packet.first_chunk_mut::<20>() else { return };
    if header[0] >> 4 == 6 {
        (header[0], header[1]) = (0x60 | dscp >> 2, dscp << 6 | header[1] & 0x3f);
        return;
    }
    replace_word(header, 0, [header[0], dscp << 2 | header[1] & 3]);
}

/// Changes 16 bits of an IPv4 header. RFC 1624, equation 3: HC' = ~(~HC + ~m + m').
#[inline(always)]
fn replace_word(header: &mut [u8; 20], at: usize, word: [u8; 2]) {
    let checksum = Sum16BitWords::new()
        .add_2bytes([!header[10], !header[11]])
        .add_2bytes([!header[at], !header[at + 1]])
        .add_2bytes(word)
        .ones_complement();
    header[at..at + 2].copy_from_slice(&word);
    header[10..12].copy_from_slice(&checksum.to_ne_bytes());
}

#[cfg(test)]
mod tests {
    use super::*;
    use etherparse::Ipv4Header;
    use proptest::prelude::*;

    proptest! {
        #[test]
        fn the_checksum_follows_the_ttl_and_the_dscp(dscp in 0..64u8, old: u8, new: u8, id: u16, from: [u8; 4], to: [u8; 4]) {
            let mut header = Ipv4Header::new(0, old, IpNumber::UDP, from, to).unwrap();
            header.identification = id;
            header.header_checksum = header.calc_header_checksum();
            let mut packet = header.to_bytes();
            lower_ttl(&mut packet, new);
            set_dscp(&mut packet, dscp);
            prop_assert_eq!(Header::parse(&packet).map(|it| (it.ttl(), it.dscp())), Some((old.min(new), dscp)));
            packet[4] ^= 1;
            prop_assert!(Header::parse(&packet).is_none());
        }
    }
}
