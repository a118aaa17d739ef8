//! Sending a scenario's flows from ordinary sockets, and timing them.
//!
//! Both times come from the hosts' kernels: when the sender's driver took the packet, and when the
//! receiver's handed it over. Neither the routers nor our own threads have a say.

use std::net::UdpSocket;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use ldn_api::units::Nanos;
use ldn_host::clock;
use nix::sys::socket::{MsgFlags, TimestampingFlag, setsockopt, sockopt};
use socket2::{SockAddr, Socket};

use super::contents::Contents;
use super::site::Site;
use super::sockets::{self, Message, read};
use crate::pacer::{Pacer, Sending};
use crate::report::Tally;
use crate::scenario::{Flow, NodeId, Part, Scenario};
use crate::system;

const BUFFER: usize = 64 << 20;
/// The kernel starts to stamp packets a moment after the first socket asks.
const LEAD_TIME: Nanos = Nanos(100_000_000);
/// Receivers poll, because waking one would cost the egress router's CPU time.
const RECEIVE_INTERVAL: Duration = Duration::from_millis(5);

/// How far the kernel's stamps, which are the time of day, are ahead of [`clock::now`].
fn stamp_offset() -> i64 {
    let reading = |_| {
        let time_of_day = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        time_of_day.as_nanos() as i64 - clock::now().0 as i64
    };
    // A stall between the two clocks makes a reading too small.
    (0..10).map(reading).max().unwrap_or_default()
}

struct Departure {
    mark: u64,
    due: Nanos,
    left: Option<i64>,
}

struct Sender {
    socket: Socket,
    /// Absent for frames.
    to: Option<SockAddr>,
    /// By sequence number.
    departures: Vec<Departure>,
}

impl Sender {
    fn run(&mut self, pacer: Pacer, contents: &Contents, stop: &AtomicBool) -> Result<()> {
        system::become_punctual();
        let mut payload = Vec::new();
        let schedule = pacer.take_while(|_| !stop.load(Ordering::Relaxed));
        for (place, Sending { due, at, payload: size }) in (0..).zip(schedule) {
            let mark = contents.write(place, self.departures.len() as u64, size, &mut payload);
            system::pause_until(at)?;
            let outcome = match &self.to {
                Some(to) => self.socket.send_to(&payload, to),
                None => self.socket.send(&payload),
            };
            // While the host's own link is down, nothing is sent. ENOBUFS is a loss on the link.
            if outcome.err().is_none_or(|error| error.raw_os_error() == Some(libc::ENOBUFS)) {
                self.departures.push(Departure { mark, due, left: None });
            }
            self.collect_times();
        }
        Ok(())
    }

    fn collect_times(&mut self) {
        while let Some(Message { time, number, .. }) =
            read(&self.socket, &mut [], MsgFlags::MSG_ERRQUEUE)
        {
            if let Some(departure) =
                number.and_then(|number| self.departures.get_mut(number as usize))
            {
                departure.left = time;
            }
        }
    }

    /// `offset` is [`stamp_offset`].
    fn tally(&mut self, contents: &Contents, arrivals: Arrivals, offset: i64) -> Result<Tally> {
        self.collect_times();
        let mut tally = Tally::default();
        tally.sent = self.departures.len() as u64;
        let mut number = contents.numbering(self.departures.iter().map(|it| it.mark));
        for (sequence, arrived) in
            arrivals.into_iter().filter_map(|(mark, time)| Some((number(mark)?, time)))
        {
            let Some(&Departure { due, left, .. }) = self.departures.get(sequence as usize) else {
                continue;
            };
            let latency =
                arrived.zip(left).and_then(|(arrived, left)| u64::try_from(arrived - left).ok());
            let latency = latency
                .context("the kernel did not time a packet, or the time of day was set back")?;
            let due = Nanos(due.0.saturating_add_signed(offset));
            tally.record(sequence, due, Nanos(left.unwrap_or(0) as u64), Nanos(latency));
        }
        Ok(tally)
    }
}

