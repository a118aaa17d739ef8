//! Each `ldnctl` drives the other's routers.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use crate::forwarding::{assert_all_carried, bound, send, socket};
use crate::json::{assert_kept, items, named};
use crate::lab::{Lab, PATIENCE, ROUTERS};
use crate::programs::Age::{self, New, Old};
use crate::programs::{json, text};

/// What differs from one moment or start to the next.
const VOLATILE: &[&str] = &[
    "pid",
    "release",
    "uptime_ns",
    "correction_ppb",
    "packets",
    "drops",
    "socket_drops",
    "frames",
    "gate_lateness_ns",
    "offset",
    "delay_ns",
    "wait_ns",
    "slack_ns",
    "remaps",
    "neighbour_lock",
];

/// How many routers have timed a packet of a flow from h1 to h2, on each of its paths.
fn trace(lab: &Lab, age: Age, flow: &str, port: u16) -> Vec<usize> {
    let (sender, receiver) = (socket(lab, "h1", 0), socket(lab, "h2", port));
    let arguments = format!("trace {flow} --plan whole.json --wait {}s", PATIENCE.as_secs());
    let mut command = lab.ldnctl(age, "r1", &arguments);
    let tracing = std::thread::spawn(move || json(&mut command));
    for number in (0..10_000).take_while(|_| !tracing.is_finished()) {
        send(&sender, &receiver, number);
    }
    let trace = tracing.join().unwrap();
    let is_timed = |hop: &&Value| hop["held_ns"].is_u64();
    items(&trace["paths"]).iter().map(|path| items(path).iter().filter(is_timed).count()).collect()
}

/// With `--json`, an answer is passed on unread. Only the tables show that it is understood.
fn assert_drives(lab: &Lab, age: Age) {
    let ldnctl = |router, arguments| text(&mut lab.ldnctl(age, router, arguments));
    for (router, arguments, expected) in [
        ("r1", "status", "to-h3"),
        ("r4", "stats", "replicated"),
        ("r2", "map show", "r4"),
        ("r1", "flow list", "constant"),
        ("r1", "metrics --flows", "\"routed\""),
        ("r1", "flow add extra --dst 198.18.1.9 --rate 1Mbps --max-packet 100B", "extra"),
        ("r1", "flow list", "extra"),
        ("r1", "flow remove extra", "extra"),
    ] {
        let printed = ldnctl(router, arguments);
        assert!(printed.contains(expected), "{arguments}: {printed}");
    }
    assert!(!ldnctl("r1", "flow list").contains("extra"));
    lab.replan(age);
    assert_all_carried(lab);
    assert_eq!(trace(lab, age, "plain", 5000), [3]);
    assert_eq!(trace(lab, age, "replicated", 5002), [3, 3]);
}

#[test]
fn the_old_ldnctl_drives_new_routers() {
    let lab = Lab::up();
    lab.upgrade(&ROUTERS);
    assert_drives(&lab, Old);
}

#[test]
fn the_new_ldnctl_drives_old_routers() {
    assert_drives(&Lab::up(), New);
}

#[test]
fn new_keys_reach_old_routers_in_their_terms_or_are_refused() {
    let lab = Lab::up();
    let apply = |keys: &str| {
        let flow = "name = 'paced', from = 'r1', to = 'r4', out_port = 'to-h2', destination = '198.18.1.8'";
        let file = format!("version = 1\nflow = [{{ {flow}, max_packet = '125B', {keys} }}]");
        std::fs::write(lab.folder().join("paced.toml"), file).unwrap();
        text(&mut lab.ldnctl(New, "r1", "amend plan.json --add paced.toml --output paced.json"));
        lab.ldnctl(New, "r1", "apply paced.json").output().unwrap()
    };
    let before = lab.ask("r1", "flow_list");
    for key in ["patience = '7ms'", "vlan = 7", "protocol = 'esp', spi = 4096", "out_vlan = 7"] {
        let refusal = apply(&format!("period = '1ms', {key}"));
        let cause = String::from_utf8_lossy(&refusal.stderr);
        assert!(!refusal.status.success() && cause.contains("upgrade it"), "{key}: {cause}");
        assert_eq!(lab.ask("r1", "flow_list"), before);
    }

    let applied = apply("period = '1ms', sender_jitter = '2ms', patience = '0', max_jitter = '1s'");
    assert!(applied.status.success(), "{applied:?}");
    let add = "flow add mine --dst 198.18.1.9 --max-packet 125B --period 1ms --sender-jitter 2ms";
    text(&mut lab.ldnctl(New, "r1", add));
    let flows = lab.ask("r1", "flow_list");
    for name in ["paced", "mine"] {
        let envelope = json!({ "rate_bps": 1_000_000, "burst_bytes": 375 });
        assert_kept(name, &envelope, &named(&flows["flows"], "/flow/name", name)["flow"], &[]);
    }
}

