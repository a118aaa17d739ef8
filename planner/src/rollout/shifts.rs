//! Giving links other shifts, which moves the slots of every flow that crosses them.
//!
//! Routers take their new shifts at moments of their own. But a router never puts unmarked packets
//! of two of a neighbour's cycles into one of its own. So flows that come to a port from the same
//! changing links, and take the same time from each, move together: a cycle has either what they
//! had in it, or what they will have. Only flows that come in different ways can meet.

use std::collections::{BTreeMap, BTreeSet};

use ldn_api::flow::Slot;
use ldn_api::limits::SLOT_TABLE;
use ldn_api::units::grouped;

use super::fabric::{Fabric, Timing};
use super::load::{Load, Version};

const TABLE: usize = SLOT_TABLE as usize;

/// The changing links before a port, each with the old shifts from its far end to the port.
type Way = Vec<(usize, u64)>;

/// The flows that come to one port in one way: each one's position, its bytes and its old slot there.
type Members = Vec<(usize, u64, Slot)>;

/// Flows that move together, and the most that they can have in each cycle on the way.
struct Convoy {
    members: Members,
    /// By how much they have moved when only some of their links have changed.
    offsets: BTreeSet<usize>,
    peak: Vec<u64>,
}

impl Convoy {
    fn new(way: &Way, members: Members, [old, new]: [&[Timing]; 2]) -> Self {
        let mut offsets = BTreeSet::from([0]);
        for &(port, _) in way {
            let [old, new] =
                [old, new].map(|it| (it[port].shift.unwrap_or(0) % SLOT_TABLE) as usize);
            offsets.extend(offsets.clone().iter().map(|it| (it + TABLE + new - old) % TABLE));
        }
        let mut convoy = Self { members, offsets, peak: Vec::new() };
        convoy.add_up();
        convoy
    }

    fn add_up(&mut self) {
        self.peak = vec![0; TABLE];
        let mut table = [0; TABLE];
        for &(_, bytes, slot) in &self.members {
            slot.cycles().for_each(|cycle| table[cycle] += bytes);
        }
        for (cycle, &bytes) in table.iter().enumerate().filter(|it| *it.1 > 0) {
            for offset in &self.offsets {
                let peak = &mut self.peak[(cycle + offset) % TABLE];
                *peak = bytes.max(*peak);
            }
        }
    }

    /// The flows that can be in a cycle, and their bytes.
    fn within(&self, cycle: usize) -> impl Iterator<Item = (usize, u64)> {
        let meets = move |slot: Slot| {
            let mut slots = self.offsets.iter().map(|&offset| slot.shifted(offset as u64));
            slots.any(|it| cycle % usize::from(it.every) == usize::from(it.slot))
        };
        self.members.iter().filter(move |it| meets(it.2)).map(|&(flow, bytes, _)| (flow, bytes))
    }
}

/// By port, the flows whose slots there depend on a changing link.
fn movers(
    flows: &[&Version],
    [old, new]: [&[Timing]; 2],
) -> BTreeMap<usize, BTreeMap<Way, Members>> {
    let mut movers: BTreeMap<usize, BTreeMap<Way, Members>> = BTreeMap::new();
    for (index, version) in flows.iter().enumerate().filter(|(_, it)| it.has_slot()) {
        // By depth, the way to the next port.
        let mut ways = vec![Way::new()];
        for taken in &version.uses {
            ways.truncate(taken.depth + 1);
            let (port, mut way) = (taken.port, ways[taken.depth].clone());
            if !way.is_empty() && taken.slot != Slot::ALL {
                let members = movers.entry(port).or_default().entry(way.clone()).or_default();
                members.push((index, taken.bytes, taken.slot));
            }
            way.iter_mut().for_each(|(_, since)| *since += old[port].shift.unwrap_or(0));
            way.extend((old[port].shift != new[port].shift).then_some((port, 0)));
            ways.push(way);
        }
    }
    movers
}

