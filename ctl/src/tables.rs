//! A router's answers, for people.

use std::fmt::{Debug, Display};

use ldn_api::control::{
    Alignment, ClockStatus, Distribution, FlowStatus, Flows, FullMappings, FullStatus, SinkStats,
    Stats, Status,
};
use ldn_api::flow::{Class, Match};
use ldn_api::units::{Bytes, Nanos, grouped};
use ldn_host::terminal::table;

use crate::warnings::has_strayed;

pub fn word(variant: impl Debug) -> String {
    format!("{variant:?}").to_lowercase()
}

pub fn or_dash(value: Option<impl Display>) -> String {
    value.map_or("-".into(), |value| value.to_string())
}

fn signed_time(nanos: i64) -> String {
    format!("{}{:.1}", if nanos < 0 { "-" } else { "" }, Nanos(nanos.unsigned_abs()))
}

fn joined(items: impl Iterator<Item = impl Display>, separator: &str) -> String {
    items.map(|item| item.to_string()).collect::<Vec<_>>().join(separator)
}

pub fn clock(clock: &ClockStatus) -> String {
    let following = clock.follows.as_ref().map(|port| {
        format!(
            " to the neighbour on {port}, corrected by {:+.1} ppm",
            clock.correction_ppb as f64 / 1e3
        )
    });
    word(clock.lock) + &following.unwrap_or_default()
}

/// Nothing, unless the router is aligned or its plan asks for that.
fn alignments<'a>(links: impl Iterator<Item = &'a Alignment> + Clone) -> String {
    let rows = links.clone().map(|it| {
        let [error, delay, slack] =
            [it.error_ns, it.delay_ns, it.slack_ns].map(|it| or_dash(it.map(signed_time)));
        let aligned = if it.aligned { "yes" } else { "no" }.into();
        [
            it.port.clone(),
            it.neighbour.clone(),
            aligned,
            error,
            delay,
            or_dash(it.shift),
            or_dash(it.planned_shift),
            slack,
        ]
    });
    let header =
        ["PORT", "NEIGHBOUR", "ALIGNED", "ERROR", "DELAY SEEN", "SHIFT", "PLANNED", "SLACK"];
    if links.count() == 0 { String::new() } else { format!("\n\n{}", table(header, rows)) }
}

pub fn status(FullStatus { released: status, more }: FullStatus) -> String {
    let error = more.alignment_error_ns.map(|it| match status.clock.follows {
        Some(_) => format!(", and aligned with an error of {}", signed_time(it)),
        None => " of aligned cycles".into(),
    });
    let Status { name, pid, release, cycle_ns, margin_ns, queues, flows, routes, clock, .. } =
        &status;
    let taken = |reserved: Bytes, budget: Bytes| {
        format!("{} of {}", grouped(reserved.0), grouped(budget.0))
    };
    let ports = status.ports.iter().map(|port| {
        let (xdp, copy) = (
            if port.native { "native" } else { "generic" },
            if port.zero_copy { "zero-copy" } else { "copy" },
        );
        [
            port.name.clone(),
            word(port.role)
                + &port.tcqf.map(|it| format!(", TCQF {}", word(it))).unwrap_or_default(),
            port.label.0.to_string(),
            if port.up { "up" } else { "down" }.into(),
            port.rate_bps.to_string(),
            port.mtu.to_string(),
            port.receive_queues.to_string(),
            format!("{xdp}, {copy}"),
            if port.best_effort { "scheduled" } else { "kernel" }.into(),
            taken(port.planned_reserved_bytes, port.planned_budget_bytes),
            taken(port.routed_reserved_bytes, port.routed_budget_bytes),
        ]
    });
    let header = [
        "PORT",
        "ROLE",
        "LABEL",
        "LINK",
        "RATE",
        "MTU",
        "QUEUES",
        "XDP",
        "BEST EFFORT",
        "PLANNED B/CYCLE",
        "ROUTED B/CYCLE",
    ];
    format!(
        "router  {name} (ldnd {release}, pid {pid}, up {:.0})\n\
         cycle   {cycle_ns}, margin {margin_ns}, {queues} queues a port, poll mode {}\n\
         clock   {}\n\
         flows   {flows}\n\
         routes  {routes}\n\n{}",
        status.uptime_ns,
        word(status.poll),
        self::clock(clock) + &error.unwrap_or_default(),
        table(header, ports) + &alignments(more.alignments.iter())
    )
}

