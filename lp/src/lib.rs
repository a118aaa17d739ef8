//! Packing linear programs, solved by COIN-OR CLP.
//!
//! Distributions ship CLP built, so nobody waits for a C++ compiler. This crate holds the calls
//! into it, which keeps the planner free of `unsafe`.

use std::ffi::{c_double, c_int, c_void};
use std::ptr::null;

#[link(name = "Clp")]
unsafe extern "C" {
    fn Clp_newModel() -> *mut c_void;
    fn Clp_deleteModel(model: *mut c_void);
    fn Clp_setLogLevel(model: *mut c_void, level: c_int);
    fn Clp_loadProblem(
        model: *mut c_void,
        columns: c_int,
        rows: c_int,
        starts: *const c_int,
        indices: *const c_int,
        amounts: *const c_double,
        column_lower: *const c_double,
        column_upper: *const c_double,
        costs: *const c_double,
        row_lower: *const c_double,
        row_upper: *const c_double,
    );
    fn Clp_setMaximumIterations(model: *mut c_void, most: c_int);
    fn Clp_setColSolution(model: *mut c_void, solution: *const c_double);
    fn Clp_primal(model: *mut c_void, from_values: c_int) -> c_int;
    fn Clp_status(model: *mut c_void) -> c_int;
    fn Clp_getColSolution(model: *mut c_void) -> *const c_double;
    fn Clp_getRowPrice(model: *mut c_void) -> *const c_double;
}

/// Maximise `Σ value·x` with each x from 0 to 1 and each row's `Σ amount·x` at most its limit.
#[derive(Clone, Debug, Default)]
pub struct Packing {
    limits: Vec<f64>,
    /// Where each column's entries end.
    ends: Vec<c_int>,
    rows: Vec<c_int>,
    amounts: Vec<f64>,
    costs: Vec<f64>,
    guesses: Vec<f64>,
}

/// An optimal vertex.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Solution {
    /// By column.
    pub levels: Vec<f64>,
    /// By row, what one more unit of its limit would be worth.
    pub prices: Vec<f64>,
}

impl Packing {
    /// Adds a row, and returns its number.
    pub fn add_row(&mut self, limit: f64) -> usize {
        self.limits.push(limit);
        self.limits.len() - 1
    }

    /// Adds a column with amounts in different rows. The search starts with it at `guess`.
    pub fn add_column(&mut self, value: f64, guess: f64, uses: impl Iterator<Item = (usize, f64)>) {
        for (row, amount) in uses {
            assert!(row < self.limits.len(), "a row comes before its columns");
            self.rows.push(row as c_int);
            self.amounts.push(amount);
        }
        self.ends.push(self.rows.len() as c_int);
        self.costs.push(-value);
        self.guesses.push(guess);
    }

    /// The optimum, unless `pivots` steps of the simplex method do not reach it.
    pub fn solve(&self, pivots: u32) -> Option<Solution> {
        let (columns, rows) = (self.costs.len(), self.limits.len());
        let numbers = [&self.limits, &self.amounts, &self.costs, &self.guesses];
        // CLP aborts the process on numbers that it cannot take.
        let is_sound = numbers.iter().all(|list| list.iter().all(|it| it.abs() < 1e20));
        if !is_sound || c_int::try_from(self.rows.len().max(columns).max(rows)).is_err() {
            return None;
        }
        if self.rows.is_empty() {
            let levels = self.costs.iter().map(|&cost| f64::from(cost < 0.0)).collect();
            return Some(Solution { levels, prices: vec![0.0; rows] });
        }
        let (starts, ones) = ([&[0], &self.ends[..]].concat(), vec![1.0; columns]);
        // SAFETY: each array has the length that the counts give it, every row number is in range,
        // and a null bound means the default. CLP copies its input, and its results are copied
        // before the model is deleted.
        unsafe {
            let model = Clp_newModel();
            Clp_setLogLevel(model, 0);
            Clp_loadProblem(
                model,
                columns as c_int,
                rows as c_int,
                starts.as_ptr(),
                self.rows.as_ptr(),
                self.amounts.as_ptr(),
                null(),
                ones.as_ptr(),
                self.costs.as_ptr(),
                null(),
                self.limits.as_ptr(),
            );
            Clp_setMaximumIterations(model, pivots.try_into().unwrap_or(c_int::MAX));
            Clp_setColSolution(model, self.guesses.as_ptr());
            Clp_primal(model, 1);
            let solution = (Clp_status(model) == 0).then(|| {
                let levels = std::slice::from_raw_parts(Clp_getColSolution(model), columns);
                let prices = std::slice::from_raw_parts(Clp_getRowPrice(model), rows);
                Solution {
                    levels: levels.iter().map(|level| level.clamp(0.0, 1.0)).collect(),
                    prices: prices.iter().map(|price| (-price).max(0.0)).collect(),
                }
            });
            Clp_deleteModel(model);
            solution
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_knapsack_takes_the_densest_first_and_prices_the_marginal_one() {
        let mut packing = Packing::default();
        let row = packing.add_row(3.0);
        for (value, size) in [(6.0, 2.0), (4.0, 2.0), (1.0, 1.0)] {
            packing.add_column(value, 0.0, [(row, size)].into_iter());
        }
        let solution = packing.solve(100).unwrap();
        assert_eq!((solution.levels, solution.prices), (vec![1.0, 0.5, 0.0], vec![2.0]));
        packing.add_column(f64::NAN, 0.0, [(row, 1.0)].into_iter());
        assert!(packing.solve(100).is_none());
    }
}
