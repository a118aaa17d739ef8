//! A running router as the slow side sees it: what is configured, stored and installed.

mod capture;
mod devices;
mod edges;
mod flows;
mod neighbours;
mod ospf;
mod parts;
mod reports;
mod requests;
mod state;

use std::collections::HashMap;
use std::io::Read;
use std::path::Path;
use std::sync::{Arc, Weak, mpsc};

use anyhow::{Context, Result, anyhow, bail};
use devices::Devices;
pub use devices::Outgrown;
use edges::Edges;
use flows::{Flows, Machinery, Plan};
use ldn_api::config::{ClockMode, Config};
use ldn_api::flow::Flow;
use ldn_api::net::PortId;
use ldn_api::source::Source;
use ldn_api::units::Nanos;
use ldn_ebpf::Classifier;
use ldn_engine::Routes;

use parts::Parts;
pub use requests::Session;
use state::State;
pub use state::stored_flows;

use crate::kernel::{Follower, Routing};
use crate::poll::{self, Notices, Workers};
use ldn_host::clock;

/// CLOCK_TAI has been stepped if it moved this far, in nanoseconds. Less is an error of reading.
const LEAST_STEP: u64 = 2_000;

pub struct Router {
    config: Config,
    /// `poll.queue_frames` as the file gave it, before the flows raised it.
    given_frames: usize,
    started: Nanos,
    workers: Arc<Workers>,
    classifier: Classifier,
    devices: Devices,
    routing: Arc<Routing>,
    follower: mpsc::Sender<Config>,
    flows: Flows,
    parts: Parts,
    state: State,
    /// The session that may change the flows, while it lasts.
    lock: Weak<()>,
    capture: Weak<poll::Capture>,
    edges: Edges,
    lateness: hdrhistogram::Histogram<u64>,
    /// How far the cycle clock is ahead of the monotonic clock, if it follows CLOCK_TAI.
    tai_origin: Option<i64>,
}

/// Does all of start-up's checks that need no network.
pub fn would_start(path: &Path) -> Result<Config> {
    let mut config = Config::parse(&Source::read(path)?)?;
    let flows: Vec<_> = config.flows.iter().cloned().map(Arc::new).collect();
    config.make_room_for(flows.iter().map(|flow| &**flow));
    let routes = Routes::configured(&config);
    let route = |flow: &Flow| {
        routes.next_hops(flow.matches.destination?.address()).first().map(|hop| hop.port)
    };
    Plan::new(&config, flows, route).with_context(|| path.display().to_string())?;
    Ok(config)
}

/// The same, and refuses what start-up only warns of.
pub fn check(path: &Path) -> Result<String> {
    let config = would_start(path)?;
    config.flows.iter().try_for_each(check_carried).with_context(|| path.display().to_string())?;
    let (ports, flows) = (config.ports.len(), config.flows.len());
    Ok(format!(
        "{}: ok; router {:?}, cycle {}, ports: {ports}, flows: {flows}",
        path.display(),
        config.name,
        config.cycle
    ))
}

/// Refuses a flow that would stay empty. One that a router starts with is only warned of, so that
/// it cannot keep the others from running.
fn check_carried(flow: &Flow) -> Result<()> {
    flow.check_carried().map_err(|fault| anyhow!("flow {:?}: {}", flow.name, fault.message))
}

impl Router {
    pub fn start(mut config: Config, notices: &Arc<Notices>) -> Result<Self> {
        let (state, given_frames) = (State::load(&config)?, config.poll.queue_frames);
        config.make_room_for(state.flows(&config).iter().map(|flow| &**flow));
        if config.poll.queue_frames > given_frames {
            tracing::info!(
                "the flows' bursts raise poll.queue_frames to {}",
                config.poll.queue_frames
            );
        }
        let mut classifier = Classifier::load().context(
            "cannot load the classifier; ldnd needs Linux 6.1, CAP_BPF, CAP_PERFMON and CAP_NET_ADMIN",
        )?;
        let (devices, first_sockets) = Devices::open(&config, &mut classifier)?;

        let tai_origin = (config.clock.mode == ClockMode::Tai).then(|| tai_origin(&config));
        let mut for_engines = config.clone();
        for_engines.clock.origin =
            tai_origin.map(|origin| Nanos(origin as u64)).or(config.clock.origin);
        let mut seed = [0; 8];
        std::fs::File::open("/dev/urandom")?.read_exact(&mut seed)?;
        let workers = Arc::new(Workers::start(
            &for_engines,
            u64::from_ne_bytes(seed),
            devices.memory,
            notices,
        )?);

        let routing = Arc::new(Routing::new(workers.clone(), Routes::configured(&config)));
        let follower = Follower::new(config.clone(), routing.clone())
            .context("cannot read the kernel's routes")?;
        let (to_follower, reloads) = mpsc::channel();
        std::thread::Builder::new().name("ldn-routes".into()).spawn(move || {
            let Err(error) = follower.run(&reloads);
            tracing::error!("cannot follow the kernel's routes: {error}");
            std::process::exit(1);
        })?;

        let mut router = Self {
            flows: Flows::new(&config),
            edges: Edges::new(workers.clone()),
            config,
            given_frames,
            started: clock::now(),
            workers,
            classifier,
            devices,
            routing,
            follower: to_follower,
            parts: Parts::default(),
            state,
            lock: Weak::new(),
            capture: Weak::new(),

            lateness: poll::lateness_histogram(),
            tai_origin,
        };
        let plan = router.plan(&router.config, &router.state)?;
        router.enact(plan, &HashMap::new())?;
        for error in router.flows.iter().filter_map(|flow| check_carried(flow).err()) {
            tracing::warn!("{error}");
        }
        router.devices.attach_all(
            &router.config,
            &router.workers,
            &mut router.classifier,
            first_sockets,
        )?;
        router.serve_edges();
        ospf::follow(&router.config, &router.workers)?;
        Ok(router)
    }

