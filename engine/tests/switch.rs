//! Several routers' core ports on one switch, in virtual time.

use std::collections::VecDeque;

use ldn_api::config::Config;
use ldn_api::control::MappingState::{self, Learned, Refused, Waiting};
use ldn_api::counters::DropReason;
use ldn_api::net::{Mac, PortId};
use ldn_api::source::Source;
use ldn_api::units::Nanos;
use ldn_engine::{Class, Engine, Event, Frame, HeapFrame, Interface, Io, LinkReport};
use proptest::prelude::*;

const MS: u64 = 1_000_000;
const PORT: PortId = PortId(0);

#[derive(Default)]
struct Wires {
    sent: Vec<(PortId, HeapFrame)>,
    log: Vec<Event>,
}

impl Io for Wires {
    type Frame = HeapFrame;

    fn allocate(&mut self, length: usize) -> Option<HeapFrame> {
        Some(HeapFrame::new(&vec![0; length]))
    }

    fn release(&mut self, _: HeapFrame) {}

    fn send(&mut self, port: PortId, frame: HeapFrame) -> Result<(), HeapFrame> {
        self.sent.push((port, frame));
        Ok(())
    }

    fn report(&mut self, event: Event) {
        self.log.push(event);
    }
}

struct Router {
    engine: Engine<HeapFrame>,
    io: Wires,
    ports: u8,
}

/// It gives every frame to every other port, or with `has_loop` to the sender's too.
#[derive(Default)]
struct Switch {
    routers: [Option<Router>; 4],
    in_flight: VecDeque<(u64, (usize, PortId), Vec<u8>)>,
    now: u64,
    delay: u64,
    has_loop: bool,
    seed: u64,
}

fn mac(router: usize, port: u8) -> Mac {
    Mac([2, 0, 0, 0, router as u8, port])
}

impl Switch {
    /// Routers 0 and 1, which have learned their mappings.
    fn with_pair(seed: u64) -> Self {
        let mut switch = Self { seed, delay: 5_000, ..Self::default() };
        (0..2).for_each(|router| switch.start(router));
        switch.run(6_000);
        switch
    }

    /// The same, a while after router 2 has come.
    fn with_third(seed: u64) -> Self {
        let mut switch = Self::with_pair(seed);
        switch.start(2);
        switch.run(1_000 + seed % 10);
        switch
    }

    fn start(&mut self, router: usize) {
        self.start_with(router, "200us", 1);
    }

    fn start_with(&mut self, router: usize, cycle: &str, ports: u8) {
        let mut text = format!("version = 1\nname = 'r{router}'\ncycle = '{cycle}'\n");
        text.extend(
            (0..ports).map(|n| format!("[[port]]\nname = 'p{n}'\nrole = 'core'\nrate = '1Gbps'\n")),
        );
        let config = Config::parse(&Source::new("test", &text)).unwrap();
        self.seed = self.seed.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        let (mut engine, mut io) =
            (Engine::new(&config, self.seed, Nanos(self.now)), Wires::default());
        for port in config.port_ids() {
            engine.set_interface(
                &mut io,
                port,
                Some(Interface { mac: mac(router, port.0), mtu: 1_500 }),
            );
        }
        self.routers[router] = Some(Router { engine, io, ports });
    }

    fn run(&mut self, milliseconds: u64) {
        let end = self.now + milliseconds * MS;
        while self.now < end {
            let wakes =
                self.routers.iter().flatten().filter_map(|it| Some(it.engine.next_wake()?.0));
            self.now = wakes.chain(self.in_flight.front().map(|it| it.0)).fold(end, u64::min);
            let arrival = self.in_flight.pop_front_if(|it| it.0 <= self.now);
            for (index, router) in self.routers.iter_mut().enumerate() {
                let Some(Router { engine, io, ports }) = router else { continue };
                engine.advance(Nanos(self.now));
                for port in (0..*ports).map(PortId) {
                    if let Some((_, from, bytes)) = &arrival
                        && (self.has_loop || *from != (index, port))
                    {
                        engine.receive(
                            io,
                            port,
                            Class::Core,
                            Nanos(self.now),
                            HeapFrame::new(bytes),
                        );
                    }
                }
                engine.transmit(io);
                for (port, frame) in io.sent.drain(..) {
                    self.in_flight.push_back((
                        self.now + self.delay,
                        (index, port),
                        frame.bytes().into(),
                    ));
                }
            }
        }
    }

