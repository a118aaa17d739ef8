//! One core port's neighbour: who it is, how its clock stands to ours, and the mapping.

use ldn_api::bounds;
use ldn_api::config::{ClockMode, Config};
use ldn_api::control::{Lock, MappingState};
use ldn_api::net::{LinkLabel, Mac, PortId};
use ldn_api::units::{Bytes, Nanos, Rate};

use super::crowd::{self, Crowd};
use super::filter::{Filter, Quality, Sample};
use super::mapping::MappingRule;
use super::neighbour::{Neighbour, Settling, silence};
use super::planned::{Measured, PlannedLink};
use super::shift::{Alignment, Terms};
use crate::driver::{Event, Io};
use crate::facts::{Cycle, Peer, Stranger, Time};
use crate::wire::probe::{Beat, Name, Probe, Standing};

/// How much sooner than any probe so far a packet may cross the link, and still be carried.
const LEEWAY: Nanos = Nanos(50_000_000);

/// A link's state, for `ldnctl map show`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct LinkReport {
    pub state: MappingState,
    pub name: Option<Name>,
    pub mac: Option<Mac>,
    pub label: Option<LinkLabel>,
    pub lock: Option<Lock>,
    /// The neighbour's cycle length.
    pub cycle: Option<Nanos>,
    pub offset: Option<u16>,
    pub delay: Option<Nanos>,
    /// τ, in nanoseconds. A mapping set by hand can make it negative.
    pub wait: Option<i64>,
    pub slack: Option<i64>,
    pub remaps: u64,
    /// The l that the installed plan assumes, and the most that it can be now.
    pub planned: Option<Nanos>,
    pub latency: Option<Nanos>,
    /// Whether its packets are marked for being slower than planned.
    pub too_slow: bool,
    /// How much longer than `delay` the slower probes take, and the margin that would cover it.
    pub variation: Option<Nanos>,
    pub margin_needed: Option<Nanos>,
    pub alignment: Option<Alignment>,
    /// The neighbour's MTU, if it packs.
    pub packs_up_to: Option<u16>,
    /// The first few other routers that the port hears.
    pub strangers: [Option<Stranger>; crowd::NAMED],
}

pub struct Link {
    pub port: PortId,
    pub label: LinkLabel,
    pub next_probe: Cycle,
    pub manual: Option<u16>,
    /// What our probes add, if the router is aligned.
    pub beat: Option<Beat>,
    /// For the present neighbour, and for one that is not aligned.
    rule: MappingRule,
    plain_rule: MappingRule,
    margin: i64,
    alignment: Option<Alignment>,
    /// As last reported.
    is_astray: bool,
    cycle: Nanos,
    rate: Rate,
    /// How late the last packet of a cycle can be with no margin.
    spare: i64,
    leeway: u16,
    given_delay: Option<Nanos>,
    tolerance: i64,
    neighbour: Option<Neighbour>,
    crowd: Crowd,
    remaps: u64,
    planned: Option<PlannedLink>,
    /// The most that l can be, whether that is more than planned, and whether d is.
    verdict: Option<(Nanos, bool, bool)>,
}

impl Link {
    pub fn new(config: &Config, id: PortId, tolerance: i64, first_probe: Cycle) -> Self {
        let (port, is_aligned) = (config.port(id), config.clock.mode == ClockMode::Aligned);
        let free =
            config.cycle.0 - port.rate.time_for(port.capacity(config.cycle)).0.min(config.cycle.0);
        Self {
            port: id,
            label: port.label,
            next_probe: first_probe,
            manual: port.mapping,
            beat: is_aligned.then(|| Beat { lead: 0, span_ns: span(config, id) }),
            rule: MappingRule::new(config),
            plain_rule: MappingRule::new(config),
            margin: config.margin.0 as i64,
            alignment: None,
            is_astray: false,
            cycle: config.cycle,
            rate: port.rate,
            spare: if is_aligned { config.hysteresis.0 } else { free } as i64,
            leeway: LEEWAY.min(config.backlog).0.div_ceil(config.cycle.0) as u16,
            given_delay: port.delay,
            tolerance,
            neighbour: None,
            crowd: Crowd::new(id, port.label, config.cycle.0),
            remaps: 0,
            planned: None,
            verdict: None,
        }
    }

