//! The packets of a pcap or pcapng file, one at a time.

use std::cell::Cell;
use std::collections::HashMap;
use std::io::{self, ErrorKind, Read};
use std::time::Duration;

use anyhow::{Result, anyhow, bail, ensure};
use ldn_api::units::grouped;
use pcap_file::DataLink;
use pcap_file::pcap::{PcapReader, PcapTsResolution};
use pcap_file::pcapng::blocks::enhanced_packet::EnhancedPacketOption;
use pcap_file::pcapng::blocks::interface_description::InterfaceDescriptionOption;
use pcap_file::pcapng::blocks::interface_statistics::InterfaceStatisticsOption;
use pcap_file::pcapng::blocks::{
    ENHANCED_PACKET_BLOCK, INTERFACE_STATISTIC_BLOCK, PACKET_BLOCK, SIMPLE_PACKET_BLOCK,
};
use pcap_file::pcapng::{Block, PcapNgReader};

use super::packet::{Direction, Record, Vantage};
use super::text::count;

/// No capturing program keeps more of a packet.
const SNAP_BYTES: u32 = 262_144;
/// The library remembers each interface of a section.
const INTERFACES: usize = 4_096;
const REPAIR: &str = "capture again, or see whether `editcap -F nsecpcap` can convert it";

/// The first bytes of files that people mistake for a capture that we can read.
const FOREIGN: [(&[u8], &str); 10] = [
    (b"\x1f\x8b", "compressed with gzip; pipe it in: `zcat FILE | ldnctl learn - ...`"),
    (b"\x28\xb5\x2f\xfd", "compressed with zstd; pipe it in: `zstdcat FILE | ldnctl learn - ...`"),
    (b"\xfd7zX", "compressed with xz; pipe it in: `xzcat FILE | ldnctl learn - ...`"),
    (b"BZh", "compressed with bzip2; pipe it in: `bzcat FILE | ldnctl learn - ...`"),
    (b"\x04\x22\x4d\x18", "compressed with lz4; pipe it in: `lz4cat FILE | ldnctl learn - ...`"),
    (b"PK\x03\x04", "a zip archive; unpack it first"),
    (b"snoo", "a snoop capture; convert it with `editcap -F pcapng`"),
    (b"GMBU", "a Network Monitor capture; convert it with `editcap -F pcapng`"),
    (b"\x34\xcd\xb2\xa1", "a modified pcap file; convert it with `editcap -F pcapng`"),
    (b"\xff\xfe", "UTF-16 text, as PowerShell's `>` makes of a capture; capture with `-w FILE`"),
];

/// What a file says besides its packets.
#[derive(Default)]
pub struct Ending {
    /// The packets that the capturing host knows that it missed.
    pub dropped: u64,
    /// Where the file stops short, if it does.
    pub cut_off: Option<String>,
}

/// Notes the end of the input, because the library reports an absurd length in the same way.
struct Watched<'a, R>(R, &'a Cell<bool>);

impl<R: Read> Read for Watched<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|&length| self.1.set(length == 0))
    }
}

/// How far the reading has come.
#[derive(Default)]
struct Place {
    packets: u64,
    byte: u64,
    dropped: u64,
}

pub fn read(mut input: impl Read, mut take: impl FnMut(Record)) -> Result<Ending> {
    let mut magic = Vec::new();
    input.by_ref().take(4).read_to_end(&mut magic)?;
    let (has_ended, mut place) = (Cell::new(false), Place::default());
    let whole = Watched(magic.chain(input), &has_ended);
    let outcome = match magic[..] {
        [] => bail!("it is empty; capture again"),
        [0x0a, 0x0d, 0x0d, 0x0a] => pcapng(whole, &mut place, &mut take),
        [0xa1, 0xb2, 0xc3, 0xd4]
        | [0xa1, 0xb2, 0x3c, 0x4d]
        | [0xd4, 0xc3, 0xb2, 0xa1]
        | [0x4d, 0x3c, 0xb2, 0xa1] => pcap(whole, &mut place, &mut take),
        _ => match FOREIGN.iter().find(|(start, _)| magic.starts_with(start)) {
            Some((_, what)) => bail!("it is {what}"),
            None => bail!(
                "it is not a pcap or pcapng file: it starts with \"{}\"; save one from Wireshark, or with `tcpdump -w FILE`",
                magic.escape_ascii()
            ),
        },
    };
    let Place { packets, byte, dropped } = place;
    let Err(error) = outcome else { return Ok(Ending { dropped, cut_off: None }) };
    let at = match byte {
        0 => "in its header".into(),
        _ => format!("after {}, in the record at byte {}", count(packets, "packet"), grouped(byte)),
    };
    let cause = error.root_cause();
    match cause.downcast_ref::<io::Error>().map(io::Error::kind) {
        Some(ErrorKind::UnexpectedEof) if has_ended.get() => {
            Ok(Ending { dropped, cut_off: Some(format!("cut off {at}")) })
        }
        Some(ErrorKind::UnexpectedEof) => {
            bail!("it is damaged {at}: the length is impossible; {REPAIR}")
        }
        Some(_) => bail!("it cannot be read {at}: {cause}"),
        None => bail!("it is damaged or unusable {at}: {cause}; {REPAIR}"),
    }
}

