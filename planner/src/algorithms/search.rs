//! Exact constrained shortest paths: every path that no other beats on all of latency, tolls and,
//! where labels take room, length.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use ldn_api::units::Nanos;

use super::slots::Finder;
use crate::model::{Model, Path, Request};

/// What a link costs for each byte, and the router behind it for each packet. Neither is negative.
#[derive(Clone, Copy, Debug, Default)]
pub struct Toll {
    pub bytes: f64,
    pub packets: f64,
}

impl Toll {
    pub fn link(bytes: f64) -> Self {
        Self { bytes, packets: 0.0 }
    }
}

/// One path from the source.
#[derive(Clone, Copy, Debug)]
pub struct Label {
    pub latency: Nanos,
    pub toll: Toll,
    pub links: u32,
    router: u32,
    /// Its last channel, and the label that it extends.
    channel: u32,
    parent: u32,
}

/// The memory of a search, to use again.
#[derive(Default)]
pub struct Search {
    labels: Vec<Label>,
    /// By router, fastest first.
    fronts: Vec<Vec<Label>>,
    queue: BinaryHeap<Reverse<(Nanos, u64, u32)>>,
    pub(super) slots: Finder,
}

impl Search {
    /// Finds the paths to every router within `budget`. A channel with no toll is closed.
    pub fn everywhere(
        &mut self,
        model: &Model,
        from: usize,
        budget: Nanos,
        toll: impl Fn(usize) -> Option<Toll>,
    ) {
        self.run(model, from, None, budget, toll);
    }

    /// Finds the paths that could meet a request's deadline. Packets have no toll here, so for a
    /// pair the latency of the way back takes its place.
    pub fn between(
        &mut self,
        model: &Model,
        request: &Request,
        toll: impl Fn(usize) -> Option<Toll>,
    ) {
        let budget = request.latency_budget(model).unwrap_or_default();
        if !request.is_paired {
            return self.run(model, request.from, Some(request.to), budget, toll);
        }
        self.run(model, request.from, Some(request.to), budget, |channel| {
            let back = model.channels[model.channels[channel].twin?].latency;
            Some(Toll { packets: back.0 as f64, ..toll(channel)? })
        });
    }

    fn run(
        &mut self,
        model: &Model,
        from: usize,
        to: Option<usize>,
        budget: Nanos,
        toll: impl Fn(usize) -> Option<Toll>,
    ) {
        self.fronts.resize_with(model.routers.len(), Vec::new);
        self.labels.drain(..).for_each(|label| self.fronts[label.router as usize].clear());
        let remaining = to.map(|to| model.fastest_to(to));
        let length_counts = model.overhead.is_none();
        // Labels come in order of latency, so those in a front are no slower than any to come.
        let is_beaten = |front: &[Label], label: &Label| {
            front.iter().rev().any(|it| {
                it.toll.bytes <= label.toll.bytes
                    && it.toll.packets <= label.toll.packets
                    && (it.links <= label.links || !length_counts)
            })
        };
        let start = Label {
            latency: Nanos(0),
            toll: Toll::default(),
            links: 0,
            router: from as u32,
            channel: 0,
            parent: 0,
        };
        self.labels.push(start);
        self.queue.push(Reverse((Nanos(0), 0, 0)));
        while let Some(Reverse((.., index))) = self.queue.pop() {
            let label = self.labels[index as usize];
            let router = label.router as usize;
            if is_beaten(&self.fronts[router], &label)
                || to.is_some_and(|to| is_beaten(&self.fronts[to], &label))
            {
                continue;
            }
            self.fronts[router].push(label);
            if Some(router) == to || label.links as usize == model.most_links() {
                continue;
            }
            for &id in &model.routers[router].links {
                let channel = &model.channels[id];
                let latency = label.latency + channel.latency;
                // The least that is still to come steers the search towards the destination.
                let least = latency + remaining.map_or(Nanos(0), |it| it[channel.to]);
                let Some(toll) = (least <= budget).then(|| toll(id)).flatten() else { continue };
                let toll = Toll {
                    bytes: label.toll.bytes + toll.bytes,
                    packets: label.toll.packets + toll.packets,
                };
                let next = Label {
                    latency,
                    toll,
                    links: label.links + 1,
                    router: channel.to as u32,
                    channel: id as u32,
                    parent: index,
                };
                if !is_beaten(&self.fronts[channel.to], &next) {
                    self.queue.push(Reverse((
                        least,
                        toll.bytes.to_bits(),
                        self.labels.len() as u32,
                    )));
                    self.labels.push(next);
                }
            }
        }
    }

    /// The paths that were found to a router, fastest first.
    pub fn arrivals(&self, router: usize) -> impl DoubleEndedIterator<Item = &Label> {
        self.fronts[router].iter()
    }

    pub fn path(&self, label: &Label) -> Path {
        let back = std::iter::successors(Some(label), |it| Some(&self.labels[it.parent as usize]));
        let mut path: Path =
            back.take(label.links as usize).map(|it| it.channel as usize).collect();
        path.reverse();
        path
    }
}
