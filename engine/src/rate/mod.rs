//! The way of a packet of the rate class. It carries its path, like a cyclic one, and its top label
//! names its reservation on each out-port.

mod fair;

pub use fair::FairQueue;
use ldn_api::bounds;
use ldn_api::counters::DropReason;
use ldn_api::flow::{Shaping, stack_words};
use ldn_api::net::PortId;
use ldn_api::units::{Bytes, Nanos, Rate};

use crate::driver::{Frame, Io};
use crate::engine::Engine;
use crate::facts::{FlowId, Onward, Time, Verdict};
use crate::meter::Bucket;
use crate::ways::next_ttl;
use crate::wire::ethernet;
use crate::wire::label::{self, CycleLabel, Kind};

/// What an ingress gateway keeps for a flow of the rate class.
///
/// Its bound is its wait for a server of its least reserved rate, plus what the hops add whatever
/// it sends. So a model of that server tells which packets excess puts beyond the bound.
#[derive(Clone, Debug)]
pub struct Reserved {
    label: u16,
    peak: Option<Bucket>,
    /// The server's rate in charged bytes, when it is next idle, and the envelope's longest wait.
    rate: Rate,
    idle_at: Time,
    delay: Nanos,
}

impl Reserved {
    pub fn new(label: u16, rates: &[Rate], ports: usize, shaping: &Shaping) -> Self {
        let bounds::Envelope { rate: long_run, max_packet, min_packet, .. } = shaping.envelope;
        let wire = bounds::packet_wire_bytes(min_packet, stack_words(ports, false));
        let least = rates.iter().min().map_or(0, |it| it.0.saturating_mul(min_packet.0) / wire.0);
        let rate = long_run.max(Rate(least));
        // A burst at a limited peak is partly served while it still arrives.
        let rest = max_packet * (shaping.envelope.burst_packets() - 1);
        let waiting = shaping.peak.map_or(rest.0, |peak| {
            let gained = u128::from(rest.0) * u128::from(peak.0.saturating_sub(rate.0));
            (gained / u128::from(peak.0 - long_run.0).max(1)) as u64
        });
        Self {
            label,
            peak: shaping.peak.map(|peak| Bucket::new(peak, max_packet)),
            rate,
            idle_at: 0,
            delay: rate.time_for(max_packet + Bytes(waiting)),
        }
    }

    /// Forgets the past, because the clock was stepped.
    pub fn restart(&mut self) {
        self.peak.iter_mut().for_each(Bucket::restart);
        self.idle_at = 0;
    }
}

impl<F: Frame> Engine<F> {
    /// Sets a label's rate on a port, in that port's worker, or with `None` ends the reservation.
    /// A port that has no scheduler takes the `spare` one, and a port that no longer needs one
    /// gives it up. Returns what the caller must free.
    pub fn reserve(
        &mut self,
        io: &mut impl Io<Frame = F>,
        (port, label): (PortId, u16),
        rate: Option<Rate>,
        spare: Option<Box<FairQueue>>,
    ) -> Option<Box<FairQueue>> {
        self.ports[port.index()].egress.reserve(label, rate, spare, &mut self.store, io)
    }

    /// The ingress gateway: the leaky buckets, and the labels.
    pub(crate) fn admit_rate(
        &mut self,
        io: &mut impl Io,
        flow: FlowId,
        reserved: &mut Reserved,
        arrived: Time,
        frame: &mut F,
    ) -> Verdict {
        let flow = self.flows.get_mut(flow).ok_or(DropReason::UnknownFlow)?;
        let before = flow.conforming();
        let (charge, ttl) = flow.police_ip(io, frame, arrived, self.store.unclaimed())?;
        if flow.conforming() > before
            && reserved.peak.as_mut().is_some_and(|peak| !peak.take(charge, arrived))
        {
            flow.demote(charge)?;
        }
        let service = reserved.rate.time_for(Bytes(charge.into()));
        reserved.idle_at = reserved.idle_at.max(arrived) + service.0 as i64;
        let late = flow.is_late(arrived, reserved.idle_at, reserved.delay);
        let tables = &self.ways;
        let way = tables.planned(flow.port.ok_or(DropReason::NoRoute)?)?;
        let top = CycleLabel { cycle: reserved.label, late, bottom: flow.links().is_empty(), ttl };
        tables.label(io, frame, &way, (Kind::Rate, top), flow.links())?;
        Ok((way.port, Onward::Rate(top)))
    }

    /// The core and the egress gateway: pop a link label.
    pub(crate) fn relay_rate(
        &self,
        io: &mut impl Io,
        port: PortId,
        carried: CycleLabel,
        frame: &mut F,
    ) -> Verdict {
        let stack = &frame.bytes()[ethernet::HEADER..];
        let link = label::parse_link(&stack[label::SIZE..]).filter(|_| !carried.bottom);
        let (link, bottom) = link.ok_or(DropReason::Malformed)?;
        let top = CycleLabel {
            bottom,
            late: carried.late | self.ways.port(port).peer.is_longer,
            ttl: next_ttl(io, carried.ttl, || label::payload(stack))?,
            ..carried
        };
        let tables = &self.ways;
        let way = tables.planned(tables.out_port(link)?)?;
        frame.trim_front(label::SIZE);
        tables.relabel(io, frame, &way, (Kind::Rate, top))?;
        Ok((way.port, Onward::Rate(top)))
    }
}
