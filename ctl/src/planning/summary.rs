//! A plan, for people and for spreadsheets.

use ldn_api::units::{Rate, grouped};
use ldn_host::terminal::table;
use ldn_planner::plan::{PlannedFlow, Promise, Way};
use ldn_planner::{Plan, Planner, import};

/// The rows of each list that a terminal gets.
const SHOWN: usize = 20;
const FULLEST: usize = 5;

pub fn percent(part: u64, whole: u64) -> String {
    // Rounded down, so that 100% means all.
    format!(
        "{:.2}%",
        (u128::from(part) * 10_000).checked_div(whole.into()).unwrap_or(10_000) as f64 / 100.0
    )
}

fn ways<'a>(ways: impl Iterator<Item = &'a Way>) -> String {
    ways.map(|way| way.path.join(" > ")).collect::<Vec<_>>().join(" | ")
}

fn paths(promise: &Promise) -> String {
    match promise.listeners.len() {
        0 => ways(promise.ways()),
        count => format!("a tree to {count} listeners"),
    }
}

const LISTENERS: [&str; 5] = ["FLOW", "LISTENER", "LATENCY", "JITTER", "PATH"];

/// Each listener of the flows that have several.
pub fn listeners(plan: &Plan) -> impl Iterator<Item = [String; 5]> {
    plan.flows.iter().flat_map(|flow| {
        let all = flow.promise.iter().flat_map(|it| &it.listeners);
        let is_split = all.clone().any(|it| it.part > 0);
        all.map(move |it| {
            let [latency, jitter] =
                [it.latency_bound_ns, it.jitter_bound_ns].map(|time| format!("{time:.1}"));
            let part = if is_split {
                format!(" (in copy {})", u16::from(it.part) + 1)
            } else {
                String::new()
            };
            [
                flow.demand.name.clone(),
                it.listener.to_string(),
                latency,
                jitter,
                ways(it.ways()) + &part,
            ]
        })
    })
}

fn reserved(promise: &Promise) -> String {
    match (promise.cycle_bytes.0, &promise.rates_bps[..]) {
        (0, []) => "nothing".into(),
        (0, rates) => rates.iter().map(|rate| format!("{rate:.1}")).collect::<Vec<_>>().join(" "),
        (bytes, _) => format!("{} B/cycle", grouped(bytes)),
    }
}

fn slot(promise: &Promise) -> [String; 2] {
    [promise.every, promise.slot].map(|it| it.map(|it| it.to_string()).unwrap_or_default())
}

fn links(links: &[[String; 2]]) -> String {
    links.iter().map(|ends| ends.join(" - ")).collect::<Vec<_>>().join(", ")
}

/// The links and the routers that a flow has in common with the one that it is `apart_from`.
fn shared(promise: Option<&Promise>) -> Option<[String; 2]> {
    promise?.shared.as_ref().map(|it| [links(&it.links), it.routers.join(", ")])
}

