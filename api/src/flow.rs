//! A flow as its owner declares it.

use serde::{Deserialize, Serialize};

use crate::bounds::{self, Envelope};
use crate::limits;
pub use crate::matches::{Match, check_vlan};
use crate::net::LinkLabel;
pub use crate::pacing::Pacing;
pub use crate::slots::Slot;
use crate::source::{Invalid, require, within};
pub use crate::tree::{Branch, Listener};
use crate::units::{Bytes, Nanos, Rate, Share};

/// A flow's name, packets, envelope and path.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Flow {
    pub name: String,
    #[serde(rename = "match")]
    pub matches: Match,
    #[serde(rename = "rate_bps")]
    pub rate: Rate,
    #[serde(rename = "burst_bytes")]
    pub burst: Bytes,
    #[serde(rename = "max_packet_bytes")]
    pub max_packet: Bytes,
    /// Without it, every packet is charged as the largest.
    #[serde(default, rename = "min_packet_bytes", skip_serializing_if = "Option::is_none")]
    pub min_packet: Option<Bytes>,
    /// Largest packets reserved in each cycle. Without it, a whole burst goes in one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub per_cycle: Option<u64>,
    /// It leaves its ingress only in the network's cycles that leave `slot` when divided by
    /// `every`. Without these, it may leave in any.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub every: Option<u16>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub slot: Option<u16>,
    /// How far outside its envelope a packet is still carried, as time at its rate.
    #[serde(default, rename = "patience_ns", skip_serializing_if = "Option::is_none")]
    pub patience: Option<Nanos>,
    /// It is refused unless its jitter bound is at most this.
    #[serde(default, rename = "max_jitter_ns", skip_serializing_if = "Option::is_none")]
    pub max_jitter: Option<Nanos>,
    /// The out-port of each router in turn, this one first. If empty, routers follow their routes.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub path: Vec<LinkLabel>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub service: Option<Box<Service>>,
    /// Without it, the flow is cyclic.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub class: Option<Box<Class>>,
    /// Whether it is a plan's. `ldnctl apply` leaves all other flows alone.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub managed: bool,
}

/// A class below the cyclic one.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
#[non_exhaustive]
pub enum Class {
    /// Each out-port on its path has a [`crate::part::Reservation`] with this label.
    Rate {
        label: u16,
        #[serde(rename = "peak_bps")]
        peak: Option<Rate>,
        /// What the plan has reserved, and promised. The gateway only keeps them.
        #[serde(rename = "rates_bps")]
        rates: Vec<Rate>,
        #[serde(rename = "latency_bound_ns")]
        bound: Nanos,
    },
    /// It has no path. Without the id of its egress gateway, the topology's prefixes give that.
    Deadline {
        #[serde(rename = "budget_ns")]
        budget: Nanos,
        to: Option<u32>,
    },
}

/// What gives a flow's packets a sequence number and an elapsed time, and hands them to a
/// [`crate::part::Sink`] at the egress. Replicas, constant latency, Ethernet flows and multicast
/// need it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Service {
    /// The sink's.
    pub label: u16,
    /// More paths like the flow's own. Each carries a copy of every packet.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub replicas: Vec<Vec<LinkLabel>>,
    /// Elapsed time then counts from a packet's arrival, and otherwise from its cycle's opening.
    pub constant_latency: bool,
    /// Those besides the one that `label` and the flow's own paths name.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub listeners: Vec<Listener>,
    /// Whether an IP packet crosses whatever its TTL. Its sinks must say the same.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub keep_ttl: bool,
}

/// The words of four bytes in front of a packet as it leaves the first of `ports` out-ports.
///
/// That port uses up its own label, and adds the cycle label. A service adds two words of elapsed
/// time, its label and a control word.
pub fn stack_words(ports: usize, is_served: bool) -> usize {
    ports.max(1) + if is_served { 4 } else { 0 }
}

/// The same for a packet of the deadline class.
pub const DEADLINE_WORDS: usize = 7;

/// How a gateway shapes a flow, and what that costs. In the lower classes, only the envelope counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Shaping {
    /// The declared envelope, with the clock tolerance added to its rate.
    pub envelope: Envelope,
    /// Its peak rate, likewise.
    pub peak: Option<Rate>,
    /// The cycles that it uses.
    pub slot: Slot,
    /// Largest packets in each of them: m.
    pub per_cycle: u64,
    /// Line time reserved in each of them, on the first path.
    pub cycle_bytes: Bytes,
    /// The longest wait for a cycle.
    pub delay: Nanos,
    /// Whether no more can pass within that wait than the envelope allows in a cycle's length of time.
    pub is_tight: bool,
}

