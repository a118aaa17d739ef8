//! The poll loop. It allocates nothing, takes no lock and writes no log.

mod capture;
mod checksum;
mod lead;
mod mailbox;
mod merge;
mod nap;
mod notices;

mod ports;
pub mod schedule;
mod sleep;
mod timebase;
mod waiter;
mod workers;

use std::sync::Arc;

pub use capture::{Capture, Filter, Witness};
use hdrhistogram::Histogram;
use ldn_api::config::{Config, PollMode};
use ldn_api::net::PortId;
use ldn_api::units::Nanos;
use ldn_ebpf::Stamp;
use ldn_engine::{Class, Engine, FlowId, Frame};
use lead::Lead;
use mailbox::Mailbox;
use merge::Merge;
use nap::Nap;
pub use notices::Notices;
pub use ports::{PortIo, Ports};
pub use workers::Workers;

use crate::xsk::{BATCH, UmemFrame};
use ldn_host::tap::Tap;
use timebase::Timebase;
use waiter::Waiter;

/// About the longest that a turn takes, unless it sends many frames.
const HUSH: Nanos = Nanos(25_000);
/// The frames read from a TAP device in one turn. Each takes a system call.
const TAP_BATCH: usize = 16;
/// The frames read in one turn from a port that packs. Each can hold dozens of packets.
const PACKED_BATCH: usize = 16;
/// The epoll token of the mailbox and of sockets. A TAP device's is its port's bit.
const NO_PORT: u64 = 0;
const DOORBELL: u64 = u64::MAX;

pub fn lateness_histogram() -> Histogram<u64> {
    Histogram::new_with_bounds(1, 100_000_000_000, 2).expect("the bounds are valid")
}

#[cold]
fn receive_watched(
    engine: &mut Engine<UmemFrame>,
    io: &mut Ports,
    port: PortId,
    arrival: (Class, Nanos, UmemFrame),
) {
    io.witness.iter_mut().for_each(|witness| witness.received(engine, port, &arrival));
    engine.receive(io, port, arrival.0, arrival.1, arrival.2);
}

/// One thread's share of a router.
pub struct Worker {
    pub engine: Engine<UmemFrame>,
    pub io: Ports,
    mailbox: Arc<Mailbox>,
    waiter: Waiter,
    mode: PollMode,
    is_real_time: bool,
    wake_early: Nanos,
    lead: Lead,
    /// Absent with several workers: another would open its gates before this one had read.
    nap: Option<Nap>,
    is_napping: bool,
    /// A packet of constant latency that is due this soon goes before any other work.
    hush: Nanos,
    pub time: Timebase,
    batch: Vec<UmemFrame>,
    /// By port, the most frames that a turn reads from one queue.
    most_read: Vec<usize>,
    merge: Merge,
    /// One bit for each port whose TAP devices have input.
    readable: u64,
    last_tap_check: Nanos,
    /// The boundary at which the waiting job runs.
    job_due: Option<Nanos>,
}

impl Worker {
    fn new(
        config: &Config,
        engine: Engine<UmemFrame>,
        io: Ports,
        mailbox: Arc<Mailbox>,
        time: Timebase,
    ) -> std::io::Result<Self> {
        let waiter = Waiter::new()?;
        waiter.watch(&mailbox.doorbell, DOORBELL)?;
        Ok(Self {
            engine,
            io,
            mailbox,
            waiter,
            mode: config.poll.mode,
            is_real_time: config.poll.priority.is_some(),
            wake_early: config.poll.wake_early,
            lead: Lead::new(),
            nap: (config.poll.workers() == 1)
                .then(|| Nap::new(config.cycle, config.poll.ring_frames)),
            is_napping: false,
            hush: HUSH.min(Nanos(config.cycle.0 / 8)),
            time,
            batch: Vec::with_capacity(BATCH),
            most_read: config
                .ports
                .iter()
                .map(|it| if it.pack { PACKED_BATCH } else { BATCH })
                .collect(),
            merge: Merge::new(config),
            readable: 0,
            last_tap_check: Nanos(0),
            job_due: None,
        })
    }

    /// Each turn takes a bounded batch from each source, so a burst never holds up a gate for long.
    fn run(&mut self) -> ! {
        loop {
            self.send_timed();
            let more = self.receive() | self.accept() | self.receive_from_kernel();
            self.send_timed();
            let mut now = self.advance();
            for port in self.engine.contending_gates() {
                self.engine.open_gate(&mut self.io, port);
                self.io.flush();
                now = self.advance();
            }
            self.engine.transmit(&mut self.io);
            let unfinished = self.io.flush();
            self.run_job(now);
            match self.mode {
                PollMode::Sleep if !more => self.sleep(unfinished),
                _ => self.check_taps(now, more),
            }
        }
    }

    /// If a packet of constant latency is about to fall due, waits for that moment and sends it.
    #[inline]
    fn send_timed(&mut self) {
        let Some((port, due)) = self.engine.next_timed() else { return };
        let now = self.time.now();
        let may_spin = self.mode == PollMode::Spin || self.lead.wake_for(due, now) <= now;
        if due > now + self.hush || !may_spin {
            return;
        }
        while self.advance() < due {
            std::hint::spin_loop();
        }
        self.engine.open_gate(&mut self.io, port);
        self.io.flush();
    }

    /// Reads the clock, and makes that the present.
    #[inline]
    fn advance(&mut self) -> Nanos {
        let now = self.time.now();
        self.engine.advance(now);
        if let Some(witness) = &mut self.io.witness {
            witness.advance(&self.engine, now, self.time);
        }
        now
    }

