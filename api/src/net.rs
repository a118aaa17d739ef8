//! Addresses and header fields, as people write them.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

/// Gives a type the same text form in JSON as everywhere else.
macro_rules! json_as_text {
    ($($name:ident),*) => {$(
        impl TryFrom<String> for $name {
            type Error = String;
            fn try_from(text: String) -> Result<Self, String> {
                text.parse()
            }
        }

        impl From<$name> for String {
            fn from(value: $name) -> Self {
                value.to_string()
            }
        }
    )*};
}
json_as_text!(Mac, Prefix, PortRange);

/// A port's position in its router's configuration.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PortId(pub u8);

impl PortId {
    /// The position as an index.
    pub fn index(self) -> usize {
        self.0.into()
    }
}

/// The number by which planned paths name one of a router's ports.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct LinkLabel(pub u16);

/// An Ethernet address.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Mac(pub [u8; 6]);

impl Mac {
    /// Every station on the link.
    pub const BROADCAST: Self = Self([0xff; 6]);

    /// Where the frames of an IP multicast group go (RFC 1112, 6.4, and RFC 2464, 7).
    pub fn of_group(group: IpAddr) -> Self {
        Self(match group {
            IpAddr::V4(v4) => {
                let [_, b, c, d] = v4.octets();
                [1, 0, 0x5e, b & 0x7f, c, d]
            }
            IpAddr::V6(v6) => {
                let [.., a, b, c, d] = v6.octets();
                [0x33, 0x33, a, b, c, d]
            }
        })
    }
}

impl FromStr for Mac {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        let bytes: Option<Vec<u8>> =
            text.trim().split([':', '-']).map(|part| u8::from_str_radix(part, 16).ok()).collect();
        bytes.and_then(|bytes| bytes.try_into().ok()).map(Self).ok_or_else(|| {
            format!("{text:?} is not a MAC address; write one like \"02:00:00:00:00:01\"")
        })
    }
}

impl fmt::Display for Mac {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.map(|byte| format!("{byte:02x}")).join(":"))
    }
}

/// An IPv4 or IPv6 prefix with no host bits set. A bare address is a prefix of full length.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Prefix(IpNet);

impl Prefix {
    /// The first `length` bits of `address`, if it has that many.
    pub fn new(address: IpAddr, length: u8) -> Option<Self> {
        IpNet::new(address, length).ok().map(|net| Self(net.trunc()))
    }

    /// The lowest address.
    pub fn address(self) -> IpAddr {
        self.0.addr()
    }

    /// The number of bits that count.
    pub fn length(self) -> u8 {
        self.0.prefix_len()
    }

    /// Whether `address` lies inside.
    pub fn contains(self, address: IpAddr) -> bool {
        self.0.contains(&address)
    }
}

impl From<IpAddr> for Prefix {
    fn from(address: IpAddr) -> Self {
        Self(address.into())
    }
}

impl FromStr for Prefix {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        let trimmed = text.trim();
        let net = trimmed.parse::<IpNet>().or_else(|_| trimmed.parse::<IpAddr>().map(IpNet::from));
        match net {
            Ok(net) if net == net.trunc() => Ok(Self(net)),
            Ok(net) => Err(format!(
                "{text:?} has host bits set; write \"{}\" for the network or \"{}\" for the host",
                net.trunc(),
                net.addr()
            )),
            Err(_) => Err(format!(
                "{text:?} is not an address or a prefix; write one like \"192.0.2.0/24\" or \"2001:db8::1\""
            )),
        }
    }
}

impl fmt::Display for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A transport port or an inclusive range of them: "5000" or "5000-5010".
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct PortRange {
    first: u16,
    last: u16,
}

impl PortRange {
    /// The lowest and the highest port.
    pub fn ends(self) -> (u16, u16) {
        (self.first, self.last)
    }
}

impl From<u16> for PortRange {
    fn from(port: u16) -> Self {
        Self { first: port, last: port }
    }
}

impl FromStr for PortRange {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        match (first.trim().parse(), last.trim().parse()) {
            (Ok(first), Ok(last)) if first <= last => Ok(Self { first, last }),
            _ => Err(format!(
                "{text:?} is not a port from 0 to 65535 or a rising range; write 5000 or \"5000-5010\""
            )),
        }
    }
}

impl fmt::Display for PortRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.ends() {
            (first, last) if first == last => write!(f, "{first}"),
            (first, last) => write!(f, "{first}-{last}"),
        }
    }
}

/// An IP protocol number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Protocol(pub u8);

impl Protocol {
    /// UDP.
    pub const UDP: Self = Self(17);

    const NAMES: [(&str, u8); 9] = [
        ("icmp", 1),
        ("tcp", 6),
        ("udp", 17),
        ("gre", 47),
        ("esp", 50),
        ("ah", 51),
        ("icmpv6", 58),
        ("sctp", 132),
        ("udplite", 136),
    ];

    /// Whether its header starts with a source and a destination port.
    pub fn has_ports(self) -> bool {
        matches!(self.0, 6 | 17 | 33 | 132 | 136)
    }

    /// Whether it is ESP or AH.
    pub(crate) fn has_spi(self) -> bool {
        matches!(self.0, 50 | 51)
    }
}

impl FromStr for Protocol {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        let named = Self::NAMES.iter().find(|(name, _)| name.eq_ignore_ascii_case(text.trim()));
        named.map(|&(_, number)| number).or_else(|| text.trim().parse().ok()).map(Self).ok_or_else(
            || {
                let names = Self::NAMES.map(|(name, _)| name).join(", ");
                format!("{text:?} is not a protocol; write a number up to 255, or one of {names}")
            },
        )
    }
}

impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match Self::NAMES.iter().find(|(_, number)| *number == self.0) {
            Some((name, _)) => f.write_str(name),
            None => self.0.fmt(f),
        }
    }
}

/// Reads a field that tools print in hexadecimal, such as an SPI.
pub fn parse_code(text: &str) -> Result<u32, String> {
    let lower = text.trim().to_ascii_lowercase();
    let number = match lower.strip_prefix("0x") {
        Some(digits) => u32::from_str_radix(digits, 16),
        None => lower.parse(),
    };
    number
        .map_err(|_| format!("{text:?} is not a number of 32 bits; write one like 4096 or 0x1000"))
}

/// What an Ethernet frame carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct EtherType(pub u16);

impl FromStr for EtherType {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        let number = parse_code(text).ok().and_then(|number| u16::try_from(number).ok());
        number.filter(|&number| number >= 0x600).map(Self).ok_or_else(|| {
            format!("{text:?} is not an EtherType; write one from 0x0600 to 0xffff, with its 0x")
        })
    }
}

impl fmt::Display for EtherType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#06x}", self.0)
    }
}
