//! Splitting text into rows of trimmed cells.

use csv::{Reader, ReaderBuilder, StringRecord};
use ldn_api::source::{Error, Source};

/// A cursor over the rows that are not empty.
pub struct Records<'a> {
    pub separator: u8,
    source: &'a Source,
    reader: Reader<&'a [u8]>,
    /// Where the reader's input starts in the source.
    base: usize,
    offset: usize,
    record: StringRecord,
}

impl<'a> Records<'a> {
    pub fn new(source: &'a Source, base: usize, separator: u8) -> Self {
        let reader = ReaderBuilder::new()
            .delimiter(separator)
            .has_headers(false)
            .flexible(true)
            .from_reader(&source.text().as_bytes()[base..]);
        Self { separator, source, reader, base, offset: base, record: StringRecord::new() }
    }

    /// Another cursor, over the rows after this one.
    pub fn rest(&self) -> Self {
        Self::new(self.source, self.end(), self.separator)
    }

    /// Moves to the next row, if there is one.
    pub fn advance(&mut self) -> Result<bool, Error> {
        loop {
            let start = self.end();
            let read = self.reader.read_record(&mut self.record);
            let raw = self.source.text().get(start..self.end()).unwrap_or_default();
            let raw = raw.trim_start_matches('\n');
            self.offset = self.end() - raw.len();
            if !read.map_err(|error| self.source.error(self.offset, error.to_string()))? {
                return Ok(false);
            }
            // The parser would take all the rows below for part of this cell.
            if self.record.as_slice().contains('\n') && raw.matches('"').count() % 2 == 1 {
                return Err(self.source.error(self.offset, "a quote is never closed; close it"));
            }
            if !self.cells().all(str::is_empty) {
                return Ok(true);
            }
        }
    }

    /// Where this row starts in the source.
    pub fn offset(&self) -> usize {
        self.offset
    }

    pub fn cells(&self) -> impl Iterator<Item = &str> {
        self.record.iter().map(trim)
    }

    /// A cell past the end of a short row is empty.
    pub fn cell(&self, position: usize) -> &str {
        self.record.get(position).map_or("", trim)
    }

    /// A name may start with # too, but then its row has other cells.
    pub fn is_comment(&self) -> bool {
        let first = self.cell(0);
        first.starts_with("# ") || first.starts_with('#') && self.cells().skip(1).all(str::is_empty)
    }

    fn end(&self) -> usize {
        self.base + self.reader.position().byte() as usize
    }
}

fn trim(cell: &str) -> &str {
    let trimmed =
        cell.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{200b}' | '\u{feff}'));
    // The parser leaves on the quotes of a cell that starts with a space.
    let unquoted = || trimmed.strip_prefix('"')?.strip_suffix('"');
    if cell.starts_with(' ') { unquoted().unwrap_or(trimmed) } else { trimmed }
}
