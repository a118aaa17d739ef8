//! Plans, through the planner's public interface.

use fastrand::Rng;
use ldn_api::source::Source;
use ldn_api::units::{Bytes, Nanos, Rate, Share};
use ldn_planner::{Algorithm, Assumptions, Demand, Method, Network, Plan, Planner, import};

const T: u64 = 100_000;
const ALGORITHMS: [Algorithm; 4] =
    [Algorithm::Cgrr, Algorithm::Spf, Algorithm::Balanced, Algorithm::Klone];

fn network(text: &str) -> Network {
    import::network(&Source::new("network", text)).unwrap().value
}

fn flows(text: &str, network: &Network) -> Vec<Demand> {
    import::flows(&Source::new("flows", text), network).unwrap().value
}

fn live() -> Assumptions {
    let mut assumptions = Assumptions::default();
    assumptions.cycle = Some(Nanos(T));
    assumptions
}

fn ideal() -> Assumptions {
    let mut it = live();
    (it.share, it.overhead, it.clock_tolerance) =
        (Some(Share::ALL), Some(Bytes(0)), Some(Share(0)));
    it
}

fn method(algorithm: Algorithm, seed: u64) -> Method {
    let mut method = Method::default();
    (method.algorithm, method.seed) = (algorithm, seed);
    method
}

/// Every plan is also stored and taken up again, which checks its promises afresh.
fn planned(links: &str, demands: &str, assumptions: Assumptions, method: Method) -> Plan {
    let network = network(links);
    let (demands, mut planner) =
        (flows(demands, &network), Planner::new(network, assumptions).unwrap());
    planner.admit(demands, method, &mut |_| true).unwrap();
    let plan = planner.plan();
    assert_eq!(
        Planner::resume(Plan::parse(&Source::new("plan", &plan.json())).unwrap()).unwrap().plan(),
        plan
    );
    plan
}

fn reasons(plan: &Plan) -> Vec<&str> {
    plan.flows.iter().map(|flow| flow.reason.as_deref().unwrap_or("")).collect()
}

/// Both ways of each link, at 1 Gb/s and 10 µs.
fn ring(routers: &str, links: &[&str]) -> String {
    let names: std::collections::BTreeSet<&str> =
        links.iter().flat_map(|link| link.split('-')).collect();
    let nodes = names.iter().map(|name| {
        format!("[[router]]\nname = '{name}'\n{}\n", routers.strip_prefix(name).unwrap_or_default())
    });
    let links = links.iter().map(|link| {
        format!(
            "[[link]]\nbetween = {:?}\nrate = '1Gbps'\ndelay = '10us'\n",
            link.split('-').collect::<Vec<_>>()
        )
    });
    format!("version = 1\n{}", nodes.chain(links).collect::<String>())
}

const HEADER: &str = "name,src,dst,rate,burst,max_packet,deadline,replicas\n";

#[test]
fn the_defaults_count_labels_framing_share_tolerance_and_the_worst_wait() {
    let demands = format!("{HEADER}f,a,c,80Mbps,1000B,1000B,1ms,1");
    let [live, ideal] = [live(), ideal()].map(|it| {
        planned(&ring("", &["a-b", "b-c"]), &demands, it, Method::default())
            .flows
            .remove(0)
            .promise
            .unwrap()
    });
    // Exactly one packet a cycle is two once the sender's clock may be fast. Each has three labels.
    assert_eq!((ideal.cycle_bytes, live.cycle_bytes), (Bytes(1_000), Bytes(2 * (1_000 + 12 + 38))));
    assert_eq!(live.latency_bound_ns, Nanos(T + 2 * (10_000 + T + T / 8 + T) + T));
    let many: String = (0..5).map(|n| format!("f{n},a,b,1Mbps,1000B,1000B,1ms,1\n")).collect();
    let plan =
        planned(&ring("", &["a-b"]), &(HEADER.to_owned() + &many), self::live(), Method::default());
    assert_eq!(plan.flows.iter().filter(|flow| flow.accepted).count(), 4, "40% of 12,500 bytes");
}

