//! Whether a packet is within its flow's envelope, within its patience, or beyond both.
//!
//! These are the two buckets of RFC 2697: the patience is refilled only by what spills over from
//! the envelope's. So excess is just what a strict policer would drop, and all that passes fits one
//! bucket as deep as both.

use ldn_api::counters::{DropReason, FlowTraffic};
use ldn_api::units::{Bytes, Nanos, Rate};

use crate::facts::{Outcome, Room, Time};

/// Tokens are bit-nanoseconds a second, which makes the buckets exact in integers.
const TOKENS_PER_BYTE: u64 = 8_000_000_000;
/// Packets that are dropped over less time than this are a burst, and say nothing of a rate.
const LASTING: Time = 250_000_000;
/// For how long after a drop TCP is held to its rate; see [`Patience::ready_at`].
const MEMORY: Time = 10_000_000_000;

fn tokens(bytes: u32) -> u64 {
    u64::from(bytes) * TOKENS_PER_BYTE
}

/// A token bucket that starts full.
#[derive(Clone, Copy, Debug)]
pub struct Bucket {
    tokens: u64,
    refilled: Time,
    rate: u64,
    depth: u64,
}

impl Bucket {
    pub fn new(rate: Rate, depth: Bytes) -> Self {
        let depth = depth.0 * TOKENS_PER_BYTE;
        Self { tokens: depth, refilled: 0, rate: rate.0, depth }
    }

    /// Returns the tokens that found it full.
    #[inline]
    fn refill(&mut self, time: Time) -> u64 {
        // Two workers can deliver slightly out of order.
        let elapsed = (time - self.refilled).max(0);
        self.refilled += elapsed;
        let all = self.tokens.saturating_add((elapsed as u64).saturating_mul(self.rate));
        self.tokens = all.min(self.depth);
        all - self.tokens
    }

    /// Takes `bytes`, or returns false if it has too few.
    #[inline]
    pub fn take(&mut self, bytes: u32, time: Time) -> bool {
        self.refill(time);
        self.tokens.checked_sub(tokens(bytes)).map(|left| self.tokens = left).is_some()
    }

    /// Undoes [`Self::take`].
    pub fn give_back(&mut self, bytes: u32) {
        self.tokens += tokens(bytes);
    }

    /// Goes on where `old` is.
    pub fn inherit(&mut self, old: &Self) {
        (self.tokens, self.refilled) = (old.tokens.min(self.depth), old.refilled);
    }

    /// Forgets the past, because the clock was stepped.
    pub fn restart(&mut self) {
        self.refilled = 0;
    }
}

/// What a flow needs only once it has left its envelope.
#[derive(Clone, Debug, Default)]
pub struct Patience {
    depth: u64,
    /// The tokens that excess has taken.
    debt: u64,
    /// Those that dropped packets would have taken, and when the first of them came.
    refused: u128,
    refused_since: Time,
    /// Until when TCP is held, by how much at most, and whether the packet in hand is of TCP.
    holds_until: Time,
    longest_hold: Time,
    pub is_tcp: bool,
    /// Whether the flow's queue has held excess since it was last empty, and when it will be empty.
    is_behind: bool,
    pub busy_until: Time,
    /// All but `conforming`.
    pub traffic: FlowTraffic,
}

impl Patience {
    pub fn new(depth: Bytes, longest_hold: Nanos) -> Self {
        let longest_hold = longest_hold.0 as Time;
        Self { depth: depth.0 * TOKENS_PER_BYTE, longest_hold, ..Self::default() }
    }

    pub fn is_strict(&self) -> bool {
        self.depth == 0
    }

    /// If so, the envelope's bucket alone decides on the next packet, and its bound holds.
    pub fn is_settled(&self) -> bool {
        self.debt == 0 && self.refused == 0 && !self.is_behind
    }

    /// Returns whether the packet conforms. `room` is the frames that are free for excess. A flow
    /// may owe no more packets than that, so it always leaves others as many frames as it takes.
    pub fn judge(
        &mut self,
        envelope: &mut Bucket,
        (bytes, time): (u32, Time),
        room: Room,
    ) -> Outcome<bool> {
        let spilled = envelope.refill(time);
        let repaid = spilled.min(self.debt);
        self.debt -= repaid;
        self.refused = self.refused.saturating_sub((spilled - repaid).into());
        self.is_behind &= time < self.busy_until;
        let (cost, left) = (tokens(bytes), self.depth - self.debt);
        let verdict = if envelope.take(bytes, time) {
            Ok(true)
        } else if cost > left + envelope.tokens
            || room.is_ok_and(|it| self.debt / cost >= it as u64)
        {
            Err(DropReason::Policed)
        } else {
            room.map(|_| {
                envelope.tokens -= cost.saturating_sub(left);
                self.debt += cost.min(left);
                self.count_excess();
                false
            })
        };
        if verdict.is_err() {
            self.traffic.policed += 1;
            self.refused_since = if self.refused == 0 { time } else { self.refused_since };
            self.refused += u128::from(cost);
            self.holds_until = time + MEMORY;
        }
        self.note_need(envelope, time);
        verdict
    }