pub fn mappings(FullMappings { mappings, .. }: FullMappings) -> String {
    let rows = mappings.iter().map(|mapping| {
        [
            mapping.port.clone(),
            or_dash(mapping.neighbour.as_ref()),
            word(mapping.state),
            or_dash(mapping.offset),
            or_dash(mapping.delay_ns.map(|delay| format!("{delay:.1}"))),
            or_dash(mapping.wait_ns.map(signed_time)),
            or_dash(mapping.slack_ns.map(signed_time)),
            or_dash(mapping.neighbour_lock.map(word)),
            mapping.remaps.to_string(),
            or_dash(mapping.more.variation_ns.map(|variation| format!("{variation:.1}"))),
            or_dash(mapping.more.margin_needed_ns),
            match (mapping.more.packs, mapping.more.neighbour_packs) {
                (true, true) => "yes",
                (true, false) => "not the neighbour",
                (false, true) => "only the neighbour",
                (false, false) => "no",
            }
            .into(),
        ]
    });
    let refusals = mappings.iter().filter_map(|mapping| {
        Some(format!(
            "\nThe neighbour on {} is refused: {}",
            mapping.port,
            mapping.reason.as_ref()?
        ))
    });
    table(
        [
            "PORT",
            "NEIGHBOUR",
            "STATE",
            "OFFSET",
            "DELAY",
            "WAIT",
            "SLACK",
            "ITS CLOCK",
            "REMAPS",
            "VARIATION",
            "NEEDS MARGIN",
            "PACKS",
        ],
        rows,
    ) + &alignments(mappings.iter().filter_map(|it| it.more.alignment.as_ref()))
        + &joined(refusals, "")
}

fn describe(matches: &Match) -> String {
    let parts = [
        matches.protocol.map(|protocol| protocol.to_string()),
        matches.source.map(|prefix| format!("from {prefix}")),
        matches.source_port.map(|ports| format!("from port {ports}")),
        matches.destination.map(|prefix| format!("to {prefix}")),
        matches.destination_port.map(|ports| format!("port {ports}")),
        matches.spi.map(|spi| format!("spi {spi:#x}")),
        matches.flow_label.map(|label| format!("flow label {label:#x}")),
        matches.ether_type.map(|ether_type| format!("type {ether_type}")),
        matches.source_mac.map(|mac| format!("from {mac}")),
        matches.destination_mac.map(|mac| format!("to {mac}")),
        matches.vlan.map(|vlan| format!("vlan {vlan}")),
        (!matches.dscp.is_empty()).then(|| format!("dscp {}", joined(matches.dscp.iter(), ","))),
        matches.in_port.as_ref().map(|port| format!("on {port}")),
        (matches.priority > 0).then(|| format!("priority {}", matches.priority)),
    ];
    joined(parts.iter().flatten(), " ")
}

pub fn flows(Flows { flows }: Flows) -> String {
    let rows = flows.iter().map(|status| {
        let flow = &status.flow;
        [
            flow.name.clone(),
            describe(&flow.matches),
            flow.rate.to_string(),
            flow.burst.to_string(),
            if let Some(Class::Deadline { budget, .. }) = flow.class.as_deref() {
                format!("any within {budget}")
            } else if flow.path.is_empty() {
                "routed".into()
            } else if let count @ 2.. = flow.listeners().count() {
                format!("a tree to {count} listeners")
            } else {
                joined(flow.paths().map(|path| joined(path.iter().map(|link| link.0), ",")), " | ")
            },
            status.port.clone(),
            grouped(status.cycle_bytes.0)
                + &match (flow.every, flow.slot) {
                    (Some(every @ 2..), slot) => {
                        format!(" in slot {} of {every}", slot.unwrap_or(0))
                    }
                    _ => String::new(),
                },
            or_dash(flow.class.is_none().then(|| format!("{:.1}", status.jitter_bound_ns))),
            grouped(status.packets.conforming),
            grouped(status.packets.excess),
            grouped(status.packets.policed),
        ]
    });
    table(
        [
            "FLOW",
            "MATCH",
            "RATE",
            "BURST",
            "PATH",
            "PORT",
            "B/CYCLE",
            "JITTER BOUND",
            "CONFORMING",
            "EXCESS",
            "POLICED",
        ],
        rows,
    )
}

