//! The sending side of a port: its classes, in strict order, and its counters.

mod best_effort;
mod calendar;
mod gates;
mod timed;

use best_effort::BestEffort;
use gates::Gates;
use ldn_api::config::{Config, Role};
use ldn_api::counters::{DropReason, Drops, Traffic};
use ldn_api::net::PortId;
use ldn_api::units::Rate;
use timed::Timed;

use crate::deadline::Urgent;
use crate::driver::{Frame, Io};
use crate::facts::{Booking, Now, Time};
use crate::queue::{Fifo, Line, Outlet, Store, Ticket, wire_length};
use crate::rate::FairQueue;

/// What a port holds for each class.
struct Queues {
    gates: Gates,
    timed: Timed,
    /// Present while the port has reservations.
    fair: Option<Box<FairQueue>>,
    urgent: Urgent,
    best_effort: BestEffort,
}

impl Queues {
    /// The packets of the rate and deadline classes.
    #[inline]
    fn middle(&self) -> usize {
        self.fair.as_ref().map_or(0, |fair| fair.len()) + self.urgent.len()
    }

    #[inline(never)]
    fn serve_middle<I: Io>(&mut self, now: &Now, store: &mut Store<I::Frame>, out: &mut Outlet<I>) {
        if let Some(fair) = &mut self.fair {
            self.best_effort.serve_control(now, true, store, out);
            fair.serve(store, out);
        }
        self.best_effort.serve_control(now, false, store, out);
        self.urgent.serve(now, store, out);
    }

    /// A cyclic backlog gets what the classes with a claim of their own leave, ahead of best effort.
    #[cold]
    fn catch_up<I: Io>(&mut self, now: &Now, store: &mut Store<I::Frame>, out: &mut Outlet<I>) {
        let limit = out.line.set_aside(self.gates.promised());
        self.serve_middle(now, store, out);
        out.line.restore(limit);
        self.gates.catch_up(now, store, out);
    }
}

pub struct Egress {
    port: PortId,
    queues: Queues,
    line: Line,
    /// The packets that sinks are holding for it.
    pub parked: usize,
    pub traffic: Traffic,
    pub drops: Drops,
}

impl Egress {
    pub fn new(config: &Config, id: PortId) -> Self {
        let port = config.port(id);
        Self {
            port: id,
            queues: Queues {
                gates: Gates::new(config, port),
                timed: Timed::new(if port.role == Role::Edge {
                    config.poll.queue_frames
                } else {
                    0
                }),
                fair: None,
                urgent: Urgent::new(config, port),
                best_effort: BestEffort::new(config, port),
            },
            line: Line::new(port.rate, config.cycle.0 as i64),
            parked: 0,
            traffic: Traffic::default(),
            drops: Drops::default(),
        }
    }

