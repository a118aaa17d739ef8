//! A whole plan in virtual time: an engine for each router, and every flow at its envelope.
//!
//! Like a sleeping `ldnd`, a router wakes when it has something to send and at each cycle's
//! opening, and then reads all that has arrived, with the true times of arrival. Working in such
//! batches is what makes hundreds of routers quick. Clocks are exact, and nothing fails.

mod fabric;
mod hosts;
mod parcel;
mod routers;
mod summary;

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Instant;

use anyhow::{Result, bail, ensure};
use fastrand::Rng;
use hosts::Placed;
use ldn_api::bounds;
use ldn_api::control::MappingState;
use ldn_api::flow::Match;
use ldn_api::units::{Nanos, Rate, grouped};
use ldn_page::Timeline;
use ldn_planner::model::Model;
use ldn_planner::network::Port;
use ldn_planner::{Class, Plan, Planner};
use rayon::prelude::*;
use routers::Router;

use super::account;
use crate::report::Report;
use crate::scenario::{MOST_PACKETS, Overrides};

const CYCLES: u64 = 1_000;
/// Fewer are not worth another thread's waking, and many more would leave one idle at the end.
const ROUTERS_A_TASK: usize = 4;
/// How long routers get to learn their mappings.
const WARM_UP: Nanos = Nanos(60_000_000_000);
/// They do so in steps of this length. Aligned ones take many, and pass on their probes once in each.
const STRIDE: Nanos = Nanos(1_000_000);

/// Gives a study's routers an edge port that limits nothing, and its flows a destination.
fn completed(mut plan: Plan) -> Plan {
    let mut port = Port::default();
    (port.name, port.rate) =
        (Some("edge".into()), Some(plan.assumptions.edge_rate.unwrap_or(Rate(800_000_000_000))));
    let bare = plan.network.nodes.iter_mut().filter(|node| node.edge_ports.is_empty());
    let bare: std::collections::HashSet<String> =
        bare.map(|node| (node.edge_ports.push(port.clone()), node.name.clone()).1).collect();
    for demand in plan.flows.iter_mut().map(|flow| &mut flow.demand) {
        demand.out_port.take_if(|_| bare.contains(&demand.to));
        demand
            .also_to
            .iter_mut()
            .filter(|it| bare.contains(&it.to))
            .for_each(|it| it.out_port = None);
        let destination =
            if demand.also_to.is_empty() { hosts::HOST } else { [239, 0, 0, 1].into() };
        let matches: &mut Match = demand.matches.get_or_insert_default();
        matches.in_port = None;
        if !matches.is_ethernet() {
            matches.destination.get_or_insert(destination.into());
        }
    }
    plan
}

pub fn run(plan: Plan, overrides: Overrides) -> Result<Report> {
    run_packing(plan, overrides, false)
}

/// The same, with every core port set to `pack` or not.
pub(super) fn run_packing(plan: Plan, overrides: Overrides, pack: bool) -> Result<Report> {
    ensure!(
        overrides.cycle.is_none_or(|cycle| cycle == plan.cycle_ns),
        "a plan holds for its own cycle only; plan again"
    );
    let planner = Planner::resume(completed(plan)).map_err(anyhow::Error::msg)?;
    let (plan, model) = (planner.plan(), planner.model());
    let (seed, duration) =
        (overrides.seed.unwrap_or(1), overrides.duration.unwrap_or(model.cycle * CYCLES));
    let mut rng = Rng::with_seed(seed);
    let (hosts, flows) = hosts::place(model, &plan)?;
    let packets = flows
        .iter()
        .fold(0, |sum: u64, it| sum.saturating_add(hosts::packets_in(it.demand, duration)));
    ensure!(
        packets <= MOST_PACKETS,
        "the flows would send {} packets, and the limit is {}; shorten --duration",
        grouped(packets),
        grouped(MOST_PACKETS)
    );
    let lookahead =
        flows.iter().all(|it| it.demand.class == Class::Cyclic).then(|| lookahead(model));
    let mut run = Run {
        routers: routers::start(&planner, hosts, &flows, pack, &mut rng)?,
        lookahead: if model.aligned { Some(model.cycle.max(STRIDE)) } else { lookahead },
        timeline: Timeline::default(),
    };

    let mut now = Nanos(0);
    while !run.routers.iter().all(is_settled) {
        if now > WARM_UP {
            bail!("the routers did not learn their mappings within {WARM_UP}");
        }
        now = now + model.cycle.max(STRIDE);
        run.until(now);
    }
    run.lookahead = lookahead;
    for router in run.routers.iter_mut().filter(|it| it.is_idle) {
        (router.is_idle, router.next_turn) = (false, now + Nanos(1));
    }
    let mut last_sending = now + duration;
    for flow @ &Placed { source: (router, source), .. } in &flows {
        let first = now + Nanos(rng.u64(1..=phases(model, flow, duration).0));
        last_sending = last_sending.max(if model.aligned { first } else { now });
        run.routers[router].last_sending = now + duration;
        run.routers[router].senders.push(Reverse((first, source as u32)));
    }
    let longest = flows.iter().map(|flow| flow.promise.latency_bound_ns).max();
    let began = Instant::now();
    run.until(last_sending + longest.unwrap_or_default() * 2);
    Ok(summary::report(&plan, &flows, run, seed, began.elapsed()))
}

