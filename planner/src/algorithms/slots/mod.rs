//! Path, pace and slot together, where the cycles are aligned.

mod fit;

use crate::algorithms::{Load, Search, Verdict};
use crate::model::{Model, Request};

/// Reserves routes in `load`, for the tightest deadlines first.
pub fn admit(model: &Model, requests: &[&Request], load: &mut Load) -> Vec<Verdict> {
    let mut order: Vec<usize> = (0..requests.len()).collect();
    order.sort_by_key(|&flow| requests[flow].deadline);
    let (mut verdicts, mut search) = (vec![Err(None); requests.len()], Search::default());
    for flow in order {
        verdicts[flow] = load.place(model, requests[flow], &mut search).ok_or(None);
    }
    verdicts
}
