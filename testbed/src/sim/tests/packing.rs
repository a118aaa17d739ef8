//! The same traffic with and without packing. `packed.rs` proves each promise with it.

use proptest::prelude::*;

use super::*;

/// Each packet's flow and number, and when it left its egress.
fn deliveries(simulation: &Simulation) -> Vec<(usize, u64, Nanos)> {
    let all = simulation.deliveries.iter().map(|(tag, left)| (tag.flow, tag.sequence, *left));
    let mut all = Vec::from_iter(all);
    all.sort_by_key(|it| it.0);
    all
}

/// By port: the counts of packets, and then those that shared frames.
fn counts(simulation: &Simulation) -> (Vec<([u64; 5], u64)>, u64) {
    let routers = simulation.routers.iter().flatten();
    let ports =
        routers.flat_map(|it| it.config.port_ids().map(|port| it.engine.port_traffic(port)));
    let (mut counts, mut packed) = (Vec::new(), 0);
    for (it, drops) in ports {
        counts.push(([it.received, it.sent, it.late, it.missed, it.cyclic_bytes], drops.total()));
        packed += it.packed_sent;
    }
    (counts, packed)
}

#[test]
fn packing_changes_no_order_no_cycle_and_no_count() {
    let packed = std::cell::Cell::new(0);
    proptest!(seeded(40), |(seed: u64)| {
        let plain = networks::random(seed, 100);
        let packing = Scenario { pack: true, ..networks::random(seed, 100) };
        let (before, after) = (simulated(&plain), simulated(&packing));
        prop_assert_eq!(after.violations, Violations::default());
        prop_assert_eq!(counts(&before), (counts(&after).0, 0));
        packed.set(packed.get() + counts(&after).1);
        let (before, after) = (deliveries(&before), deliveries(&after));
        prop_assert_eq!(before.len(), after.len());
        for (before, after) in before.into_iter().zip(after) {
            prop_assert_eq!((before.0, before.1), (after.0, after.1));
            prop_assert!(before.2.0.abs_diff(after.2.0) < plain.cycle.0);
        }
    });
    assert!(packed.get() > 50_000, "only {} packets shared frames", packed.get());
}
