//! How a packet names its flow.

use ldn_api::limits;

/// The number by which the classifier names a flow.
///
/// It includes a generation, so a packet that was classified just before its flow was removed is
/// not charged to the slot's next tenant.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct FlowId(pub u32);

impl FlowId {
    pub(crate) const GENERATION: u32 = (limits::FLOWS as u32).next_power_of_two();

    /// The place in the flow table. The ids `0..limits::FLOWS` each have their own.
    #[inline]
    pub(crate) fn slot(self) -> usize {
        (self.0 % Self::GENERATION) as usize
    }

    /// The id for the next flow to take this one's place.
    pub fn successor(self) -> Self {
        Self(self.0.wrapping_add(Self::GENERATION))
    }
}
