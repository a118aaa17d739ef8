//! Named figures from several runs: the median, the least and the most.

use std::io::IsTerminal;

use anyhow::Result;
use serde_json::{Map, Value, json};

use crate::report::quantile;
use crate::system;

/// Each run measures everything once, so the runs of what is compared are interleaved.
#[derive(Default)]
pub struct Figures {
    runs: u32,
    values: Vec<(String, Vec<f64>)>,
    notes: Vec<(&'static str, String)>,
}

impl Figures {
    pub fn measure(runs: u32, mut round: impl FnMut(&mut Self) -> Result<()>) -> Result<Self> {
        let mut figures = Self { runs, ..Self::default() };
        for run in 1..=runs {
            system::check_interrupt()?;
            if std::io::stderr().is_terminal() {
                eprintln!("run {run} of {runs}");
            }
            round(&mut figures)?;
        }
        Ok(figures)
    }

    pub fn add(&mut self, name: impl Into<String>, value: f64) {
        let name = name.into();
        match self.values.iter_mut().find(|(known, _)| *known == name) {
            Some((_, values)) => values.push(value),
            None => self.values.push((name, vec![value])),
        }
    }

    pub fn note(&mut self, name: &'static str, text: String) {
        self.notes.push((name, text));
    }

    fn summaries(&self) -> impl Iterator<Item = (&str, [Value; 3])> {
        self.values.iter().map(|(name, values)| {
            let mut sorted = values.clone();
            sorted.sort_by(f64::total_cmp);
            let is_whole = name.ends_with("_ns")
                || name.ends_with("_bps")
                || sorted.iter().all(|it| it.fract() == 0.0);
            let rounded = |value: f64| {
                if is_whole {
                    json!(value.round() as i64)
                } else {
                    json!((value * 1e3).round() / 1e3)
                }
            };
            (name.as_str(), [500, 0, 1_000].map(|at| rounded(quantile(&sorted, at))))
        })
    }

    pub fn json(&self) -> Value {
        let mut all: Map<String, Value> =
            self.notes.iter().map(|(name, text)| (name.to_string(), json!(text))).collect();
        let mut spread = Map::new();
        for (name, [median, min, max]) in self.summaries() {
            all.insert(name.into(), median);
            spread.insert(name.into(), json!({ "min": min, "max": max }));
        }
        all.extend([("runs".into(), json!(self.runs)), ("spread".into(), spread.into())]);
        all.into()
    }

    pub fn table(&self) -> String {
        let rows = self.summaries().map(|(name, values)| {
            [name.to_owned()].into_iter().chain(values.map(|it| it.to_string())).collect::<Vec<_>>()
        });
        let notes: String =
            self.notes.iter().map(|(name, text)| format!("\n {name}: {text}")).collect();
        ldn_host::terminal::table(
            ["FIGURE", &format!("MEDIAN OF {}", self.runs), "LEAST", "MOST"],
            rows,
        ) + &notes
    }
}
