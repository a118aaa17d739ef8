//! When a flow's packets are sent. The lab and the simulator use the same schedule.
//!
//! A pattern proposes times, and a token bucket has the last word on when each packet is due. What
//! really happens has no say: a sender that stalls finds packets overdue, and sends them at once.
//! A replay has the times of its capture.

use std::ops::Range;

use fastrand::Rng;
use ldn_api::units::{Bytes, Nanos, Rate};

use crate::scenario::{Flow, Pattern, Scenario};

/// One packet of a schedule.
#[derive(Clone, Copy, Debug, Default)]
pub struct Sending {
    pub due: Nanos,
    /// With the sender's jitter added. Neither time ever goes back.
    pub at: Nanos,
    pub payload: Bytes,
}

pub struct Pacer {
    flow: Flow,
    rng: Rng,
    rate: Rate,
    start: Nanos,
    /// The numbers of the packets that are left.
    left: Range<u64>,
    /// When the bucket will be full again.
    full_at: Nanos,
    /// Where the pattern would be if it kept exactly to the rate.
    nominal: Nanos,
    burst_at: Nanos,
    burst_left: u64,
    last: Sending,
}

impl Pacer {
    pub fn new(scenario: &Scenario, flow: &Flow, start: Nanos, seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed ^ u64::from(flow.port) << 32 ^ (flow.to as u64) << 48);
        let rate = flow.rate() * flow.excess;
        let phase = rng.u64(
            ..=rate
                .time_for(flow.packet(flow.payload) * flow.burst)
                .0
                .min(scenario.duration.0 / 100),
        );
        let (flow, left) = (flow.clone(), 0..scenario.packets(flow));
        Self {
            flow,
            rng,
            rate,
            start,
            left,
            full_at: start,
            nominal: start + Nanos(phase),
            burst_at: start,
            burst_left: 0,
            last: Sending::default(),
        }
    }

    /// The bytes that the gateway charges for a payload.
    fn charge(&self, payload: Bytes) -> Bytes {
        self.flow.packet(payload.max(self.flow.min_payload.unwrap_or(self.flow.payload)))
    }

    fn plan_burst(&mut self) {
        let Flow { burst, pattern, pace, excess, .. } = self.flow;
        let spacing = pace.spacing(excess);
        (self.burst_left, self.burst_at) = match pattern {
            Pattern::Random => {
                let size = self.rng.u64(1..=burst);
                (size, self.nominal + Nanos(self.rng.u64(..=(spacing * (burst - size).min(1)).0)))
            }
            Pattern::Bursts => (burst, self.nominal),
            Pattern::Greedy => (
                self.rng.u64(burst..=burst * 10 + 20),
                self.full_at + Nanos(self.rng.u64(..=spacing.0)),
            ),
        };
        self.nominal = self.nominal + spacing * self.burst_left;
    }

    /// Half of the draws are one of the two ends, where the worst cases are.
    fn draw(&mut self, least: u64, most: u64) -> u64 {
        match self.rng.u8(..4) {
            0 => least,
            1 => most,
            _ => self.rng.u64(least..=most),
        }
    }
}

impl Iterator for Pacer {
    type Item = Sending;

    fn next(&mut self) -> Option<Sending> {
        let number = self.left.next()?;
        if let Some(stream) = &self.flow.stream {
            let (time, payload) = &stream.packets[number as usize];
            let due = self.start + *time;
            return Some(Sending { due, at: due, payload: Bytes(payload.len() as u64) });
        }
        if self.burst_left == 0 {
            self.plan_burst();
        }
        self.burst_left -= 1;
        let Flow { payload: largest, min_payload, burst, actual_jitter, .. } = self.flow;
        let payload = min_payload.map_or(largest, |least| Bytes(self.draw(least.0, largest.0)));
        let spare = Bytes((self.flow.packet(largest) * burst).0 - self.charge(payload).0);
        // Rounded against the sender.
        let allowed = self.full_at.0.saturating_sub(self.rate.time_for(spare).0.saturating_sub(1));
        let due = self.burst_at.max(Nanos(allowed)).max(self.last.due);
        self.full_at = self.full_at.max(due) + self.rate.time_for(self.charge(payload));
        let jitter = if actual_jitter > Nanos(0) { self.draw(0, actual_jitter.0) } else { 0 };
        self.last = Sending { due, at: self.last.at.max(due + Nanos(jitter)), payload };
        Some(self.last)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::scenario::{Overrides, Pace};

    fn schedule(change: impl FnOnce(&mut Flow)) -> Vec<Sending> {
        let second = Overrides { duration: Some(Nanos::SECOND), ..Default::default() };
        let mut scenario = Scenario::load("line", second).unwrap();
        change(&mut scenario.flows[0]);
        Pacer::new(&scenario, &scenario.flows[0], Nanos(0), 7).collect()
    }

    #[test]
    fn a_schedule_keeps_to_its_envelope() {
        let packets = schedule(|_| {});
        assert_eq!(packets.len(), 1_000);
        for (i, first) in packets.iter().enumerate() {
            for (count, last) in (1..).zip(&packets[i..]) {
                assert!(count <= 4 + (last.at.0 - first.at.0) / 1_000_000);
            }
        }
    }

    #[test]
    fn jitter_delays_packets_in_order_and_leaves_them_due_once_a_period() {
        let (period, jitter) = (Nanos(333_333), Nanos(1_000_000));
        let packets = schedule(|flow| {
            (flow.pace, flow.burst, flow.actual_jitter) = (Pace::Period(period), 1, jitter);
        });
        assert_eq!(packets.len(), 3_001);
        assert!(
            packets.windows(2).all(|it| it[1].due == it[0].due + period && it[1].at >= it[0].at)
        );
        let delays = packets.iter().map(|it| it.at.0 - it.due.0);
        assert!(delays.clone().any(|it| it < period.0) && delays.max() == Some(jitter.0));
    }
}
