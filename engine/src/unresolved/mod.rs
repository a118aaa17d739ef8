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
use crate::engine::Engine;
use crate::facts::{Booking, Onward, Time};
use crate::queue::Fifo;
use crate::ways;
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

pub struct Unresolved {
    questions: Vec<Question>,
    /// Oldest first, each with the position of its question.
    packets: VecDeque<(usize, Fifo, Onward)>,
    /// When to look at them again.
    pub timer: Option<Time>,
}

impl Unresolved {
    pub fn new() -> Self {
        let packets = VecDeque::with_capacity(PACKETS);
        Self { questions: Vec::with_capacity(QUESTIONS), packets, timer: None }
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
}

/// The IP packet in a frame for a host, or in a labelled one for a TCQF port.
fn packet_of(frame: &[u8]) -> Option<&[u8]> {
    match ethernet::split(frame)? {
        (ethernet::MPLS, stack) => label::payload(stack),
        (_, packet) => Some(packet),
    }
}

impl<F: Frame> Engine<F> {
    /// Takes a frame that lacks only its next hop's address, and has the kernel ask for that.
    #[cold]
    pub(crate) fn await_address(
        &mut self,
        io: &mut impl Io<Frame = F>,
        port: PortId,
        onward: Onward,
        frame: F,
    ) {
        let packet = packet_of(frame.bytes()).unwrap_or_default();
        let Some(destination) = ip::Header::parse(packet).map(|it| it.destination()) else {
            return self.discard(io, port, frame, DropReason::Malformed);
        };
        let address = match self.ways.routes().resolve(port, None, destination) {
            // Of several next hops on the port, another one is known.
            Ok(mac) => return self.go_on(io, port, mac, onward, frame),
            Err(address) => address,
        };
        io.escalate(Trouble::Unresolved { port, address }, packet);
        let room = self.store.unclaimed().ok();
        let Some(index) =
            room.and_then(|_| self.unresolved.find_room(port, address, self.now.time))
        else {
            return self.discard(io, port, frame, DropReason::NoNeighbour);
        };
        let place = self.ports[port.index()].egress.park(frame, &mut self.store);
        let Unresolved { questions, packets, timer } = &mut self.unresolved;
        questions[index].packets += 1;
        packets.push_back((index, place, onward));
        *timer = timer.iter().copied().chain([questions[index].asked + WAIT]).min();
    }

    /// Lets the packets go whose address has come, and drops those that have waited for too long.
    /// With a `verdict`, it drops all.
    #[cold]
    pub(crate) fn review_unresolved(
        &mut self,
        io: &mut impl Io<Frame = F>,
        verdict: Option<DropReason>,
    ) {
        let time = self.now.time;
        for question in self.unresolved.questions.iter_mut().filter(|it| it.packets > 0) {
            let is_down = self.ways.port(question.port).interface.is_none();
            let failure = verdict.or(is_down.then_some(DropReason::LinkDown));
            question.answer = (failure.map(Err))
                .or_else(|| self.ways.routes().neighbour(question.port, question.address).map(Ok))
                .or((time - question.asked >= WAIT).then_some(Err(DropReason::NoNeighbour)));
        }
        let has_news = self.unresolved.questions.iter().any(|it| it.answer.is_some());
        for _ in 0..if has_news { self.unresolved.packets.len() } else { 0 } {
            let Some((index, place, onward)) = self.unresolved.packets.pop_front() else { break };
            let question = &mut self.unresolved.questions[index];
            let (port, Some(answer)) = (question.port, question.answer) else {
                self.unresolved.packets.push_back((index, place, onward));
                continue;
            };
            question.packets -= 1;
            if question.packets == 0 {
                question.answer = None;
                // If the address is lost again, packets may wait afresh.
                question.asked -= if answer.is_ok() { REPEAT } else { 0 };
            }
            let frame = self.ports[port.index()].egress.unpark(place, &mut self.store);
            match (frame, answer) {
                (Some(frame), Ok(mac)) => self.go_on(io, port, mac, onward, frame),
                (Some(frame), Err(reason)) => self.discard(io, port, frame, reason),
                (None, _) => {}
            }
        }
        let open = self.unresolved.questions.iter().filter(|it| it.packets > 0);
        self.unresolved.timer = open.map(|it| it.asked + WAIT).min();
    }

    fn go_on(
        &mut self,
        io: &mut impl Io<Frame = F>,
        port: PortId,
        Mac(mac): Mac,
        onward: Onward,
        mut frame: F,
    ) {
        frame.bytes_mut()[..mac.len()].copy_from_slice(&mac);
        let for_host =
            ip::Header::of_frame(frame.bytes()).filter(|_| self.ways.port(port).role == Role::Edge);
        if let Some(vlan) =
            for_host.and_then(|it| self.ways.routes().vlan(port, None, it.destination()))
            && let Err(reason) = ways::tag(&mut frame, vlan)
        {
            return self.discard(io, port, frame, reason);
        }
        // One whose cycle has passed gets only spare room, so it delays no other flow.
        let now = self.now;
        let resumed = |booking: Booking| match booking.cycle > now.cycle {
            true => booking,
            false => Booking { late: true, arrived: now.time, ..booking },
        };
        let onward = match onward {
            Onward::Cycle(booking) => Onward::Cycle(resumed(booking)),
            Onward::Sink(trailer, booking, origin) => {
                Onward::Sink(trailer, resumed(booking), origin)
            }
            Onward::Rate(top) => Onward::Rate(CycleLabel { late: true, ..top }),
            Onward::Service(_) | Onward::Deadline(..) => onward,
        };
        self.join(io, port, onward, frame);
    }
}
