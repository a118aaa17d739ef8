//! Which neighbour's clock to follow.
//!
//! The reference with the highest epoch wins, and then the lowest id. Under one reference a
//! router's distance never grows, and it follows only a neighbour that is nearer, so no loop can
//! form. A router that is left with no such neighbour becomes the reference of the next epoch at
//! its last rate, which disturbs nobody and makes all news of the old reference obsolete.

use std::cmp::Reverse;

use ldn_api::config::ClockMode;
use ldn_api::control::Lock;
use ldn_api::net::PortId;

use crate::wire::probe::{Reference, Standing};

/// Routers on CLOCK_TAI are all the same reference. It has the lowest id, and joins every epoch.
const TAI: u64 = 0;
/// Rounds with a follower after which a first reference moves to epoch 1. From then on a router
/// that starts up joins the network's rate, and does not impose its own.
const TENURE: u32 = 400;

fn rank(reference: Reference) -> impl Ord {
    (reference.epoch, Reverse(reference.id))
}

#[derive(Clone, Debug)]
pub struct Election {
    mode: ClockMode,
    id: u64,
    pub reference: Reference,
    pub hops: u8,
    pub parent: Option<PortId>,
    followed: u32,
}

impl Election {
    pub fn new(mode: ClockMode, id: u64) -> Self {
        let id = if mode == ClockMode::Tai { TAI } else { id };
        Self { mode, id, reference: Reference { epoch: 0, id }, hops: 0, parent: None, followed: 0 }
    }

    /// Reconsiders, given what the neighbours that we can hear, and that hear us, last said.
    pub fn run(&mut self, neighbours: impl Iterator<Item = (PortId, Standing)> + Clone) {
        let neighbours = neighbours.filter(|(_, standing)| standing.lock != Lock::Free);
        match self.mode {
            ClockMode::Locked | ClockMode::Aligned => self.choose_parent(neighbours),
            ClockMode::Tai => {
                let epochs = neighbours.map(|(_, standing)| standing.reference.epoch);
                self.reference.epoch = epochs.fold(self.reference.epoch, u32::max);
            }
            _ => {}
        }
    }

    fn choose_parent(&mut self, neighbours: impl Iterator<Item = (PortId, Standing)> + Clone) {
        let feasible = neighbours.clone().filter(|(port, standing)| {
            let nearer = standing.reference == self.reference && standing.hops < self.hops;
            let better = rank(standing.reference) > rank(self.reference) && standing.hops < u8::MAX;
            // A clock that is still moving is no example, unless we follow it already.
            (nearer || better) && (standing.lock != Lock::Acquiring || Some(*port) == self.parent)
        });
        let best = feasible.max_by_key(|&(port, standing)| {
            (rank(standing.reference), Reverse(standing.hops), Some(port) == self.parent)
        });
        match best {
            Some((port, standing)) => {
                (self.parent, self.reference, self.hops) =
                    (Some(port), standing.reference, standing.hops + 1);
            }
            None if self.parent.is_some() => self.claim_next_epoch(),
            None if self.reference.epoch == 0 => {
                let mut references = neighbours.map(|(_, standing)| standing.reference);
                self.followed += u32::from(references.any(|theirs| theirs == self.reference));
                if self.followed >= TENURE {
                    self.claim_next_epoch();
                }
            }
            None => {}
        }
    }

    fn claim_next_epoch(&mut self) {
        self.reference = Reference { epoch: self.reference.epoch.saturating_add(1), id: self.id };
        (self.parent, self.hops) = (None, 0);
    }
}
