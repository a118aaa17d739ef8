//! `ldnd`, the LDN router.

mod afresh;
mod control;
mod daemon;
mod events;
mod kernel;
mod lan;
mod log;
mod poll;
mod router;
mod supervisor;
mod xsk;

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use clap::Parser;
pub use router::stored_flows;
pub use xsk::{ALIGNMENT, UmemFrame};

/// A deterministic-networking router on AF_XDP.
///
/// SIGHUP reloads the configuration. SIGTERM or SIGINT stops the router, and the kernel then
/// carries all traffic again.
#[derive(Parser)]
#[command(name = "ldnd", version)]
struct Arguments {
    /// The configuration file [default: /etc/ldn/ldnd.toml]
    file: Option<PathBuf>,
    /// The same as FILE
    #[arg(short, long, value_name = "FILE", conflicts_with = "file")]
    config: Option<PathBuf>,
    /// Check the configuration and exit, without touching the network
    #[arg(long)]
    check: bool,
    /// How the log on standard error is written
    #[arg(long, value_enum, env = "LDN_LOG_FORMAT", default_value_t = log::Format::Text)]
    log_format: log::Format,
}

/// A panic ends the process, so no lock is ever seen poisoned.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Tries again for a while if a resource is busy. A router that has just died, or a socket that
/// has just been closed, lets go of it a moment later, or after seconds if that resets a card.
fn retry_while_busy<T>(mut attempt: impl FnMut() -> anyhow::Result<T>) -> anyhow::Result<T> {
    use std::io::ErrorKind::{AlreadyExists, ResourceBusy, WouldBlock};
    let deadline = Instant::now() + Duration::from_secs(10);
    loop {
        let outcome = attempt();
        let cause = outcome.as_ref().err().and_then(|error| error.downcast_ref::<std::io::Error>());
        let busy = cause
            .is_some_and(|cause| matches!(cause.kind(), AlreadyExists | ResourceBusy | WouldBlock));
        if !busy || Instant::now() > deadline {
            return outcome;
        }
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// The whole program. It reads the command line, and takes over the log, signals and panics.
pub fn main() -> ExitCode {
    let arguments = ldn_host::manual::parse::<Arguments>();
    let path = arguments.file.or(arguments.config).unwrap_or_else(|| "/etc/ldn/ldnd.toml".into());
    log::start(arguments.log_format);
    // A router that has lost a thread would hold on to its ports and forward nothing.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
    let outcome = match arguments.check {
        true => router::check(&path).map(|summary| _ = writeln!(std::io::stdout(), "{summary}")),
        false => daemon::run(&path),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            let _ = writeln!(std::io::stderr(), "{error:#}");
            ExitCode::FAILURE
        }
    }
}
