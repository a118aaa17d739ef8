//! Which threads get which CPUs.

use anyhow::{Context, Result};
use ldn_api::config::Poll;
use ldn_host::thread;

/// Moves this thread, and those that it will start, off the workers' CPUs if any others are left.
/// Returns the CPUs that it had.
pub fn avoid_workers(poll: &Poll) -> Result<Vec<usize>> {
    let allowed = thread::cpus()?;
    let others: Vec<usize> =
        allowed.iter().copied().filter(|cpu| !poll.cpus.contains(cpu)).collect();
    if !others.is_empty() {
        thread::pin(&others)?;
    }
    Ok(allowed)
}

/// Sets this thread up as a worker.
pub fn become_worker(poll: &Poll, worker: usize) -> Result<()> {
    thread::sleep_exactly()?;
    if let Some(&cpu) = poll.cpus.get(worker) {
        thread::pin(&[cpu])
            .with_context(|| format!("cannot run on CPU {cpu}; correct poll.cpus"))?;
    }
    let granted = poll.priority.map_or(Ok(()), thread::run_first);
    granted.context("cannot take a real-time priority; grant CAP_SYS_NICE, or remove poll.priority")
}
