//! Following one packet through the routers' captures. Within a router its number identifies it,
//! and across a link its bytes do, which include the cycle.

use std::time::{Duration, Instant};

use anyhow::Result;
use ldn_api::control::{CaptureFilter, Captured, Fate, Request, Sighting};
use ldn_api::flow::Flow;

use super::way::{Router, Routers, Step};

/// The deepest stack of a path, and enough of the packet to tell it from its neighbours.
const SNAP: u16 = 320;
const PAUSE: Duration = Duration::from_millis(10);
/// Each router's sightings that are kept. The packet is among the first.
const MOST_SIGHTINGS: usize = 100_000;

/// A packet's time in one router.
#[derive(Clone)]
pub struct Passage {
    pub arrival: Sighting,
    /// It was sent, or dropped.
    pub end: Sighting,
}

/// A card may have padded one of them.
fn is_same_frame(a: &Sighting, b: &Sighting) -> bool {
    a.bytes.starts_with(&b.bytes) || b.bytes.starts_with(&a.bytes)
}

fn is_on_course(end: &Sighting, step: &Step) -> bool {
    end.fate == Fate::Sent && usize::from(end.port) == step.out_port
}

/// What has been seen along `steps` of the packet that arrived so at the first.
fn passages(routers: &[Router], steps: &[Step], arrival: &Sighting) -> Vec<Passage> {
    let Some((step, rest)) = steps.split_first() else { return Vec::new() };
    let ends = routers[step.router].sightings.iter();
    let ends = ends.filter(|it| it.packet == arrival.packet && it.fate != Fate::Received);
    let chains = ends.map(|end| {
        let next = rest.first().filter(|_| is_on_course(end, step)).and_then(|next| {
            let mut arrivals =
                routers[next.router].sightings.iter().filter(|it| it.fate == Fate::Received);
            arrivals.find(|it| Some(it.port.into()) == next.in_port && is_same_frame(it, end))
        });
        let mut chain = vec![Passage { arrival: arrival.clone(), end: end.clone() }];
        chain.extend(next.map(|next| passages(routers, rest, next)).unwrap_or_default());
        chain
    });
    // Of a replicated packet's copies, ours is the one that keeps to these steps the longest.
    let fit = |chain: &Vec<Passage>| {
        let on_course = chain.iter().zip(steps).filter(|(it, step)| is_on_course(&it.end, step));
        (on_course.count(), chain.last().is_some_and(|last| last.end.fate == Fate::Dropped))
    };
    chains.max_by_key(fit).unwrap_or_default()
}

/// For each way, the passages of the first packet that enters from now on.
pub fn one_packet(
    routers: &mut Routers,
    flow: &Flow,
    ways: &[Vec<Step>],
    wait: Duration,
) -> Result<Vec<Vec<Passage>>> {
    // Beyond the ingress an IP packet has no tag, and a router may be older.
    let mut carried = flow.clone().for_revision(0).matches;
    carried.vlan = carried.vlan.filter(|_| flow.matches.is_ethernet());
    let tree = flow.branches().iter().map(|(_, branch)| 4 * branch.entries as u16).max();
    // The ingress last, so that whatever it sees, the others will.
    for (index, router) in routers.all.iter_mut().enumerate().rev() {
        let filter = CaptureFilter {
            flow: (index == 0).then(|| flow.name.clone()),
            matches: (index > 0).then(|| carried.clone()),
            snap_bytes: Some(SNAP + tree.unwrap_or(0)),
            ..CaptureFilter::default()
        };
        router.remote.ask::<bool>(&Request::CaptureStart { filter: Box::new(filter) })?;
    }
    let began = Instant::now();
    loop {
        std::thread::sleep(PAUSE);
        for router in &mut routers.all {
            let Captured { sightings, .. } = router.remote.ask(&Request::CaptureRead)?;
            router.sightings.extend(sightings);
            router.sightings.truncate(MOST_SIGHTINGS);
        }
        let first = routers.all[0].sightings.iter().find(|it| it.fate == Fate::Received);
        let follow = |steps: &Vec<Step>| first.map(|first| passages(&routers.all, steps, first));
        let seen: Vec<_> = ways.iter().map(|steps| follow(steps).unwrap_or_default()).collect();
        let is_over = |(passages, steps): (&Vec<Passage>, &Vec<Step>)| {
            let last = passages.iter().zip(steps).next_back();
            passages.len() == steps.len()
                || last.is_some_and(|(it, step)| !is_on_course(&it.end, step))
        };
        if seen.iter().zip(ways).all(is_over) || began.elapsed() >= wait {
            return Ok(seen);
        }
    }
}
