//! epoll, with a timeout finer than a millisecond.

use std::io;
use std::os::fd::{AsFd, AsRawFd};

use ldn_api::units::Nanos;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use nix::sys::time::TimeSpec;

const ERROR_PAUSE: Nanos = Nanos(50_000);

pub struct Waiter {
    epoll: Epoll,
    events: [EpollEvent; 32],
}

impl Waiter {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            epoll: Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?,
            events: [EpollEvent::empty(); 32],
        })
    }

    /// Watches `file` for input until it is closed or forgotten.
    pub fn watch(&self, file: impl AsFd, token: u64) -> nix::Result<()> {
        self.epoll.add(file, EpollEvent::new(EpollFlags::EPOLLIN, token))
    }

    /// Has input on a watched file end a wait, or not.
    pub fn heed(&self, file: impl AsFd, token: u64, is_heeded: bool) {
        let events = if is_heeded { EpollFlags::EPOLLIN } else { EpollFlags::empty() };
        // It fails only for a file that is not watched.
        let _ = self.epoll.modify(file, &mut EpollEvent::new(events, token));
    }

    pub fn forget(&self, file: impl AsFd) {
        // It fails only for a file that was not watched.
        let _ = self.epoll.delete(file);
    }

    /// Waits for input or for `timeout`, and returns the tokens of the files that have input.
    pub fn wait(&mut self, timeout: Nanos) -> impl Iterator<Item = u64> {
        let limit = TimeSpec::from_duration(timeout.into());
        // SAFETY: `EpollEvent` is a transparent `epoll_event`, the kernel writes at most the given
        // number of them, and `limit` outlives the call. There is no signal mask.
        let count = unsafe {
            libc::syscall(
                libc::SYS_epoll_pwait2,
                self.epoll.0.as_raw_fd(),
                self.events.as_mut_ptr(),
                self.events.len(),
                std::ptr::from_ref::<libc::timespec>(limit.as_ref()),
                0usize,
                0usize,
            )
        };
        // After SIGSTOP the call is interrupted, which is as good as a timeout.
        let events = &self.events[..count.max(0) as usize];
        // A TAP device that was deleted reports an error without end. Until the main thread has
        // replaced it, a worker with real-time priority must leave that thread some CPU.
        if !events.is_empty() && events.iter().all(|event| event.events() == EpollFlags::EPOLLERR) {
            std::thread::sleep(timeout.min(ERROR_PAUSE).into());
        }
        events.iter().map(EpollEvent::data)
    }
}
