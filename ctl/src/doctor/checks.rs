//! What can be told from the host's settings.

use std::fs;

use ldn_api::limits;
use ldn_host::interface;
use serde::Serialize;

use super::xdp_features;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    Ok,
    /// A router runs, but worse.
    Warn,
    /// A router does not start.
    Fail,
}

#[derive(Serialize)]
pub struct Check {
    pub name: String,
    pub verdict: Verdict,
    pub finding: String,
    pub cure: Option<String>,
}

/// The first of the `faults` that is present gives the verdict and the cure.
fn check(name: &str, finding: impl Into<String>, faults: &[(bool, Verdict, &str)]) -> Check {
    let fault = faults.iter().find(|(present, ..)| *present);
    let verdict = fault.map_or(Verdict::Ok, |(_, verdict, _)| *verdict);
    Check {
        name: name.into(),
        verdict,
        finding: finding.into(),
        cure: fault.map(|(.., cure)| (*cure).into()),
    }
}

/// A file of the kernel's, or nothing if it is absent.
fn read(path: &str) -> String {
    fs::read_to_string(path).unwrap_or_default().trim().into()
}

/// Whether a list such as "1,4-7" has a CPU.
fn lists(list: &str, cpu: usize) -> bool {
    list.split(',').any(|part| {
        let (first, last) = part.split_once('-').unwrap_or((part, part));
        matches!((first.parse(), last.parse()), (Ok(first), Ok(last)) if (first..=last).contains(&cpu))
    })
}

fn capabilities() -> Check {
    let status = read("/proc/self/status");
    let effective = status
        .lines()
        .find_map(|line| u64::from_str_radix(line.strip_prefix("CapEff:")?.trim(), 16).ok());
    let needed = [
        ("CAP_NET_ADMIN", 12),
        ("CAP_NET_RAW", 13),
        ("CAP_IPC_LOCK", 14),
        ("CAP_PERFMON", 38),
        ("CAP_BPF", 39),
        ("CAP_SYS_NICE", 23),
    ];
    let missing: Vec<&str> = needed
        .iter()
        .filter(|(_, bit)| effective.unwrap_or(0) >> bit & 1 == 0)
        .map(|(name, _)| *name)
        .collect();
    let finding = if missing.is_empty() {
        "this user has all that ldnd needs".into()
    } else {
        format!("this user lacks {}", missing.join(", "))
    };
    let faults = [
        (missing == ["CAP_SYS_NICE"], Verdict::Warn, "poll.priority needs it"),
        (!missing.is_empty(), Verdict::Fail, "run ldnd as root, or grant them"),
    ];
    check("capabilities", finding, &faults)
}

pub fn host(cpu: usize) -> Vec<Check> {
    use Verdict::{Fail, Warn};
    let release = read("/proc/sys/kernel/osrelease");
    let version: Vec<u32> = release
        .split(|c: char| !c.is_ascii_digit())
        .take(2)
        .filter_map(|part| part.parse().ok())
        .collect();
    let has_xdp = read("/proc/net/protocols").lines().any(|line| line.starts_with("XDP "));
    let has_tun = fs::File::options().read(true).write(true).open("/dev/net/tun").is_ok();
    let clock = read("/sys/devices/system/clocksource/clocksource0/current_clocksource");
    let [isolated, tickless] = ["isolated", "nohz_full"]
        .map(|list| lists(&read(&format!("/sys/devices/system/cpu/{list}")), cpu));
    let governor = read(&format!("/sys/devices/system/cpu/cpu{cpu}/cpufreq/scaling_governor"));
    let [runtime, period] =
        ["runtime", "period"].map(|key| read(&format!("/proc/sys/kernel/sched_rt_{key}_us")));
    let is_throttled = runtime != "-1" && runtime != period;
    let state = |yes: bool| if yes { "" } else { "not " };
    vec![
        check(
            "kernel",
            format!("Linux {release}"),
            &[
                (version < vec![5, 11], Fail, "ldnd needs 6.1"),
                (version < vec![6, 1], Warn, "ldnd has not been tested below 6.1"),
                (version < vec![6, 6], Warn, "scheduling best-effort traffic needs 6.6"),
            ],
        ),
        check(
            "AF_XDP",
            format!("{}built in", state(has_xdp)),
            &[(!has_xdp, Fail, "use a kernel with CONFIG_XDP_SOCKETS")],
        ),
        check(
            "TAP devices",
            format!("/dev/net/tun is {}usable", state(has_tun)),
            &[(!has_tun, Warn, "scheduling best-effort traffic needs it")],
        ),
        capabilities(),
        check(
            "clock source",
            clock.as_str(),
            &[(
                matches!(clock.as_str(), "hpet" | "acpi_pm" | "jiffies"),
                Warn,
                "it is slow to read, and every packet is stamped; use tsc",
            )],
        ),
        check(
            "CPU isolation",
            format!("CPU {cpu} is {}isolated and {}tickless", state(isolated), state(tickless)),
            &[(
                !(isolated && tickless),
                Warn,
                &format!("boot with isolcpus={cpu} nohz_full={cpu} rcu_nocbs={cpu}"),
            )],
        ),
        check(
            "CPU frequency",
            if governor.is_empty() {
                "not governed by this kernel".into()
            } else {
                format!("governed by {governor}")
            },
            &[(
                !governor.is_empty() && governor != "performance",
                Warn,
                "choose the governor performance",
            )],
        ),
        check(
            "real-time throttling",
            if is_throttled { format!("{runtime}us of every {period}us") } else { "off".into() },
            &[(
                is_throttled,
                Warn,
                "a saturated router with poll.priority is stopped for the rest; set kernel.sched_rt_runtime_us=-1",
            )],
        ),
    ]
}