    /// When a packet that has just passed may take a place in the reservation.
    ///
    /// That is at once, so that excess drains at the speed of the reservation: at the flow's rate
    /// only the clock tolerance would drain it, and one hiccup would delay every packet for minutes.
    /// But TCP sends as fast as its packets get through, and would lose whole windows and time out.
    /// So once it has overrun its patience, it waits for its tokens and finds its rate by that.
    pub fn ready_at(&mut self, envelope: &Bucket, arrived: Time) -> Time {
        let owed = self.debt.saturating_sub(envelope.tokens);
        if !self.is_tcp || arrived >= self.holds_until || owed == 0 {
            return arrived;
        }
        self.is_behind = true;
        arrived + ((owed / envelope.rate) as Time).min(self.longest_hold)
    }

    pub fn count_excess(&mut self) {
        (self.traffic.excess, self.is_behind) = (self.traffic.excess + 1, true);
    }

    /// Notes the declaration that would have covered every packet so far.
    fn note_need(&mut self, envelope: &Bucket, time: Time) {
        let lacking = u128::from(envelope.depth - envelope.tokens + self.debt) + self.refused;
        let burst = lacking.div_ceil(TOKENS_PER_BYTE.into()) as u64;
        if lacking <= envelope.depth.into() || burst <= self.traffic.needed_burst_bytes {
            return;
        }
        self.traffic.needed_burst_bytes = burst;
        if let lasted @ LASTING.. = time - self.refused_since
            && self.refused > 0
        {
            self.traffic.needed_rate_bps = envelope.rate + (self.refused / lasted as u128) as u64;
        }
    }

    /// Whether a packet that waits this long is late. Only excess can make it so: a flow that is
    /// being moved waits longer too, but gains as much on its new path.
    pub fn is_late(&mut self, wait: Time, bound: Nanos) -> bool {
        let is_late = self.is_behind && wait > bound.0 as Time;
        self.traffic.late += u64::from(is_late);
        is_late
    }

    /// Goes on where `old` is. What a declaration lacked says nothing of the next one.
    pub fn inherit(&mut self, old: &Self) {
        *self = Self { depth: self.depth, debt: old.debt.min(self.depth), refused: 0, ..*old };
        (self.traffic.needed_burst_bytes, self.traffic.needed_rate_bps) = (0, 0);
    }

    /// Forgets the past, because the clock was stepped.
    pub fn restart(&mut self) {
        (self.refused, self.busy_until, self.holds_until) = (0, 0, 0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    /// Packets of 100 bytes at this rate are 1,000 ns apart.
    const RATE: Rate = Rate(800_000_000);
    const ROOM: Room = Ok(1_000);

    proptest! {
        #[test]
        fn a_packet_is_dropped_just_when_one_bucket_as_deep_as_both_would(
            (burst, depth) in (100..500u64, 0..2_000u64),
            packets in prop::collection::vec((0..1_500i64, 20..=100u32), 1..400),
        ) {
            let (mut envelope, mut patience) = (Bucket::new(RATE, Bytes(burst)), Patience::new(Bytes(depth), Nanos::SECOND));
            let (mut both, mut time, mut arrivals) = (Bucket::new(RATE, Bytes(burst + depth)), 0, Vec::new());
            for (pause, bytes) in packets {
                time += pause * pause / 1_500;
                let verdict = patience.judge(&mut envelope, (bytes, time), ROOM);
                prop_assert_eq!(verdict.is_ok(), both.take(bytes, time));
                prop_assert!(depth > 0 || verdict != Ok(false));
                arrivals.push((bytes, time));
            }
            let covers = |burst| {
                let mut strict = Bucket::new(RATE, Bytes(burst));
                arrivals.iter().all(|&(bytes, time)| strict.take(bytes, time))
            };
            match patience.traffic.needed_burst_bytes {
                0 => prop_assert!(covers(burst)),
                needed => prop_assert!(covers(needed) && !covers(needed - 1)),
            }
        }
    }

    #[test]
    fn after_one_hiccup_the_packets_conform_again() {
        let (mut envelope, mut patience) =
            (Bucket::new(RATE, Bytes(100)), Patience::new(Bytes(5_000), Nanos::SECOND));
        for number in 0..1_000 {
            let time = if (100..120).contains(&number) { 120_000 } else { number * 1_000 };
            patience.judge(&mut envelope, (100, time), ROOM).unwrap();
        }
        assert_eq!((patience.traffic.excess, patience.traffic.needed_burst_bytes), (20, 2_100));
    }

    #[test]
    fn a_sender_that_is_policed_for_long_shows_its_rate() {
        let (mut envelope, mut patience) =
            (Bucket::new(RATE, Bytes(100)), Patience::new(Bytes(5_000), Nanos::SECOND));
        (0..1_000_000).for_each(|n| _ = patience.judge(&mut envelope, (100, n * 400), ROOM));
        let ratio = patience.traffic.needed_rate_bps as f64 / RATE.0 as f64;
        assert!((2.499..2.501).contains(&ratio), "{ratio}");
    }
}