    fn router(&mut self, router: usize) -> &mut Router {
        self.routers[router].as_mut().unwrap()
    }

    fn link(&mut self, router: usize) -> LinkReport {
        self.router(router).engine.link_report(PORT).unwrap()
    }

    /// The neighbour, if the router works with it.
    fn partner(&mut self, router: usize) -> Option<usize> {
        let link = self.link(router);
        link.offset.and(link.mac).map(|mac| mac.0[4].into())
    }

    fn states<const N: usize>(&mut self, routers: [usize; N]) -> [MappingState; N] {
        routers.map(|router| self.link(router).state)
    }

    fn strangers(&mut self, router: usize) -> Vec<String> {
        self.link(router).strangers.iter().flatten().map(|it| it.name.to_string()).collect()
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 64, rng_seed: prop::test_runner::RngSeed::Fixed(1), failure_persistence: None, max_shrink_iters: 0, ..ProptestConfig::default() })]

    #[test]
    fn a_third_router_is_refused_and_named_once_and_the_first_mapping_is_kept(seed: u64) {
        let mut switch = Switch::with_pair(seed);
        let before = [0, 1].map(|router| switch.link(router).offset);
        (0..2).for_each(|router| switch.router(router).io.log.clear());
        switch.start(2);
        switch.run(10_000);
        prop_assert_eq!([0, 1].map(|router| switch.link(router).offset), before);
        prop_assert_eq!(switch.states([0, 1, 2]), [Learned, Learned, Refused]);
        prop_assert_eq!([0, 1].map(|router| switch.strangers(router)), [["r2"]; 2]);
        prop_assert_eq!((switch.partner(2), switch.strangers(2).len()), (None, 1));
        switch.routers[2] = None;
        switch.run(300);
        for router in 0..2 {
            let log = &switch.router(router).io.log;
            prop_assert!(matches!(log[..], [Event::StrangerRefused { .. }, Event::StrangerGone { .. }]), "{log:?}");
            prop_assert!(switch.strangers(router).is_empty());
        }
    }

    #[test]
    fn of_three_that_start_together_two_pair_up(seed: u64, delay in prop::sample::select(&[5_000, 10 * MS, 100 * MS])) {
        let mut switch = Switch { seed, delay, ..Switch::default() };
        for router in 0..3 {
            switch.start(router);
            switch.run(seed >> (8 * router) & 7);
        }
        switch.run(8_000);
        let states = switch.states([0, 1, 2]);
        let out = states.iter().position(|&state| state == Refused);
        prop_assert!(out.is_some(), "{states:?}");
        let [a, b] = [1, 2].map(|step| (out.unwrap() + step) % 3);
        prop_assert_eq!((switch.partner(a), switch.partner(b)), (Some(b), Some(a)));
        prop_assert_eq!(switch.states([a, b]), [Learned; 2]);
    }

    #[test]
    fn a_neighbour_that_restarts_gets_its_place_back(seed: u64, away in prop::sample::select(&[0, 100, 260, 400, 5_000])) {
        let mut switch = Switch::with_third(seed);
        switch.routers[1] = None;
        switch.run(away);
        switch.start(1);
        switch.run(350);
        prop_assert_eq!([0, 1, 2].map(|router| switch.partner(router)), [Some(1), Some(0), None]);
        switch.run(3_000);
        prop_assert_eq!(switch.states([0, 1, 2]), [Learned, Learned, Refused]);
    }

    #[test]
    fn the_third_takes_the_place_of_a_neighbour_that_has_gone_and_in_the_end_keeps_it(seed: u64) {
        let mut switch = Switch::with_third(seed);
        switch.routers[1] = None;
        switch.run(320);
        prop_assert_eq!([0, 2].map(|router| switch.partner(router)), [Some(2), Some(0)]);
        switch.run(61_000);
        prop_assert!(switch.strangers(0).is_empty() && switch.strangers(2).is_empty());
        switch.start(1);
        switch.run(1_000);
        prop_assert_eq!(switch.states([0, 1, 2]), [Learned, Refused, Learned]);
    }
}

