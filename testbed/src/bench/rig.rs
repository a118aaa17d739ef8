//! A generator, a router and a sink, joined by veth.
//!
//! The generator has the first CPU and the router the last. As on any veth, a frame's XDP program
//! and its copy into AF_XDP run on the CPU that sent it.

use std::fs;
use std::net::UdpSocket;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use ldn_api::control::{Request, Stats};
use ldn_api::units::Nanos;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::cpu;
use super::drain::Drain;
use super::forwarders::{self, Forwarder, Ldnd, Position, ROUTER_MAC};
use super::frames::{self, Stack};
use super::generator::{self, Generator, Offer};
use crate::lab::network;
use crate::lab::site::Site;
use crate::lab::sockets;
use crate::system;

const CYCLE: Nanos = Nanos(100_000);
/// Long enough for a forwarder to wake, or to empty its rings.
const SETTLING: Duration = Duration::from_millis(20);
/// The length of `ldnd`'s probes here, which the sink's counters include.
const PROBE: i64 = 14 + 61 + "router".len() as i64;

/// Packets, and what they cost the router's CPU.
#[derive(Clone, Copy, Default)]
pub struct Trial {
    pub offered: u64,
    pub forwarded: u64,
    pub time: Nanos,
    pub busy: Nanos,
    /// The time that the generator spent in sending.
    pub sending: Nanos,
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
        self.sending = self.sending + other.sending;
    }
}

/// What becomes of a frame behind the router.
enum Sink {
    /// The kernel counts it, and finds that it is for nobody.
    Counter,
    Forwarder(Box<Drain>),
    Host {
        _socket: UdpSocket,
    },
}

/// Gives a node the frames' destination, and a socket for them that is never read.
pub fn listen(site: &Site, node: &str) -> Result<UdpSocket> {
    let mac = ldn_api::net::Mac(ROUTER_MAC);
    site.batch(
        node,
        "ip",
        &format!("link set in address {mac}\naddress add 198.18.1.2/15 dev in"),
    )?;
    site.inside(node, || Ok(UdpSocket::bind("0.0.0.0:9")?))
}

pub struct Rig {
    forwarder: Forwarder,
    /// Its place, if it stands for one of a chain.
    position: Option<Position>,
    cycle: Nanos,
    cpus: [usize; 2],
    generator: Generator,
    sink: Sink,
    /// Stopped between trials, so that several rigs can take turns on the CPU.
    process: Option<Pid>,
    pub site: Site,
}

impl Rig {
    pub fn new(forwarder: Forwarder) -> Result<Self> {
        Self::with_cycle(forwarder, CYCLE)
    }

    pub fn with_cycle(forwarder: Forwarder, cycle: Nanos) -> Result<Self> {
        Self::start(forwarder, cycle, None, 60)
    }

    /// One forwarder of a chain, for the host's frames of `length` bytes. It sends to an AF_XDP socket
    /// as it would to the next, or else to the host.
    pub fn in_chain(
        forwarder: Forwarder,
        cycle: Nanos,
        position: Position,
        length: usize,
    ) -> Result<Self> {
        Self::start(forwarder, cycle, Some(position), length)
    }

    fn start(
        forwarder: Forwarder,
        cycle: Nanos,
        position: Option<Position>,
        length: usize,
    ) -> Result<Self> {
        let cpus = generator::cpus()?;
        let mut site = Site::temporary()?;
        for node in ["source", "router", "sink"] {
            network::add_node(&mut site, node, node == "router")?;
            disable_ipv6(&site, node)?;
        }
        link(&site, "source", "router")?;
        link(&site, "router", "sink")?;
        site.batch("sink", "ip", "link set in address 02:00:00:00:00:99")?;
        let process = match forwarder {
            Forwarder::Kernel => {
                forwarders::route_by_kernel(&site, "router", Some(cpus[1])).map(|()| None)?
            }
            Forwarder::Testpmd { burst, busy_budget } => {
                Some(forwarders::start_testpmd(&mut site, (burst, busy_budget), cpus)?)
            }
            Forwarder::Ldn | Forwarder::Packing => {
                let (position, packs) =
                    (position.unwrap_or(Position::Inner), forwarder == Forwarder::Packing);
                let router = Ldnd { position, cycle, cpu: cpus[1], length, packs, is_alone: true };
                Some(router.start(&mut site, "router")?)
            }
        };
        let sink = match position {
            None => Sink::Counter,
            Some(Position::Last) => Sink::Host { _socket: listen(&site, "sink")? },
            Some(_) => Sink::Forwarder(site.inside("sink", || Drain::new("in"))?.into()),
        };
        let generator = Generator::new(&site, "source", "out")?;
        let neighbour = site.inside("sink", || sockets::on_interface("in", false))?;
        let rig = Self { forwarder, position, cycle, cpus, generator, sink, process, site };
        for _ in 0..100 {
            if rig.offer(length, Some(10_000.0), Nanos(100_000_000))?.forwarded > 0 {
                if forwarder == Forwarder::Packing {
                    neighbour.send(&frames::packing_probe(cycle))?;
                }
                return rig.signal(Signal::SIGSTOP).map(|()| rig);
            }
        }
        let log =
            fs::read_to_string(rig.site.node_folder("router").join("log")).unwrap_or_default();
        bail!("{forwarder:?} forwards nothing: {}", log.lines().last().unwrap_or_default())
    }

