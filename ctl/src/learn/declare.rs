//! From what a stream did to what its flow declares.
//!
//! The rate comes first, and is one that the sender should keep after the capture too. The burst
//! is then the smallest that covers the capture at that rate. Both get some room.

use ldn_api::bounds::Envelope;
use ldn_api::flow::Pacing;
use ldn_api::limits;
use ldn_api::units::{Bytes, Nanos, Rate};
use serde::Serialize;

use super::curve::Curve;
use super::kind::Kind;
use super::reason::Reason;
use super::stream::Stream;

const SECOND: f64 = 1e9;
/// Fewer packets than this give no flow.
const FEWEST: u64 = 5;
/// What a sender keeps up for a second and this many packets is its rate. Less is a burst.
const SUSTAINED_PACKETS: f64 = 16.0;
/// A periodic sender's clock can differ from the capturing host's by far less than this.
const PERIOD_ROOM: f64 = 0.005;
/// For any other rate, and for every burst.
const ROOM: f64 = 1.25;
/// Sizes that vary get a tenth more, but not beyond what fits a core link of the usual MTU.
const ROOMY_BYTES: usize = 1_400;
/// After an event, GOOSE repeats its frame within milliseconds, at growing intervals.
pub const GOOSE_GAP: Nanos = Nanos(2_000_000);
pub const GOOSE_BURST: u64 = 4;
/// Its counters and its values take more bytes as they grow.
const GOOSE_BYTES: usize = 16;
const SLOWEST: Rate = Rate(100);
/// The cycle at which two declarations are compared: the one that `init` writes.
const USUAL_CYCLE: Nanos = Nanos(200_000);

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Declaration {
    #[serde(rename = "period_ns", skip_serializing_if = "Option::is_none")]
    pub period: Option<Nanos>,
    /// With a period, it is the rate that this stands for.
    #[serde(rename = "rate_bps")]
    pub rate: Rate,
    #[serde(rename = "burst_bytes")]
    pub burst: Bytes,
    #[serde(rename = "max_packet_bytes")]
    pub max_packet: Bytes,
    #[serde(rename = "min_packet_bytes", skip_serializing_if = "Option::is_none")]
    pub min_packet: Option<Bytes>,
}

impl Declaration {
    pub fn envelope(&self) -> Envelope {
        let Self { rate, burst, max_packet, min_packet, .. } = *self;
        Envelope { rate, burst, max_packet, min_packet: min_packet.unwrap_or(max_packet) }
    }

    /// What it reserves if a whole burst goes in one cycle.
    fn cost(&self) -> Bytes {
        let envelope = self.envelope();
        envelope.reservation(envelope.burst_packets().max(envelope.least_per_cycle(USUAL_CYCLE)), 2)
    }

    /// Gives it the burst for its rate. One unit of `curve` is charged as `unit` bytes.
    fn covering(mut self, curve: &Curve, unit: u64) -> Self {
        let needed = curve.burst(self.rate.0 as f64 / (8.0 * SECOND * unit as f64)) * unit as f64;
        // A gateway rounds a burst up to whole largest packets anyway.
        self.burst = self.max_packet * (needed * ROOM / self.max_packet.0 as f64).ceil() as u64;
        self
    }
}

/// To three digits, as people write a quantity.
fn rounded(value: f64, round: fn(f64) -> f64) -> u64 {
    let step = 10f64.powf((value.log10().floor() - 2.0).max(0.0));
    (round(value / step) * step) as u64
}

/// The period to declare for a sender whose packets are so many nanoseconds apart.
pub fn with_room(period: f64) -> Nanos {
    Nanos(rounded(period / (1.0 + PERIOD_ROOM), f64::floor))
}

pub fn rate(bytes_a_nanosecond: f64) -> Rate {
    Rate(rounded(bytes_a_nanosecond * 8.0 * SECOND, f64::ceil)).max(SLOWEST)
}

