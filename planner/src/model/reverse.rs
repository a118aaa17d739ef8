//! The flow that `both_ways` adds.

use ldn_api::flow::Match;
use ldn_api::limits::NAME_BYTES;
use ldn_api::source::{Invalid, require};

use super::demand::Demand;

const SUFFIX: &str = "-back";

impl Demand {
    /// The other direction of a flow that has `both_ways`.
    pub(crate) fn reverse(&self) -> Result<Self, Invalid> {
        let most = NAME_BYTES - SUFFIX.len();
        require(self.name.len() <= most, "name", || {
            format!("its reverse is named with {SUFFIX:?} added; shorten the name to {most} bytes")
        })?;
        let own = self.matches.as_deref().cloned().unwrap_or_default();
        let mut matches = reversed(&own)?;
        matches.in_port.clone_from(&self.out_port);
        let mut out_vlan = None;
        if self.out_vlan.is_some() && own.names_packets() {
            // A whole frame keeps a tag, so the nearest to none is a priority tag.
            (matches.vlan, out_vlan) = (self.out_vlan, own.vlan.or(own.is_ethernet().then_some(0)));
        }
        Ok(Self {
            out_vlan,
            name: format!("{}{SUFFIX}", self.name),
            out_port: own.in_port,
            matches: (matches != Match::default()).then(|| Box::new(matches)),
            ..self.turned()
        })
    }

    /// Whether `back` is its reverse in all that a promise depends on.
    pub(crate) fn is_reversed_by(&self, back: &Self) -> bool {
        let Self { name, out_port, out_vlan, matches, .. } = back.clone();
        self.both_ways && *back == Self { name, out_port, out_vlan, matches, ..self.turned() }
    }

    fn turned(&self) -> Self {
        Self {
            from: self.to.clone(),
            to: self.from.clone(),
            both_ways: false,
            reverse_of: Some(self.name.clone()),
            ..self.clone()
        }
    }
}

/// The packets that answer those of `own`. A field that is not named here stays as it is.
fn reversed(own: &Match) -> Result<Match, Invalid> {
    require(own.spi.or(own.flow_label).is_none(), "both_ways", || {
        "each direction has an spi or a flow_label of its own; remove that key, or declare a flow for each direction".into()
    })?;
    if own.group().is_some() {
        require(own.source.is_none(), "both_ways", || {
            "the destination is a group, so the sender of the reverse is unknown; remove source, or declare a flow for each direction".into()
        })?;
        return Ok(own.clone());
    }
    // Otherwise the reverse would take what the listener sends to anyone.
    require(own.destination.is_none() || own.source.is_some(), "both_ways", || {
        "both_ways needs a source, which is the destination of the reverse; give one".into()
    })?;
    let mut back = own.clone();
    (back.source, back.destination) = (own.destination, own.source);
    (back.source_port, back.destination_port) = (own.destination_port, own.source_port);
    // No frame comes from a group, so its members answer to the group.
    if own.destination_mac.is_some_and(|mac| mac.0[0] & 1 == 1) {
        require(own.source_mac.is_none(), "both_ways", || {
            "the destination_mac is a group, so the sender of the reverse is unknown; remove source_mac, or declare a flow for each direction".into()
        })?;
        return Ok(back);
    }
    require(own.destination_mac.is_none() || own.source_mac.is_some(), "both_ways", || {
        "both_ways needs a source_mac, which is the destination of the reverse; give one".into()
    })?;
    (back.source_mac, back.destination_mac) = (own.destination_mac, own.source_mac);
    Ok(back)
}
