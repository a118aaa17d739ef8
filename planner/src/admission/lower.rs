//! Flows of the rate and deadline classes, which get what the cyclic class leaves.

use ldn_api::bounds::{self, LeftOver};
use ldn_api::flow::{DEADLINE_WORDS, stack_words};
use ldn_api::limits;
use ldn_api::units::{Bytes, Nanos, Rate, Share};

use super::refusal;
use crate::algorithms::Load;
use crate::algorithms::dcr::{self, Arc, Ask, Graph, Strategy};
use crate::model::{Model, Path, Request, Use, climb, tree_to};
use crate::plan::Promise;
use crate::{Class, Demand};

/// Ethernet's, with the deepest label stack, for a port whose MTU is not given.
const ASSUMED_MTU: u32 = 1_500 + 4 * limits::PATH_LINKS as u32;

/// A flow of a lower class, and its path or the reason that it has none.
#[derive(Clone, Debug)]
pub struct Lower {
    pub demand: Demand,
    pub request: Request,
    pub outcome: Result<Carried, String>,
}

#[derive(Clone, Debug)]
pub struct Carried {
    /// In the deadline class, the path that it takes while no queue is in the way.
    pub path: Path,
    /// In the rate class, one for each link and then one for the edge port, if there is one.
    pub rates: Vec<Rate>,
    /// The bound, or in the deadline class the budget.
    pub latency: Nanos,
}

impl Lower {
    /// The channels on which it has reservations, with their rates.
    pub fn reservations(&self) -> impl Iterator<Item = (usize, Rate)> {
        let carried = self.outcome.iter();
        carried.flat_map(|it| {
            it.path.iter().copied().chain(self.request.exit).zip(it.rates.iter().copied())
        })
    }

    /// What it takes of the routers' CPUs. The deadline class has no admission, and takes nothing.
    pub fn processing(&self, model: &Model) -> Vec<Use> {
        let carried = self.outcome.iter().filter(|_| self.demand.class == Class::Rate);
        carried.flat_map(|it| self.request.processing(model, &it.path)).collect()
    }

    pub fn promise(&self, model: &Model) -> Option<Promise> {
        let Carried { path, rates, latency } = self.outcome.as_ref().ok()?;
        let delay: Nanos = path.iter().map(|&channel| model.channels[channel].delay).sum();
        Some(Promise {
            way: model.way(self.request.from, path),
            rates_bps: rates.clone(),
            latency_bound_ns: *latency,
            jitter_bound_ns: Nanos(latency.0.saturating_sub(delay.0)),
            ..Promise::default()
        })
    }
}

impl Model {
    pub(crate) fn left_over(&self, channel: usize) -> LeftOver {
        let channel = &self.channels[channel];
        let cyclic = (channel.share + channel.routed_share).min(Share::ALL);
        bounds::left_over(
            channel.rate,
            cyclic,
            self.cycle,
            Bytes(channel.mtu.unwrap_or(ASSUMED_MTU).into()),
        )
    }

    /// What a packet of the deadline class takes on a link with no queue.
    pub(crate) fn idle_delay(&self, channel: usize) -> Nanos {
        self.channels[channel].delay
            + self.channels[channel].rate.time_for(bounds::packet_wire_bytes(Bytes(1_500), 0))
    }
}

/// The rate that each channel has left.
#[derive(Clone, Debug)]
pub struct Rates {
    /// One arc for each channel. An edge port leads to a node of its own.
    graph: Graph,
    free: Vec<u64>,
    capacity: Vec<u64>,
}

impl Rates {
    pub fn new(model: &Model) -> Self {
        let left: Vec<LeftOver> =
            (0..model.channels.len()).map(|channel| model.left_over(channel)).collect();
        let arcs = model.channels.iter().zip(&left).enumerate().map(|(id, (channel, left))| Arc {
            from: channel.from,
            to: if channel.from == channel.to { model.routers.len() + id } else { channel.to },
            fixed: (channel.delay + left.latency).0 as f64 / 1e9,
            free: 0.0,
        });
        let capacity: Vec<u64> = left.iter().map(|it| it.rate.0).collect();
        Self {
            graph: Graph::new(model.routers.len() + left.len(), arcs.collect()),
            free: capacity.clone(),
            capacity,
        }
    }

