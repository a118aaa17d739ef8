//! Which router is a core port's neighbour, when the port hears more than one.
//!
//! A mapping is for one sender, so the first is kept and the others are *strangers*. Probes are
//! broadcast and echo one router, so all can see who has paired with whom. A router that nobody
//! answers works with nobody, and goes on offering itself to one.

use ldn_api::net::{LinkLabel, Mac, PortId};

use super::neighbour::{Neighbour, silence};
use crate::driver::{Event, Io};
use crate::facts::{Stranger, Time};
use crate::wire::probe::Probe;

/// The strangers that a port names. Any more are refused all the same.
pub const NAMED: usize = 4;
/// How long a neighbour that fell silent, as for a restart, can take its place back.
const RIGHT_OF_RETURN: i64 = 60_000_000_000;

#[derive(Clone, Copy)]
struct Heard {
    stranger: Stranger,
    /// When it counts as gone.
    until: Time,
    /// Since when it has been answering our probes.
    asking: Option<Time>,
}

pub struct Crowd {
    port: PortId,
    label: LinkLabel,
    cycle_ns: u64,
    heard: [Option<Heard>; NAMED],
    /// The neighbour whose place was taken in a silence, and until when it can return.
    former: Option<(Stranger, Time)>,
    /// Whether any neighbour has answered us yet.
    has_paired: bool,
}

impl Crowd {
    pub fn new(port: PortId, label: LinkLabel, cycle_ns: u64) -> Self {
        Self { port, label, cycle_ns, heard: [None; NAMED], former: None, has_paired: false }
    }

    pub fn strangers(&self) -> [Option<Stranger>; NAMED] {
        self.heard.map(|heard| Some(heard?.stranger))
    }

    pub fn is_empty(&self) -> bool {
        self.heard.iter().all(Option::is_none)
    }

    /// Times mean nothing after a step of our clock.
    pub fn forget(&mut self) {
        (self.heard, self.former) = ([None; NAMED], None);
    }

    pub fn check_silence(&mut self, now: Time, io: &mut impl Io) {
        for place in &mut self.heard {
            if let Some(Heard { stranger, .. }) = place.take_if(|heard| heard.until < now) {
                io.report(Event::StrangerGone { port: self.port, stranger });
            }
        }
    }

    /// Whether a probe is from the port's neighbour, or from one that now takes its place.
    pub fn admits(
        &mut self,
        neighbour: Option<&Neighbour>,
        (probe, mac): (&Probe, Mac),
        (own_id, now): (u64, Time),
        io: &mut impl Io,
    ) -> bool {
        let stranger = Stranger { name: probe.name, mac, is_own: probe.sender == own_id };
        let place = self.heard.iter().position(|it| it.is_some_and(|it| it.stranger == stranger));
        let asked = place.and_then(|place| self.heard[place]?.asking);
        let asking =
            probe.echo.map_or(asked, |(id, _)| asked.or(Some(now)).filter(|_| id == own_id));
        let heard = Heard { stranger, until: now + silence(probe), asking };
        self.has_paired |= neighbour.is_some_and(|it| it.answered.is_some());
        let is_admitted = match neighbour {
            _ if stranger.is_own && probe.link == self.label => false,
            None => true,
            Some(neighbour) => {
                neighbour.is(probe, mac) || self.yields(neighbour, probe, heard, (own_id, now))
            }
        };
        if let Some(place) = place {
            self.heard[place] = (!is_admitted).then_some(heard);
        } else if !is_admitted && let Some(free) = self.heard.iter_mut().find(|it| it.is_none()) {
            *free = Some(heard);
            io.report(Event::StrangerRefused { port: self.port, stranger });
        }
        is_admitted
    }

    /// Whether the neighbour gives way to another router.
    fn yields(
        &mut self,
        neighbour: &Neighbour,
        probe: &Probe,
        other: Heard,
        (own_id, now): (u64, Time),
    ) -> bool {
        self.former.take_if(|(former, until)| {
            *until < now || neighbour.last.name == former.name && neighbour.mac == former.mac
        });
        if !neighbour.is_recent(neighbour.heard, now) {
            let silent = Stranger { name: neighbour.last.name, mac: neighbour.mac, is_own: false };
            self.former =
                neighbour.answered.map(|_| (silent, now + RIGHT_OF_RETURN)).or(self.former);
            return true;
        }
        // A cable between two of our own ports is a link, but only for want of a better one.
        let is_fit = |it: &Probe| it.sender != own_id && u64::from(it.cycle_ns) == self.cycle_ns;
        if !is_fit(probe) || !is_fit(&neighbour.last) {
            return is_fit(probe);
        }
        if self.former.take_if(|(former, _)| *former == other.stranger).is_some() {
            return true;
        }
        // One that answers us beats one that does not. If three that start together all turned at
        // once they would go round for ever, so ids break the tie. Any other waits longer, so that
        // a router which has restarted has time to find its old partner.
        let Some(since) = other.asking.filter(|_| !neighbour.answers(now)) else { return false };
        let silences = match !self.has_paired && neighbour.is_recent(neighbour.met, since) {
            true => i64::from(probe.sender > own_id),
            false => 2,
        };
        now - since.max(neighbour.met) >= silences * silence(probe)
    }
}
