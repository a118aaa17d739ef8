//! The paths of a pair, when it is planned, amended and moved.

use fastrand::Rng;
use ldn_api::units::{Rate, Share};

use super::*;

const PAIR: &str = "f a z both_ways=true";

fn reason(plan: &Plan) -> &str {
    assert_eq!(plan.flows[0].reason, plan.flows[1].reason);
    plan.flows[0].reason.as_deref().unwrap()
}

#[test]
fn a_pair_goes_round_a_link_that_will_do_for_one_direction_only() {
    for back in ["", "z>a rate='100Mbps'", "z>a delay='5ms'", "z>a mtu=900"] {
        for (algorithm, aligned) in methods() {
            let links = ["a>z", back, "a-b", "b-z"].into_iter().filter(|it| !it.is_empty());
            let flows = [&format!("{PAIR} deadline='2ms'"), "alone a z"];
            let plan = admit(&mut planner(&Vec::from_iter(links), aligned), &flows, algorithm);
            if algorithm == Algorithm::Spf && !back.is_empty() {
                let start = "the direction from z to a does not fit: on its shortest path, ";
                assert!(reason(&plan).starts_with(start), "{}", reason(&plan));
            } else {
                assert_eq!(paths(&plan), ["abz", "zba", "az"], "{back} {algorithm:?} {aligned}");
            }
        }
    }
}

#[test]
fn of_parallel_links_both_directions_take_the_same() {
    let links = ["a-z labels=[1,2] delay='90us'", "a-z labels=[2,1]"];
    for (algorithm, aligned) in methods() {
        let flows = Vec::from_iter((0..4).map(|n| format!("f{n} a z both_ways=true")));
        let plan = admit(&mut planner(&links, aligned), &flows, algorithm);
        for pair in plan.flows.chunks(2) {
            assert_eq!(promise(&pair[0]).way.labels[0].0 + promise(&pair[1]).way.labels[0].0, 3);
        }
    }
}

#[test]
fn a_refusal_is_for_both_and_names_the_direction_that_does_not_fit() {
    let back = "the direction from z to a does not fit: ";
    let cases: [(&[&str], _, _); 5] = [
        (&["a>z", "z>a rate='100Mbps'"], back, "the link from z to a is full"),
        (&["a>z rate='100Mbps'", "z>a"], "the direction from a to z does", "from a to z is full"),
        (&["a>z", "z>a delay='5ms'"], back, "the deadline of 2ms cannot be met"),
        (&["a>z"], back, "no route leads from z to a"),
        (&["a>z", "z>b", "b>a"], "the direction from z to a cannot", "has a one-way link"),
    ];
    for (links, start, part) in cases {
        for (algorithm, aligned) in methods() {
            let mut planner = planner(links, aligned);
            let plan = admit(&mut planner, &[format!("{PAIR} deadline='2ms'")], algorithm);
            assert!(reason(&plan).starts_with(start) && reason(&plan).contains(part), "{plan:?}");
            assert_eq!((planner.fullest(), plan.accepted_rate_bps), (vec![], Rate(0)));
        }
    }
}

#[test]
fn a_router_must_have_time_for_both_directions() {
    let routers = "[[router]]\nname = 'a'\npackets_per_second = 15000\n[[router]]\nname = 'z'\n";
    let mut planner = of_file(&format!("{routers}[[link]]\nbetween = ['a', 'z']"));
    let plan = admit(&mut planner, &[PAIR], Algorithm::Cgrr);
    assert!(reason(&plan).starts_with("either direction fits, but not both"), "{}", reason(&plan));
    assert!(reason(&plan).contains("the CPU of a is full: the flow needs 18,750"));
}

#[test]
fn a_direction_that_misses_its_max_jitter_takes_the_other_with_it() {
    let mut planner = planner(&["a-z rate='10Gbps'"], false);
    admit(&mut planner, &["bulk z a rate='3Gbps'"], Algorithm::Cgrr);
    let mut plan = admit(&mut planner, &[format!("{PAIR} max_jitter='30us'")], Algorithm::Cgrr);
    plan.flows.remove(0);
    assert!(reason(&plan).starts_with("the direction from z to a does not fit: the max_jitter"));
}

