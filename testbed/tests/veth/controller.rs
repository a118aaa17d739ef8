//! `discover`, `plan`, `apply` and `rebalance`, on live routers.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};

use ldn_api::control::{Client, Flows, Request};
use nix::sys::signal::Signal;
use serde_json::Value;

use crate::harness::*;

/// Each router's flows, with their paths.
pub fn installed(lab: &Lab) -> BTreeMap<String, Vec<ldn_api::flow::Flow>> {
    let flows = |router: &str| {
        lab.try_ask::<Flows>(router, Request::FlowList)
            .unwrap()
            .flows
            .into_iter()
            .map(|it| it.flow)
            .collect()
    };
    lab.routers().into_iter().map(|router| (router.clone(), flows(&router))).collect()
}

pub fn control(lab: &Lab, script: &str) -> std::process::Output {
    lab.try_sh("h1", &format!("cd \"$LDN_LAB_FOLDER\"; {script}"))
}

/// `mesh` planned again, with a flow called `name` from each end, to port `port`.
fn write_plan(lab: &Lab, name: &str, port: u16) {
    let flow =
        |from, to, host| format!("{name}-{from},{from},{to},{host},udp,{port},1Mbps,100B,9ms\n");
    let flows = "name,from,to,destination,protocol,destination_port,rate,max_packet,deadline\n"
        .to_owned()
        + &flow("r1", "r2", H2)
        + &flow("r2", "r1", H1);
    std::fs::write(lab.file("", "more.csv"), flows).unwrap();
    stdout(control(
        lab,
        &format!("ldnctl amend plan.json --add more.csv --remove f7 --output {name}.json"),
    ));
}

/// Sends a flow of the mesh while `work` runs, and checks that all of it arrives in order.
pub fn assert_unbroken(lab: &Lab, port: u16, work: impl FnOnce()) {
    let (receiver, sender, done) =
        (lab.udp("h2", H2, port), lab.udp("h1", H1, 0), AtomicBool::new(false));
    let before = lab.sent("r2", "to-h2");
    let sent = std::thread::scope(|scope| {
        let sending = scope.spawn(|| {
            let numbers = (0..5_000u32).take_while(|_| !done.load(Ordering::Relaxed));
            numbers
                .inspect(|number| {
                    (sender.send_to(&number.to_be_bytes(), (H2, port)).unwrap(), sleep_ms(8)).1
                })
                .count()
        });
        sleep_ms(50);
        work();
        sleep_ms(50);
        done.store(true, Ordering::Relaxed);
        sending.join().unwrap() as u32
    });
    let mut buffer = [0; 4];
    let arrived: Vec<u32> =
        std::iter::from_fn(|| receiver.recv(&mut buffer).ok().map(|_| u32::from_be_bytes(buffer)))
            .collect();
    assert_eq!((arrived, lab.sent("r2", "to-h2") - before), (Vec::from_iter(0..sent), sent.into()));
}

#[test]
fn every_flow_of_the_mesh_arrives_on_its_planned_path() {
    let report = run("mesh", "2s");
    let mut expected: BTreeMap<(String, String), u64> = BTreeMap::new();
    for flow in report["flows"].as_array().unwrap() {
        assert_whole(flow);
        let path = report["paths"][flow["name"].as_str().unwrap()][0]
            .as_array()
            .unwrap()
            .iter()
            .map(|it| it.as_str().unwrap());
        for step in path.chain(["h2"]).collect::<Vec<_>>().windows(2) {
            *expected.entry((step[0].into(), format!("to-{}", step[1]))).or_default() +=
                flow["sent"].as_u64().unwrap();
        }
    }
    assert_eq!(
        (report["flows"].as_array().unwrap().len(), &report["paths"]["hp"][0]),
        (8, &Value::from(["r1", "r2"]))
    );
    for router in report["routers"].as_array().unwrap() {
        for (port, sent) in router["sent_by_port"].as_object().unwrap() {
            assert_eq!(
                sent,
                expected
                    .get(&(router["name"].as_str().unwrap().into(), port.clone()))
                    .unwrap_or(&0),
                "{report}"
            );
        }
    }
}

#[test]
fn apply_shows_installs_and_repeats_with_no_loss_for_the_others_and_outlives_a_restart() {
    let lab = Lab::up("mesh");
    lab.sh("r1", "ldnctl flow add mine --dst 198.18.1.9 --rate 1kbps --max-packet 100B --path 2,3");
    write_plan(&lab, "new", 7);
    let before = installed(&lab);
    let shown = stdout(control(&lab, "ldnctl apply new.json --dry-run"));
    assert!(
        shown.contains(
            "2 added, 1 removed, 0 moved, 0 replaced with a break, 7 unchanged; nothing was changed"
        ),
        "{shown}"
    );
    assert_eq!(installed(&lab), before);
    assert_unbroken(&lab, 5001, || {
        for plan in ["new", "plan", "new"] {
            assert!(
                stdout(control(&lab, &format!("ldnctl apply {plan}.json")))
                    .contains("the plan is installed")
            );
        }
        assert!(stdout(control(&lab, "ldnctl apply new.json")).contains("have this plan already"));
    });
    let after = installed(&lab);
    assert!(after["r1"].iter().any(|flow| flow.name == "mine") && after["r2"].len() == 1);
    lab.restart("r1", "");
    assert_eq!(installed(&lab), after);
}

