//! TCQF tags between real routers.

use std::collections::BTreeSet;

use nix::sys::signal::Signal;

use crate::harness::*;
use crate::packets::Wire;

/// `line` on CLOCK_TAI, with `hp` following routes unless it is `planned`, and tags on these ports.
fn tagged(planned: bool, ports: [(&str, &str); 2], keys: &str) -> Lab {
    let class = if planned { "[[flow]]" } else { "[[flow]]\nclass = 'routed'" };
    let lab = Lab::up_alone(
        &LINE.replace("version = 1", "version = 1\nclock = 'tai'").replace("[[flow]]", class),
    );
    for (router, port) in ports {
        let name = format!("name = \"{port}\"");
        lab.edit_config(router, &name, &format!("{name}\ntcqf = {{ {keys}, arrival = '100us' }}"));
        lab.restart(router, "");
    }
    lab
}

/// Short tags cannot keep the order through a stall, so only arrival is checked.
fn assert_arrives(lab: &Lab, out_of: &str, port: &str) {
    let before = [lab.sent(out_of, port), lab.sent("r4", "to-h2")];
    assert_eq!(BTreeSet::from_iter(lab.stream(H2, 5000, 100)), (0..100).collect());
    assert_eq!([lab.sent(out_of, port), lab.sent("r4", "to-h2")], before.map(|sent| sent + 100));
}

#[test]
fn a_flow_with_dscp_tags_crosses_a_plain_linux_router_and_no_host_can_forge_one() {
    let lab =
        tagged(false, [("r1", "to-r2"), ("r3", "to-r2")], "field = 'dscp', tags = [3, 7, 11, 15]");
    lab.signal("r2", Signal::SIGKILL);
    eventually("a packet of hp arrives", || !lab.stream(H2, 5000, 1).is_empty());
    let (inside, host) = (Wire::open(&lab, "r2", "to-r1"), Wire::open(&lab, "h2", "to-r4"));
    assert_arrives(&lab, "r1", "to-r2");
    let marks = |wire: &Wire| -> BTreeSet<(u8, u8)> {
        let udp = wire.frames().filter(|frame| frame[12..14] == [8, 0] && frame[23] == 17);
        udp.map(|frame| (frame[15] >> 2, frame[22])).collect()
    };
    assert_eq!(marks(&inside), [3, 7, 11, 15].map(|dscp| (dscp, 63)).into());
    assert_eq!(marks(&host), [(0, 60)].into());

    let before = lab.port("r3", "to-r2").packets.received;
    lab.sh("h1", &format!("ping -c 2 -i 0.1 -Q 12 {H2}; ping -c 2 -i 0.1 -Q 12 {H2_V6}"));
    // What is addressed to a router stays with its kernel, whatever its DSCP.
    lab.sh("r2", "ping -c 1 -Q 12 \"$(ip -4 neighbour show dev to-r3 | cut -d ' ' -f 1)\"");
    assert_eq!(lab.port("r3", "to-r2").packets.received, before);
    assert!(lab.sh("r1", "ldnctl status").contains("TCQF dscp"));
    assert!(["r1", "r3"].iter().all(|router| lab.stats(router).is_balanced()));
}

#[test]
fn a_planned_path_crosses_a_link_with_tc_tags() {
    let lab = tagged(true, [("r2", "to-r3"), ("r3", "to-r2")], "field = 'tc', tags = [1, 2, 3]");
    eventually("a packet of hp arrives", || !lab.stream(H2, 5000, 1).is_empty());
    assert_arrives(&lab, "r2", "to-r3");
    assert!(stderr(lab.try_sh("r2", "ldnctl map set to-r3 1")).contains("TCQF"));
    lab.assert_balanced();
}