    pub fn workers(&self) -> Arc<Workers> {
        self.workers.clone()
    }

    pub fn solicit(&mut self, port: PortId, address: std::net::IpAddr) {
        self.devices.solicit(port, address);
    }

    fn ifindex(&self, port: PortId) -> Option<u32> {
        self.devices.link(port).map(|link| link.index)
    }

    /// Catches up with the host's interfaces and with CLOCK_TAI.
    pub fn follow_host(&mut self, links_changed: bool) -> Result<(), Outgrown> {
        if let Some(old) = self.tai_origin
            && let new = tai_origin(&self.config)
            && new.abs_diff(old) >= LEAST_STEP
        {
            tracing::warn!("CLOCK_TAI was stepped by {} ns", new - old);
            self.tai_origin = Some(new);
            self.workers.call_all(move |worker| worker.engine.step_clock(&mut worker.io, new));
        }
        let followed =
            self.devices.follow(&self.config, &self.workers, &mut self.classifier, links_changed);
        if links_changed {
            self.serve_edges();
        }
        followed.and_then(|()| {
            self.devices.check_health(&self.config, &self.workers, &mut self.classifier)
        })
    }

    pub fn is_zero_copy(&self) -> bool {
        self.devices.memory.zero_copy
    }

    fn serve_edges(&mut self) {
        self.edges.serve((&self.config, &self.devices), self.flows.iter(), &self.parts);
    }

    /// Takes flows, routes, shares and mappings from the file again, or changes nothing.
    pub fn reload(&mut self, path: &Path) -> Result<()> {
        self.require_unlocked()?;
        let mut config = Config::parse(&Source::read(path)?)?;
        if config.poll.queue_frames == self.given_frames {
            config.poll.queue_frames = self.config.poll.queue_frames;
        }
        if let Some(what) = needs_restart(&self.config, &config) {
            bail!(
                "{}: {what} cannot change while the router runs; undo that, or restart ldnd",
                path.display()
            );
        }
        config
            .flows
            .iter()
            .try_for_each(check_carried)
            .with_context(|| path.display().to_string())?;
        self.devices.check_remainders(&config)?;
        let state = self.state.rebased(&config);
        let plan = self.plan(&config, &state).with_context(|| path.display().to_string())?;
        self.state.replace(state)?;
        if config.routes != self.config.routes {
            self.follower.send(config.clone())?;
        }
        self.config = config;
        self.devices.end_rests();
        self.enact(plan, &HashMap::new())
    }

    fn plan(&self, config: &Config, state: &State) -> Result<(Plan, Parts)> {
        let route = |flow: &Flow| self.flows.port_of(flow).or_else(|| self.route(flow));
        let plan = || {
            Ok((Plan::new(config, state.flows(config), route)?, Parts::new(config, state.parts())?))
        };
        plan().map_err(|error| state.explain(error))
    }

    fn route(&self, flow: &Flow) -> Option<PortId> {
        self.routing.port_for(flow.matches.destination.filter(|_| flow.path.is_empty())?.address())
    }

    fn machinery(&mut self) -> (&mut Flows, Machinery<'_>) {
        let Self { flows, config, workers, classifier, .. } = self;
        (flows, Machinery { config, workers, classifier })
    }

    /// Brings the workers in line with the configuration and the stored changes. A flow with a
    /// pause is changed in place.
    fn enact(&mut self, (plan, parts): (Plan, Parts), pauses: &HashMap<String, u64>) -> Result<()> {
        // What goes makes room first, so that no cycle is overbooked in between.
        let (flows, mut on) = self.machinery();
        flows.retain(&mut on, &plan, pauses)?;
        let config = Arc::new(self.config.clone());
        self.workers.call_all(move |worker| {
            worker.engine.set_shares(&config);
            config
        });
        self.parts.change_to(parts, &self.config, &self.workers)?;
        // This also puts new shifts in force, which a rollout cannot leave to the next probes.
        self.config.port_ids().for_each(|port| self.apply_mapping(port));
        // Other gateways hear of a flow before it takes its first packet.
        self.edges.serve((&self.config, &self.devices), plan.flows(), &self.parts);
        let (flows, mut on) = self.machinery();
        flows.adopt(&mut on, plan, pauses)
    }

    fn apply_mapping(&self, port: PortId) {
        let offset = self.state.mapping(self.config.port(port));
        self.workers.call(0, move |worker| worker.engine.set_mapping(&mut worker.io, port, offset));
    }
}

fn tai_origin(config: &Config) -> i64 {
    clock::tai_origin() - config.clock.offset.0 as i64
}

/// The first difference between two configurations that a running router cannot take.
fn needs_restart(old: &Config, new: &Config) -> Option<&'static str> {
    let mut allowed = old.clone();
    (allowed.flows, allowed.routes) = (new.flows.clone(), new.routes.clone());
    for (port, new) in allowed.ports.iter_mut().zip(&new.ports) {
        (port.share, port.routed_share, port.mapping) = (new.share, new.routed_share, new.mapping);
    }
    let differences = [
        (allowed.cycle != new.cycle, "the cycle"),
        (allowed.ports != new.ports, "the ports, apart from their shares and mappings,"),
        (allowed.clock != new.clock, "[clock]"),
        (allowed.poll != new.poll, "[poll]"),
        (allowed.control != new.control, "[control]"),
        (allowed.deadline != new.deadline, "[deadline_class]"),
        (allowed != *new, "the keys at the top of the file"),
    ];
    differences.into_iter().find(|(differs, _)| *differs).map(|(_, what)| what)
}
