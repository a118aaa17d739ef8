//! The sending side of every port: its queues, its gates and its counters.

mod best_effort;
mod calendar;
mod classes;
mod drain;
mod gates;
mod packer;
mod timed;

use classes::Classes;
use ldn_api::config::Config;
use ldn_api::counters::{DropReason, Drops, Traffic};
use ldn_api::net::PortId;
use ldn_api::units::Rate;

use crate::driver::{Frame, Io};
use crate::facts::{Cycle, Now, Room, Time};
use crate::queue::{Fifo, Line, Outlet, Store, Ticket};
use crate::rate::FairQueue;

pub use drain::Drain;
pub use packer::Packer;
struct Port<F> {
    classes: Classes,
    line: Line,
    traffic: Traffic,
    drops: Drops,
    /// The packets that other stages are keeping for it.
    parked: usize,
    /// A probe from the timekeeper that waits for the next cycle to open.
    probe: Option<F>,
}

pub struct Egress<F> {
    ports: Vec<Port<F>>,
    /// One bit for each port on which packets may be waiting.
    busy: u64,
    store: Store<F>,
    probes_due: Option<Cycle>,
}

type Split<'a, I> = (&'a mut Classes, Outlet<'a, I>);

/// The ports whose bits are set.
fn each_port(mut bits: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let index = (bits != 0).then_some(bits.trailing_zeros() as usize)?;
        bits &= bits - 1;
        Some(index)
    })
}

impl<F: Frame> Egress<F> {
    pub fn new(config: &Config) -> Self {
        let ports = config.ports.iter().map(|port| Port {
            classes: Classes::new(config, port),
            line: Line::new(port.rate, config.cycle.0 as i64),
            traffic: Traffic::default(),
            drops: Drops::default(),
            parked: 0,
            probe: None,
        });
        let store = Store::new(config.poll.queue_frames);
        Self { ports: ports.collect(), busy: 0, store, probes_due: None }
    }

    #[inline(always)]
    fn split<'a, I: Io<Frame = F>>(&'a mut self, io: &'a mut I, port: PortId) -> Split<'a, I> {
        let Port { classes, line, traffic, drops, .. } = &mut self.ports[port.index()];
        (classes, Outlet { store: &mut self.store, io, port, line, traffic, drops })
    }

    #[cold]
    pub fn discard<I: Io<Frame = F>>(&mut self, io: &mut I, at: PortId, frame: F, why: DropReason) {
        self.split(io, at).1.drop(frame, why);
    }

    /// A copy of a frame that came in by `port`. If there is no frame for it, that is a drop.
    pub fn duplicate(&mut self, io: &mut impl Io<Frame = F>, port: PortId, frame: &F) -> Option<F> {
        let (port, copy) = (&mut self.ports[port.index()], io.duplicate(frame));
        port.traffic.copies += 1;
        if copy.is_none() {
            port.drops.count(DropReason::QueueFull);
        }
        copy
    }

    /// A frame for a packet that came in by `port` without its own. If there is none, that is a drop.
    #[inline(always)]
    pub fn frame_for(
        &mut self,
        io: &mut impl Io<Frame = F>,
        port: PortId,
        length: usize,
    ) -> Option<F> {
        match io.allocate(length) {
            Some(frame) if frame.bytes().len() == length => return Some(frame),
            other => other.into_iter().for_each(|short| io.release(short)),
        }
        std::hint::cold_path();
        let port = &mut self.ports[port.index()];
        port.traffic.received += 1;
        port.drops.count(DropReason::QueueFull);
        None
    }