/// The mark and time of each packet that arrives intact.
type Arrivals = Vec<(u64, Option<i64>)>;

fn receive(socket: &Socket, contents: &Contents, stop: &AtomicBool) -> Arrivals {
    system::become_punctual();
    let (mut arrivals, mut buffer) = (Vec::new(), [0; 4_096]);
    loop {
        let is_last = stop.load(Ordering::Relaxed);
        while let Some(Message { length, time, .. }) = read(socket, &mut buffer, MsgFlags::empty())
        {
            arrivals.extend(contents.mark(&buffer[..length]).map(|mark| (mark, time)));
        }
        if is_last {
            return arrivals;
        }
        std::thread::sleep(RECEIVE_INTERVAL);
    }
}

/// Each flow's two sockets. A further listener has no sender.
pub struct Sockets(Vec<(Option<Sender>, Socket)>);

impl Sockets {
    pub fn open(scenario: &Scenario, site: &Site) -> Result<Self> {
        let open = |flow: &Flow, host: NodeId, port: u16, stamps: TimestampingFlag| {
            site.inside(&scenario.nodes[host].name, || {
                let interface = scenario.interface(host, scenario.nodes[host].links[0]);
                let own = scenario.host_address(host, flow.ipv6);
                let socket: Socket = match flow.group {
                    _ if flow.is_ethernet() => sockets::on_interface(&interface, host == flow.to)?,
                    Some(group) if host == flow.to => {
                        sockets::member(&interface, (group, port).into())?
                    }
                    _ => UdpSocket::bind((own, port))?.into(),
                };
                if !flow.is_ethernet() && host == flow.from {
                    sockets::aim(&socket, &interface, own, flow.ttl())?;
                }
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
        let receivers = scenario
            .flows
            .iter()
            .map(|it| open(it, it.to, it.port, TimestampingFlag::SOF_TIMESTAMPING_RX_SOFTWARE));
        let pairs = scenario.flows.iter().zip(receivers.collect::<Result<Vec<_>>>()?).map(
            |(flow, receiver)| {
                if flow.part == Part::Listener {
                    return Ok((None, receiver));
                }
                let socket = open(flow, flow.from, 0, on_sending)?;
                let to = Some(receiver.local_addr()?).filter(|_| !flow.is_ethernet());
                Ok((Some(Sender { socket, to, departures: Vec::new() }), receiver))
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
        let contents: Vec<_> = scenario.flows.iter().map(Contents::new).collect();
        let (start, stop) = (clock::now() + LEAD_TIME, &AtomicBool::new(false));
        let offset = stamp_offset();
        let arrivals = std::thread::scope(|scope| {
            let (mut senders, mut receivers) = (Vec::new(), Vec::new());
            for ((flow, contents), (sender, receiver)) in
                scenario.flows.iter().zip(&contents).zip(&mut self.0)
            {
                let pacer = Pacer::new(scenario, flow, start, seed);
                senders.extend(
                    sender.as_mut().map(|it| scope.spawn(move || it.run(pacer, contents, stop))),
                );
                receivers.push(scope.spawn(move || receive(receiver, contents, stop)));
            }
            let outcome = meanwhile(start)
                .and_then(|()| senders.into_iter().try_for_each(system::join))
                .and_then(|()| system::pause(drain.into()));
            stop.store(true, Ordering::Relaxed);
            outcome.map(|()| receivers.into_iter().map(system::join).collect::<Vec<_>>())
        })?;
        let (mut tallies, mut last) = (Vec::new(), None);
        for (((sender, _), contents), arrivals) in self.0.iter_mut().zip(&contents).zip(arrivals) {
            last = sender.as_mut().or(last);
            let sender = last.as_mut().context("the first flow has no sender")?;
            tallies.push(sender.tally(contents, arrivals, offset)?);
        }
        Ok(tallies)
    }
}
