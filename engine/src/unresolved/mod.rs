//! Packets that wait for ARP or ND, and then go on where they stopped.
//!
//! They take only frames that no envelope claims. An address that does not answer has its packets
//! dropped at once until it is asked again, so a dead host cannot keep the room from a live one.

use std::collections::VecDeque;
use std::net::IpAddr;

use ldn_api::config::Role;
use ldn_api::counters::DropReason;
use ldn_api::net::{Mac, PortId};

use crate::driver::{Frame, Io, Trouble};
use crate::egress::Drain;
use crate::facts::{Booking, Onward, Outcome, Stripped, Time};
use crate::queue::Fifo;
use crate::ways::{Ways, put_tag};
use crate::wire::ethernet::Tag;
use crate::wire::label::{self, CycleLabel};
use crate::wire::{ethernet, ip};

/// How long packets wait after a question, and when Linux would repeat it.
const WAIT: Time = 200_000_000;
const REPEAT: Time = 1_000_000_000;
/// The addresses that one worker waits for, and the packets for one of them and for all.
const QUESTIONS: usize = 256;
const PACKETS_EACH: usize = 512;
const PACKETS: usize = 2_048;

#[derive(Clone, Copy)]
struct Question {
    port: PortId,
    address: IpAddr,
    asked: Time,
    packets: usize,
    /// Set only while its packets are being let go.
    answer: Option<Result<Mac, DropReason>>,
}

/// A frame that can go on, unless it waits or has been dropped.
type Resumed<F> = Option<(PortId, Onward, F)>;

pub struct Unresolved {
    questions: Vec<Question>,
    /// Oldest first, each with the position of its question.
    packets: VecDeque<(usize, Fifo, Onward)>,
    /// How many of them a review has yet to look at.
    unreviewed: usize,
    timer: Option<Time>,
}

impl Unresolved {
    pub fn new() -> Self {
        let packets = VecDeque::with_capacity(PACKETS);
        Self { questions: Vec::with_capacity(QUESTIONS), packets, unreviewed: 0, timer: None }
    }

    /// The position of the question that a packet can wait for, if it can.
    fn find_room(&mut self, port: PortId, address: IpAddr, time: Time) -> Option<usize> {
        let is_over = |it: &Question| it.packets == 0 && !(0..REPEAT).contains(&(time - it.asked));
        let known = self.questions.iter().position(|it| (it.port, it.address) == (port, address));
        let new = Question { port, address, asked: time, packets: 0, answer: None };
        let index = match known.or_else(|| self.questions.iter().position(is_over)) {
            Some(index) => index,
            None if self.questions.len() < QUESTIONS => {
                self.questions.push(new);
                self.questions.len() - 1
            }
            None => self.questions.iter().position(|it| it.packets == 0)?,
        };
        let question = &mut self.questions[index];
        if known.is_none() || is_over(question) {
            *question = new;
        }
        let has_room = question.packets < PACKETS_EACH && self.packets.len() < PACKETS;
        (has_room && time - question.asked < WAIT).then_some(index)
    }

    /// Takes a frame that lacks only its next hop's address, and has the kernel ask for that. It
    /// hands back one that need not wait.
    pub fn hold<I: Io>(
        &mut self,
        drain: &mut Drain<I>,
        ways: &Ways,
        (port, onward): (PortId, Onward),
        frame: I::Frame,
    ) -> Resumed<I::Frame> {
        let packet = packet_of(frame.bytes()).unwrap_or_default();
        let destination = ip::Header::parse(packet).map(|it| it.destination());
        let address = match destination.map(|it| ways.routes().resolve(port, None, it)) {
            None => return settle(drain, ways, (port, onward), Err(DropReason::Malformed), frame),
            // Of several next hops on the port, another one is known.
            Some(Ok(mac)) => return settle(drain, ways, (port, onward), Ok(mac), frame),
            Some(Err(address)) => address,
        };
        drain.io.escalate(Trouble::Unresolved { port, address }, packet);
        let room = drain.egress.store().unclaimed().ok();
        let Some(index) = room.and_then(|_| self.find_room(port, address, drain.now.time)) else {
            return settle(drain, ways, (port, onward), Err(DropReason::NoNeighbour), frame);
        };
        self.questions[index].packets += 1;
        self.packets.push_back((index, drain.egress.park(port, frame), onward));
        self.timer = self.timer.into_iter().chain([self.questions[index].asked + WAIT]).min();
        None
    }

    /// When [`Self::review`] is next needed.
    #[inline(always)]
    pub fn timer(&self) -> Option<Time> {
        self.timer
    }

    /// The tables have changed at this time.
    pub fn alert(&mut self, time: Time) {
        self.timer = self.timer.map(|_| time);
    }

