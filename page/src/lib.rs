//! One HTML page with no script and no outside file. All text passes through `maud`, which escapes
//! it, so a name from a user's file stays text.

#![forbid(unsafe_code)]

mod axis;
mod cycles;
mod layout;
mod map;
mod plan;
mod plot;
mod timeline;

use std::cmp::Reverse;
use std::collections::BTreeMap;

pub use axis::Unit;
use ldn_api::units::grouped;
pub use map::Map;
use maud::{DOCTYPE, Markup, PreEscaped, html};
pub use plot::Series;
pub use timeline::Timeline;

/// The rows that a table shows before it is unfolded, and the causes of refusal that are listed.
const SHOWN: usize = 20;

/// A report, section by section.
pub struct Page {
    title: String,
    facts: Vec<(String, String)>,
    sections: Vec<Markup>,
}

fn table(header: &[&str], rows: &[Vec<String>]) -> Markup {
    html! {
        div.table { table {
            tr { @for cell in header { th { (cell) } } }
            @for row in rows { tr { @for cell in row { td { (cell) } } } }
        } }
    }
}

impl Page {
    /// A page that has only its title.
    pub fn new(title: &str) -> Self {
        Self { title: title.into(), facts: Vec::new(), sections: Vec::new() }
    }

    /// A figure for the top of the page.
    pub fn fact(&mut self, label: &str, value: impl ToString) {
        self.facts.push((label.into(), value.to_string()));
    }

    fn section(&mut self, heading: &str, caption: &str, body: Markup) {
        self.sections
            .push(html! { h2 { (heading) } @if !caption.is_empty() { p { (caption) } } (body) });
    }

    /// Each series over time and as a distribution, side by side on the same axes.
    pub fn latency(&mut self, heading: &str, unit: Unit, bound: Option<u64>, series: Vec<Series>) {
        let caption = "Over time, the band runs from the least latency to the most, and the line is the mean. \
                       The counts below are on a logarithmic scale, so that a single packet shows.";
        self.section(heading, caption, plot::latency(unit, bound, series));
    }

    /// The network, with each direction of a link in the colour of its load.
    pub fn map(&mut self, caption: &str, map: &Map) {
        let caption =
            format!("{caption} Each half of a link is the direction that starts at its end.");
        self.section("Load", &caption, map.draw());
    }

    /// A table, of which all but the first rows are folded away. Nothing, if it has none.
    pub fn table(&mut self, heading: &str, header: &[&str], rows: Vec<Vec<String>>) {
        let (first, rest) = rows.split_at(rows.len().min(SHOWN));
        let body = html! {
            (table(header, first))
            @if !rest.is_empty() {
                details { summary { (grouped(rest.len() as u64)) " more" } (table(header, rest)) }
            }
        };
        if !rows.is_empty() {
            self.section(heading, "", body);
        }
    }

    /// Every refused flow with its reason. Many are grouped by what is in their way.
    pub fn refused<'a>(&mut self, flows: impl Iterator<Item = (&'a String, &'a String)>) {
        let header = ["Flow", "Reason"];
        let rows: Vec<Vec<String>> =
            flows.map(|(name, reason)| vec![name.clone(), reason.clone()]).collect();
        if rows.len() <= SHOWN {
            return self.table("Refused flows", &header, rows);
        }
        let caption = format!("{} flows, by cause.", grouped(rows.len() as u64));
        let mut groups: BTreeMap<String, Vec<Vec<String>>> = BTreeMap::new();
        rows.into_iter().for_each(|row| {
            groups.entry(ldn_planner::cause(&row[1]).into()).or_default().push(row)
        });
        let mut groups = Vec::from_iter(groups);
        groups.sort_by_key(|(_, rows)| Reverse(rows.len()));
        if groups.len() > SHOWN {
            let rest = groups.split_off(SHOWN - 1).into_iter().flat_map(|(_, rows)| rows);
            groups.push(("other causes".into(), rest.collect()));
        }
        let body = html! {
            @for (cause, rows) in &groups {
                details { summary { b { (grouped(rows.len() as u64)) } ": " (cause) } (table(&header, rows)) }
            }
        };
        self.section("Refused flows", &caption, body);
    }

    /// The whole file.
    pub fn html(&self) -> String {
        let page = html! {
            (DOCTYPE)
            html lang="en" {
                head {
                    meta charset="utf-8";
                    meta name="viewport" content="width=device-width, initial-scale=1";
                    meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'";
                    title { (self.title) }
                    style { (PreEscaped(include_str!("style.css"))) }
                }
                body {
                    h1 { (self.title) }
                    dl { @for (label, value) in &self.facts { div { dt { (label) } dd { (value) } } } }
                    @for section in &self.sections { (section) "\n" }
                }
            }
        };
        page.into_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_stay_text_and_no_refusal_is_left_out() {
        let name = "</svg></title><script>\"'&";
        let mut page = Page::new(name);
        page.fact(name, name);
        let mut map = Map::default();
        let ends = [0, 1].map(|_| map.add_node(name, None, true));
        map.add_link(ends, 0.5);
        page.map(name, &map);
        let mut timeline = Timeline::default();
        timeline.add(Default::default(), 5);
        page.latency(
            name,
            Unit::Time,
            Some(4),
            vec![Series { name, timeline: &timeline, values: Box::new([5].into_iter()) }],
        );
        let refused: Vec<_> = (0..500)
            .map(|n| {
                (format!("f{n}{name}"), format!("{}{name} is full: the flow needs {n}", n % 40))
            })
            .collect();
        page.refused(refused.iter().map(|(name, reason)| (name, reason)));

        let html = page.html();
        assert!(!html.contains("<script") && html.contains("&lt;script&gt;&quot;"));
        assert_eq!(html.matches("<svg").count(), html.matches("</svg>").count());
        assert_eq!(
            (html.matches("<details>").count(), html.matches("the flow needs").count()),
            (SHOWN, 500)
        );
        assert!(!html.contains("NaN"));
    }
}
