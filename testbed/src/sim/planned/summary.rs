//! The report of a plan's run, with the queuing delays of figure 7 of the LDN paper.

use std::collections::BTreeMap;
use std::time::Duration;

use ldn_api::config::Role;
use ldn_api::units::Nanos;
use ldn_planner::Plan;

use super::Run;
use super::fabric::Fabric;
use super::hosts::Placed;
use crate::report::{Bounds, FlowReport, PathLength, Report, Scale, Violations};
use crate::sim::account;

pub(super) fn report(
    plan: &Plan,
    flows: &[Placed],
    Run { mut routers, timeline, .. }: Run,
    seed: u64,
    time: Duration,
) -> Report {
    let mut report = Report { cycle_ns: plan.cycle_ns, seed, ..Report::default() };
    let mut by_length: BTreeMap<usize, Vec<[Nanos; 2]>> = BTreeMap::new();
    for Placed { demand, source, receivers, .. } in flows {
        for (delivery, receiver) in receivers {
            let (latency, jitter) = (delivery.latency_bound_ns, delivery.jitter_bound_ns);
            let sent = routers[source.0].sources[source.1].sent;
            let receiver = &mut routers[receiver.0].fabric.receivers[receiver.1];
            receiver.tally.sent = sent;
            let bounds = Bounds { latency, for_phases: latency, jitter };
            let flow =
                FlowReport::new(&demand.name, std::mem::take(&mut receiver.tally), Some(bounds));
            let listener = (receivers.len() > 1).then(|| delivery.listener.to_string());
            report.flows.push(FlowReport { listener, ..flow });
            by_length.entry(delivery.way.labels.len()).or_default().extend(receiver.queuing);
        }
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
    let sum = |count: fn(&Fabric) -> u64| routers.iter().map(|it| count(&it.fabric)).sum::<u64>();
    report.violations = Some(Violations {
        over_capacity: sum(|it| it.violations.over_capacity),
        overruns: sum(|it| it.violations.overruns),
        unmarked: outside.saturating_sub(edges.sum()),
        corrupt: sum(|it| it.violations.corrupt),
    });
    let hops = sum(|it| it.hops);
    report.routers = routers.iter().map(|it| account::report(&it.config, &it.engine)).collect();
    report.refused = plan
        .flows
        .iter()
        .filter_map(|flow| Some((flow.demand.name.clone(), flow.reason.clone()?)))
        .collect();
    report.scale = Some(Scale {
        packet_hops: hops,
        packet_hops_per_second: (hops as f64 / time.as_secs_f64()) as u64,
        by_path_length: by_length.into_iter().filter_map(row).collect(),
        timeline,
    });
    report
}
