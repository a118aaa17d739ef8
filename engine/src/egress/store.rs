//! The waiting packets of all ports, threaded into FIFOs without allocation.

const NONE: u32 = u32::MAX;

/// What the scheduler knows of a waiting packet without touching its bytes.
#[derive(Clone, Copy, Debug, Default)]
pub struct Ticket {
    /// Line time, in bytes.
    pub wire: u16,
    /// The port must send it. Otherwise it gets only the room that such packets leave.
    pub owed: bool,
    /// It carries the late mark.
    pub late: bool,
    /// For the lower classes, the low bits of the cycle in which it was queued.
    pub since: u32,
}

struct Node<F> {
    frame: Option<F>,
    ticket: Ticket,
    next: u32,
}

/// The two ends of a list in a [`Store`].
#[derive(Clone, Copy, Debug)]
pub struct Fifo {
    head: u32,
    tail: u32,
}

impl Fifo {
    pub const EMPTY: Self = Self { head: NONE, tail: NONE };

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.head == NONE
    }
}

/// A fixed number of places. Each is on the free list or in exactly one FIFO.
pub struct Store<F> {
    nodes: Vec<Node<F>>,
    free: u32,
    used: usize,
}

impl<F> Store<F> {
    pub fn new(capacity: usize) -> Self {
        let node = |next| Node { frame: None, ticket: Ticket::default(), next };
        Self { nodes: (1..=capacity as u32).map(node).collect(), free: 0, used: 0 }
    }

    pub fn len(&self) -> usize {
        self.used
    }

    /// Whether fewer than `eighths` of the places are taken. Each class stops at a mark of its
    /// own, so that a lower class never takes the last place from a higher one.
    #[inline]
    pub fn is_below(&self, eighths: usize) -> bool {
        self.used * 8 < self.nodes.len() * eighths
    }

    /// Appends a packet. The caller has checked [`Self::is_below`].
    #[inline]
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

    #[inline]
    pub fn front(&self, fifo: &Fifo) -> Option<Ticket> {
        self.nodes.get(fifo.head as usize).map(|node| node.ticket)
    }

    #[inline]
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
