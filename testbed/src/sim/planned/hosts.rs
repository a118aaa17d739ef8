//! Each flow's sender and receiver.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr};

use anyhow::Result;
use etherparse::{IpNumber, Ipv4Header};
use ldn_api::flow::{DEADLINE_WORDS, stack_words};
use ldn_api::net::PortId;
use ldn_api::units::{Bytes, Nanos};
use ldn_engine::Frame;
use ldn_planner::model::Model;
use ldn_planner::plan::{Delivery, Promise};
use ldn_planner::{Class, Demand, Plan};

use super::parcel::{Address, Parcel};
use crate::report::Tally;

const HOST_V4: Ipv4Addr = Ipv4Addr::new(198, 18, 1, 2);
/// Where every packet is addressed. Its labels decide where it goes.
pub const HOST: IpAddr = IpAddr::V4(HOST_V4);

/// It sends its whole burst at once, and then keeps exactly to its rate.
pub struct Source {
    to: Address,
    /// The start of each of its frames, and their length. The rest is left as it is found.
    headers: [u8; 34],
    length: u16,
    headroom: u16,
    burst: u64,
    spacing: Nanos,
    burst_spacing: Nanos,
    pub sent: u64,
}

impl Source {
    /// Its next packet, and the time until the one after.
    #[inline]
    pub fn send(&mut self, now: Nanos) -> (Parcel, Nanos) {
        let mut parcel = Parcel::new(self.headroom.into(), self.length.into());
        parcel.address(self.to, self.sent, now);
        let start = usize::from(self.length).min(self.headers.len());
        parcel.bytes_mut()[..start].copy_from_slice(&self.headers[..start]);
        self.sent += 1;
        (parcel, if self.sent < self.burst { self.burst_spacing } else { self.spacing })
    }
}

pub struct Receiver {
    pub tally: Tally,
    /// The least and the most time in queues, leaving out whole cycles in the shaper.
    pub queuing: Option<[Nanos; 2]>,
    /// `Σ d`, for a flow that is only cyclic.
    propagation: Option<Nanos>,
    pub bound: Nanos,
    pub length: usize,
}

impl Receiver {
    /// Returns the packet's latency.
    #[inline]
    pub fn take(&mut self, parcel: &Parcel, now: Nanos, cycle: Nanos) -> Nanos {
        let (sequence, entered, released) = parcel.history();
        let latency = Nanos(now.0 - entered.0);
        self.tally.count(sequence, latency);
        if let Some(propagation) = self.propagation {
            let shaping = (released.0 - entered.0).saturating_sub(1) / cycle.0 * cycle.0;
            let queuing = Nanos(latency.0.saturating_sub(propagation.0 + shaping));
            let [least, most] = self.queuing.unwrap_or([queuing; 2]);
            self.queuing = Some([least.min(queuing), most.max(queuing)]);
        }
        latency
    }
}

/// By a tree's number and an edge port, the place of its receiver.
pub type Leaves = HashMap<(usize, PortId), usize>;

/// What is behind one router's edge ports.
#[derive(Default)]
pub struct Hosts {
    /// By the id of the flow in the router's engine.
    pub sources: Vec<Source>,
    pub receivers: Vec<Receiver>,
    pub leaves: Leaves,
    /// Whether its senders need a port of their own, as no frame leaves by the port that it came from.
    pub has_own_listener: bool,
}

/// An accepted flow, with the router and the place there of its source and of each receiver.
pub struct Placed<'a> {
    pub demand: &'a Demand,
    pub promise: &'a Promise,
    pub source: (usize, usize),
    pub receivers: Vec<(Delivery, (usize, usize))>,
}

/// The packets that a flow sends at most in so long.
pub fn packets_in(demand: &Demand, time: Nanos) -> u64 {
    let size = demand.max_packet.0;
    demand.burst.0.div_ceil(size).saturating_add(demand.rate.bytes_in(time).0 / size)
}

