//! A plan, as a page.

use anyhow::Result;
use ldn_api::units::{Rate, grouped};
use ldn_page::Page;
use ldn_planner::{Algorithm, Demand, Method, Plan, Planner};

use super::summary;
use crate::tables::or_dash;

/// What the baseline accepts of the same flows.
fn by_shortest_paths(plan: &Plan) -> Result<Rate, String> {
    let mut planner = Planner::new(plan.network.clone(), plan.assumptions.clone())?;
    let mut method = Method::default();
    method.algorithm = Algorithm::Spf;
    let mut demands: Vec<Demand> = plan.flows.iter().map(|flow| flow.demand.clone()).collect();
    demands.iter_mut().for_each(|demand| demand.apart_from = None);
    planner.admit(demands, method, &mut |_| true)?;
    Ok(planner.plan().accepted_rate_bps)
}

pub fn html(planner: &Planner, plan: &Plan) -> Result<String> {
    let mut accepted: Vec<Vec<String>> = summary::accepted(plan).map(Vec::from).collect();
    let mut page = Page::new("LDN plan");
    let aligned = if planner.model().aligned { ", aligned" } else { "" };
    page.fact("Cycle", format!("{}{aligned}", plan.cycle_ns));
    page.fact("Routers", grouped(plan.network.nodes.len() as u64));
    page.fact("Flows accepted", grouped(accepted.len() as u64));
    page.fact("Flows refused", grouped((plan.flows.len() - accepted.len()) as u64));
    page.fact("Accepted rate", format!("{:.2}", plan.accepted_rate_bps));
    page.acceptance(plan, by_shortest_paths(plan).map_err(anyhow::Error::msg)?);
    page.promises(plan);
    page.reservations(planner);
    page.refused(
        plan.flows.iter().filter_map(|flow| Some((&flow.demand.name, flow.reason.as_ref()?))),
    );
    let mut header = vec!["Flow", "Latency", "Jitter", "Reserved", "Path"];
    if planner.model().aligned {
        header.splice(3..3, ["Every", "Slot"]);
        let promises = plan.flows.iter().filter_map(|flow| flow.promise.as_ref());
        for (row, promise) in accepted.iter_mut().zip(promises) {
            row.splice(3..3, [promise.every, promise.slot].map(or_dash));
        }
    }
    page.table("Accepted flows", &header, accepted);
    let listeners: Vec<Vec<String>> = summary::listeners(plan).map(Vec::from).collect();
    if !listeners.is_empty() {
        page.table("Listeners", &["Flow", "Listener", "Latency", "Jitter", "Path"], listeners);
    }
    let apart: Vec<Vec<String>> = summary::apart(plan).map(Vec::from).collect();
    if !apart.is_empty() {
        page.table(
            "Flows kept apart",
            &["Flow", "Apart from", "Shared links", "Shared routers"],
            apart,
        );
    }
    Ok(page.html())
}
