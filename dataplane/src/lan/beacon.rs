//! The frame by which a gateway tells a LAN which frames and groups it takes in from there.

use std::collections::BTreeMap;

use ldn_api::flow::Match;
use ldn_api::net::{EtherType, Mac, PortRange, Prefix};
use serde::{Deserialize, Serialize};

/// A group that switches flood. `ebpf/bpf/own.h` keeps it out of every flow.
pub const ADDRESS: Mac = Mac([3, b'L', b'D', b'N', 0, 1]);
/// The EtherType of probes, and a magic number that is not theirs.
const START: &[u8] = b"\x88\xb5LAN\x01";
const TAG: [u8; 2] = [0x81, 0];
/// The bytes of matches in one frame. With the rest, they fit IPv6's least MTU.
const ROOM: usize = 900;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Beacon {
    pub router: String,
    pub port: String,
    /// Whether all gateways that hear it are to send theirs now.
    pub asks: bool,
    /// How long it counts.
    pub hold_ms: u32,
    pub takes: Vec<Match>,
}

impl Beacon {
    pub fn frame(&self, from: Mac, vlan: u16) -> Vec<u8> {
        let tag = if vlan == 0 { Vec::new() } else { [TAG, vlan.to_be_bytes()].concat() };
        let body = serde_json::to_vec(self).unwrap_or_default();
        [&ADDRESS.0[..], &from.0, &tag, START, &body].concat()
    }

    /// Also returns the VLAN in which it came.
    pub fn parse(frame: &[u8]) -> Option<(Self, u16)> {
        let (vlan, rest) = match frame.strip_prefix(&ADDRESS.0)?.get(6..)? {
            [0x81, 0, high, low, rest @ ..] => (u16::from_be_bytes([*high, *low]) & 0xfff, rest),
            rest => (0, rest),
        };
        let mut values =
            serde_json::Deserializer::from_slice(rest.strip_prefix(START)?).into_iter();
        Some((values.next()?.ok()?, vlan))
    }
}

/// Matches in lots that each fit a frame. A lot goes in its flows' VLAN, as their packets come.
pub fn lots(takes: &[Match]) -> Vec<(u16, Vec<Match>)> {
    let mut open = BTreeMap::<u16, (usize, Vec<Match>)>::new();
    let mut full = Vec::new();
    for matches in takes {
        let mut matches = matches.canonical();
        (matches.in_port, matches.dscp) = (None, Vec::new());
        let size = serde_json::to_vec(&matches).map_or(0, |text| text.len() + 1);
        let vlan = matches.vlan.unwrap_or(0);
        let lot = open.entry(vlan).or_default();
        if lot.0 + size > ROOM {
            full.push((vlan, std::mem::take(lot).1));
        }
        lot.0 += size;
        lot.1.push(matches);
    }
    full.extend(open.into_iter().map(|(vlan, (_, lot))| (vlan, lot)));
    full
}

fn agree<T>(a: Option<T>, b: Option<T>, meet: impl Fn(T, T) -> bool) -> bool {
    a.zip(b).is_none_or(|(a, b)| meet(a, b))
}

fn same<T: PartialEq>(a: Option<T>, b: Option<T>) -> bool {
    agree(a, b, |a, b| a == b)
}

/// The source, the destination and the type of a match's frames. A group's come from `sender`.
fn header(it: &Match, sender: Option<Mac>) -> (Option<Mac>, Option<Mac>, Option<EtherType>) {
    let Some(group) = it.group() else { return (it.source_mac, it.destination_mac, it.ether_type) };
    let ether_type = EtherType(if group.is_ipv4() { 0x0800 } else { 0x86dd });
    (sender, Some(Mac::of_group(group)), Some(ether_type))
}

/// Whether a gateway that `takes` some packets, and is heard in `vlan`, could take one of those that
/// our port `own` `gives`. A switch can change a tag, so its own number for the VLAN does not count.
pub fn would_return(gives: &Match, own: Mac, takes: &Match, vlan: u16) -> bool {
    let vlan_of = |it: &Match| it.vlan.or((!it.is_ethernet()).then_some(0));
    let (ours, theirs) = (header(gives, Some(own)), header(takes, None));
    let nested = |a: Prefix, b: Prefix| a.contains(b.address()) || b.contains(a.address());
    let crossing =
        |a: PortRange, b: PortRange| a.ends().0 <= b.ends().1 && b.ends().0 <= a.ends().1;
    same(vlan_of(gives), vlan_of(takes).map(|_| vlan))
        && same(ours.0, theirs.0)
        && same(ours.1, theirs.1)
        && same(ours.2, theirs.2)
        && same(gives.destination, takes.destination)
        && same(gives.protocol, takes.protocol)
        && agree(gives.source, takes.source, nested)
        && agree(gives.source_port, takes.source_port, crossing)
        && agree(gives.destination_port, takes.destination_port, crossing)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of(fields: &str) -> Match {
        serde_json::from_str(&format!("{{{}}}", fields.replace('\'', "\""))).unwrap()
    }

    #[test]
    fn only_packets_that_the_other_gateway_would_take_count_as_a_loop() {
        let (group, values) = ("'destination': '239.1.1.1'", "'ether_type': 35002");
        let from = |source: &str| format!("{group}, 'source': '{source}'");
        let tagged = |fields: &str, vlan: u16| format!("{fields}, 'vlan': {vlan}");
        let cases = [
            (group, group, 0, true),
            (group, "'destination': '239.129.1.1'", 0, false),
            (&from("10.0.0.1"), &from("10.0.0.0/8"), 0, true),
            (&from("10.0.0.1"), &from("10.0.0.2"), 0, false),
            (group, &tagged(group, 7), 7, false),
            (group, &tagged(group, 7), 0, true),
            (group, "'destination_mac': '01:00:5e:01:01:01'", 0, true),
            (group, "'source_mac': '02:02:02:02:02:02'", 0, true),
            (group, "'source_mac': '02:00:00:00:00:09'", 0, false),
            (group, values, 0, false),
            (values, &tagged(values, 7), 7, true),
            (&tagged(values, 8), &tagged(values, 7), 7, false),
            (&tagged(values, 8), values, 0, true),
            (values, "'ether_type': 35000", 0, false),
        ];
        for (gives, takes, vlan, expected) in cases {
            let found = would_return(&of(gives), Mac([2; 6]), &of(takes), vlan);
            assert_eq!(found, expected, "{gives} and {takes} in {vlan}");
        }
    }

    #[test]
    fn many_flows_fill_frames_of_their_own_vlans_that_read_back_whole() {
        let flow = |n: u16| of(&format!("'destination': 'ff15::{n}', 'vlan': {}", 1 + n % 3));
        let (takes, mut heard) = (Vec::from_iter((0..500).map(flow)), 0);
        for (vlan, takes) in lots(&takes) {
            assert!(takes.iter().all(|it| it.vlan == Some(vlan)));
            let beacon = Beacon { router: "\"".repeat(64), takes, ..Beacon::default() };
            let frame = beacon.frame(Mac([2; 6]), vlan);
            assert!(frame.len() <= 1_280 && Beacon::parse(&frame[..frame.len() - 1]).is_none());
            heard += beacon.takes.len();
            assert_eq!(Beacon::parse(&[&frame[..], &[0; 9]].concat()), Some((beacon, vlan)));
        }
        assert_eq!(heard, 500);
    }
}
