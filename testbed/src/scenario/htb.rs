//! The best that plain Linux offers at a bottleneck: an HTB class for each admitted flow.
//!
//! The classes' rates together stay within the link, and a bursty flow's class does not borrow. So
//! a burst waits in its own class, and the link's queue holds at most a few frames of each.

use ldn_api::bounds::packet_wire_bytes;
use ldn_api::units::{Bytes, Rate};

use super::{Class, Flow, LinkId, NodeId, Scenario};

/// A class has this many tenths of its flow's rate on the wire, so that its bursts drain.
const HEADROOM: u64 = 25;
/// The tenths of a link that headroom may fill. Other traffic gets the rest.
const FILL: u64 = 9;
/// The largest burst, in packets, of a flow whose class may borrow.
const SMOOTH: u64 = 4;

#[derive(Clone, Copy, Debug)]
pub struct HtbClass {
    /// A position in [`Scenario::flows`].
    pub flow: usize,
    /// Both as on the wire.
    pub rate: Rate,
    pub frame: Bytes,
    /// Whether it may take what the link has spare, so that a sender can catch up at once.
    pub borrows: bool,
}

impl Scenario {
    /// The classes on a node's port, for the admitted flows that the kernel routes through it.
    pub fn htb_classes(&self, node: NodeId, link: LinkId) -> Vec<HtbClass> {
        let passes = |flow: &Flow| {
            let path = self.shortest_path(flow.from, flow.to, &[]).unwrap_or_default();
            flow.class != Class::BestEffort
                && self.steps(&path).any(|step| (step.0, step.1) == (node, link))
        };
        let class = |(index, flow): (usize, &Flow)| {
            let frame = packet_wire_bytes(flow.packet(flow.payload), 0);
            HtbClass {
                flow: index,
                rate: flow.pace.rate(frame),
                frame,
                borrows: flow.burst <= SMOOTH,
            }
        };
        let mut classes: Vec<_> =
            self.flows.iter().enumerate().filter(|(_, flow)| passes(flow)).map(class).collect();
        let needed: u64 = classes.iter().map(|class| class.rate.0).sum();
        let tenths = (self.links[link].rate.0 * FILL / needed.max(1)).clamp(10, HEADROOM);
        classes.iter_mut().for_each(|class| class.rate.0 = class.rate.0 * tenths / 10);
        classes
    }
}
