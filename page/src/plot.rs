//! Plots as SVG. Each carries its own styling, so it can be cut out of the page and used alone.

use ldn_api::units::grouped;
use maud::{Markup, html};

use crate::axis::{Axis, Unit};
use crate::timeline::Timeline;

pub(crate) const WIDTH: f64 = 960.0;
pub(crate) const INK: &str = "#55606e";
const HEIGHT: f64 = 250.0;
/// The room around the panels, and between them.
const LEFT: f64 = 62.0;
const TOP: f64 = 26.0;
const BOTTOM: f64 = 40.0;
const GAP: f64 = 24.0;
const COLUMNS: usize = 96;
/// The first series is ours, and the others are baselines.
pub(crate) const COLOURS: [&str; 2] = ["#1f6fb5", "#7a8491"];
pub(crate) const ALARM: &str = "#c62f2f";

/// One contestant's packets.
pub struct Series<'a> {
    pub name: &'a str,
    pub timeline: &'a Timeline,
    /// The same values, in any order.
    pub values: Box<dyn Iterator<Item = u64> + 'a>,
}

/// A coordinate with no more digits than a screen can show.
pub(crate) fn short(value: f64) -> f64 {
    (value * 10.0).round() / 10.0
}

pub(crate) fn picture(height: f64, label: &str, body: Markup) -> Markup {
    html! {
        svg xmlns="http://www.w3.org/2000/svg" viewBox={ "0 0 " (WIDTH) " " (height) } role="img" aria-label=(label)
            font-family="system-ui, sans-serif" font-size="12" fill=(INK) {
            rect width="100%" height="100%" fill="#fff" {}
            (body)
        }
    }
}

/// One of several plots in a row.
struct Panel {
    index: usize,
    width: f64,
    across: Axis,
    up: Axis,
}

impl Panel {
    fn new(index: usize, of: usize, across: Axis, up: Axis) -> Self {
        Self { index, width: (WIDTH - LEFT) / of as f64 - GAP, across, up }
    }

    fn at(&self, place: f64) -> f64 {
        short(LEFT + self.index as f64 * (self.width + GAP) + place * self.width)
    }

    fn x(&self, value: u64) -> f64 {
        self.at(self.across.place(value))
    }

    fn y(&self, value: u64) -> f64 {
        short(HEIGHT - BOTTOM - self.up.place(value) * (HEIGHT - TOP - BOTTOM))
    }

    fn colour(&self) -> &'static str {
        COLOURS[self.index.min(1)]
    }

    fn frame(&self, title: &str, across: &str) -> Markup {
        let (left, right, floor) = (self.at(0.0), self.at(1.0), HEIGHT - BOTTOM);
        html! {
            text x=(left) y=(TOP - 10.0) font-size="13" font-weight="600" fill="#1c2530" { (title) }
            @for mark in self.up.marks(7) {
                path d={ "M" (left) " " (self.y(mark)) "H" (right) } stroke="#e6eaee" {}
                @if self.index == 0 {
                    text x=(left - 6.0) y=(self.y(mark) + 4.0) text-anchor="end" { (self.up.unit.print(mark)) }
                }
            }
            @for mark in self.across.marks((self.width / 55.0) as usize) {
                path d={ "M" (self.x(mark)) " " (floor) "v4" } stroke=(INK) {}
                text x=(self.x(mark)) y=(floor + 17.0) text-anchor="middle" { (self.across.unit.print(mark)) }
            }
            path d={ "M" (left) " " (floor) "H" (right) } stroke=(INK) {}
            text x=(self.at(0.5)) y=(floor + 34.0) text-anchor="middle" { (across) }
        }
    }

    fn timeline(&self, timeline: &Timeline, bound: Option<u64>) -> Markup {
        let (mut band, mut beyond, mut mean, mut last_end) =
            (String::new(), String::new(), String::new(), None);
        for ([start, end], bin) in timeline.bins() {
            let (left, right) = (self.x(start), self.x(end).max(self.x(start) + 1.2));
            let block = |low: u64, high: u64| {
                format!(
                    "M{left} {}H{right}V{}H{left}z",
                    self.y(high),
                    self.y(low).max(self.y(high) + 1.0)
                )
            };
            band += &block(bin.least, bin.most);
            if let Some(bound) = bound.filter(|&bound| bin.most > bound) {
                beyond += &block(bin.least.max(bound), bin.most);
            }
            let pen = if last_end.replace(end) == Some(start) { 'L' } else { 'M' };
            mean +=
                &format!("{pen}{} {}h0", short((left + right) / 2.0), self.y(bin.sum / bin.count));
        }
        html! {
            path d=(band) fill=(self.colour()) opacity="0.35" {}
            path d=(beyond) fill=(ALARM) opacity="0.6" {}
            path d=(mean) fill="none" stroke=(self.colour()) stroke-linecap="round" {}
        }
    }

    /// A limit, as a line along `path` with a label that ends at `end`.
    fn limit(path: String, [x, y]: [f64; 2], label: &str) -> Markup {
        html! {
            path d=(path) stroke=(ALARM) stroke-width="1.5" stroke-dasharray="6 4" {}
            text x=(x) y=(y) text-anchor="end" fill=(ALARM) stroke="#fff" stroke-width="3" paint-order="stroke" { (label) }
        }
    }
}