    pub fn is_used(&self, channel: usize) -> bool {
        self.free[channel] < self.capacity[channel]
    }

    pub fn take(&mut self, flow: &Lower) {
        flow.reservations().for_each(|(channel, rate)| self.free[channel] -= rate.0);
    }

    pub fn release(&mut self, flow: &Lower) {
        flow.reservations().for_each(|(channel, rate)| self.free[channel] += rate.0);
    }

    /// Finds a flow its path, and in the rate class its rates. Nothing is reserved yet.
    pub fn route(
        &mut self,
        (model, load): (&Model, &Load),
        demand: &Demand,
        request: &Request,
        strategy: Strategy,
    ) -> Result<Carried, String> {
        let tree = tree_to(model, request.to, |delay: Nanos, channel| {
            Some(delay + model.idle_delay(channel))
        });
        let idle = climb(model, &tree, request.from)
            .ok_or_else(|| format!("no route leads from {} to {}", demand.from, demand.to))?;
        if demand.class == Class::Deadline {
            return self.check((model, load), demand, request, idle, Vec::new());
        }
        // Labels make a packet longer, so a path that is longer than was assumed means asking again.
        let mut links = usize::from(!idle.is_empty());
        loop {
            let ask = ask(model, demand, request, links);
            for (id, channel) in model.channels.iter().enumerate() {
                let size =
                    size(model, request, if channel.from == channel.to { 0 } else { links + 1 });
                let is_open = size <= channel.mtu.unwrap_or(ASSUMED_MTU).into()
                    && load.can_process(model, request, channel.to);
                *self.graph.free_mut(id) = if is_open { self.free[id] as f64 } else { 0.0 };
            }
            let Some(found) = dcr::route(&self.graph, &ask, strategy) else {
                check_processing(model, load, request, &idle)?;
                return Err(self.refusal(model, request, &ask, idle));
            };
            let path: Path =
                found.arcs.iter().copied().filter(|&arc| Some(arc) != request.exit).collect();
            if path.len() <= links {
                return self.check(
                    (model, load),
                    demand,
                    request,
                    path,
                    found.rates.iter().map(|rate| Rate(rate.ceil() as u64)).collect(),
                );
            }
            links = path.len();
        }
    }

    /// Works out what a flow is promised with this path and these rates, if it can have them.
    pub fn check(
        &self,
        (model, load): (&Model, &Load),
        demand: &Demand,
        request: &Request,
        path: Path,
        rates: Vec<Rate>,
    ) -> Result<Carried, String> {
        let deadline = request.deadline;
        let unmet = |best: Nanos| {
            format!("the deadline of {deadline} cannot be met; the best possible is {best}")
        };
        if demand.class == Class::Deadline {
            let sizes = path.iter().map(|&id| (id, size(model, request, DEADLINE_WORDS)));
            let mut sizes = sizes.chain(request.exit.map(|id| (id, request.exit_size)));
            let is_narrow = |&(id, size): &(usize, u64)| {
                model.channels[id].mtu.is_some_and(|mtu| size > mtu.into())
            };
            if let Some((channel, size)) = sizes.find(is_narrow) {
                return Err(refusal::narrow(model, channel, size));
            }
            let best: Nanos = path.iter().map(|&channel| model.idle_delay(channel)).sum();
            return match deadline {
                _ if deadline > limits::ELAPSED => Err(format!(
                    "the deadline class needs a deadline of at most {}",
                    limits::ELAPSED
                )),
                _ if best > deadline => Err(unmet(best)),
                latency => Ok(Carried { path, rates: Vec::new(), latency }),
            };
        }
        check_processing(model, load, request, &path)?;
        let (ask, channels) = (
            ask(model, demand, request, path.len()),
            Vec::from_iter(path.iter().copied().chain(request.exit)),
        );
        if path.len() > model.most_links() || channels.len() != rates.len() {
            return Err(format!(
                "it has {} links and {} rates, and labels name at most {}",
                path.len(),
                rates.len(),
                limits::PATH_LINKS - 1
            ));
        }
        if let Some((&channel, rate)) = channels
            .iter()
            .zip(&rates)
            .find(|(id, rate)| !(ask.rate..=self.free[**id] as f64).contains(&(rate.0 as f64)))
        {
            return Err(self.full(model, channel, rate.0.max(ask.rate.ceil() as u64)));
        }
        let hops = channels
            .iter()
            .zip(&rates)
            .map(|(&channel, rate)| (self.graph.arcs()[channel].fixed, rate.0 as f64));
        // The last digits of the sum are only rounding.
        let latency = Nanos((dcr::delay(&ask, hops) * 1e9 - 1e-3).ceil() as u64);
        if latency > deadline { Err(unmet(latency)) } else { Ok(Carried { path, rates, latency }) }
    }

