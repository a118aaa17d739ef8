//! The network as the routers report it, and what a flow takes there.

use std::collections::HashMap;

use ldn_api::admission::Claim;
use ldn_api::bounds;
use ldn_api::config::{ClockMode, Role};
use ldn_api::control::{MoreStatus, PortStatus};
use ldn_api::flow::{Branch, Flow, Slot};
use ldn_api::net::LinkLabel;
use ldn_api::part::{Link, Part};
use ldn_api::units::{Bytes, Nanos, Rate, grouped};

use super::load::{Use, Version};
use super::{Holdings, Live, Routers};
use crate::model::{Model, exit_size};
use crate::{Class, Demand, Planner};

pub struct Port<'a> {
    router: &'a str,
    status: &'a PortStatus,
    /// The router behind it, as heard or else as planned.
    peer: Option<&'a str>,
    is_heard: bool,
    /// As it is now.
    timing: Timing,
    /// d, once it is measured.
    delay: Nanos,
}

/// When what a port sends leaves the next router.
#[derive(Clone, Copy, Default)]
pub struct Timing {
    /// The least and the most that l can be. They are the same once it is measured.
    pub latency: [Nanos; 2],
    /// If a plan has fixed it. Otherwise a slot can turn into any other there.
    pub shift: Option<u64>,
}

pub struct Fabric<'a> {
    pub cycle: Nanos,
    pub live: &'a Routers<Live>,
    ports: Vec<Port<'a>>,
    by_label: HashMap<(&'a str, LinkLabel), usize>,
}

impl<'a> Fabric<'a> {
    pub fn new(
        model: &'a Model,
        live: &'a Routers<Live>,
        more: &Routers<MoreStatus>,
    ) -> Result<Self, String> {
        let mut fabric =
            Self { cycle: model.cycle, live, ports: Vec::new(), by_label: HashMap::new() };
        for (name, Live { status, .. }) in live {
            if status.name != *name {
                return Err(format!(
                    "the router at the address of {name} is called {:?}; correct the network file",
                    status.name
                ));
            }
            if status.cycle_ns != model.cycle {
                return Err(format!(
                    "{name} has a cycle of {}, and the plan one of {}; plan again",
                    status.cycle_ns, model.cycle
                ));
            }
            for port in &status.ports {
                fabric.by_label.insert((name, port.label), fabric.ports.len());
                fabric.ports.push(Port {
                    router: name,
                    status: port,
                    peer: None,
                    is_heard: false,
                    timing: Timing::default(),
                    delay: Nanos(0),
                });
            }
        }
        for channel in model.channels.iter().filter(|channel| channel.from != channel.to) {
            if let Some(port) = fabric.port_mut(&model.routers[channel.from].name, channel.label) {
                port.peer = Some(&model.routers[channel.to].name);
                let least = bounds::link_latency(channel.delay, Nanos(0), model.cycle);
                port.timing.latency = [least.min(channel.latency), channel.latency];
            }
        }
        for (name, router) in live {
            for mapping in &router.mappings.mappings {
                let sender = mapping.neighbour.as_deref().zip(mapping.neighbour_label);
                let Some(port) = sender.and_then(|(sender, label)| fabric.port_mut(sender, label))
                else {
                    continue;
                };
                (port.peer, port.is_heard) = (Some(name.as_str()), true);
                if let Some((delay, wait)) = mapping.delay_ns.zip(mapping.wait_ns) {
                    // An aligned router does not wait for the end of its neighbour's cycle.
                    let is_aligned = router.status.clock.mode == ClockMode::Aligned;
                    let wait = if is_aligned { wait } else { wait.max(0) };
                    let latency = (delay + model.cycle).0.saturating_add_signed(wait);
                    (port.delay, port.timing.latency) = (delay, [Nanos(latency); 2]);
                }
                let mut alignments = more.get(name).into_iter().flat_map(|it| &it.alignments);
                if let Some(shift) = alignments.find(|it| it.port == mapping.port && it.aligned) {
                    let latency = shift.shift.map(|it| model.cycle * it.max(0) as u64);
                    port.timing.latency = latency.map_or(port.timing.latency, |it| [it; 2]);
                }
            }
        }
        for link in live.values().flat_map(|it| links(&it.holdings)) {
            if let Some(port) = fabric.port_mut(&link.from, link.label) {
                port.timing.shift = link.shift;
            }
        }
        Ok(fabric)
    }

    /// By port: as it is now, once the `wanted` shifts are in force, and once the others are gone.
    pub fn timings(&self, wanted: &Routers<Holdings>) -> [Vec<Timing>; 3] {
        let now: Vec<Timing> = self.ports.iter().map(|port| port.timing).collect();
        let mut meanwhile = now.clone();
        let mut at_last: Vec<_> = now.iter().map(|&it| Timing { shift: None, ..it }).collect();
        let reachable = wanted.iter().filter(|(name, _)| self.live.contains_key(*name));
        for link in reachable.flat_map(|(_, it)| links(it)).filter(|it| it.shift.is_some()) {
            if let Some(&port) = self.by_label.get(&(&*link.from, link.label)) {
                meanwhile[port] = Timing { latency: [link.latency; 2], shift: link.shift };
                at_last[port] = meanwhile[port];
            }
        }
        [now, meanwhile, at_last]
    }