#[test]
fn the_old_ldnctl_drives_routers_that_hold_what_it_does_not_know() {
    let lab = Lab::up();
    lab.upgrade(&ROUTERS);
    lab.replan(New);
    let add = "flow add patient --dst 198.18.1.8 --rate 1Mbps --max-packet 100B --patience 7ms";
    let added = json(&mut lab.ldnctl(New, "r1", add));
    assert!(added["flow"].to_string().contains("patience"), "{added}");
    assert!(text(&mut lab.ldnctl(Old, "r1", "flow list")).contains("patient"));
    assert_drives(&lab, Old);

    let flows = json(&mut lab.ldnctl(New, "r1", "flow list"));
    assert_eq!(named(&flows["flows"], "/flow/name", "patient")["flow"], added["flow"]);
    assert!(text(&mut lab.ldnctl(Old, "r1", "flow remove patient")).contains("patient"));
}

#[test]
fn answers_and_metrics_keep_all_that_they_had() {
    let lab = Lab::up();
    let answers = |age| {
        let of = |router| {
            ["status", "stats", "map show", "flow list"]
                .map(|arguments| json(&mut lab.ldnctl(age, router, arguments)))
        };
        let mut answers = json!(ROUTERS.map(of));
        // Any router may win the election, and only the others follow a port.
        for router in answers.as_array_mut().unwrap() {
            for key in ["lock", "follows", "hops"] {
                let value = router[0]["clock"].get_mut(key);
                value.unwrap_or_else(|| panic!("the clock has no {key}")).take();
            }
        }
        answers
    };
    // Each one's name and labels.
    let series = |age| -> BTreeSet<String> {
        let metrics = text(&mut lab.ldnctl(age, "r1", "metrics --flows"));
        let metrics = metrics.replace(lab.ask("r1", "status")["release"].as_str().unwrap(), "");
        let samples = metrics.lines().filter(|line| !line.starts_with('#'));
        samples.filter_map(|line| Some(line.rsplit_once(' ')?.0.into())).collect()
    };
    let (old_answers, old_series) = (answers(Old), series(Old));
    assert!(old_series.len() > 100, "{old_series:?}");
    lab.upgrade(&ROUTERS);
    for age in [Old, New] {
        assert_kept(&format!("the {age:?} ldnctl"), &old_answers, &answers(age), VOLATILE);
        let series = series(age);
        let gone = Vec::from_iter(old_series.difference(&series));
        assert!(gone.is_empty(), "the {age:?} ldnctl lacks {gone:?}");
    }
}

#[test]
fn a_tree_is_refused_where_an_old_router_would_have_to_know_it_and_crosses_one_that_need_not() {
    let lab = Lab::up();
    let ldnctl = |age, arguments: &str| lab.ldnctl(age, "r1", arguments);
    let flow = "name,from,to,out_port,destination,period,max_packet\ntree,r1,r4,to-h2|to-h4,239.1.1.1,1ms,99B\n";
    std::fs::write(lab.folder().join("tree.csv"), flow).unwrap();
    text(&mut ldnctl(New, "amend plan.json --add tree.csv --output tree.json"));
    let held = || ROUTERS.map(|it| items(&lab.ask(it, "part_list")["parts"]).len());
    for old in ["r4", "r1"] {
        let (before, output) = (held(), ldnctl(New, "apply tree.json").output().unwrap());
        let said = String::from_utf8(output.stderr).unwrap();
        assert!(said.contains(&format!("{old} runs a release that has no multicast")), "{said}");
        assert!(said.contains("nothing was changed") && held() == before);
        lab.upgrade(&[old]);
    }
    let refusal = ldnctl(Old, "apply tree.json").output().unwrap().stderr;
    assert!(String::from_utf8(refusal).unwrap().contains("format version 2"));
    text(&mut ldnctl(New, "apply tree.json"));

    let group = "239.1.1.1".parse().unwrap();
    let members = [("h2", 1), ("h4", 3)].map(|(host, subnet)| {
        let member = bound(&lab, host, "239.1.1.1".into(), 6_000);
        member.join_multicast_v4(&group, &[198, 18, subnet, 2].into()).map(|()| member).unwrap()
    });
    let sender = socket(&lab, "h1", 0);
    sender.set_multicast_ttl_v4(9).and_then(|()| sender.send_to(b"both", (group, 6_000))).unwrap();
    for member in members {
        member.set_read_timeout(Some(PATIENCE)).unwrap();
        assert_eq!(member.recv(&mut [0; 9]).unwrap(), 4);
    }
    assert!(text(&mut ldnctl(Old, "flow list")).contains("tree"));
}