#[test]
fn a_router_that_fails_half_way_has_the_others_go_back() {
    let lab = Lab::up("mesh");
    write_plan(&lab, "new", 7);
    let before = installed(&lab);
    // r2 checks its edits happily, and then cannot store them.
    std::fs::remove_file(lab.file("r2", "state")).unwrap();
    std::fs::create_dir_all(lab.file("r2", "state/in-the-way")).unwrap();
    let error = stderr(control(&lab, "ldnctl apply new.json"));
    assert!(
        error.contains("r2 failed") && error.contains("every router is back as it was"),
        "{error}"
    );
    assert_eq!(installed(&lab), before);

    lab.signal("r5", Signal::SIGKILL);
    eventually("r5 is gone", || lab.try_ask::<Value>("r5", Request::Status).is_none());
    assert!(
        stderr(control(&lab, "ldnctl apply new.json"))
            .contains("nothing was changed: cannot take the router r5")
    );
    assert!(stdout(control(&lab, "ldnctl apply plan.json --without r5")).contains("already"));
}

#[test]
fn two_applies_take_turns_and_a_lock_ends_with_its_connection() {
    let lab = Lab::up("mesh");
    write_plan(&lab, "one", 7);
    write_plan(&lab, "two", 8);
    let mut holder = Client::connect(&lab.file("r3", "ldnd.sock")).unwrap();
    assert!(holder.ask::<bool>(&Request::Lock).unwrap());
    assert!(stderr(lab.try_sh("r3", "ldnctl flow remove any")).contains("apply` is at work"));
    let before = installed(&lab);
    std::thread::scope(|scope| {
        for plan in ["one", "two", "one", "two"] {
            let lab = &lab;
            scope.spawn(move || stdout(control(lab, &format!("ldnctl apply {plan}.json"))));
        }
        sleep_ms(500);
        assert_eq!(installed(&lab), before);
        drop(holder);
    });
    let after = installed(&lab);
    let added: Vec<&str> =
        after.values().flatten().filter_map(|flow| Some(flow.name.split_once('-')?.0)).collect();
    assert!(added == ["one", "one"] || added == ["two", "two"], "{added:?}");
}

#[test]
fn a_live_move_off_a_link_loses_nothing() {
    let lab = Lab::up("mesh");
    let mut plan: Value =
        serde_json::from_str(&std::fs::read_to_string(lab.file("", "plan.json")).unwrap()).unwrap();
    let flows = plan["flows"].take();
    let is_long = |flow: &&Value| flow["path"].as_array().unwrap().contains(&"r5".into());
    let long = flows.as_array().unwrap().iter().find(is_long).unwrap();
    let others = flows
        .as_array()
        .unwrap()
        .iter()
        .filter(|flow| *flow != long)
        .map(|flow| format!(" --remove {}", flow["name"]));
    stdout(control(
        &lab,
        &format!("ldnctl amend plan.json{}; ldnctl apply plan.json", others.collect::<String>()),
    ));
    let moved: Value = serde_json::from_str(&stdout(control(
        &lab,
        "ldnctl rebalance plan.json --failed r5 r2 --json",
    )))
    .unwrap();
    assert_eq!(moved["moved"], Value::from([long["name"].clone()]));
    let port = long["match"]["destination_port"].as_str().unwrap().parse().unwrap();
    assert_unbroken(&lab, port, || {
        assert!(stdout(control(&lab, "ldnctl apply plan.json")).contains("1 moved"))
    });
    let detoured = lab.sent("r5", "to-r2");
    assert_unbroken(&lab, port, || ());
    assert!(detoured > 0 && lab.sent("r5", "to-r2") == detoured);
    lab.assert_balanced();
}

#[test]
fn remote_routers_are_reached_through_a_real_sshd() {
    let lab = Lab::up("mesh");
    let ldnctl = std::path::Path::new(LDN_LAB).with_file_name("ldnctl");
    let server = "cd \"$LDN_LAB_FOLDER\"; ssh-keygen -q -t ed25519 -N '' -f host; ssh-keygen -q -t ed25519 -N '' -f user
         echo \"[198.18.1.2]:2222 $(cat host.pub)\" >known
         mkdir -p /run/sshd
         exec /usr/sbin/sshd -D -e -f /dev/null -p 2222 -h \"$PWD/host\" -o ListenAddress=198.18.1.2 -o PidFile=none \
         -o AuthorizedKeysFile=\"$PWD/user.pub\" -o StrictModes=no -o UsePAM=yes -o PermitRootLogin=prohibit-password 2>sshd.log";
    let _sshd = Background(lab.command("h2", server).spawn().unwrap());
    eventually("sshd listens", || lab.sh("h2", "ss -Htln").contains(":2222"));
    let remote = |script: &str| {
        let settings = format!(
            "export LDN_SSH='ssh -F /dev/null -o IdentitiesOnly=yes -i user -o UserKnownHostsFile=known' LDN_REMOTE={ldnctl:?}"
        );
        control(&lab, &format!("{settings}; at=ssh://root@198.18.1.2:2222$PWD; {script}"))
    };
    let network = stdout(remote(
        "ldnctl discover $at/r1/ldnd.sock $at/r2/ldnd.sock $at/r3/ldnd.sock $at/r4/ldnd.sock r5/ldnd.sock | tee remote.toml",
    ));
    assert_eq!(
        (
            network.matches("ssh://").count(),
            network.matches("[[link]]").count(),
            network.contains("wait")
        ),
        (4, 14, false)
    );
    let applied = stdout(remote(
        "ldnctl plan remote.toml flows.toml --algorithm spf --output remote.json; ldnctl apply remote.json",
    ));
    assert!(applied.contains("5 removed") && installed(&lab)["r1"].len() == 3, "{applied}");
    assert!(stderr(remote("ldnctl discover $at/r9/ldnd.sock")).contains("cannot open"));
    assert!(
        stderr(remote("rm known; ldnctl discover $at/r1/ldnd.sock"))
            .contains("Host key verification failed")
    );
    assert_eq!(lab.sh("r1", "ss -Htuln"), "", "ldnd listens on no port");
}
