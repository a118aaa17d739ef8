//! What a plan assumes of its links, and whether aligned routers can keep to that.

use std::collections::HashSet;

use ldn_api::bounds;
use ldn_api::config::ClockMode;
use ldn_api::control::{MappingState, MoreStatus};
use ldn_api::part::Link;
use ldn_api::units::{Nanos, Share};

use super::{Live, Routers};
use crate::admission::{Lower, Planner};
use crate::model::Model;

/// The first [`ldn_api::control::REVISION`] that knows slots and shifts.
const SLOTS: u32 = 2;

impl Planner {
    /// The links on which anything is reserved.
    fn used_links(&self) -> impl Iterator<Item = usize> {
        let reserved = self.lower.values().flat_map(Lower::reservations).map(|(id, _)| id);
        let channels = &self.model.channels;
        self.fullest()
            .into_iter()
            .chain(reserved)
            .filter(|&id| channels[id].from != channels[id].to)
    }

    /// Each link that a router watches, with that router.
    pub(super) fn assumed_links(&self) -> impl Iterator<Item = (usize, Link)> {
        let (model, mut ids) = (&self.model, Vec::from_iter(self.used_links()));
        // Both ends must watch an aligned link. A network file does not say which way back belongs
        // to which of several parallel links, so that goes for all between the two routers.
        if model.aligned {
            let ends = |id: usize| {
                let [from, to] = [model.channels[id].from, model.channels[id].to];
                [from.min(to), from.max(to)]
            };
            let used: HashSet<_> = ids.into_iter().map(ends).collect();
            ids = (0..model.channels.len()).filter(|&id| used.contains(&ends(id))).collect();
        }
        ids.into_iter().map(|id| (model.channels[id].to, assumed(model, id)))
    }
}

fn assumed(model: &Model, id: usize) -> Link {
    let channel = &model.channels[id];
    // Of parallel links, the way back is the one that is most like this one.
    let back = model.routers[channel.to].links.iter().map(|&id| &model.channels[id]);
    let back = back.filter(|it| it.to == channel.from).map(|it| it.delay);
    let back = back.min_by_key(|it| it.0.abs_diff(channel.delay.0));
    let mut link = Link::default();
    (link.from, link.label) = (model.routers[channel.from].name.clone(), channel.label);
    (link.latency, link.delay, link.shift) = (channel.latency, channel.delay, channel.shift);
    link.round_trip = channel.delay + back.unwrap_or(channel.delay);
    link
}

pub fn check_revision(router: &str, revision: u32) -> Result<(), String> {
    if revision >= SLOTS {
        return Ok(());
    }
    Err(format!(
        "the plan is for aligned cycles, and {router} runs a release that has none; upgrade it, or run `ldnctl discover` and plan without --aligned"
    ))
}

/// Checks a plan for aligned cycles against the routers' clocks.
pub fn check_alignment(
    planner: &Planner,
    live: &Routers<Live>,
    more: &Routers<MoreStatus>,
) -> Result<(), String> {
    if let Some((name, _)) = live.iter().find(|it| it.1.status.clock.mode != ClockMode::Aligned) {
        return Err(format!(
            "the plan is for aligned cycles, and {name} is not in that mode; set clock.mode = \"aligned\" there and restart it, or run `ldnctl discover` and plan without --aligned"
        ));
    }
    let ids: std::collections::BTreeSet<usize> = planner.used_links().collect();
    ids.into_iter().try_for_each(|id| check_link(planner.model(), id, live, more))
}

fn check_link(
    model: &Model,
    id: usize,
    live: &Routers<Live>,
    more: &Routers<MoreStatus>,
) -> Result<(), String> {
    let (channel, link, place) = (&model.channels[id], assumed(model, id), model.describe(id));
    let to = &model.routers[channel.to].name;
    let (Some(sender), Some(receiver)) = (live.get(&link.from), live.get(to)) else {
        return Ok(());
    };
    let port = sender.status.ports.iter().find(|it| it.label == link.label);
    let mapping = receiver.mappings.mappings.iter().find(|it| {
        it.neighbour.as_ref() == Some(&link.from) && it.neighbour_label == Some(link.label)
    });
    // A link that is down stops no plan. Whether a new flow may take it is checked with its path.
    let Some((port, mapping)) = port.zip(mapping.filter(|it| it.state != MappingState::Silent))
    else {
        return Ok(());
    };
    if !model.routers[channel.to].links.iter().any(|&it| model.channels[it].to == channel.from) {
        return Err(format!(
            "{place} has no way back in the plan, and an aligned link needs both; run `ldnctl discover` and plan again"
        ));
    }
    let alignments = more.get(to).into_iter().flat_map(|it| &it.alignments);
    let mut alignments = alignments.filter(|it| it.port == mapping.port && it.aligned);
    let Some((delay, error)) = alignments.next().and_then(|it| it.delay_ns.zip(it.error_ns)) else {
        return Err(match mapping.state {
            MappingState::Manual => format!(
                "{place} has a mapping that was set by hand, so it is not aligned; run `ldnctl map learn {}` on {to}",
                mapping.port
            ),
            _ => format!(
                "{place} is not aligned; routers need about a second for each hop, so wait until `ldnctl map show` on {to} says that {} is, and apply again",
                mapping.port
            ),
        });
    };
    // As the receiver will judge it: all that the round trip has gained can be in this direction.
    let tolerance = ldn_api::bounds::probe_tolerance(receiver.status.hysteresis_ns);
    let [delay, error] = [delay, error].map(i128::from);
    let [planned, round_trip, cycle, tolerance] =
        [link.delay, link.round_trip, model.cycle, tolerance].map(|it| i128::from(it.0));
    let growth = 2 * (delay - error) - round_trip - tolerance;
    let worst = if growth > 0 { delay.max(planned + growth) } else { delay };
    let share = (port.planned_share_ppm + port.routed_share_ppm).min(Share::ALL);
    let rest = bounds::cyclic_span(port.rate_bps, share, model.cycle) + receiver.status.margin_ns;
    let needed = Nanos((worst + i128::from(rest.0)).clamp(0, u64::MAX.into()) as u64);
    if needed > link.latency {
        return Err(format!(
            "{place} can take {needed} with its share and margin, and its shift of {} allows {}; run `ldnctl discover` and plan again",
            link.shift.unwrap_or(0),
            link.latency
        ));
    }
    if (error - (planned - round_trip / 2)).abs() >= cycle / 2 {
        return Err(format!(
            "the two directions of {place} differ otherwise than the plan assumes; run `ldnctl discover` and plan again"
        ));
    }
    Ok(())
}
