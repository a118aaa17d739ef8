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
use crate::engine::Engine;
use crate::facts::{FlowId, Onward, Time, Verdict};
use crate::ways::next_ttl;
use crate::wire::budget::Budget;
use crate::wire::label::{self, CycleLabel, Kind};
use crate::wire::{ethernet, ip, queues};

const STACK: usize = label::SIZE + Budget::SIZE;
const _: () = assert!(STACK == ldn_api::flow::DEADLINE_WORDS * label::SIZE);

impl<F: Frame> Engine<F> {
    /// Swaps in a new table, or none, and returns the old one for the caller to free.
    pub fn set_deadline_table(
        &mut self,
        table: Option<Box<DeadlineTable>>,
    ) -> Option<Box<DeadlineTable>> {
        std::mem::replace(&mut self.deadline, table)
    }

    /// The ingress gateway: police, and find the egress gateway.
    pub(crate) fn admit_deadline(
        &mut self,
        io: &mut impl Io,
        flow: FlowId,
        (budget, to): (Nanos, Option<u32>),
        arrived: Time,
        frame: &mut F,
    ) -> Verdict {
        let flow = self.flows.get_mut(flow).ok_or(DropReason::UnknownFlow)?;
        // The class has no reservations, so excess shares its queues, and may fill only half of any.
        let room = match self.ports.iter().any(|port| port.egress.is_urgent_half_full()) {
            true => Err(DropReason::DeadlineFull),
            false => self.store.unclaimed(),
        };
        let (_, ttl) = flow.police_ip(io, frame, arrived, room)?;
        let home =
            || self.deadline.as_ref()?.home_of(ip::Header::of_frame(frame.bytes())?.destination());
        let to = to.or_else(home).ok_or(DropReason::NoRoute)?;
        frame.grow_front(STACK).then_some(()).ok_or(DropReason::TooBig)?;
        self.steer(
            io,
            Budget { left: 0, to, distance: u32::MAX },
            (ttl, arrived + budget.0 as i64),
            frame,
        )
    }

    /// The core and the egress gateway: take off what the link has spent.
    pub(crate) fn relay_deadline(
        &mut self,
        io: &mut impl Io,
        port: PortId,
        top: CycleLabel,
        arrived: Time,
        frame: &mut F,
    ) -> Verdict {
        let stack = &frame.bytes()[ethernet::HEADER..];
        let budget = Budget::parse(&stack[label::SIZE..])
            .filter(|_| !top.bottom)
            .ok_or(DropReason::Malformed)?;
        let ttl = next_ttl(io, top.ttl, || stack.get(STACK..))?;
        let left = i64::from(budget.left).min(ldn_api::limits::ELAPSED.0 as i64);
        self.steer(io, budget, (ttl, arrived + left - self.ways.port(port).peer.delay), frame)
    }

    fn steer(
        &mut self,
        io: &mut impl Io,
        budget: Budget,
        (ttl, due): (u8, Time),
        frame: &mut F,
    ) -> Verdict {
        let (table, tables) = (self.deadline.as_deref().ok_or(DropReason::NoRoute)?, &self.ways);
        let top = CycleLabel { cycle: 0, late: false, bottom: false, ttl };
        let destination = table.destinations.get(&budget.to).ok_or(DropReason::NoRoute)?;
        // No LDN neighbour is nearer: it is this router, or a plain one behind an edge port.
        if destination.choices.is_empty() {
            frame.trim_front(STACK);
            let header = ip::Header::parse(&frame.bytes()[ethernet::HEADER..])
                .ok_or(DropReason::Malformed)?;
            let way = Some(tables.routed(&header)?)
                .filter(|way| way.role == Role::Edge)
                .ok_or(DropReason::NoRoute)?;
            return tables
                .deliver(io, frame, &way, CycleLabel { bottom: true, ..top })
                .map(|()| (way.port, Onward::Deadline(due, false)));
        }
        if destination.distance >= budget.distance {
            return Err(DropReason::WouldLoop);
        }
        let estimates = destination.choices.iter().filter_map(|choice| {
            let port = Some(self.ways.port(choice.port))
                .filter(|it| it.interface.is_some() && it.peer.mac.is_some())?;
            let beyond = choice.watch.map_or(0, |watch| table.watches[watch].expected);
            let estimate = choice.delay
                + self.ports[choice.port.index()].egress.urgent_backlog(&self.now)
                + beyond;
            Some((port.peer.silent, estimate, choice.port))
        });
        let (_, estimate, out) = estimates
            .min_by_key(|&(silent, estimate, _)| (silent, estimate))
            .ok_or(DropReason::LinkDown)?;
        Budget { distance: destination.distance, ..budget }
            .emit(&mut frame.bytes_mut()[ethernet::HEADER + label::SIZE..]);
        tables.relabel(io, frame, &tables.planned(out)?, (Kind::Deadline, top))?;
        // If even the fastest does not fit, the estimate may be wrong, and late is better than never.
        Ok((out, Onward::Deadline(due, self.now.time + estimate > due)))
    }

    /// The bytes that our queues' levels take in a probe.
    pub(crate) fn queue_report_length(&self) -> usize {
        self.deadline.as_ref().map_or(0, |table| queues::length(table.neighbours.len()))
    }

    pub(crate) fn report_queues(&self, out: &mut [u8]) {
        let Some(table) = &self.deadline else { return };
        let level = |port: PortId| {
            let step = i64::from(table.step);
            // A port that is down is as bad as one that is full.
            let backlog = self.ways.port(port).interface.map_or(i64::MAX / 2, |_| {
                self.ports[port.index()].egress.urgent_backlog(&self.now)
            });
            ((backlog + step / 2) / step).min(markov::LEVELS as i64 - 1) as u8
        };
        queues::emit(out, table.step, table.neighbours.iter().map(|&(port, id)| (id, level(port))));
    }

    /// Takes in what follows the name in a neighbour's probe, of which it sends one each `interval`.
    pub(crate) fn hear_queues(&mut self, port: PortId, interval: u32, report: &[u8]) {
        let Some((table, (step, queues))) = self.deadline.as_mut().zip(queues::parse(report))
        else {
            return;
        };
        // The report is one link old, and the packet that it steers gets there one link later.
        let horizon = 1 + 2 * self.ways.port(port).peer.delay as usize / interval.max(1) as usize;
        for (beyond, level) in queues {
            if let Some(&watch) = table.watched.get(&(port, beyond)) {
                table.watches[watch].hear(level, step, if table.predicts { horizon } else { 0 });
            }
        }
    }
}
