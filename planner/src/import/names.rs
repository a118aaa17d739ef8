//! Finding a router by its name, and helping with a name that finds none.

use std::collections::HashMap;

use ldn_api::source::{Invalid, require};

use super::limits;
use crate::network::Node;

/// The position of each router.
#[derive(Default)]
pub struct Names(HashMap<String, usize>);

impl Names {
    pub fn insert(&mut self, name: &str, position: usize) {
        self.0.insert(name.to_owned(), position);
    }

    pub fn get(&self, name: &str) -> Option<usize> {
        self.0.get(name).copied()
    }

    pub fn find(&self, key: &'static str, name: &str) -> Result<usize, Invalid> {
        if let Some(position) = self.get(name) {
            return Ok(position);
        }
        check(key, name)?;
        Err(Invalid { key, message: self.explain(name) })
    }

    fn explain(&self, name: &str) -> String {
        let mut known: Vec<&str> = self.0.keys().map(String::as_str).collect();
        known.sort_by_key(|known| self.0[*known]);
        let stem = format!("{name}#");
        let choices: Vec<&str> = known.iter().copied().filter(|it| it.starts_with(&stem)).collect();
        if !choices.is_empty() {
            return format!("several routers are labelled {name:?}; use {}", listed(&choices));
        }
        let lower = name.to_lowercase();
        let distance = |it: &&str| strsim::osa_distance(&lower, &it.to_lowercase());
        match known.into_iter().min_by_key(distance) {
            Some(closest) => format!("there is no router {name:?}; did you mean {closest:?}?"),
            None => format!("there is no router {name:?}; add a [[router]] of that name"),
        }
    }
}

/// Refuses a name that is empty, too long, or could take over a terminal.
pub fn check(key: &'static str, name: &str) -> Result<(), Invalid> {
    let most = limits::NODE_NAME_BYTES;
    require((1..=most).contains(&name.len()) && !name.contains(char::is_control), key, || {
        format!("the name of a router or port has 1 to {most} bytes and no control characters")
    })
}

/// Where links bring routers into being, a slip in a name makes a new router. This points one out.
pub fn lookalike(nodes: &[Node]) -> Option<String> {
    let mut seen = HashMap::new();
    nodes.iter().find_map(|Node { name, .. }| {
        if name.contains(|c| matches!(c, '\u{300}'..='\u{36f}' | '\u{ff01}'..='\u{ff5e}')) {
            return Some(format!(
                "{name:?} has a separate accent or full-width letters, so its usual spelling is another router"
            ));
        }
        let words: Vec<&str> = name.trim_end_matches('.').split_whitespace().collect();
        let other = seen.insert(words.concat().to_lowercase(), name)?;
        Some(format!("{other:?} and {name:?} are two routers; spell them alike if they are one"))
    })
}

/// The first few of `names`, quoted.
pub fn listed(names: &[&str]) -> String {
    const SHOWN: usize = 12;
    let quoted: Vec<String> = names.iter().take(SHOWN).map(|name| format!("{name:?}")).collect();
    match names.len().saturating_sub(SHOWN) {
        0 => quoted.join(", "),
        more => format!("{} and {more} more", quoted.join(", ")),
    }
}