#[test]
fn on_a_wire_a_restart_or_a_replacement_is_taken_from_its_first_probe() {
    for (next, away) in [(1, 0), (2, 260)] {
        let mut switch = Switch::with_pair(1);
        switch.routers[1] = None;
        switch.run(away);
        switch.router(0).io.log.clear();
        switch.start(next);
        switch.run(1);
        assert_eq!(switch.partner(0), Some(next));
        assert!(matches!(switch.router(0).io.log[0], Event::NeighbourFound { .. }));
    }
}

#[test]
fn a_strangers_labelled_packets_are_dropped_and_the_neighbours_are_not() {
    let mut switch = Switch::with_third(1);
    let now = Nanos(switch.now);
    let cycle = switch.router(1).engine.position(now).0 as u32 & 0xffff;
    let Router { engine, io, .. } = switch.router(0);
    for class in 0..4 {
        let top = (0xf000_0040 | cycle << 12 | class << 10).to_be_bytes();
        for from in [1, 2, 2] {
            let frame = [
                &mac(0, 0).0[..],
                &mac(from, 0).0,
                &[0x88, 0x47],
                &top,
                &[0xe0, 0, 0x10, 0xff],
                &[0; 60],
            ];
            engine.receive(io, PORT, Class::Core, now, HeapFrame::new(&frame.concat()));
        }
    }
    let (traffic, drops) = engine.port_traffic(PORT);
    assert_eq!((traffic.received, drops.get(DropReason::Stranger)), (12, 8));
    assert!(traffic.queued > 0);
}

#[test]
fn a_router_with_another_cycle_does_not_keep_a_fit_one_out() {
    let mut switch = Switch { seed: 1, delay: 5_000, ..Switch::default() };
    switch.start(0);
    switch.start_with(2, "500us", 1);
    switch.run(2_000);
    assert!(matches!(switch.router(0).io.log[..], [Event::NeighbourRefused { .. }]));
    switch.start(1);
    switch.run(2_000);
    assert_eq!(switch.states([0, 1, 2]), [Learned, Learned, Refused]);
}

#[test]
fn a_port_that_hears_itself_says_so_and_still_takes_a_neighbour() {
    let mut switch = Switch { seed: 1, delay: 5_000, has_loop: true, ..Switch::default() };
    switch.start(0);
    switch.run(1_000);
    assert!(switch.link(0).state == Waiting && switch.link(0).strangers[0].unwrap().is_own);
    switch.start(1);
    switch.run(2_000);
    assert_eq!((switch.states([0, 1]), switch.strangers(0)), ([Learned; 2], vec!["r0".into()]));
}

#[test]
fn two_ports_of_one_router_are_neighbours_only_until_another_router_comes() {
    let mut switch = Switch { seed: 1, delay: 5_000, ..Switch::default() };
    switch.start_with(0, "200us", 2);
    switch.run(1_000);
    assert_eq!((switch.link(0).state, switch.partner(0)), (Learned, Some(0)));
    switch.start(1);
    switch.run(100);
    assert_eq!((switch.partner(0), switch.partner(1)), (Some(1), Some(0)));
    assert!(switch.link(0).strangers[0].unwrap().is_own && switch.strangers(1) == ["r0"]);
}
