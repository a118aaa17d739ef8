//! A plan's packets. The tag is a word of marks. The notes are the packet's number and its egress,
//! when it entered its ingress, and when it left that.

use ldn_api::units::Nanos;

use crate::sim::frame::Tagged;

/// The parts of the tag.
const RECEIVER: u32 = (1 << 27) - 1;
const IS_TREE: u32 = 1 << 27;
const IS_CONSTANT: u32 = 1 << 28;
const IS_FLOW: u32 = 1 << 29;
const IS_CYCLIC: u32 = 1 << 30;
const HAS_LEFT: u32 = 1 << 31;

/// Where a flow's packet should end up.
#[derive(Clone, Copy)]
pub struct Address {
    pub router: usize,
    /// Its place at that router. A tree has its own number here, and ends at many.
    pub receiver: usize,
    pub is_tree: bool,
    pub is_cyclic: bool,
    pub is_constant: bool,
}

pub type Parcel = Tagged<u32>;

impl Parcel {
    /// Makes it a packet of a flow.
    #[inline]
    pub fn address(&mut self, to: Address, sequence: u64, entered: Nanos) {
        self.tag = to.receiver as u32
            | IS_FLOW
            | (u32::from(to.is_tree) * IS_TREE)
            | (u32::from(to.is_cyclic) * IS_CYCLIC)
            | (u32::from(to.is_constant) * IS_CONSTANT);
        self.notes().copy_from_slice(
            &[sequence << 16 | to.router as u64, entered.0, 0].map(u64::to_ne_bytes),
        );
    }

    /// Otherwise it is a probe.
    #[inline]
    pub fn is_flow(&self) -> bool {
        self.tag & IS_FLOW != 0
    }

    /// Whether it must fit its cycle. One of constant latency leaves its edge port at any time.
    #[inline]
    pub fn is_gated(&self, on_edge_port: bool) -> bool {
        self.tag & IS_CYCLIC != 0 && !(on_edge_port && self.tag & IS_CONSTANT != 0)
    }

    #[inline]
    pub fn tree(&self) -> Option<usize> {
        (self.tag & IS_TREE != 0).then_some((self.tag & RECEIVER) as usize)
    }

    /// Its receiver's place, if that is at this router.
    #[inline]
    pub fn receiver_at(&self, router: usize) -> Option<usize> {
        (self.note(0) as u16 == router as u16).then_some((self.tag & RECEIVER) as usize)
    }

    /// Notes that a router sends it, if that is the first.
    #[inline]
    pub fn leave(&mut self, now: Nanos) {
        if self.tag & HAS_LEFT == 0 {
            self.tag |= HAS_LEFT;
            self.notes()[2] = now.0.to_ne_bytes();
        }
    }

    #[inline]
    pub fn history(&self) -> (u64, Nanos, Nanos) {
        (self.note(0) >> 16, Nanos(self.note(1)), Nanos(self.note(2)))
    }
}
