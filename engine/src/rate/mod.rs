//! The way of a packet of the rate class. It carries its path, like a cyclic one, and its top label
//! names its reservation on each out-port.

mod fair;

pub use fair::FairQueue;
use ldn_api::bounds;
use ldn_api::counters::DropReason;
use ldn_api::flow::{Shaping, stack_words};
use ldn_api::units::{Bytes, Nanos, Rate};

use crate::driver::{Frame, Io};
use crate::facts::{Onward, Outcome, Room, Time, Verdict};
use crate::meter::{Bucket, Policer};
use crate::ways::{Packet, next_ttl};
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

    /// The ingress gateway's leaky buckets. Returns the top label.
    pub fn police(
        &mut self,
        packet: &mut Packet<impl Io>,
        policer: &mut Policer,
        room: Room,
    ) -> Outcome<CycleLabel> {
        let (before, arrived) = (policer.conforming(), packet.time);
        let (charge, ttl) = policer.police_ip(packet, room)?;
        if policer.conforming() > before
            && self.peak.as_mut().is_some_and(|peak| !peak.take(charge, arrived))
        {
            policer.demote(charge)?;
        }
        let service = self.rate.time_for(Bytes(charge.into()));
        self.idle_at = self.idle_at.max(arrived) + service.0 as i64;
        let late = policer.is_late(arrived, self.idle_at, self.delay);
        Ok(CycleLabel { cycle: self.label, late, bottom: false, ttl })
    }
}

/// The core and the egress gateway: pop a link label.
pub fn relay(packet: &mut Packet<impl Io>, carried: CycleLabel) -> Verdict {
    let stack = &packet.frame.bytes()[ethernet::HEADER..];
    let link = label::parse_link(&stack[label::SIZE..]).filter(|_| !carried.bottom);
    let (link, bottom) = link.ok_or(DropReason::Malformed)?;
    let late = carried.late | packet.ways.port(packet.port).peer.is_longer;
    let ttl = next_ttl(packet.io, carried.ttl, || label::payload(stack))?;
    let top = CycleLabel { bottom, late, ttl, ..carried };
    let way = packet.ways.planned(packet.ways.out_port(link)?)?;
    packet.frame.trim_front(label::SIZE);
    packet.relabel(&way, (Kind::Rate, top))?;
    Ok((way.port, Onward::Rate(top)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixture::give;

    #[test]
    fn the_core_keeps_the_reservations_label_and_needs_a_path() {
        let top = |bottom| CycleLabel { cycle: 7, late: false, bottom, ttl: 9 };
        let relayed = |bottom| give(&[0, 0xe000_21ff], |packet| relay(packet, top(bottom)).err());
        assert_eq!(
            [false, true].map(relayed),
            [(None, 0xf000_7908), (Some(DropReason::Malformed), 0)]
        );
    }
}
