//! A network with nothing missing: what each port can carry, and what each link costs.

// What else the whole crate speaks of: networks, flows and plans as stored, and flows on paths.
pub(crate) mod demand;
pub(crate) mod network;
mod pace;
pub(crate) mod pair;
mod paths;
pub(crate) mod plan;
mod request;
mod reverse;
mod tree;

use std::collections::{HashMap, HashSet};
use std::sync::OnceLock;

use ldn_api::net::LinkLabel;
use ldn_api::source::within;
use ldn_api::units::{Bytes, Nanos, Rate, Share, grouped};
use ldn_api::{bounds, config, limits};
use serde::{Deserialize, Serialize};

use network::{Link, Network, Port};
pub(crate) use pace::Pace;
pub(crate) use paths::{Path, climb, tree_to};
use plan::Way;
pub(crate) use request::{Request, Route, Use, exit_size};
pub(crate) use tree::Tree;

/// The limits of a file and of a flag alike. `docs/files.md` lists them for users.
pub(crate) const MAX_DELAY: Nanos = Nanos(10_000_000_000);
pub(crate) const MAX_RATE: Rate = Rate(100_000_000_000_000);

/// What the command line adds to the files.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Assumptions {
    /// These four take the place of what the file says.
    #[serde(rename = "cycle_ns")]
    pub cycle: Option<Nanos>,
    #[serde(rename = "share_ppm")]
    pub share: Option<Share>,
    #[serde(rename = "clock_tolerance_ppm")]
    pub clock_tolerance: Option<Share>,
    #[serde(rename = "margin_ns")]
    pub margin: Option<Nanos>,
    /// These four count only where the file says nothing.
    #[serde(rename = "link_rate_bps")]
    pub link_rate: Option<Rate>,
    #[serde(rename = "link_delay_ns")]
    pub link_delay: Option<Nanos>,
    #[serde(rename = "edge_rate_bps")]
    pub edge_rate: Option<Rate>,
    #[serde(rename = "deadline_ns")]
    pub deadline: Option<Nanos>,
    /// Bytes added to each packet in place of real framing and labels. Such a plan is a study.
    #[serde(rename = "overhead_bytes")]
    pub overhead: Option<Bytes>,
    /// Whether the routers are taken to be aligned, whatever the file says.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub aligned: bool,
}

/// One router's port: one direction of a link, or an edge port.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Channel {
    pub from: usize,
    /// On an edge port, the same as `from`.
    pub to: usize,
    /// The other direction of the same link.
    pub twin: Option<usize>,
    pub name: Option<String>,
    pub label: LinkLabel,
    pub rate: Rate,
    /// The part of each cycle that the plan may reserve.
    pub share: Share,
    pub routed_share: Share,
    pub mtu: Option<u32>,
    pub delay: Nanos,
    /// τ, if it is known. Otherwise the worst is assumed.
    pub wait: Option<Nanos>,
    /// With aligned cycles, on a link.
    pub shift: Option<u64>,
    /// `l = d + τ + T`, or `shift·T`.
    pub latency: Nanos,
    /// The routing metric: the file's, or else OSPF's 10⁸ over the rate.
    pub weight: f64,
}

/// One router.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Router {
    pub name: String,
    pub margin: Nanos,
    pub hysteresis: Nanos,
    pub clock_tolerance: Share,
    pub packets_per_second: Option<u64>,
    /// Its channels to other routers, and to hosts.
    pub links: Vec<usize>,
    pub exits: Vec<usize>,
    pub(crate) incoming: Vec<usize>,
}

/// What the algorithms work on.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Model {
    pub cycle: Nanos,
    pub aligned: bool,
    pub routers: Vec<Router>,
    pub channels: Vec<Channel>,
    pub(crate) overhead: Option<Bytes>,
    pub(crate) by_name: HashMap<String, usize>,
    /// For each router, the least latency to it from each other, once someone has asked.
    pub(crate) fastest: Vec<OnceLock<Vec<Nanos>>>,
}

