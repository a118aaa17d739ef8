//! Whether an interface can be a port, and whether its card is set up for one.

use std::io;

use ldn_api::limits;
use ldn_api::units::Bytes;

use super::{Intent, interrupts, on};
use crate::doctor::check::Verdict::{Fail, Warn};
use crate::doctor::check::{Check, quoted};
use crate::doctor::facts::{Host, Interface};

const USUAL_MTU: u32 = 1_500;

pub fn interface(
    name: &str,
    read: &io::Result<Interface>,
    host: &Host,
    intent: &Intent,
) -> Vec<Check> {
    let it = match read {
        Ok(it) => it,
        Err(error) => {
            let check = Check::fact(name, error.to_string());
            return vec![check.fault(true, Fail, "`ip link` lists the interfaces", None)];
        }
    };
    let device = &quoted(name);
    let checks = [
        driver(it),
        uppers(it, intent),
        queues(it, device),
        mtu(it, name, intent),
        offloads(it, device),
        interrupts::moderation(it, device, intent),
        interrupts::affinity(it, host, intent),
        pause(it, device),
        eee(it, device),
    ];
    // Nothing is wrong with an interface that cannot be a port, so long as nobody takes it for one.
    let is_bystander = !intent.are_ports_named && it.refusal.is_some();
    let finish = |check: Check| {
        let name = format!("{name} {}", check.name);
        if is_bystander { Check::fact(name, check.finding) } else { Check { name, ..check } }
    };
    checks.map(finish).into()
}

fn driver(it: &Interface) -> Check {
    let mode = match it.xdp {
        Some(features) if features.zero_copy => "native XDP, zero-copy",
        Some(features) if features.native => "native XDP, copy mode",
        Some(_) => "generic XDP only",
        None => "the kernel does not say what XDP it has",
    };
    let driver = if it.settings.driver.is_empty() { "unnamed" } else { &it.settings.driver };
    Check::fact("driver", format!("{driver}: {mode}")).fault(
        !it.is_ethernet,
        Fail,
        "it is not an Ethernet interface; remove the port",
        None,
    )
}

fn uppers(it: &Interface, intent: &Intent) -> Check {
    let mut finding = if it.uppers.is_empty() { "none".into() } else { it.uppers.join(", ") };
    if it.refusal.is_some() && !intent.are_ports_named {
        finding += "; it cannot be a port";
    }
    let is_port = |name: &&String| intent.ports.iter().any(|port| port.name == **name);
    let twice = it.masters.iter().find(is_port);
    let twice = twice.map(|master| format!("{master} is a port too; remove one of them"));
    let refusal = it.refusal.clone().or(twice);
    let check = Check::fact("upper devices", finding);
    check.fault(refusal.is_some(), Fail, &refusal.unwrap_or_default(), None)
}

fn queues(it: &Interface, device: &str) -> Check {
    let most = format!("a port may have {}", limits::QUEUES_PER_PORT);
    let kind = if it.settings.has_combined_queues { "combined" } else { "rx" };
    let (harm, command) = match it.settings.driver.as_str() {
        "bonding" => (most + "; make the bond again with `numrxqueues 16`", None),
        _ => (most, Some(format!("ethtool -L {device} {kind} 4"))),
    };
    let check = Check::fact("queues", format!("{} to receive", it.queues));
    check.fault(it.queues > limits::QUEUES_PER_PORT, Fail, &harm, command)
}

fn mtu(it: &Interface, name: &str, intent: &Intent) -> Check {
    let port = intent.ports.iter().find(|port| port.name == name);
    let refusal = |mtu: u32| port?.check_remainder(intent.cycle, Bytes(mtu.into())).err();
    let set = |mtu: u32| format!("ip link set {} mtu {mtu}", quoted(name));
    let cramped = refusal(it.settings.mtu);
    let smaller = refusal(USUAL_MTU).is_none().then(|| set(USUAL_MTU));
    Check::fact("MTU", it.settings.mtu.to_string())
        .fault(cramped.is_some(), Fail, &cramped.unwrap_or_default(), smaller)
        .fault(it.settings.mtu > limits::MTU, Fail, "that is over the limit", set(limits::MTU))
}

fn offloads(it: &Interface, device: &str) -> Check {
    let settings = &it.settings;
    // A veth strips and merges nothing, whatever it says. It passes on what its peer was handed.
    if settings.driver == "veth" {
        return peer_offloads(it);
    }
    let all = [
        ("VLAN stripping", "rxvlan", settings.strips_vlan_tags, settings.can_switch_stripping),
        ("LRO", "lro", settings.merges_packets, settings.can_switch_merging),
    ];
    let finding = all.map(|(name, _, is_on, can_switch)| {
        format!("{name} {}{}", on(is_on), if is_on && !can_switch { " (fixed)" } else { "" })
    });
    let harmful = all.iter().filter(|(.., is_on, can_switch)| *is_on && *can_switch);
    let switches: String = harmful.map(|(_, key, ..)| format!(" {key} off")).collect();
    Check::fact("offloads", finding.join(", ")).fault(
        !switches.is_empty(),
        Warn,
        "XDP must see frames as they came",
        format!("ethtool -K {device}{switches}"),
    )
}

fn peer_offloads(it: &Interface) -> Check {
    let Some(peer) = &it.peer else {
        return Check::fact("offloads", "its peer is out of sight, and should have txvlan off");
    };
    let enter = peer.namespace.as_ref().map(|file| format!("nsenter --net={} ", quoted(file)));
    let finding = format!("its peer {} has txvlan {}", peer.name, on(peer.inserts_vlan_tags));
    Check::fact("offloads", finding).fault(
        peer.inserts_vlan_tags,
        Warn,
        "that hides VLAN tags from XDP",
        format!("{}ethtool -K {} txvlan off", enter.unwrap_or_default(), quoted(&peer.name)),
    )
}

fn pause(it: &Interface, device: &str) -> Check {
    let pause = it.settings.pause;
    let is_declined = pause.negotiated && pause.peer_declines;
    let finding = match (pause.obeys, pause.sends) {
        (false, false) => "off",
        _ if is_declined => "offered, but the other end has none",
        (true, true) => "obeyed and sent",
        (true, false) => "obeyed",
        (false, true) => "sent",
    };
    // These two refuse a change of that switch, and negotiate what is left.
    let keeps_negotiating = matches!(it.settings.driver.as_str(), "i40e" | "ice");
    let autoneg = if pause.negotiated && !keeps_negotiating { " autoneg off" } else { "" };
    Check::fact("pause frames", finding).fault(
        (pause.obeys || pause.sends) && !is_declined,
        Warn,
        "a pause stops cyclic packets too",
        format!("ethtool -A {device}{autoneg} rx off tx off"),
    )
}

fn eee(it: &Interface, device: &str) -> Check {
    let is_active = it.settings.eee_active;
    Check::fact("EEE", if is_active { "in use" } else { "not in use" }).fault(
        is_active,
        Warn,
        "the link sleeps between cycles, and is slow to wake",
        format!("ethtool --set-eee {device} eee off"),
    )
}
