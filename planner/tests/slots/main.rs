//! Plans for aligned cycles, through the planner's public interface.

mod audit;
mod drawn;
mod refusals;

use audit::audit;
use ldn_api::source::Source;
use ldn_api::units::{Nanos, Rate, Share};
use ldn_planner::plan::Promise;
use ldn_planner::{Algorithm, Assumptions, Method, Plan, Planner, import};

const ALGORITHMS: [Algorithm; 4] =
    [Algorithm::Cgrr, Algorithm::Spf, Algorithm::Balanced, Algorithm::Klone];
const HEADER: &str = "name,src,dst,period,max_packet,deadline\n";

/// Routers `r0` and up, with an edge port each. All ports have 1 Gb/s, and links 10 µs.
fn network(cycle: &str, routers: usize, links: &[(usize, usize)]) -> String {
    let routers = (0..routers).map(|n| {
        format!("[[router]]\nname = 'r{n}'\n[[edge_port]]\nrouter = 'r{n}'\nname = 'e'\nrate = '1Gbps'\n")
    });
    let links = links.iter().map(|(a, b)| {
        format!("[[link]]\nbetween = ['r{a}', 'r{b}']\nrate = '1Gbps'\ndelay = '10us'\n")
    });
    let tables: String = routers.chain(links).collect();
    format!("version = 1\ncycle = '{cycle}'\naligned = true\n{tables}")
}

fn line(cycle: &str) -> String {
    network(cycle, 4, &[(0, 1), (1, 2), (2, 3)])
}

/// So many flows with the same cells after their names.
fn alike(name: &str, count: usize, cells: &str) -> String {
    (0..count).map(|n| format!("{name}{n},{cells}\n")).collect()
}

fn planner(text: &str) -> Planner {
    let network = import::network(&Source::new("network", text)).unwrap().value;
    Planner::new(network, Assumptions::default()).unwrap()
}

fn admit(planner: &mut Planner, flows: &str, algorithm: Algorithm) -> Plan {
    let demands = import::flows(&Source::new("flows", flows), planner.network()).unwrap().value;
    let mut method = Method::default();
    method.algorithm = algorithm;
    planner.admit(demands, method, &mut |_| true).unwrap();
    audit(planner);
    planner.plan()
}

fn planned(network: &str, rows: &str) -> Plan {
    admit(&mut planner(network), &format!("{HEADER}{rows}"), Algorithm::Cgrr)
}

fn promises(plan: &Plan) -> impl Iterator<Item = &Promise> {
    plan.flows.iter().filter_map(|flow| flow.promise.as_ref())
}

fn paces(plan: &Plan) -> Vec<(u64, u64)> {
    promises(plan).map(|it| (it.every.unwrap(), it.per_cycle)).collect()
}

#[test]
fn sixty_slow_flows_fit_where_six_did() {
    let flows = HEADER.to_owned() + &alike("f", 60, "r0,r3,4ms,1500B,8ms");
    for algorithm in ALGORITHMS {
        let plan = admit(&mut planner(&line("200us")), &flows, algorithm);
        assert_eq!(paces(&plan), [(18, 1); 60], "{algorithm:?}");
        let first = promises(&plan).next().unwrap();
        assert_eq!(first.shifts, Some(vec![1, 1, 1]));
        assert_eq!(first.latency_bound_ns, Nanos((18 + 3 + 1) * 200_000));
    }
}

#[test]
fn a_deadline_shortens_the_turn_and_a_short_period_shares_one() {
    let pace = |cells| paces(&planned(&line("100us"), &alike("f", 1, cells)))[0];
    assert_eq!(pace("r0,r3,2ms,200B,1ms"), (6, 1));
    assert_eq!(pace("r0,r3,180us,100B,900us"), (5, 3));
}

#[test]
fn flows_with_tight_deadlines_find_room_though_they_come_last() {
    // The tight ones take two thirds of every cycle, and the others just fit the rest.
    let rows =
        alike("loose", 9, "r0,r1,1ms,1500B,2ms") + &alike("tight", 2, "r0,r1,1ms,1500B,300us");
    assert_eq!(promises(&planned(&line("100us"), &rows)).count(), 11);
}

