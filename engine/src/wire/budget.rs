//! What a packet of the deadline class carries below its top label, and what routers tell each
//! other of their queues.

use super::ethernet;
use super::label::SIZE;
use super::service::{ELAPSED_SIZE, emit_elapsed, emit_wide, parse_elapsed, parse_wide};

const ROUTING: u32 = 0xb << 28;
/// The type of the field in a probe.
const QUEUES: u8 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Budget {
    /// Nanoseconds.
    pub left: u32,
    /// The id of its egress gateway.
    pub to: u32,
    /// How far the last router took itself to be from there.
    pub distance: u32,
}

impl Budget {
    pub const SIZE: usize = 3 * ELAPSED_SIZE;

    pub fn parse(entries: &[u8]) -> Option<Self> {
        let [left, to, distance] =
            entries.first_chunk::<{ Self::SIZE }>()?.as_chunks::<ELAPSED_SIZE>().0
        else {
            return None;
        };
        Some(Self {
            left: parse_elapsed(left)?,
            to: parse_wide(to, ROUTING, false)?,
            distance: parse_wide(distance, ROUTING, true)?,
        })
    }

    pub fn emit(self, entries: &mut [u8]) {
        let fields = [
            emit_elapsed(self.left.into()),
            emit_wide(self.to, ROUTING, false),
            emit_wide(self.distance, ROUTING, true),
        ];
        entries[..Self::SIZE].copy_from_slice(fields.as_flattened());
    }
}

/// Rewrites the budget in a frame that [`Budget::emit`] was used on.
pub fn set_left(frame: &mut [u8], nanos: i64) {
    frame[ethernet::HEADER + SIZE..][..ELAPSED_SIZE].copy_from_slice(&emit_elapsed(nanos));
}

/// The bytes that a report of so many queues takes.
pub const fn queues_length(count: usize) -> usize {
    6 + 5 * count
}

/// Fills `out` with the nanoseconds of one level, and each queue's neighbour and level.
pub fn emit_queues(out: &mut [u8], step: u32, queues: impl Iterator<Item = (u32, u8)>) {
    let (head, entries) = out.split_at_mut(queues_length(0));
    head[..2].copy_from_slice(&[QUEUES, (entries.len() / 5) as u8]);
    head[2..].copy_from_slice(&step.to_be_bytes());
    for (entry, (neighbour, level)) in entries.as_chunks_mut::<5>().0.iter_mut().zip(queues) {
        entry[..4].copy_from_slice(&neighbour.to_be_bytes());
        entry[4] = level;
    }
}

pub fn parse_queues(bytes: &[u8]) -> Option<(u32, impl Iterator<Item = (u32, u8)>)> {
    let (&[QUEUES, count, a, b, c, d], rest) = bytes.split_first_chunk()? else { return None };
    let entries = rest.as_chunks().0.get(..count.into())?.iter();
    Some((
        u32::from_be_bytes([a, b, c, d]),
        entries.map(|&[a, b, c, d, level]| (u32::from_be_bytes([a, b, c, d]), level)),
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_fields_keep_their_bytes() {
        let (budget, mut bytes) =
            (Budget { left: 1, to: 0x0002_0003, distance: 4 }, [0; Budget::SIZE]);
        budget.emit(&mut bytes);
        let words =
            [0xc000_00ff_u32, 0xc000_10ff, 0xb000_20ff, 0xb000_30ff, 0xb000_00ff, 0xb000_41ff]
                .map(u32::to_be_bytes);
        assert_eq!((&bytes[..], Budget::parse(&bytes)), (words.as_flattened(), Some(budget)));
        let mut report = [0; queues_length(1)];
        emit_queues(&mut report, 1_000, [(7, 15)].into_iter());
        assert_eq!(report, [1, 1, 0, 0, 3, 232, 0, 0, 0, 7, 15]);
        assert_eq!(
            parse_queues(&report).map(|(step, it)| (step, it.collect())),
            Some((1_000, vec![(7, 15)]))
        );
        assert!(parse_queues(&report[..10]).is_none());
    }
}
