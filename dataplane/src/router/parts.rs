//! The parts of a plan that are installed in the workers.

use std::collections::{BTreeMap, HashSet};

use anyhow::{Result, anyhow, bail, ensure};
use ldn_api::bounds;
use ldn_api::config::Config;
use ldn_api::control::SinkStats;
use ldn_api::flow::check_name;
use ldn_api::limits;
use ldn_api::net::PortId;
use ldn_api::part::{self, Part, Topology};
use ldn_api::units::{Bytes, Rate};
use ldn_engine::{DeadlineTable, PlannedLink, Sink};

use crate::poll::Workers;

/// By key.
#[derive(Default)]
pub struct Parts(pub BTreeMap<String, Part>);

fn worker_of(config: &Config, sink: &part::Sink) -> usize {
    config.find_port(&sink.port).map_or(0, |port| config.port(port).worker)
}

pub fn install_topology(
    config: &Config,
    workers: &Workers,
    topology: Option<&Topology>,
) -> Result<()> {
    let table = topology
        .map(|it| DeadlineTable::new(config, it))
        .transpose()
        .map_err(|fault| anyhow!(fault.message))?;
    workers.call(0, move |worker| worker.engine.set_deadline_table(table));
    Ok(())
}

impl Parts {
    /// A set that a router with this configuration can hold.
    pub fn new(config: &Config, parts: impl Iterator<Item = Part>) -> Result<Self> {
        let (parts, mut labels) =
            (Self(parts.map(|part| (part.key(), part)).collect()), HashSet::new());
        for (key, part) in &parts.0 {
            let checked = match part {
                Part::Sink(sink) => sink.check(config).map(|_| labels.insert((None, sink.label))),
                Part::Reservation(it) => {
                    it.check(config).map(|port| labels.insert((Some(port), it.label)))
                }
                Part::Topology(topology) => {
                    ensure!(
                        config.deadline.vtysh.is_empty(),
                        "this router takes its topology from OSPF; remove deadline_class.vtysh"
                    );
                    topology.check(config).map(|_| true)
                }
                Part::Link(link) => check_name(&link.from).map(|()| true),
                _ => bail!("this router cannot hold {key:?}; upgrade it"),
            };
            ensure!(
                checked.map_err(|fault| anyhow!("{key:?}: {}", fault.message))?,
                "{key:?}: another has its label"
            );
        }
        // During a rollout, a port can have the old plan's neighbour and the new one's.
        ensure!(
            parts.links().count() <= 2 * limits::PORTS,
            "the plan has more links than a router has ports"
        );
        for (id, port) in config.port_ids().zip(&config.ports) {
            let reserved: Rate =
                parts.reservations(config).filter(|it| it.0.0 == id).map(|it| it.1).sum();
            // `ldnctl apply` checks more closely, with the interface's MTU.
            let most = bounds::left_over(port.rate, port.share, config.cycle, Bytes(0)).rate;
            ensure!(
                reserved <= most,
                "the rate class would have {reserved} of {}, where {most} is left; lower the port's share",
                port.name
            );
        }
        Ok(parts)
    }

    pub fn sinks(&self) -> impl Iterator<Item = &part::Sink> {
        self.0
            .values()
            .filter_map(|part| if let Part::Sink(sink) = part { Some(sink) } else { None })
    }

    /// Each one's port and label, and its rate.
    fn reservations(&self, config: &Config) -> impl Iterator<Item = ((PortId, u16), Rate)> {
        self.0.values().filter_map(|part| match part {
            Part::Reservation(it) => Some(((it.check(config).ok()?, it.label), it.rate)),
            _ => None,
        })
    }

    fn links(&self) -> impl Iterator<Item = &part::Link> {
        self.0
            .values()
            .filter_map(|part| if let Part::Link(link) = part { Some(link) } else { None })
    }

    fn topology(&self) -> Option<&Topology> {
        self.0.values().find_map(|part| {
            if let Part::Topology(topology) = part { Some(topology) } else { None }
        })
    }

    /// Brings the workers from these parts to `new`.
    pub fn change_to(&mut self, new: Self, config: &Config, workers: &Workers) -> Result<()> {
        self.change_sinks(&new, config, workers);
        self.change_reservations(&new, config, workers);
        if new.topology() != self.topology() {
            install_topology(config, workers, new.topology())?;
        }
        if !new.links().eq(self.links()) {
            let links = new.links().map(PlannedLink::new).collect();
            workers.call(0, move |worker| worker.engine.set_planned_links(links));
        }
        *self = new;
        Ok(())
    }

    fn change_sinks(&self, new: &Self, config: &Config, workers: &Workers) {
        let place = |sink: &part::Sink| (worker_of(config, sink), sink.label);
        let kept: HashSet<_> = new.sinks().map(place).collect();
        let gone = self.sinks().map(place).filter(|place| !kept.contains(place));
        workers.each(gone, |worker, label| worker.engine.remove_sink(&mut worker.io, label));
        let changed = new.0.iter().filter(|(key, part)| self.0.get(*key) != Some(part));
        let sinks = changed.filter_map(|(_, part)| match part {
            Part::Sink(sink) => Some((worker_of(config, sink), Sink::new(config, sink).ok()?)),
            _ => None,
        });
        workers.each(sinks, |worker, sink| worker.engine.put_sink(&mut worker.io, sink));
    }

    fn change_reservations(&self, new: &Self, config: &Config, workers: &Workers) {
        let [old, new] =
            [self, new].map(|parts| parts.reservations(config).collect::<BTreeMap<_, _>>());
        let gone =
            old.keys().filter(|place| !new.contains_key(place)).map(|&place| (place, None, None));
        let mut equipped = HashSet::new();
        let changed = new.iter().filter(|(place, rate)| old.get(place) != Some(rate));
        let changed = changed.map(|(&place, &rate)| {
            (place, Some(rate), equipped.insert(place.0).then(Box::default))
        });
        let changes = gone.chain(changed).map(|change| (config.port(change.0.0).worker, change));
        workers.each(changes, |worker, (place, rate, spare)| {
            worker.engine.reserve(&mut worker.io, place, rate, spare)
        });
    }

    pub fn sink_stats(&self, config: &Config, workers: &Workers) -> Vec<SinkStats> {
        let places = self.sinks().map(|sink| (worker_of(config, sink), sink.label));
        let reports = workers
            .each(places, |worker, label| worker.engine.sink_report(label).unwrap_or_default());
        self.sinks().zip(reports).map(|(sink, report)| report.stats(&sink.title())).collect()
    }
}
