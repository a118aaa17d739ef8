//! A report, as a page.

use ldn_api::units::{Nanos, grouped};
use ldn_page::{Map, Page, Series, Unit};
use ldn_planner::Planner;

use crate::display;
use crate::report::{FlowReport, Report, share_of_bound};
use crate::scenario::Scenario;

/// The flows that get plots of their own.
const PLOTTED: usize = 6;
/// The flows of a whole plan that are listed.
const LISTED: usize = 500;

/// What was run.
pub enum Subject {
    Scenario(Box<Scenario>),
    Plan(Box<Planner>),
}

fn series<'a>(name: &'a str, flow: &'a FlowReport) -> Series<'a> {
    Series {
        name,
        timeline: &flow.timeline,
        values: Box::new(flow.latencies.iter().map(|it| it.0)),
    }
}

fn measured_load(scenario: &Scenario, report: &Report) -> Map {
    let mut map = Map::default();
    scenario
        .nodes
        .iter()
        .for_each(|node| _ = map.add_node(&node.name, None, node.router.is_some()));
    for (id, link) in scenario.links.iter().enumerate() {
        for [from, to] in [link.ends, [link.ends[1], link.ends[0]]] {
            let router = report.routers.iter().find(|it| it.name == scenario.nodes[from].name);
            let bytes = router.and_then(|it| it.bytes_by_port.get(&scenario.interface(from, id)));
            let possible = link.rate.bytes_in(scenario.duration).0.max(1);
            map.add_link([from, to], bytes.map_or(0.0, |&bytes| bytes as f64 / possible as f64));
        }
    }
    map
}

fn add_scenario(page: &mut Page, scenario: &Scenario, report: &Report) {
    let names: Vec<String> = report.baselines.keys().map(|name| format!("Linux, {name}")).collect();
    let contestants = |index: usize| {
        let baselines = names.iter().zip(report.baselines.values());
        [("LDN", &report.flows[index])]
            .into_iter()
            .chain(baselines.map(move |(name, flows)| (name.as_str(), &flows[index])))
    };
    let mut order = Vec::from_iter(0..report.flows.len());
    order.sort_by_key(|&index| report.flows[index].latency_bound_ns == Nanos(0));
    for &index in order.iter().filter(|&&index| report.flows[index].received > 0).take(PLOTTED) {
        let flow = &report.flows[index];
        let bound = Some(flow.latency_bound_ns.0).filter(|&bound| bound > 0);
        let all = contestants(index).map(|(name, flow)| series(name, flow)).collect();
        page.latency(&format!("Latency of {}", flow.title()), Unit::Time, bound, all);
    }
    let rows = (0..report.flows.len()).flat_map(contestants).map(|(name, flow)| {
        display::row(
            if names.is_empty() { flow.title() } else { format!("{} ({name})", flow.name) },
            flow,
        )
    });
    page.table("Flows", &display::flow_header("FLOW"), rows.collect());
    let caption = "What each router sent, of its link's rate. What hosts send is not counted.";
    page.map(caption, &measured_load(scenario, report));
    page.table("Planned paths", &["FLOW", "PATH"], display::paths(report).map(Vec::from).collect());
}

fn add_plan(page: &mut Page, planner: &Planner, report: &Report) {
    let Some(scale) = &report.scale else { return };
    let shares = report.flows.iter().flat_map(|flow| {
        flow.latencies.iter().map(|&it| share_of_bound(it, flow.latency_bound_ns))
    });
    let all =
        vec![Series { name: "All flows", timeline: &scale.timeline, values: Box::new(shares) }];
    page.latency(
        "Latency, as a share of each flow's bound",
        Unit::Share,
        Some(share_of_bound(Nanos(1), Nanos(1))),
        all,
    );
    page.table(
        "Queuing by path length",
        &display::LENGTH_HEADER,
        display::by_length(scale).collect(),
    );
    let mut flows = Vec::from_iter(&report.flows);
    flows.sort_by_key(|it| {
        std::cmp::Reverse((
            it.received < it.sent,
            share_of_bound(it.latency_ns.max, it.latency_bound_ns),
        ))
    });
    let rows = flows.into_iter().take(LISTED).map(|flow| display::row(flow.title(), flow));
    page.table("Flows nearest to their bounds", &display::flow_header("FLOW"), rows.collect());
    page.reservations(planner);
}

pub fn html(title: &str, subject: &Subject, report: &Report) -> String {
    let sum = |count: fn(&FlowReport) -> u64| {
        grouped(
            report.flows.iter().filter(|flow| flow.latency_bound_ns > Nanos(0)).map(count).sum(),
        )
    };
    let mut page = Page::new(title);
    page.fact("Cycle", report.cycle_ns);
    page.fact("Seed", report.seed);
    page.fact("Flows", grouped(report.flows.len() as u64));
    page.fact("Packets with a bound", sum(|flow| flow.sent));
    page.fact("Lost or policed", sum(FlowReport::lost));
    page.fact("Outside the bound", sum(|flow| flow.received - flow.within_bound));
    match subject {
        Subject::Scenario(scenario) => add_scenario(&mut page, scenario, report),
        Subject::Plan(planner) => add_plan(&mut page, planner, report),
    }
    page.refused(report.refused.iter());
    page.table(
        "Lateness and drops",
        &["EVENT"],
        display::notes(report).map(|note| vec![note]).collect(),
    );
    page.html()
}
