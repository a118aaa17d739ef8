//! Signals, time, CPUs and other programs.

use std::io::Write;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::ScopedJoinHandle;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use ldn_api::units::Nanos;
use ldn_host::clock::now;
use ldn_host::thread;
use nix::sys::prctl;
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};
use nix::unistd::Pid;

static INTERRUPTED: AtomicBool = AtomicBool::new(false);

/// Turns Ctrl-C and its like into errors from the waiting functions, so that destructors run.
pub fn catch_interrupts() -> Result<()> {
    extern "C" fn note(_: libc::c_int) {
        INTERRUPTED.store(true, Ordering::Relaxed);
    }
    let action = SigAction::new(SigHandler::Handler(note), SaFlags::SA_RESTART, SigSet::empty());
    for signal in [Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP] {
        // SAFETY: the handler only stores to an atomic.
        unsafe { sigaction(signal, &action) }?;
    }
    Ok(())
}

pub fn check_interrupt() -> Result<()> {
    ensure!(!INTERRUPTED.load(Ordering::Relaxed), "interrupted");
    Ok(())
}

pub fn pause_until(time: Nanos) -> Result<()> {
    while let left @ 1.. = time.0.saturating_sub(now().0) {
        check_interrupt()?;
        std::thread::sleep(Duration::from_nanos(left.min(100_000_000)));
    }
    check_interrupt()
}

pub fn pause(time: Duration) -> Result<()> {
    pause_until(now() + Nanos(time.as_nanos() as u64))
}

/// A thread's result. Its panic becomes ours.
pub fn join<T>(thread: ScopedJoinHandle<T>) -> T {
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

/// Runs `work` on a thread that is pinned to `cpu`.
pub fn on_cpu<T: Send>(cpu: usize, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    std::thread::scope(|scope| {
        join(scope.spawn(|| {
            thread::pin(&[cpu])?;
            work()
        }))
    })
}

/// The memory that a process has in use.
pub fn resident_bytes(pid: Pid) -> Result<u64> {
    let usage = std::fs::read_to_string(format!("/proc/{pid}/smaps_rollup"))?;
    let size = usage.lines().find_map(|line| line.strip_prefix("Rss:")?.strip_suffix("kB"));
    Ok(size.context("the process has no memory")?.trim().parse::<u64>()? << 10)
}

pub fn may_use_real_time() -> bool {
    std::thread::scope(|scope| join(scope.spawn(|| thread::run_first(1).is_ok())))
}

/// Makes this thread's sleeps exact, and keeps it off the routers' CPU, as far as it may.
pub fn become_punctual() {
    let _ = thread::sleep_exactly().and_then(|()| thread::pin(&thread::cpus()?[..1]));
}

/// Spins at the lowest priority. A CPU that never idles wakes its sleepers on time.
pub fn keep_awake(cpu: usize) -> Result<()> {
    thread::pin(&[cpu])?;
    thread::run_last()?;
    loop {
        std::hint::spin_loop();
    }
}

/// One of our other programs: the one beside this program, or else the one on the PATH.
pub fn sibling(name: &str) -> PathBuf {
    let beside = std::env::current_exe().ok().map(|own| own.with_file_name(name));
    beside.filter(|path| path.exists()).unwrap_or_else(|| name.into())
}

/// Starts a process out of the terminal's reach. Unless it is `lasting`, it dies with this thread.
pub fn spawn(command: &mut Command, lasting: bool) -> Result<Child> {
    let detach = move || {
        nix::unistd::setsid()?;
        Ok(prctl::set_pdeathsig((!lasting).then_some(Signal::SIGTERM))?)
    };
    // SAFETY: both system calls are safe between fork and exec, and nothing is allocated.
    unsafe { command.pre_exec(detach) };
    command.stdin(Stdio::null()).spawn().with_context(|| cannot_run(command))
}

/// Runs a program to its end, and returns what it printed.
pub fn run(command: &mut Command, input: &str) -> Result<String> {
    // In a group of its own, so that Ctrl-C cannot cut a clean-up short.
    command.process_group(0).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().with_context(|| cannot_run(command))?;
    // A program that stops reading early says why below.
    let _ = child.stdin.take().map(|mut stdin| writeln!(stdin, "{input}"));
    let output = child.wait_with_output()?;
    ensure!(
        output.status.success(),
        "{command:?} failed: {}",
        String::from_utf8_lossy(&output.stderr).trim()
    );
    Ok(String::from_utf8_lossy(&output.stdout).into())
}

fn cannot_run(command: &Command) -> String {
    format!(
        "cannot run {}; scripts/setup installs what the lab needs",
        command.get_program().display()
    )
}
