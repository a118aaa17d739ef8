//! One router: it owns one of each stage. These are the calls that are not on a packet's way.

mod forward;
mod probes;

use std::sync::Arc;

use ldn_api::config::Config;
use ldn_api::counters::{DropReason, Drops, FlowTraffic, Traffic};
use ldn_api::net::PortId;
use ldn_api::units::{Nanos, Rate};

use crate::deadline::{DeadlineTable, Steering};
use crate::driver::{Frame, Io};
use crate::egress::{Drain, Egress, Packer};
use crate::facts::{FlowId, Now};
use crate::ingress::{Ingress, Retired, Shaper};
use crate::rate::FairQueue;
use crate::relay::Relay;
use crate::sink::{Sink, SinkReport, Sinks};
use crate::tcqf::Tags;
use crate::time::{ClockReport, LinkReport, PlannedLink, Present, Timing};
use crate::unresolved::Unresolved;
use crate::ways::{Interface, Routes, Ways};

/// One router. After [`Engine::new`], none of its methods allocates, locks or logs.
pub struct Engine<F> {
    present: Present,
    timing: Timing,
    ways: Ways,
    ingress: Ingress,
    relay: Relay,
    deadline: Steering,
    tags: Tags,
    sinks: Sinks,
    unresolved: Unresolved,
    egress: Egress<F>,
    packer: Packer,
}

impl<F: Frame> Engine<F> {
    /// A router with all ports down, no flows, and the configuration's routes.
    ///
    /// `seed` must be random, and new at each start. Neighbours know the router by it, and it
    /// gives the cycle clock its origin unless the configuration does.
    pub fn new(config: &Config, seed: u64, host: Nanos) -> Self {
        Self::for_worker(config, seed, host, 0)
    }

    /// One worker's part of a router. All its workers get the same `seed` and `host`, and later
    /// the same interfaces and routes. Worker 0 keeps the mappings and the clock for all.
    pub fn for_worker(config: &Config, seed: u64, host: Nanos, worker: usize) -> Self {
        let origin = config.clock.origin.map_or(seed % (1 << 48), |origin| origin.0) as i64;
        let mut present = Present::new(host, origin, config.cycle.0 as i64);
        let timing = Timing::new(config, (seed, worker), present.now());
        present.steer(timing.skew());
        Self {
            ways: Ways::new(config, worker, |port| timing.peer(port)),
            present,
            timing,
            ingress: Ingress::new(config, worker),
            relay: Relay::new(config),
            deadline: Steering::default(),
            tags: Tags::new(config),
            sinks: Sinks::new(),
            unresolved: Unresolved::new(),
            egress: Egress::new(config),
            packer: Packer::new(config),
        }
    }

    /// Sets the present to a reading of the host's monotonic clock. Call it before each batch of
    /// [`Self::receive`], and again just before [`Self::transmit`].
    #[inline]
    pub fn advance(&mut self, host: Nanos) {
        self.present.advance(host);
    }

    /// Starts to fetch a flow's state from memory. Calling it for a whole batch before
    /// [`Self::receive`] lets the fetches overlap.
    #[inline(always)]
    pub fn expect(&self, flow: FlowId) {
        self.ingress.touch(flow);
    }

    /// Fetches the queues from memory, given the most that [`Self::queued`] has been. It pays for a
    /// driver that runs so many engines that each turn finds the caches cold.
    pub fn expect_queues(&self, most_queued: usize) {
        self.egress.store().touch(most_queued);
    }

    /// Sends all that is due.
    #[inline]
    pub fn transmit(&mut self, io: &mut impl Io<Frame = F>) {
        self.run_timers(io);
        if !self.packer.is_on {
            return self.drain(io).serve();
        }
        let Self { packer, egress, present, ways, .. } = self;
        packer.during(io, ways, |io| egress.drain(io, present.now()).serve());
    }

    /// The ports that have cyclic packets to send now, if more than one port has packets waiting.
    ///
    /// A driver for which sending takes time gives each to [`Self::open_gate`] before it calls
    /// [`Self::transmit`], and advances the present in between. Then no lower class delays a gate,
    /// and a gate that another one delays is counted as late.
    #[inline]
    pub fn contending_gates(&self) -> impl Iterator<Item = PortId> + use<F> {
        self.egress.contending(self.present.now())
    }

