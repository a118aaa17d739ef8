//! A frame that takes as little memory as can be. A large plan has hundreds of thousands on their
//! way, so its speed is that of fetching them.

use std::cell::RefCell;

use ldn_api::net::PortId;
use ldn_engine::{Event, Frame, Io};

/// A buffer starts with this many bytes of notes, for what would make a tag too large.
const NOTES: usize = 3 * 8;
/// Buffers within this many bytes of each other stand in for each other.
const SIZE_STEP: usize = 32;
/// The most free buffers of one size that a thread keeps.
const SPARE: usize = 1 << 14;

thread_local! {
    /// Free buffers, by size.
    static FREE: RefCell<Vec<Vec<Box<[u8]>>>> = const { RefCell::new(Vec::new()) };
}

/// The tag is the simulator's own, and a probe has the default one.
pub struct Tagged<T> {
    buffer: Box<[u8]>,
    start: u16,
    end: u16,
    pub tag: T,
    /// The packets whose bytes a packed frame holds, for the sake of their tags and notes.
    packets: Option<Box<Packets<T>>>,
}

struct Packets<T>(Vec<Tagged<T>>);

impl<T: Copy + Default> Tagged<T> {
    /// A frame of `length` bytes of any value, with `headroom` before it.
    #[inline]
    pub fn new(headroom: usize, length: usize) -> Self {
        let (start, end) = (NOTES + headroom, NOTES + headroom + length);
        let steps = end.div_ceil(SIZE_STEP);
        let spare = FREE.with_borrow_mut(|free| free.get_mut(steps)?.pop());
        let buffer = spare.unwrap_or_else(|| vec![0; steps * SIZE_STEP].into());
        Self { buffer, start: start as u16, end: end as u16, tag: T::default(), packets: None }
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

    fn copy(&self) -> Self {
        let mut buffer = Self::new(0, self.buffer.len() - NOTES).buffer;
        buffer.copy_from_slice(&self.buffer);
        Self { buffer, packets: None, ..*self }
    }

    pub fn is_packed(&self) -> bool {
        self.packets.is_some()
    }

    /// Those in a packed frame, or else itself.
    #[inline]
    pub fn packets(&mut self) -> &mut [Self] {
        match self {
            Self { packets: Some(packets), .. } => &mut packets.0,
            alone => std::slice::from_mut(alone),
        }
    }

    #[inline]
    pub fn length(&self) -> u64 {
        (self.end - self.start).into()
    }

    #[inline]
    pub fn note(&self, index: usize) -> u64 {
        u64::from_ne_bytes(self.buffer.as_chunks().0[index])
    }

    #[inline]
    pub fn notes(&mut self) -> &mut [[u8; 8]] {
        self.buffer[..NOTES].as_chunks_mut().0
    }
}

impl<T> Frame for Tagged<T> {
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

/// What an engine has sent and reported, until its simulator takes it. Nothing is ever refused.
#[derive(Default)]
pub struct Outbox<T> {
    pub sent: Vec<(PortId, Tagged<T>)>,
    pub events: Vec<Event>,
}

impl<T: Copy + Default> Io for Outbox<T> {
    type Frame = Tagged<T>;

    fn allocate(&mut self, length: usize) -> Option<Tagged<T>> {
        Some(Tagged::new(SIZE_STEP, length))
    }

    fn duplicate(&mut self, frame: &Tagged<T>) -> Option<Tagged<T>> {
        Some(frame.copy())
    }

    fn enlarge(&mut self, frame: &Tagged<T>, count: usize) -> Option<Tagged<T>> {
        let mut copy = Tagged { tag: frame.tag, ..Tagged::new(0, count + frame.bytes().len()) };
        copy.buffer[..NOTES].copy_from_slice(&frame.buffer[..NOTES]);
        copy.bytes_mut()[count..].copy_from_slice(frame.bytes());
        Some(copy)
    }

    #[inline]
    fn release(&mut self, frame: Tagged<T>) {
        frame.recycle();
    }

    #[inline]
    fn send(&mut self, port: PortId, frame: Tagged<T>) -> Result<(), Tagged<T>> {
        self.sent.push((port, frame));
        Ok(())
    }

    fn packed(&mut self, _: PortId, packet: Tagged<T>, whole: &mut Tagged<T>) {
        whole.packets.get_or_insert_with(|| Box::new(Packets(Vec::new()))).0.push(packet);
    }

    fn unpacked(&mut self, _: PortId, (whole, index): (&Tagged<T>, usize), packet: &mut Tagged<T>) {
        if let Some(sent) = whole.packets.as_ref().and_then(|it| it.0.get(index)) {
            packet.tag = sent.tag;
            packet.buffer[..NOTES].copy_from_slice(&sent.buffer[..NOTES]);
        }
    }

    fn report(&mut self, event: Event) {
        self.events.push(event);
    }
}
