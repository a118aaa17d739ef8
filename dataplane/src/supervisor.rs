//! What systemd is told. Without `NOTIFY_SOCKET`, nothing is.

use std::sync::Arc;

use sd_notify::NotifyState;

use crate::poll::Workers;

/// A supervisor that does not hear us acts on that by itself.
fn tell(state: NotifyState) {
    let _ = sd_notify::notify(&[state]);
}

/// Says that the router forwards, and from then on feeds the watchdog if there is one.
pub fn ready(workers: Arc<Workers>) -> std::io::Result<()> {
    tell(NotifyState::Ready);
    let Some(limit) = sd_notify::watchdog_enabled() else { return Ok(()) };
    if crate::afresh::has_happened() {
        tell(NotifyState::WatchdogUsec(limit.as_micros().try_into().unwrap_or(u32::MAX)));
    }
    let feed = move || {
        loop {
            // This returns only once every poll loop has served a cycle boundary.
            workers.call_all(|_| ());
            tell(NotifyState::Watchdog);
            std::thread::sleep(limit / 4);
        }
    };
    std::thread::Builder::new().name("ldn-watchdog".into()).spawn(feed).map(drop)
}

/// Letting go of cards and taking them again resets some for seconds each, so the watchdog must
/// allow as long as for a first start.
pub fn restarting() {
    if sd_notify::watchdog_enabled().is_some() {
        tell(NotifyState::WatchdogUsec(90_000_000));
    }
}

pub fn stopping() {
    tell(NotifyState::Stopping);
}