impl Model {
    /// Fills in a network, or says what is missing and which flag supplies it.
    pub fn new(network: &Network, given: &Assumptions) -> Result<Self, String> {
        let cycle = given.cycle.or(network.cycle);
        let cycle = cycle.ok_or("the network has no cycle length; give one with --cycle")?;
        check_ranges(cycle, given).map_err(|fault| fault.message)?;
        let routers = network.nodes.iter().map(|node| Router {
            name: node.name.clone(),
            margin: given.margin.or(node.margin).unwrap_or_default(),
            hysteresis: node.hysteresis.unwrap_or(config::default_hysteresis(cycle)),
            clock_tolerance: (given.clock_tolerance.or(node.clock_tolerance))
                .unwrap_or(config::DEFAULT_TOLERANCE),
            packets_per_second: node.packets_per_second,
            links: Vec::new(),
            exits: Vec::new(),
            incoming: Vec::new(),
        });
        let mut model = Self {
            cycle,
            aligned: network.aligned || given.aligned,
            routers: routers.collect(),
            channels: Vec::new(),
            overhead: given.overhead,
            by_name: network.nodes.iter().map(|node| node.name.clone()).zip(0..).collect(),
            fastest: vec![OnceLock::new(); network.nodes.len()],
        };
        check_complete(network, given)?;
        let mut ports = Vec::new();
        for link in network.links.iter().filter(|link| link.from != link.to) {
            model.add_link(link, given, &mut ports);
        }
        let assumed = given.edge_rate.map(|rate| Port { rate: Some(rate), ..Port::default() });
        for (id, node) in network.nodes.iter().enumerate() {
            for port in
                node.edge_ports.iter().chain(assumed.iter().take(node.edge_ports.is_empty().into()))
            {
                model.routers[id].exits.push(model.channels.len());
                model.channels.push(channel(id, id, port, given.edge_rate, given));
                ports.push(port.label);
            }
        }
        model.pair_directions();
        model.assign_labels(&ports)?;
        let is_vast = |&id: &usize| model.aligned && model.capacity(id).0 > 1 << 30;
        if let Some(channel) = (0..model.channels.len()).find(is_vast) {
            let channel = model.describe(channel);
            return Err(format!("one cycle of {channel} holds over 1 GiB; shorten the cycle"));
        }
        Ok(model)
    }

    fn add_link(&mut self, link: &Link, given: &Assumptions, labels: &mut Vec<Option<LinkLabel>>) {
        let first = self.channels.len();
        let back = link.back.as_ref().map(|port| (link.to, link.from, port));
        for (from, to, port) in [(link.from, link.to, &link.port)].into_iter().chain(back) {
            let (delay, receiver) =
                (link.delay.or(given.link_delay).unwrap_or_default(), &self.routers[to]);
            let worst = bounds::worst_wait(self.cycle, receiver.margin, receiver.hysteresis);
            let plain = channel(from, to, port, given.link_rate, given);
            let unaligned = bounds::link_latency(delay, link.wait.unwrap_or(worst), self.cycle);
            let span = bounds::cyclic_span(
                plain.rate,
                (plain.share + plain.routed_share).min(Share::ALL),
                self.cycle,
            );
            let shift =
                bounds::shift(delay, span, receiver.margin, receiver.hysteresis, self.cycle);
            let (shift, id) = (self.aligned.then_some(shift), self.channels.len());
            self.channels.push(Channel {
                twin: back.map(|_| 2 * first + 1 - id),
                delay,
                wait: link.wait,
                shift,
                latency: shift.map_or(unaligned, |shift| self.cycle * shift),
                weight: link.weight.unwrap_or(plain.weight),
                ..plain
            });
            self.routers[from].links.push(id);
            self.routers[to].incoming.push(id);
            labels.push(port.label);
        }
    }

