//! The kernel's traffic on one port, sent in the time that cyclic traffic leaves.

use ldn_api::bounds::{BYPASS_PARTS, CONTROL_PARTS};
use ldn_api::config::{self, Config};
use ldn_api::counters::DropReason;
use ldn_api::units::Nanos;

use crate::driver::Io;
use crate::facts::{Now, Time};
use crate::queue::{Fifo, Outlet, Store, Ticket, wire_length};

/// The burst of network control, in bytes: enough for a routing protocol's exchange of databases.
const CONTROL_BURST: u64 = 32_000;

pub struct BestEffort {
    /// Network control, then the rest.
    fifos: [Fifo; 2],
    packets: usize,
    bytes: u64,
    byte_limit: u64,
    cycle_limit: u32,
    /// The allowance of network control is a leaky bucket that is empty from this time on.
    control_drained: Time,
    /// Ahead of the rate class the allowance has a burst of one frame, and this is when it is back.
    foremost_at: Time,
    control_picos_per_byte: u64,
}

impl BestEffort {
    pub fn new(config: &Config, port: &config::Port) -> Self {
        let Nanos(limit) = port.best_effort_queue;
        Self {
            fifos: [Fifo::EMPTY; 2],
            packets: 0,
            bytes: 0,
            byte_limit: port.rate.bytes_in(Nanos(limit)).0,
            cycle_limit: (limit / config.cycle.0) as u32,
            control_drained: 0,
            foremost_at: 0,
            control_picos_per_byte: 8_000_000_000_000
                / (port.rate.0 / CONTROL_PARTS - port.rate.0 / BYPASS_PARTS),
        }
    }

    pub fn len(&self) -> usize {
        self.packets
    }

    /// Queues a packet. Network control beyond its allowance waits with the rest.
    pub fn join<I: Io>(&mut self, now: &Now, frame: I::Frame, control: bool, out: &mut Outlet<I>) {
        let wire = wire_length(&frame);
        let first = control && self.allow_control(now.time, wire);
        if !out.store.is_below(if first { 7 } else { ldn_api::limits::BEST_EFFORT_EIGHTHS }) {
            return out.drop(frame, DropReason::QueueFull);
        }
        if !first && self.bytes + u64::from(wire) > self.byte_limit {
            return out.drop(frame, DropReason::BestEffortFull);
        }
        let ticket = Ticket::stamped(wire, now.cycle.0 as u32);
        out.store.push(&mut self.fifos[usize::from(!first)], frame, ticket);
        self.packets += 1;
        self.bytes += u64::from(wire);
    }

    fn allow_control(&mut self, time: Time, wire: u16) -> bool {
        let cost = |bytes: u64| (bytes * self.control_picos_per_byte / 1_000) as i64;
        let drained = self.control_drained.max(time) + cost(wire.into());
        let allowed = drained - time <= cost(CONTROL_BURST);
        if allowed {
            self.control_drained = drained;
        }
        allowed
    }

    /// Sends network control. If it is to go `foremost`, it keeps to its rate frame by frame.
    pub fn serve_control<I: Io>(&mut self, now: &Now, foremost: bool, out: &mut Outlet<I>) {
        while (!foremost || self.foremost_at <= now.time)
            && let Some(ticket) =
                out.store.front(&self.fifos[0]).filter(|it| out.line.fits(it.wire().into()))
            && let Some(frame) = self.take(out.store)
        {
            if foremost {
                self.foremost_at = now.time
                    + (u64::from(ticket.wire()) * self.control_picos_per_byte / 1_000) as i64;
            }
            out.traffic.best_effort_sent += u64::from(out.send(frame, ticket.wire()));
        }
    }

    /// Sends what will be off the wire before the next cycle opens.
    #[inline]
    pub fn serve<I: Io>(&mut self, now: &Now, out: &mut Outlet<I>) {
        while let Some(ticket) = self.fifos.iter().find_map(|fifo| out.store.front(fifo)) {
            let stale = (now.cycle.0 as u32).wrapping_sub(ticket.stamp()) > self.cycle_limit;
            if !stale && !out.line.fits(ticket.wire().into()) {
                return;
            }
            let Some(frame) = self.take(out.store) else { return };
            if stale {
                out.drop(frame, DropReason::BestEffortFull);
            } else if out.send(frame, ticket.wire()) {
                out.traffic.best_effort_sent += 1;
            }
        }
    }

    /// Takes the packet that is next in order.
    pub fn take<F>(&mut self, store: &mut Store<F>) -> Option<F> {
        let (frame, ticket) = self.fifos.iter_mut().find_map(|fifo| store.pop(fifo))?;
        self.packets -= 1;
        self.bytes -= u64::from(ticket.wire());
        Some(frame)
    }

    /// Forgets the past, because the clock was stepped.
    pub fn restart(&mut self) {
        (self.control_drained, self.foremost_at) = (0, 0);
    }
}
