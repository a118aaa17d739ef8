//! A driver for the tests of single stages.

use ldn_api::config::Config;
use ldn_api::net::PortId;
use ldn_api::source::Source;

use super::{Frame, HeapFrame, Io};

/// An edge port with label 1, and a core port with label 2. A cycle is 12,500 bytes of each.
pub fn config(more: &str) -> Config {
    let text = "version = 1\nname = 'r'\ncycle = '100us'\npoll.queue_frames = 65536\nport = [\
        { name = 'edge', role = 'edge', rate = '1Gbps', share = '80%', routed_share = '0' },\
        { name = 'core', role = 'core', rate = '1Gbps' }]\n";
    Config::parse(&Source::new("test", &format!("{text}{more}"))).unwrap()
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