    fn accepted(&self) -> Option<&Neighbour> {
        self.neighbour
            .as_ref()
            .filter(|it| u64::from(it.last.cycle_ns) == self.cycle.0 && !it.is_taken)
    }

    /// The neighbour's id.
    pub fn sender(&self) -> Option<u64> {
        self.accepted().map(|neighbour| neighbour.last.sender)
    }

    /// The neighbour's place among the clocks, if probes pass both ways.
    pub fn standing(&self, now: Time) -> Option<Standing> {
        let neighbour = self.accepted()?;
        neighbour.answers(now).then_some(neighbour.last.standing)
    }

    /// What the neighbour adds to its count of cycles, and the round trip to it.
    pub fn lead_and_round_trip(&self) -> (i64, i64) {
        let lead = self.accepted().and_then(|it| it.last.beat).map_or(0, |it| it.lead);
        (lead, self.accepted().and_then(|it| it.filter.round_trip()).unwrap_or(0))
    }

    /// Whether our clock already runs at the neighbour's rate.
    pub fn is_steady(&self) -> bool {
        self.accepted().is_some_and(|neighbour| neighbour.in_step)
    }

    pub fn peer(&self) -> Peer {
        let delay = self.delay().unwrap_or_default().0 as i64;
        let (_, is_slow, is_longer) = self.verdict.unwrap_or_default();
        let is_astray = self.alignment.is_some_and(|it| it.is_astray());
        let has_strangers = !self.crowd.is_empty();
        match (self.accepted(), self.manual) {
            (Some(neighbour), manual) => Peer {
                mac: Some(neighbour.mac),
                offset: Some(self.offset_in_force(neighbour) as u16),
                leeway: if manual.is_some() { 0 } else { self.leeway },
                may_be_early: neighbour.filter.is_noisy() || self.planned_offset().is_some(),
                is_astray,
                is_late: is_slow || is_astray || (manual.is_none() && !neighbour.is_settled()),
                is_longer,
                has_strangers,
                silent: neighbour.silent,
                packs_up_to: neighbour.last.packs_up_to.unwrap_or(0),
                latency: self.latency(neighbour),
                delay,
            },
            // With no probes, l is a guess.
            (None, Some(offset)) if self.neighbour.is_none() => Peer {
                mac: Some(Mac::BROADCAST),
                offset: Some(offset),
                latency: delay + 3 * self.cycle.0 as i64 / 2,
                delay,
                ..Peer::default()
            },
            (None, _) => Peer { has_strangers, ..Peer::default() },
        }
    }

    /// A mapping set by hand has only 16 bits, so take the one nearest to the learned one.
    fn offset_in_force(&self, neighbour: &Neighbour) -> i64 {
        let manual = self.manual.map(|manual| Cycle(neighbour.offset).nearest_with(manual).0);
        manual.or(self.planned_offset()).unwrap_or(neighbour.offset)
    }

    fn planned_offset(&self) -> Option<i64> {
        self.alignment?.offset
    }

    fn delay(&self) -> Option<Nanos> {
        self.given_delay.or_else(|| self.accepted()?.filter.round_trip().map(one_way))
    }

    fn latency(&self, neighbour: &Neighbour) -> i64 {
        if let Some(Alignment { offset: Some(_), shift: Some(shift), .. }) = self.alignment {
            return shift * self.cycle.0 as i64;
        }
        let wait = self.rule.wait(self.offset_in_force(neighbour), neighbour.filter.inward_gap());
        wait.clamp(-(1 << 40), 1 << 40) + (self.delay().unwrap_or_default() + self.cycle).0 as i64
    }

    fn is_slow(&self) -> bool {
        self.verdict.is_some_and(|(_, is_slow, is_longer)| is_slow || is_longer)
    }

