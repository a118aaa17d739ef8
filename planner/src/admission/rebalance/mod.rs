//! CR-DRR: takes a plan's flows off failed links, and off links above a threshold.

mod mover;
#[cfg(test)]
mod tests;

use ldn_api::units::Share;
use serde::Serialize;

use self::mover::Mover;
use crate::admission::Lower;
use crate::model::Model;
use crate::network::Network;
use crate::{Demand, Method, Planner};

/// What [`Planner::rebalance`] did.
#[derive(Clone, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Rebalanced {
    /// The flows with new routes, in an order in which each finds room.
    pub moved: Vec<String>,
    /// Those of them that go on with fewer replicas, since the rest found no room.
    pub degraded: Vec<String>,
    /// The flows that a failure left without a route. They are now refused.
    pub dropped: Vec<String>,
    /// The links that are still above the threshold, each from one router to another.
    pub congested: Vec<[String; 2]>,
}

impl Planner {
    /// Moves flows off the `failed` links, which leave the plan's network, and then off links with
    /// more than `threshold` of their reservable bytes taken. On an error it changes nothing.
    pub fn rebalance(
        &mut self,
        threshold: Option<Share>,
        failed: &[[String; 2]],
    ) -> Result<Rebalanced, String> {
        let (model, threshold) = (&self.model, threshold.unwrap_or(Share::ALL));
        if threshold > Share::ALL {
            return Err(format!("a threshold of {threshold} is out of range; give 0% to 100%"));
        }
        let is_failed = failed_channels(model, failed)?;
        let mut next = self.clone();
        let reverses = next.join_pairs();
        let flows = (&mut next.entries[..], self.rivals(&[])?);
        let mut mover = Mover::new(model, &mut next.load, flows, threshold, &is_failed);
        mover.evacuate();
        mover.relieve();
        let mut outcome = mover.finish();
        next.part_pairs(reverses);
        for names in [&mut outcome.moved, &mut outcome.degraded, &mut outcome.dropped] {
            let both = names.iter().flat_map(|it| [Some(&**it), self.other_direction(it)]);
            *names = both.flatten().map(String::from).collect();
        }
        next.moves.clone_from(&outcome.moved);
        let is_cut = |flow: &&Lower| {
            flow.outcome.as_ref().is_ok_and(|it| it.path.iter().any(|&channel| is_failed[channel]))
        };
        let cut: Vec<Demand> =
            self.lower.values().filter(is_cut).map(|flow| flow.demand.clone()).collect();
        cut.iter().try_for_each(|demand| next.remove(&demand.name))?;
        // Channels are numbered anew without the failed ones, and a stored plan does not use numbers.
        let mut plan = next.plan();
        remove_links(&mut plan.network, model, &is_failed);
        let (mut next, count) = (Self::resume(plan)?, cut.len());
        next.admit(cut, Method::default(), &mut |_| true)?;
        for flow in next.lower.values().rev().take(count) {
            if flow.outcome.is_ok() { &mut outcome.moved } else { &mut outcome.dropped }
                .push(flow.demand.name.clone());
        }
        *self = next;
        Ok(outcome)
    }
}

/// By channel, whether it joins one of these pairs of routers.
fn failed_channels(model: &Model, failed: &[[String; 2]]) -> Result<Vec<bool>, String> {
    let mut is_failed = vec![false; model.channels.len()];
    for [one, other] in failed {
        let (a, b) = (model.find(one)?, model.find(other)?);
        let towards = |from: usize, to: usize| {
            model.routers[from].links.iter().filter(move |&&id| model.channels[id].to == to)
        };
        let mut channels = towards(a, b).chain(towards(b, a)).peekable();
        if channels.peek().is_none() {
            return Err(format!(
                "the plan's network has no link between {one} and {other}; name two neighbours"
            ));
        }
        channels.for_each(|&channel| is_failed[channel] = true);
    }
    Ok(is_failed)
}

/// Labels that the model chose are written down first. Otherwise they would close the gaps, and
/// no longer be those of the live routers.
fn remove_links(network: &mut Network, model: &Model, is_failed: &[bool]) {
    if !is_failed.contains(&true) {
        return;
    }
    for (node, router) in network.nodes.iter_mut().zip(&model.routers) {
        for (port, &exit) in node.edge_ports.iter_mut().zip(&router.exits) {
            port.label = Some(model.channels[exit].label);
        }
    }
    // The model's channels are in the order of the links' ports, and leave out loops.
    let mut channels = model.channels.iter().zip(is_failed);
    network.links.retain_mut(|link| {
        let mut is_up = true;
        let ports = [&mut link.port].into_iter().chain(&mut link.back);
        for (port, (channel, failed)) in ports.filter(|_| link.from != link.to).zip(&mut channels) {
            (port.label, is_up) = (Some(channel.label), !failed);
        }
        is_up
    });
}