#[test]
fn each_refusal_says_why() {
    let links = ring("", &["a-b", "c-d"])
        + "[[edge_port]]\nrouter = 'd'\nname = 'out'\nrate = '100Mbps'\n[[link]]\nbetween = ['b', 'a']\nrate = '1Mbps'\ndelay = '1s'\n";
    let demands = format!(
        "{HEADER}apart,a,c,1Mbps,1kB,1kB,1ms,1\nhasty,a,b,1Mbps,1kB,1kB,300us,1\nwide,a,b,900Mbps,1kB,1kB,1ms,1\nexit,c,d,1Mbps,1kB,1kB,1ms,1"
    );
    for algorithm in ALGORITHMS {
        let plan = planned(&links, &demands, live(), method(algorithm, 1));
        let expected = [
            "no route leads from a to c",
            "the best possible is 422.5us",
            "the link from a to b with label 1 is full",
            "the edge port out of d is full",
        ];
        for (reason, expected) in reasons(&plan).into_iter().zip(expected) {
            assert!(reason.contains(expected), "{algorithm:?}: {reason}");
        }
    }
}

#[test]
fn every_class_respects_mtus_and_the_rate_class_a_routers_cpu() {
    let links = ring("bpackets_per_second = 2500", &["a-b", "b-c"])
        .replace("delay", "mtu = 1520\ndelay")
        + "[[edge_port]]\nrouter = 'b'\nname = 'e'\nrate = '1Gbps'\nmtu = 1000\n";
    let demands = "name,src,dst,rate,max_packet,deadline,class,constant_latency\n\
        served,a,b,1Mbps,1200B,9ms,,true\nlabelled,a,c,1Mbps,1500B,9ms,deadline,\n\
        first,a,c,1.6Mbps,100B,9ms,rate,\nsecond,a,c,1.6Mbps,100B,9ms,rate,\n";
    let plan = planned(&links, demands, live(), Method::default());
    let causes = ["MTU of 1000", "1528 bytes", "", "the CPU of b is full"];
    assert!(
        reasons(&plan).iter().zip(causes).all(|(reason, cause)| reason.contains(cause)),
        "{:?}",
        reasons(&plan)
    );
    assert!(plan.flows[2].accepted);

    let mut planner = Planner::resume(plan.clone()).unwrap();
    let outcome = planner.rebalance(None, &[["b", "c"].map(String::from)]).unwrap();
    assert_eq!(outcome.dropped, ["first"]);
}

#[test]
fn what_is_missing_is_named_with_its_flag() {
    let bare = network("src,dst\na,b\n");
    assert!(Planner::new(bare.clone(), Assumptions::default()).unwrap_err().contains("--cycle"));
    let error = Planner::new(bare, live()).unwrap_err();
    assert!(error.contains("--link-rate") && error.contains("--link-delay"), "{error}");
}

#[test]
fn every_algorithm_keeps_replicas_apart_and_reports_the_bridge() {
    // The shortest path, s-a-b-t, would block both others. Every path must cross t-z.
    let links = ring("", &["s-a", "a-b", "b-t", "s-c", "c-d", "d-b", "a-e", "e-f", "f-t", "t-z"]);
    for algorithm in ALGORITHMS {
        let plan = planned(
            &links,
            &format!("{HEADER}f,s,z,1Mbps,100B,100B,9ms,2"),
            live(),
            method(algorithm, 1),
        );
        let promise = plan.flows[0].promise.as_ref().unwrap();
        assert_eq!(
            (promise.replica_paths.len(), &promise.shared_links[..]),
            (1, &[["t", "z"].map(String::from)][..]),
            "{algorithm:?}"
        );
    }
}

#[test]
fn every_algorithm_keeps_within_a_routers_cpu() {
    let links = ring("b packets_per_second = 2500", &["a-b", "b-c"]);
    let demands: String = (0..3).map(|n| format!("f{n},a,c,800kbps,100B,100B,1ms,1\n")).collect();
    for algorithm in ALGORITHMS {
        let plan = planned(&links, &(HEADER.to_owned() + &demands), live(), method(algorithm, 1));
        assert_eq!(plan.accepted_rate_bps, Rate(1_600_000));
        assert!(reasons(&plan).concat().contains("the CPU of b is full"));
    }
}

/// One-way links as (from, to, bytes a cycle, l), and flows as (from, to, packet, k, rate, deadline).
struct Small(Vec<[u64; 4]>, Vec<[u64; 6]>);

