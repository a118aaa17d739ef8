//! The papers' experiments, repeated. `docs/papers.md` sets their results beside the papers'.

mod dcr;
mod klone;
mod lb_drr;
pub(crate) mod synthetic;

use std::time::Duration;

use serde::Serialize;
use serde_json::Value;

pub use dcr::{DCR_NETWORKS, dcr};
pub use klone::klone;
pub use lb_drr::lb_drr;

/// Gives the time since some fixed moment. The planner has no clock of its own.
pub type Clock<'a> = &'a dyn Fn() -> Duration;

/// One table of results.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Table {
    pub title: String,
    /// In snake case, with their units.
    pub columns: Vec<String>,
    pub rows: Vec<Vec<Value>>,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_study_fills_its_tables_with_figures() {
        for table in lb_drr(1, &Duration::default).into_iter().chain(klone(1, &Duration::default)) {
            let is_whole = |row: &Vec<_>| {
                row.len() == table.columns.len() && !row.contains(&serde_json::Value::Null)
            };
            assert!(!table.rows.is_empty() && table.rows.iter().all(is_whole), "{}", table.title);
        }
    }
}
