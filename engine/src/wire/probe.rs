//! The probe that neighbours exchange.

use std::fmt;

use ldn_api::control::Lock;
use ldn_api::limits;
use ldn_api::net::LinkLabel;

use super::queues;

const MAGIC: [u8; 4] = *b"LDN\x01";
const FIXED: usize = 61;
/// The type of the field that holds a [`Beat`].
const BEAT: u8 = 2;
/// The type of the field by which a port says that it packs, and its size.
const PACKS: u8 = 3;
const PACKS_SIZE: usize = 3;
/// No clock shows more, so differences of two times, and sums of two differences, cannot overflow.
const LATEST: i64 = (1 << 62) - 1;
const LOCKS: [Lock; 4] = [Lock::Free, Lock::Reference, Lock::Acquiring, Lock::Locked];

/// A router's name, held without the heap.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Name {
    length: u8,
    bytes: [u8; limits::NAME_BYTES],
}

impl Name {
    pub(crate) fn new(name: &[u8]) -> Self {
        let length = name.len().min(limits::NAME_BYTES);
        let mut bytes = [0; limits::NAME_BYTES];
        bytes[..length].copy_from_slice(&name[..length]);
        Self { length: length as u8, bytes }
    }

    fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.length.into()]
    }
}

/// A neighbour chooses its name, so control characters are replaced.
impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&String::from_utf8_lossy(self.as_bytes()).replace(char::is_control, "?"))
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.to_string().fmt(f)
    }
}

/// The clock that a group of routers follows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reference {
    pub epoch: u32,
    pub id: u64,
}

/// Where a router stands in the tree of clocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Standing {
    pub lock: Lock,
    pub reference: Reference,
    pub hops: u8,
}

/// What an aligned router adds, as a field of its probes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Beat {
    /// The network's cycle number less the sender's own.
    pub lead: i64,
    /// The time into a cycle by which the port has sent its punctual cyclic packets.
    pub span_ns: u32,
}

impl Beat {
    const SIZE: usize = 13;

    fn parse(mut bytes: &[u8]) -> Option<Self> {
        let bytes = &mut bytes;
        take(bytes).filter(|&kind| kind == [BEAT])?;
        let lead = i64::from_be_bytes(take(bytes)?);
        Some(Self { lead, span_ns: u32::from_be_bytes(take(bytes)?) })
    }

    fn emit(self, out: &mut [u8]) {
        out[0] = BEAT;
        out[1..9].copy_from_slice(&self.lead.to_be_bytes());
        out[9..Self::SIZE].copy_from_slice(&self.span_ns.to_be_bytes());
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Probe {
    /// Drawn afresh whenever the sender's clock starts. Never zero.
    pub sender: u64,
    pub name: Name,
    pub link: LinkLabel,
    pub cycle_ns: u32,
    pub interval_ns: u32,
    pub standing: Standing,
    /// The sender's clock.
    pub sent: i64,
    /// Whose probes the sender heard since its last one, and their least arrival − sent.
    pub echo: Option<(u64, i64)>,
    /// These two are the tail, which follows the report of queues if there is one.
    pub beat: Option<Beat>,
    /// The port's MTU, if it packs.
    pub packs_up_to: Option<u16>,
}

fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    let (field, rest) = bytes.split_first_chunk()?;
    *bytes = rest;
    Some(*field)
}

impl Probe {
    /// Unknown bytes after the name are ignored: they are padding, or fields of a later release.
    pub fn parse(mut bytes: &[u8]) -> Option<Self> {
        let bytes = &mut bytes;
        take(bytes).filter(|magic| *magic == MAGIC)?;
        let [lock, hops] = take(bytes)?;
        let link = LinkLabel(u16::from_be_bytes(take(bytes)?));
        let sender = u64::from_be_bytes(take(bytes)?);
        let cycle_ns = u32::from_be_bytes(take(bytes)?);
        let interval_ns = u32::from_be_bytes(take(bytes)?);
        let sent = i64::from_be_bytes(take(bytes)?);
        let heard = u64::from_be_bytes(take(bytes)?);
        let gap = i64::from_be_bytes(take(bytes)?);
        let id = u64::from_be_bytes(take(bytes)?);
        let epoch = u32::from_be_bytes(take(bytes)?);
        let [name_length] = take(bytes)?;
        let lock = *LOCKS.get(usize::from(lock))?;
        let sound = sender != 0 && (0..LATEST).contains(&sent) && (-LATEST..LATEST).contains(&gap);
        let (name, fields) = bytes.split_at_checked(name_length.into())?;
        let tail = queues::skip(fields);
        let beat = Beat::parse(tail);
        let packs_up_to = match tail[beat.map_or(0, |_| Beat::SIZE)..] {
            [PACKS, high, low, ..] => Some(u16::from_be_bytes([high, low])),
            _ => None,
        };
        sound.then_some(Self {
            sender,
            name: Name::new(name),
            link,
            cycle_ns,
            interval_ns,
            standing: Standing { lock, reference: Reference { epoch, id }, hops },
            sent,
            echo: (heard != 0).then_some((heard, gap)),
            beat,
            packs_up_to,
        })
    }

