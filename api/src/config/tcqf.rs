//! A core port that speaks TCQF (draft-ietf-detnet-tcqf) in place of our cycle label.

use std::collections::HashSet;

use serde::{Deserialize, Serialize};

use super::{ClockMode, Config, Role, file};
use crate::net::Mac;
use crate::source::{Invalid, given, require, within};
use crate::units::Nanos;

/// Labels below are reserved by RFC 3032, and those above are of our own kinds.
const LABELS: std::ops::RangeInclusive<u32> = 16..=0xa_ffff;

/// Where a packet carries its tag.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum TagField {
    /// The traffic class of the top MPLS label.
    Tc,
    /// The DSCP of the IP header.
    Dscp,
}

/// A port's tags and its static mapping. Cycles count from 1, as in the draft.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Tcqf {
    pub field: TagField,
    /// The tag of each cycle, for sending and for receiving.
    pub tags: Vec<u8>,
    /// For each of the neighbour's cycles, ours that it joins.
    pub map: Vec<u8>,
    /// The label that goes on top of what is sent.
    pub next_label: Option<u32>,
    /// A label that is popped from what arrives.
    pub own_label: Option<u32>,
    /// The next hop's address, in place of routes and ARP or ND.
    pub mac: Option<Mac>,
}

/// The draft's mapping for a neighbour whose cycle 1 starts to arrive `arrival` after ours opens.
fn computed_map(arrival: Nanos, cycle: Nanos, cycles: u64) -> Vec<u8> {
    let ahead = arrival.0.div_ceil(cycle.0) % cycles + 1;
    (0..cycles).map(|index| ((index + ahead) % cycles + 1) as u8).collect()
}

fn are_distinct(values: &[u8]) -> bool {
    values.iter().collect::<HashSet<_>>().len() == values.len()
}

fn check_tags(field: TagField, tags: &[u8], config: &Config) -> Result<(), Invalid> {
    let (most, pool) = match field {
        TagField::Tc => (7, "from 0 to 7"),
        TagField::Dscp => (16, "from the pool xxxx11: 3, 7, 11 and so on up to 63"),
    };
    let is_in_pool = |&tag: &u8| match field {
        TagField::Tc => tag < 8,
        TagField::Dscp => tag < 64 && tag % 4 == 3,
    };
    let is_sound =
        (3..=most).contains(&tags.len()) && tags.iter().all(is_in_pool) && are_distinct(tags);
    require(is_sound, "tcqf", || {
        format!("tcqf.tags has one tag for each cycle; give 3 to {most} different ones, {pool}")
    })?;
    let other = config.ports.iter().find_map(|port| Some((&port.name, port.tcqf.as_ref()?)));
    match other.filter(|(_, other)| other.tags.len() != tags.len()) {
        Some((name, other)) => Err(Invalid {
            key: "tcqf",
            message: format!(
                "{name} has {} cycles, and all of a router's TCQF ports have the same number; give as many tags",
                other.tags.len()
            ),
        }),
        None => Ok(()),
    }
}

pub(super) fn resolve(keys: file::Tcqf, role: Role, config: &Config) -> Result<Tcqf, Invalid> {
    require(role == Role::Core, "tcqf", || {
        "an edge port honours no tags; remove tcqf, or set role = \"core\"".into()
    })?;
    require(config.clock.mode == ClockMode::Tai, "tcqf", || {
        "TCQF needs synchronised clocks; set clock.mode = \"tai\"".into()
    })?;
    check_tags(keys.field, &keys.tags, config)?;
    let cycles = keys.tags.len();
    require(keys.map.is_some() != keys.arrival.is_some(), "tcqf", || {
        "a TCQF port learns no mapping; give either tcqf.map or tcqf.arrival".into()
    })?;
    let computed = given(keys.arrival).map(|it| computed_map(it, config.cycle, cycles as u64));
    let map = keys.map.or(computed).unwrap_or_default();
    let is_cycle = |&cycle: &u8| (1..=cycles).contains(&cycle.into());
    require(map.len() == cycles && map.iter().all(is_cycle) && are_distinct(&map), "tcqf", || {
        format!(
            "tcqf.map gives our cycle for each of the neighbour's; list 1 to {cycles}, each once"
        )
    })?;
    for (key, label) in [("next_label", keys.next_label), ("own_label", keys.own_label)] {
        let Some(label) = label else { continue };
        require(keys.field == TagField::Tc, "tcqf", || {
            format!("packets with DSCP tags have no labels; remove tcqf.{key}")
        })?;
        within(key, label, LABELS).map_err(|fault| Invalid { key: "tcqf", ..fault })?;
    }
    let file::Tcqf { field, tags, next_label, own_label, mac, .. } = keys;
    Ok(Tcqf { field, tags, map, next_label, own_label, mac: given(mac) })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::source::Source;

    fn parse(keys: &str) -> Result<Tcqf, String> {
        let text = format!(
            "version = 1\nname = 'r'\ncycle = '100us'\nclock.mode = 'tai'\n[[port]]\nname = 'a'\nrole = 'core'\nrate = '1Gbps'\ntcqf = {{ {keys} }}"
        );
        let config = Config::parse(&Source::new("r.toml", &text)).map_err(|it| it.to_string())?;
        Ok(config.ports[0].tcqf.clone().unwrap())
    }

    #[test]
    fn the_drafts_example_gives_the_identity() {
        let map = |arrival: &str| {
            parse(&format!("field = 'tc', tags = [1, 2, 3], arrival = '{arrival}'")).unwrap().map
        };
        assert_eq!(map("180us"), [1, 2, 3]);
        assert_eq!([map("0"), map("100us"), map("201us")], [[2, 3, 1], [3, 1, 2], [2, 3, 1]]);
    }

    #[test]
    fn a_mistake_gets_its_line_and_its_cure() {
        for (keys, cure) in [
            ("field = 'tc', tags = [0, 1, 2, 3, 4, 5, 6, 7], arrival = '0'", "give 3 to 7"),
            ("field = 'tc', tags = [1, 2, 2], arrival = '0'", "different"),
            ("field = 'dscp', tags = [3, 7, 46], arrival = '0'", "xxxx11"),
            ("field = 'dscp', tags = [3, 7, 11]", "either"),
            ("field = 'dscp', tags = [3, 7, 11], map = [0, 1, 2]", "list 1 to 3"),
            ("field = 'dscp', tags = [3, 7, 11], arrival = '0', own_label = 99", "no labels"),
            ("field = 'tc', tags = [1, 2, 3], arrival = '0', next_label = 3", "16"),
        ] {
            let error = parse(keys).unwrap_err();
            assert!(error.starts_with("r.toml:9:") && error.contains(cure), "{error}");
        }
    }
}
