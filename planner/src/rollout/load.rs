//! What flows take of each cycle of each port.

use ldn_api::flow::{Flow, Slot};
use ldn_api::limits::SLOT_TABLE;
use ldn_api::units::Nanos;

/// What one path of a flow takes of one port, and the least and the most time from its ingress to there.
#[derive(Clone, Copy)]
pub struct Use {
    pub port: usize,
    /// The ports before it. The last of those is that of the last use with a lower depth.
    pub depth: usize,
    pub bytes: u64,
    pub slot: Slot,
    pub after: [Nanos; 2],
}

/// A flow as it is or as it will be.
pub struct Version<'a> {
    pub router: &'a str,
    pub flow: &'a Flow,
    pub uses: Vec<Use>,
}

impl Version<'_> {
    /// What all its paths take of one cycle of a port.
    pub fn bytes(&self, port: usize, cycle: usize) -> u64 {
        let has = |Slot { every, slot, .. }| cycle % usize::from(every) == usize::from(slot);
        self.uses.iter().filter(|it| it.port == port && has(it.slot)).map(|it| it.bytes).sum()
    }

    pub fn has_slot(&self) -> bool {
        self.flow.every > Some(1)
    }
}

/// Bytes, by port and cycle.
#[derive(Clone)]
pub struct Load {
    /// After so many it repeats. Where no flow has a slot, all are alike.
    pub cycles: usize,
    bytes: Vec<u64>,
}

impl Load {
    pub fn new(ports: usize, has_slots: bool) -> Self {
        let cycles = if has_slots { SLOT_TABLE as usize } else { 1 };
        Self { cycles, bytes: vec![0; ports * cycles] }
    }

    pub fn with<'a>(mut self, versions: impl Iterator<Item = &'a Version<'a>>) -> Self {
        versions.for_each(|version| self.add(version));
        self
    }

    pub fn port(&self, port: usize) -> &[u64] {
        &self.bytes[port * self.cycles..][..self.cycles]
    }

    pub fn at(&mut self, port: usize, cycle: usize) -> &mut u64 {
        &mut self.bytes[port * self.cycles + cycle]
    }

    /// Each port and cycle that a flow uses, with the bytes of one of its paths.
    pub fn places<'a>(
        &self,
        version: &'a Version,
    ) -> impl Iterator<Item = (usize, usize, u64)> + use<'a> {
        let cycles = self.cycles;
        version.uses.iter().filter(|it| it.bytes > 0).flat_map(move |it| {
            let own = it.slot.cycles().take_while(move |&cycle| cycle < cycles);
            own.map(|cycle| (it.port, cycle, it.bytes))
        })
    }

    pub fn add(&mut self, version: &Version) {
        self.places(version).for_each(|(port, cycle, bytes)| *self.at(port, cycle) += bytes);
    }

    pub fn release(&mut self, version: &Version) {
        self.places(version).for_each(|(port, cycle, bytes)| *self.at(port, cycle) -= bytes);
    }
}