    #[inline(always)]
    pub fn drain<'a, I: Io<Frame = F>>(&'a mut self, io: &'a mut I, now: &'a Now) -> Drain<'a, I> {
        Drain { now, egress: self, io }
    }

    /// Keeps a packet aside. The caller has checked that the store has room.
    pub fn park(&mut self, port: PortId, frame: F) -> Fifo {
        let mut place = Fifo::EMPTY;
        self.store.push(&mut place, frame, Ticket::default());
        self.ports[port.index()].parked += 1;
        place
    }

    #[cfg(test)]
    pub fn parked(&self, port: PortId) -> usize {
        self.ports[port.index()].parked
    }

    pub fn unpark(&mut self, port: PortId, mut place: Fifo) -> Option<F> {
        self.ports[port.index()].parked -= 1;
        self.store.pop(&mut place).map(|(frame, _)| frame)
    }

    /// The ports that have cyclic packets to send now, if more than one port has packets waiting.
    #[inline]
    pub fn contending(&self, now: &Now) -> impl Iterator<Item = PortId> + use<F> {
        let several = if self.busy.count_ones() > 1 { self.busy } else { 0 };
        let due = each_port(several).filter(|&at| self.ports[at].classes.has_cyclic_due(now));
        each_port(due.fold(0, |bits, at| bits | 1 << at)).map(|index| PortId(index as u8))
    }

    /// When there may next be something to send.
    pub fn next_time(&self, now: &Now) -> Option<Time> {
        let ports = each_port(self.busy).filter_map(|at| self.ports[at].classes.next_time(now));
        ports.chain(self.probes_due.map(|cycle| now.start_of(cycle))).min()
    }

    /// When and where the next packet of constant latency is due.
    #[inline]
    pub fn next_timed(&self) -> Option<(Time, PortId)> {
        let timed = |at: usize| Some((self.ports[at].classes.timed.next_due()?, PortId(at as u8)));
        each_port(self.busy).filter_map(timed).min()
    }

    /// Drops every packet that waits on a port.
    pub fn flush(&mut self, io: &mut impl Io<Frame = F>, port: PortId, reason: DropReason) {
        let (classes, mut out) = self.split(io, port);
        classes.flush(reason, &mut out);
    }

    /// Drops what waits on all ports, because the clock was stepped to `now`.
    pub fn restart(&mut self, io: &mut impl Io<Frame = F>, now: &Now) {
        (0..self.ports.len())
            .for_each(|at| self.flush(io, PortId(at as u8), DropReason::ClockStep));
        self.probes_due = self.probes_due.map(|_| now.cycle + 1);
    }

    pub fn set_shares(&mut self, config: &Config) {
        for (port, shares) in self.ports.iter_mut().zip(&config.ports) {
            port.classes.gates.set_shares(config, shares);
        }
    }

    /// See [`crate::Engine::reserve`].
    pub fn reserve(
        &mut self,
        io: &mut impl Io<Frame = F>,
        (port, label): (PortId, u16),
        rate: Option<Rate>,
        mut spare: Option<Box<FairQueue>>,
    ) -> Option<Box<FairQueue>> {
        let (Classes { fair, .. }, mut out) = self.split(io, port);
        if fair.is_none() {
            *fair = spare.take();
        }
        fair.iter_mut().for_each(|fair| fair.reserve(label, rate, &mut out));
        spare.or_else(|| fair.take_if(|fair| fair.is_unused()))
    }

    #[inline(always)]
    pub fn store(&self) -> &Store<F> {
        &self.store
    }

    /// The deadline class has no reservations, so its excess shares its queues, and may fill only
    /// half of any.
    pub fn urgent_room(&self) -> Room {
        match self.ports.iter().any(|port| port.classes.urgent.is_half_full()) {
            true => Err(DropReason::DeadlineFull),
            false => self.store.unclaimed(),
        }
    }

    /// For each port, the nanoseconds that the deadline class's queue takes to drain.
    pub fn urgent_backlog(&self, now: &Now) -> impl Fn(PortId) -> i64 {
        |port| self.ports[port.index()].classes.urgent.backlog(now)
    }

    /// The counters to which other stages add.
    #[inline(always)]
    pub fn traffic(&mut self, port: PortId) -> &mut Traffic {
        &mut self.ports[port.index()].traffic
    }

    /// A port's counters, with the present cycle's bytes and what waits.
    pub fn counted(&self, port: PortId) -> (Traffic, Drops) {
        let Port { ref classes, ref line, mut traffic, drops, parked, .. } =
            self.ports[port.index()];
        classes.gates.count_cycle(&mut traffic);
        (traffic.queued, traffic.wire_bytes) = ((classes.len() + parked) as u64, line.carried);
        (traffic, drops)
    }

    /// The frames that it holds.
    pub fn len(&self) -> usize {
        self.store.len() + self.ports.iter().filter(|port| port.probe.is_some()).count()
    }
}
