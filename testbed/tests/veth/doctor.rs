//! `ldnctl doctor`, on a host of the lab.

use serde_json::Value;

use crate::harness::*;

/// At this miss rate, no verdict depends on how late the machine wakes.
const DOCTOR: &str = "ldnctl doctor --duration 100ms --miss-rate 100% --json";

fn diagnose(lab: &Lab, node: &str, arguments: &str) -> Value {
    let output = lab.try_sh(node, &format!("{DOCTOR} {arguments}"));
    let diagnosis: Value = serde_json::from_slice(&output.stdout).unwrap();
    let fails = checks(&diagnosis).any(|check| check["verdict"] == "fail");
    assert_eq!(output.status.code(), Some(fails.into()));
    diagnosis
}

fn checks(diagnosis: &Value) -> impl Iterator<Item = &Value> {
    diagnosis["checks"].as_array().unwrap().iter()
}

fn verdict<'a>(diagnosis: &'a Value, name: &str) -> (&'a str, &'a str) {
    let check = checks(diagnosis).find(|check| check["name"] == name).expect(name);
    (check["verdict"].as_str().unwrap(), check["finding"].as_str().unwrap())
}

/// What is wrong with the interfaces whose names start so. The machine's own faults are not ours.
fn faults<'a>(diagnosis: &'a Value, start: &str) -> Vec<&'a Value> {
    let ours = checks(diagnosis).filter(|it| it["name"].as_str().unwrap().starts_with(start));
    ours.filter(|check| check["verdict"] != "ok").collect()
}

/// Writes a configuration for h1 with these ports, and returns the arguments that name it.
fn configure(lab: &Lab, ports: &[&str]) -> String {
    let file = lab.file("h1", "doctor.toml");
    let port = |name| format!("[[port]]\nname = '{name}'\nrole = 'edge'\nrate = '500Mbps'\n");
    let ports: String = ports.iter().map(port).collect();
    std::fs::create_dir_all(file.parent().unwrap()).unwrap();
    std::fs::write(&file, format!("version = 1\nname = 'r'\ncycle = '200us'\n{ports}")).unwrap();
    format!("--config {}", file.display())
}

#[test]
fn the_doctor_finds_no_fault_with_the_ports_of_a_working_router() {
    let lab = Lab::up("line");
    for arguments in ["--config \"$LDN_NODE/ldnd.toml\"", ""] {
        let healthy = diagnose(&lab, "r1", arguments);
        assert_eq!(verdict(&healthy, "to-r2 driver"), ("ok", "veth: native XDP, copy mode"));
        // How much the link varies is the machine's doing.
        let mut faults = faults(&healthy, "to-");
        faults.retain(|check| check["name"] != "to-r2 link");
        assert!(faults.is_empty(), "{faults:?}");
        assert_eq!(verdict(&healthy, "to-h1 offloads").1, "its peer to-r1 has txvlan off");
        assert_eq!(verdict(&healthy, "CPU isolation").0, "ok");
        assert_eq!(
            (&healthy["recommendation"]["cycle_ns"], &healthy["wake_up"]["count"]),
            (&500_000.into(), &1_000.into())
        );
    }
    assert!(lab.sh("r1", "ldnctl doctor --duration 100ms").contains("Recommended: cycle = "));
}

#[test]
fn each_of_the_doctors_commands_cures_its_fault() {
    let lab = Lab::up("line");
    lab.sh(
        "h1",
        &format!(
            "ip link add x-near mtu 9000 numrxqueues 65 type veth peer other
             ip link add x-far type veth peer other netns {}
             cd /sys/class/net/x-far; echo 2 >napi_defer_hard_irqs; echo 1000000 >gro_flush_timeout",
            lab.namespace("h2")
        ),
    );
    let arguments = configure(&lab, &["x-near", "x-far"]);

    let ill = diagnose(&lab, "h1", &arguments);
    let found = faults(&ill, "x-");
    let names = found.iter().map(|it| [&it["name"], &it["verdict"]].map(|it| it.as_str().unwrap()));
    assert_eq!(
        names.collect::<Vec<_>>(),
        [
            ["x-near queues", "fail"],
            ["x-near MTU", "fail"],
            ["x-near offloads", "warn"],
            ["x-far offloads", "warn"],
            ["x-far interrupts", "warn"]
        ]
    );
    for fault in found {
        lab.sh("h1", fault["command"].as_str().unwrap());
    }
    let cured = diagnose(&lab, "h1", &arguments);
    assert!(faults(&cured, "x-").is_empty(), "{cured}");
}

#[test]
fn the_doctor_finds_what_would_stop_a_router() {
    let lab = Lab::up("line");
    let output = lab.try_sh("h1", &format!("setpriv --bounding-set -bpf {DOCTOR} lo absent"));
    let ill: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert_eq!(verdict(&ill, "capabilities"), ("fail", "this user lacks CAP_BPF"));
    assert_eq!(verdict(&ill, "lo driver").0, "fail");
    assert_eq!(verdict(&ill, "absent").0, "fail");
}

#[test]
fn the_doctor_names_a_ports_bridge_and_fails_the_two_as_ports_together() {
    let lab = Lab::up("line");
    lab.sh(
        "h1",
        "ip link add x-bridge type bridge; ip link add x-member master x-bridge type veth peer other
         ethtool -K other txvlan off",
    );
    for arguments in ["", "x-bridge", &configure(&lab, &["x-member"])] {
        let diagnosis = diagnose(&lab, "h1", arguments);
        assert!(faults(&diagnosis, "x-").is_empty(), "{diagnosis}");
    }
    let all = diagnose(&lab, "h1", "");
    assert_eq!(verdict(&all, "x-member upper devices"), ("ok", "x-bridge"));
    assert_eq!(verdict(&all, "x-bridge driver"), ("ok", "bridge: generic XDP only"));
    let both = diagnose(&lab, "h1", &configure(&lab, &["x-member", "x-bridge"]));
    assert_eq!(verdict(&both, "x-member upper devices"), ("fail", "x-bridge"));
}

#[test]
fn the_doctor_gives_a_router_the_margin_that_its_varying_link_needs() {
    let lab = Lab::up_alone("carrier");
    lab.edit_config("r2", "margin = ", "# margin = ");
    lab.restart("r2", "");
    let mut diagnosis = Value::Null;
    eventually("the link is found to need a margin", || {
        diagnosis = diagnose(&lab, "r2", "--config \"$LDN_NODE/ldnd.toml\"");
        !faults(&diagnosis, "to-r1 link").is_empty()
    });
    // With a socket of its own, this is not the unit's router, whose file must be left alone.
    assert!(checks(&diagnose(&lab, "r2", "")).all(|it| !it.to_string().contains("/etc/ldn")));
    let command = faults(&diagnosis, "to-r1 link")[0]["command"].as_str().unwrap();
    lab.sh("r2", command.strip_suffix(" && systemctl restart ldnd").unwrap());
    lab.restart("r2", "");
    assert_eq!(diagnosis["link_margin_ns"], lab.status("r2").margin_ns.0);
}