#[test]
fn only_constant_latency_gives_the_quicker_direction_the_bound_of_the_slower() {
    for (algorithm, aligned) in methods() {
        let bounds = |keys: &str| {
            let flows = [format!("{PAIR} burst='3kB' {keys}")];
            let plan =
                admit(&mut planner(&["a>z", "z>a delay='710us'"], aligned), &flows, algorithm);
            [0, 1].map(|at| promise(&plan.flows[at]).latency_bound_ns.0)
        };
        let [there, back] = bounds("constant_latency=false");
        assert_eq!(back - there, 700_000);
        assert_eq!([bounds("constant_latency=true"), bounds("max_jitter='90us'")], [[back; 2]; 2]);
    }
}

#[test]
fn each_direction_has_a_slot_of_its_own() {
    // A link holds one such packet a cycle, and each flow needs one cycle of two.
    let flow = |head: &str| format!("{head} rate='38Mbps' deadline='500us'");
    for freed in ["x", "y"] {
        let mut planner = planner(&["a-z share='10%'"], true);
        admit(&mut planner, &["w a z", "x z a", "y z a"].map(flow), Algorithm::Cgrr);
        planner.remove(freed).unwrap();
        let plan = admit(&mut planner, &[flow(PAIR)], Algorithm::Cgrr);
        assert_eq!(paths(&plan), ["az", "za", "az", "za"]);
    }
}

#[test]
fn cgrr_weighs_a_pair_by_both_directions_and_its_bound_is_near() {
    // Four packets fit each way. A pair is worth more than one flow, and less than two.
    for (singles, accepted) in [(&["a z"][..], 560), (&["a z", "z a"], 600)] {
        let pairs = (0..4).map(|n| format!("p{n} a z both_ways=true rate='70Mbps'"));
        let singles = (0..4 * singles.len()).map(|n| format!("s{n} {}", singles[n / 4]));
        let flows = Vec::from_iter(singles.chain(pairs));
        let plan = admit(&mut planner(&["a-z share='34%'"], false), &flows, Algorithm::Cgrr);
        assert_eq!(plan.accepted_rate_bps, Rate(accepted * 1_000_000));
        assert!(plan.upper_bound_bps.0 < accepted * 1_030_000, "{}", plan.upper_bound_bps);
    }
}

#[test]
fn removing_either_direction_removes_both_and_moves_no_other_flow() {
    for name in ["f", "f-back"] {
        let mut planner = planner(&["a-z", "a-b", "b-z"], true);
        let before = admit(&mut planner, &["x a z", PAIR, "y z a"], Algorithm::Cgrr);
        planner.remove(name).unwrap();
        assert_eq!(stored(&planner).flows, [0, 3].map(|at| before.flows[at].clone()));
        // A plan's own demands can be added again, with the reverse among them.
        let demands = Vec::from_iter(before.flows[1..3].iter().map(|it| it.demand.clone()));
        let error = planner.admit(demands[1..].into(), Method::default(), &mut |_| true);
        assert_eq!(error.unwrap_err(), "flow \"f-back\": it is the reverse of \"f\"; add that");
        planner.admit(demands, Method::default(), &mut |_| true).unwrap();
        assert_eq!(stored(&planner).accepted_rate_bps, before.accepted_rate_bps);
    }
}

#[test]
fn a_stored_pair_that_was_parted_by_hand_is_refused() {
    let mut planner = planner(&["a-z", "a-b", "b-z"], false);
    let plan = admit(&mut planner, &[format!("{PAIR} burst='3kB'")], Algorithm::Spf);
    let detour = admit(&mut planner, &["r z a replicas=2"], Algorithm::Spf).flows.remove(2);
    let detour = promise(&detour).ways().find(|way| way.labels.len() == 2).unwrap();
    let refusal = |edit: &dyn Fn(&mut Vec<PlannedFlow>)| {
        let mut plan = plan.clone();
        edit(&mut plan.flows);
        Planner::resume(plan).unwrap_err()
    };
    assert!(refusal(&|it| _ = it.remove(0)).contains("its other direction is missing"));
    assert!(refusal(&|it| _ = it.remove(1)).contains("its other direction is missing"));
    assert!(refusal(&|it| it[1].demand.constant_latency = true).contains("is declared otherwise"));
    assert!(refusal(&|it| it[1].accepted = false).contains("only one of its directions"));
    let edited = |edit: &dyn Fn(&mut Promise)| refusal(&|it| edit(it[1].promise.as_mut().unwrap()));
    assert!(edited(&|it| it.way = detour.clone()).contains("takes other links"));
    assert!(edited(&|it| it.per_cycle += 1).contains("has another reservation"));
}

