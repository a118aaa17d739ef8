//! Gives an engine what `ldnctl apply` would give its router.

use anyhow::{Result, anyhow, bail};
use ldn_api::admission::Ledger;
use ldn_api::config::Config;
use ldn_api::flow::Flow;
use ldn_api::net::PortId;
use ldn_api::part::Part;
use ldn_api::source::Invalid;
use ldn_engine::{DeadlineTable, Engine, FlowId, Frame, Io, PlannedLink, Shaper, Sink};

fn placed(config: &Config) -> impl Fn(Invalid) -> anyhow::Error {
    |fault| anyhow!("router {}: {}", config.name, fault.message)
}

/// `route` is the port to which its destination is routed.
pub fn shaper(
    config: &Config,
    ledger: &mut Ledger,
    id: FlowId,
    flow: &Flow,
    route: Option<PortId>,
) -> Result<Shaper> {
    Ok(Shaper::new(id, flow, &ledger.admit(config, flow, route).map_err(placed(config))?))
}

pub fn part<F: Frame>(
    config: &Config,
    engine: &mut Engine<F>,
    io: &mut impl Io<Frame = F>,
    part: &Part,
) -> Result<()> {
    match part {
        Part::Sink(sink) => {
            _ = engine.put_sink(io, Sink::new(config, sink).map_err(placed(config))?)
        }
        Part::Reservation(it) => {
            _ = engine.reserve(
                io,
                (it.check(config).map_err(placed(config))?, it.label),
                Some(it.rate),
                Some(Box::default()),
            )
        }
        Part::Topology(it) => {
            _ = engine
                .set_deadline_table(Some(DeadlineTable::new(config, it).map_err(placed(config))?))
        }
        Part::Link(it) => {
            let mut links = engine.set_planned_links(Vec::new());
            links.push(PlannedLink::new(it));
            engine.set_planned_links(links);
        }
        _ => bail!("the simulator cannot hold {:?}", part.key()),
    }
    Ok(())
}
