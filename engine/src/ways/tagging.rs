//! A host's VLAN tag. Between the gateways an IP packet has none.

use ldn_api::counters::DropReason;

use crate::driver::Frame;
use crate::facts::Outcome;
use crate::wire::ethernet::Tag;

/// Takes off the outer tag, if there is one.
#[inline]
pub fn remove_tag(frame: &mut impl Frame) {
    if Tag::of_frame(frame.bytes()).is_some() {
        frame.bytes_mut().copy_within(..Tag::AT, Tag::SIZE);
        frame.trim_front(Tag::SIZE);
    }
}

/// Overwrites the outer tag, or adds one. On an edge port a flow has the room of one label for that.
#[cold]
pub fn put_tag(frame: &mut impl Frame, tag: Tag) -> Outcome<()> {
    if Tag::of_frame(frame.bytes()).is_none() {
        if !frame.grow_front(Tag::SIZE) {
            return Err(DropReason::TooBig);
        }
        frame.bytes_mut().copy_within(Tag::SIZE..Tag::SIZE + Tag::AT, 0);
        frame.bytes_mut()[Tag::AT..][..2].copy_from_slice(&Tag::USUAL_TYPE);
    }
    frame.bytes_mut()[Tag::AT + 2..][..2].copy_from_slice(&tag.emit());
    Ok(())
}