/// Refuses a name that is empty, too long, or could take over a terminal.
pub fn check_name(name: &str) -> Result<(), Invalid> {
    let fine = (1..=limits::NAME_BYTES).contains(&name.len()) && !name.contains(char::is_control);
    require(fine, "name", || {
        format!("a name has 1 to {} bytes and no control characters", limits::NAME_BYTES)
    })
}

/// Refuses a patience that is out of range.
pub fn check_patience(patience: Option<Nanos>) -> Result<(), Invalid> {
    within("patience", patience.unwrap_or_default(), Nanos(0)..=limits::PATIENCE).map(drop)
}

impl Flow {
    /// Its own path, and then those of its replicas.
    pub fn paths(&self) -> impl Iterator<Item = &[LinkLabel]> {
        let replicas = self.service.iter().flat_map(|service| &service.replicas);
        [&self.path].into_iter().chain(replicas).map(Vec::as_slice)
    }

    /// The flow as a reader of this [`crate::control::REVISION`] knows it.
    pub fn for_revision(self, revision: u32) -> Self {
        match revision {
            0 => Self { patience: None, max_jitter: None, ..self }.for_revision(1),
            1 => Self { every: None, slot: None, ..self }.for_revision(2),
            2 => Self {
                matches: Match { spi: None, flow_label: None, ..self.matches },
                service: (self.service)
                    .map(|it| Box::new(Service { listeners: Vec::new(), keep_ttl: false, ..*it })),
                ..self
            },
            _ => self,
        }
    }

    /// The line time that it takes in each cycle on the links of one of its paths. With several
    /// listeners, each [`Branch`] has its own.
    pub fn bytes_on(&self, shaping: &Shaping, path: &[LinkLabel]) -> Bytes {
        let words = stack_words(path.len(), self.service.is_some());
        if self.class.is_some() {
            Bytes(0)
        } else {
            shaping.envelope.reservation(shaping.per_cycle, words)
        }
    }

    /// The same on its edge port. Constant latency gives the sender's bursts back.
    pub fn bytes_at_exit(&self, shaping: &Shaping, cycle: Nanos) -> Bytes {
        let is_constant = self.service.as_ref().is_some_and(|service| service.constant_latency);
        let unshaped = if is_constant { shaping.envelope.unshaped_per_cycle(cycle) } else { 0 };
        self.bytes_on(&Shaping { per_cycle: shaping.per_cycle.max(unshaped), ..*shaping }, &[])
    }

    /// Whether a gateway can change it into `other` between one packet and the next.
    pub fn can_become(&self, other: &Self) -> bool {
        // Listeners come and go, and the others keep their sinks.
        let has_one_exit = !self.is_multicast() && !other.is_multicast();
        let kind = |flow: &Self| {
            let service = flow.service.as_ref();
            (
                has_one_exit.then(|| (flow.path.last().copied(), service.map(|it| it.label))),
                service.map(|it| it.constant_latency),
            )
        };
        self.class.is_none()
            && other.class.is_none()
            && self.matches == other.matches
            && kind(self) == kind(other)
    }

    /// Refuses a flow that would stay empty, as [`Match::check_carried`] does.
    pub fn check_carried(&self) -> Result<(), Invalid> {
        self.matches.check_carried()?;
        match self.matches.group().filter(|_| self.service.is_none()) {
            Some(group) => Err(Invalid {
                key: "destination",
                message: format!(
                    "{group} is multicast, which needs a sink at each listener; declare it in a flows file, and use `ldnctl plan` and `ldnctl apply`"
                ),
            }),
            None => Ok(()),
        }
    }

    fn check_paths(&self) -> Result<(), Invalid> {
        let longest = self.paths().map(<[_]>::len).max().unwrap_or(0);
        require(longest <= limits::PATH_LINKS, "path", || {
            format!("its path has {longest} links; the limit is {}", limits::PATH_LINKS)
        })?;
        within("replicas", self.paths().count(), 1..=limits::REPLICAS)?;
        let is_plain = self.service.is_none() && self.per_cycle.is_none();
        match self.class.as_deref() {
            Some(Class::Rate { peak, .. }) => {
                require(is_plain && !self.path.is_empty(), "path", || {
                    "a flow of the rate class has a path, and no service or per_cycle".into()
                })?;
                within("peak", peak.unwrap_or(self.rate), self.rate..=Rate(1_000_000_000_000))?;
            }
            Some(Class::Deadline { budget, .. }) => {
                require(is_plain && self.path.is_empty(), "budget", || {
                    "a flow with a budget has no path or per_cycle; remove them".into()
                })?;
                within("budget", *budget, Nanos(1)..=limits::ELAPSED)?;
            }
            None => {}
        }
        let is_sound = match self.service {
            Some(_) => self.paths().all(|path| !path.is_empty()),
            None => !self.matches.is_ethernet(),
        };
        require(is_sound, "path", || {
            "an Ethernet flow needs a service, and a service needs paths; install it with `ldnctl apply`".into()
        })
    }