    /// Offers packets of `length` bytes at `rate` a second, or as fast as the generator can.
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
        let (stack, length) = match (self.forwarder, self.position) {
            (Forwarder::Kernel | Forwarder::Testpmd { .. }, _) | (_, Some(Position::First)) => {
                (Stack::None, length)
            }
            (_, None) => (Stack::Planned, length),
            (_, Some(Position::Inner)) => (Stack::Planned, length + Stack::Planned.size()),
            (_, Some(Position::Last)) => (Stack::LastLink, length + Stack::LastLink.size()),
        };
        let (mut frame, count) = match frames::frame(ROUTER_MAC, stack, length) {
            alone if self.forwarder == Forwarder::Packing && stack != Stack::None => {
                frames::packed(&alone)
            }
            alone => (alone, 1),
        };
        let stamp = |frame: &mut [u8], now: Nanos| {
            if let Sink::Forwarder(drain) = &self.sink {
                drain.empty();
            }
            match count {
                1 => frames::set_cycle(frame, stack, now.0 / self.cycle.0),
                _ => frames::set_cycles(frame, count, now.0 / self.cycle.0),
            }
        };
        system::pause(SETTLING)?;
        let before = self.forwarded(length)?;
        let rate = rate.map(|rate| rate / count as f64);
        let offer = || self.generator.offer(&mut frame, stamp, rate, time);
        let (Offer { frames, time, sending }, busy) = match (self.forwarder, self.position) {
            (Forwarder::Ldn | Forwarder::Packing, Some(Position::First)) => {
                cpu::taken_during(self.cpus[1], offer)?
            }
            _ => cpu::busy_during(self.cpus[1], offer)?,
        };
        // In a chain, only the work that `busy` covers may count.
        if self.position.is_none() {
            system::pause(SETTLING)?;
        }
        let forwarded = (self.forwarded(length)? - before).max(0) as u64;
        Ok(Trial { offered: frames * count, forwarded, time, busy, sending })
    }

    /// A count that grows by one with each packet of this length that reaches the sink.
    fn forwarded(&self, length: usize) -> Result<i64> {
        let arrivals = generator::arrivals(&self.site, "sink", "in")?;
        Ok(match (&self.sink, self.forwarder) {
            (Sink::Forwarder(drain), Forwarder::Testpmd { .. }) => drain.empty() as i64,
            // Two lengths of frame arrive, so bytes and packets give the count of each.
            (Sink::Counter, Forwarder::Ldn) => {
                (arrivals[0] - arrivals[1] * PROBE).div_euclid(length as i64 - 4 - PROBE)
            }
            // Here they have many lengths. So the router counts, and the kernel must have taken all.
            (Sink::Counter | Sink::Forwarder(_), Forwarder::Ldn | Forwarder::Packing) => {
                let Ok(stats) = self.site.ask::<Stats>("router", &Request::Stats) else {
                    return Ok(0);
                };
                let out = &stats.ports[1];
                ensure!(out.socket_drops.values().all(|&it| it == 0), "the sink refused frames");
                out.packets.sent as i64
            }
            _ => arrivals[1],
        })
    }

    fn signal(&self, signal: Signal) -> Result<()> {
        Ok(self.process.map_or(Ok(()), |pid| kill(pid, signal))?)
    }
}

/// So that only the benchmark's frames are counted.
pub fn disable_ipv6(site: &Site, node: &str) -> Result<()> {
    site.inside(node, || Ok(fs::write("/proc/sys/net/ipv6/conf/default/disable_ipv6", "1")?))
}

/// Joins one node's `out` to another's `in`.
pub fn link(site: &Site, from: &str, to: &str) -> Result<()> {
    let (one, mac) = ("numrxqueues 1 numtxqueues 1", ldn_api::net::Mac(ROUTER_MAC));
    let from_namespace = site.namespace(from);
    let link = format!(
        "link add in up address {mac} {one} type veth peer name out {one} netns {from_namespace}"
    );
    site.batch(to, "ip", &link)?;
    site.batch(from, "ip", "link set out up").map(drop)
}
