//! The release's files open whole: today's programs find in them all that the release's did.

use std::fs;
use std::path::Path;
use std::process::Command;

use serde_json::{Value, json};

use crate::forwarding::assert_all_carried;
use crate::json::{assert_kept, items, named};
use crate::lab::{Lab, ROUTERS, SCENARIO};
use crate::programs::Age::{self, New, Old};
use crate::programs::{json, released, text};

/// The times that a simulation measures, and a bound that the first release gave wrongly.
const SIMULATED: &[&str] =
    &["latency_ns", "phase_bound_ns", "within_phase_bound", "packet_hops_per_second"];
/// What patience changes, by carrying some excess that the first release dropped.
const PATIENT: &[&str] = &["received", "within_bound", "routers"];
/// What differs for replicas. A sink now keeps a backlog until its cycles, where the first release
/// passed it to the gate at once, and it drops a mark that the other copy lacks.
const REPLICATED: &[&str] = &["held", "late"];
/// What differs where the deadline class has two equal ways. A packet that comes in the end of a
/// cycle, which is now kept for time-stamped packets, waits, and so sends the next the other way.
const STEERED: &[&str] = &["reordered", "routers"];

/// Runs a command of each age in a folder, compares what they print, and returns the release's.
#[track_caller]
fn assert_same(folder: &Path, line: &str, loose: &[&str]) -> Value {
    let [old, new] = [Old, New].map(|age| json(age.command(line).current_dir(folder)));
    assert_kept(line, &old, &new, loose);
    old
}

#[test]
fn configurations_give_the_same_routers() {
    let lab = Lab::up();
    let ip = |line: &str| {
        text(Command::new("ip").args(["-n", &lab.namespace("h1")]).args(line.split(' ')))
    };
    for port in ["eth0", "eth1", "eth2", "a", "b"] {
        ip(&format!("link add name {port} type veth peer name {port}-far"));
        // Addresses would bring routes, at a time of the kernel's choosing.
        for end in [port.into(), format!("{port}-far")] {
            ip(&format!("link set dev {end} addrgenmode none"));
            ip(&format!("link set dev {end} up"));
        }
    }
    ip("route add 198.18.1.0/24 dev eth1");
    for file in [
        "docs/examples/router.toml",
        "docs/examples/card.toml",
        "docs/examples/tcqf.toml",
        "fuzz/samples/config/every-key",
    ] {
        let check = |age: Age| text(age.command("ldnd --check").arg(released(file)));
        assert_eq!(check(Old), check(New));

        // Its socket and state must be the lab's, and not the machine's.
        let mut config: toml::Table = fs::read_to_string(released(file)).unwrap().parse().unwrap();
        config
            .insert("control".into(), toml::toml! { socket = "ldnd.sock" state = "state" }.into());
        fs::write(lab.folder().join("h1/ldnd.toml"), config.to_string()).unwrap();
        let [old, new] = [Old, New].map(|age| {
            lab.start(age, "h1");
            let answers = ["status", "map_show", "flow_list"].map(|it| lab.ask("h1", it));
            lab.stop("h1");
            json!(answers)
        });
        assert_kept(file, &old, &new, &["pid", "release", "uptime_ns", "lock"]);
    }
}

#[test]
fn stored_flows_mappings_and_parts_outlive_an_upgrade() {
    let lab = Lab::up();
    for arguments in [
        "flow add every-flag --dst 198.18.1.0/28 --src 198.18.0.2 --protocol udp --dport 70-79 \
         --sport 9 --dscp 46,10 --in-port to-h1 --priority 3 --rate 2Mbps --max-packet 300B \
         --min-packet 100B --burst 900B --per-cycle 2 --path 3,2,3",
        "flow add six --dst 2001:db8:1::2 --rate 1Mbps --max-packet 100B",
        "flow add hurried --dst 198.18.3.9 --rate 1Mbps --max-packet 100B --budget 9ms",
        "flow add gone --dst 198.18.1.9 --rate 1Mbps --max-packet 100B",
        "flow remove gone",
        "map set to-r2 77",
    ] {
        text(&mut lab.ldnctl(Old, "r1", arguments));
    }
    let held = || json!(ROUTERS.map(|it| [lab.ask(it, "flow_list"), lab.ask(it, "part_list")]));
    let before = held();
    for kind in ["sink", "reservation", "topology"] {
        assert!(items(&before[0][1]["parts"]).iter().any(|part| part[kind].is_object()), "{kind}");
    }

    lab.upgrade(&ROUTERS);
    assert_kept("the state", &before, &held(), &[]);
    let map = lab.ask("r1", "map_show");
    let by_hand = json!({ "state": "manual", "offset": 77 });
    assert_kept("the mapping", &by_hand, named(&map["mappings"], "/port", "to-r2"), &[]);

    // Today's router now adds to the release's file, and must read the result too.
    text(&mut lab.ldnctl(New, "r1", "map learn"));
    lab.upgrade(&["r1"]);
    assert_kept("the state, added to", &before, &held(), &[]);
    for age in [Old, New] {
        text(&mut lab.ldnctl(age, "r1", "apply plan.json"));
        assert_kept("the state, with its plan applied again", &before, &held(), &[]);
    }
    assert_all_carried(&lab);
}

