//! Labels, probes, packed frames and IP headers, as a sequence of frames for one engine.

use std::sync::LazyLock;

use ldn_api::admission::Ledger;
use ldn_api::config::Config;
use ldn_api::net::{Mac, PortId};
use ldn_api::source::Source;
use ldn_api::units::Nanos;
use ldn_engine::{Class, Engine, FlowId, HeapFrame, Interface, Io, Shaper, inspect};

static CONFIG: LazyLock<Config> = LazyLock::new(|| {
    let text = r#"
        version = 1
        name = "r"
        cycle = "100us"
        backlog = "2ms"
        clock.mode = "tai"
        poll.queue_frames = 64
        port = [
            { name = "edge", role = "edge", rate = "1Gbps" },
            { name = "learned", role = "core", rate = "1Gbps" },
            { name = "manual", role = "core", rate = "1Gbps", mapping = 2, pack = true },
            { name = "tc", role = "core", rate = "1Gbps", tcqf = { field = "tc", tags = [1, 2, 3], arrival = "0" } },
            { name = "dscp", role = "core", rate = "1Gbps", tcqf = { field = "dscp", tags = [3, 7, 11], arrival = "0" } },
        ]
        route = [{ prefix = "0.0.0.0/0", port = "edge", mac = "02:00:00:00:00:09" }, { prefix = "::/0", port = "manual" }, { prefix = "8000::/1", port = "dscp", mac = "02:00:00:00:00:09" }]
        flow = [{ name = "f", destination = "::/0", rate = "9Mbps", max_packet = "200B", min_packet = "40B", path = [3, 1] }]
    "#;
    let mut config = Config::parse(&Source::new("fuzz", text)).expect("the configuration is valid");
    config.clock.origin = Some(Nanos(0));
    config
});

/// The frames that the engine holds.
struct Held(usize);

impl Io for Held {
    type Frame = HeapFrame;

    fn allocate(&mut self, length: usize) -> Option<HeapFrame> {
        self.0 += 1;
        Some(HeapFrame::new(&vec![0; length]))
    }

    fn release(&mut self, _: HeapFrame) {
        self.0 -= 1;
    }

    fn send(&mut self, _: PortId, frame: HeapFrame) -> Result<(), HeapFrame> {
        self.release(frame);
        Ok(())
    }
}

/// Each record is a byte for the port and the class, one for a pause, one for a number of
/// repeats and one for a length, and then the frame from its EtherType on.
pub fn frames(mut data: &[u8]) {
    let (mut engine, mut held, mut now) = (Engine::new(&CONFIG, 1, Nanos(0)), Held(0), Nanos(0));
    for port in CONFIG.port_ids() {
        engine.set_interface(&mut held, port, Some(Interface { mac: Mac([2; 6]), mtu: 200 }));
    }
    let grant = Ledger::new(&CONFIG).admit(&CONFIG, &CONFIG.flows[0], None).expect("the flow fits");
    engine.add_flow(Shaper::new(FlowId(0), &CONFIG.flows[0], &grant));
    while let Some((&[way, pause, repeats, length], rest)) = data.split_first_chunk() {
        let frame;
        (frame, data) = rest.split_at(rest.len().min(length.into()));
        let class = [Class::Core, Class::Flow(FlowId(0)), Class::BestEffort, Class::NetworkControl]
            [usize::from(way / 5 % 4)];
        for _ in 0..=repeats % 32 {
            let arrived = now;
            now = now + Nanos(u64::from(pause).pow(3));
            engine.advance(now);
            held.0 += 1;
            let whole = [&[2; 12], frame].concat();
            inspect::holds_match(&whole, &CONFIG.flows[0].matches);
            engine.receive(&mut held, PortId(way % 5), class, arrived, HeapFrame::new(&whole));
            engine.transmit(&mut held);
        }
        assert!(
            engine.next_wake().is_none_or(|wake| wake > now),
            "the poll loop would never sleep"
        );
        assert_eq!(held.0, engine.queued());
        let _ = (engine.link_report(PortId(way % 5)), engine.clock_report());
    }
}
