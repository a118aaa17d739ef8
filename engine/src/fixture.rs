//! What the tests of single stages share.

use ldn_api::config::Config;
use ldn_api::net::{Mac, PortId};
use ldn_api::source::Source;

use crate::driver::{Frame, HeapFrame, Io};
use crate::facts::{Now, Peer};
use crate::ways::{Interface, Packet, Ways};

pub const T: i64 = 100_000;
pub const EDGE: PortId = PortId(0);
pub const CORE: PortId = PortId(1);

/// An edge port with label 1, and a core port with label 2. A cycle is 12,500 bytes of each.
pub fn config(more: &str) -> Config {
    let text = "version = 1\nname = 'r'\ncycle = '100us'\npoll.queue_frames = 65536\nport = [\
        { name = 'edge', role = 'edge', rate = '1Gbps', share = '80%', routed_share = '0' },\
        { name = 'core', role = 'core', rate = '1Gbps' }]\n";
    Config::parse(&Source::new("test", &format!("{text}{more}"))).unwrap()
}

/// Both ports are up. The neighbour's cycle x joins our x + 2.
pub fn ways() -> Ways {
    let peer = Peer { mac: Some(Mac([4; 6])), offset: Some(2), ..Peer::default() };
    let mut ways = Ways::new(&config(""), 0, |_| peer);
    for port in [EDGE, CORE] {
        ways.set_interface(port, Some(Interface { mac: Mac([2; 6]), mtu: 1_500 }));
    }
    ways
}

/// An IP packet of 100 bytes, below these labels.
pub fn frame(labels: &[u32]) -> HeapFrame {
    let mut bytes =
        [&[0; 12][..], if labels.is_empty() { &[8, 0] } else { &[0x88, 0x47] }].concat();
    bytes.extend(labels.iter().flat_map(|it| it.to_be_bytes()));
    let ip = etherparse::PacketBuilder::ipv4([198, 18, 0, 2], [198, 18, 1, 2], 64);
    ip.udp(9, 9).write(&mut bytes, &[0; 72]).unwrap();
    HeapFrame::new(&bytes)
}

/// Gives a stage such a frame on the core port in cycle 10. Returns its answer and the new top label.
pub fn give<R>(labels: &[u32], stage: impl FnOnce(&mut Packet<Fake>) -> R) -> (R, u32) {
    let (frame, now, io) = (&mut frame(labels), &Now::new(10 * T, T), &mut Fake::default());
    let answer = stage(&mut Packet { frame, port: CORE, time: now.time, now, ways: &ways(), io });
    (answer, u32::from_be_bytes(*frame.bytes()[14..].first_chunk().unwrap()))
}

/// The first bytes of the frames that were sent, each with the `time` as it was then.
#[derive(Default)]
pub struct Fake {
    pub time: i64,
    pub sent: Vec<([u8; 6], i64)>,
}

impl Io for Fake {
    type Frame = HeapFrame;

    fn allocate(&mut self, _: usize) -> Option<HeapFrame> {
        None
    }

    fn release(&mut self, _: HeapFrame) {}

    fn send(&mut self, _: PortId, frame: HeapFrame) -> Result<(), HeapFrame> {
        self.sent.push((*frame.bytes().first_chunk().unwrap(), self.time));
        Ok(())
    }
}
