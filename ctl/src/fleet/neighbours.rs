//! Has egress gateways find their flows' next hops, so that no first packet waits for ARP or ND.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use anyhow::Result;
use ldn_api::control::{MoreStatus, Request};
use ldn_api::net::{LinkLabel, Prefix};
use ldn_planner::Planner;
use ldn_planner::rollout::Routers;

use super::remote::Remote;
use crate::output::note;

/// How long neighbours get to answer.
const PATIENCE: Duration = Duration::from_millis(500);
/// The destinations in one request.
const BATCH: usize = 1_000;

/// A neighbour that stays silent is only noted: it may be switched on later.
pub fn resolve(
    planner: &Planner,
    remotes: &mut Routers<Remote>,
    more: &Routers<MoreStatus>,
) -> Result<()> {
    let mut wanted: Routers<Vec<(LinkLabel, Prefix)>> = planner.destinations();
    wanted.retain(|name, _| more.get(name).is_some_and(|it| it.revision > 0));
    let started = Instant::now();
    loop {
        let mut silent = Routers::<BTreeSet<IpAddr>>::new();
        for (name, remote) in remotes.iter_mut() {
            for batch in wanted.get(name).into_iter().flat_map(|all| all.chunks(BATCH)) {
                let request = Request::Resolve { destinations: batch.into() };
                silent
                    .entry(name.clone())
                    .or_default()
                    .extend(remote.ask::<Vec<IpAddr>>(&request)?);
            }
        }
        wanted.retain(|name, _| silent.get(name).is_some_and(|it| !it.is_empty()));
        if wanted.is_empty() || started.elapsed() >= PATIENCE {
            for (name, silent) in silent {
                let Some(first) = silent.first() else { continue };
                let others = Some(silent.len() - 1).filter(|&it| it > 0);
                let others = others.map(|it| format!(" and {it} more")).unwrap_or_default();
                note(&format!(
                    "{name} gets no answer from {first}{others} by ARP or ND, and drops their packets until it does"
                ));
            }
            return Ok(());
        }
        std::thread::sleep(Duration::from_millis(10));
    }
}
