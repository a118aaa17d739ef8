//! Deciding which column is which.

use ldn_api::source::{Invalid, require};

use super::unit::Kind;
use crate::import::limits;

/// A column that a table may have.
pub struct Column {
    pub key: &'static str,
    pub kind: Kind,
    /// Its other titles, in lower case and with no separators, the surest first.
    synonyms: &'static [&'static str],
    /// Whether a title that only resembles it is refused.
    is_strict: bool,
}

pub const fn column(key: &'static str, kind: Kind, synonyms: &'static [&'static str]) -> Column {
    Column { key, kind, synonyms, is_strict: true }
}

pub const FROM: Column = column(
    "from",
    Kind::Text,
    &["ingress", "fromnode", "fromrouter", "srcnode", "sourcenode", "origin", "src", "source"],
);
pub const TO: Column = column(
    "to",
    Kind::Text,
    &[
        "egress",
        "tonode",
        "torouter",
        "dstnode",
        "targetnode",
        "target",
        "dst",
        "dest",
        "destination",
    ],
);

/// A column that the file has.
pub struct Field {
    pub column: &'static Column,
    pub position: usize,
    /// The worth of the unit in its title.
    pub scale: Option<u64>,
}

pub struct Header {
    pub fields: Vec<Field>,
    pub ignored: Vec<String>,
    /// Up to the last column that has a title.
    pub width: usize,
}

/// A title's words: `Max packet [kB]` is Max, packet and kB.
struct Title<'a> {
    text: &'a str,
    words: Vec<&'a str>,
}

impl Column {
    pub const fn lenient(self) -> Self {
        Self { is_strict: false, ..self }
    }

    fn names(&self) -> impl Iterator<Item = String> {
        [&self.key].into_iter().chain(self.synonyms).map(|name| name.replace('_', ""))
    }
}

pub fn names_both_ends<'a>(cells: impl Iterator<Item = &'a str>) -> bool {
    let short = cells.take(1_024).filter(|cell| cell.len() < 64);
    let names: Vec<String> = short.filter_map(|cell| Title::new(cell).stems().next()).collect();
    [FROM, TO].iter().all(|end| end.names().any(|name| names.contains(&name)))
}

impl Header {
    /// Earlier columns choose first, so `source` is a router only where nothing surer is.
    pub fn new(titles: &[String], columns: &'static [Column]) -> Result<Self, Invalid> {
        let width = titles.iter().rposition(|title| !title.is_empty()).map_or(0, |last| last + 1);
        limits::COLUMNS.check(width)?;
        titles.iter().try_for_each(|title| limits::VALUE.check(title.len()))?;
        let mut free: Vec<(usize, Title)> =
            titles[..width].iter().map(|title| Title::new(title)).enumerate().collect();
        let mut fields = Vec::new();
        for column in columns {
            let found = column.names().find_map(|name| {
                let scale = |title: &Title| title.scale_as(&name, column.kind);
                free.iter().enumerate().find_map(|(at, (_, title))| Some((at, scale(title)?)))
            });
            if let Some((at, scale)) = found {
                fields.push(Field { column, position: free.remove(at).0, scale });
            }
        }
        let mut ignored = Vec::new();
        for (position, title) in free {
            for column in columns.iter().filter(|column| column.is_strict) {
                title.check_unlike(column, fields.iter().any(|it| it.column.key == column.key))?;
            }
            ignored.push(match title.text {
                "" => format!("number {}", position + 1),
                text => text.replace(char::is_control, " "),
            });
        }
        Ok(Self { fields, ignored, width })
    }
}

impl<'a> Title<'a> {
    fn new(text: &'a str) -> Self {
        let words = text.split(|c: char| !c.is_alphanumeric() && !matches!(c, '/' | '%'));
        Self { text, words: words.filter(|word| !word.is_empty()).collect() }
    }

    /// The names that it could have: all its words, then all but the last, and so on.
    fn stems(&self) -> impl Iterator<Item = String> {
        (1..=self.words.len().min(6)).rev().map(|count| self.words[..count].concat().to_lowercase())
    }

    /// `Some` if this is `name`, holding the worth of the unit that follows, if one does.
    fn scale_as(&self, name: &str, kind: Kind) -> Option<Option<u64>> {
        let count = self.stems().count() - self.stems().position(|stem| stem == name)?;
        match &self.words[count..] {
            [] => Some(None),
            // This is title case, and not bytes a second.
            ["Bps"] if self.text.ends_with("Bps") && self.text.starts_with(char::is_uppercase) => {
                kind.scale("bps").map(Some)
            }
            [unit] | ["in" | "In" | "IN", unit] => kind.scale(unit).map(Some),
            _ => None,
        }
    }

    /// Refuses to ignore a title that was probably meant for `column`.
    fn check_unlike(&self, column: &Column, is_present: bool) -> Result<(), Invalid> {
        let (Self { text, .. }, Column { key, kind, .. }) = (self, column);
        for name in column.names() {
            if is_present {
                // An id beside a name is a row number.
                require(name == "id" || self.scale_as(&name, *kind).is_none(), key, || {
                    format!("the column {text:?} gives {key} a second time; remove one")
                })?;
                continue;
            }
            let has_units = !kind.units().is_empty();
            require(!has_units || self.stems().all(|stem| stem != name), key, || {
                format!("the column {text:?} has an unknown unit; {key} takes {}", kind.units())
            })?;
            let resembles = |stem: String| match name.len() {
                ..=2 => false,
                3..=5 => stem.starts_with(&name[..1]) && strsim::osa_distance(&stem, &name) <= 1,
                _ => {
                    let glued_unit = stem.strip_prefix(&name).and_then(|unit| kind.scale(unit));
                    glued_unit.is_some() || strsim::osa_distance(&stem, &name) <= name.len() / 4
                }
            };
            let stems = self.stems().take(if has_units { usize::MAX } else { 1 });
            require(!stems.filter(|stem| stem.len() < 32).any(resembles), key, || {
                format!(
                    "unknown column {text:?}; did you mean {key:?}? If not, rename or remove it"
                )
            })?;
        }
        Ok(())
    }
}
