//! `ldnctl init`: a first configuration, from the host's interfaces. It changes none of them.

use std::fs::File;
use std::io::{ErrorKind, Write};
use std::path::PathBuf;

use anyhow::{Context, Result, anyhow, ensure};
use ldn_api::config::{self, Config};
use ldn_api::limits;
use ldn_api::source::Source;
use ldn_api::units::{Bytes, Nanos, Rate};
use ldn_host::interface;
use nix::net::if_::if_nametoindex;

use crate::output::note;

/// The cycles to try, in microseconds. A slow port needs a long one.
const CYCLES: [u64; 6] = [200, 500, 1_000, 2_000, 10_000, 100_000];
/// Drivers whose interfaces only stand in front of others.
const STACKED: [&str; 7] =
    ["bridge", "bonding", "team", "802.1Q VLAN Support", "macvlan", "dummy", "ifb"];
const TUNNELS: [&str; 5] = ["vxlan", "geneve", "gretap", "ip6gretap", "erspan"];
const FLOW: &str = r#"# Flows that enter here. `ldnctl flow add` and `ldnctl apply` add them at run time too.
# [[flow]]
# name = "relay"
# destination = "192.0.2.7"
# protocol = "udp"
# destination_port = 5000
# rate = "2Mbps"
# max_packet = "250B""#;

#[derive(clap::Args)]
pub struct InitArguments {
    /// An interface that leads to another LDN router. It can be given more than once
    #[arg(long, value_name = "INTERFACE", value_delimiter = ',')]
    core: Vec<String>,
    /// An interface that leads to hosts [default: all the other Ethernet interfaces]
    #[arg(long, value_name = "INTERFACE", value_delimiter = ',')]
    edge: Vec<String>,
    /// What neighbours call this router [default: the host's name]
    #[arg(long)]
    name: Option<String>,
    /// The cycle length [default: 200us, or longer if a port is too slow for that]
    #[arg(long)]
    cycle: Option<Nanos>,
    /// The rate of tunnels, and of interfaces that report no speed
    #[arg(long)]
    rate: Option<Rate>,
    /// A new file to write [default: standard output]
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
}

fn quoted(text: &str) -> String {
    toml::Value::from(text).to_string()
}

fn has_driver(name: &str, drivers: &[&str]) -> bool {
    interface::settings(name).is_ok_and(|it| drivers.contains(&it.driver.as_str()))
}

/// A port's table and its MTU, or why the interface cannot be one.
fn port(name: &str, given: &InitArguments) -> Result<(String, Bytes)> {
    let settings = interface::settings(name).context("`ip link` lists the interfaces")?;
    if let Some(refusal) = ldn_host::stack::place(name)?.refusal {
        anyhow::bail!(refusal);
    }
    let mtu = Bytes(settings.mtu.into());
    ensure!(settings.mtu <= limits::MTU, "its MTU is {}; lower it to {}", mtu.0, limits::MTU);
    // A tunnel reports the speed of the link below, of which it has only a part.
    let is_tunnel = has_driver(name, &TUNNELS);
    let rate = given
        .rate
        .filter(|_| is_tunnel)
        .or(settings.speed)
        .or(given.rate)
        .context("it reports no speed; give --rate")?;
    let is_core = given.core.iter().any(|core| core == name);
    let (role, more) = if is_core { ("core", "pack = true\n") } else { ("edge", "") };
    Ok((
        format!("[[port]]\nname = {}\nrole = \"{role}\"\nrate = \"{rate}\"\n{more}", quoted(name)),
        mtu,
    ))
}

