//! Where and how urgently the calling thread runs.

use std::io;

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

/// The CPUs that the process's main thread may use, lowest first.
pub fn cpus() -> io::Result<Vec<usize>> {
    let allowed = sched_getaffinity(Pid::this())?;
    Ok((0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu) == Ok(true)).collect())
}

/// Keeps this thread, and those that it starts, to these CPUs.
pub fn pin(cpus: &[usize]) -> io::Result<()> {
    let mut set = CpuSet::new();
    cpus.iter().try_for_each(|&cpu| set.set(cpu))?;
    Ok(sched_setaffinity(Pid::from_raw(0), &set)?)
}

/// Stops the kernel from adding its default of 50 µs to every sleep.
pub fn sleep_exactly() -> io::Result<()> {
    Ok(nix::sys::prctl::set_timerslack(1)?)
}

/// Takes a SCHED_FIFO priority.
pub fn run_first(priority: u8) -> io::Result<()> {
    set_policy(libc::SCHED_FIFO, priority.into())
}

/// Takes SCHED_IDLE, and lowers the priority of this process's whole session.
pub fn run_last() -> io::Result<()> {
    // A kernel that has this file shares the CPU between sessions first, whatever their policies.
    let _ = std::fs::write("/proc/self/autogroup", "19");
    run_when_idle()
}

/// Takes SCHED_IDLE, which puts this thread behind all others of its session.
pub fn run_when_idle() -> io::Result<()> {
    set_policy(libc::SCHED_IDLE, 0)
}

fn set_policy(policy: libc::c_int, sched_priority: libc::c_int) -> io::Result<()> {
    // SAFETY: the call only reads the parameters, which outlive it.
    let outcome =
        unsafe { libc::sched_setscheduler(0, policy, &libc::sched_param { sched_priority }) };
    Ok(nix::Error::result(outcome).map(drop)?)
}
