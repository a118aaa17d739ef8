//! Assembles a network. Every format goes through it, so all meet the same checks.

use std::collections::HashSet;

use ldn_api::net::LinkLabel;
use ldn_api::source::{Invalid, require, within};
use ldn_api::units::{Nanos, Rate, Share};

use super::names::{self, Names};
use super::{counted, limits};
use crate::model::{MAX_DELAY, MAX_RATE};
use crate::network::{Link, Network, Node, Port};

const EARTH_RADIUS_KM: f64 = 6_371.0;
/// Light in fibre: 200,000 km/s.
const NANOS_PER_KM: f64 = 5_000.0;

#[derive(Default)]
pub struct Builder {
    network: Network,
    names: Names,
    port_names: HashSet<(usize, String)>,
    labels: HashSet<(usize, LinkLabel)>,
}

impl Builder {
    pub fn cycle(&mut self, cycle: Nanos) -> Result<(), Invalid> {
        let allowed = ldn_api::limits::MIN_CYCLE..=ldn_api::limits::MAX_CYCLE;
        self.network.cycle = Some(within("cycle", cycle, allowed)?);
        Ok(())
    }

    pub fn aligned(&mut self, aligned: bool) {
        self.network.aligned = aligned;
    }

    pub fn node(&mut self, node: Node) -> Result<usize, Invalid> {
        let position = self.network.nodes.len();
        limits::NODES.check(position + 1)?;
        names::check("name", &node.name)?;
        require(self.names.get(&node.name).is_none(), "name", || {
            format!("another router is named {:?}; rename one", node.name)
        })?;
        if let Some(position) = node.position {
            check_position(position)?;
        }
        check_time("margin", node.margin)?;
        check_time("hysteresis", node.hysteresis)?;
        check_share("clock_tolerance", node.clock_tolerance)?;
        require(node.packets_per_second != Some(0), "packets_per_second", || {
            "packets_per_second is 0; give 1 or more, or leave it out for no limit".into()
        })?;
        self.names.insert(&node.name, position);
        self.network.nodes.push(node);
        Ok(position)
    }

    /// For formats in which a router exists because a link names it.
    pub fn mention(&mut self, name: &str) -> Result<usize, Invalid> {
        match self.names.get(name) {
            Some(position) => Ok(position),
            None => self.node(Node { name: name.to_owned(), ..Node::default() }),
        }
    }

    pub fn find(&self, key: &'static str, name: &str) -> Result<usize, Invalid> {
        self.names.find(key, name)
    }

    pub fn edge_port(&mut self, node: usize, port: Port) -> Result<(), Invalid> {
        self.claim(node, &port)?;
        self.network.nodes[node].edge_ports.push(port);
        Ok(())
    }

    pub fn link(&mut self, link: Link) -> Result<(), Invalid> {
        limits::LINKS.check(self.network.links.len() + 1)?;
        check_time("delay", link.delay)?;
        check_time("wait", link.wait)?;
        require(link.weight.is_none_or(|it| it.is_finite() && it >= 0.0), "weight", || {
            "the weight is out of range; give a finite number, 0 or more".into()
        })?;
        self.claim(link.from, &link.port)?;
        if let Some(back) = &link.back {
            self.claim(link.to, back)?;
        }
        self.network.links.push(link);
        Ok(())
    }

    pub fn finish(self) -> Network {
        self.network
    }

    /// Checks a port, and takes its name and label on that router.
    fn claim(&mut self, node: usize, port: &Port) -> Result<(), Invalid> {
        within("rate", port.rate.unwrap_or(MAX_RATE), Rate(1)..=MAX_RATE)?;
        check_share("share", port.share)?;
        check_share("routed_share", port.routed_share)?;
        port.mtu.map(|mtu| within("mtu", mtu, 68..=65_536)).transpose()?;
        let router = &self.network.nodes[node].name;
        if let Some(name) = &port.name {
            names::check("name", name)?;
            require(self.port_names.insert((node, name.clone())), "name", || {
                format!("router {router:?} already has a port {name:?}; use each port once")
            })?;
        }
        port.label.map_or(Ok(()), |label| {
            require(self.labels.insert((node, label)), "label", || {
                format!("another port of {router:?} has label {}; give this one its own", label.0)
            })
        })
    }
}

/// Puts a network that came some other way through the same checks.
pub fn check(network: &Network) -> Result<(), Invalid> {
    let mut builder = Builder::default();
    for node in &network.nodes {
        let position = builder.node(node.clone())?;
        node.edge_ports.iter().try_for_each(|port| builder.claim(position, port))?;
    }
    network.links.iter().try_for_each(|link| {
        require(link.from.max(link.to) < network.nodes.len(), "from", || {
            "a link ends at a router that the network does not have".into()
        })?;
        builder.link(link.clone())
    })
}

fn check_time(key: &'static str, time: Option<Nanos>) -> Result<(), Invalid> {
    within(key, time.unwrap_or_default(), Nanos(0)..=MAX_DELAY).map(drop)
}

fn check_share(key: &'static str, share: Option<Share>) -> Result<(), Invalid> {
    within(key, share.unwrap_or_default(), Share(0)..=Share::ALL).map(drop)
}

pub fn check_position([latitude, longitude]: [f64; 2]) -> Result<(), Invalid> {
    within("latitude", latitude, -90.0..=90.0)?;
    // Some maps count eastwards all the way round.
    within("longitude", longitude, -180.0..=360.0).map(drop)
}

/// Gives each link that has no delay the one between its ends' coordinates, and says so.
pub fn derive_delays(network: &mut Network) -> Option<String> {
    let mut derived = 0;
    for link in network.links.iter_mut().filter(|link| link.delay.is_none()) {
        let ends = network.nodes[link.from].position.zip(network.nodes[link.to].position);
        if let Some((from, to)) = ends {
            link.delay = Some(Nanos((great_circle_km(from, to) * NANOS_PER_KM).round() as u64));
            derived += 1;
        }
    }
    let links = counted(derived, "link");
    (derived > 0).then(|| format!("the delays of {links} come from coordinates, at 5 µs a km"))
}

fn great_circle_km(from: [f64; 2], to: [f64; 2]) -> f64 {
    let ([lat1, lon1], [lat2, lon2]) = (from.map(f64::to_radians), to.map(f64::to_radians));
    let haversine = |angle: f64| (angle / 2.0).sin().powi(2);
    let sum = haversine(lat2 - lat1) + lat1.cos() * lat2.cos() * haversine(lon2 - lon1);
    2.0 * EARTH_RADIUS_KM * sum.clamp(0.0, 1.0).sqrt().asin()
}
