//! A plan's promises, worked out cycle by cycle with what routers use and none of the planner's sums.

use ldn_api::flow::{Flow, Service};
use ldn_api::source::Source;
use ldn_api::units::{Bytes, Nanos};
use ldn_planner::model::Model;
use ldn_planner::plan::{Promise, Way};
use ldn_planner::{Class, Demand, Plan, Planner};

/// By channel, the bytes in each cycle.
pub type Tables = Vec<[u64; 720]>;

fn channels(model: &Model, way: &Way) -> Vec<usize> {
    let hops = way.path.iter().zip(&way.labels);
    hops.map(|(router, &label)| model.link(model.find(router).unwrap(), label).unwrap()).collect()
}

/// Adds what a flow takes to `tables`, and returns its latency bound. Gives none if its gateway
/// would refuse it.
pub fn book(
    model: &Model,
    demand: &Demand,
    paths: &[Vec<usize>],
    [every, slot, per_cycle]: [u64; 3],
    tables: &mut Tables,
) -> Option<Nanos> {
    let [from, to] = [&demand.from, &demand.to].map(|it| &model.routers[model.find(it).unwrap()]);
    let labels = |path: &[usize]| {
        Vec::from_iter(path.iter().map(|&it| model.channels[it].label).chain([Default::default()]))
    };
    let (mut flow, mut service) = (Flow::default(), Service::default());
    service.constant_latency = demand.constant_latency;
    (flow.name, flow.path) = (demand.name.clone(), labels(&paths[0]));
    flow.matches.destination = "10.0.0.1".parse().ok();
    (flow.rate, flow.burst) = (demand.rate, demand.burst);
    (flow.max_packet, flow.min_packet) = (demand.max_packet, demand.min_packet);
    (flow.every, flow.slot, flow.per_cycle) =
        (Some(every as u16), Some(slot as u16), Some(per_cycle));
    flow.service = demand.is_served().then(|| Box::new(service));
    flow.max_jitter = demand.max_jitter.filter(|_| !demand.constant_latency);
    let shaping = flow.shaping(model.cycle, from.clock_tolerance).ok()?;
    let mut add = |channel: usize, first: u64, every: u64, bytes: Bytes| {
        (first % every..720)
            .step_by(every as usize)
            .for_each(|it| tables[channel][it as usize] += bytes.0);
    };
    let mut longest = 0;
    for path in paths {
        let mut shifts = 0;
        for &channel in path {
            add(channel, slot + shifts, every, flow.bytes_on(&shaping, &labels(path)));
            shifts += model.channels[channel].shift.unwrap();
        }
        longest = longest.max(shifts);
    }
    let every = if paths.len() > 1 || demand.constant_latency { 1 } else { every };
    for &exit in &to.exits {
        add(exit, slot + longest, every, flow.bytes_at_exit(&shaping, model.cycle));
    }
    Some(shaping.delay + model.cycle * (longest + 1))
}

pub fn fits(model: &Model, tables: &Tables) -> bool {
    tables.iter().enumerate().all(|(id, it)| it.iter().max() <= Some(&model.capacity(id).0))
}

/// Checks that no cycle is overbooked, that each bound is true and meets its deadline, and that the
/// plan can be stored and taken up again.
pub fn audit(planner: &Planner) -> Tables {
    let (model, plan) = (planner.model(), planner.plan());
    let mut tables = vec![[0; 720]; model.channels.len()];
    let mut packets = vec![0; model.routers.len()];
    for flow in plan.flows.iter().filter(|flow| flow.demand.class == Class::Cyclic) {
        let (Some(promise), demand) = (&flow.promise, &flow.demand) else { continue };
        let Promise { every, slot, per_cycle, latency_bound_ns, jitter_bound_ns, .. } = *promise;
        let paths: Vec<_> = promise.ways().map(|way| channels(model, way)).collect();
        let bound =
            book(model, demand, &paths, [every.unwrap(), slot.unwrap(), per_cycle], &mut tables);
        assert_eq!(bound, Some(latency_bound_ns), "{flow:?}");
        assert!(demand.deadline.is_none_or(|most| latency_bound_ns <= most), "{flow:?}");
        assert!(demand.max_jitter.is_none_or(|most| jitter_bound_ns <= most), "{flow:?}");
        let rate = demand.rate.0 / 8 / demand.min_packet.unwrap_or(demand.max_packet).0;
        let routers = promise.ways().flat_map(|way| &way.path);
        routers.for_each(|name| packets[model.find(name).unwrap()] += rate);
    }
    assert!(fits(model, &tables));
    for (router, packets) in model.routers.iter().zip(packets) {
        assert!(router.packets_per_second.is_none_or(|most| packets <= most));
    }
    for (channel, table) in tables.iter().enumerate() {
        assert_eq!(planner.reserved_by_cycle(channel), table.map(Bytes));
        assert_eq!(Some(&planner.reserved(channel).0), table.iter().max());
    }
    let stored = Plan::parse(&Source::new("plan", &plan.json())).unwrap();
    assert_eq!(Planner::resume(stored).unwrap().plan(), plan);
    tables
}