fn pcap(input: impl Read, place: &mut Place, take: &mut impl FnMut(Record)) -> Result<()> {
    let mut reader = PcapReader::with_capacity(input, 2 * SNAP_BYTES as usize)?;
    let header = reader.header();
    // Above the link type, a flag says that the top four bits give the FCS in 16-bit words.
    let word = u32::from(header.datalink);
    let (link, fcs) = (DataLink::from(word & 0xffff), (word >> 26 & 1) * (word >> 28) * 2);
    let tick = if header.ts_resolution == PcapTsResolution::MicroSecond { 1_000 } else { 1 };
    place.byte = 24;
    // Raw, because some programs write packets that are longer than their own snap length.
    while let Some(packet) = reader.next_raw_packet() {
        let packet = packet?;
        let fraction = Duration::from_nanos(u64::from(packet.ts_frac) * tick);
        ensure!(fraction <= Duration::from_secs(1), "the time stamp is impossible");
        ensure!(packet.incl_len <= SNAP_BYTES.min(packet.orig_len), "the length is impossible");
        take(Record {
            time: Duration::from_secs(packet.ts_sec.into()) + fraction,
            link,
            bytes: &packet.data,
            length: packet.orig_len.saturating_sub(fcs) as usize,
            vantage: Vantage::default(),
            is_for_us: None,
        });
        place.packets += 1;
        place.byte += 16 + u64::from(packet.incl_len);
    }
    Ok(())
}

fn pcapng(input: impl Read, place: &mut Place, take: &mut impl FnMut(Record)) -> Result<()> {
    let mut reader = PcapNgReader::new(input)?;
    // An interface's statistics are running totals.
    let mut missed = HashMap::new();
    loop {
        place.byte = reader.bytes_parsed();
        let Some(next) = reader.next_raw_block() else { return Ok(()) };
        let (raw, state) = next?;
        ensure!(state.interfaces().len() <= INTERFACES, "it has over {INTERFACES} interfaces");
        // Blocks that we do not need are not decoded, so nothing in them can stop us.
        let block = match raw.type_ {
            ENHANCED_PACKET_BLOCK | PACKET_BLOCK | INTERFACE_STATISTIC_BLOCK => {
                raw.try_into_block(state)?
            }
            SIMPLE_PACKET_BLOCK => bail!("its packets have no time stamps"),
            _ => continue,
        };
        let (interface, time, length, bytes, flags) = match &block {
            Block::EnhancedPacket(it) => {
                let flags = it.options.iter().find_map(|option| match option {
                    EnhancedPacketOption::Flags(flags) => Some(*flags),
                    _ => None,
                });
                (it.interface_id, it.timestamp, it.original_len, &it.data, flags.unwrap_or(0))
            }
            Block::Packet(it) => {
                (it.interface_id.into(), it.timestamp, it.original_len, &it.data, 0)
            }
            Block::InterfaceStatistics(it) if (it.interface_id as usize) < INTERFACES => {
                let total = it.options.iter().map(drops).fold(0, u64::saturating_add);
                let earlier = missed.insert(it.interface_id, total).unwrap_or(0);
                place.dropped = place.dropped.saturating_add(total.saturating_sub(earlier));
                continue;
            }
            _ => continue,
        };
        let described = state.interfaces().get(interface as usize);
        let described = described.ok_or_else(|| anyhow!("there is no interface {interface}"))?;
        let fcs = match flags >> 5 & 15 {
            0 => described.options.iter().find_map(fcs_bytes).unwrap_or(0),
            own => own,
        };
        let direction = match flags & 3 {
            1 => Direction::In,
            2 => Direction::Out,
            _ => Direction::Unknown,
        };
        take(Record {
            time,
            link: described.linktype,
            bytes,
            length: length.saturating_sub(fcs) as usize,
            vantage: Vantage { direction, interface },
            is_for_us: None,
        });
        place.packets += 1;
    }
}

fn drops(option: &InterfaceStatisticsOption) -> u64 {
    match option {
        InterfaceStatisticsOption::IsbIfDrop(count)
        | InterfaceStatisticsOption::IsbOsDrop(count) => *count,
        _ => 0,
    }
}

/// Some programs give this option in bits, and some in bytes.
fn fcs_bytes(option: &InterfaceDescriptionOption) -> Option<u32> {
    match *option {
        InterfaceDescriptionOption::IfFcsLen(bytes @ ..8) => Some(bytes.into()),
        InterfaceDescriptionOption::IfFcsLen(bits) => Some(u32::from(bits / 8)),
        _ => None,
    }
}
