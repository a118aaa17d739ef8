//! The report of a plan's run, with the queuing delays of figure 7 of the LDN paper.

use std::collections::BTreeMap;
use std::time::Duration;

use ldn_api::config::Role;
use ldn_api::units::Nanos;
use ldn_planner::Plan;

use super::Run;
use crate::report::{Bounds, FlowReport, PathLength, Report, Scale};
use crate::sim::router::account;

pub(super) fn report(
    plan: &Plan,
    Run { fabric, routers, .. }: Run,
    seed: u64,
    time: Duration,
) -> Report {
    let mut report = Report { cycle_ns: plan.cycle_ns, seed, ..Report::default() };
    let promises = plan.flows.iter().filter_map(|flow| flow.promise.as_ref());
    let mut by_length: BTreeMap<usize, Vec<[Nanos; 2]>> = BTreeMap::new();
    for ((source, mut receiver), promise) in
        fabric.sources.iter().zip(fabric.receivers).zip(promises)
    {
        let (latency, jitter) = (promise.latency_bound_ns, promise.jitter_bound_ns);
        receiver.tally.sent = source.sent;
        let flow = FlowReport::new(
            &source.name,
            receiver.tally,
            Some(Bounds { latency, for_phases: latency, jitter }),
        );
        report.flows.push(flow);
        by_length.entry(promise.way.labels.len()).or_default().extend(receiver.queuing);
    }
    let row = |(links, flows): (usize, Vec<[Nanos; 2]>)| {
        let jitters = || flows.iter().map(|[least, most]| most.0 - least.0);
        Some(PathLength {
            links,
            flows: flows.len(),
            least_queuing_ns: flows.iter().map(|it| it[0]).min()?,
            most_queuing_ns: flows.iter().map(|it| it[1]).max()?,
            mean_jitter_ns: Nanos(jitters().sum::<u64>() / flows.len() as u64),
            most_jitter_ns: Nanos(jitters().max()?),
        })
    };
    let edges = routers.iter().flat_map(|router| {
        let edges =
            router.config.port_ids().filter(|&port| router.config.port(port).role == Role::Edge);
        edges.map(|port| router.engine.port_traffic(port).0.late)
    });
    let outside: u64 = report.flows.iter().map(|flow| flow.received - flow.within_bound).sum();
    let mut violations = fabric.violations;
    violations.unmarked = outside.saturating_sub(edges.sum());
    report.violations = Some(violations);
    report.routers = routers.iter().map(|router| account(&router.config, &router.engine)).collect();
    report.refused = plan
        .flows
        .iter()
        .filter_map(|flow| Some((flow.demand.name.clone(), flow.reason.clone()?)))
        .collect();
    report.scale = Some(Scale {
        packet_hops: fabric.hops,
        packet_hops_per_second: (fabric.hops as f64 / time.as_secs_f64()) as u64,
        by_path_length: by_length.into_iter().filter_map(row).collect(),
        timeline: fabric.timeline,
    });
    report
}
