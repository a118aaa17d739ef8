//! The values in one row. An empty cell and an absent column are both `None`.

use std::str::FromStr;

use ldn_api::source::{Invalid, require};

use super::header::Field;
use super::number::{self, Decimal};
use super::records::Records;
use super::unit::Kind;
use super::{Table, spreadsheet};

pub struct Row<'a> {
    pub table: &'a Table<'a>,
    pub records: &'a Records<'a>,
}

type Key = &'static str;
type Value<T> = Result<Option<T>, Invalid>;

impl Row<'_> {
    pub fn required<T>(&self, key: Key, value: Option<T>) -> Result<T, Invalid> {
        value.ok_or_else(|| match self.field(key) {
            Some(_) => invalid(key, "the cell is empty; fill it in, or remove the row"),
            None => invalid(key, "the header has no such column; add it"),
        })
    }

    /// Whether the table has the column.
    pub fn has(&self, key: Key) -> bool {
        self.field(key).is_some()
    }

    pub fn name(&self, key: Key) -> Result<&str, Invalid> {
        self.required(key, self.text(key))
    }

    pub fn text(&self, key: Key) -> Option<&str> {
        self.cell(key).map(|(_, cell)| spreadsheet::unguard(cell))
    }

    pub fn parse<T: FromStr<Err = String>>(&self, key: Key) -> Value<T> {
        self.text(key).map(str::parse).transpose().map_err(|cause: String| invalid(key, &cause))
    }

    pub fn flag(&self, key: Key) -> Value<bool> {
        let Some(cell) = self.text(key) else { return Ok(None) };
        match cell.to_lowercase().as_str() {
            "true" | "yes" | "y" | "1" => Ok(Some(true)),
            "false" | "no" | "n" | "0" => Ok(Some(false)),
            _ => Err(invalid(key, &format!("{cell:?} is neither; write true or false"))),
        }
    }

    pub fn quantity(&self, key: Key) -> Value<u64> {
        self.scaled(key, None)
    }

    /// A count, or a size that can only be in bytes.
    pub fn whole<T: TryFrom<u64>>(&self, key: Key) -> Value<T> {
        let narrow = |value: u64| {
            T::try_from(value).map_err(|_| invalid(key, &format!("{value} is too large; lower it")))
        };
        self.scaled(key, Some(1))?.map(narrow).transpose()
    }

    pub fn real(&self, key: Key) -> Value<f64> {
        let Some((field, cell)) = self.cell(key) else { return Ok(None) };
        Ok(Some(self.number(field, cell)?.0.to_f64()))
    }

    fn scaled(&self, key: Key, implied: Option<u64>) -> Value<u64> {
        let Some((field, cell)) = self.cell(key) else { return Ok(None) };
        let (kind, (number, scale)) = (field.column.kind, self.number(field, cell)?);
        let scale = scale.or(implied).or(number.is_zero().then_some(1)).ok_or_else(|| {
            let units = kind.units();
            invalid(
                key,
                &format!("{cell:?} has no unit; put one of {units} in the header or the cell"),
            )
        })?;
        let (value, exact) = number
            .times(scale)
            .ok_or_else(|| invalid(key, &format!("{cell:?} is out of range; correct it")))?;
        if !exact {
            // A spreadsheet's formulas leave long fractions in times and rates.
            require(matches!(kind, Kind::Time | Kind::Rate), key, || {
                format!("{key}: {cell:?} does not come to a whole number; round it")
            })?;
            self.table.note("rounded times to 1ns and rates to 1bps");
        }
        Ok(Some(value))
    }

    /// The number, and the worth of the cell's unit or else the header's.
    fn number(&self, field: &Field, cell: &str) -> Result<(Decimal, Option<u64>), Invalid> {
        let (key, kind) = (field.column.key, field.column.kind);
        let (number, unit) = number::parse(cell, || self.table.decimal_mark())
            .map_err(|cause| invalid(key, &cause))?;
        if unit.is_empty() {
            return Ok((number, field.scale));
        }
        let scale = kind.scale(unit).ok_or_else(|| match kind.units() {
            "" => invalid(key, &format!("{cell:?} is not a number; write digits alone")),
            units => invalid(key, &format!("{cell:?} has an unknown unit; use one of {units}")),
        })?;
        Ok((number, Some(scale)))
    }

    fn field(&self, key: Key) -> Option<&Field> {
        self.table.header.fields.iter().find(|field| field.column.key == key)
    }

    fn cell(&self, key: Key) -> Option<(&Field, &str)> {
        let field = self.field(key)?;
        Some((field, self.records.cell(field.position))).filter(|(_, cell)| !cell.is_empty())
    }
}

pub fn invalid(key: Key, cause: &str) -> Invalid {
    Invalid { key, message: format!("{key}: {cause}") }
}
