//! Blocking probability of delay-constrained routing, after section 5 of Frangioni, Galli and
//! Stea. `docs/rate-routing.md` gives the set-up and the choices that the paper leaves open.

mod setup;
#[cfg(test)]
mod tests;

use std::time::Duration;

use fastrand::Rng;
use serde_json::{Value, json};

use super::{Clock, Table};
use crate::Network;
use crate::algorithms::dcr::{Ask, Graph, Reservation, Strategy, route};
use setup::Setup;

/// The paper's networks, by their file stems in the Topology Zoo.
pub const DCR_NETWORKS: [&str; 10] = [
    "Abilene",
    "AttMpls",
    "Bellcanada",
    "Belnet2009",
    "DeutscheTelekom",
    "Geant2010",
    "Ibm",
    "Iris",
    "Sago",
    "Tw",
];

const STRATEGIES: [(Strategy, &str); 5] = [
    (Strategy::Exact, "exact"),
    (Strategy::ThreePronged, "three_pronged"),
    (Strategy::Era, "era"),
    (Strategy::SwpfUra, "swpf_ura"),
    (Strategy::WspfUra, "wspf_ura"),
];
/// λ, in requests a second. A flow lasts a second on average, so these are also erlangs.
const LOADS: [f64; 4] = [0.1, 1.0, 10.0, 100.0];
const REPLICAS: usize = 5;
/// The requests that count in each replica.
const REQUESTS: usize = 3000;
/// The seconds in which requests fill the network and are not counted.
const WARM_UP: f64 = 5.0;

/// Blocking, the exact method's reservations, and the time for a request. A network in which no
/// two routers are joined has no rows.
pub fn dcr(networks: &[(String, Network)], seed: u64, clock: Clock) -> Vec<Table> {
    let percents = STRATEGIES.map(|(_, name)| format!("{name}_percent"));
    let mut blocking = table("Blocking probability", &["network", "lambda"]);
    blocking.columns.extend(percents);
    let mut shapes = table(
        "Reservations of the exact method",
        &["network", "lambda", "unequal_percent", "mean_hops"],
    );
    let mut times = table("Time for a request", &["network", "strategy", "median_us", "p99_us"]);
    for (name, network) in networks {
        let Some(tallies) = simulate(network, seed, clock) else { continue };
        for (load, tallies) in LOADS.iter().zip(&tallies) {
            let blocked = tallies.iter().map(|tally| ratio(100 * tally.blocked, tally.times.len()));
            blocking.rows.push([json!(name), json!(load)].into_iter().chain(blocked).collect());
            let [exact, ..] = tallies;
            let accepted = exact.times.len() - exact.blocked;
            let (unequal, hops) =
                (ratio(100 * exact.unequal, accepted), ratio(exact.hops, accepted));
            shapes.rows.push(vec![json!(name), json!(load), unequal, hops]);
        }
        for (column, (_, strategy)) in STRATEGIES.iter().enumerate() {
            let mut all: Vec<_> = tallies.iter().flat_map(|row| &row[column].times).collect();
            all.sort_unstable();
            let micros =
                |percent: usize| json!(all[all.len() * percent / 100].as_nanos() as f64 / 1e3);
            times.rows.push(vec![json!(name), json!(strategy), micros(50), micros(99)]);
        }
    }
    vec![blocking, shapes, times]
}

/// What one strategy did at one load.
#[derive(Default)]
struct Tally {
    /// One for each request.
    times: Vec<Duration>,
    blocked: usize,
    unequal: usize,
    hops: usize,
}

impl Tally {
    fn count(&mut self, found: Option<&Reservation>, time: Duration) {
        self.times.push(time);
        match found {
            None => self.blocked += 1,
            Some(Reservation { rates, .. }) => {
                self.unequal += usize::from(rates.windows(2).any(|pair| pair[0] != pair[1]));
                self.hops += rates.len();
            }
        }
    }
}

struct Request {
    ask: Ask,
    starts: f64,
    ends: f64,
}

/// A tally for each load and strategy. All strategies meet the same requests.
fn simulate(network: &Network, seed: u64, clock: Clock) -> Option<Vec<[Tally; STRATEGIES.len()]>> {
    let mut rng = Rng::with_seed(seed);
    let mut tallies: Vec<[Tally; _]> = LOADS.iter().map(|_| Default::default()).collect();
    for _ in 0..REPLICAS {
        let setup = Setup::new(network, &mut rng)?;
        for (load, tallies) in LOADS.into_iter().zip(&mut tallies) {
            let requests = requests(&setup, load, &mut rng);
            for ((strategy, _), tally) in STRATEGIES.into_iter().zip(tallies) {
                serve(setup.graph.clone(), &requests, strategy, clock, tally);
            }
        }
    }
    Some(tallies)
}

fn requests(setup: &Setup, load: f64, rng: &mut Rng) -> Vec<Request> {
    let (mut requests, mut starts, mut counted) = (Vec::new(), 0.0, 0);
    while counted < REQUESTS {
        starts += exponential(rng) / load;
        counted += usize::from(starts >= WARM_UP);
        requests.push(Request { ask: setup.ask(rng), starts, ends: starts + exponential(rng) });
    }
    requests
}

fn serve(
    mut graph: Graph,
    requests: &[Request],
    strategy: Strategy,
    clock: Clock,
    tally: &mut Tally,
) {
    let mut held: Vec<(f64, Reservation)> = Vec::new();
    for request in requests {
        for (_, ended) in held.extract_if(.., |(ends, _)| *ends <= request.starts) {
            adjust(&mut graph, &ended, 1.0);
        }
        let before = clock();
        let found = route(&graph, &request.ask, strategy);
        let time = clock().saturating_sub(before);
        if request.starts >= WARM_UP {
            tally.count(found.as_ref(), time);
        }
        if let Some(found) = found {
            adjust(&mut graph, &found, -1.0);
            held.push((request.ends, found));
        }
    }
}

/// Whole rates add and subtract without rounding, so an emptied link is as it began.
fn adjust(graph: &mut Graph, reservation: &Reservation, sign: f64) {
    for (&arc, rate) in reservation.arcs.iter().zip(&reservation.rates) {
        *graph.free_mut(arc) += sign * rate.ceil();
    }
}

/// With a mean of one.
fn exponential(rng: &mut Rng) -> f64 {
    -(1.0 - rng.f64()).ln()
}

/// To two decimal places.
fn ratio(part: usize, whole: usize) -> Value {
    json!((100.0 * part as f64 / whole as f64).round() / 100.0)
}

fn table(title: &str, columns: &[&str]) -> Table {
    let columns = columns.iter().map(|&column| column.to_owned()).collect();
    Table { title: title.to_owned(), columns, rows: Vec::new() }
}
