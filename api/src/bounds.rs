//! The latency and jitter that a flow is promised. `docs/how-it-works.md` derives the formulas.

use crate::limits;
use crate::source::{Invalid, require};
use crate::units::{Bytes, Nanos, Rate, Share, saturate};

/// Bytes in one label.
pub const LABEL_BYTES: u64 = 4;

/// The bytes of line time that a frame takes: padding, checksum, preamble and gap included.
/// `frame` counts from the destination address to the end of the payload.
#[inline]
pub const fn wire_bytes(frame: u64) -> u64 {
    if frame < 60 { 60 + 24 } else { frame.saturating_add(24) }
}

/// The bytes of line time that an IP packet takes under `labels` labels.
pub fn packet_wire_bytes(packet: Bytes, labels: usize) -> Bytes {
    Bytes(wire_bytes((packet + Bytes(14 + LABEL_BYTES * labels as u64)).0))
}

/// What a flow may send: at most `burst + rate·t` bytes of IP packets in any time t.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Envelope {
    /// The long-run rate.
    pub rate: Rate,
    /// Rounded up to whole largest packets.
    pub burst: Bytes,
    /// No packet is larger.
    pub max_packet: Bytes,
    /// Smaller packets are charged as this size (RFC 2212's minimum policed unit).
    pub min_packet: Bytes,
}

impl Envelope {
    /// Refuses sizes and rates that are out of range.
    pub fn check(&self) -> Result<(), Invalid> {
        let Self { rate, burst, max_packet, min_packet } = *self;
        require((20..=limits::PACKET_BYTES).contains(&max_packet.0), "max_packet", || {
            format!(
                "max_packet is a whole IP packet or frame; give 20B to {}B",
                limits::PACKET_BYTES
            )
        })?;
        require((20..=max_packet.0).contains(&min_packet.0), "min_packet", || {
            format!(
                "min_packet is a whole IP packet or frame; give 20B to max_packet, {}B",
                max_packet.0
            )
        })?;
        require((8..=1_000_000_000_000).contains(&rate.0), "rate", || {
            format!("a rate of {rate} is out of range; give 8bps to 1000Gbps")
        })?;
        require((max_packet.0..=1_000_000_000).contains(&burst.0), "burst", || {
            format!("a burst of {burst} is out of range; give max_packet ({max_packet}) to 1000MB")
        })
    }

    /// The burst in largest packets: k.
    pub fn burst_packets(&self) -> u64 {
        self.burst.0.div_ceil(self.max_packet.0.max(1)).max(1)
    }

    /// The fewest largest packets a cycle that keep up with the rate: the least m with m·p ≥ T.
    pub fn least_per_cycle(&self, cycle: Nanos) -> u64 {
        let bits = u128::from(self.rate.0) * u128::from(cycle.0);
        let packet = u128::from(self.max_packet.0.max(1)) * 8 * u128::from(Nanos::SECOND.0);
        saturate(bits.div_ceil(packet)).max(1)
    }

    /// The longest wait for the opening of a packet's cycle, with `per_cycle` packets reserved:
    /// `max(n·T, (n + 1)·T − (n·m + 1 − k)·p)`.
    ///
    /// The second term is the first packet that spills into cycle n + 1 because it arrived while
    /// the burst was draining. Where a smallest packet is declared, that packet can be a small
    /// one, so it takes the place of the 1.
    pub fn shaping_delay(&self, per_cycle: u64, cycle: Nanos) -> Nanos {
        let (k, m) = (self.burst_packets(), per_cycle.max(1));
        let n = k.div_ceil(m);
        let needed = self.max_packet * (n.saturating_mul(m) - k) + self.min_packet;
        let bits = u128::from(needed.0) * 8 * u128::from(Nanos::SECOND.0);
        let arrival = saturate(bits / u128::from(self.rate.0.max(1)));
        cycle * n + Nanos(cycle.0.saturating_sub(arrival))
    }

    /// The most line time, in bytes, that the flow takes in a cycle.
    ///
    /// The shaper adds packets to a cycle while fewer than `per_cycle` largest packets' worth are
    /// in it. With mixed sizes the last one can overshoot, and small ones bring more headers.
    pub fn reservation(&self, per_cycle: u64, labels: usize) -> Bytes {
        self.reservation_with(per_cycle, |packet| packet_wire_bytes(packet, labels))
    }

    /// The same, where `wire` gives the line time of a packet.
    pub fn reservation_with(&self, per_cycle: u64, wire: impl Fn(Bytes) -> Bytes) -> Bytes {
        if self.min_packet >= self.max_packet {
            return wire(self.max_packet) * per_cycle;
        }
        let quota = self.max_packet * per_cycle;
        let overhead = wire(self.min_packet).0 - self.min_packet.0;
        let packets = quota.0.div_ceil(self.min_packet.0.max(1));
        quota + Bytes(self.max_packet.0 - 1) + Bytes(overhead) * packets
    }

    /// The most largest packets that the sender can put into one cycle's length of time.
    pub fn unshaped_per_cycle(&self, cycle: Nanos) -> u64 {
        self.burst_packets().saturating_add(self.least_per_cycle(cycle))
    }
}

/// The longest τ: the wait between the end of a neighbour's cycle and the opening of ours.
pub fn worst_wait(cycle: Nanos, margin: Nanos, hysteresis: Nanos) -> Nanos {
    margin + cycle + hysteresis
}

