//! One port's classes, in strict order.

use ldn_api::config::{self, Config, Role};
use ldn_api::counters::DropReason;

use super::best_effort::BestEffort;
use super::gates::Gates;
use super::timed::Timed;
use crate::deadline::Urgent;
use crate::driver::Io;
use crate::facts::{Now, Time};
use crate::queue::Outlet;
use crate::rate::FairQueue;

pub struct Classes {
    pub gates: Gates,
    pub timed: Timed,
    /// Present while the port has reservations.
    pub fair: Option<Box<FairQueue>>,
    pub urgent: Urgent,
    pub best_effort: BestEffort,
}

impl Classes {
    pub fn new(config: &Config, port: &config::Port) -> Self {
        Self {
            gates: Gates::new(config, port),
            timed: Timed::new(if port.role == Role::Edge { config.poll.queue_frames } else { 0 }),
            fair: None,
            urgent: Urgent::new(config, port),
            best_effort: BestEffort::new(config, port),
        }
    }

    pub fn len(&self) -> usize {
        self.gates.len() + self.timed.len() + self.middle() + self.best_effort.len()
    }

    /// When [`Self::serve`] may next have something to do.
    pub fn next_time(&self, now: &Now) -> Option<Time> {
        let has_ungated = self.middle() + self.best_effort.len() > 0;
        let cycle = if has_ungated { Some(now.cycle + 1) } else { self.gates.next_cycle(now) };
        cycle.map(|cycle| now.start_of(cycle)).into_iter().chain(self.timed.next_due()).min()
    }

    #[inline]
    pub fn has_cyclic_due(&self, now: &Now) -> bool {
        self.gates.is_behind(now) || self.timed.next_due().is_some_and(|due| due <= now.time)
    }

    #[inline(always)]
    pub fn serve_cyclic<I: Io>(&mut self, now: &Now, out: &mut Outlet<I>) {
        if !self.gates.is_current(now) {
            self.gates.begin_cycle(now.cycle, out);
        }
        out.line.advance(now);
        if self.timed.len() > 0 {
            self.timed.serve(now, out);
        }
        self.gates.serve(now, out);
    }

    #[inline(always)]
    pub fn serve<I: Io>(&mut self, now: &Now, out: &mut Outlet<I>) {
        self.serve_cyclic(now, out);
        if let Some(due) = self.timed.next_due() {
            out.line.clear_by(now, due);
        }
        if self.gates.is_behind(now) {
            self.catch_up(now, out);
        }
        if self.middle() > 0 {
            self.serve_middle(now, out);
        }
        self.best_effort.serve(now, out);
    }

    /// Drops every packet that waits.
    pub fn flush<I: Io>(&mut self, reason: DropReason, out: &mut Outlet<I>) {
        while let Some((frame, _)) =
            (self.gates.take(out.store).or_else(|| self.timed.take(out.store)))
                .or_else(|| self.fair.as_mut()?.take(out.store, |_| true))
                .or_else(|| self.urgent.take(out.store))
        {
            out.drop(frame, reason);
        }
        while let Some(frame) = self.best_effort.take(out.store) {
            out.drop(frame, reason);
        }
        self.best_effort.restart();
    }

    /// The packets of the rate and deadline classes.
    #[inline]
    fn middle(&self) -> usize {
        self.fair.as_ref().map_or(0, |fair| fair.len()) + self.urgent.len()
    }

    #[inline(never)]
    fn serve_middle<I: Io>(&mut self, now: &Now, out: &mut Outlet<I>) {
        if let Some(fair) = &mut self.fair {
            self.best_effort.serve_control(now, true, out);
            fair.serve(out);
        }
        self.best_effort.serve_control(now, false, out);
        self.urgent.serve(now, out);
    }

    /// A cyclic backlog gets what the classes with a claim of their own leave, ahead of best effort.
    #[cold]
    fn catch_up<I: Io>(&mut self, now: &Now, out: &mut Outlet<I>) {
        let limit = out.line.set_aside(self.gates.promised());
        self.serve_middle(now, out);
        out.line.restore(limit);
        self.gates.catch_up(now, out);
    }
}
