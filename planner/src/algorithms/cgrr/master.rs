//! The restricted master problem, for the LP solver.
//!
//! A flow that prefers one column clearly stays on it, and only takes up room. So the solver's work
//! does not grow with the flows. Its answer is a vertex, in which few flows are split.

use ldn_lp::Packing;

use super::pool::{Flow, Pool};

/// The flows that the solver gets besides those that are split.
const DOUBTFUL: usize = 1_000;
const PIVOTS: u32 = 200_000;

pub struct Solved {
    pub prices: Vec<f64>,
    /// Whether the solver had every flow.
    pub is_whole: bool,
}

/// How much more a flow would pay for its next best choice, as a part of its value.
fn margin(flow: &Flow, prices: &[f64]) -> f64 {
    let own = flow.columns.iter().find(|column| column.level > 0.5);
    let paid = own.map_or(flow.value, |column| column.cost(prices));
    let others = flow.columns.iter().filter(|column| column.level <= 0.5).map(|it| it.cost(prices));
    // A column at the very same cost differs only in resources that are free.
    let others = others.filter(|&cost| cost != paid).chain(own.map(|_| flow.value));
    (others.fold(f64::INFINITY, f64::min) - paid) / flow.value
}

/// Sets the levels of the doubtful flows to the best that the others leave room for.
pub fn solve(pool: &mut Pool, prices: &[f64]) -> Option<Solved> {
    let (mut open, mut settled): (Vec<usize>, Vec<usize>) =
        (0..pool.flows.len()).partition(|&it| pool.flows[it].is_split());
    let margins: Vec<f64> = pool.flows.iter().map(|flow| margin(flow, prices)).collect();
    settled.sort_by(|&a, &b| margins[a].total_cmp(&margins[b]));
    open.extend(settled.drain(..DOUBTFUL.min(settled.len())));
    let is_whole = settled.is_empty();

    let (mut room, mut wanted) = (vec![1.0; prices.len()], vec![0.0; prices.len()]);
    for column in settled.iter().flat_map(|&it| &pool.flows[it].columns) {
        column.shares.iter().for_each(|it| room[it.0 as usize] -= column.level * f64::from(it.1));
    }
    for column in open.iter().flat_map(|&it| &pool.flows[it].columns) {
        column.shares.iter().for_each(|it| wanted[it.0 as usize] += f64::from(it.1));
    }
    let mut packing = Packing::default();
    let rows = room
        .iter()
        .zip(&wanted)
        .map(|(&room, &wanted)| (wanted > room.max(0.0)).then(|| packing.add_row(room.max(0.0))));
    let rows: Vec<Option<usize>> = rows.collect();
    for flow in open.iter().map(|&it| &pool.flows[it]) {
        // A lone column's bound would do, but then its dual would be hidden from the prices.
        let once = (flow.columns.len() > 1).then(|| (packing.add_row(1.0), 1.0));
        for column in &flow.columns {
            let uses =
                column.shares.iter().filter_map(|it| Some((rows[it.0 as usize]?, f64::from(it.1))));
            packing.add_column(flow.value, column.level, uses.chain(once));
        }
    }
    let solution = packing.solve(PIVOTS)?;
    let mut levels = solution.levels.into_iter();
    for index in open {
        pool.flows[index]
            .columns
            .iter_mut()
            .zip(&mut levels)
            .for_each(|(column, level)| column.level = level);
    }
    let prices = rows.iter().map(|row| row.map_or(0.0, |row| solution.prices[row])).collect();
    Some(Solved { prices, is_whole })
}
