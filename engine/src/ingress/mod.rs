//! The ingress gateway: police, shape, label, replicate.

mod replicate;
mod shaper;

use ldn_api::config::Config;
use ldn_api::counters::{DropReason, FlowTraffic};
use ldn_api::limits;
use ldn_api::net::PortId;
pub use replicate::Launch;
use shaper::Special;
pub use shaper::{Retired, Shaper};

use crate::deadline::Allowance;
use crate::driver::{Frame, Io};
use crate::facts::{Booked, Booking, FlowId, Onward, Outcome, Room, Verdict};
use crate::ways::Packet;
use crate::wire::ip;
use crate::wire::label::Kind;

/// A packet that its flow's policer has passed.
pub enum Admitted {
    Labelled(PortId, Onward),
    /// Each of its copies needs [`Ingress::label_copy`].
    Replicated(Launch),
    /// It has yet to find its way, with this TTL.
    Unsteered(Allowance, u8),
}

/// The flows of a gateway, by id.
pub struct Ingress {
    slots: Vec<Option<Shaper>>,
    elsewhere: Option<usize>,
    /// How many are of the classes below the cyclic one.
    ungated: usize,
}

impl Ingress {
    /// Address space is set aside for every slot, so that adding a flow never reallocates.
    pub fn new(config: &Config, worker: usize) -> Self {
        let elsewhere = Some(config.shaping_worker(None)).filter(|&other| other != worker);
        Self { slots: Vec::with_capacity(FlowId::GENERATION as usize), elsewhere, ungated: 0 }
    }

    /// The worker that has the flows which may enter on any edge port, if that is not this one.
    pub fn elsewhere(&self) -> Option<usize> {
        self.elsewhere
    }

    /// The class of a flow that is here.
    #[inline(always)]
    pub fn kind(&self, id: FlowId) -> Option<Kind> {
        self.get(id).map(|flow| match flow.special.as_deref() {
            None => Kind::Cyclic,
            Some(Special::Service(_)) => Kind::Timed,
            Some(Special::Rate(_)) => Kind::Rate,
            Some(Special::Deadline(_)) => Kind::Deadline,
        })
    }

    /// The usual packet: of a flow that is only cyclic, and within its envelope. For any other it
    /// returns [`DropReason::Policed`], and has neither changed nor counted it.
    #[inline(always)]
    pub fn pass(&mut self, packet: &mut Packet<impl Io>, id: FlowId) -> Booked {
        let flow = self.get_mut(id).filter(|flow| flow.special.is_none());
        cyclic(packet, flow.ok_or(DropReason::Policed)?, None)
    }

    /// Any packet.
    pub fn admit(
        &mut self,
        packet: &mut Packet<impl Io>,
        id: FlowId,
        room: Room,
    ) -> Outcome<Admitted> {
        let flow = self.get_mut(id).ok_or(DropReason::UnknownFlow)?;
        match flow.special.as_deref_mut() {
            None => cyclic(packet, flow, Some(room))
                .map(|(out, booking)| Admitted::Labelled(out, Onward::Cycle(booking))),
            Some(Special::Service(_)) => {
                replicate::admit(packet, flow, room).map(Admitted::Replicated)
            }
            Some(Special::Rate(reserved)) => {
                let mut top = reserved.police(packet, &mut flow.policer, room)?;
                let way = packet.ways.planned(flow.port.ok_or(DropReason::NoRoute)?)?;
                top.bottom = flow.links().is_empty();
                packet.label(&way, (Kind::Rate, top), flow.links())?;
                Ok(Admitted::Labelled(way.port, Onward::Rate(top)))
            }
            Some(&mut Special::Deadline(allowance)) => {
                let (_, ttl) = flow.policer.police_ip(packet, room)?;
                Ok(Admitted::Unsteered(allowance, ttl))
            }
        }
    }

    /// Labels one of a packet's copies.
    pub fn label_copy(&self, packet: &mut Packet<impl Io>, it: &Launch, copy: usize) -> Verdict {
        match self.get(it.flow).and_then(|flow| flow.special.as_deref()) {
            Some(Special::Service(source)) => source.label(packet, it, copy),
            _ => Err(DropReason::UnknownFlow),
        }
    }

    pub fn insert(&mut self, shaper: Shaper) {
        let slot = shaper.id.slot();
        if slot >= self.slots.len() {
            self.slots.resize(slot + 1, None);
        }
        self.ungated += usize::from(is_ungated(&shaper));
        self.ungated -=
            usize::from(self.slots[slot].replace(shaper).as_ref().is_some_and(is_ungated));
    }

