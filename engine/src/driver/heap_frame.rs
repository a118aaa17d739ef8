//! A frame in ordinary memory, for drivers that have no packet buffers of their own.

use super::Frame;

/// What AF_XDP leaves in front of a packet.
const HEADROOM: usize = 256;

/// A frame on the heap.
#[derive(Debug)]
pub struct HeapFrame {
    buffer: Vec<u8>,
    start: usize,
}

impl HeapFrame {
    /// A copy of `bytes`.
    pub fn new(bytes: &[u8]) -> Self {
        let mut frame = Self { buffer: Vec::with_capacity(HEADROOM + bytes.len()), start: 0 };
        frame.refill(bytes);
        frame
    }

    /// Replaces the contents, keeping the memory.
    pub fn refill(&mut self, bytes: &[u8]) {
        self.buffer.resize(HEADROOM, 0);
        self.buffer.extend_from_slice(bytes);
        self.start = HEADROOM;
    }
}

impl Frame for HeapFrame {
    #[inline]
    fn bytes(&self) -> &[u8] {
        &self.buffer[self.start..]
    }

    #[inline]
    fn bytes_mut(&mut self) -> &mut [u8] {
        &mut self.buffer[self.start..]
    }

    #[inline]
    fn grow_front(&mut self, count: usize) -> bool {
        self.start.checked_sub(count).map(|start| self.start = start).is_some()
    }

    #[inline]
    fn trim_front(&mut self, count: usize) {
        self.start = (self.start + count).min(self.buffer.len());
    }

    #[inline]
    fn truncate(&mut self, length: usize) {
        self.buffer.truncate(self.start + length);
    }
}
