//! What a worker does between turns: sleep until there is work, or look for the kernel's traffic.

use ldn_api::net::PortId;
use ldn_api::units::Nanos;

use super::{DOORBELL, NO_PORT, Worker};

/// How often a worker that is awake asks whether the kernel has traffic to send.
const TAP_INTERVAL: Nanos = Nanos(10_000);
const LONGEST_TAP_INTERVAL: Nanos = Nanos(500_000);
/// A spinning worker makes no needless system call this close to a gate.
const QUIET_TIME: Nanos = Nanos(3_000);
/// The most turns of reading that go before the gates after a nap.
const NAP_TURNS: usize = 16;
/// How soon a sleeping worker tries again to empty a transmit ring.
const RETRY: Nanos = Nanos(50_000);

impl Worker {
    pub(super) fn sleep(&mut self, unfinished: bool) {
        let now = self.time.now();
        let gate =
            self.engine.next_wake().map(|gate| Nanos(gate.0.saturating_sub(self.wake_early.0)));
        let timed = self.engine.next_timed().map(|(_, due)| self.lead.wake_for(due, now));
        let napped = self.choose_nap(now);
        let wake = [gate, timed, napped, self.job_due, unfinished.then(|| now + RETRY)]
            .into_iter()
            .flatten()
            .min();
        let timeout = wake.map_or(Nanos::SECOND, |wake| Nanos(wake.0.saturating_sub(now.0)));
        if timeout == Nanos(0) {
            // Routers that share a CPU and a priority would take each other's spinning for late
            // timers, and spin ever longer.
            let is_far = |(_, due): (PortId, Nanos)| due > now + self.hush * 2;
            if self.is_real_time && self.engine.next_timed().is_some_and(is_far) {
                std::thread::yield_now();
            }
            return self.check_taps(now, false);
        }
        if self.mailbox.fall_asleep(self.job_due.is_some()) {
            self.wait(self.time.timeout(timeout));
            if let Some(lateness) = self.time.now().0.checked_sub((now + timeout).0) {
                self.lead.learn(Nanos(lateness));
            }
        }
        self.mailbox.wake_up();
        // A lower class would take the wire from a punctual packet that had not been read yet.
        for _ in 0..if self.is_napping { NAP_TURNS } else { 0 } {
            self.send_timed();
            if !self.receive() {
                break;
            }
        }
    }

    /// Says when a nap must end, if the edge ports are not to wake us.
    fn choose_nap(&mut self, now: Nanos) -> Option<Nanos> {
        let nap = self.nap.as_mut()?;
        let (naps, longest) = (nap.pays(now) && self.engine.gates_every_flow(), nap.longest);
        if std::mem::replace(&mut self.is_napping, naps) != naps {
            let edges = self.io.ports.iter().filter(|port| port.is_edge);
            edges
                .flat_map(|port| &port.sockets)
                .for_each(|it| self.waiter.heed(it, NO_PORT, !naps));
        }
        let gate = || Nanos(self.engine.next_boundary().0.saturating_sub(self.wake_early.0));
        naps.then(|| gate().min(now + longest))
    }

    /// Asking takes a system call, so a gate that is near and input that waits go first. But not
    /// for long: the kernel's traffic must not starve.
    #[inline]
    pub(super) fn check_taps(&mut self, now: Nanos, is_behind: bool) {
        if now >= self.last_tap_check + TAP_INTERVAL
            && self.io.ports.iter().any(|port| !port.taps.is_empty())
        {
            let next =
                self.engine.next_wake().into_iter().fold(self.engine.next_boundary(), Nanos::min);
            let is_busy = is_behind || next < now + QUIET_TIME;
            if !is_busy || now >= self.last_tap_check + LONGEST_TAP_INTERVAL {
                self.last_tap_check = now;
                self.wait(Nanos(0));
            }
        }
    }

    fn wait(&mut self, timeout: Nanos) {
        for token in self.waiter.wait(timeout) {
            match token {
                DOORBELL => _ = self.mailbox.doorbell.read(),
                ports => self.readable |= ports,
            }
        }
    }
}
