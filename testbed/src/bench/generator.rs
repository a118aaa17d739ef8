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

/// Each frame that it sends leaves as a burst of copies, which are made in XDP.
pub struct Generator {
    socket: Socket,
    _multiplier: Multiplier,
}

impl Generator {
    pub fn new(site: &Site, node: &str, interface: &str) -> Result<Self> {
        site.inside(node, || Ok(fs::write("/proc/sys/net/ipv6/conf/default/disable_ipv6", "1")?))?;
        site.batch(node, "ip", "link add seed up type veth peer name copier\nlink set copier up")?;
        site.inside(node, || {
            let socket = sockets::on_interface("seed", false)?;
            let multiplier =
                Multiplier::attach(if_nametoindex("copier")?, if_nametoindex(interface)?)?;
            Ok(Self { socket, _multiplier: multiplier })
        })
    }

    /// Sends `rate` frames a second, or as many as it can, and has `stamp` put the time in each.
    /// Returns how many it sent, and how long that took.
    pub fn offer(
        &self,
        frame: &mut [u8],
        stamp: impl Fn(&mut [u8], Nanos) + Sync,
        rate: Option<f64>,
        time: Nanos,
    ) -> Result<(u64, Nanos)> {
        let spacing =
            Nanos(rate.map_or(0, |rate| (f64::from(Multiplier::COPIES) * 1e9 / rate) as u64));
        system::on_cpu(cpus()?[0], || {
            let (start, mut offered) = (clock::now(), 0);
            let mut due = start;
            while let now = clock::now()
                && now < start + time
            {
                if now >= due {
                    stamp(frame, now);
                    self.socket.send(frame)?;
                    offered += u64::from(Multiplier::COPIES);
                    // It does not make up for a stall of its own, which only lowers the rate.
                    due = (due + spacing).max(now);
                }
            }
            Ok((offered, Nanos(clock::now().0 - start.0)))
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
