//! Column generation and randomised rounding, after section V-C of the LDN paper.
//!
//! A *column* is one way to carry one flow. The linear program may split a flow among its columns,
//! and its duals are *prices* for the resources. Any prices at all give an upper bound.
//!
//! 1. [`relax`] finds prices that are nearly right, at a cost that is linear in the flows.
//! 2. [`master`] gives the LP solver the flows that those prices leave in doubt.
//! 3. After each step of either, [`pricing`] finds each flow's best column, and the bound.
//! 4. [`rounding`] makes the flows whole and fills the gaps, and [`exchange`] polishes the result.

mod advice;
mod exchange;
mod master;
mod pool;
mod pricing;
mod relax;
mod rounding;

pub use advice::{Advice, THOROUGH_FLOWS};
use ldn_api::units::Rate;
use pool::Pool;
use relax::Relaxation;

use crate::algorithms::{Load, Progress, Search, Verdict};
use crate::model::{Model, Request};

/// A batch this small is first tried one flow at a time. If all fit, nothing is better.
pub const SMALL_BATCH: usize = 64;
/// The gap between the bound and the split flows at which the LP solver is done.
const SOLVED_GAP: f64 = 1e-3;
/// With some flows held in place the solver cannot close the gap, so it gets fewer tries.
const MOST_PARTIAL_SOLVES: u32 = 3;

/// How far the linear program is pursued.
#[derive(Clone, Copy)]
struct Effort {
    /// The most rounds of [`relax`], the sweeps in each, and the gap at which it is done.
    rounds: u32,
    sweeps: usize,
    gap: f64,
    /// The most calls of the LP solver.
    solves: u32,
}

const THOROUGH: Effort = Effort { rounds: 40, sweeps: 12, gap: 2e-3, solves: 30 };

/// Reserves routes in `load`. Also returns a rate that no plan exceeds.
pub fn admit(
    model: &Model,
    requests: &[&Request],
    load: &mut Load,
    seed: u64,
    go_on: &mut dyn FnMut(Progress) -> bool,
) -> (Vec<Verdict>, Rate) {
    let all: Rate = requests.iter().map(|request| request.rate).sum();
    if requests.len() <= SMALL_BATCH {
        let (mut trial, mut search) = (load.clone(), Search::default());
        let routes: Vec<Verdict> =
            requests.iter().map(|it| trial.place(model, it, &mut search).ok_or(None)).collect();
        let refused = routes.iter().filter(|route| route.is_err()).count();
        if refused == 0 || requests.len() == 1 {
            *load = trial;
            return (routes, all);
        }
    }
    let mut pool = Pool::new(model, requests, load);
    let (prices, bound, is_in_time) = solve(&mut pool, THOROUGH, go_on);
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut routes = rounding::round(&pool, &prices, load, &mut rng);
    if is_in_time {
        exchange::improve(&pool, load, &mut routes, &mut rng);
    }
    let mut verdicts = vec![Err(None); requests.len()];
    pool.order.iter().zip(routes).for_each(|(&index, route)| verdicts[index] = route.ok_or(None));
    (verdicts, pool.rate(bound))
}

/// Splits the flows among their columns. Returns the prices, the bound that they give, and whether
/// there is time for more.
fn solve(
    pool: &mut Pool,
    effort: Effort,
    go_on: &mut dyn FnMut(Progress) -> bool,
) -> (Vec<f64>, f64, bool) {
    let mut prices = vec![0.0; pool.free.len()];
    let mut bound = pricing::extend(pool, &prices).bound;
    let mut round = 0;
    let mut is_done = |pool: &Pool, bound: f64, gap: f64| {
        round += 1;
        let reached = pool.feasible_value();
        let is_in_time =
            go_on(Progress { round, reached: pool.rate(reached), upper_bound: pool.rate(bound) });
        (reached >= bound * (1.0 - gap), is_in_time)
    };

    let mut relaxation = Relaxation::new(pool);
    let mut is_in_time = true;
    for _ in 0..effort.rounds {
        let latest = relaxation.improve(pool, effort.sweeps);
        let priced = pricing::extend(pool, &latest);
        if priced.bound < bound {
            (bound, prices) = (priced.bound, latest);
        }
        let is_close;
        (is_close, is_in_time) = is_done(pool, bound, effort.gap);
        if is_close || !is_in_time {
            break;
        }
    }

    relaxation.consolidate(pool);

    for solves in (1..=effort.solves).take_while(|_| is_in_time) {
        let Some(solved) = master::solve(pool, &prices) else { break };
        let (is_close, is_in_time) =
            is_done(pool, bound, if solved.is_whole { 1e-9 } else { SOLVED_GAP });
        if is_close || !is_in_time {
            break;
        }
        // The solver's duals jump about, so a point between them and the best so far is tried
        // first (Wentges' smoothing).
        let mut added = 0;
        for weight in [0.3, 1.0] {
            let mixed =
                prices.iter().zip(&solved.prices).map(|(best, new)| best + weight * (new - best));
            let mixed: Vec<f64> = mixed.collect();
            let priced = pricing::extend(pool, &mixed);
            added += priced.added;
            if priced.bound < bound {
                (bound, prices) = (priced.bound, mixed);
            }
        }
        if added == 0 || (!solved.is_whole && solves == MOST_PARTIAL_SOLVES) {
            break;
        }
    }
    (prices, bound, is_in_time)
}
