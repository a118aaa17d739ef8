//! The deadline class's topology, from the database of FRR's OSPF.

use std::collections::{BTreeSet, HashMap};
use std::fs::File;
use std::io::{Read, Seek};
use std::net::Ipv4Addr;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use ldn_api::config::Config;
use ldn_api::net::{LinkLabel, Prefix};
use ldn_api::part::Topology;
use ldn_api::units::Nanos;
use nix::sys::memfd::{MFdFlags, memfd_create};
use serde::Deserialize;
use serde_json::Value;

use super::parts::install_topology;
use crate::poll::Workers;

const INTERVAL: Duration = Duration::from_secs(1);
const PATIENCE: Duration = Duration::from_secs(10);
/// The age of an advertisement that is being withdrawn.
const MAX_AGE: u32 = 3_600;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Advertisement {
    advertising_router: Ipv4Addr,
    lsa_age: u32,
    router_links: HashMap<String, Link>,
}

/// To a router, to a network of routers, or to a stub network, by which fields it has.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Link {
    neighbor_router_id: Option<Ipv4Addr>,
    designated_router_address: Option<Ipv4Addr>,
    router_interface_address: Option<Ipv4Addr>,
    network_address: Option<Ipv4Addr>,
    network_mask: Option<Ipv4Addr>,
    tos0_metric: u16,
}

/// FRR's releases nest the advertisements under different keys.
fn collect(value: &Value, found: &mut Vec<Advertisement>) -> Result<()> {
    match value {
        Value::Object(fields) if fields.contains_key("routerLinks") => {
            found.push(Advertisement::deserialize(value)?)
        }
        Value::Object(fields) => fields.values().try_for_each(|field| collect(field, found))?,
        Value::Array(items) => items.iter().try_for_each(|item| collect(item, found))?,
        _ => {}
    }
    Ok(())
}

/// `port` gives the label of our port that has an address.
fn parse(
    json: &[u8],
    per_cost: Nanos,
    port: impl Fn(Ipv4Addr) -> Option<LinkLabel>,
) -> Result<Topology> {
    let (database, mut all): (Value, _) = (serde_json::from_slice(json)?, Vec::new());
    let own: Ipv4Addr = database["routerId"].as_str().context("OSPF is not running")?.parse()?;
    collect(&database, &mut all)?;
    all.retain(|it| it.lsa_age < MAX_AGE);
    let links = || {
        all.iter().flat_map(|it| {
            it.router_links.values().map(|link| (u32::from(it.advertising_router), link))
        })
    };
    let mut topology = Topology::default();
    topology.own = own.into();
    topology.routers = links()
        .map(|(id, _)| id)
        .chain([topology.own])
        .collect::<BTreeSet<_>>()
        .into_iter()
        .collect();
    let (mut heard, mut members) = (BTreeSet::new(), HashMap::<_, Vec<u32>>::new());
    links()
        .for_each(|(id, link)| members.entry(link.designated_router_address).or_default().push(id));
    for (from, link) in links() {
        let sharing =
            link.designated_router_address.iter().flat_map(|&it| &members[&Some(it)]).copied();
        let peers = link
            .neighbor_router_id
            .map(u32::from)
            .into_iter()
            .chain(sharing)
            .filter(|&to| to != from);
        heard.extend(peers.map(|to| (from, to, link.tos0_metric, link.router_interface_address)));
        let stub = link.network_address.zip(link.network_mask);
        topology.prefixes.extend(
            stub.and_then(|(address, mask)| {
                Prefix::new(address.into(), mask.to_bits().count_ones() as u8)
            })
            .map(|it| (it, from)),
        );
    }
    for &(from, to, cost, address) in &heard {
        // As in OSPF itself, a link counts only if both ends advertise it.
        let is_mutual =
            heard.range((to, from, 0, None)..).next().is_some_and(|it| (it.0, it.1) == (to, from));
        if let (true, Ok(a), Ok(b)) =
            (is_mutual, topology.routers.binary_search(&from), topology.routers.binary_search(&to))
        {
            topology.links.push((a, b, per_cost * cost.into()));
            topology.ports.extend(
                address
                    .filter(|_| from == topology.own)
                    .and_then(&port)
                    .map(|label| (label, to, per_cost * cost.into())),
            );
        }
    }
    topology.prefixes.sort_unstable();
    Ok(topology)
}