    /// The link that starts at a port, as messages name it.
    pub fn describe(&self, port: usize) -> String {
        let Port { router, peer, .. } = self.ports[port];
        format!("the link from {router} to {}", peer.unwrap_or("its neighbour"))
    }

    fn port_mut(&mut self, router: &'a str, label: LinkLabel) -> Option<&mut Port<'a>> {
        self.by_label.get(&(router, label)).map(|&index| &mut self.ports[index])
    }

    pub fn budgets(&self) -> Vec<u64> {
        self.ports.iter().map(|port| port.status.planned_budget_bytes.0).collect()
    }

    pub fn overbooked(&self, port: usize, bytes: u64) -> String {
        let Port { router, status, .. } = self.ports[port];
        format!(
            "{} of {router} would carry {} bytes a cycle, and has room for {}; run `ldnctl discover` and plan again, leaving room for flows that are not the plan's",
            status.name,
            grouped(bytes),
            grouped(status.planned_budget_bytes.0)
        )
    }

    /// The ports of a path, as far as they can be followed.
    pub fn trace(&self, ingress: &str, path: &[LinkLabel]) -> Vec<usize> {
        let mut router = Some(ingress);
        let ports = path.iter().map_while(|&label| {
            let &port = self.by_label.get(&(router?, label))?;
            router = self.ports[port].peer;
            Some(port)
        });
        ports.collect()
    }

    /// The same for all branches of a flow, each with its replica.
    fn branches(&self, ingress: &str, flow: &Flow) -> Vec<(usize, u8, Branch)> {
        // By depth, the router that has the next port.
        let mut routers = vec![Some(ingress)];
        let follow = |(replica, branch): (u8, Branch)| {
            routers.truncate(branch.depth + 1);
            let port = routers[branch.depth].and_then(|it| self.by_label.get(&(it, branch.link)));
            routers.push(port.and_then(|&port| self.ports[port].peer));
            Some((*port?, replica, branch))
        };
        flow.branches().into_iter().filter_map(follow).collect()
    }

    /// What a planned flow takes, as the planner counts it, port by port.
    pub fn version<'v>(
        &self,
        (router, flow): (&'v str, &'v Flow),
        timings: &[Timing],
    ) -> Result<Version<'v>, String> {
        let shaping = flow.shaping(self.cycle, self.live[router].status.clock_tolerance_ppm);
        let shaping = shaping
            .map_err(|fault| format!("flow {:?} on {router}: {}", flow.name, fault.message))?;
        let is_constant = flow.service.as_ref().is_some_and(|it| it.constant_latency);
        let listeners = Vec::from_iter(flow.listeners());
        // By depth, when and in which slot the next port is reached.
        let (mut uses, mut reached) = (Vec::<Use>::new(), vec![([Nanos(0); 2], shaping.slot)]);
        for (port, replica, branch @ Branch { depth, .. }) in self.branches(router, flow) {
            reached.truncate(depth + 1);
            let ((after, mut slot), paths) = (reached[depth], &listeners[branch.path].paths);
            let bytes = match self.ports[port].status.role {
                Role::Core if listeners.len() == 1 => {
                    flow.bytes_on(&shaping, &paths[usize::from(replica)]).0
                }
                Role::Core => shaping.envelope.reservation(shaping.per_cycle, branch.words()).0,
                // Only one copy leaves, in whichever cycle its sink lets it.
                Role::Edge if replica > 0 && uses.iter().any(|it| it.port == port) => 0,
                Role::Edge => {
                    slot = if is_constant || paths.len() > 1 { Slot::ALL } else { slot };
                    flow.bytes_at_exit(&shaping, self.cycle).0
                }
            };
            uses.push(Use { port, depth, bytes, slot, after });
            let Timing { latency, shift } = timings[port];
            reached.push((
                [0, 1].map(|side| after[side] + latency[side]),
                shift.map_or(Slot::ALL, |shift| slot.shifted(shift)),
            ));
        }
        Ok(Version { router, flow, uses })
    }

    /// Checks each new path against the network as it is now.
    pub fn check_promises(
        &self,
        planner: &Planner,
        wanted: &Routers<Holdings>,
    ) -> Result<(), String> {
        let model = planner.model();
        let cyclic = planner.entries.iter().flatten();
        let cyclic = cyclic.filter_map(|it| Some((&it.demand, &it.route.as_ref().ok()?.paths[..])));
        let rate = planner.lower.values().filter(|it| it.demand.class == Class::Rate);
        let rate = rate.filter_map(|it| {
            Some((&it.demand, std::slice::from_ref(&it.outcome.as_ref().ok()?.path)))
        });
        for (Demand { name, from: ingress, .. }, paths) in cyclic.chain(rate) {
            let flow = &wanted[ingress].flows[name];
            if self.live.get(ingress).is_some_and(|it| it.holdings.flows.get(name) == Some(flow)) {
                continue;
            }
            let mut ways = flow.listeners().flat_map(|listener| listener.paths).zip(paths);
            let checked = ways.try_for_each(|(labels, path)| {
                self.check_path(model, flow, self.trace(ingress, &labels), path)
            });
            checked.and_then(|()| self.check_sizes(ingress, flow)).map_err(|cause| {
                format!("flow {name:?}: {cause}; run `ldnctl discover` and plan again")
            })?;
        }
        for (router, planned) in model.routers.iter().zip(planner.claims()) {
            let Some(live) = self.live.get(&router.name) else { continue };
            let own =
                live.holdings.flows.values().filter(|flow| !flow.managed).filter_map(|flow| {
                    let shaping = flow.shaping(self.cycle, live.status.clock_tolerance_ppm).ok()?;
                    Some(Claim::of(flow, &shaping, self.cycle))
                });
            let needed = own.fold(planned, |all, claim| all + claim).queue_frames();
            if live.status.queue_frames < needed {
                return Err(format!(
                    "the flows' bursts need poll.queue_frames = {needed} on {}, and it has {}; raise that and restart it, or declare smaller bursts",
                    router.name, live.status.queue_frames
                ));
            }
        }
        self.ports.iter().try_for_each(|port| self.check_rates(port, wanted))
    }

    fn check_rates(
        &self,
        &Port { router, status, .. }: &Port,
        wanted: &Routers<Holdings>,
    ) -> Result<(), String> {
        let parts = wanted.get(router).into_iter().flat_map(|it| it.parts.values());
        let rates =
            parts.filter_map(|part| if let Part::Reservation(it) = part { Some(it) } else { None });
        let reserved: Rate = rates.filter(|it| it.port == status.label).map(|it| it.rate).sum();
        let cyclic = status.planned_share_ppm + status.routed_share_ppm;
        match bounds::left_over(status.rate_bps, cyclic, self.cycle, Bytes(status.mtu.into())).rate
        {
            left if reserved > left => Err(format!(
                "{} of {router} would have {reserved} reserved, and has {left} for the rate class; run `ldnctl discover` and plan again",
                status.name
            )),
            _ => Ok(()),
        }
    }

    fn check_sizes(&self, ingress: &str, flow: &Flow) -> Result<(), String> {
        for (port, _, branch) in self.branches(ingress, flow).into_iter().filter(|it| !it.2.is_exit)
        {
            // A plain flow has a cycle label, and no label for a sink.
            let words = if flow.service.is_some() { branch.words() } else { branch.entries };
            let (size, status) =
                (flow.max_packet.0 + bounds::LABEL_BYTES * words as u64, self.ports[port].status);
            if status.up && size > status.mtu.into() {
                return Err(format!(
                    "{} has an MTU of {}, and its packets have {size} bytes",
                    self.describe(port),
                    status.mtu
                ));
            }
        }
        Ok(())
    }

    fn check_path(
        &self,
        model: &Model,
        flow: &Flow,
        ports: Vec<usize>,
        path: &[usize],
    ) -> Result<(), String> {
        for (step, &channel) in path.iter().enumerate() {
            let peer = &*model.routers[model.channels[channel].to].name;
            let port = ports.get(step).map(|&port| &self.ports[port]);
            let port = port.filter(|port| port.is_heard && port.peer == Some(peer));
            port.ok_or_else(|| format!("the routers do not have {}", model.describe(channel)))?;
        }
        let exit = ports
            .get(path.len())
            .map(|&port| self.ports[port].status)
            .filter(|it| it.role == Role::Edge);
        let exit = exit.ok_or("its egress gateway does not have its edge port")?;
        if exit.up && exit_size(flow.max_packet, flow.matches.is_ethernet()) > exit.mtu.into() {
            return Err(format!("its edge port {} has an MTU of only {}", exit.name, exit.mtu));
        }
        let live = ports.iter().map(|&it| &self.ports[it]);
        let (measured, planned): (Nanos, Nanos) = match flow.class {
            // The plan sets the shifts, and each has been checked against its link.
            None if model.aligned => return Ok(()),
            None => {
                // An earlier plan's shift will go, and says nothing of the mapping after it.
                let least = |it: &Port| match it.timing.shift {
                    Some(_) => bounds::link_latency(it.delay, Nanos(0), self.cycle),
                    None => it.timing.latency[0],
                };
                (live.map(least).sum(), model.latency(path))
            }
            // Two measurements of a delay differ a little, and a cycle is far more than that.
            Some(_) => (
                live.map(|it| it.delay).sum(),
                path.iter().map(|&it| model.channels[it].delay).sum::<Nanos>() + self.cycle,
            ),
        };
        if measured > planned {
            return Err(format!("its links take {measured}, and the plan allows {planned}"));
        }
        Ok(())
    }
}

fn links(holdings: &Holdings) -> impl Iterator<Item = &Link> {
    holdings
        .parts
        .values()
        .filter_map(|part| if let Part::Link(it) = part { Some(it) } else { None })
}
