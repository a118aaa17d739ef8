//! Packets for hosts whose Ethernet addresses are not known yet.

use std::sync::Arc;

use ldn_engine::{RouteChange, Routes};

use super::*;

const MS: u64 = 1_000_000;

fn router() -> Router {
    Router::with(&CONFIG.replace(r#", mac = "02:00:00:00:00:09""#, ""))
}

/// A routed packet from the neighbour for a host on the edge port, told apart by its size.
fn give(router: &mut Router, host: u8, size: usize) {
    let top = 0xf000_0140 | ((router.now / T) as u32 & 0xffff) << 12;
    let stack = [&[0; 12][..], &[0x88, 0x47], &top.to_be_bytes()].concat();
    router.give(IN, Class::Core, &[stack, packet([198, 18, 0, host], 64, size)].concat());
}

fn answer(router: &mut Router, host: u8) {
    let mut routes = Routes::configured(
        &Config::parse(&Source::new("", &CONFIG.replace("02:00:00:00:00:09", "00:00:00:00:00:00")))
            .unwrap(),
    );
    routes.apply(&RouteChange::Neighbour(
        EDGE,
        [198, 18, 0, host].into(),
        Some(Mac([2, 0, 0, 0, 0, host])),
    ));
    router.engine.set_routes(Arc::new(routes));
}

#[test]
fn packets_wait_for_an_answer_and_then_leave_in_order_and_marked() {
    let mut router = router();
    for size in 100..110 {
        give(&mut router, 5, size);
        router.run_to(router.now + MS);
    }
    assert_eq!(
        router.io.troubles[0],
        Trouble::Unresolved { port: EDGE, address: [198, 18, 0, 5].into() }
    );
    assert_eq!((router.take_sent().len(), router.engine.queued()), (0, 10));
    answer(&mut router, 5);
    give(&mut router, 5, 110);
    router.run_to(router.now + MS);
    let sent: Vec<_> =
        router.take_sent().iter().map(|frame| (frame[5], frame.len() - 14)).collect();
    assert_eq!(sent, Vec::from_iter((100..=110).map(|size| (5, size))));
    assert_eq!((router.engine.port_traffic(EDGE).0.late, router.engine.queued()), (10, 0));
}

#[test]
fn a_dead_host_holds_few_frames_briefly_and_keeps_no_room_from_a_live_one() {
    let mut router = router();
    let mut most = 0;
    for step in 0..3_000 {
        (0..10).for_each(|_| give(&mut router, 9, 100));
        match step {
            1_000 => give(&mut router, 5, 100),
            1_100 => answer(&mut router, 5),
            2_001.. => assert_eq!(router.engine.queued(), 0, "it has given up until it asks again"),
            _ => {}
        }
        router.run_to(router.now + T);
        most = most.max(router.engine.queued());
    }
    assert_eq!((most, router.take_sent().len()), (513, 1));
    assert_eq!(router.dropped(DropReason::NoNeighbour), 30_000);
}
