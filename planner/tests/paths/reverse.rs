//! The reverse that a declaration gives, or why it gives none.

use serde_json::{Value, json};

use super::*;

fn planned(flows: &Source) -> Result<Plan, String> {
    let port = |router, name| format!("[[edge_port]]\nrouter = '{router}'\nname = '{name}'\n");
    let ports = [("a", "a1"), ("a", "a2"), ("b", "b1")].map(|(at, name)| port(at, name)).concat();
    let routers = "[[router]]\nname = 'a'\n[[router]]\nname = 'b'\n";
    let mut planner = of_file(&format!("{routers}{ports}[[link]]\nbetween = ['a', 'b']"));
    try_admit(&mut planner, flows, Algorithm::Cgrr)
}

fn reverse(keys: &str) -> Result<Value, String> {
    let plan = planned(&file(&[format!("f a b both_ways=true in_port='a2' {keys}")]))?;
    Ok(serde_json::to_value(&plan.flows[1]).unwrap())
}

#[test]
fn addresses_ports_and_edge_ports_change_places_and_the_rest_stays() {
    let keys = "out_port='b1' source='10.1.0.0/24' destination='10.2.0.9' protocol='udp' \
                destination_port='5000-5001' dscp=[46] priority=3 deadline='2ms'";
    let back = reverse(keys).unwrap();
    let expected = json!({
        "in_port": "b1", "source": "10.2.0.9/32", "destination": "10.1.0.0/24", "protocol": 17,
        "source_port": "5000-5001", "dscp": [46], "priority": 3,
    });
    assert_eq!(back["match"], expected);
    let keys = ["name", "reverse_of", "from", "to", "out_port", "deadline_ns", "accepted"];
    assert_eq!(
        Value::from_iter(keys.map(|key| back[key].clone())),
        json!(["f-back", "f", "b", "a", "a2", 2_000_000, true])
    );
}

#[test]
fn frames_are_answered_to_their_sender_or_to_their_group() {
    let macs = |keys: &str| {
        let back = reverse(keys).unwrap();
        json!([back["match"]["source_mac"], back["match"]["destination_mac"]])
    };
    let (one, other, group) = ("02:00:00:00:00:01", "02:00:00:00:00:02", "01:1b:19:00:00:00");
    assert_eq!(macs(&format!("source_mac='{one}' destination_mac='{other}'")), json!([other, one]));
    assert_eq!(macs(&format!("source_mac='{one}'")), json!([null, one]));
    assert_eq!(macs(&format!("destination_mac='{group}' ether_type=0x88f7")), json!([null, group]));
}

#[test]
fn the_reverse_enters_in_the_vlan_in_which_the_flow_leaves() {
    let ip = "source='10.1.0.1' destination='10.2.0.9'";
    let cases = [
        (ip, "vlan=7", json!([7, null])),
        (ip, "vlan=7 out_vlan=20", json!([20, 7])),
        (ip, "out_vlan=20", json!([20, null])),
        ("ether_type=0x8892", "vlan=7", json!([7, null])),
        ("ether_type=0x8892", "out_vlan=20", json!([20, 0])),
    ];
    for (packets, tags, expected) in cases {
        let back = reverse(&format!("{packets} {tags}")).unwrap();
        assert_eq!(json!([back["match"]["vlan"], back["out_vlan"]]), expected, "{packets} {tags}");
    }
}

#[test]
fn a_flow_with_no_reverse_is_a_mistake_with_its_place() {
    let cases = [
        ("destination='10.2.0.9'", "flows:6: both_ways needs a source,"),
        ("destination_mac='02:00:00:00:00:02'", "flows:6: both_ways needs a source_mac"),
        (
            "source_mac='02:00:00:00:00:01' destination_mac='01:1b:19:00:00:00'",
            "flows:6: the destination_mac is a group",
        ),
        ("source='::/0' destination='::/0' flow_label=5", "flows:6: each direction has an spi or"),
        ("class='rate'", "flows:6: only a cyclic flow has both_ways"),
        ("class='deadline'", "flows:6: only a cyclic flow has both_ways"),
    ];
    for (keys, start) in cases {
        let error = reverse(keys).unwrap_err();
        assert!(error.starts_with(start), "{error}");
    }
    let (pair, long) = ("f a b both_ways=true", format!("{} a b both_ways=true", "f".repeat(60)));
    let cases = [
        (vec![pair], "a has several edge ports; set the in_port of \"f\" to one of a1, a2"),
        (vec![pair, "f-back a b"], "flows:10: the reverse of another flow is named \"f-back\""),
        (vec!["f-back a b", pair], "flows:12: its reverse is named \"f-back\", and so is another"),
        (vec![&long], "flows:3: its reverse is named with \"-back\" added; shorten the name to 59"),
    ];
    for (flows, part) in cases {
        let error = planned(&file(&flows)).unwrap_err();
        assert!(error.contains(part), "{error}");
    }
}

#[test]
fn a_table_declares_pairs_too() {
    let table = "Name;From;To;Rate;Max packet;In port;Both ways\nf;a;b;1Mbps;99B;a1;Yes\ng;a;b;1Mbps;99B;;\n";
    let plan = planned(&Source::new("flows", table)).unwrap();
    assert_eq!(paths(&plan), ["ab", "ba", "ab"]);
}
