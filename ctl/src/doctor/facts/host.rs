//! The kernel and the CPUs.

use std::collections::BTreeMap;
use std::path::Path;
use std::{fs, io};

use super::{Cpus, cpus, processes, read};

#[derive(Default)]
pub struct Host {
    pub release: String,
    pub has_af_xdp: bool,
    /// Why `/dev/net/tun` cannot be opened.
    pub tun_error: Option<io::ErrorKind>,
    /// This process's, as bits.
    pub capabilities: u64,
    pub clock_source: String,
    pub clock_sources: String,
    pub online: Cpus,
    pub isolated: Cpus,
    pub tickless: Cpus,
    /// Those of the CPUs that have one.
    pub governors: BTreeMap<usize, String>,
    /// The microseconds that real-time threads may run, and in how many.
    pub throttling: Option<(u64, u64)>,
    /// If irqbalance runs, the CPUs that it keeps interrupts off.
    pub irqbalance: Option<Cpus>,
    /// Whether the kernel's parameters are set in Debian's way.
    pub has_grub_folder: bool,
}

/// The CPUs that irqbalance's settings ban, if they ban any.
fn banned(settings: &str) -> Option<Cpus> {
    let value = |key| {
        let last = settings.lines().rev().find_map(|line| line.trim().strip_prefix(key));
        last.map(|value| value.trim_matches(['"', '\''])).filter(|value| !value.is_empty())
    };
    let of_mask = |mask: &str| {
        let digits = mask.chars().rev().filter_map(|digit| digit.to_digit(16));
        let bits = digits.flat_map(|digit| (0..4).map(move |bit| digit >> bit & 1 == 1));
        bits.enumerate().filter_map(|(cpu, is_set)| is_set.then_some(cpu)).collect()
    };
    (value("IRQBALANCE_BANNED_CPUS=").map(of_mask))
        .or_else(|| value("IRQBALANCE_BANNED_CPULIST=").map(cpus))
}

impl Host {
    pub fn read() -> Self {
        let [online, isolated, tickless] = ["online", "isolated", "nohz_full"]
            .map(|list| cpus(&read(format!("/sys/devices/system/cpu/{list}"))));
        let [clock_source, clock_sources] = ["current", "available"].map(|which| {
            read(format!("/sys/devices/system/clocksource/clocksource0/{which}_clocksource"))
        });
        let governor = |&cpu: &usize| {
            let name = read(format!("/sys/devices/system/cpu/cpu{cpu}/cpufreq/scaling_governor"));
            (!name.is_empty()).then_some((cpu, name))
        };
        // A runtime of -1 is no limit.
        let [runtime, period] = ["runtime", "period"]
            .map(|key| read(format!("/proc/sys/kernel/sched_rt_{key}_us")).parse().ok());
        let capabilities = read("/proc/self/status")
            .lines()
            .find_map(|line| u64::from_str_radix(line.strip_prefix("CapEff:")?.trim(), 16).ok());
        let irqbalance = processes().any(|it| read(it + "/comm") == "irqbalance").then(|| {
            let files = ["/etc/default/irqbalance", "/etc/sysconfig/irqbalance"];
            banned(&files.map(read).join("\n")).unwrap_or_else(|| &isolated | &tickless)
        });
        let tun = fs::File::options().read(true).write(true).open("/dev/net/tun");
        Self {
            release: read("/proc/sys/kernel/osrelease"),
            has_af_xdp: read("/proc/net/protocols").lines().any(|line| line.starts_with("XDP ")),
            tun_error: tun.err().map(|error| error.kind()),
            capabilities: capabilities.unwrap_or(0),
            clock_source,
            clock_sources,
            governors: online.iter().filter_map(governor).collect(),
            online,
            isolated,
            tickless,
            throttling: runtime.zip(period).filter(|(runtime, period)| runtime < period),
            irqbalance,
            has_grub_folder: Path::new("/etc/default/grub.d").is_dir(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::banned;

    #[test]
    fn irqbalance_bans_cpus_by_a_list_or_a_mask() {
        assert_eq!(banned("#IRQBALANCE_BANNED_CPULIST=1\nIRQBALANCE_BANNED_CPUS="), None);
        assert_eq!(banned("IRQBALANCE_BANNED_CPULIST=\"2-3\""), Some([2, 3].into()));
        assert_eq!(banned("IRQBALANCE_BANNED_CPUS=1,00000012"), Some([1, 4, 32].into()));
    }
}
