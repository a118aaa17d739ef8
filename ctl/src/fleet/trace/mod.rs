//! `ldnctl trace`: one real packet of a flow at each router, beside what the flow was promised.
//!
//! No clock is shared. Each router times its own part, and probes have measured the links.

mod follow;
mod way;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use follow::Passage;
use ldn_api::bounds;
use ldn_api::control::{FlowStatus, Flows, Request};
use ldn_api::flow::{Class, Slot};
use ldn_api::units::Nanos;
use ldn_host::terminal::table;
use ldn_planner::Planner;
use ldn_planner::plan::{Delivery, Promise};
use serde::Serialize;
use way::{Routers, Step};

use super::remote::Ssh;
use crate::output::{self, note};
use crate::tables::or_dash;

#[derive(clap::Args)]
pub struct TraceArguments {
    /// A flow of the plan, or one that enters at this router
    flow: String,
    /// The plan to compare with. It also gives the routers' addresses
    #[arg(long, env = "LDN_PLAN", value_name = "FILE")]
    plan: Option<PathBuf>,
    /// Any other router's address, with {} for its name, such as ssh://admin@{}
    #[arg(long, env = "LDN_ROUTERS", value_name = "PATTERN")]
    routers: Option<String>,
    /// How long to wait for a packet
    #[arg(long, default_value = "2s", value_name = "TIME")]
    wait: Nanos,
    #[command(flatten)]
    ssh: Ssh,
}

/// Times that run from the packet's arrival at the ingress end as it leaves this router.
#[derive(Default, Serialize)]
struct Hop {
    router: String,
    out_port: String,
    /// The in-port's mapping, and the delay of the link before it.
    offset: Option<u16>,
    link_delay_ns: Option<Nanos>,
    /// With aligned cycles: that link's shift, and the flow's slot on the out-port.
    #[serde(skip_serializing_if = "Option::is_none")]
    shift: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    slot: Option<u16>,
    /// The low 16 bits of the cycle that the packet carried, and of the one that it was sent in.
    cycle_in: Option<u16>,
    cycle_out: Option<u16>,
    held_ns: Option<Nanos>,
    elapsed_ns: Option<Nanos>,
    /// The bound for the present phases, and for any.
    phase_bound_ns: Option<Nanos>,
    bound_ns: Option<Nanos>,
    late: bool,
    dropped: Option<String>,
}

#[derive(Serialize)]
struct Trace {
    flow: String,
    /// If it has a slot: it leaves its ingress in the cycles that leave `slot` when divided by `every`.
    #[serde(skip_serializing_if = "Option::is_none")]
    every: Option<u16>,
    #[serde(skip_serializing_if = "Option::is_none")]
    slot: Option<u16>,
    /// One for each replica, listener by listener.
    paths: Vec<Vec<Hop>>,
}

