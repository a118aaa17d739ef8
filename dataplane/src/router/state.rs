//! The changes made through the control socket, on disk before they are acknowledged.
//!
//! The file is a version line and then one line of JSON for each change, so storing one costs an
//! append. A line is whole or, if we died while writing it, the last and ignored. Each change
//! records what the configuration file said at the time, and lapses when the file says otherwise:
//! whichever was edited last wins.

use std::collections::{BTreeMap, HashMap};
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use ldn_api::config::{Config, Port};
use ldn_api::control::Edit;
use ldn_api::flow::Flow;
use ldn_api::part::Part;
use serde::{Deserialize, Serialize};

const VERSION: u32 = 1;
/// Lines beyond twice the live ones at which the file is written afresh.
const SLACK: usize = 1_000;

#[derive(Serialize, Deserialize)]
struct Header {
    version: u32,
}

/// A value that stands in for the configuration file's.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
struct Override<T> {
    name: String,
    now: Option<T>,
    file: Option<T>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Change {
    Flow(Override<Arc<Flow>>),
    Mapping(Override<u16>),
    Part(Override<Box<Part>>),
}

impl Change {
    /// A later change with the same key replaces it.
    fn key(&self) -> Key {
        match self {
            Self::Flow(flow) => (Kind::Flow, flow.name.clone()),
            Self::Mapping(mapping) => (Kind::Mapping, mapping.name.clone()),
            Self::Part(part) => (Kind::Part, part.name.clone()),
        }
    }

