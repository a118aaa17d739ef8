//! A frame that takes as little memory as can be. A large plan has hundreds of thousands on their
//! way, so its speed is that of fetching them.

use ldn_api::units::Nanos;
use ldn_engine::Frame;

/// A buffer starts with the packet's number, when it entered its ingress, and when it left that.
const NOTES: usize = 3 * 8;
/// Buffers within this many bytes of each other stand in for each other.
const SIZE_STEP: usize = 32;
const NO_FLOW: u32 = u32::MAX;
/// Set beside the flow's number once a router has sent the packet.
const HAS_LEFT: u32 = 1 << 31;

pub struct Parcel {
    buffer: Box<[u8]>,
    start: u16,
    end: u16,
    flow: u32,
}

impl Parcel {
    /// Absent on a probe.
    #[inline]
    pub fn flow(&self) -> Option<usize> {
        (self.flow != NO_FLOW).then_some((self.flow & !HAS_LEFT) as usize)
    }

    #[inline]
    fn notes(&mut self) -> &mut [[u8; 8]] {
        self.buffer[..NOTES].as_chunks_mut().0
    }

    #[inline]
    pub fn note(&mut self, sequence: u64, entered: Nanos) {
        self.notes().copy_from_slice(&[sequence, entered.0, 0].map(u64::to_ne_bytes));
    }

    /// Notes that a router sends it, if that is the first.
    #[inline]
    pub fn leave(&mut self, now: Nanos) {
        if self.flow & HAS_LEFT == 0 {
            self.flow |= HAS_LEFT;
            self.notes()[2] = now.0.to_ne_bytes();
        }
    }

    #[inline]
    pub fn history(&self) -> (u64, Nanos, Nanos) {
        let word = |index: usize| u64::from_ne_bytes(self.buffer.as_chunks().0[index]);
        (word(0), Nanos(word(1)), Nanos(word(2)))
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

/// Free buffers, by size.
#[derive(Default)]
pub struct Parcels(Vec<Vec<Box<[u8]>>>);

impl Parcels {
    /// A frame of `length` bytes of any value, with `headroom` before it.
    #[inline]
    pub fn make(&mut self, headroom: usize, length: usize, flow: Option<usize>) -> Parcel {
        let (start, end) = (NOTES + headroom, NOTES + headroom + length);
        let steps = end.div_ceil(SIZE_STEP);
        let buffer = self
            .0
            .get_mut(steps)
            .and_then(Vec::pop)
            .unwrap_or_else(|| vec![0; steps * SIZE_STEP].into());
        Parcel {
            buffer,
            start: start as u16,
            end: end as u16,
            flow: flow.map_or(NO_FLOW, |flow| flow as u32),
        }
    }

    #[inline]
    pub fn recycle(&mut self, Parcel { buffer, .. }: Parcel) {
        let steps = buffer.len() / SIZE_STEP;
        if steps >= self.0.len() {
            self.0.resize_with(steps + 1, Vec::new);
        }
        self.0[steps].push(buffer);
    }
}
