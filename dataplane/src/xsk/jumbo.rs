//! Buffers for the kernel's frames that are too large for the UMEM. They leave by a packet socket.

use std::ptr::NonNull;

use crossbeam_queue::ArrayQueue;
use ldn_api::limits;

use super::frame::{ALIGNMENT, UmemFrame};

/// The largest MTU, and room for its headers.
const SIZE: usize = (limits::MTU as usize + 64).next_multiple_of(ALIGNMENT);

pub struct Jumbos {
    /// The address of the first buffer.
    base: usize,
    free: ArrayQueue<u32>,
}

impl Jumbos {
    /// They live for ever. `count` is at least 1.
    pub fn new(count: usize) -> Self {
        let bytes = vec![0u8; count * SIZE + ALIGNMENT].leak();
        let free = ArrayQueue::new(count);
        (0..count as u32).for_each(|index| _ = free.push(index));
        Self { base: bytes.as_mut_ptr().expose_provenance().next_multiple_of(ALIGNMENT), free }
    }

    /// How many there are, and how many are free.
    pub fn counts(&self) -> (usize, usize) {
        (self.free.capacity(), self.free.len())
    }

    /// A frame that fills a buffer.
    pub fn allocate(&self) -> Option<UmemFrame> {
        let address = self.base + self.free.pop()? as usize * SIZE;
        let start = NonNull::new(std::ptr::with_exposed_provenance_mut(address))?;
        // SAFETY: the buffer is aligned and lives for ever, and was in the free list.
        Some(unsafe { UmemFrame::new(start, SIZE - 1) })
    }

    /// Takes back a frame that [`Self::allocate`] gave.
    pub fn release(&self, frame: UmemFrame) {
        let _ = self.free.push(((frame.start().addr().get() - self.base) / SIZE) as u32);
    }
}
