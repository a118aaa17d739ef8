//! When a flow's packets are sent. The lab and the simulator use the same schedule.
//!
//! A pattern proposes times, and a token bucket has the last word. The bucket is charged when a
//! packet has really gone, so a sender that stalls cannot exceed its envelope to catch up.

use fastrand::Rng;
use ldn_api::units::{Bytes, Nanos, Rate};

use crate::scenario::{Flow, Pattern, Scenario};

pub struct Pacer {
    flow: Flow,
    rng: Rng,
    rate: Rate,
    left: u64,
    /// When the bucket will be full again.
    full_at: Nanos,
    /// Where the pattern would be if it kept exactly to the rate.
    nominal: Nanos,
    burst_at: Nanos,
    burst_left: u64,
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
        let (flow, left) = (flow.clone(), scenario.packets(flow));
        Self {
            flow,
            rng,
            rate,
            left,
            full_at: start,
            nominal: start + Nanos(phase),
            burst_at: start,
            burst_left: 0,
        }
    }

    /// The bytes that the gateway charges for a payload.
    fn charge(&self, payload: Bytes) -> Bytes {
        self.flow.packet(payload.max(self.flow.min_payload.unwrap_or(self.flow.payload)))
    }

    /// The earliest time for the next packet, and its payload. Report it with [`Self::sent`].
    pub fn next(&mut self) -> Option<(Nanos, Bytes)> {
        self.left = self.left.checked_sub(1)?;
        if self.burst_left == 0 {
            self.plan_burst();
        }
        self.burst_left -= 1;
        let Flow { payload: largest, min_payload, burst, .. } = self.flow;
        let payload = min_payload.map_or(largest, |least| match self.rng.u8(..4) {
            0 => least,
            1 => largest,
            _ => Bytes(self.rng.u64(least.0..=largest.0)),
        });
        let spare = Bytes((self.flow.packet(largest) * burst).0 - self.charge(payload).0);
        // Rounded against the sender.
        let allowed = self.full_at.0.saturating_sub(self.rate.time_for(spare).0.saturating_sub(1));
        Some((self.burst_at.max(Nanos(allowed)), payload))
    }

    fn plan_burst(&mut self) {
        let Flow { burst, pattern, payload, .. } = self.flow;
        let spacing = self.rate.time_for(self.flow.packet(payload));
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

    /// `when` is no earlier than the packet's arrival at the gateway.
    pub fn sent(&mut self, when: Nanos, payload: Bytes) {
        self.full_at = self.full_at.max(when) + self.rate.time_for(self.charge(payload));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::scenario::Overrides;

    #[test]
    fn a_sender_keeps_to_its_envelope_after_a_stall() {
        let scenario = Scenario::load(
            "line",
            Overrides { duration: Some(Nanos::SECOND), ..Default::default() },
        )
        .unwrap();
        let mut pacer = Pacer::new(&scenario, &scenario.flows[0], Nanos(0), 7);
        let mut times: Vec<u64> = Vec::new();
        while let Some((at, payload)) = pacer.next() {
            let stall = if times.len() % 100 == 50 { 50_000_000 } else { 0 };
            let now = at.0.max(times.last().copied().unwrap_or(0)) + stall;
            pacer.sent(Nanos(now), payload);
            times.push(now);
        }
        assert_eq!(times.len(), 1_000);
        for (i, first) in times.iter().enumerate() {
            for (count, last) in (1..).zip(&times[i..]) {
                assert!(count <= 4 + (last - first) / 1_000_000);
            }
        }
    }
}
