//! A cyclic packet in the core and at the egress gateway: map its cycle, then swap or strip.

use ldn_api::config::Config;
use ldn_api::counters::DropReason;
use ldn_api::net::PortId;

use crate::driver::{Frame, Io};
use crate::facts::{Booked, Booking, Cycle, Outcome, Verdict};
use crate::ways::{Packet, next_ttl};
use crate::wire::label::{self, CycleLabel, Kind};
use crate::wire::service::{ELAPSED_AT, ELAPSED_SIZE, parse_elapsed};
use crate::wire::{ethernet, ip};

#[derive(Clone, Copy)]
struct Joined {
    /// The latest cycle that a packet from the port has joined.
    latest: Cycle,
    /// What `latest` was when the mapping last changed.
    remapped_at: Cycle,
}

pub struct Relay {
    ports: Vec<Joined>,
    /// How many cycles after its arrival a neighbour's packet can rightly be due.
    furthest: i64,
}

const NOTHING: Joined = Joined { latest: Cycle::LONG_AGO, remapped_at: Cycle::LONG_AGO };

impl Relay {
    pub fn new(config: &Config) -> Self {
        // One FIFO is open. The hysteresis can bring a packet in one cycle before its own is free.
        Self { ports: vec![NOTHING; config.ports.len()], furthest: config.queues() as i64 }
    }

    /// A port's mapping has changed.
    pub fn remap(&mut self, port: PortId) {
        let port = &mut self.ports[port.index()];
        port.remapped_at = port.latest;
    }

    /// Forgets the past, because the clock was stepped.
    pub fn restart(&mut self) {
        self.ports.fill(NOTHING);
    }

    /// A packet that is only cyclic.
    #[inline(always)]
    pub fn take(&mut self, packet: &mut Packet<impl Io>, top: CycleLabel) -> Booked {
        stack_of(packet.frame)?;
        let (cycle, late) = self.map(packet, top)?;
        pass_on(packet, top, (cycle, late))
    }

    /// A packet that has a service. Its elapsed time is the time at the opening of the cycle in its
    /// label. So this adds the l of the link, and no moment of sending needs a stamp.
    pub fn take_timed(&mut self, packet: &mut Packet<impl Io>, carried: CycleLabel) -> Verdict {
        let stack = packet.frame.bytes().get(ELAPSED_AT..).filter(|_| !carried.bottom);
        let stack = stack.ok_or(DropReason::Malformed)?;
        let elapsed = parse_elapsed(stack).ok_or(DropReason::Malformed)?;
        let (link, _) = label::parse_link(&stack[ELAPSED_SIZE..]).ok_or(DropReason::Malformed)?;
        let (cycle, late) = self.map(packet, carried)?;
        let ttl = next_ttl(packet.io, carried.ttl, || label::payload(stack))?;
        let peer = &packet.ways.port(packet.port).peer;
        // After a remapping, the packet can be put behind the cycle that it maps to.
        let mapped = cycle.nearest_with(carried.cycle.wrapping_add(peer.offset.unwrap_or(0)));
        let elapsed = i64::from(elapsed) + peer.latency + (cycle - mapped) * packet.now.length;
        let out = packet.ways.out_port(link)?;
        packet.frame.trim_front(label::SIZE);
        let booking = Booking { cycle, arrived: packet.time, late, routed: false };
        packet.relabel_timed(out, booking, elapsed, ttl)
    }

    /// Turns a neighbour's cycle into ours, and says whether the packet counts as late.
    #[inline(always)]
    fn map(&mut self, packet: &Packet<impl Io>, carried: CycleLabel) -> Outcome<(Cycle, bool)> {
        let (peer, port) =
            (&packet.ways.port(packet.port).peer, &mut self.ports[packet.port.index()]);
        let offset = peer.offset.ok_or(DropReason::Unmapped)?;
        let arrival = packet.now.cycle_at(packet.time);
        let mapped = arrival.nearest_with(carried.cycle.wrapping_add(offset));
        let mut late = carried.late | peer.is_late;
        // Where the delay varies, a packet can be quicker than every probe so far.
        if mapped - arrival > self.furthest {
            std::hint::cold_path();
            if mapped - arrival > self.furthest + i64::from(peer.leeway) {
                return Err(DropReason::TooEarly);
            }
            late |= !peer.may_be_early;
        }
        if mapped > port.latest {
            port.latest = mapped;
        }
        // A mapping that has just moved back leads into cycles that the old one already filled.
        // Such a packet goes behind those, as late traffic.
        if mapped <= port.remapped_at {
            std::hint::cold_path();
            return Ok((port.remapped_at, true));
        }
        Ok((mapped, late))
    }
}

/// Something must follow the cycle label. Checking for it first spares the later checks.
#[inline(always)]
fn stack_of(frame: &impl Frame) -> Outcome<&[u8]> {
    let stack = frame.bytes().get(ethernet::HEADER..);
    stack.filter(|stack| stack.len() >= 2 * label::SIZE).ok_or(DropReason::Malformed)
}

/// Sends a packet whose cycle here is known along its path, or by the routes.
#[inline(always)]
pub fn pass_on(
    packet: &mut Packet<impl Io>,
    carried: CycleLabel,
    (cycle, late): (Cycle, bool),
) -> Booked {
    let stack = stack_of(packet.frame)?;
    let ttl = next_ttl(packet.io, carried.ttl, || label::payload(stack))?;
    let (below, ways) = (&stack[label::SIZE..], packet.ways);
    let (way, bottom) = if carried.bottom {
        (ways.routed(&ip::Header::parse(below).ok_or(DropReason::Malformed)?)?, true)
    } else {
        let (link, bottom) = label::parse_link(below).ok_or(DropReason::Malformed)?;
        let way = ways.planned(ways.out_port(link)?)?;
        packet.frame.trim_front(label::SIZE);
        (way, bottom)
    };
    let booking = Booking { cycle, arrived: packet.time, late, routed: way.hop.is_some() };
    packet.relabel(&way, (Kind::Cyclic, booking.label(bottom, ttl)))?;
    Ok((way.port, booking))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixture::{CORE, config, give};

    #[test]
    fn after_a_remapping_no_packet_joins_a_cycle_that_the_old_mapping_filled_unmarked() {
        let mut relay = Relay::new(&config(""));
        let take = |relay: &mut Relay, cycle| {
            let top = CycleLabel { cycle, late: false, bottom: false, ttl: 9 };
            give(&[0, 0xe000_21ff], |packet| relay.take(packet, top).unwrap()).1
        };
        assert_eq!(take(&mut relay, 10), 0xf000_c108);
        relay.remap(CORE);
        assert_eq!([9, 11].map(|it| take(&mut relay, it)), [0xf000_c308, 0xf000_d108]);
    }
}
