//! A generator, a router and a sink, joined by veth.
//!
//! The generator has the first CPU and the router the last. As on any veth, a frame's XDP program
//! and its copy into AF_XDP run on the CPU that sent it.

use std::fs;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use ldn_api::units::Nanos;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::generator::{self, Generator};
use crate::lab::network;
use crate::lab::site::Site;
use crate::sim::udp_frame;
use crate::system;

const CYCLE: Nanos = Nanos(100_000);
/// Long enough for a forwarder to wake, or to empty its rings.
const SETTLING: Duration = Duration::from_millis(20);
const ROUTER_MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];
/// The length of `ldnd`'s probes here, which the sink's counters include.
const PROBE: i64 = 14 + 61 + "router".len() as i64;

/// The labels on a test frame.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stack {
    None,
    Routed,
    /// Two more links, each with the label 2.
    Planned,
}

impl Stack {
    fn labels(self) -> &'static [u8] {
        match self {
            Self::None => &[],
            Self::Routed => &[0xf0, 0, 0x01, 64],
            Self::Planned => &[0xf0, 0, 0, 64, 0xe0, 0, 0x20, 0xff, 0xe0, 0, 0x21, 0xff],
        }
    }

    /// Where the UDP header starts.
    pub fn transport(self) -> usize {
        14 + self.labels().len() + 20
    }
}

/// A UDP frame of `length` bytes, not counting its checksum.
pub fn frame(to: [u8; 6], stack: Stack, length: usize) -> Vec<u8> {
    let mut frame = Vec::new();
    udp_frame(
        [198, 18, 0, 2].into(),
        [198, 18, 1, 2].into(),
        9,
        &vec![0; length - stack.transport() - 8],
        &mut frame,
    );
    frame[..6].copy_from_slice(&to);
    if stack != Stack::None {
        frame.splice(12..14, [&[0x88, 0x47], stack.labels()].concat());
    }
    frame
}