pub fn interface(name: &str) -> Vec<Check> {
    use Verdict::{Fail, Warn};
    let read_all =
        || Ok::<_, std::io::Error>((interface::settings(name)?, interface::receive_queues(name)?));
    let (settings, queues) = match read_all() {
        Ok(found) => found,
        Err(error) => {
            return vec![check(
                name,
                error.to_string(),
                &[(true, Fail, "`ip link` lists the interfaces")],
            )];
        }
    };
    let features = xdp_features::ask(name);
    let mode = match features {
        Some(features) if features.zero_copy => "native XDP, zero-copy",
        Some(features) if features.native => "native XDP, copy mode",
        Some(_) => "generic XDP only",
        None => "the kernel does not say what XDP it has",
    };
    let (is_veth, deferred) =
        (settings.driver == "veth", read(&format!("/sys/class/net/{name}/napi_defer_hard_irqs")));
    let on = |yes: bool| if yes { "on" } else { "off" };
    let offloads = format!(
        "VLAN stripping {}, LRO {}",
        on(settings.strips_vlan_tags),
        on(settings.merges_packets)
    );
    let about = |what: &str| format!("{name} {what}");
    vec![
        check(
            &about("driver"),
            format!("{}: {mode}", settings.driver),
            &[
                (features.is_none(), Warn, "`ldnctl status` shows what ldnd gets"),
                (
                    features.is_some_and(|it| !it.zero_copy),
                    Warn,
                    "the kernel copies each frame; a driver with zero-copy spares that",
                ),
            ],
        ),
        check(
            &about("queues"),
            format!("{queues} to receive"),
            &[
                (
                    queues > limits::QUEUES_PER_PORT,
                    Fail,
                    &format!("lower them with `ethtool -L {name}`"),
                ),
                (
                    queues > 4,
                    Warn,
                    &format!("each needs polling and buffers; lower them with `ethtool -L {name}`"),
                ),
            ],
        ),
        check(
            &about("MTU"),
            settings.mtu.to_string(),
            &[(
                u64::from(settings.mtu) > limits::PACKET_BYTES,
                Fail,
                &format!(
                    "a frame must fit one page; run `ip link set {name} mtu {}`",
                    limits::PACKET_BYTES
                ),
            )],
        ),
        check(
            &about("offloads"),
            offloads,
            &[
                (
                    is_veth,
                    Warn,
                    "on the other end of a veth, run `ethtool -K DEVICE tx off txvlan off`",
                ),
                (
                    settings.strips_vlan_tags || settings.merges_packets,
                    Warn,
                    &format!(
                        "XDP must see frames as they came; run `ethtool -K {name} rxvlan off lro off`"
                    ),
                ),
            ],
        ),
        check(
            &about("interrupts"),
            format!("held back up to {}us", settings.coalescing_us),
            &[
                (
                    settings.coalescing_us > 0,
                    Warn,
                    &format!(
                        "that delays arrivals; run `ethtool -C {name} adaptive-rx off rx-usecs 0`"
                    ),
                ),
                (
                    !matches!(deferred.as_str(), "" | "0"),
                    Warn,
                    "they are also deferred, which misses cycles; set napi_defer_hard_irqs to 0",
                ),
            ],
        ),
    ]
}

#[cfg(test)]
mod tests {
    #[test]
    fn cpu_lists_have_ranges() {
        assert_eq!(
            [0, 1, 3, 4, 7, 8].map(|cpu| super::lists("1,4-7", cpu)),
            [false, true, false, true, true, false]
        );
        assert!(!super::lists("", 0) && !super::lists("(null)", 0));
    }
}