/// The counts of values within and beyond the bound, in each column of an axis.
type Counts = [[u64; 2]; COLUMNS];

fn count(axis: Axis, bound: Option<u64>, values: impl Iterator<Item = u64>) -> Counts {
    let mut counts = [[0; 2]; COLUMNS];
    for value in values {
        let column = ((axis.place(value) * COLUMNS as f64) as usize).min(COLUMNS - 1);
        counts[column][usize::from(bound.is_some_and(|bound| value > bound))] += 1;
    }
    counts
}

fn histograms(
    across: Axis,
    what: &str,
    bound: Option<(u64, &str)>,
    panels: &[(String, Counts)],
) -> Markup {
    let tallest =
        panels.iter().flat_map(|(_, counts)| counts).map(|[a, b]| a + b).max().unwrap_or(0);
    let up = Axis::logarithmic(Unit::Count, 1, tallest.max(10));
    let body = html! {
        @for (index, (title, counts)) in panels.iter().enumerate() {
            @let panel = Panel::new(index, panels.len(), across, up);
            (panel.frame(title, what))
            @for (column, &[within, beyond]) in counts.iter().enumerate() {
                @for (count, colour) in [(within + beyond, panel.colour()), (beyond, ALARM)] {
                    @if count > 0 {
                        rect x=(panel.at(column as f64 / COLUMNS as f64)) y=(panel.y(count)) fill=(colour)
                            width=(short(panel.width / COLUMNS as f64 * 0.9)) height=(short(HEIGHT - BOTTOM - panel.y(count))) {
                            title { (grouped(count)) }
                        }
                    }
                }
            }
            @if let Some((bound, label)) = bound {
                @let x = panel.x(bound);
                (Panel::limit(format!("M{x} {TOP}V{}", HEIGHT - BOTTOM), [(x - 5.0).max(panel.at(0.0) + 45.0), TOP + 10.0], label))
            }
        }
    };
    picture(HEIGHT, &format!("The distribution of {what}"), body)
}

/// One distribution, with a named limit drawn in.
pub(crate) fn distribution(
    title: &str,
    what: &str,
    unit: Unit,
    limit: Option<(u64, &str)>,
    values: &[u64],
) -> Markup {
    let bound = limit.map(|(bound, _)| bound);
    let across = Axis::linear(unit, values.iter().copied().chain(bound).max().unwrap_or(0));
    histograms(across, what, limit, &[(title.into(), count(across, bound, values.iter().copied()))])
}

pub(crate) fn latency(unit: Unit, bound: Option<u64>, series: Vec<Series>) -> Markup {
    let bins = || series.iter().flat_map(|it| it.timeline.bins());
    let least = bins().map(|(_, bin)| bin.least).chain(bound).min().unwrap_or(0);
    let most = bins().map(|(_, bin)| bin.most).chain(bound).max().unwrap_or(0);
    // One long stall would press all the rest against the floor.
    let values = match bound.is_some_and(|bound| most / 8 > bound) {
        true => Axis::logarithmic(unit, least, most),
        false => Axis::linear(unit, most + most / 16),
    };
    let time = Axis::linear(Unit::Time, bins().map(|([_, end], _)| end).max().unwrap_or(0));
    let over_time = html! {
        @for (index, Series { name, timeline, .. }) in series.iter().enumerate() {
            @let panel = Panel::new(index, series.len(), time, values);
            (panel.frame(name, "time"))
            (panel.timeline(timeline, bound))
            @if let Some(bound) = bound {
                @let (y, right) = (panel.y(bound), panel.at(1.0));
                (Panel::limit(format!("M{} {y}H{right}", panel.at(0.0)), [right, y - 5.0], if index == 0 { "bound" } else { "LDN's bound" }))
            }
        }
    };
    let counts = series
        .into_iter()
        .map(|it| (format!("{}: packets", it.name), count(values, bound, it.values)));
    html! {
        (picture(HEIGHT, "Latency over time", over_time))
        (histograms(values, "latency", bound.map(|bound| (bound, "bound")), &counts.collect::<Vec<_>>()))
    }
}

/// Each row's name, its share of the full width, its figure, and whether it is ours.
pub(crate) fn bars(label: &str, rows: &[(&str, f64, String, bool)]) -> Markup {
    let (left, row, room) = (150.0, 28.0, 600.0);
    let body = html! {
        @for (index, (name, share, figure, is_ours)) in rows.iter().enumerate() {
            @let (top, width) = (index as f64 * row, short(share * room));
            text x=(left - 8.0) y=(top + 18.0) text-anchor="end" { (name) }
            rect x=(left) y=(top + 4.0) width=(width) height=(row - 8.0) fill=(COLOURS[usize::from(!is_ours)]) {}
            text x=(left + width + 8.0) y=(top + 18.0) { (figure) }
        }
    };
    picture(rows.len() as f64 * row, label, body)
}
