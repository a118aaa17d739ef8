//! Where and how urgently threads run.

use anyhow::{Context, Result};
use ldn_api::config::Poll;
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

const THIS_THREAD: Pid = Pid::from_raw(0);

/// Moves this thread, and those that it will start, off the workers' CPUs if any others are left.
/// Returns the CPUs that it had.
pub fn avoid_workers(poll: &Poll) -> Result<CpuSet> {
    let allowed = sched_getaffinity(THIS_THREAD)?;
    let mut others = allowed;
    for &cpu in &poll.cpus {
        others.unset(cpu)?;
    }
    if (0..CpuSet::count()).any(|cpu| others.is_set(cpu) == Ok(true)) {
        sched_setaffinity(THIS_THREAD, &others)?;
    }
    Ok(allowed)
}

/// Undoes [`avoid_workers`].
pub fn restore(allowed: &CpuSet) -> Result<()> {
    Ok(sched_setaffinity(THIS_THREAD, allowed)?)
}

/// Sets this thread up as a worker.
pub fn become_worker(poll: &Poll, worker: usize) -> Result<()> {
    // The default of 50 µs would be added to every sleep.
    nix::sys::prctl::set_timerslack(1)?;
    if let Some(&cpu) = poll.cpus.get(worker) {
        let mut only = CpuSet::new();
        only.set(cpu)?;
        sched_setaffinity(THIS_THREAD, &only)
            .with_context(|| format!("cannot run on CPU {cpu}; correct poll.cpus"))?;
    }
    if let Some(priority) = poll.priority {
        let parameters = libc::sched_param { sched_priority: priority.into() };
        // SAFETY: the call only reads `parameters`, which outlives it.
        let outcome = unsafe { libc::sched_setscheduler(0, libc::SCHED_FIFO, &parameters) };
        nix::Error::result(outcome).context(
            "cannot take a real-time priority; grant CAP_SYS_NICE, or remove poll.priority",
        )?;
    }
    Ok(())
}
