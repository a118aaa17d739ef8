//! The parts of a plan that are installed in the workers.

use std::collections::{BTreeMap, HashSet};

use anyhow::{Result, anyhow, bail, ensure};
use ldn_api::config::Config;
use ldn_api::control::SinkStats;
use ldn_api::part::{self, Part};
use ldn_engine::Sink;

use crate::poll::Workers;

/// By key.
#[derive(Default)]
pub struct Parts(pub BTreeMap<String, Part>);

fn worker_of(config: &Config, sink: &part::Sink) -> usize {
    config.find_port(&sink.port).map_or(0, |port| config.port(port).worker)
}

impl Parts {
    /// A set that a router with this configuration can hold.
    pub fn new(config: &Config, parts: impl Iterator<Item = Part>) -> Result<Self> {
        let (parts, mut labels) =
            (Self(parts.map(|part| (part.key(), part)).collect()), HashSet::new());
        for (key, part) in &parts.0 {
            let checked = match part {
                Part::Sink(sink) => {
                    ensure!(
                        labels.insert(sink.label),
                        "{key:?}: another sink has its label, {}",
                        sink.label
                    );
                    sink.check(config).map(drop)
                }
                _ => bail!("this router cannot hold {key:?}; upgrade it"),
            };
            checked.map_err(|fault| anyhow!("{key:?}: {}", fault.message))?;
        }
        Ok(parts)
    }

    fn sinks(&self) -> impl Iterator<Item = &part::Sink> {
        self.0
            .values()
            .filter_map(|part| if let Part::Sink(sink) = part { Some(sink) } else { None })
    }

    /// Brings the workers from these parts to `new`.
    pub fn change_to(&mut self, new: Self, config: &Config, workers: &Workers) {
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
        *self = new;
    }

    pub fn sink_stats(&self, config: &Config, workers: &Workers) -> Vec<SinkStats> {
        let places = self.sinks().map(|sink| (worker_of(config, sink), sink.label));
        let reports = workers
            .each(places, |worker, label| worker.engine.sink_report(label).unwrap_or_default());
        self.sinks().zip(reports).map(|(sink, report)| report.stats(&sink.name)).collect()
    }
}