    pub fn length(&self) -> usize {
        FIXED + self.name.as_bytes().len()
    }

    pub fn tail_length(&self) -> usize {
        self.beat.map_or(0, |_| Beat::SIZE) + self.packs_up_to.map_or(0, |_| PACKS_SIZE)
    }

    /// Fills `out`, which is as long as the tail.
    pub fn emit_tail(&self, out: &mut [u8]) {
        self.beat.into_iter().for_each(|beat| beat.emit(out));
        if let Some((mtu, field)) = self.packs_up_to.zip(out.last_chunk_mut::<PACKS_SIZE>()) {
            *field = [PACKS, (mtu >> 8) as u8, mtu as u8];
        }
    }

    /// Fills the first [`Self::length`] bytes of `out`.
    pub fn emit(&self, out: &mut [u8]) {
        let Standing { lock, reference, hops } = self.standing;
        let (heard, gap) = self.echo.unwrap_or_default();
        let fields: [&[u8]; 13] = [
            &MAGIC,
            &[LOCKS.iter().position(|&known| known == lock).unwrap_or(0) as u8, hops],
            &self.link.0.to_be_bytes(),
            &self.sender.to_be_bytes(),
            &self.cycle_ns.to_be_bytes(),
            &self.interval_ns.to_be_bytes(),
            &self.sent.to_be_bytes(),
            &heard.to_be_bytes(),
            &gap.to_be_bytes(),
            &reference.id.to_be_bytes(),
            &reference.epoch.to_be_bytes(),
            &[self.name.length],
            self.name.as_bytes(),
        ];
        out.iter_mut().zip(fields.into_iter().flatten()).for_each(|(to, from)| *to = *from);
    }
}

/// Replaces the time of sending in a probe that [`Probe::emit`] wrote.
pub fn restamp(probe: &mut [u8], sent: i64) {
    probe[24..32].copy_from_slice(&sent.to_be_bytes());
}

#[cfg(test)]
mod tests {
    use super::*;

    #[rustfmt::skip]
    const BYTES: [u8; 63] = [
        b'L', b'D', b'N', 1, 3, 2, 0, 7,
        0, 0, 0, 0, 0, 0, 0, 0xaa,
        0, 0x03, 0x0d, 0x40, 0, 0x98, 0x96, 0x80,
        0, 0, 0, 0, 0, 0, 1, 0,
        0, 0, 0, 0, 0, 0, 0, 0xbb,
        0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xfe,
        0, 0, 0, 0, 0, 0, 0, 0xcc,
        0, 0, 0, 5, 2, b'r', b'1',
    ];

    #[test]
    fn a_probe_keeps_its_bytes() {
        let probe = Probe {
            sender: 0xaa,
            name: Name::new(b"r1"),
            link: LinkLabel(7),
            cycle_ns: 200_000,
            interval_ns: 10_000_000,
            standing: Standing {
                lock: Lock::Locked,
                reference: Reference { epoch: 5, id: 0xcc },
                hops: 2,
            },
            sent: 256,
            echo: Some((0xbb, -2)),
            beat: None,
            packs_up_to: None,
        };
        let mut out = vec![0; probe.length()];
        probe.emit(&mut out);
        assert_eq!(out, BYTES);
        out.extend(b"a later release's field");
        assert_eq!(Probe::parse(&out), Some(probe));
        restamp(&mut out, 77);
        assert_eq!(Probe::parse(&out), Some(Probe { sent: 77, ..probe }));
    }

    #[test]
    fn a_beat_keeps_its_bytes_and_is_found_behind_a_report_of_queues() {
        let (beat, mut field) = (Beat { lead: -2, span_ns: 0x0102 }, [0; Beat::SIZE]);
        beat.emit(&mut field);
        assert_eq!(field, [2, 255, 255, 255, 255, 255, 255, 255, 254, 0, 0, 1, 2]);
        for report in [&[][..], &[1, 1, 0, 0, 3, 232, 0, 0, 0, 7, 15]] {
            let bytes = [&BYTES, report, &field].concat();
            assert_eq!(Probe::parse(&bytes).unwrap().beat, Some(beat));
            assert_eq!(Probe::parse(&bytes[..bytes.len() - 1]).unwrap().beat, None);
        }
    }

    #[test]
    fn every_truncation_is_refused() {
        assert!((0..BYTES.len()).all(|length| Probe::parse(&BYTES[..length]).is_none()));
    }

    #[test]
    fn a_name_cannot_take_over_a_terminal() {
        assert_eq!(Name::new(b"r\x1b[2J").to_string(), "r?[2J");
    }
}
