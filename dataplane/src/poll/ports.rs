//! A worker's sockets and frames: the engine's way out.

use std::sync::Arc;

use hdrhistogram::Histogram;
use ldn_api::counters::DropReason;
use ldn_api::net::PortId;
use ldn_api::units::Nanos;
use ldn_engine::{Class, Event, Handover, Io, Trouble};

use super::capture::Witness;
use super::mailbox::Mailbox;
use super::notices::Notices;
use crate::xsk::{Pool, Socket, UmemFrame};
use ldn_host::tap::Tap;

/// What a worker polls for one port. It is empty if the device is gone or another worker's.
#[derive(Default)]
pub struct PortIo {
    pub is_edge: bool,
    /// It is no card, so its frames may come from this machine, with their checksums unfinished.
    pub is_virtual: bool,
    /// One for each receive queue. Only the first sends, which keeps the port's frames in order.
    pub sockets: Vec<Socket>,
    /// Network control and the rest, if the kernel's traffic is ours to schedule.
    pub taps: Vec<Tap>,
}

pub struct Ports {
    pub ports: Vec<PortIo>,
    pub pool: Pool,
    /// By port, the kernel's frames for which no buffer was large enough.
    pub unheld: Vec<u64>,
    pub lateness: Histogram<u64>,
    /// Frames given to other workers, less those taken from them.
    pub handed_over: isize,
    /// Present during a capture.
    pub witness: Option<Witness>,
    mailboxes: Vec<Arc<Mailbox>>,
    /// One bit for each worker that has been handed something since the last flush.
    to_wake: u64,
    notices: Arc<Notices>,
    has_noticed: bool,
}

impl Ports {
    pub(super) fn new(
        ports: usize,
        pool: Pool,
        mailboxes: Vec<Arc<Mailbox>>,
        notices: Arc<Notices>,
    ) -> Self {
        Self {
            ports: std::iter::repeat_with(PortIo::default).take(ports).collect(),
            pool,
            unheld: vec![0; ports],
            lateness: super::lateness_histogram(),
            handed_over: 0,
            witness: None,
            mailboxes,
            to_wake: 0,
            notices,
            has_noticed: false,
        }
    }

    /// Fills a port's receive rings, and makes sure that its driver knows.
    pub fn nudge(&mut self, port: PortId) {
        for socket in &mut self.ports[port.index()].sockets {
            socket.refill(&mut self.pool);
            socket.nudge();
        }
    }

    pub(super) fn read_tap(&mut self, port: usize, tap: usize) -> Option<UmemFrame> {
        let tap = self.ports[port].taps.get(tap)?;
        let frame = self.pool.read_frame(|buffer| tap.read(buffer))?;
        frame.inspect_err(|()| self.unheld[port] += 1).ok()
    }

    /// Sends first and tidies up afterwards. Returns true if a transmit ring needs another try.
    #[inline]
    pub(super) fn flush(&mut self) -> bool {
        let mut unfinished = false;
        for port in &mut self.ports {
            if let Some(socket) = port.sockets.first_mut().filter(|socket| socket.sending > 0) {
                unfinished |= socket.flush(&mut self.pool);
            }
        }
        while self.to_wake != 0 {
            self.mailboxes[self.to_wake.trailing_zeros() as usize].ring();
            self.to_wake &= self.to_wake - 1;
        }
        for socket in self.ports.iter_mut().flat_map(|port| &mut port.sockets) {
            socket.refill(&mut self.pool);
        }
        if std::mem::take(&mut self.has_noticed) {
            self.notices.ring();
        }
        unfinished
    }
}

impl Io for Ports {
    type Frame = UmemFrame;

    #[inline]
    fn allocate(&mut self, length: usize) -> Option<UmemFrame> {
        self.pool.allocate(length)
    }

    fn copied(&mut self, original: &UmemFrame, copy: &UmemFrame) {
        self.witness.iter().for_each(|witness| witness.copied(original, copy));
    }

    #[inline]
    fn release(&mut self, frame: UmemFrame) {
        self.witness.iter().for_each(|witness| _ = witness.forget(&frame));
        self.pool.release(frame);
    }

    fn discard(&mut self, port: PortId, frame: UmemFrame, reason: DropReason) {
        self.witness.iter().for_each(|witness| witness.dropped(port, &frame, reason));
        self.pool.release(frame);
    }

    #[inline]
    fn send(&mut self, port: PortId, frame: UmemFrame) -> Result<(), UmemFrame> {
        match (self.ports[port.index()].sockets.first_mut(), &self.witness) {
            (Some(socket), None) => socket.send(&mut self.pool, frame),
            (Some(socket), Some(witness)) => {
                witness.send(port, frame, |frame| socket.send(&mut self.pool, frame))
            }
            (None, _) => Err(frame),
        }
    }

    #[inline]
    fn packed(&mut self, port: PortId, packet: UmemFrame, _: &mut UmemFrame) {
        self.witness.iter().for_each(|witness| witness.packed(port, &packet));
        self.pool.release(packet);
    }

    #[inline]
    fn unpacked(&mut self, port: PortId, _: (&UmemFrame, usize), packet: &mut UmemFrame) {
        self.witness.iter().for_each(|witness| witness.arrived(port, Class::Core, packet));
    }

    #[inline]
    fn hand_over(
        &mut self,
        worker: usize,
        handover: Handover<UmemFrame>,
    ) -> Result<(), Handover<UmemFrame>> {
        let frames = isize::from(handover.has_frame());
        self.mailboxes[worker].handovers.push(handover)?;
        self.handed_over += frames;
        self.to_wake |= 1 << worker;
        Ok(())
    }

    fn report(&mut self, event: Event) {
        self.has_noticed |= self.notices.post_event(event);
    }

    fn escalate(&mut self, trouble: Trouble, packet: &[u8]) {
        self.has_noticed |= self.notices.post_trouble(trouble, packet);
    }

    #[inline]
    fn gate_opened(&mut self, lateness: Nanos) {
        self.lateness.saturating_record(lateness.0);
    }
}