    /// The nth one-way link from a to b and the nth from b to a are taken for one cable.
    fn pair_directions(&mut self) {
        let mut single: HashMap<(usize, usize), std::collections::VecDeque<usize>> = HashMap::new();
        for id in 0..self.channels.len() {
            let Channel { from, to, twin: None, .. } = self.channels[id] else { continue };
            match single.get_mut(&(to, from)).filter(|_| from != to).and_then(|it| it.pop_front()) {
                Some(other) => {
                    (self.channels[id].twin, self.channels[other].twin) = (Some(other), Some(id));
                }
                None => single.entry((from, to)).or_default().push_back(id),
            }
        }
    }

    /// A port with no label of its own gets the lowest that is free.
    fn assign_labels(&mut self, given: &[Option<LinkLabel>]) -> Result<(), String> {
        for router in &self.routers {
            let own = || router.links.iter().chain(&router.exits);
            let taken: HashSet<LinkLabel> = own().filter_map(|&id| given[id]).collect();
            let mut free = (1..=u16::MAX).map(LinkLabel).filter(|label| !taken.contains(label));
            for &id in own() {
                let label = given[id].or_else(|| free.next());
                self.channels[id].label = label
                    .ok_or_else(|| format!("{} has too many links; remove some", router.name))?;
            }
        }
        Ok(())
    }

    /// The router with this name.
    pub fn find(&self, name: &str) -> Result<usize, String> {
        self.by_name.get(name).copied().ok_or_else(|| format!("the network has no router {name:?}"))
    }

    /// The channel of a router's link that has this label.
    pub fn link(&self, router: usize, label: LinkLabel) -> Option<usize> {
        self.routers[router].links.iter().copied().find(|&id| self.channels[id].label == label)
    }

    /// The bytes of each cycle that a plan may reserve on a channel.
    pub fn capacity(&self, channel: usize) -> Bytes {
        let channel = &self.channels[channel];
        channel.share.of(channel.rate.bytes_in(self.cycle))
    }

    /// A channel as messages name it.
    pub fn describe(&self, channel: usize) -> String {
        let Channel { from, to, name, label, .. } = &self.channels[channel];
        let (router, peer) = (&self.routers[*from], &self.routers[*to].name);
        let parallel = router.links.iter().filter(|&&id| self.channels[id].to == *to).count() > 1;
        match name {
            Some(name) if from == to => format!("the edge port {name} of {peer}"),
            None if from == to => format!("the edge port of {peer}"),
            _ if parallel => {
                format!("the link from {} to {peer} with label {}", router.name, label.0)
            }
            _ => format!("the link from {} to {peer}", router.name),
        }
    }

    /// A path as a plan stores it.
    pub(crate) fn way(&self, from: usize, path: &[usize]) -> Way {
        let routers = [from].into_iter().chain(path.iter().map(|&it| self.channels[it].to));
        Way {
            path: routers.map(|router| self.routers[router].name.clone()).collect(),
            labels: path.iter().map(|&it| self.channels[it].label).collect(),
        }
    }

    /// The channels of a stored path, if it leads from one router to the other and has no loop.
    pub(crate) fn follow(&self, way: &Way, from: usize, to: usize) -> Option<Vec<usize>> {
        let (mut router, mut passed) = (from, HashSet::from([from]));
        let steps = way.labels.iter().zip(way.path.iter().skip(1)).map(|(label, name)| {
            let channel = self.link(router, *label)?;
            router = self.channels[channel].to;
            (self.routers[router].name == *name && passed.insert(router)).then_some(channel)
        });
        steps.collect::<Option<Vec<usize>>>().filter(|_| router == to)
    }

    /// `Σ l` over a path.
    pub(crate) fn latency(&self, path: &[usize]) -> Nanos {
        path.iter().map(|&channel| self.channels[channel].latency).sum()
    }

    /// The shift of each link of a path, if the cycles are aligned.
    pub(crate) fn shifts(&self, path: &[usize]) -> Option<Vec<u64>> {
        self.aligned.then(|| path.iter().filter_map(|&id| self.channels[id].shift).collect())
    }

