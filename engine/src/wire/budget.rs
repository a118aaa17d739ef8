//! What a packet of the deadline class carries below its top label.

use super::service::{
    BELOW, ELAPSED_AT, ELAPSED_SIZE, emit_elapsed, emit_wide, parse_elapsed, parse_wide,
};

const ROUTING: u32 = 0xb << 28;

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
    frame[ELAPSED_AT..BELOW].copy_from_slice(&emit_elapsed(nanos));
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
    }
}
