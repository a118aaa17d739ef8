//! `ldnctl capture`: what passes through AF_XDP, as pcapng.

use std::fs::File;
use std::io::{ErrorKind, IsTerminal, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, ensure};
use ldn_api::control::{CaptureFilter, Captured, Client, Fate, Request, Sighting, Status};
use ldn_api::units::{Nanos, grouped};
use ldn_host::clock;
use pcap_file::DataLink;
use pcap_file::pcapng::PcapNgWriter;
use pcap_file::pcapng::blocks::enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption};
use pcap_file::pcapng::blocks::interface_description::{
    InterfaceDescriptionBlock, InterfaceDescriptionOption, InterfaceTsResolution,
};
use pcap_file::pcapng::blocks::opt_common::{CommonOption, UnknownOption};

use super::Interrupts;

/// How long to wait when the router has little for us.
const PAUSE: Duration = Duration::from_millis(5);
const FEW: usize = 100;
/// pcapng's option `epb_packetid`, and the directions in `epb_flags`.
const PACKET_ID: u16 = 5;
const INBOUND: u32 = 1;
const OUTBOUND: u32 = 2;

#[derive(clap::Args)]
pub struct CaptureArguments {
    /// Where to write [default: standard output, as in `ldnctl capture | tshark -r -`]
    #[arg(long, short, short_alias = 'w', value_name = "FILE")]
    output: Option<PathBuf>,
    /// Only this port. It can be given more than once
    #[arg(long, short_alias = 'i')]
    port: Vec<String>,
    /// Only this flow, which enters at this router
    #[arg(long, value_name = "NAME")]
    flow: Option<String>,
    /// Only dropped packets
    #[arg(long)]
    drops: bool,
    /// Keep only this much of each frame
    #[arg(long, short, value_name = "BYTES")]
    snap_length: Option<u16>,
    /// Stop after this many records
    #[arg(long, short)]
    count: Option<u64>,
    /// Stop after this long, such as 10s
    #[arg(long, value_name = "TIME")]
    duration: Option<Nanos>,
}

fn comment(sighting: &Sighting) -> String {
    let Sighting { fate, reason, cycle, into_cycle_ns, label, late, .. } = sighting;
    format!(
        "{}{} cycle={cycle} into_cycle_ns={}{}{}",
        crate::tables::word(fate),
        reason.as_ref().map(|reason| format!(" reason={reason}")).unwrap_or_default(),
        into_cycle_ns.0,
        label.map(|label| format!(" label={label}")).unwrap_or_default(),
        if *late { " late" } else { "" }
    )
}

/// `origin` is the time of day at which the monotonic clock was zero.
fn block(sighting: &Sighting, origin: Duration) -> EnhancedPacketBlock<'_> {
    let mut options =
        vec![EnhancedPacketOption::Common(CommonOption::Comment(comment(sighting).into()))];
    match sighting.fate {
        Fate::Received => options.push(EnhancedPacketOption::Flags(INBOUND)),
        Fate::Sent => options.push(EnhancedPacketOption::Flags(OUTBOUND)),
        _ => {}
    }
    if sighting.packet != 0 {
        let value = sighting.packet.to_ne_bytes().to_vec().into();
        options.push(EnhancedPacketOption::Common(CommonOption::Unknown(UnknownOption {
            code: PACKET_ID,
            value,
        })));
    }
    EnhancedPacketBlock {
        interface_id: sighting.port.into(),
        timestamp: origin + sighting.time_ns.into(),
        original_len: sighting.length,
        data: (&sighting.bytes).into(),
        options,
    }
}

/// A writer into memory, so that what reaches the output is always whole blocks.
fn begin(status: &Status) -> Result<PcapNgWriter<Vec<u8>>> {
    let mut writer = PcapNgWriter::new(Vec::new())?;
    for port in &status.ports {
        let options = vec![
            InterfaceDescriptionOption::IfName(port.name.as_str().into()),
            InterfaceDescriptionOption::IfTsResol(InterfaceTsResolution::NANO),
        ];
        writer.write_pcapng_block(InterfaceDescriptionBlock {
            linktype: DataLink::ETHERNET,
            snaplen: 0,
            options,
        })?;
    }
    Ok(writer)
}

fn open(path: Option<&Path>) -> Result<Box<dyn Write>> {
    let Some(path) = path.filter(|path| *path != "-") else {
        ensure!(
            !std::io::stdout().is_terminal(),
            "pcapng is not for a terminal; give --output FILE, or pipe it into `tshark -r -`"
        );
        return Ok(Box::new(std::io::stdout()));
    };
    // Packets hold other people's data.
    let file = File::options().write(true).create(true).truncate(true).mode(0o600).open(path);
    Ok(Box::new(file.with_context(|| format!("cannot write {}", path.display()))?))
}

pub fn capture(socket: &Path, given: CaptureArguments) -> Result<String> {
    let mut client = Client::connect(socket)?;
    let mut writer = begin(&client.ask(&Request::Status)?)?;
    let filter = CaptureFilter {
        ports: given.port,
        flow: given.flow,
        drops_only: given.drops,
        snap_bytes: given.snap_length,
        ..CaptureFilter::default()
    };
    client.ask::<bool>(&Request::CaptureStart { filter: Box::new(filter) })?;
    let mut output = open(given.output.as_deref())?;
    let origin = SystemTime::UNIX_EPOCH.elapsed()?.saturating_sub(clock::now().into());
    // Into a pipe we may be stuck writing, and a signal must then simply end us.
    let interrupts =
        given.output.is_some_and(|path| path.is_file()).then(Interrupts::catch).transpose()?;
    let (began, most) = (Instant::now(), given.count.unwrap_or(u64::MAX));
    let (mut written, mut end) = (0, None);
    let missed = loop {
        let Captured { sightings, missed } = client.ask(&Request::CaptureRead)?;
        for sighting in sightings.iter().take((most - written).try_into().unwrap_or(usize::MAX)) {
            writer.write_pcapng_block(block(sighting, origin))?;
            written += 1;
        }
        match output.write_all(&std::mem::take(writer.get_mut())).and_then(|()| output.flush()) {
            Err(error) if error.kind() == ErrorKind::BrokenPipe => break missed,
            outcome => outcome.context("cannot write the capture")?,
        }
        // After the end, read on through what was waiting by then.
        if end.is_some_and(|end| sightings.last().is_none_or(|last| last.time_ns >= end))
            || written == most
        {
            break missed;
        }
        if sightings.len() < FEW {
            std::thread::sleep(PAUSE);
        }
        let is_over = interrupts.as_ref().is_some_and(Interrupts::came)
            || given.duration.is_some_and(|limit| began.elapsed() >= limit.into());
        end = end.or(is_over.then(clock::now));
    };
    eprintln!("ldnctl: {} records written, {} missed", grouped(written), grouped(missed));
    Ok(String::new())
}