impl Small {
    fn new(rng: &mut Rng, routers: u64, flows: usize) -> Self {
        let pairs = (0..routers).flat_map(|a| (0..routers).map(move |b| (a, b)));
        let mut links = Vec::new();
        for (a, b) in pairs.filter(|(a, b)| a != b) {
            if b == (a + 1) % routers || rng.u64(..routers) < 2 {
                links.push([a, b, rng.u64(1..=4) * 1_000, T + rng.u64(..2 * T)]);
            }
        }
        let flow = |_| {
            let from = rng.u64(..routers);
            [
                from,
                (from + rng.u64(1..routers)) % routers,
                rng.u64(2..=10) * 100,
                rng.u64(1..=4),
                rng.u64(1..=30) * 1_000_000,
                rng.u64(4 * T..12 * T),
            ]
        };
        Self(links, (0..flows).map(flow).collect())
    }

    fn files(&self) -> (String, String) {
        let links = self
            .0
            .iter()
            .map(|[a, b, bytes, l]| format!("n{a},n{b},{},{},0\n", bytes * 80_000, l - T));
        let flows = self.1.iter().zip(0..).map(|([a, b, size, k, rate, deadline], n)| {
            format!("f{n},n{a},n{b},{rate}bps,{}B,{size}B,{deadline}ns,1\n", size * k)
        });
        (
            "src,dst,rate_bps,delay_ns,wait_ns\n".to_owned() + &links.collect::<String>(),
            HEADER.to_owned() + &flows.collect::<String>(),
        )
    }

    /// The design's formula, written out again: the fewest bytes that meet the deadline.
    fn bytes(&self, [_, _, size, k, rate, deadline]: [u64; 6], path: &[usize]) -> Option<u64> {
        let (p, t) = (size as f64 * 8e9 / rate as f64, T as f64);
        let links: u64 = path.iter().map(|&link| self.0[link][3]).sum();
        let meets = |&m: &u64| {
            let n = k.div_ceil(m) as f64;
            m as f64 * p >= t
                && (n * t).max((n + 1.0) * t - (n * m as f64 + 1.0 - k as f64) * p)
                    + links as f64
                    + t
                    <= deadline as f64
        };
        (1..20).find(meets).map(|m| m * size)
    }

    fn paths(&self, at: u64, to: u64, path: &mut Vec<usize>, all: &mut Vec<Vec<usize>>) {
        if at == to {
            return all.push(path.clone());
        }
        for (index, link) in self.0.iter().enumerate() {
            if link[0] == at && path.iter().all(|&earlier| self.0[earlier][0] != link[1]) {
                path.push(index);
                self.paths(link[1], to, path, all);
                path.pop();
            }
        }
    }

    /// The most rate, by trying every path and every refusal.
    fn best(&self, flows: &[[u64; 6]], free: &mut [u64]) -> u64 {
        let Some((&flow, rest)) = flows.split_first() else { return 0 };
        let (mut best, mut all) = (self.best(rest, free), Vec::new());
        self.paths(flow[0], flow[1], &mut Vec::new(), &mut all);
        for path in all {
            if let Some(bytes) = self
                .bytes(flow, &path)
                .filter(|&bytes| path.iter().all(|&link| free[link] >= bytes))
            {
                path.iter().for_each(|&link| free[link] -= bytes);
                best = best.max(flow[4] + self.best(rest, free));
                path.iter().for_each(|&link| free[link] += bytes);
            }
        }
        best
    }
}

#[test]
fn on_small_instances_the_bound_is_true_and_the_plan_all_but_optimal() {
    let (mut rng, mut sums, mut optimal, mut contested) = (Rng::with_seed(1), [0; 2], 0, 0);
    for _ in 0..300 {
        let small = Small::new(&mut rng, 5, 9);
        let best =
            small.best(&small.1, &mut small.0.iter().map(|link| link[2]).collect::<Vec<_>>());
        let (links, demands) = small.files();
        let plan = planned(&links, &demands, ideal(), Method::default());
        assert!(
            (plan.accepted_rate_bps.0..=plan.upper_bound_bps.0).contains(&best),
            "{best}\n{links}{demands}"
        );
        sums = [sums[0] + plan.accepted_rate_bps.0, sums[1] + best];
        optimal += u32::from(plan.accepted_rate_bps.0 == best);
        contested += u32::from(reasons(&plan).concat().contains("is full"));
    }
    eprintln!(
        "{optimal} of 300 optimal, {contested} contested, {:.4} of the optimum",
        sums[0] as f64 / sums[1] as f64
    );
    assert!(contested > 150 && optimal >= 270 && sums[0] * 1_000 >= sums[1] * 995);
}

