//! Refuses flows that would fit, but to which their gateway would never give a packet.

use std::collections::HashMap;

use ldn_api::flow::Match;

use crate::{Class, Demand, Planner};

/// The name of the flow that has each match, by ingress gateway.
pub struct Matches<'a>(HashMap<(&'a str, Match), &'a str>);

impl<'a> Matches<'a> {
    /// Those of a plan's flows that `batch` could collide with.
    pub fn new(planner: &'a Planner, batch: &[Demand]) -> Self {
        let mut matches = Self(HashMap::new());
        if batch.iter().any(|demand| demand.packets().is_some()) {
            planner.accepted().for_each(|(demand, _)| _ = matches.add(demand));
        }
        matches
    }

    pub fn add(&mut self, demand: &'a Demand) -> Result<(), String> {
        let Some(packets) = demand.packets() else { return Ok(()) };
        packets.check_carried().map_err(|fault| fault.message)?;
        if demand.is_for_group() && demand.class != Class::Cyclic {
            return Err(
                "its destination is multicast, which only a cyclic flow carries; remove the class"
                    .into(),
            );
        }
        match *self.0.entry((&demand.from, packets.canonical())).or_insert(&demand.name) {
            own if own == demand.name => Ok(()),
            twin => Err(format!(
                "it matches the same packets as {twin:?}, and a packet goes to one flow only; narrow one, or give one all the listeners"
            )),
        }
    }
}
