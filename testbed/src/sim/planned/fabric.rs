//! All that is outside the routers: wires, senders and receivers.

use std::collections::VecDeque;
use std::net::{IpAddr, Ipv4Addr};

use anyhow::Result;
use etherparse::{IpNumber, Ipv4Header};
use ldn_api::bounds;
use ldn_api::flow::stack_words;
use ldn_api::net::PortId;
use ldn_api::units::{Bytes, Nanos, Rate};
use ldn_engine::{FlowId, Frame, Io};
use ldn_page::Timeline;
use ldn_planner::model::Model;
use ldn_planner::plan::{PlannedFlow, Promise};
use ldn_planner::{Class, Plan};

use super::parcel::{Parcel, Parcels};
use crate::report::{Tally, Violations, share_of_bound};
use crate::sim::wire::Wire;

/// The bytes of labels in the deadline class.
const DEADLINE_STACK: usize = 28;
const HOST_V4: Ipv4Addr = Ipv4Addr::new(198, 18, 1, 2);
/// Where every packet is addressed. Its labels decide where it goes.
pub const HOST: IpAddr = IpAddr::V4(HOST_V4);

/// A flow's sender, which sends its whole burst at once and then keeps exactly to its rate.
pub struct Source {
    pub name: String,
    pub router: usize,
    pub id: FlowId,
    /// Each router that it passes, once for each path.
    routers: Vec<usize>,
    per_cycle: u64,
    bound: Nanos,
    rate: Rate,
    size: Bytes,
    burst: u64,
    /// The start of each of its frames, and their length. The rest is left as it is found.
    headers: [u8; 34],
    length: usize,
    headroom: usize,
    spacing: Nanos,
    burst_spacing: Nanos,
    /// It sends nothing after this.
    pub end: Nanos,
    pub sent: u64,
}

/// What a flow's receiver has seen.
#[derive(Default)]
pub struct Receiver {
    pub tally: Tally,
    /// The least and the most time in queues, leaving out whole cycles in the shaper.
    pub queuing: Option<[Nanos; 2]>,
    /// `Σ d`, for a flow that is only cyclic.
    propagation: Option<Nanos>,
    bound: Nanos,
    egress: usize,
    length: u64,
    is_constant: bool,
}

struct Channel {
    wire: Wire,
    /// The router that it leads out of, if it is an edge port.
    exit_of: Option<usize>,
    in_flight: VecDeque<(Nanos, Parcel)>,
    capacity: u64,
    /// The end of the latest cycle with packets, and their bytes.
    spent: (Nanos, u64),
}

pub struct Fabric {
    cycle: Nanos,
    pub sources: Vec<Source>,
    pub receivers: Vec<Receiver>,
    /// By flow. Every hop reads it, so it is kept small.
    is_cyclic: Vec<bool>,
    channels: Vec<Channel>,
    parcels: Parcels,
    pub violations: Violations,
    pub timeline: Timeline,
    /// The times that a router has sent a flow's packet.
    pub hops: u64,
}

/// The Ethernet and IP headers of a packet of `size` bytes.
fn headers(size: Bytes) -> Result<[u8; 34]> {
    let mut header = Ipv4Header::new(
        size.0 as u16 - 20,
        u8::MAX,
        IpNumber::UDP,
        [198, 18, 0, 2],
        HOST_V4.octets(),
    )?;
    header.header_checksum = header.calc_header_checksum();
    Ok([&[2; 12][..], &[8, 0], &header.to_bytes()].concat()[..].try_into()?)
}

impl Fabric {
    pub fn new(model: &Model, plan: &Plan) -> Result<Self> {
        let channels = model.channels.iter().enumerate().map(|(id, it)| Channel {
            wire: Wire::new(it.rate, it.delay),
            exit_of: (it.from == it.to).then_some(it.from),
            in_flight: VecDeque::new(),
            capacity: model.capacity(id).0,
            spent: (Nanos(0), 0),
        });
        let mut fabric = Self {
            cycle: model.cycle,
            sources: Vec::new(),
            receivers: Vec::new(),
            is_cyclic: Vec::new(),
            channels: channels.collect(),
            parcels: Parcels::default(),
            violations: Violations::default(),
            timeline: Timeline::default(),
            hops: 0,
        };
        let mut flows_at = vec![0; model.routers.len()];
        for flow in &plan.flows {
            flow.promise
                .as_ref()
                .map(|promise| fabric.add_flow(model, flow, promise, &mut flows_at))
                .transpose()?;
        }
        Ok(fabric)
    }