    /// Holds the link against what the plan assumes of it, if it is among these.
    pub fn compare(&mut self, plan: &[PlannedLink], io: &mut impl Io) {
        let (was_slow, cycle) = (self.is_slow(), self.cycle.0 as i64);
        let sender = self.accepted().map(|it| (it.last.name, it.last.link));
        self.planned = plan.iter().find(|it| Some(it.sender) == sender).copied();
        self.alignment = None;
        let Some(neighbour) = self.accepted() else { return self.verdict = None };
        let (delay, give) =
            (self.delay().unwrap_or_default().0 as i64, self.rule.give(neighbour.wander()));
        let now = Measured {
            wait: self.latency(neighbour) - delay,
            delay,
            round_trip: neighbour.filter.least_round_trip(),
            tolerance: self.tolerance,
        };
        let terms = Terms {
            lead: self.beat.map(|it| it.lead),
            cycle,
            margin: self.margin,
            give,
            growth: self.planned.map_or(0, |it| it.growth(&now)),
            is_manual: self.manual.is_some(),
        };
        let (alignment, is_settled) =
            (Alignment::new(neighbour, self.planned, terms), neighbour.is_settled());
        self.alignment = alignment;
        self.verdict = self.planned.filter(|_| is_settled).map(|planned| {
            let latency = match alignment.filter(|_| planned.shift.is_some()) {
                // It must be clear of the limit before it counts as recovered.
                Some(it) => planned.with_slack(it.slack, i64::from(was_slow) * self.tolerance / 2),
                None => planned.worst_latency(&now),
            };
            (latency, latency > planned.latency, planned.is_longer(&now, cycle + give))
        });
        // While a link settles it is astray as a matter of course, and that is logged already.
        let is_astray = alignment.is_some_and(|it| it.is_astray());
        if (is_settled || !is_astray)
            && std::mem::replace(&mut self.is_astray, is_astray) != is_astray
        {
            let port = self.port;
            io.report(if is_astray {
                Event::LinkAstray { port }
            } else {
                Event::LinkAligned { port }
            });
        }
        match self.planned.zip(self.verdict) {
            Some((planned, (latency, ..))) if self.is_slow() && !was_slow => {
                io.report(Event::LinkSlow { port: self.port, latency, planned: planned.latency });
            }
            Some(_) if was_slow && !self.is_slow() => {
                io.report(Event::LinkAsPlanned { port: self.port });
            }
            _ => {}
        }
    }

    /// What our next probe says about the neighbour's.
    pub fn take_echo(&mut self) -> Option<(u64, i64)> {
        let neighbour = self.neighbour.as_mut()?;
        neighbour.unechoed.take().map(|gap| (neighbour.last.sender, gap))
    }

    /// Drops all that was learned.
    pub fn forget(&mut self) {
        (self.neighbour, self.verdict, self.alignment) = (None, None, None);
        self.crowd.forget();
    }

    /// The mapping stays in force through a silence, because both clocks keep their last rate.
    pub fn check_silence(&mut self, now: Time, io: &mut impl Io) {
        self.crowd.check_silence(now, io);
        if let Some(neighbour) = &mut self.neighbour
            && !neighbour.silent
            && !neighbour.is_recent(neighbour.heard, now)
        {
            neighbour.silent = true;
            io.report(Event::NeighbourSilent { port: self.port });
        }
    }

    /// Whether a probe is to be heard. If not, its sender is noted as a stranger.
    pub fn admits(&mut self, probe: (&Probe, Mac), own: (u64, Time), io: &mut impl Io) -> bool {
        self.crowd.admits(self.neighbour.as_ref(), probe, own, io)
    }

