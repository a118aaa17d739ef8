//! The way of a packet of the deadline class, after DDR. It carries what is left of its budget, and
//! each router sends it to the next hop that it expects to be fastest.
//!
//! It also carries the last router's distance from its destination, which must fall at every hop.
//! So it passes no router twice, even while routers disagree about the topology.

mod markov;
mod table;
mod urgent;

use ldn_api::config::Role;
use ldn_api::counters::DropReason;
use ldn_api::net::PortId;
use ldn_api::units::Nanos;
pub use table::DeadlineTable;
pub use urgent::Urgent;

use crate::driver::{Frame, Io};
use crate::facts::{Onward, Time, Verdict};
use crate::ways::{Packet, Ways, next_ttl};
use crate::wire::budget::Budget;
use crate::wire::label::{self, CycleLabel, Kind};
use crate::wire::{ethernet, ip, queues};

const STACK: usize = label::SIZE + Budget::SIZE;
const _: () = assert!(STACK == ldn_api::flow::DEADLINE_WORDS * label::SIZE);

/// What an ingress gateway keeps for a flow.
#[derive(Clone, Copy, Debug)]
pub struct Allowance {
    pub budget: Nanos,
    /// Its egress gateway, unless each packet's address says.
    pub to: Option<u32>,
}

/// For each port, the nanoseconds that its queue of this class takes to drain.
type Backlog<'a> = &'a dyn Fn(PortId) -> i64;

#[derive(Default)]
pub struct Steering {
    table: Option<Box<DeadlineTable>>,
}

impl Steering {
    pub fn set_table(&mut self, table: Option<Box<DeadlineTable>>) -> Option<Box<DeadlineTable>> {
        std::mem::replace(&mut self.table, table)
    }

    /// The ingress gateway: find the egress gateway.
    pub fn admit(
        &self,
        packet: &mut Packet<impl Io>,
        (flow, ttl): (Allowance, u8),
        backlog: Backlog,
    ) -> Verdict {
        let home = || {
            self.table.as_ref()?.home_of(ip::Header::of_frame(packet.frame.bytes())?.destination())
        };
        let to = flow.to.or_else(home).ok_or(DropReason::NoRoute)?;
        packet.grow(STACK)?;
        let due = packet.time + flow.budget.0 as i64;
        self.steer(packet, (Budget { left: 0, to, distance: u32::MAX }, ttl, due), backlog)
    }

    /// The core and the egress gateway: take off what the link has spent.
    pub fn relay(
        &self,
        packet: &mut Packet<impl Io>,
        top: CycleLabel,
        backlog: Backlog,
    ) -> Verdict {
        let stack = &packet.frame.bytes()[ethernet::HEADER..];
        let budget = Budget::parse(&stack[label::SIZE..]).filter(|_| !top.bottom);
        let budget = budget.ok_or(DropReason::Malformed)?;
        let ttl = next_ttl(packet.io, top.ttl, || stack.get(STACK..))?;
        let left = i64::from(budget.left).min(ldn_api::limits::ELAPSED.0 as i64);
        let due = packet.time + left - packet.ways.port(packet.port).peer.delay;
        self.steer(packet, (budget, ttl, due), backlog)
    }