    /// Finds the addresses that have come, and those that have taken too long. With a `verdict`,
    /// all have failed. Call [`Self::next`] afterwards until it has no more.
    pub fn review(&mut self, ways: &Ways, time: Time, verdict: Option<DropReason>) {
        for question in self.questions.iter_mut().filter(|it| it.packets > 0) {
            let is_down = ways.port(question.port).interface.is_none();
            let failure = verdict.or(is_down.then_some(DropReason::LinkDown));
            question.answer = (failure.map(Err))
                .or_else(|| ways.routes().neighbour(question.port, question.address).map(Ok))
                .or((time - question.asked >= WAIT).then_some(Err(DropReason::NoNeighbour)));
        }
        let has_news = self.questions.iter().any(|it| it.answer.is_some());
        self.unreviewed = if has_news { self.packets.len() } else { 0 };
    }

    /// The next packet that can go on. Those before it that cannot are dropped.
    pub fn next<I: Io>(&mut self, drain: &mut Drain<I>, ways: &Ways) -> Resumed<I::Frame> {
        while self.unreviewed > 0
            && let Some((index, place, onward)) = self.packets.pop_front()
        {
            self.unreviewed -= 1;
            let question = &mut self.questions[index];
            let (port, Some(answer)) = (question.port, question.answer) else {
                self.packets.push_back((index, place, onward));
                continue;
            };
            question.packets -= 1;
            if question.packets == 0 {
                question.answer = None;
                // If the address is lost again, packets may wait afresh.
                question.asked -= if answer.is_ok() { REPEAT } else { 0 };
            }
            if let Some(frame) = drain.egress.unpark(port, place)
                && let resumed @ Some(_) = settle(drain, ways, (port, onward), answer, frame)
            {
                return resumed;
            }
        }
        let open = self.questions.iter().filter(|it| it.packets > 0);
        self.timer = open.map(|it| it.asked + WAIT).min();
        None
    }
}

/// The IP packet in a frame for a host, or in a labelled one for a TCQF port.
fn packet_of(frame: &[u8]) -> Option<&[u8]> {
    match ethernet::split(frame)? {
        (ethernet::MPLS, stack) => label::payload(stack),
        (_, packet) => Some(packet),
    }
}

/// Gives a frame its address, or drops it.
fn settle<I: Io>(
    drain: &mut Drain<I>,
    ways: &Ways,
    (port, onward): (PortId, Onward),
    answer: Outcome<Mac>,
    mut frame: I::Frame,
) -> Resumed<I::Frame> {
    let addressed = answer.and_then(|Mac(mac)| {
        frame.bytes_mut()[..mac.len()].copy_from_slice(&mac);
        let for_host =
            ip::Header::of_frame(frame.bytes()).filter(|_| ways.port(port).role == Role::Edge);
        let vlan = for_host.and_then(|it| ways.routes().vlan(port, None, it.destination()));
        vlan.map_or(Ok(()), |vlan| put_tag(&mut frame, Tag { vlan, priority: 0 }))
    });
    if let Err(reason) = addressed {
        drain.discard(port, frame, reason);
        return None;
    }
    // One whose cycle has passed gets only spare room, so it delays no other flow.
    let resumed = |booking: Booking| match booking.cycle > drain.now.cycle {
        true => booking,
        false => Booking { late: true, arrived: drain.now.time, ..booking },
    };
    let onward = match onward {
        Onward::Cycle(booking) => Onward::Cycle(resumed(booking)),
        Onward::Sink(it) => Onward::Sink(Stripped { booking: resumed(it.booking), ..it }),
        Onward::Rate(top) => Onward::Rate(CycleLabel { late: true, ..top }),
        Onward::Service(_) | Onward::Deadline(..) => onward,
    };
    Some((port, onward, frame))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::egress::Egress;
    use crate::facts::Now;
    use crate::fixture::{EDGE, Fake, T, config, frame, ways};

    #[test]
    fn a_packet_that_gets_no_answer_is_dropped_when_its_wait_ends_and_no_sooner() {
        let (mut waiting, mut egress, ways) = (Unresolved::new(), Egress::new(&config("")), ways());
        let (io, now) = (&mut Fake::default(), &Now::new(0, T));
        let drain = &mut egress.drain(io, now);
        assert!(
            waiting.hold(drain, &ways, (EDGE, Onward::Deadline(0, false)), frame(&[])).is_none()
        );
        for (time, held, timer) in [(WAIT - 1, 1, Some(WAIT)), (WAIT, 0, None)] {
            waiting.review(&ways, time, None);
            assert!(waiting.next(drain, &ways).is_none());
            assert_eq!((drain.egress.len(), waiting.timer()), (held, timer));
        }
        assert_eq!(egress.counted(EDGE).1.get(DropReason::NoNeighbour), 1);
    }
}