    fn add_flow(
        &mut self,
        model: &Model,
        PlannedFlow { demand, .. }: &PlannedFlow,
        promise: &Promise,
        flows_at: &mut [u32],
    ) -> Result<()> {
        let names =
            [&promise.way].into_iter().chain(&promise.replica_paths).flat_map(|way| &way.path);
        let routers = names
            .map(|name| model.find(name))
            .collect::<Result<Vec<_>, _>>()
            .map_err(anyhow::Error::msg)?;
        let delays = routers.iter().zip(&promise.way.labels).filter_map(|(&router, &label)| {
            model.routers[router]
                .links
                .iter()
                .map(|&id| &model.channels[id])
                .find(|it| it.label == label)
                .map(|it| it.delay)
        });
        let is_ethernet = demand.matches.as_ref().is_some_and(|it| it.is_ethernet());
        let length = demand.max_packet.0 as usize + if is_ethernet { 0 } else { 14 };
        let is_served = is_ethernet || demand.constant_latency || !promise.replica_paths.is_empty();
        let ports = promise
            .replica_paths
            .iter()
            .fold(promise.way.path.len(), |most, way| most.max(way.path.len()));
        let is_cyclic = demand.class == Class::Cyclic;
        self.is_cyclic.push(is_cyclic);
        self.receivers.push(Receiver {
            propagation: (is_cyclic
                && promise.replica_paths.is_empty()
                && !demand.constant_latency)
                .then(|| delays.sum()),
            bound: promise.latency_bound_ns,
            egress: routers[routers.len() - 1],
            length: length as u64,
            is_constant: demand.constant_latency,
            ..Receiver::default()
        });
        flows_at[routers[0]] += 1;
        self.sources.push(Source {
            name: demand.name.clone(),
            router: routers[0],
            id: FlowId(flows_at[routers[0]] - 1),
            routers,
            per_cycle: promise.per_cycle,
            bound: promise.latency_bound_ns,
            rate: demand.rate,
            size: demand.max_packet,
            burst: demand.burst.0.div_ceil(demand.max_packet.0),
            headers: headers(demand.max_packet)?,
            length,
            headroom: match demand.class {
                Class::Deadline => DEADLINE_STACK,
                _ => 4 * stack_words(ports, is_served) + if is_ethernet { 14 } else { 0 },
            },
            burst_spacing: demand
                .peak
                .map(|peak| peak.time_for(demand.max_packet))
                .unwrap_or_default(),
            // Rounded up, so that no two packets are too close.
            spacing: demand.rate.time_for(demand.max_packet),
            end: Nanos(0),
            sent: 0,
        });
        Ok(())
    }

    pub fn packets_in(&self, time: Nanos) -> u64 {
        self.sources.iter().fold(0, |sum: u64, it| {
            sum.saturating_add(it.burst + it.rate.bytes_in(time).0 / it.size.0)
        })
    }

    /// Room for every packet that can be in a router at once, and as much again.
    pub fn most_frames(&self, model: &Model, router: usize) -> u64 {
        let cycles = 4 + model.routers[router].margin.0 / self.cycle.0;
        let frames = self.sources.iter().zip(&self.receivers).map(|(it, receiver)| {
            let visits = it.routers.iter().filter(|&&passed| passed == router).count() as u64;
            let is_held = receiver.egress == router && receiver.propagation.is_none();
            if it.per_cycle == 0 {
                return visits * (it.burst + it.rate.bytes_in(it.bound).0 / it.size.0) + 1;
            }
            let waiting = if it.router == router || is_held { it.burst } else { 0 };
            visits
                * (waiting
                    + it.per_cycle * (cycles + if is_held { it.bound.0 / self.cycle.0 } else { 0 }))
        });
        2 * frames.sum::<u64>()
    }