#[test]
fn a_seed_gives_one_plan_and_a_search_that_is_cut_short_a_sound_one() {
    let (links, demands) = Small::new(&mut Rng::with_seed(2), 30, 600).files();
    let plan = planned(&links, &demands, ideal(), method(Algorithm::Cgrr, 7));
    assert_eq!(plan, planned(&links, &demands, ideal(), method(Algorithm::Cgrr, 7)));
    let (mut hasty, mut rounds) = (Planner::new(network(&links), ideal()).unwrap(), 0);
    hasty
        .admit(flows(&demands, &network(&links)), Method::default(), &mut |_| {
            (rounds += 1, false).1
        })
        .unwrap();
    let hasty = Planner::resume(hasty.plan()).unwrap().plan();
    assert!(
        rounds == 1
            && hasty.accepted_rate_bps > Rate(0)
            && hasty.upper_bound_bps >= plan.accepted_rate_bps
    );
}

#[test]
fn adding_and_removing_flows_moves_no_other() {
    let (links, demands) = Small::new(&mut Rng::with_seed(3), 12, 100).files();
    let plan = planned(&links, &demands, ideal(), Method::default());
    let mut planner = Planner::resume(plan.clone()).unwrap();
    let (gone, kept): (Vec<_>, Vec<_>) =
        plan.flows.into_iter().partition(|flow| flow.demand.name.ends_with(['1', '2']));
    gone.iter().for_each(|flow| planner.remove(&flow.demand.name).unwrap());
    assert!(
        planner
            .admit(vec![kept[0].demand.clone()], Method::default(), &mut |_| true)
            .unwrap_err()
            .contains("already")
    );
    planner
        .admit(gone.into_iter().map(|flow| flow.demand).collect(), Method::default(), &mut |_| true)
        .unwrap();
    let amended = Planner::resume(planner.plan()).unwrap().plan();
    assert_eq!(amended.flows[..kept.len()], kept);
    assert!(amended.flows[kept.len()..].iter().any(|flow| flow.accepted));
}

#[test]
fn a_version_1_plan_opens_whole_and_one_that_was_tampered_with_does_not() {
    let text = include_str!("data/version-1.plan.json");
    let resume = |text: &str| {
        Planner::resume(Plan::parse(&Source::new("plan", text)).map_err(|it| it.to_string())?)
    };
    assert_eq!(resume(text).unwrap().plan().json(), text.trim_end());
    for (from, to, cause) in [
        ("\"version\":1", "\"version\":3", "version 3"),
        ("\"port\":{", "\"weight\":-1,\"port\":{", "weight"),
        ("\"labels\":[", "\"labels\":[99,", "not in the network"),
        ("\"per_cycle\":", "\"per_cycle\":9", "packets a cycle"),
        ("\"per_cycle\":", "\"per_cicle\":", "missing"),
    ] {
        assert!(resume(&text.replacen(from, to, 1)).unwrap_err().contains(cause), "{cause}");
    }
}

/// The bounds are those of an independent program, as shares of the offered rate.
#[test]
#[ignore = "needs LDN_DATA"]
fn sprint_is_planned_within_half_a_percent_of_its_bound() {
    let folder = std::env::var_os("LDN_DATA").expect("set LDN_DATA to the folder of maps");
    let [links, demands] = ["links", "flows"].map(|name| {
        std::fs::read_to_string(format!("{}/sprint/{name}.csv", folder.display())).unwrap()
    });
    for (gbps, deadline, bound, least) in [
        (20, 200, 0.4127, 0.99),
        (20, 400, 0.8656, 0.995),
        (20, 1_000, 0.9021, 0.995),
        (40, 400, 0.9545, 0.995),
        (100, 400, 0.9810, 0.995),
    ] {
        let mut it = ideal();
        (it.cycle, it.link_rate, it.deadline) =
            (Some(Nanos(25_000)), Some(Rate(gbps * 1_000_000_000)), Some(Nanos(deadline * 1_000)));
        let plan = planned(&links, &demands, it, Method::default());
        let [accepted, ours] = [plan.accepted_rate_bps, plan.upper_bound_bps]
            .map(|it| it.0 as f64 / plan.offered_rate_bps.0 as f64);
        assert!(
            accepted >= least * bound && (bound - 5e-5..bound + 2e-3).contains(&ours),
            "{gbps} {deadline}: {accepted} {ours}"
        );
    }
}

