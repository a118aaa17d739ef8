//! `both_ways`, `apart_from` and several listeners, through the planner's public interface.

mod apart;
mod both_ways;
mod reverse;
mod trees;

use std::collections::BTreeSet;

use ldn_api::source::Source;
use ldn_planner::plan::{PlannedFlow, Promise};
use ldn_planner::{Algorithm, Assumptions, Method, Plan, Planner, import};

const ALGORITHMS: [Algorithm; 4] =
    [Algorithm::Cgrr, Algorithm::Spf, Algorithm::Balanced, Algorithm::Klone];

/// Every algorithm, with cycles that are aligned and with others.
fn methods() -> impl Iterator<Item = (Algorithm, bool)> {
    ALGORITHMS.into_iter().flat_map(|algorithm| [(algorithm, false), (algorithm, true)])
}

/// Links such as `a-b`, or one way `a>b`, each with any keys behind it. By default a link has
/// 10 µs and 1 Gb/s, and so 5,000 bytes a cycle.
fn planner(links: &[impl AsRef<str>], aligned: bool) -> Planner {
    let (mut names, mut tables) = (BTreeSet::new(), String::new());
    for link in links.iter().map(AsRef::as_ref) {
        let (ends, keys) = link.split_once(' ').unwrap_or((link, ""));
        let (a, b) = ends.split_once(['-', '>']).unwrap();
        names.extend([a, b]);
        tables += &match ends.contains('-') {
            true => format!("[[link]]\nbetween = ['{a}', '{b}']\n"),
            false => format!("[[link]]\nfrom = '{a}'\nto = '{b}'\n"),
        };
        tables += &(keys.replace(' ', "\n") + "\n");
    }
    let routers: String = names.iter().map(|it| format!("[[router]]\nname = '{it}'\n")).collect();
    of_file(&format!("aligned = {aligned}\n{routers}{tables}"))
}

fn of_file(text: &str) -> Planner {
    let text = format!("version = 1\ncycle = '100us'\n{text}");
    let mut given = Assumptions::default();
    (given.link_rate, given.link_delay) = ("1Gbps".parse().ok(), "10us".parse().ok());
    given.edge_rate = "10Gbps".parse().ok();
    Planner::new(import::network(&Source::new("network", &text)).unwrap().value, given).unwrap()
}

/// Flows such as `f a b both_ways=true`. By default each sends 1,000 bytes in nearly every cycle.
fn file(flows: &[impl AsRef<str>]) -> Source {
    let table = |flow: &str| {
        let [name, from, to, keys @ ..] = &flow.split(' ').collect::<Vec<_>>()[..] else {
            panic!("{flow}")
        };
        let usual = [("rate", "rate='75Mbps'"), ("max_packet", "max_packet='1000B'")];
        let usual = usual.iter().filter(|it| !flow.contains(&format!(" {}=", it.0))).map(|it| it.1);
        let to = if to.contains(',') {
            format!("{:?}", Vec::from_iter(to.split(',')))
        } else {
            format!("'{to}'")
        };
        let keys = keys.iter().copied().chain(usual).collect::<Vec<_>>().join("\n");
        format!("[[flow]]\nname='{name}'\nfrom='{from}'\nto={to}\n{keys}\n")
    };
    let tables: String = flows.iter().map(|flow| table(flow.as_ref())).collect();
    Source::new("flows", &format!("version = 1\n{tables}"))
}

fn try_admit(planner: &mut Planner, flows: &Source, algorithm: Algorithm) -> Result<Plan, String> {
    let demands = import::flows(flows, planner.network()).map_err(|it| it.to_string())?.value;
    let mut method = Method::default();
    method.algorithm = algorithm;
    planner.admit(demands, method, &mut |_| true)?;
    Ok(stored(planner))
}

fn admit(planner: &mut Planner, flows: &[impl AsRef<str>], algorithm: Algorithm) -> Plan {
    try_admit(planner, &file(flows), algorithm).unwrap()
}

/// Its plan, which is also stored and taken up again. That checks the promises afresh.
fn stored(planner: &Planner) -> Plan {
    let plan = planner.plan();
    let again = Planner::resume(Plan::parse(&Source::new("plan", &plan.json())).unwrap()).unwrap();
    assert_eq!(again.plan(), plan);
    for channel in 0..planner.model().channels.len() {
        assert_eq!(again.reserved_by_cycle(channel), planner.reserved_by_cycle(channel));
    }
    plan
}

fn promise(flow: &PlannedFlow) -> &Promise {
    flow.promise.as_ref().unwrap_or_else(|| panic!("{flow:?}"))
}

/// Each flow's routers, or nothing if it is refused.
fn paths(plan: &Plan) -> Vec<String> {
    let ways = |it: &Promise| it.ways().map(|way| way.path.concat()).collect::<Vec<_>>().join("|");
    plan.flows.iter().map(|flow| flow.promise.as_ref().map(ways).unwrap_or_default()).collect()
}

fn link(a: &str, b: &str) -> [String; 2] {
    [a, b].map(String::from)
}
