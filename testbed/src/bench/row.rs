//! Four real routers in a row between two hosts. They share the last CPU, which does nothing else.

use std::fs;
use std::net::UdpSocket;
use std::time::Duration;

use anyhow::{Result, bail};
use ldn_api::control::{MappingState, Mappings, Request};

use ldn_api::units::Nanos;

use super::cpu;
use super::forwarders::{self, Forwarder, Ldnd, Position, ROUTER_MAC};
use super::frames::{self, Stack};
use super::generator::{self, Generator, Offer};
use super::rig::{self, Trial};
use crate::lab::network;
use crate::lab::site::Site;
use crate::system;

const NODES: [&str; 6] = ["h1", "r1", "r2", "r3", "r4", "h2"];
/// Long enough for the last packet to arrive.
const DRAIN: Duration = Duration::from_millis(30);

pub struct Row {
    cpu: usize,
    length: usize,
    is_ours: bool,
    bursts: Generator,
    steady: Generator,
    _listener: UdpSocket,
    site: Site,
}

impl Row {
    /// For frames of `length` bytes. The forwarder is LDN's or the kernel's: testpmd cannot share a CPU.
    pub fn new(forwarder: Forwarder, cycle: Nanos, length: usize) -> Result<Self> {
        let ([_, cpu], mut site) = (generator::cpus()?, Site::temporary()?);
        for node in NODES {
            network::add_node(&mut site, node, node.starts_with('r'))?;
            rig::disable_ipv6(&site, node)?;
        }
        for (from, to) in NODES.into_iter().zip(&NODES[1..]) {
            rig::link(&site, from, to)?;
        }
        let positions = [Position::First, Position::Inner, Position::Inner, Position::Last];
        for (node, position) in NODES[1..].iter().zip(positions) {
            match forwarder {
                Forwarder::Kernel => forwarders::route_by_kernel(
                    &site,
                    node,
                    (position == Position::First).then_some(cpu),
                )?,
                _ => {
                    let router = Ldnd {
                        position,
                        cycle,
                        cpu,
                        length,
                        packs: forwarder == Forwarder::Packing,
                        is_alone: false,
                    };
                    router.start(&mut site, node)?;
                }
            }
        }
        let is_ours = forwarder != Forwarder::Kernel;
        let (bursts, steady) =
            (Generator::new(&site, "h1", "out")?, Generator::steady(&site, "h1", "out")?);
        Ok(Self {
            cpu,
            length,
            is_ours,
            bursts,
            steady,
            _listener: rig::listen(&site, "h2")?,
            site,
        })
    }

    /// An overloaded ingress starves the other routers, which then miss each other's probes.
    fn wait_until_ready(&self) -> Result<()> {
        let is_ready = |node: &&str| {
            let answer = self.site.ask::<Mappings>(node, &Request::MapShow);
            answer.is_ok_and(|it| it.mappings.iter().all(|it| it.state == MappingState::Learned))
        };
        for _ in 0..600 {
            if !self.is_ours || NODES[1..5].iter().all(is_ready) {
                return Ok(());
            }
            system::pause(Duration::from_millis(50))?;
        }
        let log = fs::read_to_string(self.site.node_folder("r1").join("log")).unwrap_or_default();
        bail!(
            "the routers did not learn their mappings: {}",
            log.lines().last().unwrap_or_default()
        )
    }

    /// Offers `rate` packets a second or as many as it can, in bursts or one by one.
    pub fn trial(&self, rate: Option<f64>, in_bursts: bool, time: Nanos) -> Result<Trial> {
        self.wait_until_ready()?;
        let generator = if in_bursts { &self.bursts } else { &self.steady };
        let mut frame = frames::frame(ROUTER_MAC, Stack::None, self.length);
        let arrivals = || anyhow::Ok(generator::arrivals(&self.site, "h2", "in")?[1] as u64);
        let before = arrivals()?;
        let (Offer { frames, time, sending }, busy) = cpu::taken_during(self.cpu, || {
            let offer = generator.offer(&mut frame, |_, _| {}, rate, time)?;
            system::pause(DRAIN).map(|()| offer)
        })?;
        Ok(Trial { offered: frames, forwarded: arrivals()? - before, time, busy, sending })
    }
}
