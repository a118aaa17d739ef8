//! GraphML. Key ids differ from file to file, so attributes go by their `attr.name`.

use std::borrow::Cow;
use std::collections::HashMap;

use ldn_api::source::{Error, Source};
use roxmltree::{Document, Node};

use super::{Graph, Item};
use crate::import::builder::Builder;
use crate::import::limits;

struct Reader<'a> {
    source: &'a Source,
    /// Where the XML starts in the source.
    start: usize,
    names: HashMap<&'a str, &'a str>,
    node_defaults: Item<'a>,
    edge_defaults: Item<'a>,
}

pub fn read(source: &Source, builder: &mut Builder) -> Result<Vec<String>, Error> {
    check_size(source)?;
    let xml = source.text().trim_start();
    let start = source.text().len() - xml.len();
    let document = Document::parse(xml).map_err(|error| {
        let lines = match error {
            roxmltree::Error::UnclosedRootNode | roxmltree::Error::UnexpectedEndOfStream => {
                xml.lines().count()
            }
            _ => error.pos().row as usize,
        };
        let before: usize =
            xml.split_inclusive('\n').take(lines.saturating_sub(1)).map(str::len).sum();
        source.error(start + before, format!("the XML is malformed: {error}; export it again"))
    })?;
    let (node_defaults, edge_defaults) = Default::default();
    let reader = Reader { source, start, names: HashMap::new(), node_defaults, edge_defaults };
    reader.graph(document.root_element())?.build(source, builder)
}

impl<'a> Reader<'a> {
    fn graph(mut self, root: Node<'a, '_>) -> Result<Graph<'a>, Error> {
        children(root, "key").try_for_each(|key| self.declare(key))?;
        let mut graphs = root.descendants().filter(|it| it.tag_name().name() == "graph");
        let element = graphs
            .next()
            .ok_or_else(|| self.error(root, "this XML has no <graph>; give a GraphML file"))?;
        if let Some(second) = graphs.next() {
            return Err(self.error(second, "this is a second graph; keep one in each file"));
        }
        if let Some(hyperedge) = children(element, "hyperedge").next() {
            return Err(self.error(hyperedge, "a link has two ends; replace this with edges"));
        }
        let items = |tag, defaults| -> Result<_, Error> {
            children(element, tag).map(|child| self.item(child, defaults)).collect()
        };
        Ok(Graph {
            directed: element.attribute("edgedefault") == Some("directed"),
            nodes: items("node", &self.node_defaults)?,
            edges: items("edge", &self.edge_defaults)?,
        })
    }

    fn declare(&mut self, key: Node<'a, '_>) -> Result<(), Error> {
        let id = key.attribute("id").unwrap_or_default();
        let name = key.attribute("attr.name").unwrap_or(id);
        self.names.insert(id, name);
        let Some(default) = children(key, "default").next() else { return Ok(()) };
        let scope = key.attribute("for").unwrap_or("all");
        for (kind, item) in [("node", &mut self.node_defaults), ("edge", &mut self.edge_defaults)] {
            if scope == kind || scope == "all" {
                let at = self.start + key.range().start;
                item.set(name, text(default)).map_err(|it| self.source.error(at, it.message))?;
            }
        }
        Ok(())
    }

    fn item(&self, element: Node<'a, '_>, defaults: &Item<'a>) -> Result<Item<'a>, Error> {
        let mut item = Item { offset: self.start + element.range().start, ..Item::default() };
        let mut set =
            |at, name, value| item.set(name, value).map_err(|it| self.error(at, it.message));
        for name in ["id", "source", "target", "directed"] {
            set(element, name, element.attribute(name).unwrap_or_default().into())?;
        }
        for data in children(element, "data") {
            let name = data.attribute("key").and_then(|id| self.names.get(id));
            let undeclared = || self.error(data, "no <key> declares this data's key; add one");
            set(data, name.ok_or_else(undeclared)?, text(data))?;
        }
        for (name, value) in &defaults.values {
            set(element, name, value.clone())?;
        }
        Ok(item)
    }

    fn error(&self, element: Node, message: impl Into<String>) -> Error {
        self.source.error(self.start + element.range().start, message)
    }
}

fn children<'a, 'i>(parent: Node<'a, 'i>, tag: &'static str) -> impl Iterator<Item = Node<'a, 'i>> {
    parent.children().filter(move |child| child.tag_name().name() == tag)
}

fn text<'a>(element: Node<'a, '_>) -> Cow<'a, str> {
    element.children().filter(Node::is_text).filter_map(|part| part.text()).collect()
}

/// Applies the limits before the parser, which recurses, builds a whole tree and compares every
/// pair of an element's attributes. It leaves malformed XML for the parser to describe.
fn check_size(source: &Source) -> Result<(), Error> {
    const SKIPPED: [(&str, &str); 3] = [("!--", "-->"), ("![CDATA[", "]]>"), ("?", "?>")];
    let (mut rest, mut depth, mut nodes, mut edges) = (source.text(), 0usize, 0, 0);
    while let Some((_, tag)) = rest.split_once('<') {
        let at = source.text().len() - tag.len();
        if let Some((open, close)) = SKIPPED.iter().find(|(open, _)| tag.starts_with(open)) {
            rest = tag[open.len()..].split_once(close).map_or("", |(_, after)| after);
            continue;
        }
        if tag.starts_with('!') {
            return Err(source.error(at, "a DOCTYPE can expand without limit; remove it"));
        }
        let Some((end, attributes)) = tag_end(tag) else { break };
        let inside = &tag[..end];
        limits::ATTRIBUTES.check_at(attributes, source, at)?;
        if inside.starts_with('/') {
            depth = depth.saturating_sub(1);
        } else {
            limits::NESTING.check_at(depth + 1, source, at)?;
            depth += usize::from(!inside.ends_with('/'));
        }
        let name = inside.split([' ', '\t', '\n', '/']).next();
        nodes += usize::from(name == Some("node"));
        edges += usize::from(name == Some("edge"));
        limits::NODES.check_at(nodes, source, at)?;
        limits::LINKS.check_at(edges, source, at)?;
        rest = &tag[end..];
    }
    Ok(())
}

/// The offset of the `>` that ends a tag, and the number of attributes before it.
fn tag_end(tag: &str) -> Option<(usize, usize)> {
    let (mut quote, mut attributes) = (None, 0);
    for (at, byte) in tag.bytes().enumerate() {
        match (quote, byte) {
            (None, b'>') => return Some((at, attributes)),
            (None, b'"' | b'\'') => (quote, attributes) = (Some(byte), attributes + 1),
            (Some(open), _) if open == byte => quote = None,
            _ => {}
        }
    }
    None
}
