//! What is in a flow's packets, and telling from that which one has arrived.

use std::collections::{BTreeSet, HashMap};

use ldn_api::units::Bytes;

use crate::scenario::{Flow, Header, Stream};

/// Each payload has a mark, which only an equal payload shares.
pub enum Contents<'a> {
    /// Its mark is its sequence number, and it holds that over and over behind this header.
    Numbered(Vec<u8>),
    Replayed(&'a Stream, HashMap<&'a [u8], u64>),
}

fn repeated(sequence: u64) -> impl Iterator<Item = u8> {
    sequence.to_be_bytes().into_iter().cycle()
}

impl<'a> Contents<'a> {
    pub fn new(flow: &'a Flow) -> Self {
        flow.stream.as_deref().map_or(
            Self::Numbered(flow.header.iter().flat_map(Header::bytes).collect()),
            |stream| {
                Self::Replayed(
                    stream,
                    stream.packets.iter().map(|(_, it)| &it[..]).zip(0..).collect(),
                )
            },
        )
    }

    /// Writes the packet that is at `place` in the schedule, and returns its mark.
    pub fn write(&self, place: u64, sequence: u64, size: Bytes, payload: &mut Vec<u8>) -> u64 {
        payload.clear();
        match self {
            Self::Numbered(header) => {
                payload
                    .extend(header.iter().copied().chain(repeated(sequence)).take(size.0 as usize));
                sequence
            }
            Self::Replayed(stream, marks) => {
                payload.extend(stream.payload(place));
                marks[&payload[..]]
            }
        }
    }

    /// A payload that was damaged, or is somebody else's, has none.
    pub fn mark(&self, payload: &[u8]) -> Option<u64> {
        match self {
            Self::Numbered(header) => {
                let payload = payload.strip_prefix(&header[..])?;
                Some(u64::from_be_bytes(*payload.first_chunk()?)).filter(|&sequence| {
                    payload.iter().copied().eq(repeated(sequence).take(payload.len()))
                })
            }
            Self::Replayed(_, marks) => marks.get(payload).copied(),
        }
    }

    /// Gives the sequence number for each mark that arrives, from the marks that were `sent`. Of
    /// equal payloads it takes the next in order, or else one that was skipped.
    pub fn numbering(&self, sent: impl Iterator<Item = u64>) -> impl FnMut(u64) -> Option<u64> {
        let mut awaited =
            matches!(self, Self::Replayed(..)).then(|| BTreeSet::from_iter(sent.zip(0..)));
        let (mut next, mut latest) = (0, HashMap::new());
        move |mark| {
            let Some(awaited) = &mut awaited else { return Some(mark) };
            let first = |from| awaited.range((mark, from)..=(mark, u64::MAX)).next().copied();
            if let Some(found @ (_, sequence)) = first(next).or_else(|| first(0)) {
                awaited.remove(&found);
                latest.insert(mark, sequence);
                next = next.max(sequence + 1);
            }
            latest.get(&mark).copied()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn equal_payloads_are_told_apart_by_their_order() {
        let stream = Stream::default();
        let contents = Contents::Replayed(&stream, HashMap::new());
        let numbers = |arrived: &[u64]| -> Vec<u64> {
            arrived
                .iter()
                .copied()
                .filter_map(contents.numbering([7, 8, 7, 9].into_iter()))
                .collect()
        };
        assert_eq!(numbers(&[7, 8, 7, 9]), [0, 1, 2, 3]);
        assert_eq!(numbers(&[8, 7, 9]), [1, 2, 3], "the first is lost");
        assert_eq!(numbers(&[7, 9, 8, 8, 5]), [0, 3, 1, 1], "reordered, doubled and foreign");
    }
}
