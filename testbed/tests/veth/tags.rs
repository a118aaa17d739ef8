//! Tagged IP, from a capture to the listener.

use crate::controller::control;
use crate::harness::*;
use crate::packets::{Wire, udp_to_h2};

#[test]
fn a_flow_leaves_with_its_out_vlan_and_its_own_priority_or_else_as_it_is_routed() {
    let lab = Lab::up("line");
    let sh = |script: &str| stdout(control(&lab, script));
    // By port: the VLAN in which it enters, its out_vlan and its class.
    let flows = [
        "7,,cyclic",
        "7,20,cyclic",
        "8,0,cyclic",
        ",20,cyclic",
        "7,,rate",
        "7,,deadline",
        ",,cyclic",
    ];
    let rows = (6_000..)
        .zip(flows)
        .map(|(port, keys)| format!("f{port},r1,r4,{H2},udp,{port},1Mbps,100B,1kB,50ms,{keys}\n"));
    let header = "name,from,to,destination,protocol,destination_port,rate,max_packet,burst,deadline,vlan,out_vlan,class\n";
    std::fs::write(lab.file("", "flows.csv"), header.to_owned() + &rows.collect::<String>())
        .unwrap();
    sh("ldnctl discover r?/ldnd.sock --output network.toml");
    sh("ldnctl plan network.toml flows.csv --output plan.json");
    assert!(sh("ldnctl apply plan.json").contains("7 added"));
    let simulated: serde_json::Value =
        serde_json::from_str(&sh("ldn-lab sim plan.json --json")).unwrap();
    simulated["flows"].as_array().unwrap().iter().for_each(assert_whole);

    let [h1, h2] = [("h1", "to-r1"), ("h2", "to-r4")].map(|it| Wire::open(&lab, it.0, it.1));
    let tag =
        |it: Option<u16>| it.map(|it| [[0x81, 0], it.to_be_bytes()].concat()).unwrap_or_default();
    let cases = [
        (6_000, Some(0xa007), None),
        (6_001, Some(0xa007), Some(0xa014)),
        (6_001, Some(0x3007), Some(0x3014)),
        (6_002, Some(0xc008), Some(0xc000)),
        (6_003, None, Some(0x0014)),
        (6_003, Some(0x8000), Some(0x8014)),
        (6_004, Some(0xa007), None),
        (6_005, Some(0xa007), None),
        (6_006, Some(0xa000), None),
    ];
    for (sent, (port, entering, leaving)) in (1..).zip(cases) {
        let packet = udp_to_h2(port, b"tagged");
        h1.send(&[&h1.peer()[..], &h1.mac, &tag(entering), &[8, 0], &packet].concat());
        let mut got = None;
        eventually("the packet arrives", || {
            got = h2.frames().find(|it| it.ends_with(&packet[12..]) && it.starts_with(&h2.mac));
            got.is_some()
        });
        let link = got.map(|it| it[12..it.len() - packet.len()].to_vec());
        assert_eq!(link, Some([tag(leaving), vec![8, 0]].concat()), "case {sent}");
        assert_eq!(lab.port("r1", "to-h1").packets.received, sent);
    }
    lab.assert_balanced();
}
