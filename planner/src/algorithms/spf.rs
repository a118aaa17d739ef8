//! The LDN paper's baseline: each flow in turn takes its shortest path, or is refused.

use ldn_api::units::Nanos;

use crate::algorithms::{Load, Search, Verdict, replicas};
use crate::model::{Model, Path, Request, climb, tree_to};

/// Each router's least weight and first channel towards one other. Latency breaks ties.
type Tree = Vec<Option<((u64, Nanos), usize)>>;

/// Shortest paths by the links' metrics, as OSPF would find them.
pub struct ShortestPaths<'a> {
    model: &'a Model,
    /// In whole numbers, so that equal sums are equal.
    weights: Vec<u64>,
    /// Over all links, and over those that have a way back.
    trees: Vec<[Option<Tree>; 2]>,
}

impl<'a> ShortestPaths<'a> {
    pub fn new(model: &'a Model) -> Self {
        let heaviest =
            model.channels.iter().fold(f64::MIN_POSITIVE, |most, it| it.weight.max(most));
        // Every number up to 16 divides this, so the usual ratios between metrics stay exact.
        let scale = 720_720.0 * 1e6 / heaviest;
        let weights = model.channels.iter().map(|it| (it.weight * scale).round() as u64).collect();
        Self { model, weights, trees: vec![[None, None]; model.routers.len()] }
    }

    pub fn path(&mut self, from: usize, to: usize) -> Option<Path> {
        self.among(from, to, false)
    }

    fn among(&mut self, from: usize, to: usize, is_two_way: bool) -> Option<Path> {
        let (model, weights) = (self.model, &self.weights);
        let tree = self.trees[to][usize::from(is_two_way)].get_or_insert_with(|| {
            tree_to(model, to, |(weight, latency): (u64, Nanos), channel| {
                let link = &model.channels[channel];
                (!is_two_way || link.twin.is_some())
                    .then(|| (weight + weights[channel], latency + link.latency))
            })
        });
        climb(model, tree, from)
    }
}

pub fn admit(model: &Model, requests: &[&Request], load: &mut Load) -> Vec<Verdict> {
    let (mut shortest, mut search) = (ShortestPaths::new(model), Search::default());
    let judge = |request: &&Request| {
        let path = shortest.among(request.from, request.to, request.is_paired).ok_or(None)?;
        let weight = |channel: usize| {
            request.may_take(model, channel).then(|| model.channels[channel].weight)
        };
        let apart =
            (request.replicas > 1).then(|| replicas::spread(model, request, &mut search, weight));
        let paths =
            apart.flatten().map_or_else(|| vec![path; request.replicas], |route| route.paths);
        let route = load.fitting(model, request, paths.clone());
        route.filter(|route| load.reserve(&request.uses(model, route))).ok_or(Some(paths))
    };
    requests.iter().map(judge).collect()
}
