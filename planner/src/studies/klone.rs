//! The KLONE paper's experiments, section IV: mean path delay and goodput beside OSPF's.

use fastrand::Rng;
use ldn_api::limits;
use ldn_api::units::{Nanos, Rate};
use serde_json::{Value, json};

use super::synthetic::{self, percent_lower, planned, rounded};
use super::{Clock, Table};
use crate::algorithms::Load;
use crate::algorithms::klone::{delay, mean_delay};
use crate::algorithms::spf::ShortestPaths;
use crate::model::{Model, Request, Route};
use crate::{Algorithm, Demand, Network, Planner};

const MEGA: u64 = 1_000_000;
const PACKET_BYTES: u64 = 1_500;
const LINK_MBPS: [u64; 2] = [10_000, 400_000];
/// The tightest of the paper's bounds D. Traffic with less delay is goodput.
const BOUND: Nanos = Nanos(100 * MEGA);

#[derive(Clone, Copy)]
struct Setting {
    routers: usize,
    connectivity: f64,
    /// A router's capacity over the mean link's: the inverse of the paper's BP ratio.
    node_to_link: u64,
    /// The mean for a pair of routers. The paper gives none.
    demand_mbps: u64,
}

const BASE: Setting =
    Setting { routers: 50, connectivity: 0.2, node_to_link: 10, demand_mbps: 1_000 };

/// KLONE beside OSPF with two metrics, as each parameter varies in turn.
pub fn klone(seed: u64, clock: Clock) -> Vec<Table> {
    let columns = [
        "klone_ms",
        "ospf_by_rate_ms",
        "ospf_by_delay_ms",
        "lower_than_by_rate_percent",
        "lower_than_by_delay_percent",
        "klone_accepted_percent",
        "klone_goodput_percent",
        "by_rate_goodput_percent",
        "by_delay_goodput_percent",
        "time_ms",
    ];
    let table = |what: &str, column: &str, settings: &[(Value, Setting)]| Table {
        title: format!("Mean path delay and goodput by {what}"),
        columns: [column].iter().chain(&columns).map(|&it| it.into()).collect(),
        rows: (settings.iter().cloned())
            .map(|(value, it)| [value].into_iter().chain(compare(seed, it, clock)).collect())
            .collect(),
    };
    let connectivities =
        [0.1, 0.2, 0.4, 0.8].map(|it| (json!(it), Setting { connectivity: it, ..BASE }));
    let ratios =
        [300, 20, 5, 1].map(|it| (json!(format!("1/{it}")), Setting { node_to_link: it, ..BASE }));
    let sizes = [20, 35, 70].map(|it| (json!(it), Setting { routers: it, ..BASE }));
    let demands =
        [100, 500, 2_000, 4_000].map(|it| (json!(it), Setting { demand_mbps: it, ..BASE }));
    vec![
        table("connectivity", "connectivity", &connectivities),
        table("the ratio of link to node capacity", "bp_ratio", &ratios),
        table("the number of nodes", "nodes", &sizes),
        table("the mean demand between two nodes", "demand_mbps", &demands),
    ]
}

fn draw(rng: &mut Rng, setting: Setting) -> (Network, Vec<Demand>) {
    let Setting { routers, connectivity, node_to_link, demand_mbps } = setting;
    let ([slowest, fastest], mut network) =
        (LINK_MBPS, synthetic::random_network(rng, routers, connectivity));
    for link in &mut network.links {
        link.port.rate = Some(Rate(rng.u64(slowest..=fastest) * MEGA));
        (link.back, link.delay) = (Some(link.port.clone()), Some(Nanos(rng.u64(1..20 * MEGA))));
    }
    let capacity = slowest.midpoint(fastest) * MEGA * node_to_link / (8 * PACKET_BYTES);
    network.nodes.iter_mut().for_each(|node| node.packets_per_second = Some(capacity));
    let pairs = (0..routers).flat_map(|from| (0..routers).map(move |to| (from, to)));
    let flows = pairs.filter(|(from, to)| from != to).enumerate().map(|(number, ends)| Demand {
        rate: Rate(demand_mbps * rng.u64(1_000..2 * MEGA)),
        ..synthetic::flow(number, ends, PACKET_BYTES)
    });
    (network, flows.collect())
}

/// Every setting starts from the same seed, so that only the parameter differs.
fn compare(seed: u64, setting: Setting, clock: Clock) -> [Value; 10] {
    let (mut network, flows) = draw(&mut Rng::with_seed(seed), setting);
    let empty = |network: &Network| {
        let assumptions = synthetic::ideal(limits::MAX_CYCLE, Rate(LINK_MBPS[1] * MEGA));
        Planner::new(network.clone(), assumptions).expect("the assumptions leave nothing open")
    };
    let start = clock();
    let ours = planned(&empty(&network), &flows, Algorithm::Klone, None);
    let time = clock().saturating_sub(start).as_secs_f64() * 1e3;

    let entries = || ours.entries.iter().flatten();
    let requests: Vec<&Request> = entries().map(|entry| &entry.request).collect();
    let routes: Vec<_> = entries().map(|entry| entry.route.clone().ok()).collect();
    let klone = Score::new(&ours.model, &requests, &routes);
    let by_rate = ospf(&ours.model, &requests);
    network.links.iter_mut().for_each(|link| link.weight = link.delay.map(|it| it.0 as f64));
    let by_delay = ospf(&empty(&network).model, &requests);
    [
        klone.delay_ms,
        by_rate.delay_ms,
        by_delay.delay_ms,
        percent_lower(klone.delay_ms, by_rate.delay_ms),
        percent_lower(klone.delay_ms, by_delay.delay_ms),
        klone.carried,
        klone.goodput,
        by_rate.goodput,
        by_delay.goodput,
        time,
    ]
    .map(|number| json!(rounded(number)))
}

/// OSPF admits everything: a link that it overfills is just slow.
fn ospf(model: &Model, requests: &[&Request]) -> Score {
    let mut shortest = ShortestPaths::new(model);
    let route = |it: &&Request| it.route(model, vec![shortest.path(it.from, it.to)?]);
    Score::new(model, requests, &requests.iter().map(route).collect::<Vec<_>>())
}

struct Score {
    delay_ms: f64,
    /// In percent of the offered rate.
    carried: f64,
    goodput: f64,
}

impl Score {
    fn new(model: &Model, requests: &[&Request], routes: &[Option<Route>]) -> Self {
        let flows = || requests.iter().zip(routes).filter_map(|(&a, b)| Some((a, b.as_ref()?)));
        let mut load = Load::new(model);
        flows().for_each(|(request, route)| load.take(&request.uses(model, route)));
        let offered: Rate = requests.iter().map(|request| request.rate).sum();
        let percent_within = |bound: f64| {
            let within = flows().filter(|(it, route)| delay(model, &load, it, route) < bound);
            100.0 * within.map(|(request, _)| request.rate).sum::<Rate>().0 as f64
                / offered.0 as f64
        };
        Self {
            delay_ms: mean_delay(model, &load, flows()) / MEGA as f64,
            carried: percent_within(f64::INFINITY),
            goodput: percent_within(BOUND.0 as f64),
        }
    }
}
