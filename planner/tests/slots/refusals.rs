//! What is said of flows that do not fit, and of stored plans that do not hold.

use ldn_planner::plan::Promise;
use ldn_planner::{Planner, cause};

use crate::{ALGORITHMS, HEADER, admit, alike, line, planned, planner};

#[test]
fn a_refusal_names_what_was_short_and_by_how_much() {
    let network = line("100us")
        .replace("'r3'\nname = 'e'\nrate = '1Gbps'", "'r3'\nname = 'e'\nrate = '200Mbps'");
    let cases = [
        (
            "r0,r2,1ms,100B,350us",
            "the best possible is 400us, 50us more: 100us waiting for a slot, 200us on the links and 100us for the last cycle",
        ),
        (
            "r0,r2,1ms,1500B,2ms",
            "the link from r0 to r1 is full: the flow needs 1,550 bytes in one cycle of 9, and 362 of 5,000 are free, 1,188 too few",
        ),
        (
            "r0,r2,1ms,1500B,500us",
            "one cycle in 9 would carry it, but after 200us on the links and the last cycle, its deadline leaves 200us to wait for a slot",
        ),
        (
            "r2,r3,1ms,1500B,2ms",
            "the edge port e of r3 is full: the flow needs 1,542 bytes in one cycle of 9, and 1,000 of 1,000 are free, 542 too few",
        ),
    ];
    for algorithm in ALGORITHMS {
        let mut planner = planner(&network);
        admit(
            &mut planner,
            &(HEADER.to_owned() + &alike("f", 3, "r0,r1,1ms,1500B,300us")),
            algorithm,
        );
        for (index, (cells, expected)) in cases.into_iter().enumerate() {
            let plan = admit(&mut planner, &format!("{HEADER}g{index},{cells}"), algorithm);
            let reason = plan.flows.last().unwrap().reason.as_ref().unwrap();
            assert!(reason.ends_with(expected), "{algorithm:?}: {reason}");
            assert!(
                !cause(reason).contains("00us "),
                "the report groups flows by {}",
                cause(reason)
            );
        }
    }
}

#[test]
fn a_stored_plan_with_a_false_slot_is_refused() {
    let plan = planned(&line("100us"), &alike("f", 4, "r0,r2,1ms,1500B,1500us"));
    type Edit = fn(&mut Promise);
    let edits: [(Edit, &str); 11] = [
        (|it| it.every = Some(0), "every is 0"),
        (|it| it.every = Some(7), "every is 7"),
        (|it| it.every = Some(65_545), "every is 65545"),
        (|it| it.every = Some(12), "it reserves 1 packets a cycle and needs 2"),
        (|it| (it.every, it.per_cycle) = (Some(18), 2), "too few for its deadline"),
        (|it| it.every = None, "it has no \"every\""),
        (|it| it.slot = Some(9), "slot is 9"),
        (|it| it.slot = Some(0), "flow \"f3\": the link from r0 to r1 is full"),
        (|it| it.shifts = Some(vec![1, 2]), "its shifts are [1, 2], and its links have [1, 1]"),
        (|it| it.shifts = Some(vec![1]), "its shifts are [1]"),
        (|it| it.shifts = None, "it has no \"shifts\""),
    ];
    for (edit, expected) in edits {
        let mut plan = plan.clone();
        plan.flows.iter_mut().for_each(|flow| edit(flow.promise.as_mut().unwrap()));
        let error = Planner::resume(plan).unwrap_err();
        assert!(error.contains(expected) && error.ends_with("plan again"), "{error}");
    }
    let mut unaligned = plan;
    unaligned.network.aligned = false;
    assert!(Planner::resume(unaligned).unwrap_err().contains("on aligned cycles"));
}