fn jitters(links: &[&str], rows: &str) -> Plan {
    let exit = "[[edge_port]]\nrouter = 'b'\nname = 'out'\nrate = '1Gbps'\nrouted_share = '0%'\n";
    let rows = format!("name,from,to,period,burst,max_packet,max_jitter,replicas,class\n{rows}");
    planned(&(ring("", links) + exit), &rows, live(), Method::default())
}

#[test]
fn max_jitter_is_met_by_the_reservation_or_else_by_constant_latency() {
    let rows = "free,a,b,1ms,800B,200B,,,\nloose,a,b,1ms,800B,200B,300us,,\n\
        tight,a,b,1ms,200B,200B,199us,,\npair,a,b,1ms,200B,200B,2ms,2,\n\
        close,a,b,1ms,200B,200B,300us,2,\nrated,a,c,1ms,2000B,200B,400us,,rate\n";
    let plan = jitters(&["a-b", "a-c", "c-b"], rows);
    assert_eq!(reasons(&plan), [""; 6]);
    let constant: Vec<bool> = plan.flows.iter().map(|it| it.demand.constant_latency).collect();
    assert_eq!(constant, [false, false, true, false, true, false]);
    for flow in &plan.flows {
        let jitter = flow.promise.as_ref().unwrap().jitter_bound_ns;
        match flow.demand.max_jitter {
            Some(most) => assert!(jitter <= most, "{}: {jitter}", flow.demand.name),
            None => assert_eq!(jitter, Nanos(5 * T)),
        }
    }
}

#[test]
fn max_jitter_below_a_cycle_limits_the_edge_port_now_and_later() {
    let rows = "bulk,a,b,1ms,1000B,1000B,,,\nfine,a,b,1ms,100B,100B,15us,,\n\
        finer,a,b,1ms,100B,100B,5us,,\n";
    let plan = jitters(&["a-b"], rows);
    assert!(
        plan.flows[1].accepted && reasons(&plan)[2].contains("max_jitter of 5us cannot be met")
    );
    let mut planner = Planner::resume(plan).unwrap();
    let more = "name,from,to,period,max_packet\nsmall,a,b,1ms,100B\nlarge,a,b,1ms,1000B\n";
    planner.admit(flows(more, planner.network()), Method::default(), &mut |_| true).unwrap();
    let plan = planner.plan();
    assert_eq!(
        reasons(&plan)[3..],
        ["", "its edge port is as full as the max_jitter of \"fine\" allows"]
    );
    assert!(plan.flows[1].promise.as_ref().unwrap().jitter_bound_ns <= Nanos(15_000));
}

#[test]
fn a_flow_that_would_stay_empty_is_refused_when_it_is_planned() {
    let rows = "name,from,to,rate,max_packet,destination,destination_mac,in_port,class\n\
        group,a,b,1Mbps,100B,239.1.1.1,,,\nrated,a,b,1Mbps,100B,ff3e::1,,,rate\n\
        any,a,b,1Mbps,100B,0.0.0.0/0,,,\nnobody,a,b,1Mbps,100B,0.0.0.0,,,\n\
        first,a,b,1Mbps,100B,,01:0c:cd:04:00:02,,\nsecond,a,c,1Mbps,100B,,01:0c:cd:04:00:02,,\n\
        elsewhere,b,c,1Mbps,100B,,01:0c:cd:04:00:02,,\nstudy,a,b,1Mbps,100B,,,eth0,\n\
        again,a,b,1Mbps,100B,,,eth0,\n";
    let plan = planned(&ring("", &["a-b", "b-c"]), rows, live(), Method::default());
    let causes = ["", "is multicast", "", "forward no packet", "", "one flow only", "", "", ""];
    for (reason, cause) in reasons(&plan).into_iter().zip(causes) {
        assert!(reason.contains(cause) && reason.is_empty() == cause.is_empty(), "{reason}");
    }
    let mut planner = Planner::resume(plan).unwrap();
    let later = flows(
        "name,from,to,rate,max_packet,destination\nlater,a,c,1Mbps,100B,0.0.0.0/0\n",
        planner.network(),
    );
    planner.admit(later, Method::default(), &mut |_| true).unwrap();
    assert!(reasons(&planner.plan())[9].contains("same packets as \"any\""));
}
