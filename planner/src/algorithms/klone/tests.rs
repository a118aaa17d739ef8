use fastrand::Rng;
use ldn_api::units::Rate;

use super::*;
use crate::studies::synthetic::{flow, ideal, network, planned, random_ends, random_network};
use crate::{Algorithm, Demand, Planner};

const MS: Nanos = Nanos(1_000_000);

#[test]
fn papers_example_goes_from_six_to_five() {
    let [a, b, c, d, e, f, g, h] = std::array::from_fn(|id| id);
    let mut example = network(8, &[(a, d), (d, f), (a, e), (b, e), (c, e), (e, f), (e, g), (e, h)]);
    for link in &mut example.links {
        (link.back, link.delay) = (None, Some(if link.to == d { MS * 2 } else { MS }));
    }
    // A flow has 4 packets in a cycle, which take a router 1 ms. The paper charges no destination.
    example.nodes[..=e].iter_mut().for_each(|node| node.packets_per_second = Some(4_000));
    let empty = Planner::new(example, ideal(MS * 4, Rate(100_000_000_000))).unwrap();
    let flows = [flow(0, (a, f), 100), flow(1, (b, g), 100), flow(2, (c, h), 100)];
    let delays = |algorithm| {
        let Planner { model, load, entries, .. } = planned(&empty, &flows, algorithm, None);
        let delays = entries.iter().flatten().map(|entry| {
            delay(&model, &load, &entry.request, entry.route.as_ref().unwrap()) / MS.0 as f64
        });
        delays.map(|it| (it * 100.0).round() / 100.0).collect::<Vec<_>>()
    };
    assert_eq!(delays(Algorithm::Spf), [6.0; 3]);
    assert_eq!(delays(Algorithm::Klone), [5.0; 3]);
}

#[test]
fn crowded_plan_keeps_every_promise() {
    for seed in 0..20 {
        let rng = &mut Rng::with_seed(seed);
        let mut network = random_network(rng, 10, 0.3);
        network.nodes.iter_mut().for_each(|node| node.packets_per_second = Some(30_000));
        let demand = |number| Demand {
            replicas: Some(rng.u8(1..=2)),
            deadline: Some(MS * rng.u64(6..14)),
            ..flow(number, random_ends(rng, 10), rng.u64(200..1_000))
        };
        let flows: Vec<_> = (0..100).map(demand).collect();
        let empty = Planner::new(network, ideal(MS, Rate(40_000_000))).unwrap();
        let planner = planned(&empty, &flows, Algorithm::Klone, None);
        let plan = planner.plan();
        assert!((Rate(1)..plan.offered_rate_bps).contains(&plan.accepted_rate_bps));
        assert_eq!(Planner::resume(plan).unwrap().load.used, planner.load.used);
    }
}
