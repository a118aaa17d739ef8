//! Sending frames faster than a socket can, and counting what arrives.

use std::fs;

use anyhow::{Context, Result, bail};
use ldn_api::units::Nanos;
use ldn_ebpf::Multiplier;
use ldn_host::{clock, thread};
use nix::net::if_::if_nametoindex;
use socket2::Socket;

use crate::lab::site::Site;
use crate::lab::sockets;
use crate::system;

/// The generator's CPU, and the routers'.
pub fn cpus() -> Result<[usize; 2]> {
    match thread::cpus()?[..] {
        [first, .., last] => Ok([first, last]),
        _ => bail!("this benchmark needs two CPUs"),
    }
}

/// A sender on the first CPU.
pub struct Generator {
    socket: Socket,
    /// If it has one, each frame that it sends leaves as a burst of copies, which are made in XDP.
    multiplier: Option<Multiplier>,
}

/// What a generator has sent.
pub struct Offer {
    pub frames: u64,
    pub time: Nanos,
    /// The part of that in system calls. On veth they include the receiver's XDP program and copy.
    pub sending: Nanos,
}

impl Generator {
    pub fn new(site: &Site, node: &str, interface: &str) -> Result<Self> {
        site.inside(node, || Ok(fs::write("/proc/sys/net/ipv6/conf/default/disable_ipv6", "1")?))?;
        site.batch(node, "ip", "link add seed up type veth peer name copier\nlink set copier up")?;
        site.inside(node, || {
            let socket = sockets::on_interface("seed", false)?;
            let multiplier =
                Multiplier::attach(if_nametoindex("copier")?, if_nametoindex(interface)?)?;
            Ok(Self { socket, multiplier: Some(multiplier) })
        })
    }

    /// One that sends each frame alone, and so fewer.
    pub fn steady(site: &Site, node: &str, interface: &str) -> Result<Self> {
        let socket = site.inside(node, || sockets::on_interface(interface, false))?;
        Ok(Self { socket, multiplier: None })
    }

    /// Sends `rate` frames a second, or as many as it can, and has `stamp` put the time in each.
    pub fn offer(
        &self,
        frame: &mut [u8],
        stamp: impl Fn(&mut [u8], Nanos) + Sync,
        rate: Option<f64>,
        time: Nanos,
    ) -> Result<Offer> {
        let burst = self.multiplier.as_ref().map_or(1, |_| Multiplier::COPIES);
        let spacing = Nanos(rate.map_or(0, |rate| (f64::from(burst) * 1e9 / rate) as u64));
        system::on_cpu(cpus()?[0], || {
            let (start, mut frames, mut sending) = (clock::now(), 0, 0);
            let mut due = start;
            while let now = clock::now()
                && now < start + time
            {
                if now >= due {
                    stamp(frame, now);
                    let before = clock::now();
                    self.socket.send(frame)?;
                    (frames, sending) =
                        (frames + u64::from(burst), sending + clock::now().0 - before.0);
                    // It does not make up for a stall of its own, which only lowers the rate.
                    due = (due + spacing).max(now);
                }
            }
            Ok(Offer { frames, time: Nanos(clock::now().0 - start.0), sending: Nanos(sending) })
        })
    }
}

/// The bytes and packets that have reached an interface.
pub fn arrivals(site: &Site, node: &str, interface: &str) -> Result<Vec<i64>> {
    let table = site.inside(node, || Ok(fs::read_to_string("/proc/thread-self/net/dev")?))?;
    let line = table
        .lines()
        .find_map(|line| line.trim().strip_prefix(interface)?.strip_prefix(':'))
        .context("the sink has no counters")?;
    Ok(line.split_whitespace().take(2).map(str::parse).collect::<Result<_, _>>()?)
}
