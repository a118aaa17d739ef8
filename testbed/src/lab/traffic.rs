//! Sending a scenario's flows from ordinary UDP sockets, and timing them.
//!
//! Both times come from the hosts' kernels: when the sender's driver took the packet, and when the
//! receiver's handed it over. Neither the routers nor our own threads have a say.

use std::io::IoSliceMut;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use ldn_api::units::Nanos;
use ldn_host::clock;
use nix::sys::socket::{
    ControlMessageOwned, MsgFlags, TimestampingFlag, recvmsg, setsockopt, sockopt,
};
use nix::sys::time::TimeValLike;

use super::site::Site;
use crate::pacer::{Pacer, Sending};
use crate::report::Tally;
use crate::scenario::Scenario;
use crate::system;

const BUFFER: usize = 64 << 20;
/// The kernel starts to stamp packets a moment after the first socket asks.
const LEAD_TIME: Nanos = Nanos(100_000_000);
/// Receivers poll, because waking one would cost the egress router's CPU time.
const RECEIVE_INTERVAL: Duration = Duration::from_millis(5);

/// A socket's next message: its length, the kernel's time for it, and the number of the packet
/// that it reports on if it is from the error queue.
fn read(
    socket: &UdpSocket,
    buffer: &mut [u8],
    flags: MsgFlags,
) -> Option<(usize, Option<i64>, Option<u32>)> {
    let (mut parts, mut control) = ([IoSliceMut::new(buffer)], nix::cmsg_space!([u8; 256]));
    let message = recvmsg::<()>(
        socket.as_raw_fd(),
        &mut parts,
        Some(&mut control),
        flags | MsgFlags::MSG_DONTWAIT,
    )
    .ok()?;
    let (mut time, mut number) = (None, None);
    for part in message.cmsgs().ok()? {
        match part {
            ControlMessageOwned::ScmTimestampsns(times) => {
                time = Some(times.system.num_nanoseconds())
            }
            ControlMessageOwned::Ipv4RecvErr(error, _)
            | ControlMessageOwned::Ipv6RecvErr(error, _) => number = Some(error.ee_data),
            _ => {}
        }
    }
    Some((message.bytes, time, number))
}

/// How far the kernel's stamps, which are the time of day, are ahead of [`clock::now`].
fn stamp_offset() -> i64 {
    let reading = |_| {
        let time_of_day = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        time_of_day.as_nanos() as i64 - clock::now().0 as i64
    };
    // A stall between the two clocks makes a reading too small.
    (0..10).map(reading).max().unwrap_or_default()
}

/// The sequence number, over and over.
fn fill(payload: &mut [u8], sequence: u64) {
    payload
        .iter_mut()
        .zip(sequence.to_be_bytes().into_iter().cycle())
        .for_each(|(to, from)| *to = from);
}

struct Sender {
    socket: UdpSocket,
    to: SocketAddr,
    /// By sequence number: when it was due, and when it left.
    departures: Vec<(Nanos, Option<i64>)>,
}

impl Sender {
    fn run(&mut self, pacer: Pacer, stop: &AtomicBool) -> Result<()> {
        system::become_punctual();
        let mut payload = Vec::new();
        for Sending { due, at, payload: size } in
            pacer.take_while(|_| !stop.load(Ordering::Relaxed))
        {
            payload.resize(size.0 as usize, 0);
            fill(&mut payload, self.departures.len() as u64);
            system::pause_until(at)?;
            // While the host's own link is down there is no route, and nothing is sent.
            if self.socket.send_to(&payload, self.to).is_ok() {
                self.departures.push((due, None));
            }
            self.collect_times();
        }
        Ok(())
    }

    fn collect_times(&mut self) {
        while let Some((_, time, number)) = read(&self.socket, &mut [], MsgFlags::MSG_ERRQUEUE) {
            if let Some(departure) =
                number.and_then(|number| self.departures.get_mut(number as usize))
            {
                departure.1 = time;
            }
        }
    }
}

/// The sequence number and time of each packet that arrives intact.
type Arrivals = Vec<(u64, Option<i64>)>;

