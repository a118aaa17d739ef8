//! The kernel, the privileges and the CPUs.

use std::io::ErrorKind;

use super::{Intent, joined};
use crate::doctor::check::Check;
use crate::doctor::check::Verdict::{Fail, Warn};
use crate::doctor::facts::Host;

const SLOW_CLOCKS: [&str; 4] = ["hpet", "acpi_pm", "jiffies", "refined-jiffies"];

fn not(is_so: bool) -> &'static str {
    if is_so { "" } else { "not " }
}

pub fn host(host: &Host, intent: &Intent) -> Vec<Check> {
    let has_best_effort = intent.ports.is_empty() || intent.ports.iter().any(|it| it.best_effort);
    let cpus = if intent.workers.is_empty() { &[intent.cpu][..] } else { &intent.workers };
    vec![
        kernel(host, has_best_effort),
        Check::fact("AF_XDP", format!("{}built in", not(host.has_af_xdp))).fault(
            !host.has_af_xdp,
            Fail,
            "install a kernel with CONFIG_XDP_SOCKETS",
            None,
        ),
        tap_devices(host, has_best_effort && !intent.is_running),
        capabilities(host, intent),
        clock_source(host),
        isolation(host, intent, cpus),
        frequency(host, intent, cpus),
        throttling(host, intent),
    ]
}

fn kernel(host: &Host, has_best_effort: bool) -> Check {
    let numbers = host.release.split(|c: char| !c.is_ascii_digit());
    let version: Vec<u32> = numbers.take(2).filter_map(|part| part.parse().ok()).collect();
    // Debian 12 is the one system that the package is for whose own kernel is too old.
    let backport = (host.release.strip_prefix("6.1.0-"))
        .and_then(|rest| rest.split_once('-'))
        .map(|(_, flavour)| format!("apt install -t bookworm-backports linux-image-{flavour}"));
    Check::fact("kernel", format!("Linux {}", host.release))
        .fault(version < vec![5, 11], Fail, "ldnd needs 6.1; install 6.6 or later", None)
        .fault(version < vec![6, 1], Warn, "ldnd is untested below 6.1; install 6.6 or later", None)
        .fault(
            version < vec![6, 6] && has_best_effort,
            Warn,
            "the kernel's traffic can delay cyclic packets until you boot 6.6 or later",
            backport,
        )
}

fn tap_devices(host: &Host, are_needed: bool) -> Check {
    let command = match host.tun_error {
        Some(ErrorKind::PermissionDenied) => "chmod 666 /dev/net/tun",
        Some(ErrorKind::NotFound) => {
            "modprobe tun; mkdir -p /dev/net; test -e /dev/net/tun || mknod -m 666 /dev/net/tun c 10 200"
        }
        _ => "modprobe tun",
    };
    Check::fact("TAP devices", format!("/dev/net/tun is {}usable", not(host.tun_error.is_none())))
        .fault(
            host.tun_error.is_some() && are_needed,
            Warn,
            "scheduling best-effort traffic needs it",
            String::from(command),
        )
}

fn capabilities(host: &Host, intent: &Intent) -> Check {
    let always = [
        ("CAP_NET_ADMIN", 12),
        ("CAP_NET_RAW", 13),
        ("CAP_IPC_LOCK", 14),
        ("CAP_PERFMON", 38),
        ("CAP_BPF", 39),
    ];
    let needed = always.into_iter().chain(intent.has_priority.then_some(("CAP_SYS_NICE", 23)));
    let missing = needed.filter(|(_, bit)| host.capabilities >> bit & 1 == 0);
    let missing = joined(missing.map(|(name, _)| name), ", ");
    let finding = match (missing.is_empty(), intent.is_running) {
        (true, _) => "this user has all that ldnd needs".into(),
        (false, true) => format!("this user lacks {missing}, but ldnd is running"),
        (false, false) => format!("this user lacks {missing}"),
    };
    Check::fact("capabilities", finding).fault(
        !missing.is_empty() && !intent.is_running,
        Fail,
        "ldnd needs root, or its unit, which grants them",
        String::from("systemctl start ldnd"),
    )
}

fn clock_source(host: &Host) -> Check {
    let is_slow = SLOW_CLOCKS.contains(&host.clock_source.as_str());
    let fast = host.clock_sources.split_whitespace().find(|it| !SLOW_CLOCKS.contains(it));
    let remark = if is_slow && fast.is_none() { ", which is slow, but none is faster" } else { "" };
    let file = "/sys/devices/system/clocksource/clocksource0/current_clocksource";
    Check::fact("clock source", format!("{}{remark}", host.clock_source)).fault(
        is_slow && fast.is_some(),
        Warn,
        "it is slow to read, and every packet is stamped",
        fast.map(|fast| format!("echo {fast} >{file}")),
    )
}

fn isolation(host: &Host, intent: &Intent, cpus: &[usize]) -> Check {
    let shared = cpus.iter().find(|cpu| !host.isolated.contains(cpu));
    let cpu = shared.unwrap_or(&intent.cpu);
    let (isolated, tickless) = (not(shared.is_none()), not(host.tickless.contains(cpu)));
    let leaves_one = host.online.iter().any(|cpu| !cpus.contains(cpu));
    let list = joined(cpus, ",");
    let parameters = format!("isolcpus={list} nohz_full={list} rcu_nocbs={list}");
    let pin = match intent.workers.is_empty() {
        true => format!("set poll.cpus = [{list}], and "),
        false => String::new(),
    };
    let line = format!("GRUB_CMDLINE_LINUX=\"$GRUB_CMDLINE_LINUX {parameters}\"");
    let command = format!("echo '{line}' >/etc/default/grub.d/ldn.cfg && update-grub");
    let boot = if host.has_grub_folder { "it isolated" } else { &parameters };
    Check::fact("CPU isolation", format!("CPU {cpu} is {isolated}isolated and {tickless}tickless"))
        .fault(
            intent.wakes_late && shared.is_some() && leaves_one,
            Warn,
            &format!("it wakes too late for a cycle of {}; {pin}boot with {boot}", intent.cycle),
            host.has_grub_folder.then_some(command),
        )
}

fn frequency(host: &Host, intent: &Intent, cpus: &[usize]) -> Check {
    let governed = || cpus.iter().filter_map(|cpu| host.governors.get_key_value(cpu));
    let slow: Vec<_> = governed().filter(|(_, governor)| *governor != "performance").collect();
    let finding = match slow.first().copied().or(governed().next()) {
        Some((_, governor)) => format!("governed by {governor}"),
        None => "not governed by this kernel".into(),
    };
    let files = (slow.iter())
        .map(|(cpu, _)| format!("/sys/devices/system/cpu/cpu{cpu}/cpufreq/scaling_governor"));
    Check::fact("CPU frequency", finding).fault(
        intent.wakes_late && !slow.is_empty(),
        Warn,
        &format!("the CPU wakes too late for a cycle of {}", intent.cycle),
        format!("echo performance | tee {}", joined(files, " ")),
    )
}

fn throttling(host: &Host, intent: &Intent) -> Check {
    let finding = (host.throttling)
        .map_or("off".into(), |(runtime, period)| format!("{runtime}us of every {period}us"));
    Check::fact("real-time throttling", finding).fault(
        host.throttling.is_some() && intent.has_priority,
        Warn,
        "a saturated router with poll.priority is stopped for the rest",
        String::from("sysctl -w kernel.sched_rt_runtime_us=-1"),
    )
}
