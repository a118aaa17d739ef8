//! The structures that the programs in `bpf/` share with us, field for field.

use std::net::IpAddr;

use ldn_api::limits;
use ldn_api::units::Nanos;

pub const MAX_SHAPES: usize = 64;
pub const MAX_RANGES: usize = 64;

const FILTER_BITS: u32 = 20;

pub const IS_IPV4: u32 = 1;
pub const IS_IPV6: u32 = 2;
pub const HAS_PORTS: u32 = 4;
pub const IS_ETHERNET: u32 = 8;
pub const IS_FOR_OTHERS: u32 = 16;
pub const GROUP_SHIFT: u32 = 5;

pub const IS_OWN: u8 = 1;
pub const IS_BROADCAST: u8 = 2;

/// What the classifier puts in front of a frame that it steers to us.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp {
    /// By CLOCK_MONOTONIC, outside any time namespace.
    pub arrived: Nanos,
    /// On an edge port, the flow that matched.
    pub flow: u32,
}

impl Stamp {
    /// The bytes that it takes.
    pub const SIZE: usize = 16;

    /// Reads the stamp at the start of a steered frame.
    #[inline]
    pub fn parse(frame: &[u8]) -> Option<Self> {
        let (arrived, rest) = frame.get(..Self::SIZE)?.split_first_chunk()?;
        let flow = u32::from_ne_bytes(*rest.first_chunk()?);
        Some(Self { arrived: Nanos(u64::from_ne_bytes(*arrived)), flow })
    }
}

pub fn address(address: IpAddr) -> [u8; 16] {
    match address {
        IpAddr::V4(v4) => v4.to_ipv6_mapped().octets(),
        IpAddr::V6(v6) => v6.octets(),
    }
}

#[repr(C)]
#[derive(Clone, Copy, Default)]
pub struct Port {
    pub ifindex: u32,
    pub mac: [u8; 6],
    pub index: u8,
    pub is_core: u8,
    pub tc_tags: u16,
    pub dscp_tags: u16,
}

#[repr(C, align(8))]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Key {
    pub source: [u8; 16],
    pub destination: [u8; 16],
    pub source_port: [u8; 2],
    pub destination_port: [u8; 2],
    pub protocol: u8,
    pub dscp: u8,
    pub in_port: u8,
    pub shape: u8,
    pub flow_label: [u8; 4],
    pub vlan: [u8; 2],
    pub unused: [u8; 2],
}

impl Key {
    /// Its bit in the filter, as `may_match` finds it. That has not filled in the shape yet.
    pub fn filter_bit(&self) -> u32 {
        let rest = [self.protocol, self.dscp, self.in_port, 0];
        let ports = [self.source_port, self.destination_port].concat();
        let last = [&self.flow_label[..], &self.vlan, &self.unused].concat();
        let bytes = [&self.source[..], &self.destination, &ports, &rest, &last].concat();
        let mix = |hash: u64, word: &[u8; 8]| {
            (hash ^ hash >> 32)
                .wrapping_add(u64::from_ne_bytes(*word))
                .wrapping_mul(0x9e37_79b9_7f4a_7c15)
        };
        (bytes.as_chunks().0.iter().fold(0, mix) >> (64 - FILTER_BITS)) as u32
    }
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Shape {
    pub mask: Key,
    pub needs: u32,
    pub is_ranged: u32,
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Target {
    pub rank: u64,
    pub flow: u32,
    pub max_packet: u32,
}

/// A flow's IP packets that the classifier left to the kernel.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Strays {
    /// Those that were larger than the flow's largest packet.
    pub oversize: u64,
    /// The size of the largest of them.
    pub largest_bytes: u64,
    /// Those that were in a VLAN that no flow takes, or had two tags.
    pub tagged: u64,
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Range {
    pub target: Target,
    pub dscps: u64,
    pub source: [u16; 2],
    pub destination: [u16; 2],
}

/// `struct ports`, `struct ranges` and the start of `struct shapes`.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct List<T, const N: usize> {
    count: u64,
    items: [T; N],
}

impl<T: Copy + Default, const N: usize> FromIterator<T> for List<T, N> {
    fn from_iter<I: IntoIterator<Item = T>>(from: I) -> Self {
        let mut items = [T::default(); N];
        let count = items.iter_mut().zip(from).map(|(to, from)| *to = from).count() as u64;
        Self { count, items }
    }
}

pub type Ports = List<Port, { limits::PORTS }>;
pub type Ranges = List<Range, MAX_RANGES>;

#[repr(C)]
#[derive(Clone, Copy)]
pub struct Shapes {
    list: List<Shape, MAX_SHAPES>,
    needs: u64,
}

impl FromIterator<Shape> for Shapes {
    fn from_iter<I: IntoIterator<Item = Shape>>(from: I) -> Self {
        let list: List<Shape, MAX_SHAPES> = from.into_iter().collect();
        Self { needs: list.items.iter().fold(0, |all, shape| all | u64::from(shape.needs)), list }
    }
}

#[repr(C)]
#[derive(Clone, Copy, Debug, Default)]
pub struct Bypass {
    pub empty_at: u64,
    pub picos_per_byte: u64,
    pub depth: u64,
    pub shared_depth: u64,
    pub passed: u64,
    pub diverted: u64,
}

macro_rules! plain_data {
    ($($name:ty = $size:expr),*) => {$(
        const _: () = assert!(size_of::<$name>() == $size);
        // SAFETY: the type is `repr(C)` and holds only integers, and its size is the sum of their
        // sizes, so it has no padding and every bit pattern is a value.
        unsafe impl aya::Pod for $name {}
    )*};
}
plain_data!(
    Ports = 8 + 16 * limits::PORTS,
    Key = 48,
    Target = 16,
    Strays = 24,
    Bypass = 48,
    Shapes = 16 + 56 * MAX_SHAPES,
    Ranges = 8 + 32 * MAX_RANGES
);
