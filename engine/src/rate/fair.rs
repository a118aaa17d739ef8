//! The rate class of one port: WF²Q+, after Bennett and Zhang.
//!
//! Virtual time advances with the work that is done, not with the clock, so the flows share
//! whatever the cyclic class leaves in the proportion of their rates.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use ldn_api::counters::DropReason;
use ldn_api::limits;
use ldn_api::units::Rate;

use crate::driver::Io;
use crate::queue::{Fifo, Outlet, Store, Ticket, wire_length};
use crate::wire::label::CycleLabel;

const LABELS: usize = 1 << 16;

/// Bytes over bits a second, scaled so that rounding is too small to matter.
type Virtual = u128;

fn per_byte(rate: u64) -> Virtual {
    (1 << 72) / Virtual::from(rate.max(1))
}

#[derive(Clone, Copy)]
struct Lane {
    fifo: Fifo,
    rate: u64,
    per_byte: Virtual,
    /// That of its first packet, or of its last if it has none.
    finish: Virtual,
}

/// A port's scheduler. Making one only sets address space aside, but not in a poll loop.
pub struct FairQueue {
    /// By label.
    lanes: Vec<Option<Lane>>,
    /// Lanes whose first packet has not begun in virtual time, by start; and the others, by finish.
    ahead: BinaryHeap<Reverse<(Virtual, u16)>>,
    eligible: BinaryHeap<Reverse<(Virtual, u16)>>,
    time: Virtual,
    latest_finish: Virtual,
    reserved: u64,
    per_byte: Virtual,
    packets: usize,
}

impl Default for FairQueue {
    fn default() -> Self {
        Self {
            lanes: Vec::with_capacity(LABELS),
            ahead: BinaryHeap::with_capacity(LABELS),
            eligible: BinaryHeap::with_capacity(LABELS),
            time: 0,
            latest_finish: 0,
            reserved: 0,
            per_byte: 0,
            packets: 0,
        }
    }
}

impl FairQueue {
    pub(crate) fn len(&self) -> usize {
        self.packets
    }

    pub(crate) fn is_unused(&self) -> bool {
        self.reserved == 0
    }

    /// Sets a label's rate, or with `None` ends its reservation and drops its packets.
    pub(crate) fn reserve<I: Io>(&mut self, label: u16, rate: Option<Rate>, out: &mut Outlet<I>) {
        let index = usize::from(label);
        self.lanes.resize(self.lanes.len().max(index + 1), None);
        let new = Lane { fifo: Fifo::EMPTY, rate: 0, per_byte: 0, finish: 0 };
        let mut lane = self.lanes[index].take().unwrap_or(new);
        self.reserved = self.reserved - lane.rate + rate.map_or(0, |rate| rate.0);
        self.per_byte = per_byte(self.reserved);
        if let Some(Rate(rate)) = rate {
            return self.lanes[index] = Some(Lane { rate, per_byte: per_byte(rate), ..lane });
        }
        if !lane.fifo.is_empty() {
            while let Some((frame, _)) = out.store.pop(&mut lane.fifo) {
                self.packets -= 1;
                out.drop(frame, DropReason::NoReservation);
            }
            [&mut self.ahead, &mut self.eligible]
                .into_iter()
                .for_each(|heap| heap.retain(|it| it.0.1 != label));
        }
    }

    pub(crate) fn join<I: Io>(&mut self, top: CycleLabel, frame: I::Frame, out: &mut Outlet<I>) {
        let (label, late) = (top.cycle, top.late);
        let Some(Some(lane)) = self.lanes.get_mut(usize::from(label)) else {
            return out.drop(frame, DropReason::NoReservation);
        };
        if !out.store.is_below(if late { limits::UNCLAIMED_EIGHTHS } else { limits::RATE_EIGHTHS })
        {
            return out.drop(frame, DropReason::QueueFull);
        }
        if self.packets == 0 {
            // Nobody is held to what it got before the port fell idle.
            self.time = self.time.max(self.latest_finish);
        }
        let (was_empty, wire) = (lane.fifo.is_empty(), wire_length(&frame));
        out.store.push(&mut lane.fifo, frame, Ticket::cyclic(wire, false, late));
        self.packets += 1;
        if was_empty {
            let start = lane.finish.max(self.time);
            lane.finish = start + lane.per_byte * Virtual::from(wire);
            self.ahead.push(Reverse((start, label)));
        }
    }

    /// The lane that is next: of those that have begun, the first to finish.
    fn next(&mut self) -> Option<u16> {
        if self.eligible.is_empty() {
            self.time = self.time.max(self.ahead.peek()?.0.0);
        }
        while let Some(&Reverse((_, label))) = self.ahead.peek().filter(|it| it.0.0 <= self.time) {
            self.ahead.pop();
            self.eligible.push(Reverse((self.lanes[usize::from(label)]?.finish, label)));
        }
        self.eligible.peek().map(|it| it.0.1)
    }

    /// Takes the next packet, if `is_wanted` by its length.
    pub(crate) fn take<F>(
        &mut self,
        store: &mut Store<F>,
        is_wanted: impl Fn(u16) -> bool,
    ) -> Option<(F, Ticket)> {
        let label = self.next()?;
        let lane = self.lanes[usize::from(label)].as_mut()?;
        store.front(&lane.fifo).filter(|ticket| is_wanted(ticket.wire()))?;
        let (frame, ticket) = store.pop(&mut lane.fifo)?;
        self.eligible.pop();
        self.packets -= 1;
        self.time += self.per_byte * Virtual::from(ticket.wire());
        self.latest_finish = self.latest_finish.max(lane.finish);
        if let Some(next) = store.front(&lane.fifo) {
            self.ahead.push(Reverse((lane.finish, label)));
            lane.finish += lane.per_byte * Virtual::from(next.wire());
        }
        Some((frame, ticket))
    }

    pub(crate) fn serve<I: Io>(&mut self, out: &mut Outlet<I>) {
        while let Some((frame, ticket)) = self.take(out.store, |wire| out.line.fits(wire.into())) {
            let sent = u64::from(out.send(frame, ticket.wire()));
            out.count(sent, ticket.is_late(), false);
            out.traffic.rate_sent += sent;
        }
    }
}