/// The time within which a sender starts. A slot can be anywhere in its flow's turn and period.
fn phases(model: &Model, flow: &Placed, duration: Nanos) -> Nanos {
    let period = flow.demand.rate.time_for(flow.demand.max_packet).min(duration);
    let turn = model.cycle * flow.promise.every.unwrap_or(1);
    if model.aligned { turn.max(period) } else { model.cycle }
}

/// How long after its sending a cyclic packet is due at the next router, at the least, up to a
/// cycle. With a shift of 1, that is only what is left of the cycle.
fn lookahead(model: &Model) -> Nanos {
    let links = model.channels.iter().filter(|it| it.shift.is_some());
    let rests = links.map(|it| {
        let rest = it.latency.0 - bounds::cyclic_span(it.rate, it.share, model.cycle).0;
        // The other half is for the error of the clocks.
        Nanos((rest / 2).max(1))
    });
    rests.fold(model.cycle, Nanos::min)
}

fn is_settled(router: &Router) -> bool {
    account::links(&router.config, &router.engine).all(|link| {
        link.state == MappingState::Learned
            && link.delay.is_some()
            && link.alignment.is_none_or(|it| it.is_aligned)
    })
}

struct Run {
    routers: Vec<Router>,
    /// If there are only cyclic packets, each router can run so far without hearing from the rest.
    lookahead: Option<Nanos>,
    timeline: Timeline,
}

impl Run {
    fn until(&mut self, end: Nanos) {
        match self.lookahead {
            Some(lookahead) => self.in_parallel(lookahead, end),
            None => self.one_by_one(end),
        }
    }

    fn in_parallel(&mut self, lookahead: Nanos, end: Nanos) {
        while let Some(now) =
            self.routers.iter().map(|it| it.next_turn).min().filter(|&now| now <= end)
        {
            let horizon = (now + lookahead).min(end + Nanos(1));
            self.routers
                .par_iter_mut()
                .with_min_len(ROUTERS_A_TASK)
                .with_max_len(2 * ROUTERS_A_TASK)
                .for_each(|router| {
                    while router.next_turn < horizon {
                        router.take_turn();
                    }
                });
            (0..self.routers.len()).for_each(|router| self.exchange(router));
        }
    }

    fn one_by_one(&mut self, end: Nanos) {
        let turns =
            self.routers.iter().enumerate().map(|(index, it)| Reverse((it.next_turn, index)));
        let mut turns: BinaryHeap<_> = turns.collect();
        while let Some(mut first) = turns.peek_mut().filter(|first| first.0.0 <= end) {
            let router = first.0.1;
            self.routers[router].take_turn();
            self.exchange(router);
            first.0.0 = self.routers[router].next_turn;
        }
    }

    /// Passes on what a router has sent.
    fn exchange(&mut self, from: usize) {
        let mut outputs = std::mem::take(&mut self.routers[from].fabric.outputs);
        for output in &mut outputs {
            if let Some((router, port)) = output.wire.far_end {
                self.routers[router].inputs[port.index()].post(&mut output.sent);
            }
        }
        let fabric = &mut self.routers[from].fabric;
        fabric.outputs = outputs;
        fabric.delivered.drain(..).for_each(|(time, share)| self.timeline.add(time, share));
    }
}
