//! A lab's `ldnd` processes.
//!
//! They share the machine's last CPU at real-time priority, sleeping to each gate, and a spinner
//! of the lowest priority keeps that CPU from dozing off. On a small virtual machine this keeps
//! time several times better than letting the scheduler place them.

use std::collections::BTreeMap;
use std::fs;
use std::process::Child;

use anyhow::{Result, bail, ensure};
use ldn_api::config::PollMode;
use ldn_host::thread;
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::site::Site;
use crate::scenario::{Node, NodeId, Placement, Scenario};
use crate::system;

pub struct Routers {
    enabled: bool,
    placement: Placement,
    running: BTreeMap<String, Child>,
}

impl Routers {
    /// Starts the spinner and, if they are `enabled`, the routers.
    pub fn new(scenario: &Scenario, site: &mut Site, seed: u64, enabled: bool) -> Result<Self> {
        let mut placement = Placement {
            seed,
            folder: None,
            cpus: thread::cpus()?,
            real_time: system::may_use_real_time(),
        };
        placement.cpus.reverse();
        if !placement.real_time {
            eprintln!(
                "ldn-lab: this machine refuses real-time priority, so expect more late packets"
            );
        }
        let mut routers = Self { enabled, placement: placement.clone(), running: BTreeMap::new() };
        for node in scenario.routers() {
            let name = &scenario.nodes[node].name;
            let workers = scenario.nodes[node].router.as_ref().map_or(1, |router| router.workers);
            ensure!(
                workers <= placement.cpus.len(),
                "{name} has more workers than this machine has CPUs; give it fewer"
            );
            routers.configure_and_start(scenario, node, site)?;
        }
        let spins = |node: &Node| node.router.as_ref().is_some_and(|it| it.poll == PollMode::Spin);
        // A router that spins keeps the CPU awake itself, and would lose time to another spinner.
        if let Some(node) = scenario.nodes.last().filter(|_| !scenario.nodes.iter().any(spins)) {
            let mut spinner = site.command(&node.name, std::env::current_exe()?);
            site.spawn_helper(
                &node.name,
                spinner.args(["keep-awake", &placement.cpus[0].to_string()]),
                "spinner.log",
            )?;
        }
        Ok(routers)
    }

    pub fn running(&self) -> Vec<String> {
        self.running.keys().cloned().collect()
    }

    pub fn pid(&self, name: &str) -> Option<Pid> {
        self.running.get(name).map(|child| Pid::from_raw(child.id() as i32))
    }

    /// Starts a router with a new clock origin, as one that is not given any would draw.
    pub fn restart(&mut self, scenario: &Scenario, node: NodeId, site: &mut Site) -> Result<()> {
        self.placement.seed = fastrand::Rng::with_seed(self.placement.seed).u64(..);
        self.configure_and_start(scenario, node, site)
    }

    fn configure_and_start(
        &mut self,
        scenario: &Scenario,
        node: NodeId,
        site: &mut Site,
    ) -> Result<()> {
        let name = &scenario.nodes[node].name;
        self.placement.folder = Some(site.node_folder(name));
        fs::write(
            site.node_folder(name).join("ldnd.toml"),
            scenario.config_text(node, &self.placement),
        )?;
        self.start(name, site)
    }

    /// Starts a router, in place of the one that runs.
    pub fn start(&mut self, name: &str, site: &mut Site) -> Result<()> {
        if self.enabled {
            self.kill(name)?;
            let mut command = site.command(name, system::sibling("ldnd"));
            let child = site.spawn(
                name,
                command.arg(site.node_folder(name).join("ldnd.toml")),
                "ldnd.log",
            )?;
            self.running.insert(name.into(), child);
        }
        Ok(())
    }

    pub fn kill(&mut self, name: &str) -> Result<()> {
        if let Some(mut child) = self.running.remove(name) {
            child.kill()?;
            child.wait()?;
        }
        Ok(())
    }

    pub fn freeze(&self, name: &str, frozen: bool) -> Result<()> {
        let signal = if frozen { Signal::SIGSTOP } else { Signal::SIGCONT };
        Ok(self.pid(name).map_or(Ok(()), |pid| kill(pid, signal))?)
    }

    /// Fails, with the end of its log, if a router has stopped by itself.
    pub fn check(&mut self, site: &mut Site) -> Result<()> {
        for (name, child) in &mut self.running {
            if let Some(status) = child.try_wait()? {
                let log =
                    fs::read_to_string(site.node_folder(name).join("ldnd.log")).unwrap_or_default();
                bail!(
                    "the router {name} stopped ({status}): {}",
                    log.lines().last().unwrap_or_default()
                );
            }
        }
        Ok(())
    }
}
