//! The sizes past which a file is refused. `docs/files.md` lists them for users.

use ldn_api::source::{Error, Invalid, Source, require};
use ldn_api::units::grouped;

/// How many there may be of one kind of thing.
#[derive(Clone, Copy)]
pub struct Most(usize, &'static str);

pub const NODES: Most = Most(10_000, "routers");
pub const LINKS: Most = Most(100_000, "links");
pub const FLOWS: Most = Most(1_000_000, "flows");
pub const NESTING: Most = Most(32, "levels of nesting");
pub const COLUMNS: Most = Most(256, "columns");
pub const ATTRIBUTES: Most = Most(256, "attributes on one element");
/// It holds for the cells and attributes that are read, and so bounds what a message quotes.
pub const VALUE: Most = Most(1_024, "bytes in one value");
pub const NODE_NAME_BYTES: usize = 200;

impl Most {
    pub fn check(self, count: usize) -> Result<(), Invalid> {
        let Self(most, things) = self;
        require(count <= most, "name", || {
            format!("this is over the limit of {} {things}; use fewer", grouped(most as u64))
        })
    }

    pub fn check_at(self, count: usize, source: &Source, offset: usize) -> Result<(), Error> {
        self.check(count).map_err(|fault| source.error(offset, fault.message))
    }

    /// Counts TOML tables without parsing them, which would take far longer.
    pub fn check_tables(self, source: &Source, header: &str) -> Result<(), Error> {
        super::format::lines(source)
            .filter(|(_, line)| line.starts_with(header))
            .nth(self.0)
            .map_or(Ok(()), |(at, _)| self.check_at(self.0 + 1, source, at))
    }
}
