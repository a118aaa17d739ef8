//! The experiments of Ojewale and Yomsi, "Routing Heuristics for Load-balanced Transmission in
//! TSN-Based Networks", section 4.

use fastrand::Rng;
use ldn_api::bounds;
use ldn_api::units::{Nanos, Rate, Share};
use serde_json::{Value, json};

use super::synthetic::{self, percent_lower, planned, rounded};
use super::{Clock, Table};
use crate::{Algorithm, Demand, Planner};

const CYCLE: Nanos = Nanos(1_000_000);
const ROUTERS: usize = 50;
const CONNECTIVITIES: [f64; 3] = [0.15, 0.25, 0.35];
const FLOW_COUNTS: [usize; 6] = [25, 50, 100, 200, 500, 1_000];
const DRAWS: usize = 10;
/// With this K, load only decides between the shortest paths. That is weighted ECMP.
const SHORTEST_ONLY: Option<u64> = Some(u64::MAX);
const BASELINES: [&str; 4] = ["spa", "wt_ecmp", "spa_apart", "wt_ecmp_apart"];

/// LB-DRR's greatest link load beside its baselines', CR-DRR's effect, and LB-DRR's run time.
pub fn lb_drr(seed: u64, clock: Clock) -> Vec<Table> {
    let rng = &mut Rng::with_seed(seed);
    let [loads, gains] = balancing(rng);
    vec![loads, gains, recovery(rng), timing(rng, clock)]
}

/// An empty network whose links are too fast to fill, and flows for it.
fn draw(rng: &mut Rng, routers: usize, connectivity: f64, flows: usize) -> (Planner, Vec<Demand>) {
    let network = synthetic::random_network(rng, routers, connectivity);
    let planner = Planner::new(network, synthetic::ideal(CYCLE, Rate(1_000_000_000)));
    let planner = planner.expect("the assumptions leave nothing open");
    let hop = planner.model.channels[0].latency;
    let flow = |number| Demand {
        replicas: Some(rng.u8(1..=3)),
        deadline: Some(bounds::latency(CYCLE, hop * rng.u64(2..=5), CYCLE)),
        ..synthetic::flow(number, synthetic::random_ends(rng, routers), rng.u64(200..=1_000))
    };
    (planner, (0..flows).map(flow).collect())
}

/// Each copy as a flow of its own, for the baselines that know nothing of replicas.
fn copies(flows: &[Demand]) -> Vec<Demand> {
    let copies = flows.iter().flat_map(|flow| {
        let name = |copy| format!("{}-{copy}", flow.name);
        (0..flow.replicas.unwrap_or(1)).map(move |copy| Demand {
            name: name(copy),
            replicas: None,
            ..flow.clone()
        })
    });
    copies.collect()
}

fn link_loads(planner: &Planner) -> impl Iterator<Item = u64> {
    (0..planner.model.channels.len()).map(|channel| planner.reserved(channel).0)
}

fn max_load(planner: &Planner) -> u64 {
    link_loads(planner).max().unwrap_or(0)
}

/// The mean greatest load of LB-DRR, and of each of [`BASELINES`].
fn mean_max_loads(rng: &mut Rng, connectivity: f64, count: usize) -> [f64; 5] {
    let mut means = [0.0; 5];
    for _ in 0..DRAWS {
        let (empty, flows) = draw(rng, ROUTERS, connectivity, count);
        let copies = copies(&flows);
        let runs = [
            (&flows, Algorithm::Balanced, None),
            (&copies, Algorithm::Spf, None),
            (&copies, Algorithm::Balanced, SHORTEST_ONLY),
            (&flows, Algorithm::Spf, None),
            (&flows, Algorithm::Balanced, SHORTEST_ONLY),
        ];
        for (mean, (flows, algorithm, hop_cost)) in means.iter_mut().zip(runs) {
            *mean += max_load(&planned(&empty, flows, algorithm, hop_cost)) as f64 / DRAWS as f64;
        }
    }
    means
}

fn balancing(rng: &mut Rng) -> [Table; 2] {
    let (mut rows, mut gains) = (Vec::new(), [0.0; BASELINES.len()]);
    for connectivity in CONNECTIVITIES {
        for count in FLOW_COUNTS {
            let loads = mean_max_loads(rng, connectivity, count);
            for (gain, &baseline) in gains.iter_mut().zip(&loads[1..]) {
                *gain += percent_lower(loads[0], baseline);
            }
            let loads = loads.map(|load| json!(load.round() as u64));
            rows.push([json!(connectivity), json!(count)].into_iter().chain(loads).collect());
        }
    }
    let gain =
        |(name, sum): (&str, f64)| vec![json!(name), json!(rounded(sum / rows.len() as f64))];
    let gains = BASELINES.into_iter().zip(gains).map(gain).collect();
    let loads = ["lb_drr"].iter().chain(&BASELINES).map(|name| format!("{name}_bytes"));
    let columns = ["connectivity", "flows"].map(String::from).into_iter().chain(loads).collect();
    let title = format!("Maximum link load on {ROUTERS} nodes, mean of {DRAWS} draws");
    let summary = "How much lower LB-DRR's maximum link load is, on average";
    [Table { title, columns, rows }, table(summary, &["baseline", "lower_percent"], gains)]
}

fn recovery(rng: &mut Rng) -> Table {
    let (empty, flows) = draw(rng, ROUTERS, 0.25, 750);
    let copies = copies(&flows);
    let before = planned(&empty, &copies, Algorithm::Spf, None);
    let row = |threshold: Share| {
        let (limit, mut after) = (threshold.of(before.model.capacity(0)).0, before.clone());
        let outcome = after.rebalance(Some(threshold), &[]).expect("the threshold is in range");
        let above = link_loads(&before).filter(|&load| load > limit).count();
        let counts = [above, outcome.congested.len(), outcome.moved.len(), copies.len()];
        let loads = [limit, max_load(&before), max_load(&after)];
        loads.map(Value::from).into_iter().chain(counts.map(Value::from)).collect()
    };
    let columns = [
        "threshold_bytes",
        "max_before_bytes",
        "max_after_bytes",
        "links_above_before",
        "links_above_after",
        "copies_moved",
        "copies",
    ];
    let rows = [80_000, 60_000, 40_000].map(Share).map(row).into();
    table("CR-DRR after 750 flows took their shortest paths", &columns, rows)
}

fn timing(rng: &mut Rng, clock: Clock) -> Table {
    let row = |(routers, count): (usize, usize)| {
        let (empty, flows) = draw(rng, routers, 0.2, count);
        let start = clock();
        let planner = planned(&empty, &flows, Algorithm::Balanced, None);
        let time = rounded(clock().saturating_sub(start).as_secs_f64() * 1e3);
        let accepted = planner.entries.iter().flatten().filter(|it| it.route.is_ok()).count();
        vec![json!(routers), json!(count), json!(accepted), json!(time)]
    };
    let rows = [(ROUTERS, 1_000), (125, 100)].map(row).into();
    table("LB-DRR's run time", &["nodes", "flows", "accepted", "time_ms"], rows)
}

fn table(title: &str, columns: &[&str], rows: Vec<Vec<Value>>) -> Table {
    Table { title: title.into(), columns: columns.iter().map(|&it| it.into()).collect(), rows }
}
