//! From flows' matches to the classifier's tables. Nothing here touches the kernel.

use std::cmp::Reverse;
use std::collections::HashMap;

use ldn_api::config::Config;
use ldn_api::flow::Match;
use ldn_api::net::{Mac, PortId, PortRange, Prefix};
use ldn_api::units::Bytes;

use crate::layout::{self, Key, MAX_RANGES, MAX_SHAPES, Range, Shape, Target};

/// One flow's match, in the classifier's terms.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rule {
    pub(crate) shape: Shape,
    key: Key,
    range: Range,
}

/// The mask and the value for an address.
fn prefix_bits(prefix: Option<Prefix>) -> ([u8; 16], [u8; 16]) {
    let Some(prefix) = prefix else { return Default::default() };
    let length = u32::from(prefix.length()) + if prefix.address().is_ipv4() { 96 } else { 0 };
    let mask = u128::MAX.checked_shl(128 - length).unwrap_or(0);
    (mask.to_be_bytes(), layout::address(prefix.address()))
}

/// The mask and the value for a field that may have to equal something.
fn exact_bits<const N: usize>(value: Option<[u8; N]>) -> ([u8; N], [u8; N]) {
    value.map_or(([0; N], [0; N]), |value| ([0xff; N], value))
}

impl Rule {
    /// The rule for a match that [`ldn_api::flow::Flow::shaping`] has accepted.
    pub fn new(config: &Config, matches: &Match) -> Result<Self, String> {
        let (priority, matches) = (matches.priority, matches.canonical());
        let in_port = matches.in_port.as_deref().map(|name| config.find_port(name)).transpose()?;
        if matches.is_ethernet() {
            return Ok(Self::ethernet(&matches, priority, in_port));
        }
        // An SPI stands where the ports would.
        let halves = |spi: u32| [spi >> 16, spi].map(|half| Some(PortRange::from(half as u16)));
        let ranges = matches.spi.map_or([matches.source_port, matches.destination_port], halves);
        let [source, destination] =
            ranges.map(|range| range.map_or((0, u16::MAX), PortRange::ends));
        let single = |(first, last): (u16, u16)| (first == last).then_some(first.to_be_bytes());

        let (mut mask, mut key) = (Key::default(), Key::default());
        (mask.source, key.source) = prefix_bits(matches.source);
        (mask.destination, key.destination) = prefix_bits(matches.destination);
        (mask.source_port, key.source_port) = exact_bits(single(source));
        (mask.destination_port, key.destination_port) = exact_bits(single(destination));
        ([mask.protocol], [key.protocol]) = exact_bits(matches.protocol.map(|it| [it.0]));
        ([mask.dscp], [key.dscp]) = exact_bits(matches.dscp.as_slice().try_into().ok());
        ([mask.in_port], [key.in_port]) = exact_bits(in_port.map(|port| [port.0]));
        (mask.flow_label, key.flow_label) = exact_bits(matches.flow_label.map(u32::to_be_bytes));
        (mask.vlan, key.vlan) = exact_bits(Some(matches.vlan.unwrap_or(0).to_be_bytes()));

        let is_ipv4 = matches.destination.is_some_and(|prefix| prefix.address().is_ipv4());
        let family = if is_ipv4 { layout::IS_IPV4 } else { layout::IS_IPV6 };
        let ports = if ranges == [None; 2] { 0 } else { layout::HAS_PORTS };
        let is_ranged = matches.dscp.len() > 1
            || ranges.iter().flatten().any(|range| single(range.ends()).is_none());
        let dscps =
            matches.dscp.iter().map(|dscp| 1 << dscp).reduce(|a, b| a | b).unwrap_or(u64::MAX);

        // The order of flows: priority, then the narrower match, field by field.
        let length = |prefix: Option<Prefix>| prefix.map_or(0, |prefix| prefix.length().into());
        let narrowness = |(first, last): (u16, u16)| u64::from(u16::MAX - (last - first));
        // Each with the number of its values.
        let fields: [(u64, u64); 9] = [
            (priority.into(), 256),
            (1 + length(matches.destination), 130),
            (length(matches.source), 129),
            (matches.flow_label.is_some().into(), 2),
            (narrowness(destination), 1 << 16),
            (narrowness(source), 1 << 16),
            (matches.protocol.is_some().into(), 2),
            (dscps.count_zeros().into(), 64),
            (in_port.is_some().into(), 2),
        ];
        let rank = fields.iter().fold(0, |rank, (value, values)| rank * values + value);
        Ok(Self {
            shape: Shape { mask, needs: family | ports, is_ranged: is_ranged.into() },
            key,
            range: Range {
                target: Target { rank, ..Target::default() },
                dscps,
                source: source.into(),
                destination: destination.into(),
            },
        })
    }

    /// Leaves larger IP packets to the kernel, and counts them. Ethernet frames of any size are
    /// still steered, as the kernel would not forward them.
    pub fn with_max_packet(mut self, max_packet: Bytes) -> Self {
        self.range.target.max_packet = max_packet.0.try_into().unwrap_or(u32::MAX);
        self
    }

    /// For a match whose destination is a [group](Match::group). Without this, no rule takes
    /// multicast.
    pub fn for_group(mut self) -> Self {
        let family = self.shape.needs & (layout::IS_IPV4 | layout::IS_IPV6);
        self.shape.needs ^= family | family << layout::GROUP_SHIFT;
        self
    }

