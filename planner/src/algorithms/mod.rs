//! The ways to choose paths. They share [`load`], [`search`] and [`replicas`], and keep no flows.

pub mod apart;
pub mod balanced;
pub mod cgrr;
pub mod dcr;
pub mod klone;
mod load;
pub mod replicas;
mod search;
pub mod slots;
pub mod spf;
mod timetable;
pub mod trees;

use ldn_api::units::Rate;

use crate::model::{Model, Path, Request, Route};
use dcr::Strategy;
pub use load::Load;
use search::{Label, Search, Toll};

/// How paths are chosen.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Algorithm {
    /// Column generation and randomised rounding: the most rate.
    #[default]
    Cgrr,
    /// Shortest paths, in the order of the flows.
    Spf,
    /// LB-DRR: the least `Maxload + K·length`, in the order of the flows.
    Balanced,
    /// KLONE: the least delay, where links and routers slow down with their load.
    Klone,
}

/// An algorithm and its settings.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Method {
    pub algorithm: Algorithm,
    pub seed: u64,
    /// K for [`Algorithm::Balanced`], in bytes a cycle. Without it, the paper's 100.
    pub hop_cost: Option<u64>,
    /// For flows of the rate class, which are taken in their order.
    pub rate_strategy: Strategy,
}

impl Method {
    /// Reserves routes for a batch. Flows with several listeners come first, in their order.
    pub(crate) fn admit(
        self,
        model: &Model,
        requests: &[&Request],
        load: &mut Load,
        go_on: &mut dyn FnMut(Progress) -> bool,
    ) -> (Vec<Verdict>, Option<Rate>) {
        let mut plant = |request: &&Request| {
            let route =
                request.is_tree().then(|| load.roomy_tree(model, request).map_err(|_| None))?;
            route.iter().for_each(|route| load.take(&request.uses(model, route)));
            Some(route)
        };
        let trees = Vec::from_iter(requests.iter().map(&mut plant));
        let rest = Vec::from_iter(requests.iter().copied().filter(|it| !it.is_tree()));
        let (verdicts, bound) = self.admit_paths(model, &rest, load, go_on);
        let mut verdicts = verdicts.into_iter();
        let all = trees.into_iter().filter_map(|tree| tree.or_else(|| verdicts.next()));
        (all.collect(), bound.filter(|_| rest.len() == requests.len()))
    }

    /// Only `cgrr` knows how much any plan could accept.
    fn admit_paths(
        self,
        model: &Model,
        requests: &[&Request],
        load: &mut Load,
        go_on: &mut dyn FnMut(Progress) -> bool,
    ) -> (Vec<Verdict>, Option<Rate>) {
        let bounded = |(verdicts, bound)| (verdicts, Some(bound));
        match self.algorithm {
            Algorithm::Cgrr if model.aligned => {
                bounded(slots::admit(model, requests, load, self.seed, go_on))
            }
            Algorithm::Cgrr => bounded(cgrr::admit(model, requests, load, self.seed, go_on)),
            Algorithm::Spf => (spf::admit(model, requests, load), None),
            Algorithm::Balanced => (balanced::admit(model, requests, load, self.hop_cost), None),
            Algorithm::Klone => (klone::admit(model, requests, load), None),
        }
    }
}

/// How far the search for a batch has come.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Progress {
    pub round: u32,
    /// What would be accepted if flows could be split.
    pub reached: Rate,
    pub upper_bound: Rate,
}

/// A reserved route. Or else a refusal, with the paths that the algorithm was bound to, if any.
pub type Verdict = Result<Route, Option<Vec<Path>>>;