    fn full(&self, model: &Model, channel: usize, needed: u64) -> String {
        let [needed, free, all] = [needed, self.free[channel], self.capacity[channel]].map(Rate);
        format!(
            "{} is full: the flow needs {needed:.2}, and {free:.2} of {all:.2} are free",
            model.describe(channel)
        )
    }

    fn refusal(&self, model: &Model, request: &Request, ask: &Ask, idle: Path) -> String {
        let mut channels = idle.into_iter().chain(request.exit);
        match dcr::least_delay(&self.graph, ask).map(|seconds| Nanos((seconds * 1e9).ceil() as u64))
        {
            Some(best) if best <= request.deadline => format!(
                "this strategy finds no way to meet the deadline, though {best} is possible"
            ),
            Some(best) => format!(
                "the deadline of {} cannot be met; the best possible with the rate that is free is {best}",
                request.deadline
            ),
            None => match channels.find(|&channel| self.graph.arcs()[channel].free < ask.rate) {
                Some(channel) if (self.free[channel] as f64) < ask.rate => format!(
                    "no path has its rate free; on the fastest, {}",
                    self.full(model, channel, ask.rate.ceil() as u64)
                ),
                _ => "no path has both its rate free and an MTU for its packets with their labels"
                    .into(),
            },
        }
    }
}

fn check_processing(
    model: &Model,
    load: &Load,
    request: &Request,
    path: &[usize],
) -> Result<(), String> {
    let lacking = load.lacking(&Vec::from_iter(request.processing(model, path)));
    lacking.map_or(Ok(()), |it| Err(refusal::full(model, load, it)))
}

/// The bytes after the Ethernet header, with so many labels.
fn size(model: &Model, request: &Request, labels: usize) -> u64 {
    request.envelope.max_packet.0
        + if model.overhead.is_some() { 0 } else { bounds::LABEL_BYTES * labels as u64 }
}

/// The envelope in bits of line time. The smallest packets bring the most framing for their bytes.
fn ask(model: &Model, demand: &Demand, request: &Request, links: usize) -> Ask {
    let envelope = request.envelope;
    let wire = |packet: Bytes| {
        model
            .overhead
            .map_or(bounds::packet_wire_bytes(packet, stack_words(links + 1, false)), |it| {
                packet + it
            })
            .0 as f64
    };
    let growth = wire(envelope.min_packet) / envelope.min_packet.0 as f64;
    let packet = 8.0 * growth * envelope.max_packet.0 as f64;
    let tolerance = model.routers[request.from].clock_tolerance;
    Ask {
        from: request.from,
        to: request.exit.map_or(request.to, |exit| model.routers.len() + exit),
        burst: packet * envelope.burst_packets() as f64,
        rate: growth * envelope.rate.0 as f64,
        peak: demand.peak.map(|peak| growth * peak.with_tolerance(tolerance).0 as f64),
        packet,
        mtu: 8.0 * wire(envelope.max_packet),
        deadline: request.deadline.0 as f64 / 1e9,
    }
}
