//! A scenario's links, addresses and routes, made with iproute2.

use anyhow::{Context, Result};

use super::site::Site;
use super::{delay, queues};
use crate::scenario::{Contestant, Link, LinkId, NodeId, Routing, Scenario};
use crate::system;

/// Whether a node in the middle limits the link's rate or delays its frames.
fn is_bridged(link: &Link) -> bool {
    link.bottleneck || link.delay.0 > 0
}

/// That node.
fn bridge(scenario: &Scenario, link: LinkId) -> String {
    scenario.links[link].ends.map(|end| scenario.nodes[end].name.as_str()).join("-")
}

/// Creates a node, with no IPv6 address waiting for duplicate detection.
pub fn add_node(site: &mut Site, name: &str, forwards: bool) -> Result<()> {
    site.add_node(name)?;
    let forwarding = if forwards { "1" } else { "0" };
    let settings = [
        ("ipv4/ip_forward", forwarding),
        ("ipv6/conf/all/forwarding", forwarding),
        ("ipv6/conf/all/accept_dad", "0"),
        ("ipv6/conf/default/accept_dad", "0"),
        ("ipv6/conf/default/router_solicitations", "0"),
        ("ipv6/conf/default/keep_addr_on_down", "1"),
        ("ipv4/conf/all/rp_filter", "0"),
        ("ipv4/conf/default/rp_filter", "0"),
    ];
    site.inside(name, || {
        settings.iter().try_for_each(|(key, value)| {
            std::fs::write(format!("/proc/sys/net/{key}"), value)
                .with_context(|| format!("cannot set net/{key}"))
        })
    })?;
    site.batch(name, "ip", "link set lo up").map(drop)
}

pub fn build(scenario: &Scenario, site: &mut Site, contestant: Contestant) -> Result<()> {
    for node in &scenario.nodes {
        system::check_interrupt()?;
        add_node(site, &node.name, node.router.is_some())?;
    }
    for link in 0..scenario.links.len() {
        system::check_interrupt()?;
        if is_bridged(&scenario.links[link]) {
            add_node(site, &bridge(scenario, link), false)?;
        }
        make_link(scenario, site, link)?;
        for node in
            scenario.links[link].ends.into_iter().filter(|_| scenario.links[link].bottleneck)
        {
            let script = queues::in_front(scenario, node, link, contestant);
            site.batch(&scenario.nodes[node].name, "tc", &script)?;
        }
    }
    (0..scenario.nodes.len()).try_for_each(|node| add_routes(scenario, site, node))
}

fn make_link(scenario: &Scenario, site: &Site, id: LinkId) -> Result<()> {
    let link = &scenario.links[id];
    let sizes =
        format!("mtu {} numrxqueues {queues} numtxqueues {queues}", link.mtu, queues = link.queues);
    let end = |node: NodeId| {
        let namespace = site.namespace(&scenario.nodes[node].name);
        format!(
            "name {} netns {namespace} address {} {sizes}",
            scenario.interface(node, id),
            scenario.mac(node, id)
        )
    };
    let [a, b] = link.ends;
    if is_bridged(link) {
        // The rate limit and the delay are outside the routers, and the same whatever forwards.
        let (middle, is_delayed) = (bridge(scenario, id), link.delay.0 > 0);
        let (mut links, mut queues) = (String::new(), String::new());
        for (node, tap) in link.ends.into_iter().zip(delay::TAPS) {
            let wire = if is_delayed && node == b { "far-wire" } else { "wire" };
            if is_delayed || node == a {
                links += &format!("link add name {wire} up type bridge mcast_snooping 0\n");
            }
            if is_delayed {
                links += &format!("tuntap add {tap} mode tap\nlink set {tap} master {wire} up\n");
            }
            let side = format!("to-{}", scenario.nodes[node].name);
            links += &format!(
                "link add name {side} {sizes} type veth peer {}\nlink set {side} master {wire} up\n",
                end(node)
            );
            queues.extend(link.bottleneck.then(|| queues::limiter(link, &side)));
        }
        site.batch(&middle, "ip", &links)?;
        site.batch(&middle, "tc", &queues)?;
        if is_delayed {
            delay::start(link, site, &middle)?;
        }
    } else {
        site.batch(
            &scenario.nodes[a].name,
            "ip",
            &format!("link add {} type veth peer {}", end(a), end(b)),
        )?;
    }
    for node in link.ends {
        let (name, interface) = (&scenario.nodes[node].name, scenario.interface(node, id));
        // With offloads, veth leaves checksums unfinished and hides VLAN tags from XDP.
        system::run(
            site.command(name, "ethtool").args(["-K", &interface, "tx", "off", "txvlan", "off"]),
            "",
        )?;
        let mut script = format!("link set {interface} up\n");
        for (address, length) in [false, true].map(|ipv6| scenario.address(node, id, ipv6)) {
            script += &format!("address add {address}/{length} dev {interface}\n");
        }
        site.batch(name, "ip", &script)?;
    }
    Ok(())
}

/// Also gives the node its neighbours' addresses as ordinary entries, so that the first packet of
/// a flow does not wait for ARP.
fn add_routes(scenario: &Scenario, site: &Site, node: NodeId) -> Result<()> {
    let own = &scenario.nodes[node].links;
    let mut script = String::new();
    for ipv6 in [false, true] {
        let via = |link: LinkId| {
            format!(
                "{} dev {}",
                scenario.address(scenario.peer(node, link), link, ipv6).0,
                scenario.interface(node, link)
            )
        };
        for &link in own {
            script += &format!(
                "neighbour replace {} lladdr {} nud reachable\n",
                via(link),
                scenario.mac(scenario.peer(node, link), link)
            );
        }
        if !scenario.is_router(node) {
            let everywhere = if ipv6 { "2001:db8::/32" } else { "198.18.0.0/15" };
            script += &format!("route replace {everywhere} via {}\n", via(own[0]));
        } else if scenario.routing == Routing::Static {
            for target in (0..scenario.links.len()).filter(|link| !own.contains(link)) {
                let ends = scenario.links[target].ends;
                let end = ends.into_iter().find(|&end| !scenario.is_router(end)).unwrap_or(ends[0]);
                if let Some(first) = scenario.first_links(end, &[])[node] {
                    script += &format!(
                        "route replace {} via {}\n",
                        scenario.subnet(target, ipv6),
                        via(first)
                    );
                }
            }
        }
    }
    site.batch(&scenario.nodes[node].name, "ip", &script).map(drop)
}

/// Takes a link down at its first end, or brings it up again.
pub fn set_link(scenario: &Scenario, site: &Site, link: LinkId, up: bool) -> Result<()> {
    let node = scenario.links[link].ends[0];
    let command =
        format!("link set {} {}", scenario.interface(node, link), if up { "up" } else { "down" });
    site.batch(&scenario.nodes[node].name, "ip", &command)?;
    if up {
        // The kernel dropped the routes through it. This fails if another link is still down.
        let _ = add_routes(scenario, site, node);
    }
    Ok(())
}

/// For a link with no node in the middle.
pub fn remake_link(scenario: &Scenario, site: &Site, link: LinkId) -> Result<()> {
    let ends = scenario.links[link].ends;
    site.batch(
        &scenario.nodes[ends[0]].name,
        "ip",
        &format!("link delete {}", scenario.interface(ends[0], link)),
    )?;
    make_link(scenario, site, link)?;
    ends.into_iter().try_for_each(|node| add_routes(scenario, site, node))
}
