//! Commands that watch one router.

mod capture;
mod dashboard;
mod exporter;
mod glance;
mod metrics;
mod top;

use std::path::Path;
use std::time::Instant;

use anyhow::Result;
pub use capture::{CaptureArguments, capture};
pub use exporter::{MetricsArguments, metrics};
pub use glance::{stats, status};
use ldn_api::control::{Client, FlowStatus, Flows, FullMappings, FullStatus, Request, Stats};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
pub use top::{TopArguments, top};

/// All that a router says of itself at one time.
pub struct Snapshot {
    pub taken: Instant,
    pub status: FullStatus,
    pub map: FullMappings,
    pub stats: Stats,
    /// Empty if there are more than were asked for.
    pub flows: Vec<FlowStatus>,
}

impl Snapshot {
    fn take(socket: &Path, most_flows: usize) -> Result<Self> {
        let mut client = Client::connect(socket)?;
        let status: FullStatus = client.ask(&Request::Status)?;
        let (map, stats) = (client.ask(&Request::MapShow)?, client.ask(&Request::Stats)?);
        let taken = Instant::now();
        let flows = flows(&mut client, &status, most_flows)?;
        Ok(Self { taken, status, map, stats, flows })
    }
}

/// None, if there are more than `most`.
fn flows(client: &mut Client, status: &FullStatus, most: usize) -> Result<Vec<FlowStatus>> {
    let listed =
        (1..=most).contains(&status.flows).then(|| client.ask::<Flows>(&Request::FlowList));
    Ok(listed.transpose()?.unwrap_or_default().flows)
}

/// The signals that would end us, held back so that we can finish tidily.
struct Interrupts(SignalFd);

impl Interrupts {
    fn catch() -> Result<Self> {
        let signals = SigSet::from_iter([Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP]);
        signals.thread_block()?;
        Ok(Self(SignalFd::with_flags(&signals, SfdFlags::SFD_NONBLOCK)?))
    }

    fn came(&self) -> bool {
        !matches!(self.0.read_signal(), Ok(None))
    }
}
