//! The flows that a survey gives, the traffic that it leaves out, and what the user should know.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};

use ldn_api::flow::Match;
use ldn_api::units::{Bytes, Nanos, grouped};
use serde::Serialize;

use super::declare::{Declaration, GOOSE_BURST, GOOSE_GAP, declare};
use super::ends::Ends;
use super::kind::{Kind, Names};
use super::packet::Key;
use super::reason::Reason;
use super::stream::Stream;
use super::survey::{Identity, Survey};

/// With less than either, a stream's rare bursts have had no chance to show.
const TRUSTED_TIME: Nanos = Nanos::SECOND;
const TRUSTED_PACKETS: u64 = 50;
/// The streams that are named for each reason.
const EXAMPLES: usize = 3;

pub const KEEPS_TTL: &str = "its TTL is 1, with which no router forwards it, so it has keep_ttl; remove that if you raise the sender's TTL";

#[derive(Serialize)]
pub struct Seen {
    pub packets: u64,
    pub duration_ns: Nanos,
    pub smallest_bytes: Bytes,
    pub largest_bytes: Bytes,
    pub mean_gap_ns: Nanos,
}

#[derive(Serialize)]
pub struct Learned {
    pub name: String,
    pub kind: Kind,
    #[serde(flatten)]
    pub ends: Ends,
    #[serde(rename = "match")]
    pub matches: Match,
    #[serde(flatten)]
    pub declaration: Declaration,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub keep_ttl: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub apart_from: Option<String>,
    /// Absent if it comes from a description.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub seen: Option<Seen>,
    pub too_short: bool,
    pub notes: Vec<String>,
}

#[derive(Serialize)]
pub struct LeftOut {
    pub reason: Reason,
    pub explanation: String,
    pub packets: u64,
    /// Those that were told apart, and the names of the largest.
    pub streams: usize,
    pub examples: Vec<String>,
}

#[derive(Serialize)]
pub struct Findings {
    /// All of them are in `flows` or in `left_out`.
    pub packets: u64,
    /// Packets that the capture itself lost.
    pub missed: u64,
    pub flows: Vec<Learned>,
    pub left_out: Vec<LeftOut>,
    pub notes: Vec<String>,
}

impl Learned {
    fn new(
        name: String,
        key: Key,
        kind: Kind,
        stream: &Stream,
        it: Declaration,
        ends: &Ends,
    ) -> Self {
        let mut matches = key.matches();
        matches.in_port.clone_from(&ends.in_port);
        let seen = Seen {
            packets: stream.packets,
            duration_ns: Nanos(stream.span as u64),
            smallest_bytes: Bytes(stream.smallest as u64),
            largest_bytes: Bytes(stream.largest as u64),
            mean_gap_ns: Nanos(stream.mean_gap().round() as u64),
        };
        // If one burst is most of the stream, nothing says how often such bursts come.
        let charged = if it.min_packet.is_some() {
            Bytes(stream.bytes)
        } else {
            it.max_packet * stream.packets
        };
        let too_short = seen.packets < TRUSTED_PACKETS
            || seen.duration_ns < TRUSTED_TIME
            || it.burst * 2 > charged;
        let (ends, narrowed) = ends.of_stream(key.is_to_many());
        let keep_ttl = stream.stays_on_link && !matches.is_ethernet();
        let mut notes = notes(key, kind, stream, too_short);
        notes.extend(narrowed.into_iter().chain(keep_ttl.then(|| KEEPS_TTL.into())));
        Self {
            name,
            kind,
            ends,
            matches,
            declaration: it,
            keep_ttl,
            apart_from: None,
            seen: Some(seen),
            too_short,
            notes,
        }
    }
}

