//! Flows that keep off each other's links and routers.

use fastrand::Rng;
use ldn_api::units::Share;

use super::*;

const TWO: [&str; 2] = ["red a z", "blue a z apart_from='red'"];

/// The links, and then the routers, that a flow shares with the one that it names.
fn shared(plan: &Plan, name: &str) -> String {
    let flow = plan.flows.iter().find(|it| it.demand.name == name).unwrap();
    let it = promise(flow).shared.as_ref().unwrap();
    format!(
        "{}/{}",
        Vec::from_iter(it.links.iter().map(|it| it.concat())).join(","),
        it.routers.concat()
    )
}

#[test]
fn flows_share_only_what_the_map_makes_them_and_the_plan_names_it() {
    let slow = |link: &str| format!("{link} delay='300us'");
    let cases: [(&[&str], _); 5] = [
        (&["a-z", "a-b", "b-z"], "/az"),
        // The shortest path blocks both of the pair that exists.
        (&["a-b", "b-c", "c-z", &slow("a-d"), "d-e", "e-c", "b-f", "f-g", &slow("g-z")], "/az"),
        // Other links through the same router are not enough.
        (&["a-m", "a-m", "m-z", "m-z", "a-b", "b-c", "c-d", "d-z"], "/az"),
        (&["a-m", "a-b", "b-m", "m-z", "m-c", "c-z"], "/amz"),
        (&["a-m", "a-b", "b-m", "m-z"], "mz/amz"),
    ];
    for (links, expected) in cases {
        for (algorithm, aligned) in methods() {
            let plan = admit(&mut planner(links, aligned), &TWO, algorithm);
            assert_eq!(shared(&plan, "blue"), expected, "{links:?} {algorithm:?} {aligned}");
        }
    }
}

#[test]
fn a_link_is_shared_in_either_direction_and_a_pair_keeps_both_of_its_own_off() {
    for (algorithm, aligned) in methods() {
        let flows = ["red z a", "blue a z apart_from='red' both_ways=true"];
        let plan = admit(&mut planner(&["a-z", "a-b", "b-z"], aligned), &flows, algorithm);
        assert_eq!(paths(&plan), ["za", "abz", "zba"]);
        assert_eq!([shared(&plan, "blue"), shared(&plan, "blue-back")], ["/az", "/za"]);
    }
}

#[test]
fn the_other_makes_way_for_a_deadline_and_two_deadlines_come_before_being_apart() {
    for (algorithm, aligned) in methods() {
        let plan = |red: &str| {
            let flows = [red, "blue a z apart_from='red' deadline='1ms'"];
            admit(&mut planner(&["a-z", "a-b delay='2ms'", "b-z"], aligned), &flows, algorithm)
        };
        assert_eq!(paths(&plan("red a z")), ["abz", "az"]);
        assert_eq!(shared(&plan("red a z deadline='1ms'"), "blue"), "az/az");
    }
}

#[test]
fn other_flows_cannot_fill_the_way_round() {
    for (algorithm, aligned) in methods() {
        let bulk = (0..8).map(|n| format!("bulk{n} b z rate='79Mbps' deadline='450us'"));
        let flows = Vec::from_iter(bulk.chain(TWO.map(String::from)));
        let plan = admit(&mut planner(&["a-z", "a-b", "b-z"], aligned), &flows, algorithm);
        assert_eq!(shared(&plan, "blue"), "/az");
        assert!(plan.flows.iter().any(|it| !it.accepted) && plan.flows[0].demand.name == "bulk0");
    }
}

#[test]
fn a_flow_that_is_added_makes_way_whichever_names_the_other() {
    let mut planner = planner(&["a-z", "a-b", "b-z"], true);
    admit(&mut planner, &["x a z", TWO[0]], Algorithm::Spf);
    assert_eq!(paths(&admit(&mut planner, &TWO[1..], Algorithm::Spf)), ["az", "az", "abz"]);
    ["red", "blue"].iter().for_each(|name| planner.remove(name).unwrap());
    admit(&mut planner, &["red a b", TWO[1]], Algorithm::Spf);
    planner.remove("red").unwrap();
    let mut planner = Planner::resume(stored(&planner)).unwrap();
    assert_eq!(promise(&planner.plan().flows[1]).shared, None);
    assert_eq!(paths(&admit(&mut planner, &TWO[..1], Algorithm::Spf)), ["az", "az", "abz"]);
}