/// What one link between two routers costs: `l = d + τ + T`.
pub fn link_latency(delay: Nanos, wait: Nanos, cycle: Nanos) -> Nanos {
    delay + wait + cycle
}

/// How far two measurements of a phase or a round trip can differ on a clean link. Software time
/// stamps are no better than 5 µs, however short the cycle.
pub fn probe_tolerance(hysteresis: Nanos) -> Nanos {
    Nanos((hysteresis.0 / 3).max(5_000))
}

/// The time into a cycle by which an aligned port has sent its punctual cyclic packets: a probe,
/// and then all of its `share`, planned and routed.
pub fn cyclic_span(rate: Rate, share: Share, cycle: Nanos) -> Nanos {
    rate.time_for(share.of(rate.bytes_in(cycle)) + PROBE_BYTES).min(cycle)
}

/// Between aligned routers, what is sent in cycle n leaves the next router in cycle n + shift, and
/// `l = shift·T`. `span` is the sender's [`cyclic_span`]. The receiver's hysteresis is the guard for
/// the error of the clocks.
pub fn shift(delay: Nanos, span: Nanos, margin: Nanos, hysteresis: Nanos, cycle: Nanos) -> u64 {
    (delay + span + margin + hysteresis).0.div_ceil(cycle.0.max(1)).max(1)
}

/// From entering the ingress gateway to leaving the egress gateway: `shaping + Σ l + T`.
pub fn latency(shaping: Nanos, links: Nanos, cycle: Nanos) -> Nanos {
    shaping + links + cycle
}

/// The widest spread between the latencies of a flow's packets: `shaping + T`.
pub fn jitter(shaping: Nanos, cycle: Nanos) -> Nanos {
    shaping + cycle
}

/// The longest that a packet of constant latency waits for the other cyclic packets on its edge
/// port, its own time on the wire included. That is its jitter, and it is less than a cycle.
pub fn collisions(reserved: Bytes, rate: Rate) -> Nanos {
    rate.time_for(reserved)
}

/// Network control goes ahead of the lower classes with one part in this many of a port's rate.
pub const CONTROL_PARTS: u64 = 50;
/// Of that, one part in this many of the rate is for time-stamped packets, which pass the gates by.
pub const BYPASS_PARTS: u64 = 1_000;
/// The line time of the largest probe. A port sends at most one a millisecond.
const PROBE_BYTES: Bytes =
    Bytes(wire_bytes(14 + 61 + limits::NAME_BYTES as u64 + 6 + 5 * limits::PORTS as u64));

/// What a port guarantees the rate class as a whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct LeftOver {
    /// Of line time.
    pub rate: Rate,
    /// What takes the place of `L / w + n` in a rate flow's delay.
    pub latency: Nanos,
}

/// What is left once the cyclic class has its `share`, probes and network control have theirs, and
/// the end of each cycle is too short for a whole frame.
///
/// A packet can find the rest of its cycle given away, and the start of the next taken by the
/// cyclic class. It can also wait for a probe, a frame of network control and one of its own class.
pub fn left_over(rate: Rate, share: Share, cycle: Nanos, mtu: Bytes) -> LeftOver {
    let (all, frame) = (rate.bytes_in(cycle), packet_wire_bytes(mtu, 2));
    let probes = (PROBE_BYTES * cycle.0.min(1_000_000)).0.div_ceil(1_000_000);
    let usable =
        all.0.saturating_sub(share.of(all).0 + frame.0 + all.0.div_ceil(CONTROL_PARTS) + probes);
    let left = Rate(saturate(u128::from(usable) * 8_000_000_000 / u128::from(cycle.0.max(1))));
    let held = rate.time_for(Bytes(all.0 - usable));
    LeftOver { rate: left, latency: cycle + held + left.time_for(frame * 2 + PROBE_BYTES) }
}

#[cfg(test)]
mod tests {
    use super::*;

    const T: Nanos = Nanos(300_000);

    /// Packets of 1,000 bytes, `spacing_us` apart, in bursts of `k`.
    fn envelope(k: u64, spacing_us: u64) -> Envelope {
        let size = Bytes(1_000);
        let rate = Rate(8_000_000_000 / spacing_us);
        Envelope { rate, burst: size * k, max_packet: size, min_packet: size }
    }

    #[test]
    fn packets_that_arrive_while_a_burst_drains_wait_longer_than_the_burst() {
        assert_eq!(envelope(3, 100).shaping_delay(3, T), Nanos(500_000));
    }

    #[test]
    fn a_slow_flow_that_needs_no_spreading_has_a_jitter_of_two_cycles() {
        assert_eq!(jitter(envelope(4, 1_000).shaping_delay(4, T), T), T * 2);
    }

    #[test]
    fn a_burst_is_spread_over_whole_cycles() {
        assert_eq!(envelope(5, 1_000).shaping_delay(2, T), T * 3);
    }

    #[test]
    fn the_least_reservation_keeps_up_with_the_rate() {
        assert_eq!(envelope(1, 100).least_per_cycle(T), 3);
        assert_eq!(envelope(1, 100).least_per_cycle(Nanos(300_001)), 4);
    }

    #[test]
    fn a_reservation_counts_framing_labels_and_padding() {
        assert_eq!(packet_wire_bytes(Bytes(1_500), 0), Bytes(1_538));
        assert_eq!(packet_wire_bytes(Bytes(28), 1), Bytes(84));
        assert_eq!(envelope(1, 100).reservation(3, 4), Bytes(3 * 1_054));
    }
}