#[test]
fn networks_flows_and_plans_give_the_same_plans() {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    for source in ["docs/examples", "planner/tests/data"] {
        for file in fs::read_dir(released(source)).unwrap().map(Result::unwrap) {
            fs::copy(file.path(), folder.join(file.file_name())).unwrap();
        }
    }
    let table = |from: &str, to: &str| {
        format!(
            "Flow;Src;Dst;Rate [Mbps];max_packet;class\nf;{from};{to};1,5;200B;cyclic\ng;{to};{from};2;1kB;rate\n"
        )
    };
    fs::write(folder.join("zoo.csv"), table("A & B [x]", "Twin#1")).unwrap();
    fs::write(folder.join("cities.csv"), table("Paris,+France1", "Lyon2")).unwrap();

    for (network, flows) in [
        ("network.toml", "flows.toml"),
        ("network.toml", "first-flow.toml"),
        ("links.csv", "flows.csv"),
        ("zoo.gml", "zoo.csv"),
        ("zoo.graphml", "zoo.csv"),
        ("latencies.intra", "cities.csv"),
    ] {
        assert_same(folder, &format!("ldnctl inspect {network}"), &[]);
        let gaps =
            "--cycle 200us --link-rate 1Gbps --link-delay 1ms --edge-rate 1Gbps --deadline 50ms";
        let line = format!("ldnctl plan {network} {flows} {gaps}");
        assert_same(folder, &line, &[]);
        let plan = json(Old.command(&line).args(["--output", "plan.json"]).current_dir(folder));
        assert!(items(&plan["flows"]).iter().any(|flow| flow["accepted"] == true), "{plan}");
        assert_plan_opens(folder, "plan.json");
        // That one has a link with no way back, which the simulator refuses.
        if network != "links.csv" {
            assert_same(folder, "ldn-lab sim plan.json --duration 20ms", SIMULATED);
        }
    }
    assert_plan_opens(folder, "version-1.plan.json");
}

fn assert_plan_opens(folder: &Path, file: &str) {
    // With no flow to add, `amend` gives back the plan as it understands it.
    fs::write(folder.join("none.toml"), "version = 1\nflow = []").unwrap();
    assert_same(folder, &format!("ldnctl amend {file} --add none.toml --output copy.json"), &[]);
}

#[test]
fn scenarios_give_the_same_runs() {
    let folder = tempfile::tempdir().unwrap();
    let folder = folder.path();
    let [old, new] = [Old, New].map(|age| text(&mut age.command("ldn-lab show")));
    fs::copy(SCENARIO, folder.join("diamond.toml")).unwrap();
    for name in old.lines() {
        assert!(new.lines().any(|it| it == name), "the built-in scenario {name} is gone");
        let scenario = text(&mut Old.command(&format!("ldn-lab show {name}")));
        fs::write(folder.join(format!("{name}.toml")), scenario).unwrap();
    }
    fs::copy(released("fuzz/samples/scenario/every-key"), folder.join("every-key.toml")).unwrap();
    for name in old.lines().chain(["diamond", "every-key"]) {
        let file = folder.join(format!("{name}.toml"));
        let run = |age: Age| json(age.command("ldn-lab sim").arg(&file));
        if name == "diamond" {
            assert_kept(name, &run(Old), &run(New), &[SIMULATED, STEERED].concat());
            let whole = fs::read_to_string(&file).unwrap();
            let others = whole.lines().filter(|line| !line.contains("class = \"deadline\""));
            fs::write(&file, Vec::from_iter(others).join("\n")).unwrap();
        }
        let old = run(Old);
        if let Some(strict) = without_patience(&fs::read_to_string(&file).unwrap()) {
            assert_kept(name, &old, &run(New), &[SIMULATED, PATIENT].concat());
            fs::write(&file, strict).unwrap();
        }
        let has_replicas = fs::read_to_string(&file).unwrap().contains("replicas");
        let loose = [SIMULATED, if has_replicas { REPLICATED } else { &[] }].concat();
        assert_kept(name, &old, &run(New), &loose);
    }
}

/// The scenario with the release's strict policer, if it has a sender that exceeds its rate.
fn without_patience(scenario: &str) -> Option<String> {
    let (mut scenario, mut has_excess) = (scenario.parse::<toml::Table>().unwrap(), false);
    for flow in scenario["flow"].as_array_mut().unwrap() {
        if flow.get("excess").is_some() {
            flow.as_table_mut().unwrap().insert("patience".into(), "0".into());
            has_excess = true;
        }
    }
    has_excess.then(|| scenario.to_string())
}
