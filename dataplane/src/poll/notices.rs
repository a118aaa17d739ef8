//! What workers leave for the main thread: events to log, and packets that need an answer.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::{AtomicU64, Ordering};

use crossbeam_queue::ArrayQueue;
use ldn_engine::{Event, Trouble};
use nix::sys::eventfd::{EfdFlags, EventFd};

/// The bytes of a packet that an ICMP error quotes.
const QUOTE: usize = 128;

/// The start of a dropped packet, and what it needs.
pub struct Notice {
    pub trouble: Trouble,
    length: usize,
    bytes: [u8; QUOTE],
}

impl Notice {
    pub fn packet(&self) -> &[u8] {
        &self.bytes[..self.length]
    }
}

/// The rings are short, and the main thread empties them at a limited pace. That limits the rate
/// of log lines and of ICMP errors. The packets behind them are counted regardless.
pub struct Notices {
    pub events: ArrayQueue<Event>,
    pub troubles: ArrayQueue<Notice>,
    /// Events that found no room.
    unposted: AtomicU64,
    doorbell: EventFd,
}

impl Notices {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            events: ArrayQueue::new(256),
            troubles: ArrayQueue::new(16),
            unposted: AtomicU64::new(0),
            doorbell: EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?,
        })
    }

    /// These two return false if there was no room.
    pub(super) fn post_event(&self, event: Event) -> bool {
        self.events.push(event).map_err(|_| self.unposted.fetch_add(1, Ordering::Relaxed)).is_ok()
    }

    pub(super) fn post_trouble(&self, trouble: Trouble, packet: &[u8]) -> bool {
        let mut notice = Notice { trouble, length: packet.len().min(QUOTE), bytes: [0; QUOTE] };
        notice.bytes[..notice.length].copy_from_slice(&packet[..notice.length]);
        self.troubles.push(notice).is_ok()
    }

    pub(super) fn ring(&self) {
        let _ = self.doorbell.write(1);
    }

    pub fn take_unposted(&self) -> u64 {
        self.unposted.swap(0, Ordering::Relaxed)
    }

    /// Call this before emptying the rings.
    pub fn acknowledge(&self) {
        let _ = self.doorbell.read();
    }
}

impl AsFd for Notices {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.doorbell.as_fd()
    }
}
