//! The order of a rollout: removals, then moves as room comes free, then additions.
//!
//! Room is counted as free only once the packets that had it are gone. A flow's sink is there
//! before its first packet, and stays until after its last.

use std::collections::{HashMap, VecDeque};

use ldn_api::control::Edit;
use ldn_api::flow::{Class, Flow};
use ldn_api::limits;
use ldn_api::part::Part;
use ldn_api::units::Nanos;

use super::fabric::{Fabric, Uses};
use super::{Change, Difference, Holdings, Rollout, Routers, Step};

/// A flow as it is or as it will be.
struct Version<'a> {
    router: &'a str,
    flow: &'a Flow,
    uses: Uses,
}

struct Sequencer<'a> {
    fabric: &'a Fabric<'a>,
    budgets: Vec<u64>,
    /// By port, what may be on its way once the steps so far are taken.
    load: Vec<u64>,
    rollout: Rollout,
    /// The step that is being put together, and what it frees.
    step: Step,
    freed: Vec<(usize, u64)>,
}

fn versions<'a>(
    fabric: &Fabric,
    holdings: impl Iterator<Item = (&'a String, &'a Holdings)>,
) -> Result<Vec<Version<'a>>, String> {
    let flows = holdings.flat_map(|(router, it)| it.flows.values().map(move |flow| (router, flow)));
    flows
        .map(|(router, flow)| Ok(Version { router, flow, uses: fabric.uses(router, flow)? }))
        .collect()
}

fn sum<'a>(ports: usize, versions: impl Iterator<Item = &'a Version<'a>>) -> Vec<u64> {
    let mut load = vec![0; ports];
    versions.flat_map(|it| &it.uses).for_each(|(&port, taken)| load[port] += taken.bytes);
    load
}

/// `order` names flows whose moves are known to find room one after another.
pub fn sequence(
    fabric: &Fabric,
    wanted: &Routers<Holdings>,
    order: &[String],
) -> Result<Rollout, String> {
    let is_needed = |it: &Holdings| {
        !it.flows.is_empty()
            || it.parts.values().any(|it| !matches!(it, Part::Topology(_) | Part::Link(_)))
    };
    if let Some((name, _)) =
        wanted.iter().find(|(name, it)| is_needed(it) && !fabric.live.contains_key(*name))
    {
        return Err(format!("the plan has flows that need {name}, which is left out"));
    }
    let budgets = fabric.budgets();
    let installed = versions(fabric, fabric.live.iter().map(|(name, it)| (name, &it.holdings)))?;
    let new = versions(fabric, wanted.iter())?;
    let load = sum(budgets.len(), installed.iter());
    let at_last = sum(budgets.len(), installed.iter().filter(|it| !it.flow.managed).chain(&new));
    if let Some(port) = (0..load.len()).find(|&port| at_last[port] > budgets[port].max(load[port]))
    {
        return Err(fabric.overbooked(port, at_last[port]));
    }
    let mut old: HashMap<(&str, &str), &Version> =
        installed.iter().map(|it| ((it.router, &*it.flow.name), it)).collect();
    let mut sequencer = Sequencer {
        fabric,
        budgets,
        load,
        rollout: Rollout::default(),
        step: Step::default(),
        freed: Vec::new(),
    };
    let (mut moves, mut additions) = (Vec::new(), Vec::new());
    for version in &new {
        match old.remove(&(version.router, &version.flow.name)) {
            Some(own) if !own.flow.managed => {
                return Err(format!(
                    "{} has a flow {:?} that is not a plan's; remove it, or rename one",
                    own.router, own.flow.name
                ));
            }
            Some(same) if same.flow == version.flow => sequencer.rollout.unchanged += 1,
            Some(before) if before.flow.can_become(version.flow) => moves.push((before, version)),
            before => {
                before.into_iter().for_each(|before| sequencer.remove(before));
                sequencer
                    .note(version, if before.is_some() { Change::Replace } else { Change::Add });
                additions.push(version);
            }
        }
    }
    for gone in installed
        .iter()
        .filter(|it| it.flow.managed && old.contains_key(&(it.router, &it.flow.name)))
    {
        sequencer.note(gone, Change::Remove);
        sequencer.remove(gone);
    }
    sequencer.end_step();

    let afterwards = sequencer.put_parts(wanted);
    let turns: HashMap<&String, usize> = order.iter().zip(0..).collect();
    moves.sort_by_key(|(_, new)| turns.get(&new.flow.name).copied().unwrap_or(usize::MAX));
    additions.extend(sequencer.make_moves(moves.into()));
    additions.into_iter().for_each(|version| sequencer.put(version, 0));
    sequencer.end_step();
    sequencer.step.edits = afterwards;
    sequencer.end_step();
    Ok(sequencer.rollout)
}

