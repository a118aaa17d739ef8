//! Start-up, and the main thread: signals, link changes, logs and ICMP.

use std::os::fd::AsFd;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use ldn_api::config::Config;
use ldn_api::source::Source;
use ldn_engine::Trouble;
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::mman::{MlockAllFlags, mlockall};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};

use crate::afresh::Life;
use crate::control::Listener;
use crate::events::EventLog;
use crate::kernel::assist::Icmp;
use crate::kernel::{LINK_GROUPS, Netlink};
use crate::poll::Notices;
use crate::poll::schedule;
use crate::router::{Outgrown, Router};
use crate::{lock, log, supervisor};

/// How often we look for what nothing announces: new receive queues, and a step of CLOCK_TAI.
const TICK: Duration = Duration::from_millis(250);
/// The pause after each turn. With the length of the ring of troubles, it holds ICMP errors to
/// 1,600 a second.
const PAUSE: Duration = Duration::from_millis(10);

pub fn run(path: &Path) -> Result<()> {
    let config = Config::parse(&Source::read(path)?)?;
    // Before any thread starts, so that all inherit it.
    let handled = SigSet::from_iter([Signal::SIGHUP, Signal::SIGINT, Signal::SIGTERM]);
    handled.thread_block()?;
    let signals = SignalFd::with_flags(&handled, SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC)?;
    let listener = Listener::bind(&config.control)?;
    let mut link_changes = Netlink::open(&LINK_GROUPS)
        .context("cannot listen to netlink; ldnd needs CAP_NET_ADMIN")?;
    let icmp = Icmp::open().context("cannot open an ICMP socket; ldnd needs CAP_NET_RAW")?;
    let notices = Arc::new(Notices::new()?);
    let events = EventLog::new(&config);
    let allowed_cpus = schedule::avoid_workers(&config.poll)?;
    let lock_memory = config.poll.lock_memory;

    let router = Arc::new(Mutex::new(Router::start(config, &notices)?));
    return_freed_memory();
    if lock_memory {
        mlockall(MlockAllFlags::MCL_CURRENT | MlockAllFlags::MCL_FUTURE)
            .context("cannot lock memory; grant CAP_IPC_LOCK, or remove poll.lock_memory")?;
    }
    listener.serve(router.clone())?;
    tracing::info!("forwarding");
    supervisor::ready(lock(&router).workers())?;

    let mut life = Life::begin();
    let mut last_tick = Instant::now();
    loop {
        let sources = [signals.as_fd(), link_changes.as_fd(), notices.as_fd()];
        // An error is an interruption, after which we look at every source anyway.
        let _ = poll(
            &mut sources.map(|fd| PollFd::new(fd, PollFlags::POLLIN)),
            TICK.as_millis() as u16,
        );
        match signals.read_signal()?.map(|info| info.ssi_signo as i32) {
            Some(libc::SIGHUP) => match lock(&router).reload(path) {
                Ok(()) => {
                    life.forgive();
                    tracing::info!("reloaded {}", path.display())
                }
                Err(error) => tracing::error!("{error:#} (the old configuration stays in force)"),
            },
            Some(_) => {
                supervisor::stopping();
                return Ok(());
            }
            None => {}
        }

        let mut changed = false;
        changed |= !link_changes.changes(1_000, |_| changed = true)?;
        if changed || last_tick.elapsed() >= TICK {
            last_tick = Instant::now();
            log::count_suppressed(notices.take_unposted());
            log::admit_gaps();
            let followed = lock(&router).follow_host(changed);
            // With a file that has gone bad since, the other ports are better off as they are.
            if let Err(outgrown) = followed
                && crate::router::would_start(path).is_ok()
            {
                // A zero-copy socket can keep its queue from the kernel for as long as we live.
                let must_copy = matches!(outgrown, Outgrown::ZeroCopy(_))
                    || lock(&router).is_zero_copy() && !life.may_end();
                if must_copy || life.may_end() {
                    let cause = outgrown.to_string();
                    tracing::warn!("starting afresh, because {cause}");
                    supervisor::restarting();
                    ldn_host::thread::pin(&allowed_cpus)?;
                    return Err(life.end(must_copy.then_some(&cause)).into());
                }
            }
        }

        notices.acknowledge();
        std::iter::from_fn(|| notices.events.pop())
            .take(notices.events.len())
            .for_each(|event| events.write(event));
        for notice in std::iter::from_fn(|| notices.troubles.pop()).take(notices.troubles.len()) {
            match notice.trouble {
                Trouble::Unresolved { port, address } => lock(&router).solicit(port, address),
                trouble => icmp.answer(trouble, notice.packet()),
            }
        }
        std::thread::sleep(PAUSE);
    }
}

/// Starting up frees about 30 MB, of which glibc would keep a part or all, as the heap happens to lie.
fn return_freed_memory() {
    // SAFETY: the call takes no pointer, and touches only memory that nobody owns.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::malloc_trim(0);
    }
}