    /// Sends a port's cyclic packets that are due, and nothing of the classes below.
    pub fn open_gate(&mut self, io: &mut impl Io<Frame = F>, port: PortId) {
        self.run_timers(io);
        if !self.packer.is_on {
            return self.drain(io).serve_cyclic(port);
        }
        let Self { packer, egress, present, ways, .. } = self;
        packer.during(io, ways, |io| egress.drain(io, present.now()).serve_cyclic(port));
    }

    #[inline(always)]
    fn drain<'a, I: Io<Frame = F>>(&'a mut self, io: &'a mut I) -> Drain<'a, I> {
        self.egress.drain(io, self.present.now())
    }

    #[inline(always)]
    fn run_timers(&mut self, io: &mut impl Io<Frame = F>) {
        if self.timing.next_probe().is_some_and(|due| due <= self.present.now().cycle) {
            self.send_probes(io);
        }
        self.drain(io).send_held_probes();
        if self.sinks.timer().is_some_and(|due| due <= self.present.now().cycle) {
            self.sinks.end_waits(&mut self.egress.drain(io, self.present.now()));
        }
        if self.unresolved.timer().is_some_and(|due| due <= self.present.now().time) {
            self.end_arp_waits(io, None);
        }
    }

    /// When [`Self::transmit`] next has work, unless a frame arrives first.
    pub fn next_wake(&self) -> Option<Nanos> {
        let (now, cycles) = (self.present.now(), [self.timing.next_probe(), self.sinks.timer()]);
        let times = cycles.into_iter().flatten().map(|cycle| now.start_of(cycle));
        let first = times.chain(self.unresolved.timer()).chain(self.egress.next_time(now)).min()?;
        Some(self.present.clock().host_at(first))
    }

    /// Where and when the next packet of constant latency is due. Any delay in sending it is jitter.
    #[inline]
    pub fn next_timed(&self) -> Option<(PortId, Nanos)> {
        self.egress.next_timed().map(|(due, port)| (port, self.present.clock().host_at(due)))
    }

    /// When the next cycle opens.
    pub fn next_boundary(&self) -> Nanos {
        self.present.opening(self.present.now().cycle + 1)
    }

    /// The cycle at a reading of the host's clock, and how long it has been open by then.
    pub fn position(&self, host: Nanos) -> (i64, Nanos) {
        let at = Now::new(self.present.clock().read(host), self.present.now().length);
        (at.cycle.0, Nanos((at.time - at.start) as u64))
    }

    /// Brings a port up, or with `None` takes it down and drops what waits on it.
    pub fn set_interface(
        &mut self,
        io: &mut impl Io<Frame = F>,
        port: PortId,
        interface: Option<Interface>,
    ) {
        let allowance = self.tags.allowance(port);
        let widened = |it: Interface| Interface { mtu: it.mtu.saturating_add(allowance), ..it };
        self.ways.set_interface(port, interface.map(widened));
        if interface.is_none() {
            self.egress.flush(io, port, DropReason::LinkDown);
        }
    }

    /// Takes the ports' shares from a configuration that is otherwise the engine's own.
    pub fn set_shares(&mut self, config: &Config) {
        self.egress.set_shares(config);
        self.timing.set_shares(config);
    }

    /// Fixes a core port's mapping, or with `None` returns it to what probes say. Of several
    /// workers, it is for worker 0.
    pub fn set_mapping(&mut self, io: &mut impl Io<Frame = F>, port: PortId, offset: Option<u16>) {
        self.timing.set_mapping(port, offset);
        self.publish_timing(io, port);
    }

    /// Swaps in what a plan assumes of the links that lead here, and returns the old list for the
    /// caller to free. It holds from each link's next probe or [`Self::set_mapping`] on. Of several
    /// workers, it is for worker 0.
    pub fn set_planned_links(&mut self, links: Vec<PlannedLink>) -> Vec<PlannedLink> {
        self.timing.set_plan(links)
    }

    /// Swaps in new tables, and returns the old ones so that another thread can free them.
    /// Packets that waited for a neighbour in them go on at the next [`Self::transmit`].
    pub fn set_routes(&mut self, routes: Arc<Routes>) -> Arc<Routes> {
        self.unresolved.alert(self.present.now().time);
        self.ways.set_routes(routes)
    }

