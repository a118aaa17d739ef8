//! Networks and flows, from the files that people have. `docs/files.md` describes the formats.

mod builder;
mod flow_list;
mod flow_toml;
mod format;
mod graph;
mod limits;
mod names;
mod network_toml;
mod rocketfuel;
mod table;
mod write_toml;

pub(crate) use builder::check;
use ldn_api::source::{Error, Source};

use crate::{Demand, Network};
use builder::Builder;
use flow_list::FlowList;
use format::Format;

pub use table::csv_text;
pub use write_toml::network_toml;

/// What a file held, and how it was read.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Imported<T> {
    pub value: T,
    /// `TOML`, `CSV`, `GraphML`, `GML` or `Rocketfuel`.
    pub format: &'static str,
    /// What was derived or ignored.
    pub notes: Vec<String>,
}

/// Reads a network in any format. What the file does not give stays `None`.
pub fn network(source: &Source) -> Result<Imported<Network>, Error> {
    let format = Format::of(source)?;
    let mut builder = Builder::default();
    let notes = match format {
        Format::Toml => network_toml::read(source, &mut builder).map(|()| Vec::new()),
        Format::Csv => table::links::read(source, &mut builder),
        Format::GraphMl => graph::graphml::read(source, &mut builder),
        Format::Gml => graph::gml::read(source, &mut builder),
        Format::Rocketfuel => rocketfuel::read(source, &mut builder),
    }?;
    let mut imported = Imported { value: builder.finish(), format: format.name(), notes };
    if imported.value.nodes.is_empty() {
        return Err(source.error(0, "the file has no routers; add some, or give another file"));
    }
    if matches!(format, Format::Csv) {
        imported.notes.extend(names::lookalike(&imported.value.nodes));
    }
    imported.notes.extend(builder::derive_delays(&mut imported.value));
    Ok(imported)
}

/// Reads flows from TOML or CSV, and checks them against `network`.
pub fn flows(source: &Source, network: &Network) -> Result<Imported<Vec<Demand>>, Error> {
    let format = Format::of(source)?;
    let mut list = FlowList::new(network);
    let notes = match format {
        Format::Toml => flow_toml::read(source, &mut list).map(|()| Vec::new()),
        Format::Csv => table::flows::read(source, &mut list),
        _ => Err(source.error(
            0,
            format!("this looks like a {} network; give flows as TOML or CSV", format.name()),
        )),
    }?;
    Ok(Imported { value: list.finish(), format: format.name(), notes })
}

/// `1 link`, `1,944 links`.
fn counted(count: usize, noun: &str) -> String {
    let ending = if count == 1 { "" } else { "s" };
    format!("{} {noun}{ending}", ldn_api::units::grouped(count as u64))
}