fn receive(socket: &UdpSocket, stop: &AtomicBool) -> Arrivals {
    system::become_punctual();
    let (mut arrivals, mut buffer, mut expected) = (Vec::new(), [0; 4_096], [0; 4_096]);
    loop {
        let is_last = stop.load(Ordering::Relaxed);
        while let Some((length, time, _)) = read(socket, &mut buffer, MsgFlags::empty()) {
            let Some(sequence) = buffer[..length].first_chunk().copied().map(u64::from_be_bytes)
            else {
                continue;
            };
            fill(&mut expected[..length], sequence);
            arrivals.extend((buffer[..length] == expected[..length]).then_some((sequence, time)));
        }
        if is_last {
            return arrivals;
        }
        std::thread::sleep(RECEIVE_INTERVAL);
    }
}

/// Each flow's two sockets.
pub struct Sockets(Vec<(Sender, UdpSocket)>);

impl Sockets {
    pub fn open(scenario: &Scenario, site: &Site) -> Result<Self> {
        let open = |host: usize, ipv6: bool, port: u16, stamps: TimestampingFlag| {
            site.inside(&scenario.nodes[host].name, || {
                let socket = UdpSocket::bind((scenario.host_address(host, ipv6), port))?;
                setsockopt(&socket, sockopt::RcvBufForce, &BUFFER)?;
                setsockopt(&socket, sockopt::SndBufForce, &BUFFER)?;
                setsockopt(
                    &socket,
                    sockopt::Timestamping,
                    &(stamps | TimestampingFlag::SOF_TIMESTAMPING_SOFTWARE),
                )?;
                Ok(socket)
            })
        };
        let on_sending = TimestampingFlag::SOF_TIMESTAMPING_TX_SOFTWARE
            | TimestampingFlag::SOF_TIMESTAMPING_OPT_ID
            | TimestampingFlag::SOF_TIMESTAMPING_OPT_TSONLY;
        // Receivers first, so that no sender is given a port that one of them needs.
        let receivers = scenario.flows.iter().map(|it| {
            open(it.to, it.ipv6, it.port, TimestampingFlag::SOF_TIMESTAMPING_RX_SOFTWARE)
        });
        let pairs = scenario.flows.iter().zip(receivers.collect::<Result<Vec<_>>>()?).map(
            |(flow, receiver)| {
                let socket = open(flow.from, flow.ipv6, 0, on_sending)?;
                Ok((
                    Sender { socket, to: receiver.local_addr()?, departures: Vec::new() },
                    receiver,
                ))
            },
        );
        pairs.collect::<Result<_>>().map(Self)
    }

    /// Sends every flow's packets while `meanwhile` runs, and listens for `drain` longer.
    pub fn run(
        mut self,
        scenario: &Scenario,
        seed: u64,
        drain: Nanos,
        meanwhile: impl FnOnce(Nanos) -> Result<()>,
    ) -> Result<Vec<Tally>> {
        let (start, stop) = (clock::now() + LEAD_TIME, &AtomicBool::new(false));
        let offset = stamp_offset();
        let arrivals = std::thread::scope(|scope| {
            let (mut senders, mut receivers) = (Vec::new(), Vec::new());
            for (flow, (sender, receiver)) in scenario.flows.iter().zip(&mut self.0) {
                let pacer = Pacer::new(scenario, flow, start, seed);
                senders.push(scope.spawn(move || sender.run(pacer, stop)));
                receivers.push(scope.spawn(move || receive(receiver, stop)));
            }
            let outcome = meanwhile(start)
                .and_then(|()| senders.into_iter().try_for_each(system::join))
                .and_then(|()| system::pause(drain.into()));
            stop.store(true, Ordering::Relaxed);
            outcome.map(|()| receivers.into_iter().map(system::join).collect::<Vec<_>>())
        })?;
        let tally = |((sender, _), arrivals): (&mut (Sender, UdpSocket), Arrivals)| {
            sender.collect_times();
            let mut tally = Tally::default();
            tally.sent = sender.departures.len() as u64;
            for (sequence, arrived) in arrivals {
                let Some(&(due, departed)) = sender.departures.get(sequence as usize) else {
                    continue;
                };
                let latency = arrived
                    .zip(departed)
                    .and_then(|(arrived, departed)| u64::try_from(arrived - departed).ok());
                tally.record(
                    sequence,
                    Nanos(due.0.saturating_add_signed(offset)),
                    Nanos(departed.unwrap_or(0) as u64),
                    Nanos(latency.context(
                        "the kernel did not time a packet, or the time of day was set back",
                    )?),
                );
            }
            Ok(tally)
        };
        self.0.iter_mut().zip(arrivals).map(tally).collect()
    }
}