/// The positions of the `flows` that must go before the links change, because they could meet
/// others in a full cycle. It prefers those that `will_change` anyway.
pub fn in_the_way(
    fabric: &Fabric,
    flows: &[&Version],
    timings: [&[Timing]; 2],
    will_change: impl Fn(&Version) -> bool,
) -> Result<BTreeSet<usize>, String> {
    let (movers, budgets, mut gone) = (movers(flows, timings), fabric.budgets(), BTreeSet::new());
    if movers.is_empty() {
        return Ok(gone);
    }
    let mut load = Load::new(budgets.len(), true).with(flows.iter().copied());
    for (port, ways) in movers {
        let convoys = ways.into_iter().map(|(way, mut members)| {
            members.retain(|it| !gone.contains(&it.0));
            Convoy::new(&way, members, timings)
        });
        let mut convoys: Vec<Convoy> = convoys.collect();
        let mut others = load.port(port).to_vec();
        for &(_, bytes, slot) in convoys.iter().flat_map(|it| &it.members) {
            slot.cycles().for_each(|cycle| others[cycle] -= bytes);
        }
        for (cycle, others) in others.into_iter().enumerate() {
            loop {
                let most = others + convoys.iter().map(|it| it.peak[cycle]).sum::<u64>();
                if most <= budgets[port].max(load.port(port)[cycle]) {
                    break;
                }
                let there = convoys.iter().flat_map(|it| it.within(cycle));
                let there = there.filter(|&(flow, _)| flows[flow].flow.managed);
                let chosen = there.max_by_key(|&(flow, bytes)| (will_change(flows[flow]), bytes));
                let (flow, _) = chosen.ok_or_else(|| fabric.overbooked(port, most))?;
                gone.insert(flow);
                load.release(flows[flow]);
                for convoy in &mut convoys {
                    if convoy.members.extract_if(.., |it| it.0 == flow).count() > 0 {
                        convoy.add_up();
                    }
                }
            }
        }
    }
    Ok(gone)
}

/// What the changes of shifts do to traffic. Cyclic flows have `crossed` some ports while the new
/// shifts come, and some while the old ones go. So many flows are `broken` for the new ones.
pub fn notes(
    fabric: &Fabric,
    [now, meanwhile, at_last]: [&[Timing]; 3],
    [early, late]: [BTreeSet<usize>; 2],
    broken: usize,
) -> Vec<String> {
    let name = |ports: Vec<usize>| {
        let others = match ports.len().checked_sub(1)? {
            0 => String::new(),
            others => format!(" and {} more", grouped(others as u64)),
        };
        Some(fabric.describe(ports[0]) + &others)
    };
    let is_sooner = |&port: &usize| {
        meanwhile[port].shift != now[port].shift
            && meanwhile[port].latency[1].0 + fabric.cycle.0 / 2 < now[port].latency[1].0
    };
    let is_moved =
        |&port: &usize| now[port].shift.is_some() && now[port].shift != meanwhile[port].shift;
    let is_freed = |&port: &usize| now[port].shift.is_some() && at_last[port].shift.is_none();
    let moved = name(early.iter().copied().filter(is_moved).collect());
    let notes = [
        moved.map(|links| format!("the shift of {links} changes, and with it the slots and the latency of the flows there")),
        (broken > 0).then(|| format!(
            "{} of the flows could meet others in a full cycle while shifts change, and so get a break",
            grouped(broken as u64)
        )),
        name(early.iter().copied().filter(is_sooner).collect()).map(|links| format!(
            "the mapping of {links} moves back: as many cycles' packets are marked late, and are lost if their ports have no idle time"
        )),
        name(late.iter().copied().filter(is_freed).collect()).map(|links| format!(
            "the mapping of {links} will be learned again; if it moves back, a few packets are marked late"
        )),
    ];
    notes.into_iter().flatten().collect()
}
