//! A frame in a buffer of the UMEM. `ldn-lab bench engine` uses it from another crate, so every
//! method is `#[inline]`.

use std::ptr::NonNull;

use ldn_engine::Frame;

/// Every buffer starts at a multiple of this, so a frame's address tells the room in front of it.
pub const ALIGNMENT: usize = 2_048;

/// The sole handle to one buffer. With only two fields, it travels in registers.
#[derive(Debug)]
pub struct UmemFrame {
    start: NonNull<u8>,
    length: usize,
}

// SAFETY: a frame is the only way to its buffer, and the buffer is not tied to a thread.
unsafe impl Send for UmemFrame {}

impl UmemFrame {
    /// # Safety
    /// The bytes must lie in a buffer that starts at a multiple of [`ALIGNMENT`], and must end
    /// before its last byte. The buffer must outlive the frame, and nothing else may use it.
    #[inline]
    pub unsafe fn new(start: NonNull<u8>, length: usize) -> Self {
        Self { start, length }
    }

    /// An address within its buffer.
    #[inline]
    pub fn start(&self) -> NonNull<u8> {
        self.start
    }

    /// Starts to fetch the stamp and the headers, which another core or the card has just written.
    #[inline]
    pub(crate) fn prefetch(&self) {
        #[cfg(target_arch = "x86_64")]
        // SAFETY: every x86-64 that has AF_XDP drivers takes both, and neither can fault.
        unsafe {
            std::arch::asm!(
                "prefetcht0 [{start}]",
                // The headers will be rewritten, so take the line from its last writer at once.
                "prefetchw [{start} + 64]",
                start = in(reg) self.start.as_ptr(),
                options(nostack, readonly, preserves_flags),
            );
        }
    }

    /// Starts to fetch the rest too, for a frame that is about to be read through.
    #[inline]
    pub(crate) fn prefetch_body(&self) {
        #[cfg(target_arch = "x86_64")]
        for line in self
            .bytes()
            .chunks(64)
            .skip(2)
            .map(<[u8]>::as_ptr)
            .chain([self.bytes().as_ptr_range().end])
        {
            // SAFETY: every x86-64 has SSE, and a prefetch cannot fault.
            unsafe {
                std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(line.cast())
            };
        }
    }
}

impl Frame for UmemFrame {
    #[inline]
    fn bytes(&self) -> &[u8] {
        // SAFETY: the range lies within the buffer, which only this frame refers to.
        unsafe { std::slice::from_raw_parts(self.start.as_ptr(), self.length) }
    }

    #[inline]
    fn bytes_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `bytes`.
        unsafe { std::slice::from_raw_parts_mut(self.start.as_ptr(), self.length) }
    }

    #[inline]
    fn grow_front(&mut self, count: usize) -> bool {
        if count > self.start.addr().get() % ALIGNMENT {
            return false;
        }
        // SAFETY: the buffer starts at or before the last multiple of `ALIGNMENT`.
        self.start = unsafe { self.start.sub(count) };
        self.length += count;
        true
    }

    #[inline]
    fn trim_front(&mut self, count: usize) {
        let count = count.min(self.length);
        // SAFETY: more than `length` bytes of the buffer lie after `start`.
        self.start = unsafe { self.start.add(count) };
        self.length -= count;
    }

    #[inline]
    fn truncate(&mut self, length: usize) {
        self.length = length.min(self.length);
    }
}
