//! The UMEM that all ports share, and the frames in it.

use std::ptr::NonNull;

use anyhow::{Context, Result};
use crossbeam_queue::ArrayQueue;
use ldn_engine::Frame;
use xsk_rs::config::UmemConfig;
use xsk_rs::{FrameDesc, Umem};

/// What the kernel leaves in front of a received packet.
const HEADROOM: usize = 256;
/// The stamp and an Ethernet header with two VLAN tags.
const FRAMING: usize = ldn_ebpf::Stamp::SIZE + 22;
/// A worker keeps about this many free frames to itself.
const CACHE: usize = 256;
/// In [`Pool::holders`], a frame that no socket has.
const NOBODY: u16 = u16::MAX;

/// The packet buffers of a router.
pub struct Memory {
    pub(super) umem: Umem,
    pub(super) ring_frames: u32,
    descriptors: Vec<FrameDesc>,
    /// The address of the first buffer.
    base: usize,
    /// A buffer has 2^shift bytes.
    shift: u32,
    /// Free frames that no worker has taken.
    spare: ArrayQueue<u32>,
}

impl Memory {
    /// The frames that a worker needs besides those in queues and receive rings.
    pub const FRAMES_PER_WORKER: usize = 4 * CACHE;

    pub fn new(frames: usize, mtu: u32, ring_frames: u32) -> Result<Self> {
        let size = (HEADROOM + FRAMING + mtu as usize).next_power_of_two().clamp(2_048, 4_096);
        let config = UmemConfig::builder()
            .frame_size((size as u32).try_into()?)
            .fill_queue_size(ring_frames.try_into()?)
            .comp_queue_size(ring_frames.try_into()?)
            .build()?;
        let count = u32::try_from(frames)?.try_into()?;
        // Huge pages are there only if the operator has set some aside.
        let (umem, descriptors) = Umem::new(config, count, true)
            .or_else(|_| Umem::new(config, count, false))
            .with_context(|| {
                format!("cannot register {} MiB of packet buffers; ldnd needs CAP_NET_RAW and CAP_IPC_LOCK", (frames * size) >> 20)
            })?;
        // SAFETY: the descriptor is of this UMEM, and nothing else uses its frame yet.
        let first = unsafe { umem.data(&descriptors[0]) }.contents().as_ptr();
        let base = first.expose_provenance() - descriptors[0].addr();
        let spare = ArrayQueue::new(frames);
        (0..frames as u32).for_each(|index| _ = spare.push(index));
        Ok(Self { umem, ring_frames, descriptors, base, shift: size.ilog2(), spare })
    }

    pub fn frames(&self) -> usize {
        self.descriptors.len()
    }

    pub fn spare(&self) -> usize {
        self.spare.len()
    }

    /// The largest MTU that the buffers hold.
    pub fn mtu(&self) -> u32 {
        ((1 << self.shift) - HEADROOM - FRAMING) as u32
    }
}

/// The sole handle to one buffer.
#[derive(Debug)]
pub struct UmemFrame {
    start: NonNull<u8>,
    length: u32,
    /// The bytes of the buffer before `start`.
    room: u32,
}

// SAFETY: a frame is the only way to its buffer, and the buffer lives as long as the process.
unsafe impl Send for UmemFrame {}

impl Frame for UmemFrame {
    #[inline]
    fn bytes(&self) -> &[u8] {
        // SAFETY: the range lies within the buffer, which only this frame refers to.
        unsafe { std::slice::from_raw_parts(self.start.as_ptr(), self.length as usize) }
    }

    #[inline]
    fn bytes_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `bytes`.
        unsafe { std::slice::from_raw_parts_mut(self.start.as_ptr(), self.length as usize) }
    }

    #[inline]
    fn grow_front(&mut self, count: usize) -> bool {
        if count > self.room as usize {
            return false;
        }
        // SAFETY: `room` bytes of the buffer lie before `start`.
        self.start = unsafe { self.start.sub(count) };
        (self.room, self.length) = (self.room - count as u32, self.length + count as u32);
        true
    }

    #[inline]
    fn trim_front(&mut self, count: usize) {
        let count = count.min(self.length as usize);
        // SAFETY: `length` bytes of the buffer lie after `start`.
        self.start = unsafe { self.start.add(count) };
        (self.room, self.length) = (self.room + count as u32, self.length - count as u32);
    }

    #[inline]
    fn truncate(&mut self, length: usize) {
        self.length = length.min(self.length as usize) as u32;
    }
}

