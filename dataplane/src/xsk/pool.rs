//! A worker's share of the frames, and the only place where a buffer becomes a frame.

use std::io::Write;
use std::ptr::NonNull;

use ldn_api::units::Nanos;
use ldn_ebpf::Stamp;
use ldn_engine::Frame;
use xsk_rs::FrameDesc;

use super::frame::{ALIGNMENT, UmemFrame};
use super::jumbo::Jumbos;
use super::memory::{CACHE, HEADROOM, LARGEST_FRAME, Memory};

pub(super) const LEAST_FRAME: usize = 60;
/// A frame of up to this many bytes fits the smaller buffer at each of so many cache lines.
const SMALL: usize = 512;
const STAGGERS: usize = 19;
const _: () = assert!(HEADROOM + STAGGERS * 64 + SMALL <= ALIGNMENT);
/// In [`Pool::holders`], a frame that no socket has.
const NOBODY: u16 = u16::MAX;

/// One worker's free frames, and its record of which socket has which frame.
pub struct Pool {
    memory: &'static Memory,
    /// By index. Last in, first out, so that a frame is reused while it is in the cache. It never grows.
    free: Vec<u32>,
    /// A closed socket returns nothing, so this is the only way to get its frames back.
    holders: Vec<u16>,
}

impl Pool {
    /// A worker that `is_alone` keeps all its free frames to itself.
    pub fn new(memory: &'static Memory, is_alone: bool) -> Self {
        let frames = memory.frames();
        let free = Vec::with_capacity(if is_alone { frames } else { 2 * CACHE });
        Self { memory, free, holders: vec![NOBODY; frames] }
    }

    pub fn len(&self) -> usize {
        self.free.len()
    }

    #[inline]
    fn index(&self, descriptor: &FrameDesc) -> usize {
        descriptor.addr() >> self.memory.shift
    }

    #[inline]
    fn take(&mut self) -> Option<usize> {
        self.free.pop().or_else(|| self.memory.spare.pop()).map(|index| index as usize)
    }

    #[inline]
    fn give(&mut self, index: usize) {
        if self.free.len() < self.free.capacity() {
            self.free.push(index as u32);
        } else {
            // Frames drift towards the workers that send, so those must share them out again. The
            // queue has room for every frame.
            let _ = self.memory.spare.push(index as u32);
        }
    }

    /// The frame at `offset` in the UMEM, cut to fit its buffer. The caller has just taken that
    /// buffer from a free list or from a socket.
    #[inline]
    fn frame_at(&self, offset: usize, length: usize) -> Option<UmemFrame> {
        let size = 1 << self.memory.shift;
        let start = NonNull::new(std::ptr::with_exposed_provenance_mut(self.memory.base + offset))?;
        // SAFETY: the UMEM is page-aligned and lives for ever, and nothing else has the buffer.
        Some(unsafe { UmemFrame::new(start, length.min(size - 1 - offset % size)) })
    }

    /// A frame of `length` bytes, or of as many as a buffer holds.
    #[inline]
    pub fn allocate(&mut self, length: usize) -> Option<UmemFrame> {
        let index = self.take()?;
        // At one offset in every buffer, small packets would all compete for a few sets of the cache.
        let stagger = if length <= SMALL { index % STAGGERS * 64 } else { 0 };
        self.frame_at((index << self.memory.shift) + HEADROOM + stagger, length)
    }

    #[inline]
    fn offset(&self, frame: &UmemFrame) -> usize {
        frame.start().addr().get().wrapping_sub(self.memory.base)
    }

    #[inline]
    pub fn release(&mut self, frame: UmemFrame) {
        match self.offset(&frame) >> self.memory.shift {
            index if index < self.holders.len() => self.give(index),
            _ => self.release_jumbo(frame),
        }
    }

    #[cold]
    fn release_jumbo(&self, frame: UmemFrame) {
        if let Some(jumbos) = &self.memory.jumbos {
            jumbos.release(frame);
        }
    }

    #[inline]
    pub(super) fn is_jumbo(&self, frame: &UmemFrame) -> bool {
        self.offset(frame) >= self.memory.bytes()
    }

