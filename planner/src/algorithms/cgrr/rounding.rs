//! From split flows to whole ones.

use fastrand::Rng;
use rayon::prelude::*;

use super::pool::{Pool, TINY};
use crate::algorithms::{Load, Search};
use crate::model::{Route, Use};

const TRIALS: u64 = 32;

type Uses = Vec<Use>;

/// A flow that is not whole on one column.
struct Open {
    flow: usize,
    /// Each column's number, level and uses, cheapest first.
    columns: Vec<(usize, f64, Uses)>,
    /// Its value over the cost of its cheapest column.
    merit: f64,
}

/// What one trial took: for each open flow, a position in its columns.
struct Trial {
    value: f64,
    taken: Vec<Option<usize>>,
    load: Load,
}

/// Reserves the best of several draws, and then whatever else still fits on any path.
pub fn round(pool: &Pool, prices: &[f64], load: &mut Load, rng: &mut Rng) -> Vec<Option<Route>> {
    let model = pool.model;
    let mut routes = vec![None; pool.flows.len()];
    let merits: Vec<f64> = (pool.flows.iter())
        .map(|flow| {
            flow.value
                / flow
                    .columns
                    .iter()
                    .map(|it| it.cost(prices) + 1e-12)
                    .fold(f64::INFINITY, f64::min)
        })
        .collect();
    let mut by_merit: Vec<usize> = (0..pool.flows.len()).collect();
    by_merit.sort_by(|&a, &b| merits[b].total_cmp(&merits[a]));
    let mut open = Vec::new();
    for index in by_merit {
        let flow = &pool.flows[index];
        let whole = flow.columns.iter().find(|column| column.level >= 1.0 - TINY);
        if let Some(column) = whole.filter(|it| load.reserve(&flow.request.uses(model, &it.route)))
        {
            routes[index] = Some(column.route.clone());
            continue;
        }
        let columns = flow.columns.iter().enumerate();
        let mut columns: Vec<_> =
            columns.map(|(at, it)| (at, it.level, flow.request.uses(model, &it.route))).collect();
        columns.sort_by(|a, b| {
            flow.columns[a.0].cost(prices).total_cmp(&flow.columns[b.0].cost(prices))
        });
        open.push(Open { flow: index, columns, merit: merits[index] });
    }

    let seeds: Vec<u64> = (0..TRIALS).map(|_| rng.u64(..)).collect();
    let trials: Vec<Trial> =
        seeds.into_par_iter().map(|seed| draw(pool, &open, load.clone(), seed)).collect();
    let Some(best) = trials.into_iter().max_by(|a, b| a.value.total_cmp(&b.value)) else {
        return routes;
    };
    *load = best.load;
    let mut search = Search::default();
    for (open, taken) in open.iter().zip(best.taken) {
        let flow = &pool.flows[open.flow];
        let drawn = taken.map(|at| flow.columns[open.columns[at].0].route.clone());
        routes[open.flow] = drawn.or_else(|| load.place(model, flow.request, &mut search));
    }
    routes
}

/// Gives each split flow a column with the chance of its level, and then fills in by merit.
fn draw(pool: &Pool, open: &[Open], mut load: Load, seed: u64) -> Trial {
    let mut rng = Rng::with_seed(seed);
    let mut taken = vec![None; open.len()];
    let mut drawn: Vec<(f64, usize, usize)> = Vec::new();
    for (index, flow) in open.iter().enumerate() {
        let mut point = rng.f64();
        let column = flow.columns.iter().position(|column| {
            point -= column.1;
            point < 0.0
        });
        // Large flows go first, as a rule: small ones fill the gaps better.
        drawn.extend(column.map(|at| {
            (pool.flows[flow.flow].value * flow.merit.min(2.0) * (0.5 + rng.f64()), index, at)
        }));
    }
    drawn.sort_by(|a, b| b.0.total_cmp(&a.0));
    for (_, index, at) in drawn {
        taken[index] = load.reserve(&open[index].columns[at].2).then_some(at);
    }
    let mut value = 0.0;
    for (flow, taken) in open.iter().zip(&mut taken) {
        *taken = taken.or_else(|| flow.columns.iter().position(|column| load.reserve(&column.2)));
        value += taken.map_or(0.0, |_| pool.flows[flow.flow].value);
    }
    Trial { value, taken, load }
}