    #[inline(always)]
    fn split<'a, I>(&'a mut self, io: &'a mut I) -> (&'a mut Queues, Outlet<'a, I>) {
        let Self { port, queues, line, traffic, drops, .. } = self;
        (queues, Outlet { io, port: *port, line, traffic, drops })
    }

    pub fn set_shares(&mut self, config: &Config, id: PortId) {
        self.queues.gates.set_shares(config, config.port(id));
    }

    /// The packets that wait in its queues.
    pub fn len(&self) -> usize {
        self.queues.gates.len()
            + self.queues.timed.len()
            + self.queues.middle()
            + self.queues.best_effort.len()
    }

    /// The counters, with the present cycle's bytes and what waits.
    pub fn counted(&self) -> Traffic {
        let mut traffic = self.traffic;
        self.queues.gates.count_cycle(&mut traffic);
        (traffic.queued, traffic.wire_bytes) =
            ((self.len() + self.parked) as u64, self.line.carried);
        traffic
    }

    /// When [`Self::serve`] may next have something to do.
    pub fn next_time(&self, now: &Now) -> Option<Time> {
        let Queues { gates, timed, best_effort, .. } = &self.queues;
        let cycle = if self.queues.middle() + best_effort.len() > 0 {
            Some(now.cycle + 1)
        } else {
            gates.next_cycle(now)
        };
        cycle.map(|cycle| now.start_of(cycle)).into_iter().chain(timed.next_due()).min()
    }

    #[inline(always)]
    pub fn join_cycle<I: Io>(
        &mut self,
        now: &Now,
        frame: I::Frame,
        booking: Booking,
        store: &mut Store<I::Frame>,
        io: &mut I,
    ) {
        if !self.queues.gates.is_current(now) {
            self.begin_cycle(now, store, io);
        }
        if let Err((frame, reason)) = self.queues.gates.join(now, frame, booking, store) {
            self.discard(frame, reason, io);
        }
    }

    #[cold]
    pub fn discard<I: Io>(&mut self, frame: I::Frame, reason: DropReason, io: &mut I) {
        self.split(io).1.drop(frame, reason);
    }

    #[cold]
    fn begin_cycle<I: Io>(&mut self, now: &Now, store: &mut Store<I::Frame>, io: &mut I) {
        let (queues, mut out) = self.split(io);
        queues.gates.begin_cycle(now.cycle, store, &mut out);
    }

    /// Keeps a packet aside. The caller has checked that the store has room.
    pub fn park<F>(&mut self, frame: F, store: &mut Store<F>) -> Fifo {
        let mut place = Fifo::EMPTY;
        store.push(&mut place, frame, Ticket::default());
        self.parked += 1;
        place
    }

    pub fn unpark<F>(&mut self, mut place: Fifo, store: &mut Store<F>) -> Option<F> {
        self.parked -= 1;
        store.pop(&mut place).map(|(frame, _)| frame)
    }

    /// For an edge port. The caller has checked that the store has room.
    pub fn join_timed<F: Frame>(&mut self, frame: F, due: Time, late: bool, store: &mut Store<F>) {
        self.queues.timed.join(frame, due, late, store);
    }

    /// See [`crate::Engine::reserve`].
    pub fn reserve<I: Io>(
        &mut self,
        label: u16,
        rate: Option<Rate>,
        mut spare: Option<Box<FairQueue>>,
        store: &mut Store<I::Frame>,
        io: &mut I,
    ) -> Option<Box<FairQueue>> {
        let (Queues { fair, .. }, mut out) = self.split(io);
        if fair.is_none() {
            *fair = spare.take();
        }
        fair.iter_mut().for_each(|fair| fair.reserve(label, rate, store, &mut out));
        spare.or_else(|| fair.take_if(|fair| fair.is_unused()))
    }

    pub fn join_rate<I: Io>(
        &mut self,
        (label, late): (u16, bool),
        frame: I::Frame,
        store: &mut Store<I::Frame>,
        io: &mut I,
    ) {
        let joined = match &mut self.queues.fair {
            Some(fair) => fair.join(label, late, frame, store),
            None => Err((frame, DropReason::NoReservation)),
        };
        joined.unwrap_or_else(|(frame, reason)| self.discard(frame, reason, io));
    }

    pub fn join_urgent<I: Io>(
        &mut self,
        frame: I::Frame,
        due: Time,
        store: &mut Store<I::Frame>,
        io: &mut I,
    ) {
        self.queues
            .urgent
            .join(frame, due, store)
            .unwrap_or_else(|(frame, reason)| self.discard(frame, reason, io));
    }

    pub fn is_urgent_half_full(&self) -> bool {
        self.queues.urgent.is_half_full()
    }

    /// The nanoseconds that the deadline class's queue takes to drain.
    pub fn urgent_backlog(&self, now: &Now) -> i64 {
        self.queues.urgent.backlog(now)
    }

    pub fn join_best_effort<I: Io>(
        &mut self,
        now: &Now,
        frame: I::Frame,
        control: bool,
        store: &mut Store<I::Frame>,
        io: &mut I,
    ) {
        let (queues, mut out) = self.split(io);
        queues.best_effort.join(now, frame, control, store, &mut out);
    }

    /// A probe leads its cycle, because its time stamp is only right on an idle wire. It fits in
    /// what the cyclic class leaves, so that class still ends within the cycle.
    pub fn send_probe<I: Io>(&mut self, now: &Now, frame: I::Frame, io: &mut I) {
        let wire = wire_length(&frame);
        self.line.advance(now);
        match io.send(self.port, frame) {
            Ok(()) => {
                self.line.occupy(wire.into());
                self.traffic.probes_sent += 1;
            }
            // The next probe makes up for it.
            Err(frame) => io.release(frame),
        }
    }

    #[inline]
    pub fn has_cyclic_due(&self, now: &Now) -> bool {
        self.queues.gates.is_behind(now) || self.next_timed().is_some_and(|due| due <= now.time)
    }

    /// When the next packet of constant latency is due.
    #[inline]
    pub fn next_timed(&self) -> Option<Time> {
        self.queues.timed.next_due()
    }

    #[inline(always)]
    pub fn serve_cyclic<I: Io>(&mut self, now: &Now, store: &mut Store<I::Frame>, io: &mut I) {
        if !self.queues.gates.is_current(now) {
            self.begin_cycle(now, store, io);
        }
        let (queues, mut out) = self.split(io);
        out.line.advance(now);
        if queues.timed.len() > 0 {
            queues.timed.serve(now, store, &mut out);
        }
        queues.gates.serve(now, store, &mut out);
    }

    #[inline(always)]
    pub fn serve<I: Io>(&mut self, now: &Now, store: &mut Store<I::Frame>, io: &mut I) {
        self.serve_cyclic(now, store, io);
        let (queues, mut out) = self.split(io);
        if let Some(due) = queues.timed.next_due() {
            out.line.clear_by(now, due);
        }
        if queues.gates.is_behind(now) {
            queues.catch_up(now, store, &mut out);
        }
        if queues.middle() > 0 {
            queues.serve_middle(now, store, &mut out);
        }
        queues.best_effort.serve(now, store, &mut out);
    }

    /// Drops every packet that waits.
    pub fn flush<I: Io>(&mut self, reason: DropReason, store: &mut Store<I::Frame>, io: &mut I) {
        let (Queues { gates, timed, fair, urgent, best_effort }, mut out) = self.split(io);
        while let Some((frame, _)) = (gates.take(store).or_else(|| timed.take(store)))
            .or_else(|| fair.as_mut()?.take(store, |_| true))
            .or_else(|| urgent.take(store))
        {
            out.drop(frame, reason);
        }
        while let Some(frame) = best_effort.take(store) {
            out.drop(frame, reason);
        }
        best_effort.restart();
    }
}
