//! CSV, as spreadsheets save it and people type it.

pub mod flows;
mod header;
pub mod links;
mod number;
mod records;
mod row;
mod spreadsheet;
mod unit;

use std::cell::{OnceCell, RefCell};
use std::collections::BTreeSet;

use ldn_api::source::{Error, Invalid, Source, require};

use header::{Column, Header};
use records::Records;
use row::Row;

pub use spreadsheet::csv_text;

use super::counted;
use super::limits::{self, Most};

/// The header is among this many first rows that are not empty.
const HEAD_ROWS: usize = 32;

struct Table<'a> {
    header: Header,
    /// The rows below the header.
    body: Records<'a>,
    /// Found only if some number needs it.
    decimal_mark: OnceCell<Option<char>>,
    notes: RefCell<BTreeSet<&'static str>>,
}

pub fn has_header(source: &Source) -> bool {
    find_header(source).is_some()
}

/// The first row that names both ends, with whichever separator makes it do so.
fn find_header(source: &Source) -> Option<Records<'_>> {
    let with = |separator| {
        let mut records = Records::new(source, 0, separator);
        for _ in 0..HEAD_ROWS {
            if !records.advance().ok()? {
                break;
            }
            if header::names_both_ends(records.cells()) {
                return Some(records);
            }
        }
        None
    };
    b",;\t|".iter().copied().filter_map(with).min_by_key(Records::offset)
}

/// Hands each row to `add`, and returns the notes.
fn read(
    source: &Source,
    columns: &'static [Column],
    most: Most,
    mut add: impl FnMut(&Row) -> Result<(), Invalid>,
) -> Result<Vec<String>, Error> {
    let mut records = find_header(source).ok_or_else(|| {
        source.error(0, "no row names the columns; start with a header that has from and to")
    })?;
    let place = |at, fault: Invalid| source.error(at, fault.message);
    let start = records.offset();
    let titles: Vec<String> = records.cells().map(str::to_owned).collect();
    let header = Header::new(&titles, columns).map_err(|fault| place(start, fault))?;
    let (decimal_mark, notes) = Default::default();
    let table = Table { header, body: records.rest(), decimal_mark, notes };
    let (mut rows, mut skipped) = (0, 0);
    while records.advance()? {
        if records.is_comment() || records.cells().eq(&titles) {
            skipped += 1;
            continue;
        }
        rows += 1;
        most.check(rows)
            .and_then(|()| table.check_width(&records))
            .and_then(|()| add(&Row { table: &table, records: &records }))
            .map_err(|fault| place(records.offset(), fault))?;
    }
    let mut notes = Vec::new();
    if source.text()[..start].contains(char::is_alphanumeric) {
        notes.push("ignored the rows above the header".into());
    }
    if table.header.fields.iter().any(|field| titles[field.position].ends_with("Bps")) {
        notes.push("read Bps in the header as bits a second".into());
    }
    if skipped > 0 {
        notes.push(format!("ignored {} of comment or repeated header", counted(skipped, "row")));
    }
    if !table.header.ignored.is_empty() {
        notes.push(format!("ignored the columns: {}", table.header.ignored.join(", ")));
    }
    notes.extend(table.notes.take().into_iter().map(String::from));
    Ok(notes)
}

impl Table<'_> {
    fn check_width(&self, records: &Records) -> Result<(), Invalid> {
        require(records.cells().skip(self.header.width).all(str::is_empty), "row", || {
            "the row has more cells than the header; quote any cell that holds the separator".into()
        })?;
        let mut lengths = self.header.fields.iter().map(|it| records.cell(it.position).len());
        lengths.try_for_each(|length| limits::VALUE.check(length))
    }

    /// The decimal mark, if the file's numbers agree on one.
    fn decimal_mark(&self) -> Option<char> {
        *self.decimal_mark.get_or_init(|| {
            let (mut records, mut marks) = (self.body.rest(), BTreeSet::new());
            let mut has_commas = false;
            while records.advance() == Ok(true) {
                let numeric = self.header.fields.iter().filter(|it| it.column.kind.is_numeric());
                for cell in numeric.map(|field| records.cell(field.position)) {
                    marks.extend(number::mark_shown(cell));
                    has_commas |= cell.contains(',');
                }
            }
            // Where commas separate the cells and are in no number, the point is the decimal mark.
            if marks.is_empty() && records.separator == b',' && !has_commas {
                marks.insert('.');
            }
            let mark = marks.first().copied().filter(|_| marks.len() == 1)?;
            self.note(match mark {
                '.' => "going by the rest of the file, 1.500 is one and a half",
                _ => "going by the rest of the file, 1,500 is one and a half",
            });
            Some(mark)
        })
    }

    fn note(&self, note: &'static str) {
        self.notes.borrow_mut().insert(note);
    }
}