/// Each flow that is kept apart, the other, and what they share.
pub fn apart(plan: &Plan) -> impl Iterator<Item = [String; 4]> {
    plan.flows.iter().filter_map(|PlannedFlow { demand, promise, .. }| {
        let [links, routers] =
            shared(promise.as_ref())?.map(|it| if it.is_empty() { "none".into() } else { it });
        Some([demand.name.clone(), demand.apart_from.clone()?, links, routers])
    })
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

/// The same with each flow's `every` and slot, for those that are `wanted`.
pub fn slotted(plan: &Plan, wanted: impl Fn(&str) -> bool) -> Option<String> {
    let promises = plan.flows.iter().filter_map(|flow| flow.promise.as_ref());
    let rows = accepted(plan).zip(promises).filter(|([name, ..], _)| wanted(name));
    let rows = rows.map(|([name, latency, jitter, reserved, paths], promise)| {
        let [every, slot] = slot(promise);
        [name, latency, jitter, reserved, every, slot, paths]
    });
    list(["FLOW", "LATENCY", "JITTER", "RESERVED", "EVERY", "SLOT", "PATH"], rows)
}

/// The fullest channels. With slots, the fullest cycle says little of the room that is left.
fn fullest(planner: &Planner) -> Option<String> {
    let (model, channels) = (planner.model(), planner.fullest().into_iter().take(FULLEST));
    let most = |id: usize| percent(planner.reserved(id).0, model.capacity(id).0);
    let mean = |id: usize| {
        let cycles = planner.reserved_by_cycle(id);
        percent(cycles.iter().map(|it| it.0).sum(), model.capacity(id).0 * cycles.len() as u64)
    };
    match model.aligned {
        true => list(
            ["FULLEST", "IN ITS FULLEST CYCLE", "ON AVERAGE"],
            channels.map(|id| [model.describe(id), most(id), mean(id)]),
        ),
        false => list(["FULLEST", "RESERVED"], channels.map(|id| [model.describe(id), most(id)])),
    }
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
        .map(|(name, it)| [name.clone(), links(&it.shared_links)]);
    let refused =
        plan.flows.iter().filter_map(|flow| Some([flow.demand.name.clone(), flow.reason.clone()?]));
    let flows = match planner.model().aligned {
        true => slotted(plan, |_| true),
        false => list(["FLOW", "LATENCY", "JITTER", "RESERVED", "PATH"], accepted(plan)),
    };
    let parts = [
        Some(head),
        flows,
        list(LISTENERS, listeners(plan)),
        list(["REPLICAS OF", "SHARE THE LINKS"], sharing),
        list(["FLOW", "APART FROM", "SHARED LINKS", "SHARED ROUTERS"], apart(plan)),
        list(["REFUSED", "BECAUSE"], refused),
        fullest(planner),
    ];
    parts.into_iter().flatten().collect::<Vec<_>>().join("\n\n")
}

pub fn csv(plan: &Plan) -> String {
    let header = "name from to rate_bps accepted latency_bound_ns jitter_bound_ns cycle_bytes path shared_links reason";
    let more =
        if plan.network.aligned || plan.assumptions.aligned { &["every", "slot"][..] } else { &[] };
    let is_any_apart = plan.flows.iter().any(|flow| flow.demand.apart_from.is_some());
    let last = if is_any_apart { &["links_in_common", "routers_in_common"][..] } else { &[] };
    let has_trees = plan.flows.iter().any(|flow| !flow.demand.also_to.is_empty());
    let of_trees = if has_trees { &["listener_bounds_ns", "listener_paths"][..] } else { &[] };
    let each = |promise: Option<&Promise>| {
        let all = || promise.iter().flat_map(|it| &it.listeners);
        [
            Vec::from_iter(all().map(|it| it.latency_bound_ns.0.to_string())),
            all().map(|it| ways(it.ways())).collect(),
        ]
        .map(|cells| cells.join("; "))
    };
    let row = |PlannedFlow { demand, accepted, promise, reason, .. }: &PlannedFlow| {
        let promised = promise.as_ref().map(|it| {
            let [latency, jitter, bytes] =
                [it.latency_bound_ns.0, it.jitter_bound_ns.0, it.cycle_bytes.0]
                    .map(|it| it.to_string());
            [latency, jitter, bytes, paths(it), links(&it.shared_links)]
        });
        let asked = [
            demand.name.clone(),
            demand.from.clone(),
            Vec::from_iter(demand.listeners().map(|it| it.to)).join("; "),
            demand.rate.0.to_string(),
            accepted.to_string(),
        ];
        asked
            .into_iter()
            .chain(promised.unwrap_or_default())
            .chain([reason.clone().unwrap_or_default()])
            .chain(promise.as_ref().map(slot).unwrap_or_default().into_iter().take(more.len()))
            .chain(shared(promise.as_ref()).unwrap_or_default().into_iter().take(last.len()))
            .chain(each(promise.as_ref()).into_iter().take(of_trees.len()))
            .collect()
    };
    import::csv_text(
        [header.split(' ').chain([more, last, of_trees].concat()).map(String::from).collect()]
            .into_iter()
            .chain(plan.flows.iter().map(row)),
    )
}