    /// Adds a flow. Ids must be dense: the table grows to the highest one.
    pub fn add_flow(&mut self, shaper: Shaper) {
        self.ingress.insert(shaper);
    }

    /// Changes the flow with this shaper's id between one packet and the next. The packets after
    /// the change are spaced from those before it by `pause` more cycles.
    pub fn replace_flow(&mut self, shaper: Shaper, pause: u64) -> Option<Retired> {
        Some(self.ingress.replace(shaper, pause)?.retire(|last| self.present.opening(last)))
    }

    /// Removes a flow.
    pub fn remove_flow(&mut self, id: FlowId) -> Option<Retired> {
        Some(self.ingress.remove(id)?.retire(|last| self.present.opening(last)))
    }

    /// Sets a label's rate on a port, in that port's worker, or with `None` ends the reservation.
    /// A port that has no scheduler takes the `spare` one, and a port that no longer needs one
    /// gives it up. Returns what the caller must free.
    pub fn reserve(
        &mut self,
        io: &mut impl Io<Frame = F>,
        (port, label): (PortId, u16),
        rate: Option<Rate>,
        spare: Option<Box<FairQueue>>,
    ) -> Option<Box<FairQueue>> {
        self.egress.reserve(io, (port, label), rate, spare)
    }

    /// Swaps in a new table, or none, and returns the old one for the caller to free.
    pub fn set_deadline_table(
        &mut self,
        table: Option<Box<DeadlineTable>>,
    ) -> Option<Box<DeadlineTable>> {
        self.deadline.set_table(table)
    }

    /// Adds a sink to the worker of its port. One that has its label and port already is replaced
    /// with no packet lost. Returns what the caller must free.
    pub fn put_sink(&mut self, io: &mut impl Io<Frame = F>, sink: Box<Sink>) -> Option<Box<Sink>> {
        self.sinks.put(&mut self.egress.drain(io, self.present.now()), sink)
    }

    /// Lets a sink's waiting packets go, and returns it for the caller to free.
    pub fn remove_sink(&mut self, io: &mut impl Io<Frame = F>, label: u16) -> Option<Box<Sink>> {
        self.sinks.remove(&mut self.egress.drain(io, self.present.now()), label)
    }

    /// Has a sink drop its packets as [`DropReason::WouldLoop`], or deliver them again.
    pub fn mute_sink(&mut self, label: u16, is_muted: bool) {
        self.sinks.mute(label, is_muted);
    }

    /// Moves the cycle clock to `origin` ahead of the host's, for a clock that follows another.
    /// Waiting packets are dropped, because their cycles mean nothing afterwards.
    pub fn step_clock(&mut self, io: &mut impl Io<Frame = F>, origin: i64) {
        self.sinks.restart(&mut self.egress.drain(io, self.present.now()));
        self.end_arp_waits(io, Some(DropReason::ClockStep));
        self.present.step(origin, self.timing.skew());
        self.timing.restart(self.present.now());
        self.ingress.restart();
        self.egress.restart(io, self.present.now());
        self.ways.set_peers(|port| self.timing.peer(port));
        self.relay.restart();
    }

    /// Whether every flow that enters here is cyclic, so that nothing from an edge port is due before
    /// the next cycle opens.
    pub fn gates_every_flow(&self) -> bool {
        self.ingress.is_all_cyclic()
    }

    /// A flow's counters.
    pub fn flow_traffic(&self, id: FlowId) -> Option<FlowTraffic> {
        self.ingress.traffic(id)
    }

    /// A sink's counters.
    pub fn sink_report(&self, label: u16) -> Option<SinkReport> {
        self.sinks.report(label)
    }

    /// A port's counters. A drop counts on the in-port until the packet has an out-port's FIFO.
    pub fn port_traffic(&self, port: PortId) -> (Traffic, Drops) {
        self.packer.settle(port, self.egress.counted(port))
    }

    /// The frames that the engine holds.
    pub fn queued(&self) -> usize {
        self.egress.len()
    }

    /// The state of a core port's neighbour and mapping.
    pub fn link_report(&self, port: PortId) -> Option<LinkReport> {
        self.timing.link_report(port)
    }

    /// The state of the cycle clock.
    pub fn clock_report(&self) -> ClockReport {
        self.timing.clock_report()
    }
}