/// The Ethernet and IP headers of a packet of `size` bytes.
fn headers(size: Bytes) -> Result<[u8; 34]> {
    let (payload, from) = (size.0 as u16 - 20, [198, 18, 0, 2]);
    let mut header = Ipv4Header::new(payload, u8::MAX, IpNumber::UDP, from, HOST_V4.octets())?;
    header.header_checksum = header.calc_header_checksum();
    Ok([&[2; 12][..], &[8, 0], &header.to_bytes()].concat()[..].try_into()?)
}

fn source(demand: &Demand, promise: &Promise, to: Address) -> Result<Source> {
    let is_ethernet = demand.is_ethernet();
    let longest = promise.ways().map(|way| way.path.len()).max().unwrap_or(0);
    // A tree that needs more than this gets a larger frame.
    let ports =
        longest + promise.listeners.iter().map(|it| it.way.path.len()).sum::<usize>().min(32);
    Ok(Source {
        to,
        headers: headers(demand.max_packet)?,
        length: demand.max_packet.0 as u16 + if is_ethernet { 0 } else { 14 },
        headroom: match demand.class {
            Class::Deadline => 4 * DEADLINE_WORDS,
            _ => 4 * stack_words(ports, demand.is_served()) + if is_ethernet { 14 } else { 0 },
        } as u16,
        burst: packets_in(demand, Nanos(0)),
        // Rounded up, so that no two packets are too close.
        spacing: demand.rate.time_for(demand.max_packet),
        burst_spacing: demand.peak.map(|peak| peak.time_for(demand.max_packet)).unwrap_or_default(),
        sent: 0,
    })
}

/// Every router's hosts, and where each accepted flow is among them.
pub fn place<'a>(model: &Model, plan: &'a Plan) -> Result<(Vec<Hosts>, Vec<Placed<'a>>)> {
    let mut hosts: Vec<Hosts> = model.routers.iter().map(|_| Hosts::default()).collect();
    let mut placed = Vec::new();
    for flow in &plan.flows {
        let (demand, Some(promise)) = (&flow.demand, &flow.promise) else { continue };
        let find = |name: &String| model.find(name).map_err(anyhow::Error::msg);
        let (from, is_tree) = (find(&demand.from)?, !promise.listeners.is_empty());
        let (is_cyclic, is_constant) = (demand.class == Class::Cyclic, demand.constant_latency);
        let router = find(&demand.to)?;
        let receiver = if is_tree { placed.len() } else { hosts[router].receivers.len() };
        let source =
            source(demand, promise, Address { router, receiver, is_tree, is_cyclic, is_constant })?;
        let mut receivers = Vec::new();
        for delivery in flow.deliveries() {
            let routers = delivery.way.path.iter().map(find).collect::<Result<Vec<_>>>()?;
            let links = routers
                .iter()
                .zip(&delivery.way.labels)
                .filter_map(|(&router, &label)| model.link(router, label));
            let is_plain = is_cyclic && delivery.replica_paths.is_empty() && !is_constant;
            let to = find(&delivery.listener.to)?;
            let (own, place) = (&model.routers[to], hosts[to].receivers.len());
            hosts[to].receivers.push(Receiver {
                tally: Tally::default(),
                queuing: None,
                propagation: is_plain.then(|| links.map(|id| model.channels[id].delay).sum()),
                bound: delivery.latency_bound_ns,
                length: usize::from(source.length) + demand.out_vlan.map_or(0, |_| 4),
            });
            let exit = own
                .exits
                .iter()
                .position(|&id| model.channels[id].name == delivery.listener.out_port);
            let port = PortId((own.links.len() + exit.unwrap_or(0)) as u8);
            hosts[to].leaves.extend(is_tree.then_some(((placed.len(), port), place)));
            hosts[to].has_own_listener |= to == from && demand.is_bridged();
            receivers.push((delivery, (to, place)));
        }
        placed.push(Placed {
            demand,
            promise,
            source: (from, hosts[from].sources.len()),
            receivers,
        });
        hosts[from].sources.push(source);
    }
    Ok((hosts, placed))
}
