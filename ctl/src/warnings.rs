//! What a router's counters say is amiss, and what would mend it.

use ldn_api::config::ClockMode;
use ldn_api::control::{
    Alignment, FlowStatus, FullStatus, Loop, SlowLink, Stranger, Unjoined, UnusedPort,
};
use ldn_api::flow::Class;
use ldn_api::units::{Rate, grouped};
use serde::Serialize;

/// Listing more flows than this would keep the router's control side busy.
pub const MOST_FLOWS: usize = 5_000;
/// More than this many are only counted, except in JSON.
const MOST_SHOWN: usize = 20;

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Warning {
    /// `idle`, `excess`, `policed`, `oversize`, `tagged`, `low_ttl`, `loop`, `unjoined`, `unused_port`,
    /// `slow_link`, `unaligned`, `stranger` or `unchecked`.
    pub kind: &'static str,
    /// The flow or the port.
    pub name: String,
    pub message: String,
}

/// `flows` is empty if the router has more than [`MOST_FLOWS`].
pub fn of_router(status: &FullStatus, flows: &[FlowStatus]) -> Vec<Warning> {
    let unchecked = (flows.len() < status.flows && status.flows > MOST_FLOWS).then(|| Warning {
        kind: "unchecked",
        name: status.name.clone(),
        message: "there are too many flows to check here; `ldnctl flow list` does".into(),
    });
    status
        .more
        .slow_links
        .iter()
        .map(slow_link)
        .chain(status.more.alignments.iter().filter_map(|it| unaligned(status.clock.mode, it)))
        .chain(status.more.strangers.iter().map(stranger))
        .chain(status.more.unused_ports.iter().map(unused_port))
        .chain(status.more.loops.iter().map(looping))
        .chain(status.more.unjoined.iter().map(unjoined))
        .chain(unchecked)
        .chain(of_flows(flows))
        .collect()
}

/// The idle ones come last.
pub fn of_flows(flows: &[FlowStatus]) -> Vec<Warning> {
    let mut all: Vec<Warning> = flows.iter().flat_map(of_flow).collect();
    all.sort_by_key(|warning| warning.kind == "idle");
    all
}

/// Whether any of its packets has been outside its declaration.
pub fn has_strayed(FlowStatus { packets, .. }: &FlowStatus) -> bool {
    packets.excess + packets.policed + packets.oversize + packets.tagged + packets.low_ttl > 0
}

fn unused_port(UnusedPort { port, cause, .. }: &UnusedPort) -> Warning {
    Warning {
        kind: "unused_port",
        name: port.clone(),
        message: format!("{port} is out of use: {cause}"),
    }
}

fn looping(Loop { flow, port, gateway, gateway_port, .. }: &Loop) -> Warning {
    let message = format!(
        "flow {flow:?} is not delivered on {port}, because {gateway} would take it in again from that LAN on {gateway_port}; remove the listener, or narrow the flow that enters there"
    );
    Warning { kind: "loop", name: flow.clone(), message }
}

fn unjoined(Unjoined { flow, cause, .. }: &Unjoined) -> Warning {
    let message =
        format!("flow {flow:?} has not joined its group, so a switch may withhold it: {cause}");
    Warning { kind: "unjoined", name: flow.clone(), message }
}

fn slow_link(SlowLink { port, neighbour, latency_ns, planned_ns, .. }: &SlowLink) -> Warning {
    let figures = match latency_ns > planned_ns {
        true => format!("takes up to {latency_ns:.1} where the plan allows {planned_ns:.1}"),
        false => "has a longer delay than the plan allows".into(),
    };
    let message = format!(
        "the link from {neighbour} on {port} {figures}, so its packets are marked late; run `ldnctl discover` and plan again"
    );
    Warning { kind: "slow_link", name: port.clone(), message }
}

fn unaligned(mode: ClockMode, link: &Alignment) -> Option<Warning> {
    let Alignment { port, neighbour, error_ns, .. } = link;
    let cause = match error_ns {
        _ if link.aligned || link.planned_shift.is_none() => return None,
        _ if mode != ClockMode::Aligned => "set clock.mode = \"aligned\" here".into(),
        None => format!("if that lasts, check that {neighbour} has clock.mode = \"aligned\""),
        Some(_) => "align every router, and remove any mapping that was set by hand".into(),
    };
    let message = format!(
        "the plan has slots, and {neighbour} on {port} does not have this router's cycles, so packets are marked late; {cause}"
    );
    Some(Warning { kind: "unaligned", name: port.clone(), message })
}

pub fn stranger(Stranger { port, name, mac, is_own, .. }: &Stranger) -> Warning {
    let mac = crate::tables::or_dash(*mac);
    let message = match is_own {
        true => format!(
            "{port} hears this router's own probes, from {mac}; remove the loop, or keep its core ports apart"
        ),
        false => format!(
            "{port} also hears the router {name} at {mac}, and refuses it; give each pair of routers a link or a VLAN of its own"
        ),
    };
    Warning { kind: "stranger", name: port.clone(), message }
}

/// Rounded up to three digits, with a hundredth to spare.
fn with_room(rate: u64) -> Rate {
    let step = 10u64.pow(rate.max(100).ilog10() - 2);
    Rate(rate.saturating_add(rate / 100).div_ceil(step).saturating_mul(step))
}

