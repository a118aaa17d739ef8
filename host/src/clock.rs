//! The host's clocks. None of them is CLOCK_REALTIME, which anyone may step.

use ldn_api::units::Nanos;
use nix::time::ClockId;

#[inline]
fn read(clock: ClockId) -> i64 {
    // These clocks exist on every kernel that has AF_XDP.
    clock.now().map_or(0, |time| time.tv_sec() * 1_000_000_000 + time.tv_nsec())
}

/// CLOCK_MONOTONIC.
#[inline]
pub fn now() -> Nanos {
    Nanos(read(ClockId::CLOCK_MONOTONIC) as u64)
}

/// CLOCK_MONOTONIC_RAW, which nothing slews.
#[inline]
pub fn raw() -> Nanos {
    Nanos(read(ClockId::CLOCK_MONOTONIC_RAW) as u64)
}

/// Both at one moment. It tries again if it was interrupted between the two.
pub fn raw_and_monotonic() -> (Nanos, Nanos) {
    let mut best = (u64::MAX, Nanos(0), Nanos(0));
    for _ in 0..3 {
        let (before, monotonic, after) = (raw().0, now(), raw().0);
        best = best.min((after - before, Nanos(before.midpoint(after)), monotonic));
        if best.0 < 1_000 {
            break;
        }
    }
    (best.1, best.2)
}

/// Sleeps until the monotonic clock shows `time`.
pub fn sleep_until(time: Nanos) {
    std::thread::sleep(Nanos(time.0.saturating_sub(now().0)).into());
}

/// How far CLOCK_TAI is ahead of CLOCK_MONOTONIC. Both are slewed alike, so only a step changes it.
pub fn tai_origin() -> i64 {
    let bracket = |_| {
        let (before, tai, after) = (now().0 as i64, read(ClockId::CLOCK_TAI), now().0 as i64);
        (after - before, tai - before.midpoint(after))
    };
    (0..16).map(bracket).min().map_or(0, |(_, origin)| origin)
}

/// What our time namespace adds to the monotonic clock. BPF programs do not see it.
pub fn namespace_offset() -> i64 {
    let offsets = std::fs::read_to_string("/proc/self/timens_offsets").unwrap_or_default();
    let line = offsets.lines().find_map(|line| line.strip_prefix("monotonic")).unwrap_or_default();
    let mut numbers = line.split_whitespace().map(|number| number.parse().unwrap_or(0));
    numbers.next().unwrap_or(0) * 1_000_000_000 + numbers.next().unwrap_or(0)
}
