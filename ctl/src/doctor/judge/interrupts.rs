//! When a card's interrupts come, and whom they interrupt.

use ldn_api::units::Nanos;
use ldn_host::interface::Moderation;

use super::{Intent, joined};
use crate::doctor::check::Check;
use crate::doctor::check::Verdict::Warn;
use crate::doctor::facts::{Cpus, Host, Interface};

/// About the longest that drivers choose by themselves, under load.
const ADAPTIVE: Nanos = Nanos(250_000);
/// A wait of up to this part of a cycle is let pass.
const HARMLESS_PART: u64 = 10;

/// How long one direction's interrupts wait.
struct Hold {
    longest: Nanos,
    is_adaptive: bool,
}

impl Hold {
    fn of(driver: &str, moderation: Moderation) -> Self {
        // Intel's older drivers have no switch for it, and name their modes by small numbers.
        let names_a_mode = match driver {
            "e1000" | "e1000e" => matches!(moderation.usecs, 1 | 3 | 4),
            "igb" | "igbvf" | "igc" => matches!(moderation.usecs, 1 | 3),
            "ixgbe" | "ixgbevf" => moderation.usecs == 1,
            _ => false,
        };
        let is_adaptive = moderation.adaptive || names_a_mode;
        let longest = match moderation.frames {
            _ if is_adaptive => ADAPTIVE,
            1 => Nanos(0),
            _ => Nanos(u64::from(moderation.usecs) * 1_000),
        };
        Self { longest, is_adaptive }
    }

    fn describe(&self) -> String {
        match self.longest {
            _ if self.is_adaptive => "adaptively".into(),
            longest => format!("up to {}us", longest.0 / 1_000),
        }
    }
}

/// ethtool's words that end the wait. A driver refuses them all if it lacks one.
fn switches(driver: &str, side: &str, moderation: Moderation) -> String {
    match driver {
        // stmmac, whose timers cannot be turned off.
        "st_gmac" | "st_xgmac" | "st_mac100" => format!(" {side}-frames 1"),
        _ if moderation.adaptive => format!(" adaptive-{side} off {side}-usecs 0"),
        _ => format!(" {side}-usecs 0"),
    }
}

pub fn moderation(it: &Interface, device: &str, intent: &Intent) -> Check {
    let (settings, driver) = (&it.settings, it.settings.driver.as_str());
    let is_harmful = |wait: Nanos| wait.0 > intent.cycle.0 / HARMLESS_PART;
    let [receive, transmit] = [settings.receive_moderation, settings.transmit_moderation];
    let [receiving, sending] = [receive, transmit].map(|it| Hold::of(driver, it));
    let mut finding = format!("held back {}", receiving.describe());
    if sending.longest > Nanos(0) {
        finding += &format!(", and after sending {}", sending.describe());
    }
    if it.deferral > Nanos(0) {
        finding += &format!(", and deferred by {}", it.deferral);
    }

    let mut words = String::new();
    if is_harmful(receiving.longest) {
        words += &switches(driver, "rx", receive);
    }
    // Where igc pairs its queues, rx-usecs sets both, and a change of tx-usecs is refused.
    if is_harmful(sending.longest) && (driver != "igc" || words.is_empty()) {
        words += &switches(driver, "tx", transmit);
    }
    let (mut harms, mut commands) = (Vec::new(), Vec::new());
    if !words.is_empty() {
        harms.push(format!("that is too long for a cycle of {}", intent.cycle));
        commands.push(format!("ethtool -C {device}{words}"));
    }
    if is_harmful(it.deferral) {
        harms.push("deferring misses cycles, so set napi_defer_hard_irqs to 0".into());
        commands.push(format!("echo 0 >/sys/class/net/{device}/napi_defer_hard_irqs"));
    }
    let check = Check::fact("interrupts", finding);
    check.fault(!harms.is_empty(), Warn, &harms.join("; "), commands.join("; "))
}

/// As the kernel writes them: "1,4-7".
fn listed(cpus: &Cpus) -> String {
    let cpus: Vec<usize> = cpus.iter().copied().collect();
    let runs = cpus.chunk_by(|cpu, next| cpu + 1 == *next).map(|run| match run {
        [first, .., last] => format!("{first}-{last}"),
        _ => joined(run, ""),
    });
    joined(runs, ",")
}

/// The CPUs that could take interrupts in the workers' place, the isolated ones only if need be.
fn spare_cpus(host: &Host, intent: &Intent) -> Cpus {
    let others = &host.online - &intent.workers.iter().copied().collect();
    Some(&others - &host.isolated).filter(|shared| !shared.is_empty()).unwrap_or(others)
}

pub fn affinity(it: &Interface, host: &Host, intent: &Intent) -> Check {
    let cpus: Cpus = it.irqs.iter().flat_map(|irq| &irq.cpus).copied().collect();
    let finding = match it.irqs.len() {
        0 => "no interrupts are in use".into(),
        count => format!("{count} allowed on CPU {}", listed(&cpus)),
    };
    let is_on_a_worker = |cpus: &Cpus| intent.workers.iter().any(|cpu| cpus.contains(cpu));
    let misplaced = it.irqs.iter().filter(|irq| irq.is_movable && is_on_a_worker(&irq.cpus));
    let files =
        joined(misplaced.map(|it| format!("/proc/irq/{}/smp_affinity_list", it.number)), " ");
    let spare = listed(&spare_cpus(host, intent));
    Check::fact("interrupt affinity", finding).fault(
        !files.is_empty() && !spare.is_empty(),
        Warn,
        "a burst of any traffic would keep a worker from its gates",
        format!("echo {spare} | tee {files}"),
    )
}

pub fn irqbalance(host: &Host, intent: &Intent, has_interrupts: bool) -> Check {
    let Some(banned) = &host.irqbalance else { return Check::fact("irqbalance", "not running") };
    let exposed = joined(intent.workers.iter().filter(|cpu| !banned.contains(cpu)), ",");
    Check::fact("irqbalance", "running").fault(
        has_interrupts && !exposed.is_empty() && !spare_cpus(host, intent).is_empty(),
        Warn,
        &format!("it may move the cards' interrupts to a worker, on CPU {exposed}"),
        String::from("systemctl disable --now irqbalance"),
    )
}