    /// Returns the flow's old form.
    pub fn replace(&mut self, mut shaper: Shaper, pause: u64) -> Option<Shaper> {
        let old = self.remove(shaper.id);
        old.iter().for_each(|old| shaper.inherit(old, pause.min(limits::SHAPING_CYCLES) as i64));
        self.insert(shaper);
        old
    }

    pub fn remove(&mut self, id: FlowId) -> Option<Shaper> {
        let shaper = self.slots.get_mut(id.slot())?.take_if(|shaper| shaper.id == id)?;
        self.ungated -= usize::from(is_ungated(&shaper));
        Some(shaper)
    }

    pub fn is_all_cyclic(&self) -> bool {
        self.ungated == 0
    }

    pub fn traffic(&self, id: FlowId) -> Option<FlowTraffic> {
        self.get(id).map(|flow| flow.policer.traffic())
    }

    /// Forgets the past, because the clock was stepped.
    pub fn restart(&mut self) {
        self.slots.iter_mut().flatten().for_each(Shaper::restart);
    }

    /// Reads from both of a flow's hot cache lines. Safe Rust has no prefetch instruction.
    #[inline]
    pub fn touch(&self, id: FlowId) {
        let read = |flow: &Shaper| flow.policer.conforming() ^ flow.pace.last_cycle().0 as u64;
        std::hint::black_box(self.slots.get(id.slot()).map(|slot| slot.as_ref().map_or(0, read)));
    }

    #[inline]
    fn get(&self, id: FlowId) -> Option<&Shaper> {
        self.slots.get(id.slot())?.as_ref().filter(|shaper| shaper.id == id)
    }

    #[inline]
    fn get_mut(&mut self, id: FlowId) -> Option<&mut Shaper> {
        self.slots.get_mut(id.slot())?.as_mut().filter(|shaper| shaper.id == id)
    }
}

fn is_ungated(flow: &Shaper) -> bool {
    matches!(flow.special.as_deref(), Some(Special::Rate(_) | Special::Deadline(_)))
}

/// Police, shape, label. Without `room`, the packet gets no patience.
#[inline(always)]
fn cyclic(packet: &mut Packet<impl Io>, flow: &mut Shaper, room: Option<Room>) -> Booked {
    let (charge, ttl) = match room {
        Some(room) => flow.policer.police_ip(packet, room)?,
        None => flow.policer.pass_ip(packet)?,
    };
    let way = match flow.port {
        Some(port) => packet.ways.planned(port)?,
        None => packet
            .ways
            .routed(&ip::Header::of_frame(packet.frame.bytes()).ok_or(DropReason::Malformed)?)?,
    };
    let (cycle, late) = match room {
        Some(_) => flow.shape(charge, packet.time, packet.now),
        None => {
            (flow.pace.book(charge, packet.now.cycle_at(packet.time) + 1, packet.now.lead), false)
        }
    };
    let booking = Booking { cycle, arrived: packet.time, late, routed: way.hop.is_some() };
    let top = booking.label(flow.links().is_empty(), ttl);
    packet.label(&way, (Kind::Cyclic, top), flow.links())?;
    Ok((way.port, booking))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fixture::{config, give};
    use ldn_api::admission::Ledger;

    #[test]
    fn the_usual_way_leaves_excess_uncounted_for_the_patient_one() {
        let config = config(
            "flow = [{ name = 'f', destination = '198.18.1.2', rate = '1Mbps', \
            max_packet = '100B', path = [2] }]",
        );
        let grant = Ledger::new(&config).admit(&config, &config.flows[0], None).unwrap();
        let (mut ingress, id) = (Ingress::new(&config, 0), FlowId(0));
        ingress.insert(Shaper::new(id, &config.flows[0], &grant));
        let passed = [0; 2].map(|_| give(&[], |packet| ingress.pass(packet, id).err()));
        assert_eq!(passed, [(None, 0xf000_b13f), (Some(DropReason::Policed), 0x4500_0064)]);
        assert_eq!(
            give(&[], |packet| ingress.admit(packet, id, Ok(9)).is_ok()),
            (true, 0xf000_c33f)
        );
        let traffic = ingress.traffic(id).unwrap();
        assert_eq!((traffic.conforming, traffic.excess, traffic.policed), (1, 1, 0));
    }
}