/// One worker's free frames, and its record of which socket has which frame.
pub struct Pool {
    memory: &'static Memory,
    /// Last in, first out, so that a frame is reused while it is in the cache.
    free: Vec<u32>,
    /// A closed socket returns nothing, so this is the only way to get its frames back.
    holders: Vec<u16>,
}

impl Pool {
    pub fn new(memory: &'static Memory) -> Self {
        let frames = memory.frames();
        Self { memory, free: Vec::with_capacity(frames), holders: vec![NOBODY; frames] }
    }

    pub fn len(&self) -> usize {
        self.free.len()
    }

    #[inline]
    fn take(&mut self) -> Option<u32> {
        self.free.pop().or_else(|| self.memory.spare.pop())
    }

    #[inline]
    fn give(&mut self, index: u32) {
        // Frames drift towards the workers that send, so those must share them out again.
        if self.free.len() < 2 * CACHE || self.memory.spare.push(index).is_err() {
            self.free.push(index);
        }
    }

    /// The frame at `offset` in the UMEM, cut to the end of its buffer.
    #[inline]
    fn frame_at(&self, offset: usize, length: usize) -> Option<UmemFrame> {
        let size = 1 << self.memory.shift;
        let room = offset % size;
        let start = NonNull::new(std::ptr::with_exposed_provenance_mut(self.memory.base + offset))?;
        Some(UmemFrame { start, length: length.min(size - room) as u32, room: room as u32 })
    }

    /// A frame of `length` bytes, or of as many as a buffer holds.
    #[inline]
    pub fn allocate(&mut self, length: usize) -> Option<UmemFrame> {
        let index = self.take()?;
        self.frame_at(((index as usize) << self.memory.shift) + HEADROOM, length)
    }

    #[inline]
    fn offset(&self, frame: &UmemFrame) -> usize {
        frame.start.addr().get() - self.memory.base
    }

    #[inline]
    pub fn release(&mut self, frame: UmemFrame) {
        // A frame that was trimmed to nothing can start at the very end of its buffer.
        self.give(((self.offset(&frame) - frame.room as usize) >> self.memory.shift) as u32);
    }

    /// Takes back the frames of a socket that has been closed.
    pub fn reclaim(&mut self, socket: super::socket::Closed) {
        for index in 0..self.holders.len() {
            if self.holders[index] == socket.0 {
                self.holders[index] = NOBODY;
                self.give(index as u32);
            }
        }
    }

    /// A free frame for a socket's fill ring.
    #[inline]
    pub(super) fn lend_free(&mut self, socket: u16) -> Option<FrameDesc> {
        let index = self.take()? as usize;
        self.holders[index] = socket;
        Some(self.memory.descriptors[index])
    }

    /// Gives a frame up to a socket's transmit ring, as its offset and length.
    #[inline]
    pub(super) fn lend(&mut self, socket: u16, frame: UmemFrame) -> (u64, u32) {
        let offset = self.offset(&frame);
        self.holders[(offset - frame.room as usize) >> self.memory.shift] = socket;
        (offset as u64, frame.length)
    }

    /// The frame that a socket's receive or completion ring has returned.
    #[inline]
    pub(super) fn take_back(&mut self, socket: u16, descriptor: &FrameDesc) -> Option<UmemFrame> {
        let holder = self.holders.get_mut(descriptor.addr() >> self.memory.shift)?;
        // A driver that returned a frame twice must not get us two handles to it.
        if *holder != socket {
            return None;
        }
        *holder = NOBODY;
        self.frame_at(descriptor.addr(), descriptor.lengths().data())
    }
}
