//! The order of a rollout: removals, the links' shifts, moves as room comes free, and additions.
//!
//! Room is counted cycle by cycle, and as free only once the packets that had it are gone. A flow's
//! sink is there before its first packet and stays until after its last, and so do its links' shifts.

use std::collections::{BTreeSet, HashMap, VecDeque};

use ldn_api::control::Edit;
use ldn_api::flow::Class;
use ldn_api::limits;
use ldn_api::part::Part;
use ldn_api::units::Nanos;

use super::fabric::{Fabric, Timing};
use super::load::{Load, Version};
use super::{Change, Difference, Holdings, Rollout, Routers, Step, shifts};

/// A new plan gives most flows other slots. So that it takes few steps, a deadlock among so many
/// of them is broken at one flow, all at once.
const DEADLOCKED: usize = 32;

struct Sequencer<'a> {
    fabric: &'a Fabric<'a>,
    budgets: Vec<u64>,
    /// What may be on its way during the step that is being put together, and after it.
    load: Load,
    settled: Load,
    rollout: Rollout,
    step: Step,
}

fn versions<'a>(
    fabric: &Fabric,
    holdings: impl Iterator<Item = (&'a String, &'a Holdings)>,
    timings: &[Timing],
) -> Result<Vec<Version<'a>>, String> {
    let flows = holdings.flat_map(|(router, it)| it.flows.values().map(|flow| (&**router, flow)));
    flows.map(|flow| fabric.version(flow, timings)).collect()
}

