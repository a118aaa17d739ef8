//! A frame that takes as little memory as can be. A large plan has hundreds of thousands on their
//! way, so its speed is that of fetching them.

use std::cell::RefCell;

use ldn_api::units::Nanos;
use ldn_engine::Frame;

/// A buffer starts with the packet's number and its egress, when it entered its ingress, and when
/// it left that.
const NOTES: usize = 3 * 8;
/// Buffers within this many bytes of each other stand in for each other.
const SIZE_STEP: usize = 32;
/// The most free buffers of one size that a thread keeps.
const SPARE: usize = 1 << 14;

/// The parts of [`Parcel::marks`].
const RECEIVER: u32 = (1 << 28) - 1;
const IS_CONSTANT: u32 = 1 << 28;
const IS_FLOW: u32 = 1 << 29;
const IS_CYCLIC: u32 = 1 << 30;
const HAS_LEFT: u32 = 1 << 31;

thread_local! {
    /// Free buffers, by size.
    static FREE: RefCell<Vec<Vec<Box<[u8]>>>> = const { RefCell::new(Vec::new()) };
}

/// Where a flow's packet should end up.
#[derive(Clone, Copy)]
pub struct Address {
    pub router: usize,
    pub receiver: usize,
    pub is_cyclic: bool,
    pub is_constant: bool,
}

pub struct Parcel {
    buffer: Box<[u8]>,
    start: u16,
    end: u16,
    marks: u32,
}

impl Parcel {
    /// A frame of `length` bytes of any value, with `headroom` before it.
    #[inline]
    pub fn new(headroom: usize, length: usize) -> Self {
        let (start, end) = (NOTES + headroom, NOTES + headroom + length);
        let steps = end.div_ceil(SIZE_STEP);
        let spare = FREE.with_borrow_mut(|free| free.get_mut(steps)?.pop());
        let buffer = spare.unwrap_or_else(|| vec![0; steps * SIZE_STEP].into());
        Self { buffer, start: start as u16, end: end as u16, marks: 0 }
    }

    #[inline]
    pub fn recycle(self) {
        let steps = self.buffer.len() / SIZE_STEP;
        FREE.with_borrow_mut(|free| {
            if steps >= free.len() {
                free.resize_with(steps + 1, Vec::new);
            }
            if free[steps].len() < SPARE {
                free[steps].push(self.buffer);
            }
        });
    }

    /// Makes it a packet of a flow.
    #[inline]
    pub fn address(&mut self, to: Address, sequence: u64, entered: Nanos) {
        self.marks = to.receiver as u32
            | IS_FLOW
            | (u32::from(to.is_cyclic) * IS_CYCLIC)
            | (u32::from(to.is_constant) * IS_CONSTANT);
        self.notes().copy_from_slice(
            &[sequence << 16 | to.router as u64, entered.0, 0].map(u64::to_ne_bytes),
        );
    }

    /// Otherwise it is a probe.
    #[inline]
    pub fn is_flow(&self) -> bool {
        self.marks & IS_FLOW != 0
    }

    /// Whether it must fit its cycle. One of constant latency leaves its edge port at any time.
    #[inline]
    pub fn is_gated(&self, on_edge_port: bool) -> bool {
        self.marks & IS_CYCLIC != 0 && !(on_edge_port && self.marks & IS_CONSTANT != 0)
    }

    /// Its receiver's place, if that is at this router.
    #[inline]
    pub fn receiver_at(&self, router: usize) -> Option<usize> {
        (self.word(0) as u16 == router as u16).then_some((self.marks & RECEIVER) as usize)
    }

    #[inline]
    fn word(&self, index: usize) -> u64 {
        u64::from_ne_bytes(self.buffer.as_chunks().0[index])
    }

    #[inline]
    fn notes(&mut self) -> &mut [[u8; 8]] {
        self.buffer[..NOTES].as_chunks_mut().0
    }

    /// Notes that a router sends it, if that is the first.
    #[inline]
    pub fn leave(&mut self, now: Nanos) {
        if self.marks & HAS_LEFT == 0 {
            self.marks |= HAS_LEFT;
            self.notes()[2] = now.0.to_ne_bytes();
        }
    }

    #[inline]
    pub fn history(&self) -> (u64, Nanos, Nanos) {
        (self.word(0) >> 16, Nanos(self.word(1)), Nanos(self.word(2)))
    }

    pub fn copy(&self) -> Self {
        Self { buffer: self.buffer.clone(), ..*self }
    }
}

impl Frame for Parcel {
    #[inline]
    fn bytes(&self) -> &[u8] {
        &self.buffer[self.start.into()..self.end.into()]
    }

    #[inline]
    fn bytes_mut(&mut self) -> &mut [u8] {
        &mut self.buffer[self.start.into()..self.end.into()]
    }

    #[inline]
    fn grow_front(&mut self, count: usize) -> bool {
        let has_room = usize::from(self.start) >= NOTES + count;
        self.start -= if has_room { count as u16 } else { 0 };
        has_room
    }

    #[inline]
    fn trim_front(&mut self, count: usize) {
        self.start += count.min((self.end - self.start).into()) as u16;
    }

    #[inline]
    fn truncate(&mut self, length: usize) {
        self.end = self.start + length.min((self.end - self.start).into()) as u16;
    }
}