/// The hops with their bounds: the plan's, or else those that the routers' own figures give.
fn expect(
    routers: &Routers,
    steps: &[Step],
    flow: &FlowStatus,
    (plan, replicas): (Option<(&Planner, &Delivery)>, usize),
) -> Vec<Hop> {
    let cycle = routers.all[0].status.cycle_ns;
    let first =
        flow.flow.class.is_none().then(|| bounds::latency(flow.shaping_delay_ns, Nanos(0), cycle));
    let (mut bound, mut phase_bound, mut hops) = (first, first, Vec::new());
    let own = flow.flow.every.map(|it| Slot::new(it.into(), flow.flow.slot.unwrap_or(0).into()));
    let mut slot = own.and_then(Result::ok);
    for (index, step) in steps.iter().enumerate() {
        let status = &routers.all[step.router].status;
        let (mapping, port) = (routers.mapping_into(step), &status.ports[step.out_port]);
        let alignment = routers.alignment_into(step);
        let shift = alignment.and_then(|it| Some(it.shift?.max(0) as u64));
        // A shift counts by the aligned clocks, so the times beside it must too.
        let aligned_delay = alignment.and_then(|it| Some(Nanos(it.delay_ns?.max(0) as u64)));
        let delay = aligned_delay.or(mapping.and_then(|it| it.delay_ns));
        if let Some(before) = index.checked_sub(1).map(|before| &steps[before]) {
            let sender = &routers.all[before.router].status;
            let planned = plan.and_then(|(planner, _)| {
                let model = planner.model();
                let link =
                    model.link(model.find(&sender.name).ok()?, sender.ports[before.out_port].label);
                Some(&model.channels[link?])
            });
            let link = |wait| Some(bounds::link_latency(delay?, wait, cycle));
            let fixed = alignment.and_then(|it| Some(cycle * it.planned_shift?));
            let worst = planned.map(|it| it.latency).or(fixed).or(link(status.worst_wait_ns));
            let present = mapping.and_then(|it| link(Nanos(it.wait_ns?.max(0) as u64)));
            let present = shift.map(|shift| cycle * shift).or(present);
            slot = slot.zip(shift).map(|(slot, shift)| slot.shifted(shift));
            [bound, phase_bound] =
                [(bound, worst), (phase_bound, present)].map(|(sum, link)| Some(sum? + link?));
        }
        // A sink can hold a packet, and the lower classes have only a bound for the whole path.
        if routers.is_exit(step) && (flow.flow.service.is_some() || flow.flow.class.is_some()) {
            phase_bound = None;
            let service = flow.flow.service.as_ref();
            slot.take_if(|_| replicas > 1 || service.is_some_and(|it| it.constant_latency));
            bound = match flow.flow.class.as_deref() {
                Some(&Class::Rate { bound, .. } | &Class::Deadline { budget: bound, .. }) => {
                    Some(bound)
                }
                _ => plan.map(|(_, promise)| promise.latency_bound_ns),
            };
        }
        hops.push(Hop {
            router: status.name.clone(),
            out_port: port.name.clone(),
            offset: mapping.and_then(|it| it.offset),
            link_delay_ns: delay,
            shift,
            slot: slot.map(|it| it.slot),
            phase_bound_ns: phase_bound,
            bound_ns: bound,
            ..Hop::default()
        });
    }
    hops
}

fn add_passages(hops: &mut [Hop], passages: &[Passage], routers: &Routers, steps: &[Step]) {
    let mut elapsed = Nanos(0);
    for ((hop, step), Passage { arrival, end }) in hops.iter_mut().zip(steps).zip(passages) {
        let held = Nanos(end.time_ns.0.saturating_sub(arrival.time_ns.0));
        elapsed = elapsed + hop.link_delay_ns.unwrap_or_default() + held;
        (hop.held_ns, hop.elapsed_ns, hop.dropped) =
            (Some(held), Some(elapsed), end.reason.clone());
        (hop.cycle_in, hop.late) = (arrival.label, arrival.late || end.late);
        if hop.dropped.is_none() {
            hop.cycle_out = end.label.or(Some(end.cycle as u16));
            let ports = &routers.all[step.router].status.ports;
            hop.out_port =
                ports.get(usize::from(end.port)).map(|port| port.name.clone()).unwrap_or_default();
        }
    }
}

fn render(trace: Trace) -> String {
    let time =
        |time: Option<Nanos>| or_dash(time.map(|time| format!("{:.0}us", time.0 as f64 / 1e3)));
    let is_aligned =
        trace.every.is_some() || trace.paths.iter().flatten().any(|hop| hop.shift.is_some());
    let row = |hop: &Hop| {
        let remark = match (&hop.dropped, hop.elapsed_ns.zip(hop.bound_ns)) {
            (Some(reason), _) => format!("dropped: {reason}"),
            (_, Some((elapsed, bound))) if elapsed > bound => "over the bound".into(),
            _ => if hop.late { "late" } else { "" }.into(),
        };
        let cycles = [hop.cycle_in, hop.offset, hop.cycle_out].map(or_dash);
        let slot = hop.slot.zip(trace.every).map(|(slot, every)| format!("{slot} of {every}"));
        let aligned = is_aligned.then(|| [or_dash(hop.shift), or_dash(slot)]);
        let times =
            [hop.link_delay_ns, hop.held_ns, hop.elapsed_ns, hop.phase_bound_ns, hop.bound_ns]
                .map(time);
        [hop.router.clone(), hop.out_port.clone()]
            .into_iter()
            .chain(cycles)
            .chain(aligned.into_iter().flatten())
            .chain(times)
            .chain([remark])
            .collect::<Vec<_>>()
    };
    let header = [
        "ROUTER",
        "OUT",
        "CYCLE IN",
        "OFFSET",
        "CYCLE OUT",
        "SHIFT",
        "SLOT",
        "LINK",
        "HELD",
        "SO FAR",
        "BY PHASES",
        "PLANNED",
        "",
    ];
    let is_shown = |title: &&str| is_aligned || !["SHIFT", "SLOT"].contains(title);
    let header = Vec::from_iter(header.into_iter().filter(is_shown));
    trace
        .paths
        .iter()
        .map(|hops| table(header.clone(), hops.iter().map(row)))
        .collect::<Vec<_>>()
        .join("\n\n")
}

