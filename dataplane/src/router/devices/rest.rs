//! When a port that has failed is tried again. Each try can reset its card.

use std::time::{Duration, Instant};

use crate::kernel::links::Link;

const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(3_600);

pub struct Rest {
    /// The interface's index and MTU. Another one deserves a try at once.
    of: (u32, u32),
    since: Instant,
    /// Absent if only the operator can end it.
    pause: Option<Duration>,
}

impl Rest {
    /// Twice as long as the `last` one.
    pub fn after_failure(link: &Link, last: Option<&Self>) -> Self {
        let last = last.filter(|it| it.is_of(link)).and_then(|it| it.pause);
        let pause = last.map_or(FIRST_PAUSE, |pause| (2 * pause).min(LONGEST_PAUSE));
        Self { pause: Some(pause), ..Self::for_good(link) }
    }

    pub fn for_good(link: &Link) -> Self {
        Self { of: (link.index, link.mtu), since: Instant::now(), pause: None }
    }

    fn is_of(&self, link: &Link) -> bool {
        self.of == (link.index, link.mtu)
    }

    pub fn holds(&self, link: &Link) -> bool {
        self.is_of(link) && self.pause.is_none_or(|pause| self.since.elapsed() < pause)
    }
}