fn of_flow(status @ FlowStatus { flow, packets, .. }: &FlowStatus) -> Vec<Warning> {
    let mut found = Vec::new();
    if packets.conforming == 0 && !has_strayed(status) {
        let cure = match flow.check_carried() {
            Ok(()) if flow.matches.vlan > Some(0) => {
                "check its sender, that its match fits, and with `ldnctl doctor` that no card hides its tags".into()
            }
            Ok(()) => "check its sender, and that its match fits".into(),
            Err(fault) => fault.message,
        };
        found.push(("idle", format!("has seen no packet; {cure}")));
    }
    let has_peak = matches!(flow.class.as_deref(), Some(Class::Rate { peak: Some(_), .. }));
    if packets.needed_burst_bytes > 0 || (has_peak && packets.excess > 0) {
        let burst = packets.needed_burst_bytes.next_multiple_of(flow.max_packet.0.max(1));
        let cure = match (packets.needed_rate_bps, burst) {
            (0, 0) => "a higher peak".into(),
            (0, _) => format!("burst = \"{burst}B\""),
            (rate, _) => format!("rate = \"{}\"", with_room(rate)),
        };
        let dropped = packets.policed.saturating_sub(if flow.matches.is_ethernet() {
            packets.oversize
        } else {
            0
        });
        let [excess, late, lost] = [packets.excess, packets.late, dropped].map(grouped);
        found.push((
            if dropped > 0 { "policed" } else { "excess" },
            format!(
                "sends more than it declares ({excess} carried as excess, {late} marked late, {lost} dropped); {cure} would cover that"
            ),
        ));
    }
    if packets.largest_bytes > flow.max_packet.0 {
        let is_lost = flow.matches.is_ethernet() || flow.matches.group().is_some();
        let fate = if is_lost { "dropped" } else { "routed as best effort" };
        let (count, largest) = (grouped(packets.oversize), packets.largest_bytes);
        found.push((
            "oversize",
            format!("sends packets above its max_packet ({count} {fate}); max_packet = \"{largest}B\" would cover them"),
        ));
    }
    if packets.tagged > 0 {
        found.push((
            "tagged",
            format!(
                "would match packets but for their VLAN tag ({} left to the kernel); give the flow their vlan, or if they have two tags declare an Ethernet flow",
                grouped(packets.tagged)
            ),
        ));
    }
    if packets.low_ttl > 0 {
        found.push((
            "low_ttl",
            format!(
                "sends packets whose TTL runs out on the way ({}); give the flow keep_ttl = true, or raise the sender's TTL",
                grouped(packets.low_ttl)
            ),
        ));
    }
    let warning = |(kind, text)| Warning {
        kind,
        name: flow.name.clone(),
        message: format!("flow {:?} {text}", flow.name),
    };
    found.into_iter().map(warning).collect()
}

/// What follows a table: a blank line and a line for each, or nothing.
pub fn render(warnings: &[Warning]) -> String {
    // A neighbour chooses its own name.
    let shown =
        warnings.iter().take(MOST_SHOWN).map(|it| it.message.replace(char::is_control, " "));
    let rest = warnings
        .len()
        .checked_sub(MOST_SHOWN + 1)
        .map(|it| format!("and {} more; --json lists all", it + 1));
    let lines: String = shown.chain(rest).map(|line| format!("\nwarning: {line}")).collect();
    if lines.is_empty() { lines } else { format!("\n{lines}") }
}

#[cfg(test)]
mod tests {
    use super::*;
    use ldn_api::counters::FlowTraffic;
    use ldn_api::units::Bytes;

    fn warned(count: impl Fn(&mut FlowTraffic)) -> Vec<(&'static str, String)> {
        let mut status = FlowStatus::default();
        (status.flow.name, status.flow.max_packet) = ("sv".into(), Bytes(120));
        count(&mut status.packets);
        of_flow(&status).into_iter().map(|it| (it.kind, it.message)).collect()
    }

    #[test]
    fn each_kind_of_trouble_comes_with_the_declaration_that_would_cover_it() {
        assert_eq!(warned(|it| it.conforming = 1), []);
        let cases: [(fn(&mut FlowTraffic), _, _); 6] = [
            (|_| {}, "idle", "flow \"sv\" has seen no packet"),
            (|it| (it.excess, it.needed_burst_bytes) = (9, 121), "excess", "burst = \"240B\""),
            (
                |it| {
                    (it.policed, it.needed_burst_bytes, it.needed_rate_bps) =
                        (9, 1 << 30, 46_080_000)
                },
                "policed",
                "rate = \"46.6Mbps\"",
            ),
            (|it| (it.oversize, it.largest_bytes) = (1, 400), "oversize", "max_packet = \"400B\""),
            (|it| it.tagged = 1_200, "tagged", "1,200 left to the kernel"),
            (|it| it.low_ttl = 3, "low_ttl", "keep_ttl = true"),
        ];
        for (count, kind, text) in cases {
            let found = warned(count);
            assert!(
                matches!(&found[..], [only] if only.0 == kind && only.1.contains(text)),
                "{found:?}"
            );
        }
    }
}
