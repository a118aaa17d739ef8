//! Prices that are nearly right, by the method of multipliers.
//!
//! A resource's price rises with its load. Each flow in turn moves from its dearest column towards
//! its cheapest, as far as pays, and after each sweep the prices at full load follow those that
//! were paid. That damps the swings which make plain column generation slow.

use super::pool::{Flow, Pool};

/// How steeply the price of a resource that has been free rises, in terms of the mean value.
const LEAST_SLOPE: f64 = 0.2;
/// The split flows that the LP solver is left with.
const MOST_SPLIT: usize = 2_000;

pub struct Relaxation {
    /// By resource, the price at full load.
    anchors: Vec<f64>,
    /// The value that a share of a resource carries, on average.
    scale: f64,
}

impl Relaxation {
    pub fn new(pool: &Pool) -> Self {
        let firsts = pool.flows.iter().filter_map(|flow| flow.columns.first());
        let shares: f64 = firsts.flat_map(|it| &it.shares).map(|it| f64::from(it.1)).sum();
        Self {
            anchors: vec![0.0; pool.free.len()],
            scale: pool.flows.len() as f64 / shares.max(1e-9),
        }
    }

    /// Moves the flows among the columns that they have, and returns the prices.
    pub fn improve(&mut self, pool: &mut Pool, sweeps: usize) -> Vec<f64> {
        let mut fill = pool.fill();
        for _ in 0..sweeps {
            self.sweep(&mut fill, |prices, slopes| {
                pool.flows.iter_mut().for_each(|flow| shift(flow, prices, slopes))
            });
        }
        // Prices that are all but zero would only multiply the paths that pricing must look at.
        self.anchors
            .iter()
            .map(|&anchor| if anchor < 1e-5 * self.scale { 0.0 } else { anchor })
            .collect()
    }

    /// Makes split flows whole until few are left, cheapest first. The others make up for each.
    pub fn consolidate(&mut self, pool: &mut Pool) {
        let mut fill = pool.fill();
        let mut split: Vec<&mut Flow> =
            pool.flows.iter_mut().filter(|flow| flow.is_split()).collect();
        let mut tolerance = 1e-7;
        while split.len() > MOST_SPLIT {
            self.sweep(&mut fill, |prices, slopes| {
                split.retain_mut(|flow| {
                    shift(flow, prices, slopes);
                    !make_whole(flow, prices, slopes, tolerance)
                });
            });
            tolerance *= 1.3;
        }
    }

    fn sweep(&mut self, fill: &mut [f64], moves: impl FnOnce(&mut [f64], &[f64])) {
        let slopes: Vec<f64> =
            self.anchors.iter().map(|anchor| anchor + LEAST_SLOPE * self.scale).collect();
        // Below zero where a resource has room to spare. It then costs nothing.
        let mut prices: Vec<f64> =
            (0..fill.len()).map(|at| self.anchors[at] + slopes[at] * (fill[at] - 1.0)).collect();
        moves(&mut prices, &slopes);
        for (at, anchor) in self.anchors.iter_mut().enumerate() {
            fill[at] = 1.0 + (prices[at] - *anchor) / slopes[at];
            *anchor = anchor.midpoint(prices[at].max(0.0));
        }
    }
}

/// Puts all of a flow where most of it is, unless that loses more than `tolerance` of its value.
fn make_whole(flow: &mut Flow, prices: &mut [f64], slopes: &[f64], tolerance: f64) -> bool {
    let refused = flow.refused();
    let main = (0..flow.columns.len())
        .max_by(|&a, &b| flow.columns[a].level.total_cmp(&flow.columns[b].level));
    let main = main.filter(|&index| flow.columns[index].level >= refused);
    let step = |index: usize| f64::from(Some(index) == main) - flow.columns[index].level;
    let mut push = |sign: f64| {
        let mut loss = 0.0;
        for (index, column) in
            flow.columns.iter().enumerate().filter(|&(index, _)| step(index) != 0.0)
        {
            for &(resource, share) in &column.shares {
                let (price, slope) = (&mut prices[resource as usize], slopes[resource as usize]);
                let before = price.max(0.0);
                *price += sign * slope * f64::from(share) * step(index);
                loss += (price.max(0.0).powi(2) - before.powi(2)) / (2.0 * slope);
            }
        }
        loss
    };
    if push(1.0) / flow.value + f64::from(main.is_none()) - refused > tolerance {
        push(-1.0);
        return false;
    }
    flow.columns
        .iter_mut()
        .enumerate()
        .for_each(|(index, it)| it.level = f64::from(Some(index) == main));
    true
}

/// One step of a flow. Refusal is a column too, which takes nothing and costs the flow's value.
fn shift(flow: &mut Flow, prices: &mut [f64], slopes: &[f64]) {
    let refused = flow.refused();
    let mut cheapest = (flow.value, None);
    let mut dearest = (if refused > 1e-12 { flow.value } else { -1.0 }, None);
    for (index, column) in flow.columns.iter().enumerate() {
        let cost = column.cost(prices);
        if cost < cheapest.0 {
            cheapest = (cost, Some(index));
        }
        if column.level > 0.0 && cost > dearest.0 {
            dearest = (cost, Some(index));
        }
    }
    let gain = dearest.0 - cheapest.0;
    if gain <= 1e-9 {
        return;
    }
    let [to, from] =
        [cheapest.1, dearest.1].map(|index| index.map_or(&[][..], |it| &flow.columns[it].shares));
    let square =
        |&(resource, share): &(u32, f32)| slopes[resource as usize] * f64::from(share).powi(2);
    let common = to.iter().filter_map(|&(resource, share)| {
        let other = from.iter().find(|it| it.0 == resource)?;
        Some(slopes[resource as usize] * f64::from(share) * f64::from(other.1))
    });
    let curvature = to.iter().chain(from).map(square).sum::<f64>() - 2.0 * common.sum::<f64>();
    let step =
        (gain / curvature.max(1e-12)).min(dearest.1.map_or(refused, |it| flow.columns[it].level));
    for (index, step) in [(cheapest.1, step), (dearest.1, -step)] {
        let Some(column) = index.map(|index| &mut flow.columns[index]) else { continue };
        column.level += step;
        for &(resource, share) in &column.shares {
            prices[resource as usize] += slopes[resource as usize] * f64::from(share) * step;
        }
    }
}
