use fastrand::Rng;
use ldn_api::units::{Nanos, Rate};

use super::*;
use crate::studies::synthetic::{flow, ideal, network, planned, random_ends, random_network};
use crate::{Algorithm, Demand};

const TRIANGLE: [(usize, usize); 3] = [(0, 1), (0, 2), (2, 1)];
const HALF: Option<Share> = Some(Share(500_000));

/// On shortest paths, over links of 10,000 bytes a cycle.
fn shortest(network: Network, flows: &[Demand]) -> Planner {
    let empty = Planner::new(network, ideal(Nanos(1_000_000), Rate(80_000_000))).unwrap();
    planned(&empty, flows, Algorithm::Spf, None)
}

fn sized(ends: (usize, usize), packets: &[u64]) -> Vec<Demand> {
    packets.iter().enumerate().map(|(number, &packet)| flow(number, ends, packet)).collect()
}

fn link(a: usize, b: usize) -> [String; 2] {
    [a, b].map(|router| router.to_string())
}

#[test]
fn one_flow_moves_where_one_is_enough_and_it_is_the_smallest_such() {
    let flows = sized((0, 1), &[400, 400, 400, 3_000, 1_200, 600]);
    let outcome = shortest(network(3, &TRIANGLE), &flows).rebalance(HALF, &[]).unwrap();
    assert_eq!(outcome, Rebalanced { moved: vec!["f4".into()], ..Rebalanced::default() });
}

#[test]
fn unavoidable_link_does_not_keep_a_flow_on_an_avoidable_one() {
    let network = network(4, &[(0, 1), (0, 2), (2, 1), (1, 3)]);
    let outcome = shortest(network, &sized((0, 3), &[3_000; 2])).rebalance(HALF, &[]).unwrap();
    assert_eq!((outcome.moved.len(), outcome.congested), (1, vec![link(1, 3)]));
}

#[test]
fn each_move_fits_in_its_turn_and_creates_no_congestion() {
    let mut moves = 0;
    for seed in 0..40 {
        let rng = &mut Rng::with_seed(seed);
        let demand = |number| Demand {
            replicas: Some(rng.u8(1..=2)),
            ..flow(number, random_ends(rng, 10), rng.u64(200..1_500))
        };
        let flows: Vec<_> = (0..60).map(demand).collect();
        let before = shortest(random_network(rng, 10, 0.35), &flows);
        let (model, mut load, mut after) = (&before.model, before.load.clone(), before.clone());
        after.rebalance(HALF, &[]).unwrap();
        for name in &after.moves {
            let [old, new] = [&before, &after].map(|planner| {
                let entry = planner.entries.iter().flatten().find(|it| it.demand.name == *name);
                entry.map(|it| it.request.uses(model, it.route.as_ref().unwrap())).unwrap()
            });
            let earlier = load.used.clone();
            load.release(&old);
            assert!(load.reserve(&new));
            let changes = || earlier.iter().zip(&load.used);
            assert!(changes().all(|(&was, &is)| is <= was.max(5_000)), "seed {seed}");
            assert!(changes().any(|(&was, &is)| was > 5_000 && is < was), "seed {seed}");
        }
        assert_eq!(load.used, after.load.used);
        moves += after.moves.len();
    }
    assert!(moves > 100, "{moves} moves");
}

#[test]
fn failed_link_stays_out_of_the_plan_and_other_labels_stay_as_they_were() {
    let network = network(3, &[(0, 1), (1, 1), (1, 0), (0, 2), (2, 1)]);
    let mut planner = shortest(network, &[flow(0, (0, 1), 500), flow(1, (0, 2), 500)]);
    let bystander = planner.plan().flows.remove(1);
    assert_eq!(planner.rebalance(None, &[link(1, 0)]).unwrap().moved, ["f0"]);
    let resumed = Planner::resume(planner.plan()).unwrap();
    let plan = planned(&resumed, &[flow(2, (1, 0), 500)], Algorithm::Spf, None).plan();
    let path = |flow: usize| plan.flows[flow].promise.as_ref().unwrap().way.path.concat();
    assert_eq!([0, 2].map(path), ["021", "120"]);
    assert_eq!(plan.flows[1], bystander);
}

#[test]
fn stranded_flow_passes_the_threshold_before_it_is_dropped() {
    let flows = [flow(0, (0, 1), 3_500), flow(1, (0, 1), 3_200), flow(2, (2, 1), 3_500)];
    let mut planner = shortest(network(3, &TRIANGLE), &flows);
    let outcome = planner.rebalance(HALF, &[link(0, 1)]).unwrap();
    assert_eq!([outcome.moved, outcome.dropped], [["f0"], ["f1"]]);
    assert_eq!(outcome.congested, [link(2, 1)]);
    assert!(planner.plan().flows[1].reason.as_ref().unwrap().contains("from 0 to 1 failed"));
}

#[test]
fn replicated_flow_survives_with_the_replicas_that_fit() {
    for (other, replicas) in [(2_000, 2), (3_500, 1)] {
        let flows =
            [Demand { replicas: Some(2), ..flow(0, (0, 1), 3_500) }, flow(1, (0, 2), other)];
        let mut planner = shortest(network(3, &TRIANGLE), &flows);
        let outcome = planner.rebalance(None, &[link(0, 1)]).unwrap();
        let promise = planner.plan().flows.remove(0).promise.unwrap();
        assert_eq!(1 + promise.replica_paths.len(), replicas);
        assert_eq!(outcome.degraded.len(), 2 - replicas);
        assert!(planner.plan().flows[0].demand.is_served(), "or it could not move without a gap");
    }
}

#[test]
fn bad_request_is_an_error_and_changes_nothing() {
    let mut planner = shortest(network(3, &[(0, 1), (1, 2)]), &[flow(0, (0, 1), 500)]);
    let before = planner.plan();
    for unknown in [link(0, 2), link(0, 0), link(0, 9)] {
        assert!(planner.rebalance(None, &[link(0, 1), unknown]).is_err());
    }
    assert!(planner.rebalance(Some(Share(1_000_001)), &[]).is_err());
    assert_eq!(planner.plan(), before);
}