    /// A source's packet, and when it sends its next.
    pub fn make_packet(&mut self, flow: usize, entered: Nanos) -> (FlowId, Parcel, Option<Nanos>) {
        let source = &mut self.sources[flow];
        let mut parcel = self.parcels.make(source.headroom, source.length, Some(flow));
        parcel.note(source.sent, entered);
        let start = source.length.min(source.headers.len());
        parcel.bytes_mut()[..start].copy_from_slice(&source.headers[..start]);
        source.sent += 1;
        let next = if source.sent < source.burst {
            entered + source.burst_spacing
        } else {
            entered + source.spacing
        };
        (source.id, parcel, Some(next).filter(|&next| next <= source.end))
    }

    /// What has reached the far end of a channel by `now`.
    pub fn arrivals(
        &mut self,
        channel: usize,
        now: Nanos,
    ) -> impl Iterator<Item = (Nanos, Parcel)> {
        let in_flight = &mut self.channels[channel].in_flight;
        std::iter::from_fn(move || in_flight.pop_front_if(|(arrival, _)| *arrival <= now))
    }

    pub fn io<'a>(&'a mut self, channels: &'a [usize], now: Nanos, boundary: Nanos) -> Ports<'a> {
        Ports { fabric: self, channels, now, boundary }
    }

    fn deliver(&mut self, router: usize, flow: usize, parcel: &Parcel, left: Nanos) {
        let (receiver, (sequence, entered, released)) =
            (&mut self.receivers[flow], parcel.history());
        self.violations.corrupt +=
            u64::from((router, parcel.bytes().len() as u64) != (receiver.egress, receiver.length));
        let latency = Nanos(left.0 - entered.0);
        receiver.tally.count(sequence, latency);
        self.timeline.add(left, share_of_bound(latency, receiver.bound));
        if let Some(propagation) = receiver.propagation {
            let shaping = (released.0 - entered.0).saturating_sub(1) / self.cycle.0 * self.cycle.0;
            let queuing = Nanos(latency.0.saturating_sub(propagation.0 + shaping));
            receiver.queuing = Some(
                receiver
                    .queuing
                    .map_or([queuing; 2], |[least, most]| [least.min(queuing), most.max(queuing)]),
            );
        }
    }
}

/// One router's side of the fabric, at one moment.
pub struct Ports<'a> {
    fabric: &'a mut Fabric,
    channels: &'a [usize],
    now: Nanos,
    boundary: Nanos,
}

impl Io for Ports<'_> {
    type Frame = Parcel;

    fn allocate(&mut self, length: usize) -> Option<Parcel> {
        Some(self.fabric.parcels.make(0, length, None))
    }

    fn duplicate(&mut self, parcel: &Parcel) -> Option<Parcel> {
        Some(parcel.copy())
    }

    #[inline]
    fn release(&mut self, parcel: Parcel) {
        self.fabric.parcels.recycle(parcel);
    }

    #[inline]
    fn send(&mut self, port: PortId, mut parcel: Parcel) -> Result<(), Parcel> {
        let fabric = &mut *self.fabric;
        let (channel, bytes) = (
            &mut fabric.channels[self.channels[port.index()]],
            bounds::wire_bytes(parcel.bytes().len() as u64),
        );
        let left = channel.wire.carry(self.now, bytes);
        if let Some(flow) = parcel.flow() {
            parcel.leave(self.now);
            fabric.hops += 1;
            // Packets of constant latency leave their edge port whatever the cycle.
            if fabric.is_cyclic[flow]
                && (channel.exit_of.is_none() || !fabric.receivers[flow].is_constant)
            {
                channel.spent = (
                    self.boundary,
                    bytes + if channel.spent.0 == self.boundary { channel.spent.1 } else { 0 },
                );
                fabric.violations.over_capacity += u64::from(channel.spent.1 > channel.capacity);
                fabric.violations.overruns += u64::from(left > self.boundary);
            }
        }
        match channel.exit_of.zip(parcel.flow()) {
            Some((router, flow)) => {
                fabric.deliver(router, flow, &parcel, left);
                fabric.parcels.recycle(parcel);
            }
            None => channel.in_flight.push_back((left + channel.wire.delay, parcel)),
        }
        Ok(())
    }
}