    /// The number that both directions of a link share.
    pub(crate) fn cable(&self, channel: usize) -> usize {
        self.channels[channel].twin.map_or(channel, |twin| twin.min(channel))
    }
}

fn channel(
    from: usize,
    to: usize,
    port: &Port,
    rate: Option<Rate>,
    given: &Assumptions,
) -> Channel {
    let rate = port.rate.or(rate).unwrap_or_default();
    let share = given.share.or(port.share).unwrap_or(config::DEFAULT_PLANNED_SHARE);
    Channel {
        from,
        to,
        twin: None,
        name: port.name.clone(),
        label: LinkLabel::default(),
        rate,
        share,
        routed_share: port.routed_share.unwrap_or(Share(share.0 / 2)),
        mtu: port.mtu,
        delay: Nanos(0),
        wait: None,
        shift: None,
        latency: Nanos(0),
        weight: 1e8 / rate.0.max(1) as f64,
    }
}

fn check_ranges(cycle: Nanos, given: &Assumptions) -> Result<(), ldn_api::source::Invalid> {
    within("the cycle", cycle, limits::MIN_CYCLE..=limits::MAX_CYCLE)?;
    within("--share", given.share.unwrap_or_default(), Share(0)..=Share::ALL)?;
    within(
        "--clock-tolerance",
        given.clock_tolerance.unwrap_or_default(),
        Share(0)..=Share(100_000),
    )?;
    within("--margin", given.margin.unwrap_or_default(), Nanos(0)..=cycle * limits::MARGIN_CYCLES)?;
    within("--link-delay", given.link_delay.unwrap_or_default(), Nanos(0)..=MAX_DELAY)?;
    within("--overhead", given.overhead.unwrap_or_default(), Bytes(0)..=Bytes(10_000))?;
    let rates = [("--link-rate", given.link_rate), ("--edge-rate", given.edge_rate)];
    rates.into_iter().try_for_each(|(flag, rate)| {
        within(flag, rate.unwrap_or(Rate(1)), Rate(1)..=MAX_RATE).map(drop)
    })
}

/// Names everything that is missing at once.
fn check_complete(network: &Network, given: &Assumptions) -> Result<(), String> {
    let nodes = &network.nodes;
    if network.links.iter().any(|link| link.from.max(link.to) >= nodes.len()) {
        return Err("a link ends at a router that the network does not have".into());
    }
    let links = |lacks: fn(&Link) -> bool| -> Vec<String> {
        let lacking = network.links.iter().filter(|link| link.from != link.to && lacks(link));
        lacking
            .map(|link| format!("{} to {}", nodes[link.from].name, nodes[link.to].name))
            .collect()
    };
    let no_rate =
        |link: &Link| link.back.iter().chain([&link.port]).any(|port| port.rate.is_none());
    let edges = nodes.iter().flat_map(|node| {
        node.edge_ports
            .iter()
            .filter(|port| port.rate.is_none())
            .map(|_| format!("on {}", node.name))
    });
    let missing = [
        (given.link_rate.is_none(), links(no_rate), "links have no rate", "--link-rate"),
        (
            given.link_delay.is_none(),
            links(|link| link.delay.is_none()),
            "links have no delay, and no coordinates to give one",
            "--link-delay",
        ),
        (given.edge_rate.is_none(), edges.collect(), "edge ports have no rate", "--edge-rate"),
    ];
    let complaints = missing.iter().filter(|(unsupplied, ..)| *unsupplied).filter_map(
        |(_, places, what, flag)| {
            let count = grouped(places.len() as u64);
            Some(format!("{count} {what} (the first is {}); give one with {flag}", places.first()?))
        },
    );
    let complaints: Vec<String> = complaints.collect();
    if complaints.is_empty() { Ok(()) } else { Err(complaints.join(". And ")) }
}
