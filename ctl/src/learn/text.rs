//! The findings as a flows file, and as a report.

use std::collections::HashMap;
use std::fmt::Display;

use ldn_api::net::{PortRange, Prefix};
use ldn_api::units::grouped;
use ldn_host::terminal::table;
use toml::Value;

use super::findings::{Findings, Learned, LeftOut, Seen};
use crate::tables::or_dash;

/// The report has this many flows and notes at most. The file has all.
const ROWS: usize = 40;

pub fn count(number: u64, thing: &str) -> String {
    format!("{} {thing}{}", grouped(number), if number == 1 { "" } else { "s" })
}

/// The first few of `total` names.
fn some_of(names: &[impl AsRef<str>], total: usize) -> String {
    let shown = Vec::from_iter(names.iter().take(3).map(AsRef::as_ref));
    match total - shown.len() {
        0 => shown.join(", "),
        more => format!("{} and {} more", shown.join(", "), grouped(more as u64)),
    }
}

fn left_out(it: &LeftOut) -> String {
    let streams = match it.streams {
        0 => String::new(),
        total => format!(" ({})", some_of(&it.examples, total)),
    };
    let amount = if it.packets > 0 {
        count(it.packets, "packet")
    } else {
        count(it.streams as u64, "stream")
    };
    format!("{amount}{streams}: {}", it.explanation)
}

fn seen(flow: &Learned) -> String {
    let Some(Seen { packets, duration_ns, smallest_bytes, largest_bytes, mean_gap_ns }) = flow.seen
    else {
        return format!("{}, as described", flow.kind.title());
    };
    let sizes = match smallest_bytes == largest_bytes {
        true => largest_bytes.to_string(),
        false => format!("{smallest_bytes} to {largest_bytes}"),
    };
    let pace = match packets {
        1 => String::new(),
        _ => format!(" in {duration_ns:.2}, on average one every {mean_gap_ns:.2}"),
    };
    format!("{}: {} of {sizes}{pace}", flow.kind.title(), count(packets, "packet"))
}

fn text(value: Option<impl Display>) -> Option<Value> {
    value.map(|value| value.to_string().into())
}

fn flow_toml(flow: &Learned) -> String {
    let Learned { ends, matches, declaration, .. } = flow;
    let host = |prefix: Option<Prefix>| text(prefix.map(Prefix::address));
    let port = |range: Option<PortRange>| range.map(|it| i64::from(it.ends().0).into());
    let listeners = || [&ends.first].into_iter().chain(&ends.also_to);
    let names = |names: Vec<&String>| match names[..] {
        [] | [_] => text(names.first()),
        _ => Some(Vec::from_iter(names.into_iter().cloned()).into()),
    };
    let keys = [
        ("name", text(Some(&flow.name))),
        ("from", text(Some(&ends.from))),
        ("to", names(listeners().map(|it| &it.to).collect())),
        ("in_port", text(ends.in_port.as_ref())),
        ("out_port", names(listeners().flat_map(|it| &it.out_port).collect())),
        ("source", host(matches.source)),
        ("destination", host(matches.destination)),
        ("protocol", text(matches.protocol)),
        ("source_port", port(matches.source_port)),
        ("destination_port", port(matches.destination_port)),
        ("source_mac", text(matches.source_mac)),
        ("destination_mac", text(matches.destination_mac)),
        ("vlan", matches.vlan.map(|it| i64::from(it).into())),
        ("ether_type", text(matches.ether_type)),
        ("period", text(declaration.period)),
        ("rate", text(declaration.period.is_none().then_some(declaration.rate))),
        ("burst", text(Some(declaration.burst))),
        ("max_packet", text(Some(declaration.max_packet))),
        ("min_packet", text(declaration.min_packet)),
        ("keep_ttl", flow.keep_ttl.then_some(true.into())),
        ("apart_from", text(flow.apart_from.as_ref())),
    ];
    let notes = String::from_iter(flow.notes.iter().map(|note| format!("# Note: {note}\n")));
    let keys = keys.into_iter().filter_map(|(key, value)| Some(format!("{key} = {}\n", value?)));
    format!("\n# {}\n{notes}[[flow]]\n{}", seen(flow), String::from_iter(keys))
}

/// `origin` is in a comment, so it must be one line.
pub fn flows_file(findings: &Findings, origin: &str) -> String {
    let mut out = format!("# Learned from {origin}. Give each flow the deadline that it needs.\n");
    out.extend(findings.notes.iter().map(|note| format!("# Note: {note}\n")));
    out.extend(findings.left_out.iter().map(|it| format!("# Left out: {}\n", left_out(it))));
    out += "version = 1\n";
    out.extend(findings.flows.iter().map(flow_toml));
    out
}

fn flows_table(flows: &[Learned]) -> String {
    let rows = flows.iter().take(ROWS).map(|Learned { name, kind, declaration, seen, .. }| {
        [
            name.clone(),
            kind.title().into(),
            or_dash(seen.as_ref().map(|it| grouped(it.packets))),
            or_dash(seen.as_ref().map(|it| format!("{:.2}", it.duration_ns))),
            declaration.period.map_or("-".into(), |it| it.to_string()),
            format!("{:.2}", declaration.rate),
            declaration.burst.to_string(),
            declaration.max_packet.to_string(),
        ]
    });
    let header = ["FLOW", "KIND", "PACKETS", "SEEN FOR", "PERIOD", "RATE", "BURST", "MAX PACKET"];
    table(header, rows) + &more(flows.len())
}

fn more(total: usize) -> String {
    match total.saturating_sub(ROWS) {
        0 => String::new(),
        more => format!("\nand {} more, in the file", grouped(more as u64)),
    }
}

/// Each note once, with the flows that have it.
fn notes(findings: &Findings) -> Vec<String> {
    let (mut order, mut flows) = (Vec::new(), HashMap::<&str, Vec<&str>>::new());
    for flow in &findings.flows {
        for note in &flow.notes {
            let names = flows.entry(note).or_default();
            order.extend(names.is_empty().then_some(note.as_str()));
            names.push(&flow.name);
        }
    }
    let of_flows =
        order.iter().map(|note| format!("{}: {note}", some_of(&flows[note], flows[note].len())));
    findings.notes.iter().cloned().chain(of_flows).collect()
}

/// `target` is where the flows went.
pub fn report(findings: &Findings, target: &str) -> String {
    let Findings { packets, flows, .. } = findings;
    let packets = if *packets > 0 { count(*packets, "packet") } else { "the description".into() };
    let mut parts = match flows.len() as u64 {
        0 => vec![format!("No flow was found in {packets}, so nothing is written.")],
        found => {
            vec![format!("{target}: {} from {packets}", count(found, "flow")), flows_table(flows)]
        }
    };
    let left_out = Vec::from_iter(findings.left_out.iter().map(left_out));
    for (title, lines) in [("Left out", left_out), ("Notes", notes(findings))] {
        let shown = String::from_iter(lines.iter().take(ROWS).map(|line| format!("\n  {line}")));
        parts.extend((!lines.is_empty()).then(|| format!("{title}:{shown}{}", more(lines.len()))));
    }
    parts.join("\n\n")
}