/// Asks FRR, through the command that the configuration gives.
fn database(config: &Config) -> Result<Vec<u8>> {
    let (program, arguments) =
        config.deadline.vtysh.split_first().context("no command is given")?;
    let file = || anyhow::Ok(File::from(memfd_create("vtysh", MFdFlags::MFD_CLOEXEC)?));
    let (output, errors) = (file()?, file()?);
    let mut command = Command::new(program);
    command.args(arguments).args(["-c", "show ip ospf database router json"]).stdin(Stdio::null());
    command.stdout(output.try_clone()?).stderr(errors.try_clone()?);
    let (mut child, began) =
        (command.spawn().with_context(|| format!("cannot run {program}"))?, Instant::now());
    let status = loop {
        match child.try_wait()? {
            Some(status) => break status,
            None if began.elapsed() < PATIENCE => std::thread::sleep(Duration::from_millis(20)),
            None => {
                child.kill().and_then(|()| child.wait())?;
                bail!("{program} did not answer within {} s", PATIENCE.as_secs());
            }
        }
    };
    let read = |mut file: File| {
        let mut bytes = Vec::new();
        file.rewind().and_then(|()| file.read_to_end(&mut bytes)).map(|_| bytes)
    };
    let (output, errors) = (read(output)?, read(errors)?);
    ensure!(
        status.success() && !output.is_empty(),
        "{program} failed: {:.200}; is FRR running, and is our user in the group frrvty?",
        String::from_utf8_lossy(&[errors, output].concat()).trim().replace(char::is_control, " ")
    );
    Ok(output)
}

fn topology(config: &Config) -> Result<Topology> {
    let interfaces: Vec<_> = nix::ifaddrs::getifaddrs()?.collect();
    parse(&database(config)?, config.deadline.delay_per_cost, |address| {
        let interface = interfaces.iter().find(|it| {
            it.address
                .is_some_and(|own| own.as_sockaddr_in().is_some_and(|own| own.ip() == address))
        })?;
        Some(config.port(config.find_port(&interface.interface_name).ok()?).label)
    })
}

/// Keeps the deadline class's topology in line with OSPF's, if the configuration asks for that.
pub fn follow(config: &Config, workers: &Arc<Workers>) -> std::io::Result<()> {
    if config.deadline.vtysh.is_empty() {
        return Ok(());
    }
    let (config, workers) = (config.clone(), workers.clone());
    let follow = move || {
        let mut last = None;
        loop {
            let latest = topology(&config).map_err(|error| format!("{error:#}"));
            if last.as_ref() != Some(&latest) {
                let installed =
                    |it: Topology| install_topology(&config, &workers, Some(&it)).map(|()| it);
                match latest.clone().map_err(anyhow::Error::msg).and_then(installed) {
                    Ok(it) => tracing::info!(
                        routers = it.routers.len(),
                        links = it.links.len(),
                        "topology from OSPF"
                    ),
                    Err(error) => {
                        tracing::warn!("the deadline class keeps its old topology: {error}")
                    }
                }
            }
            last = Some(latest);
            std::thread::sleep(INTERVAL);
        }
    };
    std::thread::Builder::new().name("ldn-ospf".into()).spawn(follow).map(drop)
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    #[test]
    fn only_living_links_that_both_ends_advertise_count() {
        let to = |id: &str| json!({ "neighborRouterId": id, "routerInterfaceAddress": "198.19.0.1", "tos0Metric": 10 });
        let shared = |own: &str| json!({ "designatedRouterAddress": "198.19.0.5", "routerInterfaceAddress": own, "tos0Metric": 3 });
        let stub = json!({ "networkAddress": "198.18.1.0", "networkMask": "255.255.255.0", "tos0Metric": 1 });
        let database = json!({ "routerId": "0.0.0.1", "any key": { "areas": { "0.0.0.0": [
            { "advertisingRouter": "0.0.0.1", "lsaAge": 1, "routerLinks": { "a": shared("198.19.0.5"), "b": to("0.0.0.3"), "c": to("0.0.0.4") } },
            { "advertisingRouter": "0.0.0.2", "lsaAge": 1, "routerLinks": { "a": shared("198.19.0.6") } },
            { "advertisingRouter": "0.0.0.3", "lsaAge": 1, "routerLinks": { "a": stub } },
            { "advertisingRouter": "0.0.0.4", "lsaAge": 3600, "routerLinks": { "a": to("0.0.0.1") } },
        ] } } });
        let topology = parse(database.to_string().as_bytes(), Nanos(100), |it| {
            Some(LinkLabel(it.octets()[3].into()))
        })
        .unwrap();
        assert_eq!(
            (topology.routers, topology.links),
            (vec![1, 2, 3], vec![(0, 1, Nanos(300)), (1, 0, Nanos(300))])
        );
        assert_eq!(
            (topology.ports, topology.prefixes),
            (vec![(LinkLabel(5), 2, Nanos(300))], vec![("198.18.1.0/24".parse().unwrap(), 3)])
        );
        assert!(parse(b"{}", Nanos(1), |_| None).is_err());
    }
}
