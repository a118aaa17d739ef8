//! FRR's zebra and ospfd, in each router's namespace.

use std::fs;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nix::unistd::User;

use super::site::Site;
use crate::scenario::{NodeId, Scenario};
use crate::system;

const PROGRAMS: &str = "/usr/lib/frr";

fn ospf_config(scenario: &Scenario, node: NodeId) -> String {
    let mut config = String::new();
    for &link in &scenario.nodes[node].links {
        let kind = match scenario.is_router(scenario.peer(node, link)) {
            true => {
                " ip ospf network point-to-point\n ip ospf dead-interval minimal hello-multiplier 5"
            }
            false => " ip ospf passive",
        };
        config += &format!(
            "interface {}\n ip ospf area 0\n ip ospf cost 10\n{kind}\n",
            scenario.interface(node, link)
        );
    }
    // The default timers hold news of a change back for seconds.
    let timers =
        " timers throttle spf 0 50 500\n timers throttle lsa all 0\n timers lsa min-arrival 0\n";
    config + &format!("router ospf\n ospf router-id 0.0.{}.{}\n{timers}", node >> 8, node & 0xff)
}

pub fn start(scenario: &Scenario, site: &mut Site) -> Result<()> {
    ensure!(Path::new(PROGRAMS).exists(), "this scenario needs FRR; install the package frr");
    let user = User::from_name("frr")?.context("there is no user frr; install the package frr")?;
    for node in scenario.routers() {
        let name = &scenario.nodes[node].name;
        let folder = site.node_folder(name).join("frr");
        fs::create_dir(&folder)?;
        std::os::unix::fs::chown(&folder, Some(user.uid.as_raw()), Some(user.gid.as_raw()))?;
        for (daemon, config) in [("zebra", String::new()), ("ospfd", ospf_config(scenario, node))] {
            let file = |extension: &str| folder.join(daemon).with_extension(extension);
            fs::write(file("conf"), config)?;
            let mut command = site.command(name, Path::new(PROGRAMS).join(daemon));
            command.arg("--config_file").arg(file("conf")).arg("--pid_file").arg(file("pid"));
            command.arg("--socket").arg(folder.join("zserv.api")).arg("--vty_socket").arg(&folder);
            site.spawn_helper(
                name,
                command.args(["--vty_port", "0", "--log", "stdout"]),
                &format!("{daemon}.log"),
            )?;
            // An ospfd that finds no zebra tries again only after ten seconds.
            for _ in (0..200).take_while(|_| !folder.join("zserv.api").exists()) {
                system::pause(Duration::from_millis(10))?;
            }
        }
    }
    Ok(())
}

/// What is missing, unless every router can reach every link and has every neighbour.
pub fn unconverged(scenario: &Scenario, site: &Site) -> Result<Option<String>> {
    for node in scenario.routers() {
        let name = &scenario.nodes[node].name;
        let routes = site.batch(name, "ip", "route show")?;
        let reaches = |link: usize| {
            scenario.links[link]
                .ends
                .iter()
                .any(|&end| scenario.shortest_path(node, end, &[]).is_some())
        };
        let mut subnets = (0..scenario.links.len())
            .filter(|&link| reaches(link))
            .map(|link| scenario.subnet(link, false));
        if let Some(subnet) = subnets.find(|subnet| !routes.contains(&subnet.to_string())) {
            return Ok(Some(format!("{name} has no route to {subnet}")));
        }
        let mut vtysh = site.command(name, "vtysh");
        vtysh
            .arg("--vty_socket")
            .arg(site.node_folder(name).join("frr"))
            .args(["-c", "show ip ospf neighbor"]);
        let neighbours = scenario.nodes[node]
            .links
            .iter()
            .filter(|&&link| scenario.is_router(scenario.peer(node, link)));
        if system::run(&mut vtysh, "").unwrap_or_default().matches("Full/").count()
            < neighbours.count()
        {
            return Ok(Some(format!("{name} lacks an OSPF neighbour")));
        }
    }
    Ok(None)
}
