//! The lock-free rings by which other threads reach a worker.

use std::any::Any;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering, fence};

use crossbeam_queue::ArrayQueue;
use ldn_engine::Handover;
use nix::sys::eventfd::{EfdFlags, EventFd};

use super::Worker;
use crate::xsk::UmemFrame;

/// Work for the poll loop. It goes back to its sender, who frees it.
pub trait Job: Any + Send {
    fn run(&mut self, worker: &mut Worker);
}

pub struct Mailbox {
    pub jobs: ArrayQueue<Box<dyn Job>>,
    pub done: ArrayQueue<Box<dyn Job>>,
    pub handovers: ArrayQueue<Handover<UmemFrame>>,
    pub doorbell: EventFd,
    asleep: AtomicBool,
}

impl Mailbox {
    pub fn new(handovers: usize) -> io::Result<Self> {
        Ok(Self {
            jobs: ArrayQueue::new(1),
            done: ArrayQueue::new(1),
            handovers: ArrayQueue::new(handovers),
            doorbell: EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?,
            asleep: AtomicBool::new(false),
        })
    }

    /// Wakes the worker, if it sleeps, to see what was just posted.
    pub fn ring(&self) {
        // With the fence in `fall_asleep`: either we see it asleep, or it sees what we posted.
        fence(Ordering::SeqCst);
        if self.asleep.load(Ordering::Relaxed) {
            let _ = self.doorbell.write(1);
        }
    }

    /// Returns false if there is new mail, and the worker must stay awake.
    pub fn fall_asleep(&self, knows_of_job: bool) -> bool {
        self.asleep.store(true, Ordering::Relaxed);
        fence(Ordering::SeqCst);
        self.handovers.is_empty() && (knows_of_job || self.jobs.is_empty())
    }

    pub fn wake_up(&self) {
        self.asleep.store(false, Ordering::Relaxed);
    }
}
