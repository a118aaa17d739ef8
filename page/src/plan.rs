//! The sections that show a plan.

use ldn_api::units::{Rate, Share, grouped};
use ldn_planner::{Plan, Planner};

use crate::{Map, Page, Unit, cycles, plot};

/// The rows of the table of the fullest ports.
const FULLEST: usize = 200;
/// The ports whose cycles are drawn, and as many again that are folded away.
const DRAWN: usize = 6;

impl Page {
    /// The network by what the plan has reserved, and the fullest ports.
    pub fn reservations(&mut self, planner: &Planner) {
        let (model, mut map) = (planner.model(), Map::default());
        planner
            .network()
            .nodes
            .iter()
            .for_each(|node| _ = map.add_node(&node.name, node.position, true));
        let fill = |channel: usize| {
            planner.reserved(channel).0 as f64 / model.capacity(channel).0.max(1) as f64
        };
        model
            .channels
            .iter()
            .enumerate()
            .for_each(|(id, it)| map.add_link([it.from, it.to], fill(id)));
        let cycle = if model.aligned { " in the fullest cycle" } else { "" };
        self.map(&format!("What cyclic flows have reserved{cycle}, of what they may."), &map);
        if model.aligned {
            self.cycles(planner);
        }
        let rows = planner.fullest().into_iter().take(FULLEST).map(|id| {
            let [reserved, capacity] =
                [planner.reserved(id), model.capacity(id)].map(|bytes| grouped(bytes.0));
            vec![
                model.describe(id),
                format!("{:.1}%", (fill(id) * 1_000.0).floor() / 10.0),
                format!("{reserved} of {capacity}"),
            ]
        });
        self.table("Fullest ports", &["Port", "Reserved", "Bytes a cycle"], rows.collect());
    }

    /// What is reserved in each cycle of the fullest ports.
    fn cycles(&mut self, planner: &Planner) {
        let model = planner.model();
        let bytes = |id| Vec::from_iter(planner.reserved_by_cycle(id).iter().map(|it| it.0));
        // Most ports of a busy network have some cycle that is full, so the order is by their sums.
        let fill = |id| bytes(id).iter().sum::<u64>() as f64 / model.capacity(id).0.max(1) as f64;
        let mut ports = Vec::from_iter(planner.fullest().into_iter().map(|id| (fill(id), id)));
        ports.sort_by(|a, b| b.0.total_cmp(&a.0));
        let pictures = ports
            .iter()
            .take(2 * DRAWN)
            .map(|&(_, id)| cycles::draw(&model.describe(id), &bytes(id), model.capacity(id).0));
        let pictures = Vec::from_iter(pictures);
        let (first, rest) = pictures.split_at(pictures.len().min(DRAWN));
        let body = maud::html! {
            @for picture in first { (picture) }
            @if !rest.is_empty() {
                details { summary { (rest.len()) " more" } @for picture in rest { (picture) } }
            }
        };
        let caption = "The bytes that are reserved in each cycle, until the slots repeat, on the ports that are \
                       fullest on average. The dashed line is what a cycle may hold.";
        if !first.is_empty() {
            self.section("Cycles", caption, body);
        }
    }

    /// The accepted rate, beside the most that is possible and what shortest paths accept.
    pub fn acceptance(&mut self, plan: &Plan, shortest_paths: Rate) {
        let rates = [
            ("Offered", plan.offered_rate_bps, false),
            ("Upper bound", plan.upper_bound_bps, false),
            ("This plan", plan.accepted_rate_bps, true),
            ("Shortest paths", shortest_paths, false),
        ];
        let rows = rates.map(|(name, rate, is_ours)| {
            let share = rate.0 as f64 / plan.offered_rate_bps.0.max(1) as f64;
            (name, share, format!("{rate:.2}, {:.2}%", (share * 10_000.0).floor() / 100.0), is_ours)
        });
        let caption = "No plan for these flows accepts more than the upper bound.";
        self.section("Accepted rate", caption, plot::bars("Accepted rates", &rows));
    }

    /// The distribution of the promised latencies, alone and against their deadlines.
    pub fn promises(&mut self, plan: &Plan) {
        let promised = plan.flows.iter().filter_map(|flow| {
            Some((
                flow.promise.as_ref()?.latency_bound_ns.0,
                flow.demand.deadline.or(plan.assumptions.deadline),
            ))
        });
        let bounds: Vec<u64> = promised.clone().map(|(bound, _)| bound).collect();
        let shares = promised.filter_map(|(bound, deadline)| {
            Some((bound as f64 / deadline?.0.max(1) as f64 * 1e6) as u64)
        });
        let shares: Vec<u64> = shares.collect();
        let body = maud::html! {
            (plot::distribution("Flows", "latency bound", Unit::Time, None, &bounds))
            @if !shares.is_empty() {
                (plot::distribution("Flows", "latency bound, as a share of the deadline", Unit::Share, Some((Share::ALL.0, "deadline")), &shares))
            }
        };
        if !bounds.is_empty() {
            self.section("Promised latency", "The counts are on a logarithmic scale.", body);
        }
    }
}
