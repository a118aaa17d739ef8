//! Scripts for `tc`: a bottleneck's rate limit, and plain Linux's queues in front of it.

use ldn_api::units::{Bytes, Nanos, Rate};

use crate::scenario::{Class, Contestant, Flow, Link, LinkId, NodeId, Scenario};

/// The bytes of preamble, checksum and gap that tc adds to each frame, as a wire would.
const OVERHEAD: u64 = 24;
/// The time that a rate limiter may make up after its timer fires late.
const LIMITER_SLACK: Nanos = Nanos(200_000);
/// The packets that a plain queue holds: Linux's default.
const QUEUE: u64 = 1_000;

/// A link's rate, and what may leave at once so that it is kept up.
fn whole(link: &Link) -> (Rate, Bytes) {
    let frames = Bytes(2 * (u64::from(link.mtu) + 14 + OVERHEAD));
    (link.rate, link.rate.bytes_in(LIMITER_SLACK).max(frames))
}

pub fn limiter(link: &Link, interface: &str) -> String {
    let ((Rate(rate), Bytes(burst)), limit) = (whole(link), QUEUE * u64::from(link.mtu));
    format!(
        "qdisc add dev {interface} root tbf rate {rate}bit burst {burst} overhead {OVERHEAD} limit {limit}\n"
    )
}

/// The script for one port's HTB, whose root is class 1, and whose class 2 takes all other traffic.
struct Htb<'a> {
    scenario: &'a Scenario,
    device: String,
    script: String,
}

impl<'a> Htb<'a> {
    fn new(scenario: &'a Scenario, node: NodeId, id: LinkId) -> Self {
        let (link, device) = (&scenario.links[id], format!("dev {}", scenario.interface(node, id)));
        let root = Self::limits(whole(link), whole(link));
        let script = format!(
            "qdisc add {device} root handle 1: htb default 2\nclass add {device} parent 1: classid 1:1 htb {root}\n"
        );
        Self { scenario, device, script }
    }

    /// Each is a rate and a burst.
    fn limits(own: (Rate, Bytes), ceiling: (Rate, Bytes)) -> String {
        let [(Rate(rate), Bytes(burst)), (Rate(ceiling), Bytes(cburst))] = [own, ceiling];
        format!(
            "rate {rate}bit burst {burst} ceil {ceiling}bit cburst {cburst} overhead {OVERHEAD} quantum 1514"
        )
    }

    fn class(&mut self, id: usize, limits: &str, priority: u32, queue: u64) {
        let device = &self.device;
        self.script += &format!(
            "class add {device} parent 1:1 classid 1:{id:x} htb {limits} prio {priority}\n\
             qdisc add {device} parent 1:{id:x} pfifo limit {queue}\n"
        );
    }

    fn filter(&mut self, flow: &Flow, class: usize) {
        let (protocol, field, order) = if flow.ipv6 { ("ipv6", "ip6", 2) } else { ("ip", "ip", 1) };
        let (address, port) = (self.scenario.host_address(flow.to, flow.ipv6), flow.port);
        self.script += &format!(
            "filter add {} parent 1: protocol {protocol} prio {order} u32 match {field} dst {address} match {field} dport {port} 0xffff flowid 1:{class:x}\n",
            self.device
        );
    }

    /// One class for all the flows that LDN would admit.
    fn strict_priority(mut self, link: &Link) -> String {
        // Both classes only borrow, and the lender serves the lower `prio` first.
        let (Rate(ceiling), Bytes(burst)) = whole(link);
        let limits =
            format!("rate 8kbit ceil {ceiling}bit cburst {burst} overhead {OVERHEAD} quantum 1514");
        self.class(2, &limits, 1, QUEUE);
        self.class(3, &limits, 0, QUEUE);
        for flow in self.scenario.flows.iter().filter(|flow| flow.class != Class::BestEffort) {
            self.filter(flow, 3);
        }
        self.script
    }

    fn class_for_each_flow(mut self, node: NodeId, id: LinkId) -> String {
        let (link, classes) = (&self.scenario.links[id], self.scenario.htb_classes(node, id));
        // HTB sends while it has any credit, so a burst of one frame still makes up for a late timer.
        let bucket = |rate: Rate, frame: Bytes| (rate, rate.bytes_in(LIMITER_SLACK).max(frame));
        let taken: u64 = classes.iter().map(|class| class.rate.0).sum();
        let rest = Rate(link.rate.0.saturating_sub(taken).max(link.rate.0 / 100));
        let rest = bucket(rest, Bytes(link.mtu.into()));
        self.class(2, &Self::limits(rest, rest), 7, QUEUE);
        for (id, class) in (3..).zip(classes) {
            let (flow, own) = (&self.scenario.flows[class.flow], bucket(class.rate, class.frame));
            let limits = Self::limits(own, if class.borrows { whole(link) } else { own });
            // The smoothest flows go first.
            self.class(id, &limits, flow.burst.ilog2().min(6), QUEUE + flow.burst);
            self.filter(flow, id);
        }
        self.script
    }
}

/// What a contestant has on a node's port towards a bottleneck.
pub fn in_front(scenario: &Scenario, node: NodeId, link: LinkId, contestant: Contestant) -> String {
    let htb = Htb::new(scenario, node, link);
    match contestant {
        Contestant::Priority => htb.strict_priority(&scenario.links[link]),
        Contestant::Htb => htb.class_for_each_flow(node, link),
        _ => String::new(),
    }
}