/// A cycle that is overbooked already may stay so, but no worse.
fn check_room(fabric: &Fabric, now: &Load, at_last: &Load) -> Result<(), String> {
    for (port, budget) in fabric.budgets().into_iter().enumerate() {
        let cycles = at_last.port(port).iter().zip(now.port(port));
        if let Some((&bytes, _)) = cycles.filter(|(then, now)| **then > budget.max(**now)).max() {
            return Err(fabric.overbooked(port, bytes));
        }
    }
    Ok(())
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
    let (budgets, [now, meanwhile, at_last]) = (fabric.budgets(), fabric.timings(wanted));
    let live = || fabric.live.iter().map(|(name, it)| (name, &it.holdings));
    let installed = versions(fabric, live(), &now)?;
    let new = versions(fabric, wanted.iter(), &at_last)?;
    let empty = Load::new(budgets.len(), installed.iter().chain(&new).any(Version::has_slot));
    let load = empty.clone().with(installed.iter());
    let own = installed.iter().filter(|it| !it.flow.managed);
    let own = own.map(|it| fabric.version((it.router, it.flow), &at_last));
    let own = own.collect::<Result<Vec<_>, _>>()?;
    check_room(fabric, &load, &empty.clone().with(own.iter().chain(&new)))?;

    let successor = |old: &Version| wanted.get(old.router)?.flows.get(&old.flow.name);
    let can_stay = |old: &&Version| {
        !old.flow.managed
            || successor(old).is_some_and(|new| new == old.flow || old.flow.can_become(new))
    };
    let mut staying: Vec<&Version> = installed.iter().filter(can_stay).collect();
    let will_change = |old: &Version| successor(old) != Some(old.flow);
    let broken = shifts::in_the_way(fabric, &staying, [&now, &meanwhile], will_change)?;
    staying = (0..).zip(staying).filter(|it| !broken.contains(&it.0)).map(|it| it.1).collect();
    let shifted = staying.iter().map(|it| fabric.version((it.router, it.flow), &meanwhile));
    let shifted = shifted.collect::<Result<Vec<_>, _>>()?;

    let (mut old, stays) = (by_name(&installed), by_name(&shifted));
    let mut sequencer = Sequencer {
        fabric,
        budgets,
        settled: load.clone(),
        load,
        rollout: Rollout::default(),
        step: Step::default(),
    };
    let (mut moves, mut additions) = (Vec::new(), Vec::new());
    for version in &new {
        let key = (version.router, &*version.flow.name);
        match (old.remove(&key), stays.get(&key)) {
            (Some(own), _) if !own.flow.managed => {
                return Err(format!(
                    "{} has a flow {:?} that is not a plan's; remove it, or rename one",
                    own.router, own.flow.name
                ));
            }
            (_, Some(same)) if same.flow == version.flow => sequencer.rollout.unchanged += 1,
            (_, Some(&before)) => moves.push((before, version)),
            (before, None) => {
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

    let [links, afterwards] = sequencer.put_parts(wanted);
    if !links.is_empty() {
        sequencer.step.edits = links;
        staying.iter().for_each(|it| sequencer.wait_for(it));
        sequencer.settled = empty.with(shifted.iter());
        sequencer.end_step();
    }
    let turns: HashMap<&String, usize> = order.iter().zip(0..).collect();
    moves.sort_by_key(|(_, new)| turns.get(&new.flow.name).copied().unwrap_or(usize::MAX));
    let is_ordered = |it: &Version| turns.contains_key(&it.flow.name);
    additions.extend(sequencer.make_moves(moves.into(), is_ordered));
    additions.into_iter().for_each(|version| sequencer.put(version, 0));
    sequencer.end_step();
    sequencer.step.edits = afterwards;
    sequencer.end_step();
    let ports = |flows: &mut dyn Iterator<Item = &Version>| -> BTreeSet<usize> {
        let cyclic = flows.filter(|it| it.flow.class.is_none());
        cyclic.flat_map(|it| &it.uses).map(|it| it.port).collect()
    };
    let crossed = [ports(&mut shifted.iter()), ports(&mut own.iter().chain(&new))];
    let notes = shifts::notes(fabric, [&now, &meanwhile, &at_last], crossed, broken.len());
    Ok(Rollout { notes, ..sequencer.rollout })
}

fn by_name<'a>(versions: &'a [Version]) -> HashMap<(&'a str, &'a str), &'a Version<'a>> {
    versions.iter().map(|it| ((it.router, &*it.flow.name), it)).collect()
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

    /// Frees a flow's room once the step is over.
    fn drain(&mut self, version: &Version) {
        self.wait_for(version);
        self.settled.release(version);
    }

    /// Has the step wait for the packets of a flow that are on their way.
    fn wait_for(&mut self, version: &Version) {
        let furthest = version.uses.iter().map(|it| it.after[1]).max().unwrap_or_default();
        let sinks = self.fabric.live.values().filter(|_| version.flow.service.is_some());
        let held =
            sinks.flat_map(|it| it.holdings.sinks_of(&version.flow.name)).map(|sink| sink.due);
        let furthest = match version.flow.class.as_deref() {
            Some(Class::Rate { bound: time, .. } | Class::Deadline { budget: time, .. }) => *time,
            _ => furthest,
        };
        self.step.settle =
            self.step.settle.max(held.fold(furthest, Nanos::max) + self.fabric.cycle * 2);
    }

    fn end_step(&mut self) {
        self.load.clone_from(&self.settled);
        let step = std::mem::take(&mut self.step);
        self.rollout.steps.extend(Some(step).filter(|step| !step.edits.is_empty()));
    }

    /// Makes a step of the parts that flows need. Returns the edits that change shifts, which come
    /// next, and those that must wait for the flows.
    fn put_parts(&mut self, wanted: &Routers<Holdings>) -> [Routers<Vec<Edit>>; 2] {
        let (mut links, mut afterwards) = (Routers::<Vec<Edit>>::new(), Routers::new());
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
                let is_shifted = shift(&meanwhile) != old.get(key).and_then(shift);
                let edits = if is_shifted { &mut links } else { &mut self.step.edits };
                edits.entry(router.clone()).or_default().push(Edit::PutPart { part: meanwhile });
            }
            afterwards.extend((!later.is_empty()).then(|| (router.clone(), later)));
        }
        self.end_step();
        [links, afterwards]
    }

    /// Moves flows in waves. Returns those that had to be removed instead, to break a deadlock.
    fn make_moves<'v>(
        &mut self,
        mut moves: VecDeque<(&'v Version, &'v Version<'v>)>,
        is_ordered: impl Fn(&Version) -> bool,
    ) -> Vec<&'v Version<'v>> {
        let (mut removed, has_slots) = (Vec::new(), self.load.cycles > 1);
        while let Some(&(old, new)) = moves.front() {
            if self.try_move(old, new) {
                moves.pop_front();
                continue;
            }
            if self.step.edits.is_empty() || has_slots && !is_ordered(new) {
                moves.retain(|(old, new)| !self.try_move(old, new));
            }
            if !self.step.edits.is_empty() {
                self.end_step();
                continue;
            }
            let count = if has_slots { moves.len().div_ceil(DEADLOCKED) } else { 1 };
            for (old, new) in moves.drain(..count) {
                self.note(new, Change::Replace);
                self.remove(old);
                removed.push(new);
            }
        }
        self.end_step();
        removed
    }

    /// Where the new path reaches a port sooner, the ingress pauses for the difference. The new
    /// packets then come behind the old, so a cycle needs room for only one of the two.
    fn try_move(&mut self, old: &Version, new: &Version) -> bool {
        let cycle = self.fabric.cycle.0;
        let gains = new.uses.iter().flat_map(|it| {
            let before = old.uses.iter().filter(|before| before.port == it.port);
            before.filter_map(|before| before.after[1].0.checked_sub(it.after[0].0))
        });
        // Measured gains are whole cycles, give or take the error of the measurement.
        let pause = gains.max().unwrap_or(0).saturating_sub(cycle / 4).div_ceil(cycle);
        let spreading = (new.flow.burst.0.div_ceil(new.flow.max_packet.0))
            .div_ceil(new.flow.per_cycle.unwrap_or(1))
            * u64::from(new.flow.every.unwrap_or(1));
        let pause = Some(pause).filter(|&it| it == 0 || it + spreading < limits::SHAPING_CYCLES);
        if pause.is_none() && new.has_slot() {
            return false;
        }
        let needed = |(port, cycle, _)| {
            let common = pause.map_or(0, |_| old.bytes(port, cycle));
            let extra = new.bytes(port, cycle).saturating_sub(common);
            (extra > 0).then(|| (port, cycle, self.load.port(port)[cycle] + extra))
        };
        let needs = self.load.places(new).filter_map(needed);
        let needs = needs.map(|need| (need.2 <= self.budgets[need.0]).then_some(need));
        let Some(needs) = needs.collect::<Option<Vec<_>>>() else { return false };
        needs.into_iter().for_each(|(port, cycle, bytes)| *self.load.at(port, cycle) = bytes);
        self.drain(old);
        self.settled.add(new);
        self.note(new, Change::Move);
        self.put(new, pause.unwrap_or(0));
        true
    }
}

fn shift(part: &Part) -> Option<u64> {
    if let Part::Link(link) = part { link.shift } else { None }
}

/// A part that serves a flow's old packets and its new ones.
fn bridge(old: &Part, new: &Part) -> Part {
    let mut both = new.clone();
    if let (Part::Sink(old), Part::Sink(both)) = (old, &mut both) {
        (both.due, both.spread) = (both.due.max(old.due), both.spread.max(old.spread));
        (both.members, both.per_cycle) =
            (both.members.max(old.members), both.per_cycle.max(old.per_cycle));
    }
    match (old, new) {
        (_, Part::Link(link)) if link.shift.is_some() => both,
        (Part::Link(was), Part::Link(link))
            if was.shift.is_some() || link.latency < was.latency =>
        {
            old.clone()
        }
        _ => both,
    }
}