    /// Takes in a probe, and returns a sample if it fills a window. `own` is our id and state.
    pub fn hear(
        &mut self,
        (probe, from, frame_length): (Probe, Mac, usize),
        arrived: Time,
        (own_id, own): (u64, Standing),
        io: &mut impl Io,
    ) -> Option<Sample> {
        // A frame is stamped when its last bit is in, and a cycle arrives with its first.
        let reception = self.rate.time_for(Bytes(bounds::wire_bytes(frame_length as u64)));
        let gap = arrived - reception.0 as i64 - probe.sent;
        // A plan that is not aligned counts on a τ that is never negative.
        let is_free = self.planned.is_none_or(|it| it.shift.is_some());
        let span = self.beat.and(probe.beat).filter(|_| is_free).map(|it| i64::from(it.span_ns));
        self.rule = span.map_or(self.plain_rule, |span| self.plain_rule.after(span));
        self.greet(&probe, from, gap, io);
        let neighbour = self.neighbour.as_mut()?;
        (neighbour.mac, neighbour.last, neighbour.heard) = (from, probe, arrived);
        if u64::from(probe.cycle_ns) != self.cycle.0 {
            return None;
        }
        if arrived < neighbour.shy_until {
            return None;
        }
        neighbour.unechoed = Some(neighbour.unechoed.map_or(gap, |least| least.min(gap)));
        let echo = probe.echo.filter(|&(heard, _)| heard == own_id).map(|(_, gap)| gap);
        neighbour.answered = echo.map(|_| arrived).or(neighbour.answered);
        neighbour.is_taken = !self.crowd.is_empty() && !neighbour.answers(arrived);
        let moving =
            neighbour.is_taken || [own, probe.standing].iter().any(|it| it.lock == Lock::Acquiring);
        if moving {
            neighbour.settling = Settling::Calm(0);
        }
        neighbour.in_step =
            !moving && (neighbour.in_step || own.reference == probe.standing.reference);
        let full = neighbour.filter.add(gap, echo);
        let sample = if full { self.close_window(arrived, moving, io) } else { None };
        self.remap_if_needed(io);
        sample
    }

    /// Starts afresh for a neighbour that is new, has restarted, or is back from a silence. Its
    /// first probe gives a mapping at once. Noise can only make that one too late, which is safe.
    fn greet(&mut self, probe: &Probe, mac: Mac, gap: i64, io: &mut impl Io) {
        let known = self.neighbour.as_ref().filter(|known| {
            (known.last.sender, known.last.cycle_ns) == (probe.sender, probe.cycle_ns)
        });
        if known.is_some_and(|known| !known.silent) {
            return;
        }
        let (port, name, cycle) = (self.port, probe.name, Nanos(probe.cycle_ns.into()));
        io.report(match cycle == self.cycle {
            true => Event::NeighbourFound { port, name },
            false => Event::NeighbourRefused { port, name, cycle },
        });
        let (now, was_taken) = (
            gap + probe.sent,
            self.neighbour.as_ref().is_some_and(|it| it.is_taken && it.is(probe, mac)),
        );
        self.neighbour = Some(Neighbour {
            mac,
            last: *probe,
            met: now,
            heard: now,
            answered: None,
            silent: false,
            is_taken: was_taken,
            shy_until: if was_taken { now + 2 * silence(probe) } else { Time::MIN },
            filter: Filter::new(self.tolerance),
            unechoed: None,
            offset: known.map_or_else(|| self.rule.choose(gap), |known| known.offset),
            settling: Settling::Calm(0),
            in_step: false,
        });
    }

    fn close_window(&mut self, time: Time, moving: bool, io: &mut impl Io) -> Option<Sample> {
        let (port, neighbour) = (self.port, self.neighbour.as_mut()?);
        let unsettled = !neighbour.is_settled();
        let (interval, filter) = (neighbour.last.interval_ns.into(), &mut neighbour.filter);
        let sample = filter.close(time, interval, neighbour.settling == Settling::Calm(0));
        neighbour.settling = match neighbour.settling {
            settling if moving => settling,
            Settling::Settled => Settling::Settled,
            Settling::Calm(calm) | Settling::Centred(calm)
                if calm + 2 < filter.patience() || filter.is_unsure() =>
            {
                Settling::Calm(calm + 1)
            }
            Settling::Centred(calm) if calm + 1 >= filter.patience() => Settling::Settled,
            // Centre the mapping while packets are still marked, so it need not move afterwards.
            Settling::Calm(calm) | Settling::Centred(calm) => {
                let rule = self.rule.widened(filter.noise().wander());
                filter.hold();
                neighbour.offset = rule.choose(filter.inward_gap());
                Settling::Centred(calm + 1)
            }
        };
        if unsettled && neighbour.is_settled() {
            let delay = one_way(neighbour.filter.round_trip().unwrap_or(0));
            io.report(Event::Mapped { port, offset: neighbour.offset as u16, delay });
        } else if let Some(Sample { quality: Quality::NewDelay { old_round_trip }, .. }) = sample {
            let to = one_way(neighbour.filter.usual_round_trip().unwrap_or(0));
            io.report(Event::DelayChanged { port, from: one_way(old_round_trip), to });
        }
        sample
    }

