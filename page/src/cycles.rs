//! A port's cycles, as a picture of what is reserved in each.

use ldn_api::units::grouped;
use maud::{Markup, html};

use crate::axis::{Axis, Unit};
use crate::plot::{ALARM, COLOURS, INK, WIDTH, picture, short};

const HEIGHT: f64 = 128.0;
/// The room around the bars.
const LEFT: f64 = 62.0;
const RIGHT: f64 = WIDTH - 24.0;
const TOP: f64 = 28.0;
const FLOOR: f64 = HEIGHT - 26.0;

/// The cycles up to where they start to repeat.
fn one_round(bytes: &[u64]) -> &[u64] {
    let repeats = |&length: &usize| {
        bytes.len().is_multiple_of(length) && bytes[length..] == bytes[..bytes.len() - length]
    };
    &bytes[..(1..bytes.len()).find(repeats).unwrap_or(bytes.len())]
}

/// One bar for each cycle, under a line at the `capacity`.
pub(crate) fn draw(port: &str, bytes: &[u64], capacity: u64) -> Markup {
    let (bytes, capacity) = (one_round(bytes), capacity.max(1));
    let count = bytes.len().max(1) as u64;
    let x = |cycle: f64| short(LEFT + cycle / count as f64 * (RIGHT - LEFT));
    let y = |bytes: u64| short(FLOOR - (bytes as f64 / capacity as f64).min(1.0) * (FLOOR - TOP));
    // One outline for all the bars keeps the page small.
    let (mut outline, mut end) = (format!("M{LEFT} {FLOOR}"), 0);
    for run in bytes.chunk_by(|&a, &b| y(a) == y(b)) {
        end += run.len();
        outline += &format!("V{}H{}", y(run[0]), x(end as f64));
    }
    let percent = |bytes: u64| (bytes as f64 / capacity as f64 * 100.0).floor();
    let [mean, most] =
        [bytes.iter().sum::<u64>() / count, bytes.iter().copied().max().unwrap_or(0)].map(percent);
    let figures = match count {
        1 => format!("{most}% in every cycle"),
        _ => format!("{mean}% on average, {most}% in the fullest of {count} cycles"),
    };
    let marks = Axis::linear(Unit::Count, count).marks(20).into_iter();
    let body = html! {
        text x=(LEFT) y=(TOP - 10.0) {
            tspan font-size="13" font-weight="600" fill="#1c2530" { (port) }
            tspan dx="12" { (figures) }
        }
        path d={ (outline) "V" (FLOOR) "z" } fill=(COLOURS[0]) {}
        // Where the bars are wide, a gap shows where one ends.
        @if (2..=90).contains(&count) {
            path d={ @for cycle in 1..count { "M" (x(cycle as f64)) " " (TOP) "V" (FLOOR) } } stroke="#fff" {}
        }
        path d={ "M" (LEFT) " " (TOP) "H" (RIGHT) } stroke=(ALARM) stroke-width="1.5" stroke-dasharray="6 4" {}
        text x=(LEFT - 6.0) y=(TOP + 4.0) text-anchor="end" fill=(ALARM) { (grouped(capacity)) }
        text x=(LEFT - 6.0) y=(FLOOR + 4.0) text-anchor="end" { "0" }
        path d={ "M" (LEFT) " " (FLOOR) "H" (RIGHT) } stroke=(INK) {}
        @for mark in marks.filter(|&mark| count > 1 && mark < count) {
            text x=(x(mark as f64 + 0.5)) y=(FLOOR + 16.0) text-anchor="middle" { (mark) }
        }
    };
    picture(HEIGHT, &format!("The bytes in each cycle of {port}"), body)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_round_of_cycles_is_drawn_against_the_capacity() {
        let picture = draw("<a>", &[1_000, 1_000, 0, 500].repeat(180), 1_000).into_string();
        assert!(picture.contains("M62 102V28H499V102H717.5V65H936V102z"), "{picture}");
        assert!(picture.contains("62% on average, 100% in the fullest of 4 cycles"));
        assert!(!picture.contains("<a>"));
    }

    #[test]
    fn a_table_that_never_repeats_stays_small() {
        let bytes = Vec::from_iter((0..720).map(|cycle| cycle * cycle % 7_499));
        let picture = draw("a port", &bytes, 7_500).into_string();
        assert!(picture.contains("of 720 cycles") && picture.len() < 12_000, "{}", picture.len());
    }
}