    fn steer(
        &self,
        packet: &mut Packet<impl Io>,
        (budget, ttl, due): (Budget, u8, Time),
        backlog: Backlog,
    ) -> Verdict {
        let (table, ways) = (self.table.as_deref().ok_or(DropReason::NoRoute)?, packet.ways);
        let top = CycleLabel { cycle: 0, late: false, bottom: false, ttl };
        let destination = table.destinations.get(&budget.to).ok_or(DropReason::NoRoute)?;
        // No LDN neighbour is nearer: it is this router, or a plain one behind an edge port.
        if destination.choices.is_empty() {
            packet.frame.trim_front(STACK);
            let header = ip::Header::parse(&packet.frame.bytes()[ethernet::HEADER..])
                .ok_or(DropReason::Malformed)?;
            let way = Some(ways.routed(&header)?)
                .filter(|way| way.role == Role::Edge)
                .ok_or(DropReason::NoRoute)?;
            return packet
                .deliver(&way, CycleLabel { bottom: true, ..top })
                .map(|()| (way.port, Onward::Deadline(due, false)));
        }
        if destination.distance >= budget.distance {
            return Err(DropReason::WouldLoop);
        }
        let estimates = destination.choices.iter().filter_map(|choice| {
            let port = Some(ways.port(choice.port))
                .filter(|it| it.interface.is_some() && it.peer.mac.is_some())?;
            let beyond = choice.watch.map_or(0, |watch| table.watches[watch].expected);
            let estimate = choice.delay + backlog(choice.port) + beyond;
            Some((port.peer.silent, estimate, choice.port))
        });
        let (_, estimate, out) = estimates
            .min_by_key(|&(silent, estimate, _)| (silent, estimate))
            .ok_or(DropReason::LinkDown)?;
        Budget { distance: destination.distance, ..budget }
            .emit(&mut packet.frame.bytes_mut()[ethernet::HEADER + label::SIZE..]);
        packet.relabel(&ways.planned(out)?, (Kind::Deadline, top))?;
        // If even the fastest does not fit, the estimate may be wrong, and late is better than never.
        Ok((out, Onward::Deadline(due, packet.now.time + estimate > due)))
    }

    /// The bytes that our queues' levels take in a probe.
    pub fn queue_report_length(&self) -> usize {
        self.table.as_ref().map_or(0, |table| queues::length(table.neighbours.len()))
    }

    pub fn report_queues(&self, ways: &Ways, backlog: Backlog, out: &mut [u8]) {
        let Some(table) = &self.table else { return };
        let level = |port: PortId| {
            let step = i64::from(table.step);
            // A port that is down is as bad as one that is full.
            let backlog = ways.port(port).interface.map_or(i64::MAX / 2, |_| backlog(port));
            ((backlog + step / 2) / step).min(markov::LEVELS as i64 - 1) as u8
        };
        queues::emit(out, table.step, table.neighbours.iter().map(|&(port, id)| (id, level(port))));
    }

    /// Takes in what follows the name in a neighbour's probe, of which it sends one each `interval`.
    pub fn hear_queues(&mut self, ways: &Ways, port: PortId, interval: u32, report: &[u8]) {
        let Some((table, (step, queues))) = self.table.as_mut().zip(queues::parse(report)) else {
            return;
        };
        // The report is one link old, and the packet that it steers gets there one link later.
        let horizon = 1 + 2 * ways.port(port).peer.delay as usize / interval.max(1) as usize;
        for (beyond, level) in queues {
            if let Some(&watch) = table.watched.get(&(port, beyond)) {
                table.watches[watch].hear(level, step, if table.predicts { horizon } else { 0 });
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixture::{config, give};
    use ldn_api::net::LinkLabel;
    use ldn_api::part::Topology;

    #[test]
    fn a_packet_goes_on_even_if_the_backlog_will_take_more_than_its_budget() {
        let mut topology = Topology::default();
        (topology.own, topology.routers) = (1, vec![1, 2]);
        (topology.links, topology.ports) =
            (vec![(0, 1, Nanos(10))], vec![(LinkLabel(2), 2, Nanos(10))]);
        let steering =
            Steering { table: Some(DeadlineTable::new(&config(""), &topology).unwrap()) };
        let flow = (Allowance { budget: Nanos(100), to: Some(2) }, 9);
        let verdict = |backlog| give(&[], |packet| steering.admit(packet, flow, &|_| backlog)).0;
        assert!(matches!(verdict(90), Ok((_, Onward::Deadline(1_000_100, false)))));
        assert!(matches!(verdict(91), Ok((_, Onward::Deadline(1_000_100, true)))));
    }
}
