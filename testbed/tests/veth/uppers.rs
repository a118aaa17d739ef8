//! Ports that are members of a bridge, and ports that are tunnels. Bonds, VLANs and WireGuard need
//! the guest's kernel.

use std::fs;

use nix::sys::signal::Signal;

use crate::devices::assert_tcp;
use crate::harness::*;

/// Moves a gateway's address to a new bridge above its edge port.
fn bridge(lab: &Lab, (router, host): (&str, &str), address: &str) {
    lab.sh(
        router,
        &format!(
        "ip link add lan up address 02:00:00:00:77:01 type bridge; ip link set to-{host} master lan
         ip address flush dev to-{host} scope global; ip address add {address}/24 dev lan"
    ),
    );
    lab.sh(host, "ip neighbour flush all");
}

fn add_edge_port(lab: &Lab, router: &str, name: &str) {
    let text = fs::read_to_string(lab.file(router, "ldnd.toml")).unwrap();
    let port = format!("\n[[port]]\nname = '{name}'\nrole = 'edge'\nrate = '1Gbps'\n");
    fs::write(lab.file(router, "ldnd.toml"), text + &port).unwrap();
}

#[test]
fn a_member_of_a_bridge_has_the_bridges_address_routes_and_neighbours() {
    let lab = Lab::up("line");
    bridge(&lab, ("r1", "h1"), "198.18.0.1");
    bridge(&lab, ("r4", "h2"), "198.18.1.1");
    lab.assert_resumes();
    for router in ["r1", "r4"] {
        lab.restart(router, "");
    }
    lab.settle();
    lab.sh("r4", "ip neighbour flush all");
    lab.assert_cyclic("r4", H2, 5000);
    assert_tcp(&lab, 9);
}

#[test]
fn a_routed_flow_leaves_by_the_member_behind_which_its_host_is_and_follows_it() {
    let lab = Lab::up("line");
    bridge(&lab, ("r4", "h2"), "198.18.1.1");
    let peer = format!("peer name spare netns {}", lab.namespace("h2"));
    lab.sh("r4", &format!("ip link add other up master lan type veth {peer}"));
    // A router solicitation from the old interface would move the station back.
    lab.sh("h2", "ip link set spare up arp off; sysctl -qw net.ipv6.conf.to-r4.disable_ipv6=1");
    add_edge_port(&lab, "r4", "other");
    lab.restart("r4", "");
    lab.settle();
    // Were the members equal routes, a hash would spread these over both.
    let hosts = Vec::from_iter((10..18).map(|last| format!("198.18.1.{last}")));
    lab.sh("r1", "ldnctl flow add all --dst 198.18.1.0/24 --protocol udp --dport 9 --rate 10Mbps --max-packet 100B");
    for host in &hosts {
        lab.sh("h2", &format!("ip address add {host}/32 dev lo"));
    }
    let assert_by = |port: &str| {
        for host in &hosts {
            lab.sh("h1", &format!("ping -c 1 -w 20 {host}"));
        }
        sleep_ms(200);
        let before = lab.sent("r4", port);
        assert!(hosts.iter().all(|host| lab.stream(host, 9, 5).len() == 5));
        assert_eq!(lab.sent("r4", port) - before, 40, "{}", lab.sh("r4", "bridge fdb show"));
    };
    assert_by("to-h2");

    // The same station is plugged into the other member, and speaks.
    let mac = lab.sh("h2", "cat /sys/class/net/to-r4/address");
    lab.sh("h2", &format!(
        "ip address flush dev to-r4; ip link set to-r4 arp off; ip link set spare arp on address {mac}
         ip address add {H2}/24 dev spare; ip route replace default via 198.18.1.1; ping -c 1 -w 20 198.18.1.1"
    ));
    assert_by("other");
}

#[test]
fn a_member_that_does_not_forward_takes_no_flow_and_lets_the_kernel_speak() {
    let lab = Lab::up("line");
    bridge(&lab, ("r1", "h1"), "198.18.0.1");
    lab.assert_resumes();
    lab.sh("r1", "bridge link set dev to-h1 state disabled");
    eventually("it is down", || !lab.status("r1").ports[0].up);
    let before = lab.port("r1", "to-h1").packets;
    assert_eq!(lab.stream(H2, 5000, 10).len(), 0);
    let [kernel, host] = [("r1", "to-h1"), ("h1", "to-r1")]
        .map(|(node, it)| crate::packets::Wire::open(&lab, node, it));
    // A frame to a port of a packet socket goes through tc like any other.
    let frame = kernel.frame(0x88cc, &[7; 46]);
    kernel.send(&frame);
    assert!(host.frames().any(|it| it == frame));
    let after = lab.port("r1", "to-h1").packets;
    assert_eq!(
        (after.received, after.best_effort_received),
        (before.received, before.best_effort_received)
    );
    lab.sh("r1", "bridge link set dev to-h1 state forwarding");
    lab.assert_resumes();
}

#[test]
fn a_bridge_and_its_member_cannot_both_be_ports() {
    let lab = Lab::up("line");
    bridge(&lab, ("r1", "h1"), "198.18.0.1");
    add_edge_port(&lab, "r1", "lan");
    lab.signal("r1", Signal::SIGKILL);
    eventually("it is refused", || {
        let said = stderr(lab.try_sh("r1", "timeout 20 ldnd \"$LDN_NODE/ldnd.toml\""));
        said.contains("to-h1 is a member of lan, which is a port too")
    });
}

#[test]
fn a_tunnel_is_a_core_port_and_its_cycles_do_not_queue_on_an_underlay_that_is_a_port_too() {
    let lab = Lab::up("line");
    for (router, port, own, far) in [("r2", "to-r3", 1, 2), ("r3", "to-r2", 2, 1)] {
        lab.sh(
            router,
            &format!(
                "ip address add 198.19.200.{own}/30 dev {port}
             ip link add tunnel up type vxlan id 1 remote 198.19.200.{far} dstport 4789 dev {port}"
            ),
        );
        let said = lab.sh(router, "ldnctl init --core tunnel --rate 200Mbps 2>&1");
        assert!(
            said.contains("tunnel is a tunnel") && said.matches("200Mbps").count() == 1,
            "{said}"
        );
        lab.edit_config(router, &format!("name = \"{port}\""), "name = 'tunnel'");
        add_edge_port(&lab, router, port);
        lab.restart(router, "");
    }
    lab.assert_resumes();
    let queued = || lab.port("r2", "to-r3").packets.best_effort_received;
    let before = (queued(), lab.sent("r2", "tunnel"));
    lab.assert_cyclic("r4", H2, 5000);
    assert_eq!(lab.sent("r2", "tunnel") - before.1, 100);
    // The kernel has a few things of its own to say.
    assert!(queued() - before.0 < 20, "{}", queued() - before.0);
    assert!(lab.status("r2").ports.iter().all(|port| port.best_effort));

    // The underlay is bound again below the tunnel, and after a failure it is taken afresh.
    let link = lab.sh("r2", "ip -oneline link show up | grep -o 'ldn[0-9]*' | tail -1");
    for script in [format!("ip link delete {}", link.trim()), "ip link set to-r3 down; ip link set to-r3 name away; sleep 1; ip link set away name to-r3; ip link set to-r3 up".into()] {
        lab.sh("r2", &format!("{script}; sleep 1"));
        eventually("all ports are in use", || lab.status("r2").ports.iter().all(|it| it.up && it.best_effort));
        lab.assert_resumes();
    }
}
