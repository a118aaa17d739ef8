//! One table of a scenario can give several flows: one for each listener, and one for the way back.

use ldn_api::source::{Invalid, Names, require};

use super::check::{check_name, default_path, find_kind};
use super::{Flow, NodeId, Scenario};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Part {
    /// It is declared, and has a sender.
    #[default]
    First,
    /// It gets the packets of the flow before it, and has its name.
    Listener,
    /// It has a sender, and the planner declares it.
    Reverse,
}

pub fn hosts(scenario: &Scenario, names: &Names) -> Result<Vec<NodeId>, Invalid> {
    let find = |name: &String| find_kind(scenario, "to", name, false);
    Vec::from(names.clone()).iter().map(find).collect()
}

impl Flow {
    /// Whether any number of hosts can take its packets.
    fn is_to_many(&self) -> bool {
        self.group.is_some() || self.header.map_or(self.is_ethernet(), |it| it.is_to_group())
    }
}

impl Scenario {
    /// Adds a flow to the first of `listeners`, and all that follow from it.
    pub(super) fn add_flow(&mut self, flow: Flow, listeners: &[NodeId]) -> Result<(), Invalid> {
        let is_plain = !flow.is_ethernet() && flow.group.is_none() && !flow.keep_ttl;
        require(is_plain && !flow.both_ways || self.is_for_planner(&flow), "name", || {
            "frames, a group, keep_ttl and both_ways need the planner; set planner = \"cgrr\", on a planned flow".into()
        })?;
        require(is_plain || !self.baselines, "name", || {
            "plain Linux routers forward no Ethernet frames, groups or low TTLs; remove baselines"
                .into()
        })?;
        require(listeners.len() == 1 || flow.is_to_many() || flow.stream.is_some(), "to", || {
            "several listeners need a group, or a group's destination_mac".into()
        })?;
        self.flows.push(flow.clone());
        for &to in listeners[1..].iter().filter(|_| flow.is_to_many()) {
            let path = default_path(self, flow.from, to)?;
            self.flows.push(Flow { part: Part::Listener, to, path, ..flow.clone() });
        }
        if flow.both_ways {
            let (name, from, to) = (format!("{}-back", flow.name), flow.to, flow.from);
            check_name(self, &name)?;
            let (path, mut header) = (default_path(self, from, to)?, flow.header);
            if let Some(header) = &mut header {
                header.source = self.host_mac(from);
                header.destination =
                    if header.is_to_group() { header.destination } else { self.host_mac(to) };
            }
            self.flows.push(Flow { part: Part::Reverse, name, from, to, path, header, ..flow });
        }
        Ok(())
    }

    /// The flows that have one sender with `flow`, and their places.
    pub fn listeners(&self, flow: &Flow) -> impl Iterator<Item = (usize, &Flow)> {
        self.flows.iter().enumerate().filter(move |(_, other)| other.name == flow.name)
    }

    /// The same for the flow at `first`, which has the sender.
    pub fn audience(&self, first: usize) -> std::ops::Range<usize> {
        let rest = self.flows[first + 1..].iter().take_while(|flow| flow.part == Part::Listener);
        first..first + 1 + rest.count()
    }
}
