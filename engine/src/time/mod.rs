//! The cycle clock, and what probes do: learn each link's mapping, and lock the rates of the clocks.

mod aligner;
mod crowd;
mod election;
mod filter;
mod link;
mod mapping;
mod neighbour;
mod noise;
mod planned;
mod present;
mod recent;
mod servo;
mod shift;
mod tracker;

use std::ops::Range;

use aligner::Aligner;
use election::Election;
use ldn_api::bounds;
use ldn_api::config::{ClockMode, Config};
use ldn_api::control::Lock;
use ldn_api::net::{Mac, PortId};
use link::Link;
pub use link::LinkReport;
pub use planned::PlannedLink;
pub use present::Present;
use servo::Servo;
pub use shift::Alignment;

use crate::driver::{Event, Io};
use crate::facts::{Cycle, Now, Peer, Time};
use crate::wire::probe::{Name, Probe, Standing};

/// The worker that makes and reads all probes, and steers the clock for the others.
pub const TIMEKEEPER: usize = 0;

/// The cycle clock's state, for `ldnctl status`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ClockReport {
    pub lock: Lock,
    pub follows: Option<PortId>,
    pub hops: u8,
    pub correction_ppb: i64,
    /// With aligned cycles, the nanoseconds that it is ahead of the clock that it follows.
    pub alignment_error: Option<i64>,
}

pub struct Timing {
    /// All workers but the timekeeper, if this is that one.
    followers: Option<Range<usize>>,
    id: u64,
    name: Name,
    mode: ClockMode,
    /// Cycles from one probe to the next.
    interval: i64,
    /// The crystal's deliberate error.
    error: f64,
    links: Vec<Link>,
    plan: Vec<PlannedLink>,
    next_probe: Option<Cycle>,
    election: Election,
    servo: Servo,
    aligner: Option<Aligner>,
    /// The port and id of the neighbour that the servo's state refers to.
    following: Option<(PortId, u64)>,
    reported: (Lock, Option<PortId>),
}

impl Timing {
    pub fn new(config: &Config, (id, worker): (u64, usize), now: &Now) -> Self {
        let id = id.max(1);
        let tolerance = bounds::probe_tolerance(config.hysteresis).0 as i64;
        let interval = config.clock.probe_interval.0.div_ceil(config.cycle.0) as i64;
        let core = config.port_ids().filter(|&port| config.port(port).has_peer());
        // Ports probe in different cycles, so that one's probe does not delay another's.
        let first_probe = |port: PortId| now.cycle + 1 + i64::from(port.0) % interval;
        let links: Vec<Link> =
            core.map(|port| Link::new(config, port, tolerance, first_probe(port))).collect();
        let followers = (worker == TIMEKEEPER).then(|| 1..config.poll.workers());
        let mut timing = Self {
            id,
            name: Name::new(config.name.as_bytes()),
            mode: config.clock.mode,
            interval,
            error: f64::from(config.clock.error.0) * 1e-6,
            next_probe: followers.as_ref().and(links.iter().map(|link| link.next_probe).min()),
            followers,
            links,
            plan: Vec::new(),
            election: Election::new(config.clock.mode, id),
            servo: Servo::new(tolerance),
            aligner: (config.clock.mode == ClockMode::Aligned)
                .then(|| Aligner::new(now.length, tolerance)),
            following: None,
            reported: Default::default(),
        };
        timing.reported.0 = timing.lock();
        timing
    }

    fn link_mut(&mut self, port: PortId) -> Option<&mut Link> {
        self.links.iter_mut().find(|link| link.port == port)
    }

    fn link(&self, port: PortId) -> Option<&Link> {
        self.links.iter().find(|link| link.port == port)
    }

    /// The workers that need to hear of each change, if this one is the timekeeper.
    pub fn followers(&self) -> Option<Range<usize>> {
        self.followers.clone()
    }

    /// The fraction by which the cycle clock runs faster than the host's.
    pub fn skew(&self) -> f64 {
        self.error + self.servo.correction()
    }

    /// A TCQF port has no probes. Its frames are given their address last, with their tag.
    pub fn peer(&self, port: PortId) -> Peer {
        self.link(port).map_or(Peer { mac: Some(Mac::BROADCAST), ..Peer::default() }, Link::peer)
    }

    fn lock(&self) -> Lock {
        match (self.mode, self.election.parent) {
            (ClockMode::Free, _) => Lock::Free,
            (_, None) => Lock::Reference,
            _ if self.aligner.as_ref().is_some_and(|it| it.error().is_none()) => Lock::Acquiring,
            _ if self.servo.is_locked() => Lock::Locked,
            _ => Lock::Acquiring,
        }
    }

    fn standing(&self) -> Standing {
        Standing { lock: self.lock(), reference: self.election.reference, hops: self.election.hops }
    }

    /// The cycle in which the next probe is due.
    #[inline]
    pub fn next_probe(&self) -> Option<Cycle> {
        self.next_probe
    }

