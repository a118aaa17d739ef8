//! What the linear program says of aligned cycles, if a flow could use any part of any cycle.
//!
//! A resource is then all the bytes of a channel's table. Every plan with slots is such a plan too,
//! so the bound holds for it.

use ldn_api::units::Rate;

use super::pool::{Flow, Pool};
use super::{Effort, THOROUGH, pricing, solve};
use crate::algorithms::{Load, Progress};
use crate::model::{Model, Path, Request};

/// Up to so many flows, time is no concern.
pub const THOROUGH_FLOWS: usize = 5_000;
/// Whole slots lose a few percent anyway, so prices that are better than this gain nothing.
const QUICK: Effort = Effort { rounds: 16, sweeps: 6, gap: 1e-2, solves: 0 };

/// For one flow.
#[derive(Clone, Default)]
pub struct Hint {
    /// The paths of its columns: those that it uses most first, and then the cheapest.
    pub ways: Vec<Vec<Path>>,
    /// The part of it that is accepted.
    pub level: f64,
    /// Its value over what its cheapest column costs. Above 1, it is worth its room.
    pub merit: f64,
}

pub struct Advice {
    pub hints: Vec<Hint>,
    /// By resource, for all that was free of it.
    pub prices: Vec<f64>,
    pub bound: Rate,
    pub is_in_time: bool,
}

impl Advice {
    pub fn new(
        model: &Model,
        requests: &[&Request],
        load: &Load,
        go_on: &mut dyn FnMut(Progress) -> bool,
    ) -> Self {
        let mut pool = Pool::new(model, requests, load);
        let effort = if requests.len() <= THOROUGH_FLOWS { THOROUGH } else { QUICK };
        let (prices, bound, is_in_time) = solve(&mut pool, effort, go_on);
        let bound = pool.rate(bound);
        let mut hints = vec![Hint::default(); requests.len()];
        for (index, flow) in pool.order.into_iter().zip(pool.flows) {
            hints[index] = hint(flow, &prices);
        }
        Self { hints, prices, bound, is_in_time }
    }

    /// A rate that no plan exceeds for the same flows, asked for in another way.
    pub fn bound_for(&self, model: &Model, requests: &[&Request], load: &Load) -> Rate {
        let mut pool = Pool::new(model, requests, load);
        let bound = pricing::extend(&mut pool, &self.prices).bound;
        pool.rate(bound)
    }
}

fn hint(mut flow: Flow, prices: &[f64]) -> Hint {
    let least = flow.columns.iter().map(|it| it.cost(prices)).fold(f64::INFINITY, f64::min);
    flow.columns.sort_by(|a, b| {
        b.level.total_cmp(&a.level).then(a.cost(prices).total_cmp(&b.cost(prices)))
    });
    Hint {
        level: 1.0 - flow.refused(),
        merit: flow.value / (least + 1e-12),
        ways: flow.columns.into_iter().map(|column| column.route.paths).collect(),
    }
}
