//! Routers that are only their tables, and flows that fill each of their cycles. They take the
//! edits of a step at random moments.

use std::collections::HashMap;

use fastrand::Rng;
use ldn_api::flow::Flow;
use ldn_api::part::Part;

use super::*;
use crate::model::Model;

/// What one path of a flow has sent in one cycle.
struct Packets {
    flow: String,
    number: u64,
    channels: Vec<(usize, u64)>,
    /// On the edge port its sink chooses the cycle, and there can be other copies.
    is_held: bool,
    is_marked: bool,
}

pub struct Cycles<'a> {
    model: &'a Model,
    pub holdings: Routers<Holdings>,
    now: u64,
    /// By flow, the last cycle that its ingress has used or must leave out.
    paused: HashMap<String, u64>,
    /// By the cycle in which they leave by their next channel.
    due: HashMap<u64, Vec<Packets>>,
    /// By link: the latest cycle that its packets have joined, and the one that they have left in.
    joined: HashMap<usize, [u64; 2]>,
    /// By flow, the last number that was delivered.
    delivered: HashMap<String, u64>,
    pub marked: u64,
}

/// What a router without a plan has learned.
pub const LEARNED: u64 = 2;

pub fn shift(model: &Model, holdings: &Holdings, channel: usize) -> Option<u64> {
    let channel = &model.channels[channel];
    let key = format!("link {} {}", model.routers[channel.from].name, channel.label.0);
    if let Part::Link(link) = holdings.parts.get(&key)? { link.shift } else { None }
}

impl<'a> Cycles<'a> {
    pub fn new(model: &'a Model, holdings: Routers<Holdings>) -> Self {
        let (paused, due, joined, delivered) = Default::default();
        Self { model, holdings, now: 0, paused, due, joined, delivered, marked: 0 }
    }

    pub fn take(&mut self, step: &Step, rng: &mut Rng) {
        let mut routers = Vec::from_iter(&step.edits);
        rng.shuffle(&mut routers);
        for (name, edits) in routers {
            self.run(rng.u64(..8));
            let holdings = self.holdings.get_mut(name).unwrap();
            for edit in edits.iter().cloned() {
                match edit {
                    Edit::PutFlow { flow, pause_cycles } => {
                        *self.paused.entry(flow.name.clone()).or_default() += pause_cycles;
                        holdings.flows.insert(flow.name.clone(), *flow);
                    }
                    Edit::RemoveFlow { name } => _ = holdings.flows.remove(&name).unwrap(),
                    Edit::PutPart { part } => _ = holdings.parts.insert(part.key(), part),
                    Edit::RemovePart { key } => _ = holdings.parts.remove(&key).unwrap(),
                    other => panic!("{other:?}"),
                }
            }
        }
        self.run(step.settle.0 / self.model.cycle.0);
    }

    pub fn run(&mut self, cycles: u64) {
        for _ in 0..cycles {
            self.now += 1;
            let mut leaving = self.due.remove(&self.now).unwrap_or_default();
            for (router, holdings) in &self.holdings {
                for flow in holdings.flows.values() {
                    let last = self.paused.entry(flow.name.clone()).or_default();
                    let every = u64::from(flow.every.unwrap_or(1));
                    if self.now > *last && self.now % every == u64::from(flow.slot.unwrap_or(0)) {
                        *last = self.now;
                        leaving.extend(packets(self.model, router, flow, self.now));
                    }
                }
            }
            let mut spent = vec![0; self.model.channels.len()];
            leaving.into_iter().for_each(|packets| self.send(packets, &mut spent));
            for (channel, spent) in spent.into_iter().enumerate() {
                let place = || self.model.describe(channel);
                assert!(spent <= self.model.capacity(channel).0, "{} has {spent}", place());
            }
        }
    }

    fn send(&mut self, mut packets: Packets, spent: &mut [u64]) {
        let (channel, bytes) = packets.channels.pop().unwrap();
        let is_last = packets.channels.is_empty();
        spent[channel] += if packets.is_marked || is_last && packets.is_held { 0 } else { bytes };
        if is_last {
            let before = self.delivered.insert(packets.flow.clone(), packets.number);
            assert!(
                packets.is_held || before < Some(packets.number),
                "{} is out of order",
                packets.flow
            );
            return;
        }
        let receiver = &self.holdings[&self.model.routers[self.model.channels[channel].to].name];
        let cycle = self.now + shift(self.model, receiver, channel).unwrap_or(LEARNED);
        // As in the engine, what maps into cycles that earlier ones have filled goes behind, marked.
        let [latest, sent] = self.joined.entry(channel).or_default();
        if cycle > *latest {
            (*latest, *sent) = (cycle, self.now);
        } else if *sent != self.now {
            (packets.is_marked, self.marked) = (true, self.marked + 1);
        }
        self.due.entry(*latest).or_default().push(packets);
    }
}

fn packets(model: &Model, router: &str, flow: &Flow, number: u64) -> Vec<Packets> {
    let ingress = model.find(router).unwrap();
    let shaping = flow.shaping(model.cycle, model.routers[ingress].clock_tolerance).unwrap();
    let is_held =
        flow.service.as_ref().is_some_and(|it| it.constant_latency || !it.replicas.is_empty());
    let copies = flow.paths().map(|path| {
        let (mut router, mut channels) = (ingress, Vec::new());
        for &label in &path[..path.len() - 1] {
            let channel = model.link(router, label).unwrap();
            channels.push((channel, flow.bytes_on(&shaping, path).0));
            router = model.channels[channel].to;
        }
        channels.push((model.routers[router].exits[0], flow.bytes_on(&shaping, &[]).0));
        channels.reverse();
        Packets { flow: flow.name.clone(), number, channels, is_held, is_marked: false }
    });
    copies.collect()
}
