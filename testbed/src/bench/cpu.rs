//! How much of a CPU's time was used, by whatever ran there.

use std::fs;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, Result};
use ldn_api::units::Nanos;
use ldn_host::{clock, thread};

use crate::system;

/// If a loop that only reads the clock takes longer for a round, something else has run.
const ROUND: Nanos = Nanos(500);

/// Does `work`, and says how much of a CPU's time was kept from a loop that takes all the rest.
///
/// The kernel's own count is too coarse for a CPU that is partly idle, misses some soft interrupts,
/// and in a virtual machine includes what the host takes to wake a CPU that has halted.
pub fn taken_during<T>(cpu: usize, work: impl FnOnce() -> Result<T>) -> Result<(T, Nanos)> {
    let (is_on, is_over) = (AtomicBool::new(false), AtomicBool::new(false));
    std::thread::scope(|scope| {
        let filler = scope.spawn(|| -> Result<u64> {
            thread::pin(&[cpu])?;
            is_on.store(true, Ordering::Relaxed);
            thread::run_when_idle()?;
            let (mut last, mut spare) = (clock::now(), 0);
            while !is_over.load(Ordering::Relaxed) {
                let now = clock::now();
                spare += if now <= last + ROUND { now.0 - last.0 } else { 0 };
                last = now;
            }
            Ok(spare)
        });
        while !is_on.load(Ordering::Relaxed) && !filler.is_finished() {
            std::thread::yield_now();
        }
        let start = clock::now();
        let outcome = work();
        is_over.store(true, Ordering::Relaxed);
        let time = clock::now().0 - start.0;
        let spare = system::join(filler)?;
        Ok((outcome?, Nanos(time.saturating_sub(spare))))
    })
}

/// Does `work`, and says for how much of it a CPU was not idle, to within 10 ms.
pub fn busy_during<T>(cpu: usize, work: impl FnOnce() -> Result<T>) -> Result<(T, Nanos)> {
    let (idle, start) = (idle_time(cpu)?, clock::now());
    let outcome = work()?;
    let (time, idle) = (clock::now().0 - start.0, idle_time(cpu)?.0 - idle.0);
    Ok((outcome, Nanos(time.saturating_sub(idle))))
}

fn idle_time(cpu: usize) -> Result<Nanos> {
    let table = fs::read_to_string("/proc/stat")?;
    let line = table.lines().find(|line| line.starts_with(&format!("cpu{cpu} ")));
    let ticks: u64 = line
        .and_then(|line| line.split_whitespace().nth(4))
        .context("/proc/stat lacks the CPU")?
        .parse()?;
    Ok(Nanos(ticks * 10_000_000))
}