#[test]
fn a_pair_moves_together_or_not_at_all() {
    for aligned in [false, true] {
        let start = |back: &str| {
            let mut planner = planner(&["a-z", "a-b", "b>z", back], aligned);
            admit(&mut planner, &[PAIR, "x z a max_packet='1500B'"], Algorithm::Spf);
            planner
        };
        // Only the way back is above the threshold, and only the pair is small enough to move.
        let (threshold, mut planner) = (Some(Share(450_000)), start("z>b rate='500Mbps'"));
        assert_eq!(planner.rebalance(threshold, &[]).unwrap().moved, ["f", "f-back"]);
        assert_eq!(paths(&stored(&planner)), ["abz", "zba", "za"]);

        let mut planner = start("z>b rate='100Mbps'");
        assert_eq!(planner.rebalance(threshold, &[]).unwrap().congested, [link("z", "a")]);
        assert_eq!(paths(&stored(&planner)), ["az", "za", "za"]);
        let outcome = planner.rebalance(None, &[link("a", "z")]).unwrap();
        assert_eq!(outcome.dropped, ["f", "f-back", "x"]);
    }
}

#[test]
fn both_directions_have_the_same_replicas_and_lose_the_same() {
    for (algorithm, aligned) in methods() {
        let mut planner = planner(&["a-z", "a-b share='10%'", "b-z"], aligned);
        let plan = admit(&mut planner, &[format!("{PAIR} replicas=2")], algorithm);
        assert!([["az|abz", "za|zba"], ["abz|az", "zba|za"]].iter().any(|it| paths(&plan) == it));
        assert_eq!(planner.rebalance(None, &[link("a", "z")]).unwrap().degraded, ["f", "f-back"]);
        assert_eq!(paths(&stored(&planner)), ["abz", "zba"]);
    }
}

/// A ring of six with chords. The directions of a link differ, and some chords have only one.
fn uneven(rng: &mut Rng) -> Vec<String> {
    let mut links = Vec::new();
    for a in 0..6 {
        for (b, ways) in [((a + 1) % 6, 2), ((a + rng.usize(2..5)) % 6, rng.usize(1..=2))] {
            for [from, to] in [[a, b], [b, a]].into_iter().take(ways) {
                let (delay, rate) = (rng.u32(..300), rng.u32(500..1_500));
                links.push(format!("{from}>{to} delay='{delay}us' rate='{rate}Mbps'"));
            }
        }
    }
    links
}

fn drawn_flow(rng: &mut Rng, number: usize) -> String {
    let kinds =
        ["replicas=1", "replicas=2", "constant_latency=true", "replicas=2 max_jitter='1ms'"];
    format!(
        "f{number} {} {} both_ways={} rate='{}Mbps' burst='{}kB' deadline='{}us' {}",
        rng.usize(..6),
        rng.usize(..6),
        rng.bool(),
        rng.u32(5..90),
        rng.u32(1..4),
        rng.u32(900..3_000),
        kinds[rng.usize(..4)]
    )
}

#[test]
fn crowded_plans_hold_together_and_none_passes_the_bound() {
    let mut moved = 0;
    for (seed, aligned) in [(0, false), (1, false), (2, false), (3, true)] {
        let rng = &mut Rng::with_seed(seed);
        // With slots it takes more flows to crowd a map.
        let (links, count) = (uneven(rng), if aligned { 80 } else { 40 });
        let flows = Vec::from_iter((0..count).map(|it| drawn_flow(rng, it)));
        let plans = ALGORITHMS.map(|algorithm| {
            let mut planner = planner(&links, aligned);
            let plan = admit(&mut planner, &flows, algorithm);
            let outcome = planner.rebalance(Some(Share(700_000)), &[link("0", "1")]).unwrap();
            moved += outcome.moved.iter().filter(|it| it.ends_with("-back")).count();
            stored(&planner);
            plan
        });
        assert!(plans[0].upper_bound_bps < plans[0].offered_rate_bps);
        assert!(plans.iter().all(|it| it.accepted_rate_bps <= plans[0].upper_bound_bps));
    }
    assert!(moved > 5, "{moved}");
}