fn ports(given: &InitArguments) -> Result<Vec<(String, Bytes)>> {
    let all = interface::ethernet()?;
    let mut ports = Vec::new();
    for name in given.core.iter().chain(&given.edge) {
        ensure!(
            all.contains(name),
            "there is no Ethernet interface {name:?}; use one of {}",
            all.join(", ")
        );
        ports.push(port(name, given).with_context(|| format!("{name} cannot be a port"))?);
        if has_driver(name, &TUNNELS) {
            note(&format!(
                "{name} is a tunnel; if another port carries it, lower that one's rate by {name}'s"
            ));
        }
    }
    for name in all.iter().filter(|name| given.edge.is_empty() && !given.core.contains(name)) {
        let uppers = ldn_host::stack::place(name).unwrap_or_default().masters;
        let is_named =
            |it: &String| if_nametoindex(it.as_str()).is_ok_and(|it| uppers.contains(&it));
        if let Some(master) = given.core.iter().find(|it| is_named(it)) {
            note(&format!("{name} is left out, as it is a member of {master}"));
            continue;
        }
        let is_stacked = has_driver(name, &STACKED) || has_driver(name, &TUNNELS);
        match port(name, given) {
            _ if is_stacked => {
                note(&format!("{name} is left out, as it is no port of a card; name it to have it"))
            }
            Ok(port) => ports.push(port),
            Err(error) => note(&format!("{name} is left out: {error:#}")),
        }
    }
    ensure!(!ports.is_empty(), "no interface can be a port");
    Ok(ports)
}

/// The text for one cycle length, if a router would take it.
fn text(name: &str, cycle: Nanos, ports: &[(String, Bytes)]) -> Result<String> {
    let tables: Vec<&str> = ports.iter().map(|(table, _)| table.as_str()).collect();
    let text = format!(
        "# Check this file with `ldnd --check FILE`.\n\
         version = {}\n\
         name = {}\n\
         # The same on all routers. `ldnctl doctor` recommends one for this host.\n\
         cycle = \"{cycle}\"\n\n\
         [clock]\n\
         # The routers agree on their cycles through their own probes, so that flows can have slots.\n\
         mode = \"aligned\"\n\n\
         [control]\n\
         # Its members may use ldnctl, besides the user that runs ldnd.\n\
         # group = \"ldn\"\n\n\
         # A port's role is \"edge\" towards hosts, and \"core\" towards another LDN router.\n\
         # With pack = true at both ends of a core link, a cycle's small packets share frames.\n\
         # Its rate is what the link really carries. Remove the ports that LDN should leave alone.\n\
         {}\n{FLOW}",
        config::VERSION,
        quoted(name),
        tables.join("\n")
    );
    let config =
        Config::parse(&Source::new("", &text)).map_err(|error| anyhow!("{}", error.message()))?;
    for (port, (_, mtu)) in config.ports.iter().zip(ports) {
        port.check_remainder(cycle, *mtu).map_err(anyhow::Error::msg)?;
    }
    Ok(text)
}

pub fn init(given: InitArguments) -> Result<String> {
    let ports = ports(&given)?;
    let host = nix::sys::utsname::uname()?.nodename().to_string_lossy().into_owned();
    let name = given.name.as_deref().unwrap_or(host.split('.').next().unwrap_or(&host));
    let cycles =
        given.cycle.map_or(CYCLES.map(|cycle| Nanos(cycle * 1_000)).into(), |cycle| vec![cycle]);
    let fitting = cycles.iter().find_map(|&cycle| text(name, cycle, &ports).ok());
    let text = fitting.map_or_else(|| text(name, cycles[0], &ports), Ok)?;
    if given.core.is_empty() {
        note("every port is an edge port; name those that lead to other routers with --core");
    }
    let Some(path) = given.output else { return Ok(text) };
    match File::create_new(&path).and_then(|mut file| writeln!(file, "{text}")) {
        Ok(()) => Ok(format!("{}: router {name:?}, ports: {}", path.display(), ports.len())),
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {
            Err(anyhow!("{} exists; remove it, or name another file", path.display()))
        }
        Err(error) => Err(error).with_context(|| format!("cannot write {}", path.display())),
    }
}