    /// A probe that is due, and its port.
    pub fn poll_probe(&mut self, now: &Now, io: &mut impl Io) -> Option<(PortId, Probe)> {
        let due = self.links.iter().position(|link| link.next_probe <= now.cycle)?;
        self.links[due].check_silence(now.time, io);
        self.elect(now.time, io);
        let standing = self.standing();
        let link = &mut self.links[due];
        link.next_probe =
            now.cycle + (self.interval - (now.cycle - link.next_probe) % self.interval);
        let (port, label, echo, beat) = (link.port, link.label, link.take_echo(), link.beat);
        self.next_probe = self.links.iter().map(|link| link.next_probe).min();
        let probe = Probe {
            sender: self.id,
            name: self.name,
            link: label,
            cycle_ns: now.length as u32,
            interval_ns: (self.interval * now.length) as u32,
            standing,
            sent: now.time,
            echo,
            beat,
            packs_up_to: None,
        };
        Some((port, probe))
    }

    /// Takes in a probe, with its source address and the length of its frame. Returns false if it
    /// is not from the port's neighbour.
    pub fn hear(
        &mut self,
        port: PortId,
        heard: (Probe, Mac, usize),
        arrived: Time,
        io: &mut impl Io,
    ) -> bool {
        let own = (self.id, self.standing());
        let Some(link) = self.link_mut(port) else { return false };
        if !link.admits((&heard.0, heard.1), (own.0, arrived), io) {
            return false;
        }
        let sample = link.hear(heard, arrived, own, io);
        let (lead, round_trip) = link.lead_and_round_trip();
        if let Some(sample) = sample
            && self.following == Some((port, heard.0.sender))
        {
            match &mut self.aligner {
                Some(aligner) => {
                    aligner.update(&mut self.servo, sample, lead, round_trip);
                    let beats = self.links.iter_mut().filter_map(|link| link.beat.as_mut());
                    beats.for_each(|beat| beat.lead = aligner.lead());
                }
                None => self.servo.update(sample),
            }
        }
        self.elect(arrived, io);
        true
    }

    /// Runs the election, and points the servo at its outcome.
    fn elect(&mut self, now: Time, io: &mut impl Io) {
        let links = self.links.iter();
        self.election.run(links.filter_map(|link| Some((link.port, link.standing(now)?))));
        let parent = self.election.parent.and_then(|port| self.link(port));
        let following = parent.and_then(|link| Some((link.port, link.sender()?)));
        let standing = parent.and_then(|link| link.standing(now));
        let parent_moves = standing.is_some_and(|standing| standing.lock == Lock::Acquiring);
        if following != self.following || parent_moves {
            let steady = !parent_moves && parent.is_some_and(Link::is_steady);
            self.servo.restart(steady);
            self.following = following;
        }
        match (&mut self.aligner, self.election.parent) {
            (Some(aligner), None) => aligner.stand_alone(),
            (Some(aligner), _) if !self.servo.is_locked() => aligner.unset(),
            _ => {}
        }
        let (lock, follows) = (self.lock(), self.election.parent);
        if std::mem::replace(&mut self.reported, (lock, follows)) != (lock, follows) {
            io.report(Event::Clock { lock, follows });
        }
    }

    /// How far the clock must now jump ahead, and the network's cycle number less ours.
    pub fn take_jump(&mut self) -> (i64, i64) {
        self.aligner.as_mut().map_or((0, 0), Aligner::take_jump)
    }

    /// Neighbours hear of the ports' new shares with the next probes.
    pub fn set_shares(&mut self, config: &Config) {
        for link in &mut self.links {
            link.beat.iter_mut().for_each(|beat| beat.span_ns = link::span(config, link.port));
        }
    }

    /// Fixes a port's mapping, or with `None` returns it to the learned one.
    pub fn set_mapping(&mut self, port: PortId, offset: Option<u16>) {
        if let Some(link) = self.link_mut(port) {
            link.manual = offset;
        }
    }

    pub fn set_plan(&mut self, links: Vec<PlannedLink>) -> Vec<PlannedLink> {
        std::mem::replace(&mut self.plan, links)
    }

    /// Holds a port's link against the plan.
    pub fn compare(&mut self, port: PortId, io: &mut impl Io) {
        if let Some(link) = self.links.iter_mut().find(|link| link.port == port) {
            link.compare(&self.plan, io);
        }
    }

    /// After a step of the clock we are a new neighbour to everyone.
    pub fn restart(&mut self, now: &Now) {
        self.id = self.id.wrapping_add(1).max(1);
        for link in &mut self.links {
            link.forget();
            link.next_probe = now.cycle + 1;
        }
        self.next_probe = self.next_probe.map(|_| now.cycle + 1);
    }

    pub fn link_report(&self, port: PortId) -> Option<LinkReport> {
        self.link(port).map(Link::report)
    }

    pub fn clock_report(&self) -> ClockReport {
        ClockReport {
            lock: self.lock(),
            follows: self.election.parent,
            hops: self.election.hops,
            correction_ppb: (self.servo.correction() * 1e9) as i64,
            alignment_error: self.aligner.as_ref().and_then(Aligner::error),
        }
    }
}