pub fn set_cycle(frame: &mut [u8], stack: Stack, cycle: u64) {
    if stack != Stack::None {
        let label = (0xf_0000 | u32::from(cycle as u16)) << 12 | u32::from(frame[16] & 0xf) << 8;
        frame[14..17].copy_from_slice(&label.to_be_bytes()[..3]);
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Forwarder {
    Ldn,
    Testpmd { burst: u32, busy_budget: u32 },
    Kernel,
}

/// Packets, and what they cost the router's CPU.
#[derive(Clone, Copy, Default)]
pub struct Trial {
    pub offered: u64,
    pub forwarded: u64,
    pub time: Nanos,
    pub busy: Nanos,
}

impl Trial {
    /// Millions of these packets a second.
    pub fn mpps(&self, packets: u64) -> f64 {
        packets as f64 * 1e3 / self.time.0 as f64
    }
}

/// The binary search of RFC 2544, section 26.1, below `high` million packets a second. Returns the
/// highest rate that was really offered in a trial that `passes`. No trial is repeated.
pub fn search(
    mut high: f64,
    steps: usize,
    mut trial: impl FnMut(f64) -> Result<Trial>,
    passes: impl Fn(&Trial) -> bool,
) -> Result<f64> {
    let (mut low, mut best) = (0.0, 0.0);
    for _ in 0..steps {
        let rate = f64::midpoint(low, high);
        let trial = trial(rate * 1e6)?;
        match passes(&trial) {
            true => (low, best) = (rate, trial.mpps(trial.offered).max(best)),
            false => high = rate,
        }
    }
    Ok(best)
}

impl std::ops::AddAssign for Trial {
    fn add_assign(&mut self, other: Self) {
        self.offered += other.offered;
        self.forwarded += other.forwarded;
        (self.time, self.busy) = (self.time + other.time, self.busy + other.busy);
    }
}

pub struct Rig {
    forwarder: Forwarder,
    cycle: Nanos,
    cpus: [usize; 2],
    generator: Generator,
    /// Stopped between trials, so that several rigs can take turns on the CPU.
    process: Option<Pid>,
    pub site: Site,
}

impl Rig {
    pub fn new(forwarder: Forwarder) -> Result<Self> {
        Self::with_cycle(forwarder, CYCLE)
    }

    pub fn with_cycle(forwarder: Forwarder, cycle: Nanos) -> Result<Self> {
        let cpus = generator::cpus()?;
        let mut site = Site::temporary()?;
        for node in ["source", "router", "sink"] {
            network::add_node(&mut site, node, node == "router")?;
            site.inside(node, || {
                Ok(fs::write("/proc/sys/net/ipv6/conf/default/disable_ipv6", "1")?)
            })?;
        }
        let (source, sink) = (site.namespace("source"), site.namespace("sink"));
        let one = "numrxqueues 1 numtxqueues 1";
        let links = format!(
            "link add in up address {} {one} type veth peer name out {one} netns {source}\n\
             link add out up {one} type veth peer name in {one} netns {sink}",
            ldn_api::net::Mac(ROUTER_MAC)
        );
        site.batch("router", "ip", &links)?;
        site.batch("source", "ip", "link set out up")?;
        site.batch("sink", "ip", "link set in up")?;
        let process = start(forwarder, cycle, &mut site, cpus)?;
        let generator = Generator::new(&site, "source", "out")?;
        let rig = Self { forwarder, cycle, cpus, generator, process, site };
        for _ in 0..100 {
            if rig.offer(60, Some(10_000.0), Nanos(100_000_000))?.forwarded > 0 {
                return rig.signal(Signal::SIGSTOP).map(|()| rig);
            }
        }
        let log =
            fs::read_to_string(rig.site.node_folder("router").join("log")).unwrap_or_default();
        bail!("{forwarder:?} forwards nothing: {}", log.lines().last().unwrap_or_default())
    }

    /// Offers frames of `length` bytes at `rate` a second, or as fast as the generator can.
    pub fn trial(&self, length: usize, rate: Option<f64>, time: Nanos) -> Result<Trial> {
        self.awake(|| self.offer(length, rate, time))
    }

    /// Lets the forwarder run during `work`.
    pub fn awake<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.signal(Signal::SIGCONT)?;
        let outcome = work()?;
        self.signal(Signal::SIGSTOP).map(|()| outcome)
    }

    pub fn offer(&self, length: usize, rate: Option<f64>, time: Nanos) -> Result<Trial> {
        let stack = if self.forwarder == Forwarder::Kernel { Stack::None } else { Stack::Planned };
        let mut frame = frame(ROUTER_MAC, stack, length);
        system::pause(SETTLING)?;
        let (before, idle_before) = (self.arrivals()?, idle_time(self.cpus[1])?);
        let stamp = |frame: &mut [u8], now: Nanos| set_cycle(frame, stack, now.0 / self.cycle.0);
        let (offered, time) = self.generator.offer(&mut frame, stamp, rate, time)?;
        let busy = Nanos(time.0.saturating_sub(idle_time(self.cpus[1])?.0 - idle_before.0));
        system::pause(SETTLING)?;
        let after = self.arrivals()?;
        let (bytes, packets) = (after[0] - before[0], after[1] - before[1]);
        // Two lengths of frame arrive, so bytes and packets give the count of each.
        let forwarded = match self.forwarder {
            Forwarder::Ldn => (bytes - packets * PROBE) / (length as i64 - 4 - PROBE),
            _ => packets,
        };
        Ok(Trial { offered, forwarded: forwarded as u64, time, busy })
    }

    fn signal(&self, signal: Signal) -> Result<()> {
        Ok(self.process.map_or(Ok(()), |pid| kill(pid, signal))?)
    }

    fn arrivals(&self) -> Result<Vec<i64>> {
        generator::arrivals(&self.site, "sink", "in")
    }
}

fn idle_time(cpu: usize) -> Result<Nanos> {
    let table = fs::read_to_string("/proc/stat")?;
    let line = table.lines().find(|line| line.starts_with(&format!("cpu{cpu} ")));
    let ticks: u64 = line
        .and_then(|line| line.split_whitespace().nth(4))
        .context("/proc/stat lacks the CPU")?
        .parse()?;
    Ok(Nanos(ticks * 10_000_000))
}

fn start(
    forwarder: Forwarder,
    cycle: Nanos,
    site: &mut Site,
    [other, cpu]: [usize; 2],
) -> Result<Option<Pid>> {
    let folder = site.node_folder("router");
    let mut command = match forwarder {
        Forwarder::Ldn => {
            let port = |name| {
                format!("[[port]]\nname = '{name}'\nrole = 'core'\nrate = '100Gbps'\nmapping = 2\n")
            };
            let config = format!(
                "version = 1\nname = 'router'\ncycle = '{cycle}'\nclock.origin = '0'\npoll = {{ mode = 'spin', cpus = [{cpu}] }}\n\
                 control = {{ socket = {:?}, state = {:?} }}\n{}{}",
                site.socket("router"),
                folder.join("state"),
                port("in"),
                port("out")
            );
            fs::write(folder.join("ldnd.toml"), config)?;
            let mut command = site.command("router", system::sibling("ldnd"));
            command.arg(folder.join("ldnd.toml"));
            command
        }
        Forwarder::Testpmd { burst, busy_budget } => {
            system::run(
                std::process::Command::new("sh").args(["-c", "command -v dpdk-testpmd"]),
                "",
            )
            .map_err(|_| anyhow::anyhow!("dpdk-testpmd is missing; run `scripts/setup bench`"))?;
            let arguments = format!(
                "--lcores 0@{other},1@{cpu} --no-huge -m 1024 --no-pci --no-telemetry --no-shconf \
                 --vdev net_af_xdp0,iface=in,busy_budget={busy_budget} --vdev net_af_xdp1,iface=out,busy_budget={busy_budget} \
                 -- --forward-mode=io --total-num-mbufs=32768 --burst={burst} --mbcache=512 --rxd=2048 --txd=2048 --stats-period=3600"
            );
            let mut command = site.command("router", "dpdk-testpmd");
            command.args(arguments.split_whitespace()).env("RUNTIME_DIRECTORY", &folder);
            command
        }
        Forwarder::Kernel => {
            let routes = "address add 198.18.0.1/24 dev in\naddress add 198.18.1.1/24 dev out\n\
                          neighbour add 198.18.1.2 lladdr 02:00:00:00:00:02 dev out";
            site.batch("router", "ip", routes)?;
            // GRO makes veth take the generator's frames, and RPS moves the forwarding to our CPU.
            let mask = format!("{:x}{}", 1u32 << (cpu % 32), ",00000000".repeat(cpu / 32));
            let script = format!(
                "ethtool -K in gro on && echo {mask} >/sys/class/net/in/queues/rx-0/rps_cpus"
            );
            return system::run(site.command("router", "sh").args(["-c", &script]), "")
                .map(|_| None);
        }
    };
    site.spawn_helper("router", &mut command, "log").map(Some)
}
