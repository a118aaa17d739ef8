//! A report, for people.

use ldn_api::counters::FlowTraffic;
use ldn_api::units::{Nanos, grouped};
use ldn_host::terminal::table;

use crate::report::{FlowReport, Report, Scale};

const BAR: usize = 44;
const BINS: u64 = 16;
pub const LENGTH_HEADER: [&str; 6] =
    ["LINKS", "FLOWS", "LEAST QUEUING", "MOST QUEUING", "MEAN JITTER", "MOST JITTER"];

fn time(nanos: Nanos) -> String {
    format!("{:.0}us", nanos.0 as f64 / 1e3)
}

pub fn row(label: String, flow: &FlowReport) -> Vec<String> {
    let latency = flow.latency_ns;
    let (bound, within) = match flow.latency_bound_ns {
        Nanos(0) => ("-".into(), "-".into()),
        // Rounded down, so that 100% means all.
        bound => (
            time(bound),
            format!("{:.2}%", (flow.within_bound * 10_000 / flow.received.max(1)) as f64 / 100.0),
        ),
    };
    let counts = [flow.sent, flow.lost(), flow.reordered].map(grouped);
    let times = [latency.min, latency.p50, latency.p99, latency.p999, latency.max];
    let spreads = [flow.spread_ns, flow.range_ns, flow.latency_from_due_ns.max];
    let times = times.into_iter().chain(spreads).map(time);
    [label].into_iter().chain(counts).chain([bound, within]).chain(times).collect()
}

pub fn flow_header(first: &str) -> [&str; 14] {
    [
        first,
        "SENT",
        "LOST",
        "REORDERED",
        "BOUND",
        "WITHIN",
        "MIN",
        "P50",
        "P99",
        "P99.9",
        "MAX",
        "P99-P1",
        "MAX-MIN",
        "MAX FROM DUE",
    ]
}

fn flow_table(first: &str, rows: impl IntoIterator<Item = Vec<String>>) -> String {
    table(flow_header(first), rows)
}

/// Every packet is in a row, and the bound is the edge between two.
fn histogram(flow: &FlowReport) -> String {
    let (least, bound) = (flow.latency_ns.min.0, flow.latency_bound_ns.0);
    let width = bound.saturating_sub(least).div_ceil(BINS).next_multiple_of(1_000).max(1_000);
    let up_to = |edge: u64| flow.latencies.partition_point(|latency| latency.0 <= edge);
    let edges = (0..BINS + 1)
        .rev()
        .filter_map(|bin| bound.checked_sub(bin * width))
        .filter(|&edge| edge >= least);
    let mut rows: Vec<(String, usize)> = edges
        .map(|edge| {
            (
                format!("to {}", time(Nanos(edge))),
                up_to(edge) - edge.checked_sub(width).map_or(0, up_to),
            )
        })
        .collect();
    rows.push(("beyond".into(), flow.latencies.len() - up_to(bound)));
    let tallest = rows.iter().map(|(_, count)| *count).max().unwrap_or(0).max(1);
    let mut lines: Vec<String> = rows
        .iter()
        .map(|(label, count)| {
            format!(
                "{label:>12} |{:BAR$} {}",
                "#".repeat((count * BAR).div_ceil(tallest)),
                grouped(*count as u64)
            )
        })
        .collect();
    lines.insert(
        lines.len() - 1,
        format!("{:>12} +{:-<BAR$}", "", format!("-- promised bound: {} ", time(Nanos(bound)))),
    );
    lines.join("\n")
}

/// A whole plan has too many flows to list.
fn totals(report: &Report, scale: &Scale) -> String {
    let sum = |count: fn(&FlowReport) -> u64| grouped(report.flows.iter().map(count).sum());
    let flows = report.flows.chunk_by(|a, b| a.name == b.name).count();
    let listeners = match report.flows.len() {
        all if all > flows => format!(" to {} listeners", grouped(all as u64)),
        _ => String::new(),
    };
    format!(
        "{} flows{listeners} on {} routers sent {} packets: {} lost, {} reordered, {} twice, {} outside their bounds\n\
         {} packet-hops, at {} a second\n\n{}",
        grouped(flows as u64),
        report.routers.len(),
        sum(|flow| flow.sent),
        sum(FlowReport::lost),
        sum(|flow| flow.reordered),
        sum(|flow| flow.duplicates),
        sum(|flow| flow.received - flow.within_bound),
        grouped(scale.packet_hops),
        grouped(scale.packet_hops_per_second),
        table(LENGTH_HEADER, by_length(scale))
    )
}