    /// Checks the declaration, and works out its shaping for a cycle length and clock tolerance.
    pub fn shaping(&self, cycle: Nanos, tolerance: Share) -> Result<Shaping, Invalid> {
        check_name(&self.name)?;
        self.matches.check()?;
        self.check_paths()?;
        self.check_listeners()?;
        let envelope = self.envelope(tolerance)?;
        check_patience(self.patience)?;
        let slot = self.checked_slot()?;
        if let Some(class) = self.class.as_deref() {
            require(self.max_jitter.is_none(), "max_jitter", || {
                "a gateway can promise only a cyclic flow its jitter; remove max_jitter".into()
            })?;
            let peak = if let Class::Rate { peak, .. } = class {
                peak.map(|it| it.with_tolerance(tolerance))
            } else {
                None
            };
            return Ok(Shaping {
                envelope,
                peak,
                slot,
                per_cycle: 0,
                cycle_bytes: Bytes(0),
                delay: Nanos(0),
                is_tight: false,
            });
        }
        // To the shaper, the time from one slot to the next is a cycle.
        let turn = cycle * slot.every.into();
        let turns = limits::SHAPING_CYCLES / u64::from(slot.every);
        let (burst, least) = (envelope.burst_packets(), envelope.least_per_cycle(turn));
        let jitter = |per_cycle| bounds::jitter(envelope.shaping_delay(per_cycle, turn), cycle);
        let is_steady = |per_cycle| self.max_jitter.is_none_or(|most| jitter(per_cycle) <= most);
        let usual = Some(burst.max(least)).filter(|&per_cycle| is_steady(per_cycle));
        let per_cycle = self.per_cycle.or(usual).unwrap_or(envelope.unshaped_per_cycle(turn));
        require(per_cycle >= least, "per_cycle", || {
            format!(
                "{per_cycle} packets a cycle do not carry {} and the clock tolerance; set per_cycle to {least} or more",
                self.rate
            )
        })?;
        require(burst.div_ceil(per_cycle) <= turns, "per_cycle", || {
            format!(
                "its burst would be spread over more than {} cycles; set per_cycle to {} or more",
                limits::SHAPING_CYCLES,
                burst.div_ceil(turns)
            )
        })?;
        require(is_steady(per_cycle), "max_jitter", || {
            format!(
                "its jitter bound is {}; {}shorten the cycle, or install it from a plan, which can hold its latency constant",
                jitter(per_cycle),
                if self.per_cycle.is_some() { "remove per_cycle, " } else { "" },
            )
        })?;
        let delay = envelope.shaping_delay(per_cycle, turn);
        Ok(Shaping {
            envelope,
            peak: None,
            slot,
            per_cycle,
            cycle_bytes: envelope
                .reservation(per_cycle, stack_words(self.path.len(), self.service.is_some())),
            delay,
            is_tight: per_cycle.saturating_mul(delay.0.div_ceil(turn.0) + 1)
                <= envelope.unshaped_per_cycle(cycle),
        })
    }

    fn checked_slot(&self) -> Result<Slot, Invalid> {
        let slot = Slot::new(self.every.unwrap_or(1).into(), self.slot.unwrap_or(0).into())?;
        require(
            slot == Slot::ALL || (self.class.is_none() && !self.path.is_empty()),
            "every",
            || {
                "only a cyclic flow with a path can have a slot; install it with `ldnctl apply`"
                    .into()
            },
        )?;
        Ok(slot)
    }

    fn envelope(&self, tolerance: Share) -> Result<Envelope, Invalid> {
        let Self { rate, burst, max_packet, .. } = *self;
        let min_packet = self.min_packet.unwrap_or(max_packet);
        let envelope = Envelope { rate, burst, max_packet, min_packet };
        envelope.check().map(|()| Envelope { rate: rate.with_tolerance(tolerance), ..envelope })
    }
}