    /// These three return true if they left input behind.
    #[inline]
    fn receive(&mut self) -> bool {
        let is_merging = self.merge.is_needed();
        let mut more = is_merging && self.receive_merged();
        for index in 0..self.io.ports.len() {
            if is_merging && self.io.ports[index].is_edge {
                continue;
            }
            for queue in 0..self.io.ports[index].sockets.len() {
                let (socket, most) =
                    (&mut self.io.ports[index].sockets[queue], self.most_read[index]);
                socket.receive(&mut self.io.pool, most, &mut self.batch);
                if self.batch.is_empty() {
                    continue;
                }
                more |= self.batch.len() == most;
                self.batch.iter().for_each(UmemFrame::prefetch);
                if most == PACKED_BATCH {
                    self.batch.iter().for_each(UmemFrame::prefetch_body);
                }
                // After the ring is read, so that no frame arrived later than the present.
                self.advance();
                let port = PortId(index as u8);
                if self.io.ports[index].is_edge {
                    self.take_edge_batch(port);
                } else {
                    self.take_batch(port, |_| Class::Core);
                }
            }
        }
        more
    }

    #[inline]
    fn take_edge_batch(&mut self, port: PortId) {
        self.nap.iter_mut().for_each(|nap| nap.count(self.batch.len()));
        if self.io.ports[port.index()].is_virtual {
            let frames =
                self.batch.iter_mut().filter_map(|it| it.bytes_mut().get_mut(Stamp::SIZE..));
            frames.for_each(checksum::finish);
        }
        let stamps = self.batch.iter().filter_map(|frame| Stamp::parse(frame.bytes()));
        stamps.for_each(|stamp| self.engine.expect(FlowId(stamp.flow)));
        self.take_batch(port, |stamp| Class::Flow(FlowId(stamp.flow)));
    }

    #[inline]
    fn take_batch(&mut self, port: PortId, class: impl Fn(Stamp) -> Class) {
        let arrivals = self.batch.drain(..).map(|mut frame| {
            let stamp = Stamp::parse(frame.bytes()).unwrap_or(Stamp { arrived: Nanos(0), flow: 0 });
            frame.trim_front(Stamp::SIZE);
            (class(stamp), self.time.of_stamp(stamp.arrived), frame)
        });
        if self.io.witness.is_none() {
            return self.engine.receive_all(&mut self.io, port, arrivals);
        }
        arrivals.for_each(|arrival| receive_watched(&mut self.engine, &mut self.io, port, arrival));
    }

    #[inline]
    fn accept(&mut self) -> bool {
        let waiting = self.mailbox.handovers.len();
        if waiting > 0 {
            self.advance();
            for handover in
                std::iter::from_fn(|| self.mailbox.handovers.pop()).take(waiting.min(4 * BATCH))
            {
                self.io.handed_over -= isize::from(handover.has_frame());
                self.engine.accept(&mut self.io, handover);
            }
        }
        waiting > 4 * BATCH
    }

    #[inline]
    fn receive_from_kernel(&mut self) -> bool {
        if self.readable == 0 {
            return false;
        }
        let now = self.advance();
        for index in 0..self.io.ports.len() {
            if self.readable & 1 << index == 0 {
                continue;
            }
            let mut drained = true;
            for (tap, class) in [Class::NetworkControl, Class::BestEffort].into_iter().enumerate() {
                self.batch
                    .extend(std::iter::from_fn(|| self.io.read_tap(index, tap)).take(TAP_BATCH));
                drained &= self.batch.len() < TAP_BATCH;
                for frame in self.batch.drain(..) {
                    self.engine.receive(&mut self.io, PortId(index as u8), class, now, frame);
                }
            }
            self.readable &= !(u64::from(drained) << index);
        }
        self.readable != 0
    }

    /// A job runs just after a boundary's gates were served, with the most time to the next.
    #[inline]
    fn run_job(&mut self, now: Nanos) {
        match self.job_due {
            None if !self.mailbox.jobs.is_empty() => {
                self.job_due = Some(self.engine.next_boundary())
            }
            Some(due) if due <= now => {
                self.job_due = None;
                if let Some(mut job) = self.mailbox.jobs.pop() {
                    job.run(self);
                    // There is room: a caller waits for one job before it posts the next.
                    let _ = self.mailbox.done.push(job);
                }
                self.io.flush();
            }
            _ => {}
        }
    }

    /// Starts to poll a port's sockets. Returns the empty place that they took.
    pub fn attach(&mut self, port: PortId, io: PortIo) -> (PortIo, nix::Result<()>) {
        // A spinning worker reads the rings anyway, and each watcher slows the kernel's delivery.
        let mut sockets = io.sockets.iter().filter(|_| self.mode == PollMode::Sleep);
        let watched = sockets.try_for_each(|socket| self.waiter.watch(socket, NO_PORT));
        self.merge.set_queues(port, if io.is_edge { io.sockets.len() } else { 0 });
        (std::mem::replace(&mut self.io.ports[port.index()], io), watched)
    }

    /// Starts to read the kernel's traffic for a port that has had no TAP devices.
    pub fn attach_taps(&mut self, port: PortId, taps: Vec<Tap>) -> nix::Result<()> {
        let watched = taps.iter().try_for_each(|tap| self.waiter.watch(tap, 1 << port.0));
        self.io.ports[port.index()].taps = taps;
        watched
    }

    /// Stops polling a port, and returns what the caller must close.
    pub fn detach(&mut self, port: PortId) -> PortIo {
        let io = std::mem::take(&mut self.io.ports[port.index()]);
        self.merge.set_queues(port, 0);
        io.sockets.iter().for_each(|socket| self.waiter.forget(socket));
        io.taps.iter().for_each(|tap| self.waiter.forget(tap));
        io
    }
}