impl Sequencer<'_> {
    fn note(&mut self, version: &Version, change: Change) {
        let (flow, router) = (version.flow.name.clone(), version.router.into());
        self.rollout.differences.push(Difference { flow, router, change });
    }

    fn edit(&mut self, router: &str, edit: Edit) {
        self.step.edits.entry(router.into()).or_default().push(edit);
    }

    fn put(&mut self, version: &Version, pause_cycles: u64) {
        self.edit(
            version.router,
            Edit::PutFlow { flow: Box::new(version.flow.clone()), pause_cycles },
        );
    }

    fn remove(&mut self, version: &Version) {
        self.edit(version.router, Edit::RemoveFlow { name: version.flow.name.clone() });
        self.drain(version);
    }

    /// Has the step wait for a flow's last packets, and free its room then.
    fn drain(&mut self, version: &Version) {
        let furthest = version.uses.values().map(|it| it.after[1]).max().unwrap_or_default();
        let sinks = self.fabric.live.values().filter(|_| version.flow.service.is_some());
        let held = sinks.filter_map(|it| {
            match it.holdings.parts.get(&format!("sink {}", version.flow.name))? {
                Part::Sink(sink) => Some(sink.due),
                _ => None,
            }
        });
        let furthest = match version.flow.class.as_deref() {
            Some(Class::Rate { bound: time, .. } | Class::Deadline { budget: time, .. }) => *time,
            _ => furthest,
        };
        self.step.settle =
            self.step.settle.max(held.fold(furthest, Nanos::max) + self.fabric.cycle * 2);
        self.freed.extend(version.uses.iter().map(|(&port, taken)| (port, taken.bytes)));
    }

    fn end_step(&mut self) {
        self.freed.drain(..).for_each(|(port, bytes)| self.load[port] -= bytes);
        let step = std::mem::take(&mut self.step);
        self.rollout.steps.extend(Some(step).filter(|step| !step.edits.is_empty()));
    }

    /// Makes a step of the parts that flows need. Returns the edits that must wait for the flows.
    fn put_parts(&mut self, wanted: &Routers<Holdings>) -> Routers<Vec<Edit>> {
        let mut afterwards = Routers::new();
        for (router, live) in self.fabric.live {
            let (old, new) = (&live.holdings.parts, wanted.get(router).map(|it| &it.parts));
            let mut later = Vec::new();
            for (key, part) in
                old.iter().filter(|(key, _)| new.is_none_or(|new| !new.contains_key(*key)))
            {
                // The flow of a reservation never moves, so it has gone already, and its rate is needed.
                match (part, Edit::RemovePart { key: key.clone() }) {
                    (Part::Reservation(_), edit) => self.edit(router, edit),
                    (_, edit) => later.push(edit),
                }
            }
            for (key, part) in
                new.into_iter().flatten().filter(|(key, part)| old.get(*key) != Some(part))
            {
                let meanwhile = old.get(key).map_or_else(|| part.clone(), |old| bridge(old, part));
                later.extend((meanwhile != *part).then(|| Edit::PutPart { part: part.clone() }));
                self.edit(router, Edit::PutPart { part: meanwhile });
            }
            afterwards.extend((!later.is_empty()).then(|| (router.clone(), later)));
        }
        self.end_step();
        afterwards
    }

    /// Moves flows in waves. Returns those that had to be removed instead, to break a deadlock.
    fn make_moves<'v>(
        &mut self,
        mut moves: VecDeque<(&'v Version, &'v Version<'v>)>,
    ) -> Vec<&'v Version<'v>> {
        let mut removed = Vec::new();
        while let Some(&(old, new)) = moves.front() {
            if self.try_move(old, new) {
                moves.pop_front();
            } else if !self.step.edits.is_empty() {
                self.end_step();
            } else {
                moves.retain(|(old, new)| !self.try_move(old, new));
                if self.step.edits.is_empty() {
                    moves.pop_front();
                    self.note(new, Change::Replace);
                    self.remove(old);
                    removed.push(new);
                }
            }
        }
        self.end_step();
        removed
    }

    /// Where the new path reaches a port sooner, the ingress pauses for the difference. The new
    /// packets then come just behind the old, so the port needs room for only one of the two.
    fn try_move(&mut self, old: &Version, new: &Version) -> bool {
        let cycle = self.fabric.cycle.0;
        let gains = new
            .uses
            .iter()
            .filter_map(|(port, it)| old.uses.get(port)?.after[1].0.checked_sub(it.after[0].0));
        // Measured gains are whole cycles, give or take the error of the measurement.
        let pause = gains.max().unwrap_or(0).saturating_sub(cycle / 4).div_ceil(cycle);
        let spreading = (new.flow.burst.0.div_ceil(new.flow.max_packet.0))
            .div_ceil(new.flow.per_cycle.unwrap_or(1));
        let pause = Some(pause).filter(|pause| pause + spreading < limits::SHAPING_CYCLES);
        let common = |port: &usize, bytes: u64| {
            pause.and(old.uses.get(port)).map_or(0, |it| it.bytes.min(bytes))
        };
        let extra = || new.uses.iter().map(|(port, it)| (*port, it.bytes - common(port, it.bytes)));
        if extra().any(|(port, bytes)| bytes > 0 && self.load[port] + bytes > self.budgets[port]) {
            return false;
        }
        extra().for_each(|(port, bytes)| self.load[port] += bytes);
        let first = self.freed.len();
        self.drain(old);
        for (port, bytes) in &mut self.freed[first..] {
            *bytes -= new.uses.get(port).map_or(0, |it| common(port, it.bytes));
        }
        self.note(new, Change::Move);
        self.put(new, pause.unwrap_or(0));
        true
    }
}

/// A part that serves a flow's old packets and its new ones.
fn bridge(old: &Part, new: &Part) -> Part {
    let mut both = new.clone();
    if let (Part::Sink(old), Part::Sink(both)) = (old, &mut both) {
        (both.due, both.spread) = (both.due.max(old.due), both.spread.max(old.spread));
        (both.members, both.per_cycle) =
            (both.members.max(old.members), both.per_cycle.max(old.per_cycle));
    }
    match old {
        Part::Link(slower) if matches!(new, Part::Link(it) if it.latency < slower.latency) => {
            old.clone()
        }
        _ => both,
    }
}
