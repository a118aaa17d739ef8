//! The waiting packets of all ports, threaded into FIFOs without allocation.

use ldn_api::counters::DropReason;
use ldn_api::limits;

const NONE: u32 = u32::MAX;

/// What the scheduler knows of a waiting packet without touching its bytes. It is one word,
/// because a structure that is written in parts and copied whole stalls the processor.
#[derive(Clone, Copy, Debug, Default)]
pub struct Ticket(u64);

impl Ticket {
    const OWED: u64 = 1 << 16;
    const LATE: u64 = 1 << 17;

    #[inline(always)]
    pub fn cyclic(wire: u16, owed: bool, late: bool) -> Self {
        Self(u64::from(wire) + u64::from(owed) * Self::OWED + u64::from(late) * Self::LATE)
    }

    pub fn stamped(wire: u16, stamp: u32) -> Self {
        Self(u64::from(wire) | u64::from(stamp) << 32)
    }

    /// Line time, in bytes.
    #[inline(always)]
    pub fn wire(self) -> u16 {
        self.0 as u16
    }

    /// The port must send it. Otherwise it gets only the room that such packets leave.
    #[inline(always)]
    pub fn is_owed(self) -> bool {
        self.0 & Self::OWED != 0
    }

    /// It carries the late mark.
    #[inline(always)]
    pub fn is_late(self) -> bool {
        self.0 & Self::LATE != 0
    }

    /// Owed, and not marked.
    #[inline(always)]
    pub fn is_ordinary(self) -> bool {
        self.0 & (Self::OWED | Self::LATE) == Self::OWED
    }

    /// The low bits of the cycle in which a best-effort packet was queued, or of the time at which
    /// a budget runs out.
    pub fn stamp(self) -> u32 {
        (self.0 >> 32) as u32
    }
}

struct Node<F> {
    frame: Option<F>,
    ticket: Ticket,
    next: u32,
}

/// The two ends of a list in a [`Store`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Fifo {
    head: u32,
    tail: u32,
}

impl Fifo {
    pub const EMPTY: Self = Self { head: NONE, tail: NONE };

    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.head == NONE
    }
}

/// A fixed number of places. Each is on the free list or in exactly one FIFO.
pub struct Store<F> {
    nodes: Vec<Node<F>>,
    free: u32,
    used: usize,
    /// Each number of eighths of the places.
    marks: [usize; 9],
}

impl<F> Store<F> {
    pub fn new(capacity: usize) -> Self {
        let node = |next| Node { frame: None, ticket: Ticket::default(), next };
        let marks = std::array::from_fn(|eighths| capacity * eighths / 8);
        Self { nodes: (1..=capacity as u32).map(node).collect(), free: 0, used: 0, marks }
    }

    pub fn len(&self) -> usize {
        self.used
    }

    /// Whether fewer than `eighths` of the places are taken. Each class stops at a mark of its
    /// own, so that a lower class never takes the last place from a higher one.
    #[inline(always)]
    pub fn is_below(&self, eighths: usize) -> bool {
        self.used < self.marks[eighths]
    }

    /// The free places that no envelope has a claim on, if there are any.
    #[inline]
    pub fn unclaimed(&self) -> Result<usize, DropReason> {
        let free = self.marks[limits::UNCLAIMED_EIGHTHS].saturating_sub(self.used);
        Some(free).filter(|&free| free > 0).ok_or(DropReason::QueueFull)
    }

    /// Reads the first `places` in order. Those are the ones in use, if no more have ever been.
    pub fn touch(&self, places: usize) {
        std::hint::black_box(self.nodes.iter().take(places).fold(0, |sum, node| sum ^ node.next));
    }

    /// Appends a packet. The caller has checked [`Self::is_below`].
    #[inline(always)]
    pub fn push(&mut self, fifo: &mut Fifo, frame: F, ticket: Ticket) {
        let index = self.free;
        let node = &mut self.nodes[index as usize];
        self.free = node.next;
        *node = Node { frame: Some(frame), ticket, next: NONE };
        match self.nodes.get_mut(fifo.tail as usize) {
            Some(tail) => tail.next = index,
            None => fifo.head = index,
        }
        fifo.tail = index;
        self.used += 1;
    }

    #[inline(always)]
    pub fn front(&self, fifo: &Fifo) -> Option<Ticket> {
        self.nodes.get(fifo.head as usize).map(|node| node.ticket)
    }

    /// Empties a FIFO in order, and returns how many packets it had.
    #[inline(always)]
    pub fn drain(&mut self, fifo: &mut Fifo, mut each: impl FnMut(F, Ticket)) -> usize {
        let (mut index, mut count) = (fifo.head, 0);
        while let Some(node) = self.nodes.get_mut(index as usize) {
            (index, count) = (node.next, count + 1);
            if let Some(frame) = node.frame.take() {
                each(frame, node.ticket);
            }
        }
        // The whole list joins the free list as it is.
        if let Some(tail) = self.nodes.get_mut(fifo.tail as usize) {
            tail.next = std::mem::replace(&mut self.free, fifo.head);
        }
        (*fifo, self.used) = (Fifo::EMPTY, self.used - count);
        count
    }

    #[inline(always)]
    pub fn pop(&mut self, fifo: &mut Fifo) -> Option<(F, Ticket)> {
        let index = fifo.head;
        let node = self.nodes.get_mut(index as usize)?;
        fifo.head = std::mem::replace(&mut node.next, self.free);
        if fifo.head == NONE {
            fifo.tail = NONE;
        }
        self.free = index;
        self.used -= 1;
        node.frame.take().map(|frame| (frame, node.ticket))
    }
}