#[test]
fn a_flow_gets_time_to_catch_up_only_where_there_is_room_to_spare() {
    let everies =
        |count| paces(&planned(&line("100us"), &alike("f", count, "r0,r1,1010us,1500B,2ms")));
    assert_eq!(everies(3), [(9, 1); 3]);
    assert_eq!(everies(30), [(10, 1); 30]);
}

#[test]
fn a_sink_that_merges_or_holds_packets_has_its_edge_port_in_every_cycle() {
    let ring = network("100us", 3, &[(0, 1), (1, 2), (2, 0)]);
    let header = HEADER.replace('\n', ",replicas,constant_latency,ether_type\n");
    for (cells, cycles) in [("1,,", 80), ("1,,0x88ba", 80), ("2,,", 720), ("1,true,", 720)] {
        let mut planner = planner(&ring);
        let flows = format!("{header}f,r0,r1,1ms,500B,1300us,{cells}\n");
        assert_eq!(paces(&admit(&mut planner, &flows, Algorithm::Cgrr)), [(9, 1)]);
        let at_exit = planner.reserved_by_cycle(planner.model().routers[1].exits[0]);
        assert_eq!(at_exit.iter().filter(|bytes| bytes.0 > 0).count(), cycles, "{cells}");
    }
}

#[test]
fn rebalancing_changes_slots_where_that_is_enough() {
    let mut plan = planned(&line("100us"), &alike("f", 3, "r0,r3,1ms,1500B,2ms"));
    plan.flows.iter_mut().for_each(|flow| flow.promise.as_mut().unwrap().slot = Some(0));
    let mut planner = Planner::resume(plan).unwrap();
    let outcome = planner.rebalance(Some(Share(500_000)), &[]).unwrap();
    assert_eq!((outcome.moved.len(), outcome.congested.len()), (2, 0));
    audit(&planner);
}

#[test]
fn the_frames_that_a_gateway_needs_cover_what_waits_for_a_slot() {
    let mut planner = planner(&line("100us"));
    let plan = admit(&mut planner, &format!("{HEADER}f,r0,r1,180us,100B,700us"), Algorithm::Cgrr);
    assert_eq!(paces(&plan), [(5, 3)]);
    // The burst, three that gather and three that leave; then those three. Half the frames are theirs.
    assert_eq!(planner.queue_frames(), [14, 6, 0, 0]);
}

#[test]
fn a_network_file_keeps_its_alignment() {
    let read = |text: &str| import::network(&Source::new("network", text)).map(|it| it.value);
    let mut network = read(&line("100us")).unwrap();
    assert!(network.aligned && read(&import::network_toml(&network)).unwrap() == network);
    network.aligned = false;
    assert!(!import::network_toml(&network).contains("aligned"));
    let error = read(&line("100us").replace("true", "'maybe'")).unwrap_err().to_string();
    assert!(error.starts_with("network:3"), "{error}");
}

#[test]
#[ignore = "needs LDN_DATA"]
fn the_periodic_instance_is_planned_close_to_its_bound() {
    let folder = std::env::var_os("LDN_DATA").expect("set LDN_DATA to the folder of maps");
    let [links, flows] = ["links", "flows"].map(|name| {
        std::fs::read_to_string(format!("{}/periodic/{name}.csv", folder.display())).unwrap()
    });
    let mut given = Assumptions::default();
    (given.aligned, given.cycle) = (true, Some(Nanos(100_000)));
    (given.link_rate, given.share) = (Some(Rate(1_000_000_000)), Some(Share(600_000)));
    let network = import::network(&Source::new("links", &links)).unwrap().value;
    let plan = admit(&mut Planner::new(network, given).unwrap(), &flows, Algorithm::Cgrr);
    let share = |rate: Rate| rate.0 as f64 / plan.offered_rate_bps.0 as f64;
    assert!(share(plan.accepted_rate_bps) > 0.73 && share(plan.upper_bound_bps) < 0.765);
}