#[test]
fn rebalancing_keeps_them_apart_and_only_a_failure_joins_them() {
    let links = ["a-z share='10%'", "a-b", "b-z", "a-c share='10%'", "c-d", "d-z"];
    let mut planner = planner(&links, false);
    let before = admit(&mut planner, &TWO, Algorithm::Spf);
    assert_eq!(paths(&before), ["az", "abz"]);
    assert_eq!(planner.rebalance(Some(Share(600_000)), &[]).unwrap().congested, [link("a", "z")]);
    assert_eq!(stored(&planner).flows, before.flows);
    planner.rebalance(None, &[link("a", "z")]).unwrap();
    assert_eq!(paths(&stored(&planner)), ["acdz", "abz"]);
    planner.rebalance(None, &[link("c", "d")]).unwrap();
    assert_eq!(shared(&stored(&planner), "blue"), "ab,bz/abz");
}

#[test]
fn a_name_that_cannot_be_kept_apart_is_a_mistake() {
    let cases: [(&[&str], _); 5] = [
        (&TWO[1..], "apart_from names \"red\", and there is no such flow"),
        (&["red a z apart_from='red'"], "which takes the same path"),
        (&["red a z both_ways=true apart_from='red-back'"], "which takes the same path"),
        (&["red a z class='rate'", TWO[1]], "which is not cyclic"),
        (&[TWO[0], "blue a z class='rate' apart_from='red'"], "only a cyclic flow has apart_from"),
    ];
    for (flows, part) in cases {
        let mut planner = planner(&["a-z"], false);
        let error = try_admit(&mut planner, &file(flows), Algorithm::Cgrr).unwrap_err();
        assert!(error.contains(part) && planner.plan().flows.is_empty(), "{error}");
    }
}

/// Every path with no loop, as its routers.
fn all_paths(links: &[[usize; 2]], path: Vec<usize>, to: usize) -> Vec<Vec<usize>> {
    let last = path[path.len() - 1];
    if last == to {
        return vec![path];
    }
    let next = links.iter().filter(|it| it.contains(&last)).map(|[a, b]| a + b - last);
    let next = next.filter(|it| !path.contains(it));
    next.flat_map(|it| all_paths(links, [&path[..], &[it]].concat(), to)).collect()
}

#[test]
fn on_random_maps_nearly_every_pair_shares_as_little_as_an_exhaustive_search_finds() {
    let mut misses = 0;
    for seed in 0..300 {
        let mut rng = Rng::with_seed(seed);
        let mut links = BTreeSet::from_iter((1..10).map(|it| [rng.usize(..it), it]));
        links.extend(
            (0..5)
                .map(|_| rng.usize(1..10))
                .collect::<Vec<_>>()
                .into_iter()
                .map(|it| [rng.usize(..it), it]),
        );
        let links = Vec::from_iter(links);
        let ends = [[0, 9], [[0, 9], [0, 8], [1, 8]][rng.usize(..3)]];
        let [reds, blues] = ends.map(|[from, to]| all_paths(&links, vec![from], to));
        let common = |red: &[usize], blue: &[usize]| {
            let has = |it: &&[usize]| red.windows(2).any(|own| own == *it || own == [it[1], it[0]]);
            [blue.windows(2).filter(has).count(), blue.iter().filter(|it| red.contains(it)).count()]
        };
        let best = reds.iter().flat_map(|red| blues.iter().map(|blue| common(red, blue))).min();

        let [[a, z], [b, y]] = ends;
        let flows = [format!("red {a} {z}"), format!("blue {b} {y} apart_from='red'")];
        let links = Vec::from_iter(links.iter().map(|[a, b]| format!("{a}-{b}")));
        let plan = admit(&mut planner(&links, seed % 2 == 0), &flows, Algorithm::Cgrr);
        let found = promise(&plan.flows[1]).shared.as_ref().unwrap();
        let found = Some([found.links.len(), found.routers.len()]);
        assert!(found >= best, "{seed}");
        misses += usize::from(found > best);
    }
    assert!(misses <= 10, "{misses}");
}
