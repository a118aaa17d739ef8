//! The columns that have been found, and how much of each flow is on each.
//!
//! A flow's value is its rate over the mean rate. A column's amounts are shares of what was free of
//! each resource, so every row's limit is 1.

use ldn_api::units::{Nanos, Rate};

use crate::algorithms::Load;
use crate::model::{Model, Request, Route};

/// A level closer than this to 0 or 1 counts as that.
pub const TINY: f64 = 1e-6;

/// The least that a flow with a slot takes of a link and of its edge port, by the latency and the
/// length of the paths that have been priced.
pub type Volumes = Vec<((Nanos, u32), [f64; 2])>;

pub struct Column {
    pub route: Route,
    /// In the order of the resources.
    pub shares: Box<[(u32, f32)]>,
    /// The part of the flow that takes it.
    pub level: f64,
}

impl Column {
    pub fn cost(&self, prices: &[f64]) -> f64 {
        self.shares
            .iter()
            .map(|&(resource, share)| prices[resource as usize].max(0.0) * f64::from(share))
            .sum()
    }
}

pub struct Flow<'a> {
    pub request: &'a Request,
    pub value: f64,
    pub columns: Vec<Column>,
    pub volumes: Volumes,
}

impl Flow<'_> {
    /// The part that is on no column.
    pub fn refused(&self) -> f64 {
        1.0 - self.columns.iter().map(|column| column.level).sum::<f64>()
    }

    pub fn is_split(&self) -> bool {
        self.columns.iter().any(|column| (TINY..1.0 - TINY).contains(&column.level))
    }
}

pub struct Pool<'a> {
    pub model: &'a Model,
    /// Before the batch.
    pub load: Load,
    /// By resource, what there was to give. Where cycles are aligned, the mean over them.
    pub free: Vec<f64>,
    /// Ordered by source, with its pairs last, so that one search serves a run of them.
    pub flows: Vec<Flow<'a>>,
    /// Each flow's place in the batch.
    pub order: Vec<usize>,
    mean_rate: f64,
}

impl<'a> Pool<'a> {
    pub fn new(model: &'a Model, requests: &[&'a Request], load: &Load) -> Self {
        let mean_rate =
            requests.iter().map(|it| it.rate.0 as f64).sum::<f64>() / requests.len() as f64;
        let mut order: Vec<usize> = (0..requests.len()).collect();
        order.sort_by_key(|&index| (requests[index].from, requests[index].is_paired));
        let flows = order.iter().map(|&index| {
            let request = requests[index];
            Flow {
                request,
                value: request.rate.0 as f64 / mean_rate,
                columns: Vec::new(),
                volumes: Vec::new(),
            }
        });
        let free = (0..load.capacity.len()).map(|resource| load.mean_free(resource)).collect();
        Self { model, load: load.clone(), free, flows: flows.collect(), order, mean_rate }
    }

    /// A value as a rate, rounded up by more than the arithmetic can have lost.
    pub fn rate(&self, value: f64) -> Rate {
        Rate((value * self.mean_rate * (1.0 + 1e-9)).ceil() as u64)
    }

    /// By resource, the share that the columns take at their levels.
    pub fn fill(&self) -> Vec<f64> {
        let mut fill = vec![0.0; self.free.len()];
        for column in self.flows.iter().flat_map(|flow| &flow.columns).filter(|it| it.level > 0.0) {
            for &(resource, share) in &column.shares {
                fill[resource as usize] += column.level * f64::from(share);
            }
        }
        fill
    }

    /// The value that is carried once each column is cut back to fit its fullest resource.
    pub fn feasible_value(&self) -> f64 {
        let fill = self.fill();
        let carried = |column: &Column| {
            column.level
                / column.shares.iter().fold(1.0, |most: f64, it| most.max(fill[it.0 as usize]))
        };
        let used =
            |flow: &Flow| flow.columns.iter().filter(|it| it.level > 0.0).map(carried).sum::<f64>();
        self.flows.iter().map(|flow| flow.value * used(flow)).sum()
    }
}