fn lateness(&Distribution { count, p50, p99, p999, max, .. }: &Distribution) -> String {
    match count {
        0 => "no gate has had packets behind it".into(),
        _ => format!(
            "p50 {p50:.1}, p99 {p99:.1}, p99.9 {p999:.1}, max {max:.1}, over {} gates",
            grouped(count)
        ),
    }
}

pub fn sinks(sinks: &[SinkStats]) -> String {
    let rows = sinks.iter().map(|SinkStats { name, packets, members }| {
        let paths =
            members.iter().map(|it| grouped(it.received) + if it.dead { " (dead)" } else { "" });
        let [passed, held, lost, resets] =
            [packets.passed, packets.held, packets.lost, packets.resets].map(grouped);
        [name.clone(), passed, held, lost, resets, joined(paths, " | ")]
    });
    let header =
        ["FLOW ENDING HERE", "PASSED", "HELD FOR ORDER", "LOST", "RESETS", "RECEIVED BY PATH"];
    if sinks.is_empty() { String::new() } else { format!("\n\n{}", table(header, rows)) }
}

/// The flows that have left their declarations.
fn strays(flows: &[FlowStatus]) -> String {
    let rows = flows.iter().filter(|it| has_strayed(it)).map(
        |FlowStatus { flow, packets: it, .. }| {
            let counts = [it.conforming, it.excess, it.late, it.policed, it.oversize, it.tagged];
            Vec::from_iter(std::iter::once(flow.name.clone()).chain(counts.map(grouped)))
        },
    );
    let header =
        ["FLOW ENTERING HERE", "CONFORMING", "EXCESS", "LATE", "POLICED", "OVERSIZE", "TAGGED"];
    if rows.clone().next().is_none() {
        String::new()
    } else {
        format!("\n\n{}", table(header, rows))
    }
}

pub fn stats(stats: Stats, flows: &[FlowStatus]) -> String {
    let packets = stats.ports.iter().map(|port| {
        let it = port.packets;
        let counts = [
            it.received,
            it.sent,
            it.late,
            it.missed,
            it.queued,
            it.rate_sent,
            it.deadline_sent,
            it.over_budget,
            it.best_effort_sent,
            it.probes_received,
            port.forged,
        ];
        std::iter::once(port.name.clone()).chain(counts.map(grouped)).collect::<Vec<_>>()
    });
    let header = [
        "PORT",
        "RECEIVED",
        "SENT",
        "LATE",
        "MISSED HERE",
        "QUEUED",
        "RATE",
        "DEADLINE",
        "OVER BUDGET",
        "BEST EFFORT",
        "PROBES IN",
        "FORGED",
    ];
    let drops = stats.ports.iter().flat_map(|port| {
        let counted = port.drops.iter().chain(&port.socket_drops).filter(|(_, count)| **count > 0);
        counted.map(|(reason, count)| [port.name.clone(), reason.clone(), grouped(*count)])
    });
    let frames = stats.frames;
    let packing = stats.ports.iter().filter(|port| port.packets.packed_sent > 0).map(|port| {
        let (packets, frames) = (port.packets.packed_sent, port.packets.packed_frames_sent);
        format!(
            "packed         {} packets in {} frames on {}\n",
            grouped(packets),
            grouped(frames),
            port.name
        )
    });
    let packing: String = packing.collect();
    format!(
        "{}\n\n{}{}\n\n{packing}gate lateness  {}\nframes         {} free, {} receiving, {} queued, {} sending, of {}",
        table(header, packets),
        if drops.clone().next().is_none() {
            "no drops".into()
        } else {
            table(["PORT", "DROPPED AS", "PACKETS"], drops)
        },
        strays(flows) + &sinks(&stats.sinks),
        lateness(&stats.gate_lateness_ns),
        frames.free,
        frames.receiving,
        frames.queued,
        frames.sending,
        frames.total,
    )
}
