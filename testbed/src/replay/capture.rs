//! The frames of a pcap or pcapng file.

use std::fs::File;
use std::io::{Read, Seek};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use pcap_file::DataLink;
use pcap_file::pcap::PcapReader;
use pcap_file::pcapng::{Block, PcapNgReader};

/// What is replayed is kept in memory.
const MOST_BYTES: u64 = 1 << 30;
const FOREIGN: &str = "this is not a pcap or pcapng file; unpack it, or save it as one";

pub struct Frame<'a> {
    /// From 1, as Wireshark counts.
    pub number: u64,
    pub time: Duration,
    pub bytes: &'a [u8],
    pub is_whole: bool,
}

/// Calls `visit` with each frame in turn.
pub fn read(path: &Path, mut visit: impl FnMut(Frame) -> Result<()>) -> Result<()> {
    let size = path.metadata().context("cannot read the file")?;
    ensure!(size.is_file(), FOREIGN);
    ensure!(size.len() <= MOST_BYTES, "the file is over the limit of 1 GiB; split it with editcap");
    let (mut file, mut magic) = (File::open(path).context("cannot read the file")?, [0; 4]);
    file.read_exact(&mut magic).ok().context(FOREIGN)?;
    file.rewind()?;
    let broken = |whole: u64| {
        format!(
            "the file is cut off or damaged after {whole} packets; mend it with editcap, or capture again"
        )
    };
    let mut number = 0;
    let mut take = |number: u64, link, time, bytes: &[u8], length: u32| {
        ensure!(
            link == DataLink::ETHERNET,
            "its link type is {link:?}; capture on one Ethernet interface"
        );
        visit(Frame { number, time, bytes, is_whole: bytes.len() >= length as usize })
    };
    if magic != *b"\n\r\r\n" {
        let mut reader = PcapReader::new(file).ok().context(FOREIGN)?;
        let link = reader.header().datalink;
        while let Some(packet) = reader.next_packet() {
            let packet = packet.ok().with_context(|| broken(number))?;
            number += 1;
            take(number, link, packet.timestamp(), packet.data(), packet.orig_len())?;
        }
        return Ok(());
    }
    let mut reader = PcapNgReader::new(file).ok().with_context(|| broken(0))?;
    while let Some(block) = reader.next_block() {
        match block.ok().with_context(|| broken(number))? {
            (Block::EnhancedPacket(packet), state) => {
                let interface = state.interfaces().get(packet.interface_id as usize);
                let link = interface.with_context(|| broken(number))?.linktype;
                number += 1;
                take(number, link, packet.timestamp, &packet.data, packet.original_len)?;
            }
            (Block::SimplePacket(_) | Block::Packet(_), _) => {
                bail!(
                    "packet {} has no time that can be read; convert the file with editcap",
                    number + 1
                )
            }
            _ => {}
        }
    }
    Ok(())
}
