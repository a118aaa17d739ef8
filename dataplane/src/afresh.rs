//! Replacing this process with a new router, but never in a loop.

use std::os::unix::process::CommandExt;
use std::time::{Duration, Instant};

/// What a router leaves in the environment of the next: the short lives in a row that came before,
/// and why it must do without zero-copy.
const SHORT_LIVES: &str = "LDN_SHORT_LIVES";
const NO_ZERO_COPY: &str = "LDN_NO_ZERO_COPY";
const MOST_SHORT_LIVES: u32 = 3;
const SHORT: Duration = Duration::from_secs(60);

pub struct Life {
    began: Instant,
    short_lives: u32,
    /// It has refused once, and goes on refusing however old it gets.
    is_last: bool,
}

/// Whether this process has been a router before.
pub fn has_happened() -> bool {
    std::env::var_os(SHORT_LIVES).is_some()
}

/// Why an earlier life gave up zero-copy.
pub fn bar_to_zero_copy() -> Option<String> {
    std::env::var(NO_ZERO_COPY).ok()
}

impl Life {
    pub fn begin() -> Self {
        let short_lives = std::env::var(SHORT_LIVES).ok().and_then(|it| it.parse().ok());
        Self { began: Instant::now(), short_lives: short_lives.unwrap_or(0), is_last: false }
    }

    pub fn may_end(&mut self) -> bool {
        if !self.is_last && self.short_lives_with_this() > MOST_SHORT_LIVES {
            tracing::error!(
                "started afresh {MOST_SHORT_LIVES} times in a row, and will not again before a reload"
            );
            self.is_last = true;
        }
        !self.is_last
    }

    /// The operator has had a look.
    pub fn forgive(&mut self) {
        (self.short_lives, self.is_last) = (0, false);
    }

    fn short_lives_with_this(&self) -> u32 {
        if self.began.elapsed() < SHORT { self.short_lives.saturating_add(1) } else { 0 }
    }

    /// It returns only if that fails.
    pub fn end(&self, bar_to_zero_copy: Option<&str>) -> std::io::Error {
        let program = std::env::current_exe().ok().filter(|path| path.exists());
        std::process::Command::new(program.unwrap_or_else(|| "/proc/self/exe".into()))
            .args(std::env::args_os().skip(1))
            .env(SHORT_LIVES, self.short_lives_with_this().to_string())
            .envs(bar_to_zero_copy.map(|cause| (NO_ZERO_COPY, cause)))
            .exec()
    }
}