pub fn trace(socket: &Path, given: TraceArguments, json: bool) -> Result<String> {
    let planner = given.plan.as_deref().map(crate::planning::resume).transpose()?;
    let planned =
        planner.iter().flat_map(|it| it.plan().flows).find(|it| it.demand.name == given.flow);
    if let Some(reason) = planned.as_ref().and_then(|flow| flow.reason.as_ref()) {
        anyhow::bail!("the plan refuses {:?}: {reason}", given.flow);
    }
    let network = planner.as_ref().map(Planner::network);
    let mut routers = Routers::new(&given.ssh, network, given.routers.as_deref());
    let gateway = planned.as_ref().and_then(|flow| routers.address(&flow.demand.from));
    routers.connect(&gateway.unwrap_or_else(|| socket.display().to_string()))?;
    let Flows { flows } = routers.all[0].remote.ask(&Request::FlowList)?;
    let flow = flows.into_iter().find(|it| it.flow.name == given.flow).with_context(|| {
        format!(
            "no flow {:?} enters at {}; trace it at its ingress gateway, or apply its plan and give --plan",
            given.flow, routers.all[0].status.name
        )
    })?;
    let deliveries = planned.as_ref().map(|flow| flow.deliveries()).unwrap_or_default();
    let (mut promise, listeners) =
        (planned.and_then(|flow| flow.promise), Vec::from_iter(flow.flow.listeners()));
    let is_moved = |_: &mut Promise| {
        let mut pairs = listeners.iter().zip(&deliveries);
        let is_same = listeners.len() == deliveries.len()
            && pairs.all(|(own, planned)| own.paths[0].starts_with(&planned.way.labels));
        !flow.flow.path.is_empty() && !is_same
    };
    if promise.take_if(is_moved).is_some() {
        note(
            "the flow is not on the plan's path, so the bounds are the routers' own; apply the plan",
        );
    }
    let (every, slot) = (flow.flow.every, flow.flow.every.map(|_| flow.flow.slot.unwrap_or(0)));
    let is_elsewhere = |it: &mut Promise| {
        [it.every.unwrap_or(1), it.slot.unwrap_or(0)]
            != [every.unwrap_or(1), slot.unwrap_or(0)].map(u64::from)
    };
    if promise.take_if(is_elsewhere).is_some() {
        note(
            "the flow is not in the plan's slot, so the bounds are the routers' own; apply the plan",
        );
    }
    let ways =
        listeners.iter().flat_map(|it| &it.paths).map(|labels| routers.walk(&flow.flow, labels));
    let ways = ways.collect::<Result<Vec<_>>>()?;
    let passages = follow::one_packet(&mut routers, &flow.flow, &ways, given.wait.into())?;
    if passages.iter().all(Vec::is_empty) {
        note(&format!(
            "no packet of the flow passed within {}, so only the mappings and bounds are shown",
            given.wait
        ));
    }
    let promised = listeners.iter().enumerate().flat_map(|(at, listener)| {
        let plan = planner.as_ref().zip(deliveries.get(at)).filter(|_| promise.is_some());
        std::iter::repeat_n((plan, listener.paths.len()), listener.paths.len())
    });
    let paths = ways.iter().zip(&passages).zip(promised).map(|((steps, passages), promised)| {
        let mut hops = expect(&routers, steps, &flow, promised);
        add_passages(&mut hops, passages, &routers, steps);
        hops
    });
    output::either(
        json,
        Trace { flow: given.flow.clone(), every, slot, paths: paths.collect() },
        render,
    )
}
