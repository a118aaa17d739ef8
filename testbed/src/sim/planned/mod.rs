//! A whole plan in virtual time: an engine for each router, and every flow at its envelope.
//!
//! Like a sleeping `ldnd`, a router wakes when it has something to send and at each cycle's
//! opening, and then reads all that has arrived, with the true times of arrival. Working in such
//! batches is what makes hundreds of routers quick. Clocks are exact, and nothing fails.

mod fabric;
mod parcel;
mod routers;
mod summary;

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::time::Instant;

use anyhow::{Result, bail, ensure};
use fabric::Fabric;
use fastrand::Rng;
use ldn_api::control::MappingState;
use ldn_api::flow::Match;
use ldn_api::net::PortId;
use ldn_api::units::{Nanos, Rate, grouped};
use ldn_engine::{Class, Frame};
use ldn_planner::network::Port;
use ldn_planner::{Plan, Planner};
use routers::Router;

use crate::report::Report;
use crate::scenario::{MOST_PACKETS, Overrides};

const CYCLES: u64 = 1_000;
/// How long routers get to learn their mappings.
const WARM_UP: Nanos = Nanos(60_000_000_000);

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
        let matches: &mut Match = demand.matches.get_or_insert_default();
        matches.in_port = None;
        if !matches.is_ethernet() {
            matches.destination.get_or_insert(fabric::HOST.into());
        }
    }
    plan
}

pub fn run(plan: Plan, overrides: Overrides) -> Result<Report> {
    ensure!(
        overrides.cycle.is_none_or(|cycle| cycle == plan.cycle_ns),
        "a plan holds for its own cycle only; plan again"
    );
    let planner = Planner::resume(completed(plan)).map_err(anyhow::Error::msg)?;
    let (plan, model) = (planner.plan(), planner.model());
    let (seed, duration) =
        (overrides.seed.unwrap_or(1), overrides.duration.unwrap_or(model.cycle * CYCLES));
    let mut rng = Rng::with_seed(seed);
    let mut fabric = Fabric::new(model, &plan)?;
    let packets = fabric.packets_in(duration);
    ensure!(
        packets <= MOST_PACKETS,
        "the flows would send {} packets, and the limit is {}; shorten --duration",
        grouped(packets),
        grouped(MOST_PACKETS)
    );
    let routers = routers::start(&planner, &mut fabric, &mut rng)?;
    let wakes = (0..routers.len()).map(|router| Reverse((Nanos(0), router))).collect();
    let mut run = Run { fabric, routers, wakes, batch: Vec::new() };

    let mut now = Nanos(0);
    while !run.routers.iter().all(is_settled) {
        if now > WARM_UP {
            bail!("the routers did not learn their mappings within {WARM_UP}");
        }
        now = now + model.cycle.max(Nanos(1_000_000));
        run.until(now);
    }
    for (index, source) in run.fabric.sources.iter_mut().enumerate() {
        let first = now + Nanos(rng.u64(1..=model.cycle.0));
        source.end = now + duration;
        run.routers[source.router].senders.push(Reverse((first, index)));
    }
    let longest =
        plan.flows.iter().filter_map(|flow| Some(flow.promise.as_ref()?.latency_bound_ns)).max();
    let began = Instant::now();
    run.until(now + duration + longest.unwrap_or_default() * 2);
    Ok(summary::report(&plan, run, seed, began.elapsed()))
}

fn is_settled(router: &Router) -> bool {
    let mut links = router.config.port_ids().filter_map(|port| router.engine.link_report(port));
    links.all(|link| link.state == MappingState::Learned && link.delay.is_some())
}

struct Run {
    fabric: Fabric,
    routers: Vec<Router>,
    /// Each router's next turn.
    wakes: BinaryHeap<Reverse<(Nanos, usize)>>,
    batch: Vec<(Class, Nanos, parcel::Parcel)>,
}

impl Run {
    fn until(&mut self, end: Nanos) {
        while let Some(&Reverse((now, router))) =
            self.wakes.peek().filter(|Reverse((time, _))| *time <= end)
        {
            self.wakes.pop();
            let next = self.turn(router, now);
            self.wakes.push(Reverse((next, router)));
        }
    }

    /// Returns the time of the router's next turn.
    fn turn(&mut self, index: usize, now: Nanos) -> Nanos {
        let (Router { engine, senders, channels, inputs, edge, .. }, fabric) =
            (&mut self.routers[index], &mut self.fabric);
        engine.advance(now);
        let boundary = engine.next_boundary();
        for (port, &input) in (0..).map(PortId).zip(&*inputs) {
            self.batch.extend(
                fabric.arrivals(input, now).map(|(arrived, packet)| (Class::Core, arrived, packet)),
            );
            // Reading every header first lets the fetches from memory overlap.
            std::hint::black_box(
                self.batch.iter().fold(0, |sum, it| sum ^ it.2.bytes()[4] ^ it.2.bytes()[21]),
            );
            engine.receive_all(&mut fabric.io(channels, now, boundary), port, self.batch.drain(..));
        }
        while let Some(mut first) = senders.peek_mut().filter(|first| first.0.0 <= now) {
            let Reverse((time, source)) = *first;
            let (id, packet, next) = fabric.make_packet(source, time);
            self.batch.push((Class::Flow(id), time, packet));
            match next {
                Some(next) => first.0.0 = next,
                None => _ = std::collections::binary_heap::PeekMut::pop(first),
            }
        }
        let mut io = fabric.io(channels, now, boundary);
        engine.receive_all(&mut io, *edge, self.batch.drain(..));
        engine.transmit(&mut io);
        engine.next_wake().map_or(boundary, |wake| wake.min(boundary))
    }
}
