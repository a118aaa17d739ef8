//! Planning for each of several cycles, and which to recommend.

use anyhow::{Result, bail};
use ldn_api::units::{Bytes, Nanos, Rate, Share, grouped};
use ldn_api::{bounds, config, limits};
use ldn_host::terminal::table;
use ldn_planner::Planner;
use serde::Serialize;

use super::summary::percent;

/// What one cycle gives.
#[derive(Default, Serialize)]
struct Trial {
    cycle_ns: Nanos,
    accepted_flows: u64,
    offered_rate_bps: Rate,
    accepted_rate_bps: Rate,
    upper_bound_bps: Rate,
    longest_latency_bound_ns: Nanos,
    /// Why routers would not start with it.
    #[serde(skip_serializing_if = "Option::is_none")]
    refused: Option<String>,
    recommended: bool,
}

/// The cycles that were tried, the shortest first.
pub struct Comparison(Vec<Trial>);

/// Why routers that are set up as the network says would not start with its cycle.
fn objection(planner: &Planner) -> Option<String> {
    let (model, cycle) = (planner.model(), planner.model().cycle);
    // `discover` writes it down even where it is the default, which would follow a new cycle.
    let default = planner.network().cycle.map(config::default_hysteresis);
    let of_routers = model.routers.iter().find_map(|router| {
        let name = &router.name;
        if router.margin > cycle * limits::MARGIN_CYCLES {
            return Some(format!("the margin of {name} is over {} cycles", limits::MARGIN_CYCLES));
        }
        (router.hysteresis > cycle && Some(router.hysteresis) != default)
            .then(|| format!("the hysteresis of {name} is over a cycle"))
    });
    let of_ports = model.channels.iter().enumerate().find_map(|(id, port)| {
        let all = port.rate.bytes_in(cycle);
        let left = all.0 - (port.share + port.routed_share).min(Share::ALL).of(all).0;
        let frame = bounds::packet_wire_bytes(Bytes(port.mtu.unwrap_or(0).max(1_500).into()), 2).0;
        if all.0 > 1 << 30 {
            return Some(format!("one cycle of {} holds over 1 GiB", model.describe(id)));
        }
        (left < frame).then(|| {
            let [left, frame] = [left, frame].map(grouped);
            let port = model.describe(id);
            format!(
                "the shares leave {left} bytes of a cycle on {port}, and a full frame takes {frame}"
            )
        })
    });
    of_routers.or(of_ports)
}

impl Trial {
    fn of(planner: &Planner) -> Self {
        let plan = planner.plan();
        let bounds =
            || plan.flows.iter().filter_map(|it| Some(it.promise.as_ref()?.latency_bound_ns));
        Self {
            cycle_ns: plan.cycle_ns,
            accepted_flows: bounds().count() as u64,
            offered_rate_bps: plan.offered_rate_bps,
            accepted_rate_bps: plan.accepted_rate_bps,
            upper_bound_bps: plan.upper_bound_bps,
            longest_latency_bound_ns: bounds().max().unwrap_or_default(),
            // A study is not for routers.
            refused: objection(planner).filter(|_| plan.assumptions.overhead.is_none()),
            recommended: false,
        }
    }

    fn row(&self) -> [String; 6] {
        let of_offered = |rate: Rate| percent(rate.0, self.offered_rate_bps.0);
        let remark = match &self.refused {
            Some(reason) => format!("routers would refuse it: {reason}"),
            None if self.recommended => "recommended".into(),
            None => String::new(),
        };
        [
            self.cycle_ns.to_string(),
            grouped(self.accepted_flows),
            of_offered(self.accepted_rate_bps),
            of_offered(self.upper_bound_bps),
            format!("{:.1}", self.longest_latency_bound_ns),
            remark,
        ]
    }
}

impl Comparison {
    /// Plans for each cycle, and returns the plan that accepts the most rate with a cycle that
    /// routers take. Of equals it is the longest, which asks least of a host's timing.
    pub fn new(
        cycles: &[Nanos],
        mut plan: impl FnMut(Nanos) -> Result<Planner>,
    ) -> Result<(Self, Planner)> {
        let mut cycles = cycles.to_vec();
        cycles.sort_unstable();
        cycles.dedup();
        let (mut trials, mut best) = (Vec::new(), None);
        for cycle in cycles {
            let planner = plan(cycle)?;
            let trial = Trial::of(&planner);
            let rate = trial.accepted_rate_bps;
            if trial.refused.is_none() && best.as_ref().is_none_or(|&(most, _, _)| rate >= most) {
                best = Some((rate, trials.len(), planner));
            }
            trials.push(trial);
        }
        let Some((_, index, planner)) = best else {
            bail!(
                "routers would refuse each of these cycles; try others, or lower --share\n\n{}",
                Self(trials).table()
            );
        };
        trials[index].recommended = true;
        Ok((Self(trials), planner))
    }

    fn table(&self) -> String {
        let header = ["CYCLE", "FLOWS", "OF THE RATE", "UPPER BOUND", "LONGEST LATENCY", "REMARK"];
        table(header, self.0.iter().map(Trial::row).collect::<Vec<_>>())
    }

    /// A row for each cycle, and the advice.
    pub fn render(&self) -> String {
        let advice = self.0.iter().filter(|it| it.recommended).map(|best| {
            let cycle = best.cycle_ns;
            match best.accepted_flows {
                0 => format!("no flow fits with any of these cycles; the plan for {cycle} says why"),
                _ => format!(
                    "the plan is for {cycle}, the longest cycle that accepts this much; every router needs cycle = \"{cycle}\", and `ldnctl doctor` says whether its host can keep that"
                ),
            }
        });
        format!("{}\n\n{}", self.table(), advice.collect::<String>())
    }

    /// A plan's JSON with the rows as one more key.
    pub fn add_to(&self, plan: &str) -> Result<String> {
        let open = plan.strip_suffix('}').unwrap_or(plan);
        Ok(format!("{open},\"cycles\":{}}}", serde_json::to_string(&self.0)?))
    }
}
