//! Flows with several listeners.

use fastrand::Rng;
use ldn_api::units::Nanos;
use ldn_planner::plan::Delivery;

use super::*;

const FORK: [&str; 3] = ["a-b", "b-c", "b-d delay='900us'"];

fn reserved(planner: &Planner, link: &str) -> u64 {
    let (model, (from, to)) = (planner.model(), link.split_once('>').unwrap());
    let place = format!("the link from {from} to {to}");
    planner.reserved((0..model.channels.len()).find(|&it| model.describe(it) == place).unwrap()).0
}

fn ways(flow: &PlannedFlow) -> Vec<String> {
    let ways = |it: &Delivery| Vec::from_iter(it.ways().map(|way| way.path.concat())).join("|");
    promise(flow).listeners.iter().map(ways).collect()
}

#[test]
fn a_shared_link_reserves_one_copy_and_each_listener_has_its_own_bound() {
    for (algorithm, aligned) in methods() {
        let mut planner = planner(&FORK, aligned);
        let plan = admit(&mut planner, &["f a c,d,a", "g a c rate='1kbps'"], algorithm);
        assert_eq!(ways(&plan.flows[0]), ["abc", "abd", "a"]);
        let bounds =
            Vec::from_iter(promise(&plan.flows[0]).listeners.iter().map(|it| it.latency_bound_ns));
        assert!(bounds[2] < bounds[0] && bounds[0] + Nanos(800_000) < bounds[1], "{bounds:?}");
        assert_eq!((promise(&plan.flows[0]).latency_bound_ns, plan.version), (bounds[1], 2));
        planner.remove("g").unwrap();
        // 1,000 bytes, 38 of framing, and labels for both sites or for one.
        assert_eq!(["a>b", "b>c", "b>d"].map(|it| reserved(&planner, it)), [1_078, 1_062, 1_062]);
        planner.remove("f").unwrap();
        assert_eq!((planner.fullest(), planner.plan().version), (vec![], 1));
    }
}

#[test]
fn with_constant_latency_all_listeners_have_the_bound_of_the_furthest() {
    for keys in ["constant_latency=true", "max_jitter='50us'"] {
        let plan =
            admit(&mut planner(&FORK, false), &[format!("f a c,d,a {keys}")], Algorithm::Cgrr);
        let it = promise(&plan.flows[0]);
        assert!(it.listeners.iter().all(|own| own.latency_bound_ns == it.latency_bound_ns));
        assert!(it.latency_bound_ns > Nanos(1_400_000) && it.jitter_bound_ns <= Nanos(50_000));
    }
}

#[test]
fn a_flow_is_refused_for_all_with_the_listener_that_does_not_fit() {
    let cases = [
        (
            ["a-b", "b-c", "b-d delay='900us'"],
            "deadline='1ms'",
            "the deadline of 1ms cannot be met",
        ),
        (["a-b", "b-c", "b-d rate='100Mbps'"], "", "the link from b to d is full"),
        (["a-b", "b-c", "b-d mtu=1000"], "", "the link from b to d has an MTU of 1000"),
        (["a-b", "b-c", "d>b"], "", "no route leads from a to d"),
        // There is room for either listener's labels alone.
        (
            ["a-b rate='214Mbps'", "b-c", "b-d"],
            "",
            "beside the others, the link from a to b is full",
        ),
    ];
    for ((links, keys, cause), aligned) in
        cases.into_iter().flat_map(|it| [(it, false), (it, true)])
    {
        let mut planner = planner(&links, aligned);
        let plan = admit(&mut planner, &[format!("f a c,d {keys}").trim()], Algorithm::Cgrr);
        let reason = plan.flows[0].reason.clone().unwrap_or_default();
        assert!(
            reason.starts_with("the listener at d does not fit") && reason.contains(cause),
            "{reason}"
        );
        assert_eq!(planner.fullest(), [0; 0]);
    }
}

#[test]
fn a_tree_goes_round_a_full_link_and_a_failed_one() {
    let links = ["a-b", "b-c", "b-d", "a-e delay='300us'", "e-d", "e-c"];
    let mut planner = planner(&links, false);
    let plan = admit(&mut planner, &["f a c,d"], Algorithm::Cgrr);
    assert_eq!(ways(&plan.flows[0]), ["abc", "abd"]);
    assert_eq!(planner.rebalance(None, &[link("a", "b")]).unwrap().moved, ["f"]);
    assert_eq!(ways(&stored(&planner).flows[0]), ["aec", "aed"]);

    let flows = Vec::from_iter((0..9).map(|it| format!("f{it} a c,d")));
    let plan = admit(&mut super::planner(&links, false), &flows, Algorithm::Cgrr);
    assert_eq!(plan.flows.iter().filter(|it| it.accepted).count(), 8);
}

#[test]
fn a_tree_too_large_for_the_mtu_is_split_and_each_part_reserves_its_own() {
    let leaves = Vec::from_iter((0..64).map(|it| format!("l{it}")));
    for (mtu, parts) in [(9_000, 1), (1_500, 2), (1_140, 7)] {
        let trunk = format!("a-b mtu={mtu} rate='10Gbps'");
        let links = Vec::from_iter(leaves.iter().map(|it| format!("b-{it}")).chain([trunk]));
        let mut planner = planner(&links, false);
        let plan = admit(&mut planner, &[format!("f a {}", leaves.join(","))], Algorithm::Cgrr);
        let found = BTreeSet::from_iter(promise(&plan.flows[0]).listeners.iter().map(|it| it.part));
        assert_eq!(found.len() as u64, parts, "{mtu}");
        assert_eq!(reserved(&planner, "a>b"), parts * 1_054 + 64 * 12);
    }
}