pub fn by_length(scale: &Scale) -> impl Iterator<Item = Vec<String>> {
    scale.by_path_length.iter().map(|it| {
        let times = [it.least_queuing_ns, it.most_queuing_ns, it.mean_jitter_ns, it.most_jitter_ns];
        let counts = [it.links, it.flows].map(|count| grouped(count as u64));
        counts.into_iter().chain(times.map(|time| format!("{time:.1}"))).collect()
    })
}

pub fn paths(report: &Report) -> impl Iterator<Item = [String; 2]> {
    report.paths.iter().map(|(name, paths)| {
        [name.clone(), paths.iter().map(|it| it.join(" > ")).collect::<Vec<_>>().join(" | ")]
    })
}

fn planning(report: &Report) -> Option<String> {
    let refused =
        report.refused.iter().map(|(name, reason)| [name.clone(), format!("refused: {reason}")]);
    let rows: Vec<_> = paths(report).chain(refused).collect();
    (!rows.is_empty() && report.scale.is_none()).then(|| table(["FLOW", "PLANNED PATH"], rows))
}

pub fn render(report: &Report) -> String {
    let flows = match &report.scale {
        Some(scale) => totals(report, scale),
        None => flow_table("FLOW", report.flows.iter().map(|flow| row(flow.title(), flow))),
    };
    let mut parts = vec![format!("cycle {}, seed {}", report.cycle_ns, report.seed), flows];
    parts.extend(planning(report));
    if let Some(main) = report
        .flows
        .iter()
        .position(|flow| flow.latency_bound_ns > Nanos(0) && flow.received > 0)
        .filter(|_| report.scale.is_none())
    {
        let flow = &report.flows[main];
        parts.push(format!("Latency of {}:\n{}", flow.title(), histogram(flow)));
        if !report.baselines.is_empty() {
            let others = report
                .baselines
                .iter()
                .map(|(name, flows)| row(format!("Linux {name}"), &flows[main]));
            parts.push(flow_table(
                &format!("{} THROUGH", flow.name),
                [row("LDN".into(), flow)].into_iter().chain(others),
            ));
        }
    }
    parts.push(notes(report).collect::<Vec<_>>().join("\n"));
    parts.join("\n\n").trim_end().into()
}

/// What a flow's ingress gateway counted, if that is more than conforming packets.
fn at_ingress(flow: &FlowReport) -> Option<String> {
    let FlowTraffic { excess, late, policed, oversize, tagged, .. } = flow.ingress?;
    let counts = [
        (excess, "excess"),
        (late, "late"),
        (policed, "policed"),
        (oversize, "oversize"),
        (tagged, "tagged"),
    ];
    let counts = counts.into_iter().filter(|(count, _)| *count > 0);
    let counts: Vec<_> = counts.map(|(count, name)| format!("{} {name}", grouped(count))).collect();
    (!counts.is_empty()).then(|| format!("{} at its ingress: {}", flow.name, counts.join(", ")))
}

/// What the routers and the simulator saw go wrong.
pub fn notes(report: &Report) -> impl Iterator<Item = String> {
    let notes = report.routers.iter().flat_map(|router| {
        let drops = router
            .drops
            .iter()
            .map(|(reason, count)| format!("dropped {} as {reason}", grouped(*count)));
        let late = (router.late > 0).then(|| format!("sent {} late", grouped(router.late)));
        let remaps = (router.remaps > 0).then(|| format!("remapped {} times", router.remaps));
        let slow = router.slow_links.iter().map(|link| {
            let [now, planned] = [link.latency_ns, link.planned_ns].map(time);
            format!("finds the link from {} slower than planned: up to {now}, and the plan allows {planned}", link.neighbour)
        });
        slow.chain(late).chain(remaps).chain(drops).map(|note| format!("{} {note}", router.name))
    });
    let violations = report.violations.filter(|seen| *seen != Default::default());
    report
        .flows
        .iter()
        .filter_map(at_ingress)
        .chain(notes)
        .chain(violations.map(|seen| format!("{seen:?}")))
}
