//! The log's format, and the limit on its rate.

use std::collections::HashMap;
use std::io::IsTerminal;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use tracing::callsite::Identifier;
use tracing::{Event, Subscriber};
use tracing_subscriber::filter::LevelFilter;
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::util::SubscriberInitExt;

/// Neighbours and hosts decide how often things happen, so each message gets only this many lines
/// a second. That is one for each port.
const LINES_A_SECOND: u32 = 64;

static SUPPRESSED: AtomicU64 = AtomicU64::new(0);

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Format {
    /// A message, and then key=value
    Text,
    /// One object on each line
    Json,
}

/// For each place in the code that logs: when its second began, and its lines since.
#[derive(Default)]
struct Limiter(Mutex<HashMap<Identifier, (Instant, u32)>>);

impl<S: Subscriber> Layer<S> for Limiter {
    fn event_enabled(&self, event: &Event<'_>, _: Context<'_, S>) -> bool {
        let mut places = crate::lock(&self.0);
        let (began, lines) =
            places.entry(event.metadata().callsite()).or_insert((Instant::now(), 0));
        if began.elapsed() >= Duration::from_secs(1) {
            (*began, *lines) = (Instant::now(), 0);
        }
        *lines += 1;
        count_suppressed(u64::from(*lines > LINES_A_SECOND));
        *lines <= LINES_A_SECOND
    }
}

pub fn start(format: Format) {
    let writer = tracing_subscriber::fmt::layer().with_writer(std::io::stderr).with_target(false);
    // The journal adds its own time stamps.
    let is_journal =
        std::env::var_os("JOURNAL_STREAM").is_some() && !std::io::stderr().is_terminal();
    let writer = match format {
        Format::Json => writer.json().flatten_event(true).boxed(),
        Format::Text if is_journal => writer.without_time().boxed(),
        Format::Text => writer.boxed(),
    };
    tracing_subscriber::registry()
        .with(LevelFilter::INFO)
        .with(writer)
        .with(Limiter::default())
        .init();
}

pub fn count_suppressed(lines: u64) {
    SUPPRESSED.fetch_add(lines, Ordering::Relaxed);
}

/// Says how many lines have been left out since the last call, if any.
pub fn admit_gaps() {
    if let lines @ 1.. = SUPPRESSED.swap(0, Ordering::Relaxed) {
        tracing::warn!(lines, "too much to log; some was left out");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_one_message_is_counted_and_silences_no_other() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let writer = tracing_subscriber::fmt::layer().with_writer(file.reopen().unwrap());
        let logger = tracing_subscriber::registry().with(writer).with(Limiter::default());
        tracing::subscriber::with_default(logger, || {
            (0..10_000).for_each(|_| tracing::warn!("flood"));
            tracing::warn!("rare");
            admit_gaps();
        });
        let log = std::fs::read_to_string(file.path()).unwrap();
        let floods = log.matches("flood").count();
        assert!((64..10_000).contains(&floods) && log.contains("rare"), "{log}");
        assert!(log.contains(&format!("lines={}", 10_000 - floods)), "{log}");
    }
}
