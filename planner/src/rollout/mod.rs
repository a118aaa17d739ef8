//! From a plan to the edits that install it on live routers, with no link overbooked on the way.

mod fabric;
mod holdings;
mod links;
mod load;
mod releases;
mod shifts;
mod steps;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use fabric::Fabric;
pub use holdings::Holdings;
use ldn_api::control::{Edit, Mappings, MoreStatus, REVISION, Status};
use ldn_api::units::Nanos;
use serde::Serialize;

use crate::Planner;

/// What one router says of itself.
#[derive(Clone, Debug, Default)]
pub struct Live {
    pub status: Status,
    pub mappings: Mappings,
    /// With the flows that are not a plan's.
    pub holdings: Holdings,
}

/// Routers by name.
pub type Routers<T> = BTreeMap<String, T>;

/// Edits that routers can take in any order.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Step {
    pub edits: Routers<Vec<Edit>>,
    /// How long after the last old packet has left its ingress the room that it frees is free.
    pub settle: Nanos,
}

/// What becomes of a flow.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Change {
    Add,
    Remove,
    /// It changes between one packet and the next.
    Move,
    /// It is removed and added again, and the kernel has its packets in between.
    Replace,
}

/// One flow that differs.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Difference {
    pub flow: String,
    /// Its ingress gateway.
    pub router: String,
    pub change: Change,
}

/// The way from what is installed to what is wanted.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Rollout {
    pub differences: Vec<Difference>,
    pub unchanged: usize,
    pub steps: Vec<Step>,
    /// What the operator should know of the way, such as where packets will be marked.
    pub notes: Vec<String>,
}

impl Rollout {
    /// The steps to a plan, or why these routers cannot keep its promises.
    pub fn to_plan(planner: &Planner, live: &Routers<Live>) -> Result<Self, String> {
        let more = live.keys().map(|name| (name.clone(), MoreStatus::default()));
        Self::to_plan_for(planner, live, &more.collect())
    }

    /// The same for routers that say `more` of themselves, as a plan for aligned cycles needs.
    pub fn to_plan_for(
        planner: &Planner,
        live: &Routers<Live>,
        more: &Routers<MoreStatus>,
    ) -> Result<Self, String> {
        let installed = live.iter().map(|(name, it)| (name.clone(), it.holdings.clone())).collect();
        // A router that is left out gets no edits, whatever it could hold.
        let revision = |name: &str| more.get(name).map_or(REVISION, |it| it.revision);
        let wanted = planner.holdings_for(&installed, revision)?;
        let fabric = Fabric::new(planner.model(), live, more)?;
        if planner.model().aligned {
            links::check_alignment(planner, live, more)?;
        }
        fabric.check_promises(planner, &wanted)?;
        steps::sequence(&fabric, &wanted, &planner.moves)
    }

    /// The steps back to what the routers had `before` a rollout that failed.
    pub fn back(
        planner: &Planner,
        live: &Routers<Live>,
        before: &Routers<Live>,
    ) -> Result<Self, String> {
        let reachable = before.iter().filter(|(name, _)| live.contains_key(*name));
        let wanted = reachable.map(|(name, it)| (name.clone(), it.holdings.managed())).collect();
        let moves: Vec<String> = planner.moves.iter().rev().cloned().collect();
        steps::sequence(&Fabric::new(planner.model(), live, &Routers::new())?, &wanted, &moves)
    }
}
