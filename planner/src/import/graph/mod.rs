//! The Topology Zoo's graphs. Both syntaxes parse to a [`Graph`], so both give the same network.

pub mod gml;
pub mod graphml;
mod speed;

use std::borrow::Cow;
use std::collections::{BTreeSet, HashMap, HashSet};
use std::fmt::Display;
use std::str::FromStr;

use ldn_api::source::{Error, Invalid, Source, require};
use ldn_api::units::Rate;

use super::builder::{Builder, check_position};
use super::{counted, limits, names};
use crate::network::{Link, Node, Port};

/// The attributes that are read.
const READ: [&str; 14] = [
    "id",
    "label",
    "Latitude",
    "Longitude",
    "source",
    "target",
    "directed",
    "delay",
    "weight",
    "LinkSpeedRaw",
    "LinkSpeed",
    "LinkSpeedUnits",
    "LinkLabel",
    "LinkType",
];
/// The attributes of the Zoo's edges that could not change a plan, and so need no note.
const REMARKS: [&str; 3] = ["key", "LinkNote", "LinkStatus"];

#[derive(Default)]
struct Graph<'a> {
    directed: bool,
    nodes: Vec<Item<'a>>,
    edges: Vec<Item<'a>>,
}

/// A node or an edge.
#[derive(Default)]
struct Item<'a> {
    offset: usize,
    values: Vec<(&'static str, Cow<'a, str>)>,
    unread: Vec<&'a str>,
}

impl<'a> Item<'a> {
    /// The first value of an attribute stands.
    fn set(&mut self, name: &'a str, value: Cow<'a, str>) -> Result<(), Invalid> {
        match READ.into_iter().find(|key| key.eq_ignore_ascii_case(name)) {
            Some(key) if self.get(key).is_none() => {
                limits::VALUE.check(value.len())?;
                if !value.trim().is_empty() {
                    self.values.push((key, value));
                }
            }
            None if !REMARKS.contains(&name) => self.unread.push(name),
            _ => {}
        }
        Ok(())
    }

    fn get(&self, key: &str) -> Option<&str> {
        self.values.iter().find(|(name, _)| *name == key).map(|(_, value)| value.trim())
    }

    fn required(&self, key: &'static str) -> Result<&str, Invalid> {
        self.get(key).ok_or_else(|| Invalid { key, message: format!("it has no {key}; add one") })
    }

    fn parse<T: FromStr<Err: Display>>(&self, key: &'static str) -> Result<Option<T>, Invalid> {
        let Some(text) = self.get(key) else { return Ok(None) };
        let explain =
            |cause| Invalid { key, message: format!("cannot read {key} {text:?}: {cause}") };
        text.parse().map(Some).map_err(explain)
    }

    fn place<T>(&self, source: &Source, result: Result<T, Invalid>) -> Result<T, Error> {
        result.map_err(|fault| source.error(self.offset, fault.message))
    }
}

impl Graph<'_> {
    fn build(&self, source: &Source, builder: &mut Builder) -> Result<Vec<String>, Error> {
        let mut notes = Vec::new();
        let ids = self.add_nodes(source, builder, &mut notes)?;
        let (mut links, mut from_text) = (Vec::new(), 0);
        for edge in &self.edges {
            let stated = speed::stated(edge);
            let rate = stated.or_else(|| speed::described(edge));
            from_text += usize::from(rate != stated);
            links.push((edge, edge.place(source, self.link(edge, rate, &ids))?));
        }
        // The Zoo's two files of one network list its edges in different orders.
        links.sort_by_key(|(_, link)| (link.from, link.to, link.port.rate, link.delay));
        for (edge, link) in links {
            edge.place(source, builder.link(link))?;
        }
        if from_text > 0 {
            let links = counted(from_text, "link");
            notes.push(format!("the rates of {links} come from the text of LinkLabel or LinkType"));
        }
        let unread: BTreeSet<&str> = self.edges.iter().flat_map(|it| &it.unread).copied().collect();
        if !unread.is_empty() {
            let unread = names::listed(&Vec::from_iter(unread));
            notes.push(format!("ignored the edge attributes: {unread}"));
        }
        Ok(notes)
    }

    /// Returns the position of each id.
    fn add_nodes(
        &self,
        source: &Source,
        builder: &mut Builder,
        notes: &mut Vec<String>,
    ) -> Result<HashMap<&str, usize>, Error> {
        let labels: Vec<String> = self.nodes.iter().map(label).collect();
        let mut taken = HashSet::new();
        let repeated: HashSet<&String> =
            labels.iter().filter(|&label| !taken.insert(label.clone())).collect();
        let (mut ids, mut renamed, mut unplaced) = (HashMap::new(), 0, 0);
        for (node, label) in self.nodes.iter().zip(&labels) {
            let id = node.place(source, node.required("id"))?;
            let fresh = require(ids.insert(id, ids.len()).is_none(), "id", || {
                format!("another node has the id {id:?}; give this one its own")
            });
            node.place(source, fresh)?;
            let mut name = label.clone();
            if repeated.contains(label) {
                renamed += 1;
                while !taken.insert(name.clone()) {
                    name = format!("{name}#{id}");
                }
            }
            let position = position(node);
            let has_any = node.get("Latitude").or(node.get("Longitude")).is_some();
            unplaced += usize::from(has_any && position.is_none());
            node.place(source, builder.node(Node { name, position, ..Node::default() }))?;
        }
        if renamed > 0 {
            let routers = counted(renamed, "router");
            notes.push(format!("{routers} share a label with another, and are named label#id"));
        }
        if unplaced > 0 {
            let routers = counted(unplaced, "router");
            notes.push(format!("ignored the coordinates of {routers}: no place on Earth has them"));
        }
        Ok(ids)
    }

    fn link(
        &self,
        edge: &Item,
        rate: Option<Rate>,
        ids: &HashMap<&str, usize>,
    ) -> Result<Link, Invalid> {
        let end = |key| {
            let id = edge.required(key)?;
            ids.get(id).copied().ok_or_else(|| Invalid {
                key,
                message: format!("no node has the id {id:?}; add it, or correct the edge's {key}"),
            })
        };
        let (from, to) = (end("source")?, end("target")?);
        let directed = edge.get("directed").map_or(self.directed, is_true);
        let (from, to) = if directed { (from, to) } else { (from.min(to), from.max(to)) };
        let port = Port { rate, ..Port::default() };
        let back = (!directed).then(|| port.clone());
        let (delay, weight) = (edge.parse("delay")?, edge.parse("weight")?);
        Ok(Link { from, to, port, back, delay, wait: None, weight })
    }
}

/// A node with no label goes by its id.
fn label(node: &Item) -> String {
    let label = node.get("label").or(node.get("id")).unwrap_or_default();
    label.split_whitespace().collect::<Vec<_>>().join(" ")
}

fn position(node: &Item) -> Option<[f64; 2]> {
    let degrees = |key| node.get(key)?.parse().ok();
    Some([degrees("Latitude")?, degrees("Longitude")?]).filter(|&it| check_position(it).is_ok())
}

fn is_true(text: &str) -> bool {
    text == "1" || text.eq_ignore_ascii_case("true")
}
