//! Whether a flow fits the port by which it leaves its gateway.

use std::collections::HashMap;

use crate::config::{ClockMode, Config, Role, TagField};
use crate::flow::{Class, Flow, Shaping, Slot};
pub use crate::frames::Claim;
use crate::limits;
use crate::net::PortId;
use crate::slots::Table;
use crate::source::{Invalid, require};
use crate::units::{Bytes, Nanos, grouped};

/// Room that a flow holds on a port, until it is handed back.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Grant {
    /// Where its first path starts.
    pub port: PortId,
    /// Where each of its paths starts, and the bytes that it holds there. A tree may start on more
    /// ports than these, and the ledger remembers the rest.
    pub starts: [Option<(PortId, u32)>; limits::REPLICAS],
    /// Whether it comes from the budget of destination-routed traffic.
    pub routed: bool,
    pub shaping: Shaping,
    /// How far outside its envelope a packet is still carried.
    pub patience: Bytes,
    /// The longest that its gateway holds excess back.
    pub longest_hold: Nanos,
    frames: Claim,
    /// Its key among the ledger's further starts, or 0.
    ticket: u32,
}

/// What a gateway's own flows have reserved on each of its ports.
#[derive(Clone, Debug)]
pub struct Ledger {
    /// By port, then planned and routed.
    reserved: Vec<[Table; 2]>,
    frames: Claim,
    further_starts: HashMap<u32, Vec<(PortId, u32)>>,
}

impl Ledger {
    /// Nothing reserved.
    pub fn new(config: &Config) -> Self {
        let reserved = vec![Default::default(); config.ports.len()];
        Self { reserved, frames: Claim::default(), further_starts: HashMap::new() }
    }

    /// Reserves room for `flow`, or says why not.
    ///
    /// `route` is the port that its destination is routed to at present. A destination-routed flow
    /// with no route yet is booked on the port with the most room.
    pub fn admit(
        &mut self,
        config: &Config,
        flow: &Flow,
        route: Option<PortId>,
    ) -> Result<Grant, Invalid> {
        let named = |fault: Invalid| Invalid {
            key: fault.key,
            message: format!("flow {:?}: {}", flow.name, fault.message),
        };
        let shaping = flow.shaping(config.cycle, config.clock_tolerance).map_err(named)?;
        check_in_port(config, flow).map_err(named)?;
        if matches!(flow.class.as_deref(), Some(Class::Deadline { .. })) {
            config.poll.allow_deadline_class("budget").map_err(named)?;
        }
        require(shaping.slot == Slot::ALL || config.clock.mode == ClockMode::Aligned, "every", || {
            "a slot needs the network's cycle numbers; set clock.mode = \"aligned\", or plan without slots".into()
        }).map_err(named)?;
        let routed = flow.path.is_empty();
        let patience = patience(config, flow).map_err(named)?;
        let mut grant = Grant {
            port: PortId(0),
            starts: Default::default(),
            routed,
            shaping,
            patience,
            longest_hold: config.backlog,
            frames: Claim::default(),
            ticket: 0,
        };
        for (copy, (link, words)) in flow.copies().into_iter().enumerate() {
            let roomiest =
                || config.port_ids().max_by_key(|&port| self.free(config, port, true, Slot::ALL));
            let port = match link {
                Some(label) => config.port_with_label(label),
                None => route.or_else(roomiest),
            };
            let bytes = match flow.class {
                Some(_) => Bytes(0),
                None => shaping.envelope.reservation(shaping.per_cycle, words),
            };
            let port = port.ok_or_else(|| named(no_first_link(config)));
            let port = port.and_then(|port| check_tags(config, flow, port).map_err(named));
            let port = port.and_then(|port| self.check_room(config, flow, &grant, port, bytes));
            let port = port.inspect_err(|_| self.release(&grant))?;
            self.reserved[port.index()][usize::from(routed)].add(shaping.slot, bytes.0 as i64);
            match grant.starts.get_mut(copy) {
                Some(start) => *start = Some((port, bytes.0 as u32)),
                None => self.further_starts_of(&mut grant).push((port, bytes.0 as u32)),
            }
            grant.port = if copy == 0 { port } else { grant.port };
        }
        grant.frames = Claim::of(flow, &shaping, config.cycle);
        self.frames = self.frames + grant.frames;
        Ok(grant)
    }

    fn further_starts_of(&mut self, grant: &mut Grant) -> &mut Vec<(PortId, u32)> {
        if grant.ticket == 0 {
            let mut tickets = self.further_starts.len() as u32 + 1..;
            grant.ticket = tickets.find(|it| !self.further_starts.contains_key(it)).unwrap_or(0);
        }
        self.further_starts.entry(grant.ticket).or_default()
    }

