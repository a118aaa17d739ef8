//! Telling a file's format from its first lines.

use ldn_api::source::{Error, Source};

use super::{rocketfuel, table};

#[derive(Clone, Copy)]
pub enum Format {
    Toml,
    Csv,
    GraphMl,
    Gml,
    Rocketfuel,
}

impl Format {
    pub fn of(source: &Source) -> Result<Self, Error> {
        let head: Vec<&str> = lines(source).map(|(_, line)| line).take(32).collect();
        let Some(first) = head.first() else {
            return Err(source.error(0, "the file is empty; give another"));
        };
        let has = |word: &str, follows: fn(&str) -> bool| {
            head.iter().filter_map(|line| line.strip_prefix(word)).any(|it| follows(it.trim()))
        };
        let name = source.name().to_lowercase();
        Ok(match name.rsplit('.').next().unwrap_or_default() {
            _ if first.starts_with('<') => Self::GraphMl,
            _ if has("version", |rest| rest.starts_with('=')) || has("[[", |_| true) => Self::Toml,
            _ if has("graph", |rest| rest.starts_with('[')) => Self::Gml,
            _ if table::has_header(source) => Self::Csv,
            _ if has("graph", str::is_empty) => Self::Gml,
            "toml" => Self::Toml,
            "csv" | "tsv" => Self::Csv,
            "graphml" => Self::GraphMl,
            "gml" => Self::Gml,
            "intra" => Self::Rocketfuel,
            _ if rocketfuel::is_row(first) => Self::Rocketfuel,
            _ if first.contains([',', ';', '\t']) => Self::Csv,
            _ => {
                let message = "the format is not known; give TOML, CSV, GraphML, GML or Rocketfuel";
                return Err(source.error(0, message));
            }
        })
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Toml => "TOML",
            Self::Csv => "CSV",
            Self::GraphMl => "GraphML",
            Self::Gml => "GML",
            Self::Rocketfuel => "Rocketfuel",
        }
    }
}

/// The lines that are neither blank nor comments, trimmed, each with its offset.
pub fn lines(source: &Source) -> impl Iterator<Item = (usize, &str)> {
    let place = |next: &mut usize, line: &str| std::mem::replace(next, *next + line.len());
    source
        .text()
        .split_inclusive('\n')
        .scan(0, move |next, line| Some((place(next, line), line.trim())))
        .filter(|(_, line)| !line.is_empty() && !line.starts_with('#'))
}
