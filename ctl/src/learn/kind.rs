//! What a stream carries, and a name for it.

use std::collections::HashMap;

use ldn_api::limits;
use ldn_api::net::{EtherType, Protocol};
use serde::Serialize;

use super::packet::{Content, Key, TCP};

/// What a name leaves free, for a number that makes it unique.
pub const SUFFIX_BYTES: usize = 7;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    /// IEC 61850 sampled values
    Sv,
    Goose,
    Profinet,
    Ptp,
    Rtp,
    /// Any other UDP
    Udp,
    Tcp,
    /// Any other IP
    Ip,
    /// Any other frames
    Ethernet,
}

impl Kind {
    pub fn title(self) -> &'static str {
        match self {
            Self::Sv => "sampled values",
            Self::Goose => "GOOSE",
            Self::Profinet => "PROFINET",
            Self::Ptp => "PTP",
            Self::Rtp => "RTP",
            Self::Udp => "UDP",
            Self::Tcp => "TCP",
            Self::Ip => "IP",
            Self::Ethernet => "Ethernet",
        }
    }
}

/// The value of the first BER element with this tag, as far as it was captured.
fn element(mut bytes: &[u8], tag: u8) -> Option<&[u8]> {
    loop {
        let (&[found, first], rest) = bytes.split_first_chunk()?;
        let (length, rest) = match first {
            ..=0x7f => (first.into(), rest),
            0x81..=0x84 => {
                let (digits, rest) = rest.split_at_checked(usize::from(first & 0x7f))?;
                (digits.iter().fold(0, |length, &it| length << 8 | usize::from(it)), rest)
            }
            _ => return None,
        };
        if found == tag {
            return Some(&rest[..length.min(rest.len())]);
        }
        bytes = rest.get(length..)?;
    }
}

/// Text from the wire, with nothing left that means anything to TOML, a shell or a terminal.
pub fn harmless(text: &[u8]) -> Option<String> {
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric() || b"-._".contains(byte);
    let words = text.split(|byte| !is_plain(byte)).filter(|word| !word.is_empty());
    let words = Vec::from_iter(words.map(String::from_utf8_lossy));
    (!words.is_empty()).then(|| words.join("_"))
}

/// The name that a sender gives its own stream.
fn identity(kind: Kind, payload: &[u8]) -> Option<String> {
    // Both of IEC 61850's have an APPID, a length and two reserved fields before the PDU.
    let pdu = |tag| element(payload.get(8..)?, tag);
    let text = |within, tag| harmless(element(within, tag)?);
    match kind {
        // The svID of the first ASDU.
        Kind::Sv => text(element(element(pdu(0x60)?, 0xa2)?, 0x30)?, 0x80),
        // The goID, or else the control block.
        Kind::Goose => text(pdu(0x61)?, 0x83).or_else(|| text(pdu(0x61)?, 0x80)),
        Kind::Profinet => match u16::from_be_bytes(*payload.first_chunk()?) {
            0xfefc..=0xfeff => Some("dcp".into()),
            frame_id => Some(format!("{frame_id:04x}")),
        },
        _ => None,
    }
}

/// What a stream's packets have given away so far.
#[derive(Default)]
pub struct Clues {
    kind: Option<Kind>,
    identity: Option<String>,
    /// RTP has no port or magic number of its own. Its sign is a sequence number that counts up
    /// under one SSRC.
    rtp: Option<([u8; 4], u16)>,
    rtp_steps: u64,
}

impl Clues {
    pub fn add(&mut self, content: Content) {
        match content {
            Content::Frame(EtherType(ether_type), payload) if self.kind.is_none() => {
                self.kind = match ether_type {
                    0x88ba => Some(Kind::Sv),
                    0x88b8 => Some(Kind::Goose),
                    0x8892 => Some(Kind::Profinet),
                    0x88f7 => Some(Kind::Ptp),
                    _ => None,
                };
                self.identity = self.kind.and_then(|kind| identity(kind, payload));
            }
            Content::Udp(319 | 320, _) => self.kind = Some(Kind::Ptp),
            Content::Udp(_, &[0x80..0xc0, _, high, low, _, _, _, _, a, b, c, d, ..]) => {
                let (ssrc, number) = ([a, b, c, d], u16::from_be_bytes([high, low]));
                let last = self.rtp.replace((ssrc, number));
                self.rtp_steps += u64::from(last == Some((ssrc, number.wrapping_sub(1))));
            }
            _ => {}
        }
    }

    pub fn kind(&self, key: Key, packets: u64) -> Kind {
        self.kind.unwrap_or(match key {
            _ if self.rtp_steps * 2 >= packets => Kind::Rtp,
            Key::Ip { protocol: Protocol::UDP, .. } => Kind::Udp,
            Key::Ip { protocol: TCP, .. } => Kind::Tcp,
            Key::Ip { .. } => Kind::Ip,
            Key::Frames { .. } => Kind::Ethernet,
        })
    }

    /// Other streams may have the same.
    pub fn name(&self, key: Key, kind: Kind) -> String {
        let word = match (kind, key) {
            (Kind::Ip, Key::Ip { protocol, .. }) if protocol.to_string().parse::<u8>().is_err() => {
                protocol.to_string()
            }
            _ => crate::tables::word(kind),
        };
        let detail = self.identity.clone().unwrap_or_else(|| match key {
            Key::Ip { destination, ports: [_, Some(port)], .. } => format!("{destination}-{port}"),
            Key::Ip { destination, ports: [Some(port), _], .. } => {
                format!("{destination}-from-{port}")
            }
            Key::Ip { destination, .. } => destination.to_string(),
            Key::Frames { source, .. } => source.to_string(),
        });
        let mut name = format!("{word}-{detail}");
        name.truncate(limits::NAME_BYTES - SUFFIX_BYTES);
        name
    }
}

/// The names that have been given out, each with the last number that was put behind it.
#[derive(Default)]
pub struct Names(HashMap<String, u32>);

impl Names {
    pub fn unique(&mut self, wanted: &str) -> String {
        let (mut name, mut number) = (wanted.to_owned(), self.0.get(wanted).copied().unwrap_or(1));
        while self.0.contains_key(&name) {
            number += 1;
            name = format!("{wanted}-{number}");
        }
        self.0.insert(name.clone(), 1);
        self.0.insert(wanted.into(), number);
        name
    }
}