    /// Checks that the router has the frames that the admitted envelopes can hold. `flow` is the
    /// one that was admitted last.
    pub fn check_frames(&self, config: &Config, flow: &Flow) -> Result<(), Invalid> {
        let (needed, present) = (self.frames.queue_frames(), config.poll.queue_frames as u64);
        require(needed <= present, "burst", || {
            let cure = match needed > limits::QUEUE_FRAMES as u64 {
                true => "that is over the limit, so",
                false => "raise that and restart it, or",
            };
            format!(
                "flow {:?}: with it, the flows' bursts need poll.queue_frames = {needed} (at least {} MiB), and the router has {present}; {cure} declare smaller bursts",
                flow.name,
                needed.div_ceil(512)
            )
        })
    }

    fn check_room(
        &self,
        config: &Config,
        flow: &Flow,
        &Grant { routed, shaping, .. }: &Grant,
        port: PortId,
        bytes: Bytes,
    ) -> Result<PortId, Invalid> {
        let free = self.free(config, port, routed, shaping.slot);
        require(bytes <= free, "name", || {
            let share = if routed { "routed_share" } else { "share" };
            let spread = shaping.per_cycle
                > shaping.envelope.least_per_cycle(config.cycle * shaping.slot.every.into());
            format!(
                "flow {:?} needs {} bytes a cycle on {}, and {} are free; {}lengthen the cycle or raise the port's {share}",
                flow.name,
                grouped(bytes.0),
                config.port(port).name,
                grouped(free.0),
                if spread { "spread its burst with a lower per_cycle, " } else { "" },
            )
        })?;
        Ok(port)
    }

    /// Hands back the room of a flow that was admitted.
    pub fn release(&mut self, grant: &Grant) {
        self.frames.cyclic -= grant.frames.cyclic;
        self.frames.rate -= grant.frames.rate;
        let further = self.further_starts.remove(&grant.ticket).unwrap_or_default();
        for (port, bytes) in grant.starts.into_iter().flatten().chain(further) {
            let table = &mut self.reserved[port.index()][usize::from(grant.routed)];
            table.add(grant.shaping.slot, -i64::from(bytes));
        }
    }

    /// The bytes that planned or destination-routed flows hold in the fullest cycle of `port`.
    pub fn reserved(&self, port: PortId, routed: bool) -> Bytes {
        self.reserved[port.index()][usize::from(routed)].fullest(Slot::ALL)
    }

    fn free(&self, config: &Config, port: PortId, routed: bool, slot: Slot) -> Bytes {
        let held = self.reserved[port.index()][usize::from(routed)].fullest(slot);
        let budget = config.port(port).budget(config.cycle, routed);
        Bytes(budget.0.saturating_sub(held.0))
    }
}

/// Excess waits in the gates, which hold no packet for longer than the backlog.
fn patience(config: &Config, flow: &Flow) -> Result<Bytes, Invalid> {
    let bytes = match flow.patience {
        Some(time) => {
            require(time <= config.backlog, "patience", || {
                format!(
                    "a patience of {time} is longer than the router's backlog of {}; lower it, or raise that",
                    config.backlog
                )
            })?;
            flow.rate.bytes_in(time)
        }
        None => (flow.rate.bytes_in(limits::DEFAULT_PATIENCE.min(config.backlog)))
            .max(flow.max_packet * limits::LEAST_PATIENCE),
    };
    // As much as the largest burst, which is all that a policer can count.
    Ok(bytes.min(Bytes(1_000_000_000)))
}

fn check_in_port(config: &Config, flow: &Flow) -> Result<(), Invalid> {
    let mut edges = config.ports.iter().filter(|port| port.role == Role::Edge);
    let wanted = flow.matches.in_port.as_ref();
    require(edges.any(|port| wanted.is_none_or(|name| *name == port.name)), "in_port", || {
        let which = wanted.map(|name| format!(" called {name:?}")).unwrap_or_default();
        format!("this router has no edge port{which}; flows enter on ports with role = \"edge\"")
    })
}

/// Whether a path that starts on a TCQF port asks for no more than tags can carry.
fn check_tags(config: &Config, flow: &Flow, id: PortId) -> Result<PortId, Invalid> {
    let (port, path) = (config.port(id), &flow.path);
    let Some(tcqf) = port.tcqf.as_ref().filter(|_| !path.is_empty()) else { return Ok(id) };
    require(flow.service.is_none() && flow.class.is_none(), "path", || {
        format!(
            "{} speaks TCQF, which carries only plain cyclic flows; choose another path",
            port.name
        )
    })?;
    require(tcqf.field == TagField::Tc || path.len() == 1, "path", || {
        format!(
            "{} sends IP packets with DSCP tags, which carry no path; remove the path",
            port.name
        )
    })?;
    Ok(id)
}

fn no_first_link(config: &Config) -> Invalid {
    let labels: Vec<String> =
        config.ports.iter().map(|port| format!("{} ({})", port.label.0, port.name)).collect();
    let message = format!("no port has its path's first label; start with {}", labels.join(", "));
    Invalid { key: "path", message }
}
