//! A link's delay in namespaces. Not every kernel has netem, so VDE's wirefilter holds the frames.

use anyhow::{Context, Result, bail, ensure};
use ldn_api::units::Nanos;

use super::site::Site;
use crate::scenario::{Distribution, Event, Link, Scenario};
use crate::system;

/// wirefilter counts in these.
const MILLISECOND: u64 = 1_000_000;
/// The TAP devices at its two ends.
pub const TAPS: [&str; 2] = ["tap0", "tap1"];

/// Refuses what only the simulator can do.
pub fn check(scenario: &Scenario) -> Result<()> {
    ensure!(
        !scenario.events.iter().any(|(_, event)| matches!(event, Event::Delay(..))),
        "a link's delay cannot change in namespaces; remove the event, or use `ldn-lab sim`"
    );
    for link in scenario.links.iter().filter(|link| link.delay > Nanos(0)) {
        let fault = match link {
            _ if link.ends.iter().any(|&end| !scenario.is_router(end)) => "is between routers",
            _ if link.delay.0 % MILLISECOND + link.jitter.most.0 % MILLISECOND > 0 => {
                "has a delay and a jitter of whole milliseconds"
            }
            _ if link.jitter.distribution == Distribution::Exponential => {
                "has a uniform or a normal distribution"
            }
            _ if link.mtu > 1_500 => "has an mtu of at most 1500",
            _ => continue,
        };
        let [a, b] = link.ends.map(|end| &scenario.nodes[end].name);
        bail!(
            "in namespaces a link with a delay {fault}; change the one between {a} and {b}, or use `ldn-lab sim`"
        );
    }
    Ok(())
}

/// Joins [`TAPS`] in `node`. The two daemons end with the node's namespace.
pub fn start(link: &Link, site: &Site, node: &str) -> Result<()> {
    let hub = site.node_folder(node).join("hub").display().to_string();
    let shape = if link.jitter.distribution == Distribution::Normal { "N" } else { "U" };
    let delay =
        format!("{}+{}{shape}", link.delay.0 / MILLISECOND, link.jitter.most.0 / MILLISECOND);
    let ends = format!("{hub}:tap://{}", TAPS[1]);
    // The colon in a TAP device's address would be taken for the one between the ends, so the
    // first end is a hub.
    let switch = vec!["vde_switch", "--daemon", "--hub", "--tap", TAPS[0], "--sock", &hub];
    let mut filter = vec!["wirefilter", "--daemon", "--vde-plug", &ends, "--delay", &delay];
    filter.extend(link.jitter.reorders.then_some("--nofifo"));
    // Below the routers and above all else, so that a busy machine adds little of its own.
    let priority = if system::may_use_real_time() { ["--fifo", "40"] } else { ["--other", "0"] };
    for daemon in [switch, filter] {
        system::run(site.command(node, "chrt").args(priority).args(daemon), "")
            .context("a link with a delay needs the packages vde-switch and vde-wirefilter")?;
    }
    Ok(())
}
