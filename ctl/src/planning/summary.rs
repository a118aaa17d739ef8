//! A plan, for people and for spreadsheets.

use ldn_api::units::{Rate, grouped};
use ldn_host::terminal::table;
use ldn_planner::plan::{PlannedFlow, Promise};
use ldn_planner::{Plan, Planner, import};

/// The rows of each list that a terminal gets.
const SHOWN: usize = 20;
const FULLEST: usize = 5;

fn percent(part: u64, whole: u64) -> String {
    // Rounded down, so that 100% means all.
    format!(
        "{:.2}%",
        (u128::from(part) * 10_000).checked_div(whole.into()).unwrap_or(10_000) as f64 / 100.0
    )
}

fn paths(promise: &Promise) -> String {
    promise.ways().map(|way| way.path.join(" > ")).collect::<Vec<_>>().join(" | ")
}

fn reserved(promise: &Promise) -> String {
    match (promise.cycle_bytes.0, &promise.rates_bps[..]) {
        (0, []) => "nothing".into(),
        (0, rates) => rates.iter().map(|rate| format!("{rate:.1}")).collect::<Vec<_>>().join(" "),
        (bytes, _) => format!("{} B/cycle", grouped(bytes)),
    }
}

fn shared(promise: &Promise) -> String {
    promise.shared_links.iter().map(|ends| ends.join(" - ")).collect::<Vec<_>>().join(", ")
}

/// A table of the first rows, and how many more there are.
fn list<const N: usize>(
    header: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> Option<String> {
    let mut rows = rows.peekable();
    rows.peek()?;
    let shown = table(header, rows.by_ref().take(SHOWN).collect::<Vec<_>>());
    Some(match rows.count() {
        0 => shown,
        more => format!("{shown}\nand {} more; --csv and --json give all", grouped(more as u64)),
    })
}

/// Each accepted flow's name, bounds, reservation and paths.
pub fn accepted(plan: &Plan) -> impl Iterator<Item = [String; 5]> {
    plan.flows.iter().filter_map(|flow| {
        let it = flow.promise.as_ref()?;
        let [latency, jitter] =
            [it.latency_bound_ns, it.jitter_bound_ns].map(|time| format!("{time:.1}"));
        Some([flow.demand.name.clone(), latency, jitter, reserved(it), paths(it)])
    })
}

pub fn render(planner: &Planner, plan: &Plan) -> String {
    let promises =
        || plan.flows.iter().filter_map(|flow| Some((&flow.demand.name, flow.promise.as_ref()?)));
    let of_offered = |rate: Rate| {
        format!("{rate:.2}, {} of the offered rate", percent(rate.0, plan.offered_rate_bps.0))
    };
    let head = format!(
        "accepted     {} of {} flows: {}\nupper bound  {}; the plan has {} of that",
        grouped(promises().count() as u64),
        grouped(plan.flows.len() as u64),
        of_offered(plan.accepted_rate_bps),
        of_offered(plan.upper_bound_bps),
        percent(plan.accepted_rate_bps.0, plan.upper_bound_bps.0),
    );
    let sharing = promises()
        .filter(|(_, it)| !it.shared_links.is_empty())
        .map(|(name, it)| [name.clone(), shared(it)]);
    let refused =
        plan.flows.iter().filter_map(|flow| Some([flow.demand.name.clone(), flow.reason.clone()?]));
    let model = planner.model();
    let fullest = planner
        .fullest()
        .into_iter()
        .take(FULLEST)
        .map(|it| [model.describe(it), percent(planner.reserved(it).0, model.capacity(it).0)]);
    let parts = [
        Some(head),
        list(["FLOW", "LATENCY", "JITTER", "RESERVED", "PATH"], accepted(plan)),
        list(["REPLICAS OF", "SHARE THE LINKS"], sharing),
        list(["REFUSED", "BECAUSE"], refused),
        list(["FULLEST", "RESERVED"], fullest),
    ];
    parts.into_iter().flatten().collect::<Vec<_>>().join("\n\n")
}

pub fn csv(plan: &Plan) -> String {
    let header = "name from to rate_bps accepted latency_bound_ns jitter_bound_ns cycle_bytes path shared_links reason";
    let row = |PlannedFlow { demand, accepted, promise, reason, .. }: &PlannedFlow| {
        let promised = promise.as_ref().map(|it| {
            let [latency, jitter, bytes] =
                [it.latency_bound_ns.0, it.jitter_bound_ns.0, it.cycle_bytes.0]
                    .map(|it| it.to_string());
            [latency, jitter, bytes, paths(it), shared(it)]
        });
        let asked = [
            demand.name.clone(),
            demand.from.clone(),
            demand.to.clone(),
            demand.rate.0.to_string(),
            accepted.to_string(),
        ];
        asked
            .into_iter()
            .chain(promised.unwrap_or_default())
            .chain([reason.clone().unwrap_or_default()])
            .collect()
    };
    import::csv_text(
        [header.split(' ').map(String::from).collect()]
            .into_iter()
            .chain(plan.flows.iter().map(row)),
    )
}