/// The rate of the stream's busiest stretch, so that a pause does not lower it.
fn sustained(stream: &Stream, curve: &Curve, total: u64) -> f64 {
    let long = stream.by_packets.time_for(SUSTAINED_PACKETS).max(SECOND);
    let mean = total as f64 / stream.packets as f64 / stream.mean_gap();
    curve.rate_over(long.min(stream.span / 2.0)).max(mean)
}

/// The time between a periodic stream's packets. It errs on the short side.
fn period(stream: &Stream) -> Option<f64> {
    let busiest = 1.0 / sustained(stream, &stream.by_packets, stream.packets);
    let is_near = |gap: f64, share: f64| (gap / busiest - 1.0).abs() < share;
    let steady = stream.steady_time / stream.steady_gaps as f64;
    let bunch = stream.by_packets.burst(1.0 / busiest);
    // Its gaps are even, but for pauses and losses.
    let is_even = stream.steady_gaps * 3 >= (stream.packets - 2) * 2 && is_near(steady, 0.1);
    // Or it keeps its count, and some jitter or the capturing card has bunched its packets.
    let keeps_count = stream.by_bytes.is_none()
        && is_near(stream.mean_gap(), 0.02)
        && bunch <= (stream.packets as f64 / 50.0).min(8.0);
    // The first and the last packet may each be off by as much as any other.
    let doubt = (bunch - 1.0) / stream.packets as f64;
    let seen = if is_even { steady.min(busiest) } else { busiest };
    (is_even || keeps_count).then_some(seen / (1.0 + doubt))
}

fn max_packet(stream: &Stream, kind: Kind) -> Bytes {
    let largest = stream.largest;
    let roomy = match kind {
        Kind::Goose => largest + GOOSE_BYTES.max(largest / 10),
        _ if stream.smallest < largest => largest + largest / 10,
        _ => largest,
    };
    // An Ethernet frame that is too large is lost, so GOOSE always has some room.
    let least = largest + if kind == Kind::Goose { GOOSE_BYTES } else { 0 };
    Bytes((roomy.min(ROOMY_BYTES).max(least) as u64).min(limits::PACKET_BYTES))
}

pub fn declare(stream: &Stream, kind: Kind) -> Result<Declaration, Reason> {
    let max_packet = max_packet(stream, kind);
    let at =
        |rate| Declaration { period: None, rate, burst: max_packet, max_packet, min_packet: None };
    let charge_all = |it: Declaration| it.covering(&stream.by_packets, max_packet.0);
    let has_rate = stream.packets >= FEWEST && stream.span > 0.0;
    let packet_rate = || sustained(stream, &stream.by_packets, stream.packets) * ROOM;
    let declaration = if kind == Kind::Goose {
        let packets = if has_rate { packet_rate() } else { 0.0 }.max(1.0 / GOOSE_GAP.0 as f64);
        let seen = charge_all(at(rate(packets * max_packet.0 as f64)));
        Declaration { burst: seen.burst.max(max_packet * GOOSE_BURST), ..seen }
    } else if has_rate {
        let period = period(stream).map(with_room);
        let periodic = period.and_then(|period| {
            let mut pacing = Pacing::default();
            pacing.period = Some(period);
            let (rate, _) = pacing.resolve(max_packet).ok()?;
            (rate >= SLOWEST).then_some(Declaration { period: Some(period), ..at(rate) })
        });
        let plain =
            charge_all(periodic.unwrap_or_else(|| at(rate(packet_rate() * max_packet.0 as f64))));
        let by_size = stream.by_bytes.as_ref().map(|curve| {
            let rate = rate(sustained(stream, curve, stream.bytes) * ROOM);
            let min_packet = Some(Bytes(stream.smallest as u64));
            Declaration { min_packet, ..at(rate) }.covering(curve, 1)
        });
        by_size.filter(|it| it.cost() < plain.cost()).unwrap_or(plain)
    } else {
        return Err(if stream.packets < FEWEST { Reason::TooFew } else { Reason::NoRate });
    };
    declaration.envelope().check().map(|()| declaration).map_err(|_| Reason::NoRate)
}