#[test]
fn on_a_ring_the_two_trees_run_opposite_ways() {
    let ring = ["a-b", "b-c", "c-d", "d-e", "e-a"];
    let plan = admit(&mut planner(&ring, true), &["f a b,d,e,a replicas=2"], Algorithm::Cgrr);
    let mut found = ways(&plan.flows[0]);
    found
        .iter_mut()
        .for_each(|it| *it = Vec::from_iter(BTreeSet::from_iter(it.split('|'))).join("|"));
    assert_eq!(found, ["ab|aedcb", "abcd|aed", "abcde|ae", "a"]);
    assert_eq!(promise(&plan.flows[0]).shared_links.len(), 0);
}

#[test]
fn on_random_maps_nearly_every_listeners_replicas_share_no_more_than_if_it_were_alone() {
    let mut misses = 0;
    for seed in 0..300 {
        let mut rng = Rng::with_seed(seed);
        let ends = Vec::from_iter((1..14).chain((0..7).map(|_| rng.usize(1..14))));
        let links =
            BTreeSet::from_iter(ends.into_iter().map(|it| format!("{}-{it}", rng.usize(..it))));
        let links = Vec::from_iter(links);
        let listeners = rng.choose_multiple((1..14).map(|it| it.to_string()), 4);
        let alone = listeners
            .iter()
            .map(|it| format!("to{it} 0 {it} replicas=2 rate='1kbps' max_packet='99B'"));
        let tree = format!("all 0 {} replicas=2", listeners.join(","));
        let plan = admit(
            &mut planner(&links, false),
            &Vec::from_iter([tree].into_iter().chain(alone)),
            Algorithm::Cgrr,
        );
        for (own, alone) in promise(&plan.flows[0]).listeners.iter().zip(&plan.flows[1..]) {
            let cables = |way: &[String]| {
                BTreeSet::from_iter(way.windows(2).map(|it| BTreeSet::from_iter(it.to_vec())))
            };
            let shared =
                cables(&own.way.path).intersection(&cables(&own.replica_paths[0].path)).count();
            assert!(shared >= promise(alone).shared_links.len(), "{seed}");
            misses += usize::from(shared > promise(alone).shared_links.len());
        }
    }
    assert!(misses <= 1, "{misses} of 1,200");
}

#[test]
fn listeners_that_cannot_work_are_mistakes_or_refusals_that_say_why() {
    let ports = "[[router]]\nname='a'\n[[router]]\nname='b'\n[[link]]\nbetween=['a','b']\n"
        .to_owned()
        + &String::from_iter(["a", "b"].iter().flat_map(|router| {
            ["p", "q"].map(|port| format!("[[edge_port]]\nrouter='{router}'\nname='{port}'\n"))
        }));
    let many = format!("f a b out_port={:?}", Vec::from_iter((0..257).map(|it| it.to_string())));
    let cases = [
        ("f a a,b out_port=['p','q','p']", "to has 2 routers and out_port has 3 ports"),
        ("f a b,b out_port='p'", "p of b is listed twice"),
        ("f a a,b", "a has several edge ports"),
        ("f a a,x out_port='p'", "there is no router \"x\""),
        ("f a a,b out_port=['p','z']", "\"b\" has no edge port \"z\""),
        ("f a b out_port=[]", "the list is empty"),
        (&many.replace(", ", ","), "it has 257 listeners, and the limit is 256"),
        (
            "f a b out_port=['p','q'] destination='10.0.0.1'",
            "only an Ethernet flow or a multicast group",
        ),
        ("f a b out_port=['p','q'] class='rate'", "only a cyclic flow has several"),
        ("f a b out_port=['p','q'] both_ways=true", "both_ways needs one listener"),
        ("f a b out_port='p' vlan=1 keep_ttl=true", "only a cyclic IP flow has keep_ttl"),
        ("f a b out_port='p' destination='224.0.0.107'", "a group that stays on its link"),
        ("f a b out_port='p' destination='239.0.0.0/8'", "a range of multicast groups"),
        (
            "f a b,a out_port='p' in_port='p' vlan=1",
            "the listener at p of a is where the flow enters",
        ),
    ];
    for (flow, part) in cases {
        let outcome = try_admit(&mut of_file(&ports), &file(&[flow]), Algorithm::Cgrr);
        let said =
            outcome.map_or_else(|it| it, |plan| plan.flows[0].reason.clone().unwrap_or_default());
        assert!(said.contains(part), "{flow}: {said}");
    }
    let table = "name,from,to,out_port,rate,max_packet\nf,a,a; b | b,q;p;q,1Mbps,99B\n";
    let plan =
        try_admit(&mut of_file(&ports), &Source::new("flows.csv", table), Algorithm::Cgrr).unwrap();
    let listeners = promise(&plan.flows[0]).listeners.iter().map(|it| it.listener.to_string());
    assert!(listeners.eq(["q of a", "p of b", "q of b"]));
}