    fn remap_if_needed(&mut self, io: &mut impl Io) {
        let is_in_force = self.manual.is_none() && self.planned_offset().is_none();
        let Some(neighbour) = &mut self.neighbour else { return };
        let (gap, rule) = (neighbour.filter.inward_gap(), self.rule.widened(neighbour.wander()));
        let is_covered = || {
            let gaps = [gap, neighbour.filter.slow_gap()];
            neighbour.is_settled()
                && self.rule.still_covers(neighbour.offset, gaps, neighbour.wander())
        };
        if rule.holds(neighbour.offset, gap) || is_covered() {
            return;
        }
        let from = std::mem::replace(&mut neighbour.offset, rule.choose(gap));
        if neighbour.is_settled() && is_in_force {
            self.remaps += 1;
            io.report(Event::Remapped {
                port: self.port,
                from: from as u16,
                to: neighbour.offset as u16,
            });
        }
    }

    /// Rounded up to two digits. It is 0 if even a full cycle's last packet is in before its time.
    fn margin_needed(&self, neighbour: &Neighbour) -> Option<Nanos> {
        let needed = neighbour.filter.noise().variation()? + self.rule.give(neighbour.wander());
        let needed = if needed > self.spare { needed as u64 } else { 0 };
        Some(Nanos(needed.next_multiple_of(10u64.pow(needed.max(10).ilog10() - 1))))
    }

    pub fn report(&self) -> LinkReport {
        let (peer, accepted) = (self.peer(), self.accepted());
        let last = self.neighbour.as_ref().map(|neighbour| &neighbour.last);
        let in_force = accepted.map(|it| (self.offset_in_force(it), it.filter.inward_gap()));
        let rule = self.rule.widened(accepted.map_or(0, Neighbour::wander));
        LinkReport {
            state: match accepted {
                None if last.is_some() => MappingState::Refused,
                _ if self.manual.is_some() => MappingState::Manual,
                None => MappingState::Waiting,
                Some(neighbour) if neighbour.silent => MappingState::Silent,
                Some(neighbour) if !neighbour.is_settled() => MappingState::Settling,
                Some(_) => MappingState::Learned,
            },
            name: last.map(|probe| probe.name),
            mac: self.neighbour.as_ref().map(|neighbour| neighbour.mac),
            label: last.map(|probe| probe.link),
            lock: last.map(|probe| probe.standing.lock),
            cycle: last.map(|probe| Nanos(probe.cycle_ns.into())),
            offset: peer.offset,
            delay: self.delay(),
            wait: in_force.map(|(offset, gap)| rule.wait(offset, gap)),
            slack: (self.alignment.and_then(|it| it.slack))
                .or(in_force.map(|(offset, gap)| rule.slack(offset, gap))),
            remaps: self.remaps,
            planned: self.planned.map(|it| it.latency),
            latency: self.verdict.map(|(latency, ..)| latency),
            too_slow: self.is_slow(),
            variation: accepted.and_then(|it| Some(Nanos(it.filter.noise().variation()? as u64))),
            margin_needed: accepted.and_then(|it| self.margin_needed(it)),
            alignment: self.alignment,
            packs_up_to: accepted.and_then(|it| it.last.packs_up_to),
            strangers: self.crowd.strangers(),
        }
    }
}

pub fn span(config: &Config, id: PortId) -> u32 {
    bounds::cyclic_span(config.port(id).rate, config.port(id).share, config.cycle).0 as u32
}

fn one_way(round_trip: i64) -> Nanos {
    Nanos((round_trip / 2).max(0) as u64)
}