fn notes(key: Key, kind: Kind, stream: &Stream, too_short: bool) -> Vec<String> {
    let is_ip = matches!(key, Key::Ip { .. });
    let goose = format!(
        "GOOSE's heartbeat says nothing of its events, so it may send at least {GOOSE_BURST} frames at once and one every {GOOSE_GAP}; compare that with the publisher's shortest repeat time"
    );
    let notes = [
        (
            too_short,
            "the capture is too short to trust; take one with several seconds, hundreds of packets, and the sender at its busiest",
        ),
        (kind == Kind::Goose, &goose),
        (
            kind == Kind::Ptp,
            "PTP needs equal, steady delays both ways; declare one flow with both_ways and constant_latency",
        ),
        (
            kind == Kind::Tcp,
            "TCP sends as fast as it is let, so this is only what it did in the capture",
        ),
        (
            matches!(kind, Kind::Sv | Kind::Goose | Kind::Profinet) && !stream.is_tagged,
            "it had no VLAN tag; if the capturing card took that off, add 4B to max_packet",
        ),
        (
            is_ip && stream.is_tagged,
            "it had a VLAN tag; to have it leave with one, and with its priority, add out_vlan",
        ),
        (
            stream.largest > if is_ip { 1_500 } else { 1_522 },
            "its packets are larger than the usual MTU; if the capturing host merged them, turn off its gro, gso and tso",
        ),
        (
            is_ip && stream.passes_by && !key.is_to_many(),
            "its frames are for another machine; an IP flow takes only what is routed through its router, and --as-frames the rest",
        ),
        (
            stream.steps_back > 0,
            "its time stamps step back; if captures were joined, sort them with `reordercap`",
        ),
    ];
    notes.into_iter().filter(|(applies, _)| *applies).map(|(_, note)| note.into()).collect()
}

/// A capture at one place has both directions, and only the user knows which one enters at `from`.
fn note_reverses(flows: &mut [Learned]) {
    let ends = |it: &Match| [(it.source, it.source_mac), (it.destination, it.destination_mac)];
    let mut first = HashMap::new();
    for (at, flow) in flows.iter().enumerate() {
        first.entry(ends(&flow.matches)).or_insert(at);
    }
    for at in 0..flows.len() {
        let [source, destination] = ends(&flows[at].matches);
        if let Some(&other) = first.get(&[destination, source]).filter(|_| source != destination) {
            let note = format!(
                "it is the reverse of {}, and only one of them enters at {}; swap from and to in the other, or choose with --source",
                flows[other].name, flows[at].ends.from
            );
            flows[at].notes.push(note);
        }
    }
}

impl Findings {
    pub fn new(survey: Survey, ends: &Ends, missed: u64) -> Self {
        // Of the places at which a stream was seen, the one that saw most of it counts.
        let mut best = HashMap::new();
        for (Identity { key, obstacle, vantage }, stream) in &survey.streams {
            let rank = (Reverse(stream.packets), *vantage);
            let place = best.entry((*key, *obstacle)).or_insert(rank);
            *place = rank.min(*place);
        }
        let (mut flows, mut names) = (Vec::new(), Names::default());
        let mut left: BTreeMap<Reason, Vec<(Reverse<u64>, String)>> = BTreeMap::new();
        for &(Identity { key, obstacle, vantage }, ref stream) in &survey.streams {
            let kind = stream.clues.kind(key, stream.packets);
            let (name, only) = (stream.clues.name(key, kind), &survey.choice.only);
            let outcome = match obstacle {
                _ if !only.is_empty() && !only.contains(&kind) => Err(Reason::Filtered),
                _ if best[&(key, obstacle)].1 != vantage => Err(Reason::SeenTwice),
                Some(reason) => Err(reason),
                None => declare(stream, kind),
            };
            match outcome {
                Ok(declaration) => {
                    let mut flow =
                        Learned::new(names.unique(&name), key, kind, stream, declaration, ends);
                    if best.contains_key(&(key, Some(Reason::Oversize))) {
                        flow.notes
                            .push("it also has oversize packets, which this does not cover".into());
                    }
                    flows.push(flow);
                }
                Err(reason) => {
                    left.entry(reason).or_default().push((Reverse(stream.packets), name))
                }
            }
        }
        note_reverses(&mut flows);
        survey.strays.keys().for_each(|&reason| _ = left.entry(reason).or_default());
        let left_out = left.into_iter().map(|(reason, mut streams)| {
            streams.sort();
            let in_streams: u64 = streams.iter().map(|(packets, _)| packets.0).sum();
            LeftOut {
                reason,
                explanation: reason.explain(),
                packets: in_streams + survey.strays.get(&reason).unwrap_or(&0),
                streams: streams.len(),
                examples: streams.into_iter().take(EXAMPLES).map(|(_, name)| name).collect(),
            }
        });
        let lossy = format!(
            "the capture missed {} packets, so rates and bursts may be too low; capture again with less load, or with a filter",
            grouped(missed)
        );
        let notes = Vec::from_iter((missed > 0).then_some(lossy));
        Self { packets: survey.packets, missed, flows, left_out: left_out.collect(), notes }
    }
}
