//! Both directions of a pair, on links whose directions differ.

use ldn_planner::{Assumptions, Method, Planner, import};
use proptest::prelude::*;

use super::*;

/// A pair from a to z, by b or by c. Each link is slower on the way back, by its delay or else by
/// its receiver's margin. Returns the least and the most latency of each direction.
fn latencies(seed: u64, aligned: bool, keys: &str) -> [[u64; 2]; 2] {
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut text = format!("version = 1\ncycle = '100us'\naligned = {aligned}\n");
    for (name, own) in
        [("a", "margin = '400us'"), ("b", ""), ("c", ""), ("z", "clock_tolerance = '5%'")]
    {
        text += &format!("[[router]]\nname = '{name}'\n{own}\n");
    }
    for (near, far) in [("a", "b"), ("b", "z"), ("a", "c"), ("c", "z")] {
        let there = rng.u64(..300_000);
        // Aligned clocks take half of a difference in the delays for their own error.
        let back = there + if aligned { 0 } else { rng.u64(1_000_000..3_000_000) };
        for (from, to, delay) in [(near, far, there), (far, near, back)] {
            text += &format!(
                "[[link]]\nfrom = '{from}'\nto = '{to}'\nrate = '10Gbps'\ndelay = '{delay}ns'\n"
            );
        }
    }
    let flows = format!(
        "version = 1\n[[flow]]\nname = 'f'\nfrom = 'a'\nto = 'z'\nboth_ways = true\n\
         max_packet = '200B'\nrate = '{}Mbps'\nburst = '{}B'\n{keys}",
        [3, 31, 150][rng.usize(..3)],
        200 * rng.u32(1..5),
    );
    let network = import::network(&Source::new("network", &text)).unwrap().value;
    let demands = import::flows(&Source::new("flows", &flows), &network).unwrap().value;
    let mut planner = Planner::new(network, Assumptions::default()).unwrap();
    planner.admit(demands, Method::default(), &mut |_| true).unwrap();
    let overrides = Overrides { seed: Some(seed), duration: Some(time("20ms")), cycle: None };
    let report = planned::run(planner.plan(), overrides).unwrap();
    assert_eq!(report.violations, Some(Violations::default()));
    assert!(report.routers.iter().all(|router| router.late == 0));
    [0, 1].map(|at| {
        let flow = &report.flows[at];
        assert!(is_perfect(flow), "{:?}", FlowReport { latencies: vec![], ..flow.clone() });
        [flow.latency_ns.min.0, flow.latency_ns.max.0]
    })
}

proptest! {
    #![proptest_config(seeded(8))]

    #[test]
    fn constant_latency_is_the_same_both_ways_to_a_microsecond(seed: u64, aligned: bool, replicas in 1..=2) {
        let [there, back] = latencies(seed, aligned, &format!("replicas = {replicas}\nconstant_latency = true"));
        prop_assert!(there[1].max(back[1]) - there[0].min(back[0]) < 1_000, "{:?}", [there, back]);
    }
}

#[test]
fn without_it_the_same_links_make_the_way_back_slower() {
    for aligned in [false, true] {
        let [there, back] = latencies(1, aligned, "deadline = '20ms'\nmax_jitter = '200us'");
        assert!(back[0] > there[1] + 100_000, "{there:?} {back:?}");
    }
}