    fn restores_the_file(&self) -> bool {
        match self {
            Self::Flow(flow) => flow.now == flow.file,
            Self::Mapping(mapping) => mapping.now == mapping.file,
            Self::Part(part) => part.now.is_none(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Kind {
    Flow,
    Mapping,
    Part,
}

type Key = (Kind, String);

pub struct State {
    path: PathBuf,
    changes: BTreeMap<Key, Change>,
    /// The configuration file's flows.
    configured: HashMap<String, Arc<Flow>>,
    /// Open while the file is known to be whole, with the number of changes in it.
    journal: Option<(File, usize)>,
}

/// The flows that a router would start with if its state file held `bytes`. No file is touched.
pub fn stored_flows(config: &Config, bytes: &[u8]) -> Result<Vec<Arc<Flow>>> {
    Ok(State::parse(config.control.state.clone(), bytes)?.rebased(config).flows(config))
}

impl State {
    pub fn load(config: &Config) -> Result<Self> {
        let path = config.control.state.clone();
        let bytes = match fs::read(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
            read => read.with_context(|| format!("cannot read {}", path.display()))?,
        };
        let mut state = Self::parse(path, &bytes)?;
        state.replace(state.rebased(config))?;
        Ok(state)
    }

    fn parse(path: PathBuf, bytes: &[u8]) -> Result<Self> {
        let mut state =
            Self { path, changes: BTreeMap::new(), configured: HashMap::new(), journal: None };
        for (number, line) in (1..).zip(bytes.split_inclusive(|&byte| byte == b'\n')) {
            let read = state.read_line(number, line);
            if number == 1 || line.ends_with(b"\n") {
                read.with_context(|| {
                    format!("{}:{number}: cannot use the stored changes; mend the file, or remove it to start from the configuration alone", state.path.display())
                })?;
            }
        }
        Ok(state)
    }

    fn read_line(&mut self, number: usize, line: &[u8]) -> Result<()> {
        if number == 1 {
            let Header { version } = serde_json::from_slice(line)?;
            ensure!(
                version == VERSION,
                "they have format version {version}, and this release reads {VERSION}"
            );
        } else {
            self.remember(serde_json::from_slice(line)?);
        }
        Ok(())
    }

    fn remember(&mut self, change: Change) {
        match change.restores_the_file() {
            true => self.changes.remove(&change.key()),
            false => self.changes.insert(change.key(), change),
        };
    }

    /// The changes that still hold under another configuration. Nothing is written.
    pub fn rebased(&self, config: &Config) -> Self {
        let configured: HashMap<String, Arc<Flow>> =
            config.flows.iter().map(|flow| (flow.name.clone(), Arc::new(flow.clone()))).collect();
        let mut changes = self.changes.clone();
        changes.retain(|_, change| match change {
            Change::Flow(flow) => configured.get(&flow.name) == flow.file.as_ref(),
            Change::Part(_) => true,
            Change::Mapping(mapping) => config
                .ports
                .iter()
                .any(|port| port.name == mapping.name && port.mapping == mapping.file),
        });
        Self { path: self.path.clone(), changes, configured, journal: None }
    }

    /// Takes on the result of [`Self::rebased`].
    pub fn replace(&mut self, mut rebased: Self) -> Result<()> {
        if rebased.changes.len() != self.changes.len() {
            rebased.rewrite().with_context(|| self.cannot_store())?;
            for (kind, name) in self.changes.keys().filter(|key| !rebased.changes.contains_key(key))
            {
                tracing::info!(?kind, name, "the configuration file has replaced a stored change");
            }
        }
        *self = rebased;
        Ok(())
    }

    /// These changes with `edits` made. Nothing is written.
    pub fn edited(&self, edits: Vec<Edit>) -> Result<Self> {
        let (path, changes, configured) =
            (self.path.clone(), self.changes.clone(), self.configured.clone());
        let mut state = Self { path, changes, configured, journal: None };
        let part = |name, now| Change::Part(Override { name, now, file: None });
        for edit in edits {
            state.remember(match edit {
                Edit::PutFlow { flow, .. } => {
                    self.flow_change(&flow.name.clone(), Some(flow.into()))
                }
                Edit::RemoveFlow { name } => self.flow_change(&name, None),
                Edit::PutPart { part: new } => part(new.key(), Some(new.into())),
                Edit::RemovePart { key } => part(key, None),
                _ => bail!("this router does not know that edit; upgrade it"),
            });
        }
        Ok(state)
    }

    /// Takes on the result of [`Self::edited`], all of which reaches the disk in one step.
    pub fn commit(&mut self, mut edited: Self) -> Result<()> {
        edited.rewrite().with_context(|| self.cannot_store())?;
        *self = edited;
        Ok(())
    }

    /// The file's flows that stand, and then the stored ones.
    pub fn flows(&self, config: &Config) -> Vec<Arc<Flow>> {
        let standing = config
            .flows
            .iter()
            .filter(|flow| !self.changes.contains_key(&(Kind::Flow, flow.name.clone())));
        let stored = self.changes.values().filter_map(|change| match change {
            Change::Flow(flow) => flow.now.as_ref(),
            _ => None,
        });
        standing.filter_map(|flow| self.configured.get(&flow.name)).chain(stored).cloned().collect()
    }

    pub fn parts(&self) -> impl Iterator<Item = Part> {
        self.changes.values().filter_map(|change| match change {
            Change::Part(part) => part.now.as_deref().cloned(),
            _ => None,
        })
    }

    pub fn mapping(&self, port: &Port) -> Option<u16> {
        match self.changes.get(&(Kind::Mapping, port.name.clone())) {
            Some(Change::Mapping(mapping)) => mapping.now,
            _ => port.mapping,
        }
    }

    /// Adds where else to look, to an error about the flows.
    pub fn explain(&self, error: anyhow::Error) -> anyhow::Error {
        match self.changes.is_empty() {
            true => error,
            false => error.context(format!("with the changes stored in {}", self.path.display())),
        }
    }

    fn flow_change(&self, name: &str, now: Option<Arc<Flow>>) -> Change {
        Change::Flow(Override { name: name.into(), now, file: self.configured.get(name).cloned() })
    }

    pub fn set_flow(&mut self, name: &str, flow: Option<Arc<Flow>>) -> Result<()> {
        self.store(self.flow_change(name, flow))
    }

    pub fn set_mapping(&mut self, port: &Port, now: Option<u16>) -> Result<()> {
        self.store(Change::Mapping(Override { name: port.name.clone(), now, file: port.mapping }))
    }

    fn store(&mut self, change: Change) -> Result<()> {
        self.append(&change).with_context(|| self.cannot_store())?;
        self.remember(change);
        Ok(())
    }

    fn cannot_store(&self) -> String {
        format!(
            "nothing was changed, because {} (control.state) cannot be written",
            self.path.display()
        )
    }

    fn append(&mut self, change: &Change) -> io::Result<()> {
        let usable =
            self.journal.take().filter(|(_, lines)| *lines < 2 * self.changes.len() + SLACK);
        let (mut file, lines) = match usable {
            Some(journal) => journal,
            None => (self.rewrite()?, self.changes.len()),
        };
        file.write_all(&line(change)?)?;
        file.sync_data()?;
        self.journal = Some((file, lines + 1));
        Ok(())
    }

    /// Replaces the file, in one step, with the live changes.
    fn rewrite(&mut self) -> io::Result<File> {
        self.path.parent().map(fs::create_dir_all).transpose()?;
        let mut text = line(&Header { version: VERSION })?;
        for change in self.changes.values() {
            text.extend(line(change)?);
        }
        ldn_host::file::replace(&self.path, &text, 0o600)
    }
}

fn line(value: &impl Serialize) -> io::Result<Vec<u8>> {
    let mut line = serde_json::to_vec(value)?;
    line.push(b'\n');
    Ok(line)
}

#[cfg(test)]
mod tests {
    use super::*;
    use ldn_api::source::Source;

    /// As format version 1 wrote it: `added` was added, `filed` removed, and a mapping set.
    const RELEASED: &str = include_str!("../../tests/data/version-1.state");

    fn config(folder: &std::path::Path, filed_rate: &str) -> Config {
        let text = format!(
            "version = 1\nname = 'r'\ncycle = '1ms'\ncontrol.state = {:?}\n\
             [[port]]\nname = 'a'\nrole = 'edge'\nrate = '1Gbps'\n[[port]]\nname = 'b'\nrole = 'core'\nrate = '1Gbps'\n\
             [[flow]]\nname = 'filed'\ndestination = '::1'\nrate = '{filed_rate}'\nmax_packet = '100B'\n",
            folder.join("state")
        );
        Config::parse(&Source::new("test", &text)).unwrap()
    }

    fn load(config: &Config) -> (Vec<String>, Option<u16>) {
        let state = State::load(config).unwrap();
        (
            state.flows(config).into_iter().map(|flow| flow.name.clone()).collect(),
            state.mapping(&config.ports[1]),
        )
    }

    #[test]
    fn a_released_file_opens_whole_even_with_a_torn_last_line() {
        let folder = tempfile::tempdir().unwrap();
        let config = config(folder.path(), "1Mbps");
        fs::write(&config.control.state, format!("{RELEASED}{{\"mapping\":{{\"na")).unwrap();
        assert_eq!(load(&config), (vec!["added".into()], Some(7)));
        State::load(&config).unwrap().set_mapping(&config.ports[1], None).unwrap();
        assert_eq!(load(&config), (vec!["added".into()], None));
    }

    #[test]
    fn editing_a_flow_in_the_file_ends_its_stored_removal_for_good() {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("state"), RELEASED).unwrap();
        assert_eq!(load(&config(folder.path(), "2Mbps")).0, ["filed", "added"]);
        assert_eq!(load(&config(folder.path(), "1Mbps")).0, ["filed", "added"]);
    }

    #[test]
    fn damage_is_reported_with_its_line_and_the_file_is_left_alone() {
        let folder = tempfile::tempdir().unwrap();
        let config = config(folder.path(), "1Mbps");
        for (text, place) in [
            (RELEASED.replace("\"now\"", "now"), "state:2:"),
            (RELEASED.replace(":1}", ":2}"), "state:1:"),
        ] {
            fs::write(&config.control.state, &text).unwrap();
            assert!(State::load(&config).err().unwrap().to_string().contains(place));
            assert_eq!(fs::read_to_string(&config.control.state).unwrap(), text);
        }
    }

    #[test]
    fn the_file_does_not_grow_with_the_number_of_changes() {
        let folder = tempfile::tempdir().unwrap();
        let config = config(folder.path(), "1Mbps");
        let mut state = State::load(&config).unwrap();
        (0..1_200).for_each(|offset| state.set_mapping(&config.ports[1], Some(offset)).unwrap());
        assert!(fs::read_to_string(&config.control.state).unwrap().lines().count() < 300);
        assert_eq!(load(&config).1, Some(1_199));
    }
}
