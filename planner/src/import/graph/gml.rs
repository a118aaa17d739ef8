//! GML: keys with values, where a value is a word, a "string" or a [list] of more keys.

use std::borrow::Cow;

use ldn_api::source::{Error, Source};

use super::{Graph, Item, is_true};
use crate::import::builder::Builder;
use crate::import::limits;

enum Token<'a> {
    Open,
    Close,
    Word(&'a str),
    Quoted(&'a str),
}

struct Tokens<'a> {
    source: &'a Source,
    rest: &'a str,
}

pub fn read(source: &Source, builder: &mut Builder) -> Result<Vec<String>, Error> {
    parse(source)?.build(source, builder)
}

fn parse(source: &Source) -> Result<Graph<'_>, Error> {
    let mut tokens = Tokens { source, rest: source.text() };
    let (mut graph, mut item, mut seen_graph) = (Graph::default(), Item::default(), false);
    let mut open: Vec<(&str, usize)> = Vec::new();
    while let Some((at, token)) = tokens.next()? {
        let key = match token {
            Token::Word(key) if key.starts_with(|c: char| c.is_alphabetic() || c == '_') => key,
            Token::Close if !open.is_empty() => {
                match open[..] {
                    [("graph", _), ("node", _)] => graph.nodes.push(std::mem::take(&mut item)),
                    [("graph", _), ("edge", _)] => graph.edges.push(std::mem::take(&mut item)),
                    _ => {}
                }
                limits::NODES.check_at(graph.nodes.len(), source, at)?;
                limits::LINKS.check_at(graph.edges.len(), source, at)?;
                open.pop();
                continue;
            }
            _ => return Err(source.error(at, "a key belongs here; check the quotes and brackets")),
        };
        let value = match tokens.next()? {
            Some((_, Token::Word(word))) => Cow::Borrowed(word),
            Some((_, Token::Quoted(text))) => unescape(text),
            Some((_, Token::Open)) => {
                if key == "graph" && std::mem::replace(&mut seen_graph, true) {
                    return Err(source.error(at, "this is a second graph; keep one in each file"));
                }
                open.push((key, at));
                limits::NESTING.check_at(open.len(), source, at)?;
                if open.len() == 2 {
                    item.offset = at;
                }
                continue;
            }
            _ => return Err(source.error(at, "this key has no value; add one")),
        };
        match open[..] {
            [("graph", _)] if key == "directed" => graph.directed = is_true(&value),
            [("graph", _), ("node" | "edge", _)] => {
                item.set(key, value).map_err(|fault| source.error(at, fault.message))?;
            }
            _ => {}
        }
    }
    match open.last() {
        Some(&(_, at)) => Err(source.error(at, "this list is never closed; add its `]`")),
        None => Ok(graph),
    }
}

impl<'a> Tokens<'a> {
    fn next(&mut self) -> Result<Option<(usize, Token<'a>)>, Error> {
        let mut rest = self.rest.trim_start();
        while rest.starts_with('#') {
            rest = rest.split_once('\n').map_or("", |(_, after)| after.trim_start());
        }
        let at = self.source.text().len() - rest.len();
        let (token, after) = match rest.chars().next() {
            None => return Ok(None),
            Some('[') => (Token::Open, &rest[1..]),
            Some(']') => (Token::Close, &rest[1..]),
            Some('"') => {
                let unclosed =
                    || self.source.error(at, "this string is never closed; add its `\"`");
                let (text, after) = rest[1..].split_once('"').ok_or_else(unclosed)?;
                (Token::Quoted(text), after)
            }
            Some(_) => {
                let end = rest.find(|c: char| c.is_whitespace() || matches!(c, '[' | ']' | '"'));
                let (word, after) = rest.split_at(end.unwrap_or(rest.len()));
                (Token::Word(word), after)
            }
        };
        self.rest = after;
        Ok(Some((at, token)))
    }
}

/// Replaces XML's entities. Any other ampersand stands for itself.
fn unescape(text: &str) -> Cow<'_, str> {
    let Some((start, rest)) = text.split_once('&') else { return text.into() };
    let mut plain = start.to_owned();
    for part in rest.split('&') {
        let known = part.split_once(';').and_then(|(name, after)| Some((entity(name)?, after)));
        let (character, after) = known.unwrap_or(('&', part));
        plain.push(character);
        plain.push_str(after);
    }
    plain.into()
}

fn entity(name: &str) -> Option<char> {
    match name {
        "amp" => Some('&'),
        "quot" => Some('"'),
        "apos" => Some('\''),
        "lt" => Some('<'),
        "gt" => Some('>'),
        _ => char::from_u32(match name.strip_prefix("#x") {
            Some(digits) => u32::from_str_radix(digits, 16).ok()?,
            None => name.strip_prefix('#')?.parse().ok()?,
        }),
    }
}
