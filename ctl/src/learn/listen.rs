//! The frames that arrive on one of this machine's interfaces.

use std::io::{self, ErrorKind};
use std::net::IpAddr;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Result, anyhow};
use ldn_api::units::Nanos;
use ldn_host::listener::Listener;
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use pcap_file::DataLink;

use super::packet::{Record, Vantage};

/// How often to look at the clock and for a signal.
const GLANCE: Duration = Duration::from_millis(50);

pub fn own_addresses() -> Result<Vec<IpAddr>> {
    let addresses = nix::ifaddrs::getifaddrs()?.filter_map(|it| it.address);
    let ip = addresses.filter_map(|it| {
        let v4 = it.as_sockaddr_in().map(|it| it.ip().into());
        v4.or_else(|| it.as_sockaddr_in6().map(|it| it.ip().into()))
    });
    Ok(ip.collect())
}

/// Returns the number of frames that the kernel dropped because we fell behind.
pub fn listen(port: &str, duration: Nanos, take: impl FnMut(Record)) -> Result<u64> {
    let ifindex = nix::net::if_::if_nametoindex(port)
        .map_err(|_| anyhow!("there is no interface {port:?}; `ip link` lists them"))?;
    hear(port, ifindex, duration, take).map_err(|error| {
        let cause = match error.kind() {
            ErrorKind::PermissionDenied => "it needs CAP_NET_RAW; run it as root".into(),
            ErrorKind::Unsupported => "it is not Ethernet; capture there with tcpdump".into(),
            ErrorKind::NetworkDown => "it is down; bring it up".into(),
            _ => error.to_string(),
        };
        anyhow!("cannot listen on {port}: {cause}")
    })
}

fn hear(
    port: &str,
    ifindex: u32,
    duration: Nanos,
    mut take: impl FnMut(Record),
) -> io::Result<u64> {
    let mut listener = Listener::new(ifindex)?;
    let signals = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM]);
    signals.thread_block()?;
    let interrupts = SignalFd::with_flags(&signals, SfdFlags::SFD_NONBLOCK)?;
    eprintln!(
        "ldnctl: listening on {port} for {duration}, or until Ctrl-C. Packets of flows that are installed here are not seen."
    );
    let (began, mut next_glance, mut end) = (Instant::now(), Duration::ZERO, None);
    loop {
        let elapsed = began.elapsed();
        if end.is_none() && elapsed >= next_glance {
            next_glance = (elapsed + GLANCE).min(duration.into());
            let is_over = interrupts.read_signal()?.is_some() || elapsed >= duration.into();
            end = is_over.then(|| SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default());
        }
        match listener.receive()? {
            // After the end, read on through what was waiting by then.
            Some(heard) if end.is_none_or(|end| heard.time <= end) => take(Record {
                time: heard.time,
                link: DataLink::ETHERNET,
                bytes: heard.bytes,
                length: heard.length,
                vantage: Vantage::default(),
                is_for_us: Some(heard.is_for_us),
            }),
            None if end.is_none() => listener.wait(GLANCE)?,
            _ => break,
        }
    }
    signals.thread_unblock()?;
    listener.dropped()
}