    fn ethernet(matches: &Match, priority: u8, in_port: Option<PortId>) -> Self {
        let mac = |mac: Option<Mac>| {
            exact_bits(mac.map(|it| std::array::from_fn(|at| *it.0.get(at).unwrap_or(&0))))
        };
        let (mut mask, mut key) = (Key::default(), Key::default());
        (mask.source, key.source) = mac(matches.source_mac);
        (mask.destination, key.destination) = mac(matches.destination_mac);
        (mask.source_port, key.source_port) = exact_bits(matches.vlan.map(u16::to_be_bytes));
        (mask.destination_port, key.destination_port) =
            exact_bits(matches.ether_type.map(|it| it.0.to_be_bytes()));
        ([mask.in_port], [key.in_port]) = exact_bits(in_port.map(|port| [port.0]));
        // The order of flows: priority, then whether each field is given.
        let given = [
            mask.destination[0],
            mask.source[0],
            mask.source_port[0],
            mask.destination_port[0],
            mask.in_port,
        ];
        let rank =
            given.iter().fold(priority.into(), |rank: u64, &byte| rank << 1 | u64::from(byte & 1));
        let range = Range { target: Target { rank, ..Target::default() }, ..Range::default() };
        // Only a flow that asks for them by name takes the control frames that the router needs.
        let is_named = matches.destination_mac.is_some() || matches.ether_type.is_some();
        let needs = layout::IS_ETHERNET | if is_named { 0 } else { layout::IS_FOR_OTHERS };
        Self { shape: Shape { mask, needs, is_ranged: 0 }, key, range }
    }
}

/// What tells the rules under one key apart.
fn packets(range: &Range) -> impl Eq + use<> {
    (range.dscps, range.source, range.destination)
}

/// The rules in force, and the limits on them.
#[derive(Clone, Debug, Default)]
pub struct Rules {
    /// Each with the number of rules that have it. A shape that none has is a free slot.
    shapes: Vec<(Shape, usize)>,
    /// The rules under each key, best first.
    buckets: HashMap<Key, Vec<Range>>,
}

impl Rules {
    /// Adds a rule that steers to the flow with the id `flow`, or says why it cannot be taken.
    pub fn insert(&mut self, rule: &Rule, flow: u32) -> Result<(), String> {
        let free = || self.shapes.iter().position(|(_, users)| *users == 0);
        let slot = self.slot(rule).or_else(free).unwrap_or(self.shapes.len());
        if slot == MAX_SHAPES {
            return Err(format!(
                "flows already match in {MAX_SHAPES} different ways; use the same fields and prefix lengths as another flow"
            ));
        }
        let bucket = self
            .buckets
            .entry(Key { shape: slot as u8, ..rule.key })
            .or_insert_with(|| Vec::with_capacity(1));
        if bucket.iter().any(|other| packets(other) == packets(&rule.range)) {
            return Err("another flow matches the same packets; narrow one, or remove it".into());
        }
        if bucket.len() == MAX_RANGES {
            return Err(format!(
                "{MAX_RANGES} other flows differ from it only in port ranges or DSCP lists; give it other addresses or a single port"
            ));
        }
        bucket.push(Range { target: Target { flow, ..rule.range.target }, ..rule.range });
        bucket.sort_by_key(|range| {
            (Reverse(range.target.rank), range.destination, range.source, range.dscps)
        });
        self.shapes.resize(self.shapes.len().max(slot + 1), Default::default());
        self.shapes[slot] = (rule.shape, self.shapes[slot].1 + 1);
        Ok(())
    }

    /// Takes out a rule that was inserted.
    pub fn remove(&mut self, rule: &Rule) {
        let Some(key) = self.key(rule) else { return };
        let Some(bucket) = self.buckets.get_mut(&key) else { return };
        let Some(at) = bucket.iter().position(|range| packets(range) == packets(&rule.range))
        else {
            return;
        };
        bucket.remove(at);
        if bucket.is_empty() {
            self.buckets.remove(&key);
        }
        self.shapes[usize::from(key.shape)].1 -= 1;
    }

    /// Gives the rule for the same packets this one's largest packet, and returns its key.
    pub(crate) fn resize(&mut self, rule: &Rule) -> Option<Key> {
        let key = self.key(rule)?;
        let mut bucket = self.buckets.get_mut(&key)?.iter_mut();
        let range = bucket.find(|range| packets(range) == packets(&rule.range))?;
        range.target.max_packet = rule.range.target.max_packet;
        Some(key)
    }

    fn slot(&self, rule: &Rule) -> Option<usize> {
        self.shapes.iter().position(|(shape, users)| *shape == rule.shape && *users > 0)
    }

    pub(crate) fn key(&self, rule: &Rule) -> Option<Key> {
        self.slot(rule).map(|slot| Key { shape: slot as u8, ..rule.key })
    }

    pub(crate) fn bucket(&self, key: &Key) -> &[Range] {
        self.buckets.get(key).map_or(&[], Vec::as_slice)
    }

    pub(crate) fn shapes(&self) -> impl Iterator<Item = Shape> {
        self.shapes.iter().map(|&(shape, users)| if users > 0 { shape } else { Shape::default() })
    }
}
