//! What a router tells its neighbours of its deadline class's queues, after the name in a probe.

/// The type of the field.
const QUEUES: u8 = 1;

/// The bytes that a report of so many queues takes.
pub const fn length(count: usize) -> usize {
    6 + 5 * count
}

/// Fills `out` with the nanoseconds of one level, and each queue's neighbour and level.
pub fn emit(out: &mut [u8], step: u32, queues: impl Iterator<Item = (u32, u8)>) {
    let (head, entries) = out.split_at_mut(length(0));
    head[..2].copy_from_slice(&[QUEUES, (entries.len() / 5) as u8]);
    head[2..].copy_from_slice(&step.to_be_bytes());
    for (entry, (neighbour, level)) in entries.as_chunks_mut::<5>().0.iter_mut().zip(queues) {
        entry[..4].copy_from_slice(&neighbour.to_be_bytes());
        entry[4] = level;
    }
}

pub fn parse(bytes: &[u8]) -> Option<(u32, impl Iterator<Item = (u32, u8)>)> {
    let (&[QUEUES, count, a, b, c, d], rest) = bytes.split_first_chunk()? else { return None };
    let entries = rest.as_chunks().0.get(..count.into())?.iter();
    Some((
        u32::from_be_bytes([a, b, c, d]),
        entries.map(|&[a, b, c, d, level]| (u32::from_be_bytes([a, b, c, d]), level)),
    ))
}

/// What follows the report, or all of `bytes` if they start with none.
pub fn skip(bytes: &[u8]) -> &[u8] {
    let [QUEUES, count, ..] = *bytes else { return bytes };
    bytes.get(length(count.into())..).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_report_keeps_its_bytes() {
        let mut report = [0; length(1)];
        emit(&mut report, 1_000, [(7, 15)].into_iter());
        assert_eq!(report, [1, 1, 0, 0, 3, 232, 0, 0, 0, 7, 15]);
        assert_eq!(
            parse(&report).map(|(step, it)| (step, it.collect())),
            Some((1_000, vec![(7, 15)]))
        );
        assert!(parse(&report[..10]).is_none());
    }
}
