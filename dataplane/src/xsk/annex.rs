//! A small UMEM for one receive queue alone.
//!
//! For each socket the kernel keeps some 150 bytes on every buffer of its UMEM. If all queues shared
//! one, which grows with their number, that would grow with the square. So a port's later queues
//! receive into buffers of their own, and each frame is copied from there.

use std::io;

use xsk_rs::{FillQueue, FrameDesc, Umem};

use super::memory::Memory;
use super::pool::Pool;

/// The queues of a port that need none.
pub const SHARING_QUEUES: u32 = 4;

pub struct Annex {
    pub umem: Umem,
    /// The buffers that are not in the rings. It never grows.
    idle: Vec<FrameDesc>,
    /// Frames for which the shared UMEM had no room.
    pub dropped: u64,
}

impl Annex {
    pub fn new(memory: &Memory) -> io::Result<Self> {
        let count = memory.ring_frames.try_into().map_err(io::Error::other)?;
        let (umem, idle) = Umem::new(memory.layout, count, false).map_err(io::Error::other)?;
        Ok(Self { umem, idle, dropped: 0 })
    }

    /// Replaces frames from a socket's receive ring with copies that the pool has lent to that socket,
    /// and returns how many there are.
    pub fn copy_out(&mut self, pool: &mut Pool, socket: u16, frames: &mut [FrameDesc]) -> usize {
        let mut count = 0;
        for index in 0..frames.len() {
            let own = frames[index];
            // SAFETY: the receive ring has just given up this frame of this UMEM.
            match pool.lend_copy(socket, unsafe { self.umem.data(&own) }.contents()) {
                Some(copy) => (frames[count], count) = (copy, count + 1),
                None => self.dropped += 1,
            }
            if self.idle.len() < self.idle.capacity() {
                self.idle.push(own);
            }
        }
        count
    }

    pub fn refill(&mut self, fill: &mut FillQueue) {
        if !self.idle.is_empty() {
            let room = fill.nb_free(self.idle.len() as u32) as usize;
            let kept = self.idle.len().saturating_sub(room);
            // SAFETY: the frames are of the ring's UMEM, and nothing else refers to them.
            let taken = unsafe { fill.produce(&self.idle[kept..]) };
            self.idle.truncate(self.idle.len() - taken);
        }
    }
}