    /// A frame that `read` fills, in a jumbo buffer only if it needs one. The error says that it was
    /// read and lost, because no buffer that was free could hold it.
    pub fn read_frame(
        &mut self,
        read: impl FnOnce(&mut [u8]) -> Option<usize>,
    ) -> Option<Result<UmemFrame, ()>> {
        let mut frame = self.allocate(usize::MAX)?;
        let mut jumbo = self.memory.jumbos.as_ref().and_then(Jumbos::allocate);
        let buffer = jumbo.as_mut().unwrap_or(&mut frame).bytes_mut();
        // One that fills its buffer has been cut off.
        let length =
            read(buffer).map(|length| Some(length).filter(|&it| it < buffer.len()).ok_or(()));
        if let Some(mut jumbo) = jumbo {
            match length {
                Some(Ok(length @ ..=LARGEST_FRAME)) => {
                    frame.bytes_mut()[..length].copy_from_slice(&jumbo.bytes()[..length]);
                }
                _ => std::mem::swap(&mut frame, &mut jumbo),
            }
            self.release(jumbo);
        }
        if let Some(Ok(length)) = length {
            frame.truncate(length);
            return Some(Ok(frame));
        }
        self.release(frame);
        length.map(|_| Err(()))
    }

    /// Lengthens a frame with zeros to the least that Ethernet carries.
    #[cold]
    pub(super) fn pad(&self, frame: UmemFrame) -> UmemFrame {
        let length = frame.bytes().len();
        let Some(mut padded) = self.frame_at(self.offset(&frame), LEAST_FRAME) else {
            return frame;
        };
        padded.bytes_mut().iter_mut().skip(length).for_each(|byte| *byte = 0);
        padded
    }

    /// Takes back the frames of a socket that has been closed.
    pub fn reclaim(&mut self, socket: super::socket::Closed) {
        for index in 0..self.holders.len() {
            if self.holders[index] == socket.0 {
                self.holders[index] = NOBODY;
                self.give(index);
            }
        }
    }

    /// A free frame for a socket's fill ring.
    #[inline]
    pub(super) fn lend_free(&mut self, socket: u16) -> Option<FrameDesc> {
        let index = self.take()?;
        self.holders[index] = socket;
        Some(self.memory.descriptors[index])
    }

    /// A copy of a frame, as if a socket's receive ring had just given it.
    pub(super) fn lend_copy(&mut self, socket: u16, bytes: &[u8]) -> Option<FrameDesc> {
        let lent = self.lend_free(socket)?;
        let mut copy = self.memory.descriptors[self.index(&lent)];
        // SAFETY: the descriptor is of this UMEM, and its frame was free.
        let mut data = unsafe { self.memory.umem.data_mut(&mut copy) };
        // It comes from a buffer of the same size. Cut short, it would count as malformed.
        let _ = data.cursor().write(bytes);
        Some(copy)
    }

    /// Gives a frame up to a socket's transmit ring, as its offset and length.
    #[inline]
    pub(super) fn lend(&mut self, socket: u16, frame: UmemFrame) -> (u64, u32) {
        let offset = self.offset(&frame);
        self.holders[offset >> self.memory.shift] = socket;
        (offset as u64, frame.bytes().len() as u32)
    }

    /// Notes that a socket has returned a frame. A driver that returned one twice must not get us
    /// two handles to it.
    #[inline]
    fn sign_for(&mut self, socket: u16, descriptor: &FrameDesc) -> Option<()> {
        let index = self.index(descriptor);
        self.holders
            .get_mut(index)
            .filter(|holder| **holder == socket)
            .map(|holder| *holder = NOBODY)
    }

    /// The frame from a socket's receive ring.
    #[inline]
    pub(super) fn receive(&mut self, socket: u16, descriptor: &FrameDesc) -> Option<UmemFrame> {
        self.sign_for(socket, descriptor)?;
        self.frame_at(descriptor.addr(), descriptor.lengths().data())
    }

    /// A passing look at a frame from a socket's receive ring, which remains that socket's.
    #[inline]
    fn glance<T>(
        &self,
        socket: u16,
        descriptor: &FrameDesc,
        look: impl FnOnce(&UmemFrame) -> T,
    ) -> Option<T> {
        self.holders.get(self.index(descriptor)).filter(|holder| **holder == socket)?;
        self.frame_at(descriptor.addr(), descriptor.lengths().data()).as_ref().map(look)
    }

    #[inline]
    pub(super) fn prefetch(&self, socket: u16, descriptor: &FrameDesc) {
        self.glance(socket, descriptor, UmemFrame::prefetch);
    }

    /// The time in the stamp of a frame from a socket's receive ring.
    #[inline]
    pub(super) fn arrival(&self, socket: u16, descriptor: &FrameDesc) -> Nanos {
        let stamp = self.glance(socket, descriptor, |frame| Stamp::parse(frame.bytes()));
        stamp.flatten().map_or(Nanos(0), |stamp| stamp.arrived)
    }

    /// Frees the frame from a socket's completion ring.
    #[inline]
    pub(super) fn complete(&mut self, socket: u16, descriptor: &FrameDesc) {
        if self.sign_for(socket, descriptor).is_some() {
            self.give(self.index(descriptor));
        }
    }
}
