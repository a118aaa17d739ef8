//! The package, the unit, and a first configuration.

use std::io::{BufRead, BufReader};
use std::os::unix::net::UnixDatagram;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::sys::{ptrace, wait};
use nix::unistd::Pid;
use serde_json::{Value, json};

use crate::harness::*;
use crate::packets::Wire;

fn sh(folder: &Path, script: &str) -> String {
    stdout(Command::new("sh").current_dir(folder).args(["-ec", script]).output().unwrap())
}

#[test]
fn the_package_passes_lintian_and_runs_the_lab_away_from_the_sources() {
    let _turn = turn();
    let (folder, programs) = (tempfile::tempdir().unwrap(), Path::new(LDN_LAB).parent().unwrap());
    let sh = |script: &str| sh(folder.path(), script);
    // Under sudo, Cargo is the caller's, and root must leave no files in its folders.
    let [user, group] =
        ["SUDO_UID", "SUDO_GID"].map(|id| std::env::var(id).map_or(0, |it| it.parse().unwrap()));
    std::os::unix::fs::chown(&folder, Some(user), None).unwrap();
    let package = stdout(
        Command::new(format!("{ROOT}/scripts/package"))
            .args([programs, folder.path()])
            .uid(user)
            .gid(group)
            .envs(std::env::var_os("LDN_CALLERS_PATH").map(|path| ("PATH", path)))
            .output()
            .unwrap(),
    );
    assert!(Path::new(package.trim()).starts_with(&folder));
    sh("lintian --allow-root --fail-on error ./*.deb; dpkg-deb --extract ./*.deb .");
    for file in [
        "man/man1/ldnctl-flow-add.1.gz",
        "bash-completion/completions/ldnd",
        "zsh/vendor-completions/_ldn-lab",
        "ldn/ldn.lua",
    ] {
        assert!(folder.path().join("usr/share").join(file).exists(), "{file}");
    }
    // The programs and their pages are not where the units expect them. Any complaint is a fault.
    let units = "for unit in $(find . -name '*.service'); do sed \"s|=/usr/bin|=$PWD/usr/bin|\" $unit >${unit##*/}; done";
    assert_eq!(
        sh(&format!("{units}; MANPATH=$PWD/usr/share/man systemd-analyze verify ./*.service 2>&1")),
        ""
    );

    sh("usr/bin/ldnd --check usr/share/doc/ldn/examples/router.toml");
    let report = sh("usr/bin/ldn-lab run line --duration 1s --json --report line.html");
    assert_whole(&serde_json::from_str::<Value>(&report).unwrap()["flows"][0]);
    assert!(sh("cat line.html").contains("Latency of hp"));
}

#[test]
fn the_watchdog_is_fed_only_while_the_poll_loop_turns_and_the_log_can_be_json() {
    let lab = Lab::up("line");
    let (path, mut buffer) = (lab.file("r1", "notify"), [0; 64]);
    let supervisor = UnixDatagram::bind(&path).unwrap();
    let mut hear = |patience| {
        supervisor.set_read_timeout(Some(patience)).unwrap();
        supervisor
            .recv(&mut buffer)
            .ok()
            .map(|length| String::from_utf8_lossy(&buffer[..length]).trim().to_owned())
    };
    lab.restart(
        "r1",
        &format!("env NOTIFY_SOCKET={} WATCHDOG_USEC=200000 LDN_LOG_FORMAT=json", path.display()),
    );
    assert_eq!([hear(PATIENCE).unwrap(), hear(PATIENCE).unwrap()], ["READY=1", "WATCHDOG=1"]);

    // A debugger's hold stops the one thread, and leaves the others running.
    let pid = lab.status("r1").pid;
    let threads = std::fs::read_dir(format!("/proc/{pid}/task")).unwrap().flatten();
    let is_worker = |it: &std::fs::DirEntry| {
        std::fs::read_to_string(it.path().join("comm")).is_ok_and(|name| name == "ldn-poll0\n")
    };
    let worker = Pid::from_raw(
        threads.filter(is_worker).last().unwrap().file_name().to_str().unwrap().parse().unwrap(),
    );
    ptrace::seize(worker, ptrace::Options::empty())
        .and_then(|()| ptrace::interrupt(worker))
        .unwrap();
    wait::waitpid(worker, Some(wait::WaitPidFlag::__WALL)).unwrap();
    eventually("the feeding stops", || hear(Duration::from_secs(1)).is_none());
    ptrace::detach(worker, None).unwrap();
    assert_eq!(hear(PATIENCE).unwrap(), "WATCHDOG=1");
    kill(Pid::from_raw(pid as i32), Signal::SIGTERM).unwrap();
    eventually("it says that it stops", || hear(PATIENCE).unwrap() == "STOPPING=1");

    let log = lab.log("r1");
    let lines = log
        .lines()
        .skip_while(|line| !line.starts_with('{'))
        .map(|line| serde_json::from_str::<Value>(line).unwrap());
    assert_eq!(
        lines
            .filter(|line| line["message"] == "up"
                && line["mtu"] == 1_500
                && line["port"].is_string())
            .count(),
        2,
        "{log}"
    );
}

const TWO_ROUTERS: &str = "version = 1\ncycle = '1ms'\nhost = [{ name = 'h1' }, { name = 'h2' }]\nrouter = [{ name = 'r1' }, { name = 'r2' }]\n\
     link = [{ between = ['h1', 'r1'] }, { between = ['r1', 'r2'] }, { between = ['r2', 'h2'] }]";

/// What r1 learns into `flows.toml` while `send` runs. Ctrl-C ends the listening.
fn learn_while(lab: &Lab, options: &str, send: impl FnOnce(Pid)) -> Value {
    let script = format!(
        "cd \"$LDN_LAB_FOLDER\"; echo $$ >&2; \
         exec ldnctl learn --listen to-h1 --duration 1min --from r1 --to r2 --output flows.toml --json {options}"
    );
    let mut command = lab.command("r1", &script);
    let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let mut said = BufReader::new(child.stderr.take().unwrap()).lines().map(Result::unwrap);
    let pid = Pid::from_raw(said.next().unwrap().parse().unwrap());
    assert!(said.next().unwrap().contains("listening on to-h1"));
    send(pid);
    kill(pid, Signal::SIGINT).unwrap();
    serde_json::from_slice(&child.wait_with_output().unwrap().stdout).unwrap()
}

/// Several times as fast as the tests then send into the flow, so that no stall matters.
fn briskly(count: u32, send: impl Fn()) {
    for _ in 0..count {
        send();
        std::thread::sleep(Duration::from_micros(100));
    }
}

fn plan_and_apply(lab: &Lab, flows: &str) {
    let script = format!(
        "cd \"$LDN_LAB_FOLDER\"; ldnctl discover r1/ldnd.sock r2/ldnd.sock --output network.toml; \
         ldnctl plan network.toml {flows} --output plan.json; ldnctl apply plan.json"
    );
    lab.sh("h1", &script);
}

#[test]
fn listening_learns_tagged_frames_as_they_were_sent_and_only_what_a_flow_could_take() {
    let lab = Lab::up(TWO_ROUTERS);
    lab.settle();
    let (near, far) = (Wire::open(&lab, "h1", "to-r1"), Wire::open(&lab, "h2", "to-r2"));
    let (group, tag) = ([0x01, 0x0c, 0xcd, 0x04, 0, 1], [0x81, 0, 0x80, 7, 0x88, 0xba]);
    let samples = [&group[..], &near.mac, &tag, &[0; 700]].concat();
    let (to_router, outward) = (lab.udp("h1", H1, 0), Wire::open(&lab, "r1", "to-h1"));
    let found = learn_while(&lab, "", |_| {
        assert!(lab.sh("r1", "ip -details link show to-h1").contains("promiscuity 1"));
        briskly(300, || {
            near.send(&samples);
            near.send(&near.frame(0x8892, &[0; 46]));
            outward.send(&outward.frame(0x88b8, &[0; 46]));
            to_router.send_to(&[0], ("198.18.0.1", 5000)).unwrap();
        });
    });
    let [flow] = &found["flows"].as_array().unwrap()[..] else { panic!("{found}") };
    assert_eq!(
        [
            &flow["kind"],
            &flow["match"]["vlan"],
            &flow["max_packet_bytes"],
            &flow["seen"]["packets"]
        ],
        [&json!("sv"), &json!(7), &json!(718), &json!(300)]
    );
    let left_out = found["left_out"].as_array().unwrap();
    let ours = left_out.iter().find(|it| it["reason"] == "for_this_machine").unwrap();
    assert_eq!([&ours["packets"], &found["missed"]], [600, 0]);

    plan_and_apply(&lab, "flows.toml");
    let again = learn_while(&lab, "", |_| {
        for _ in 0..50 {
            near.send(&samples);
            sleep_ms(2);
        }
    });
    assert_eq!(again["flows"], json!([]), "an installed flow is not heard");
    let mut arrived = 0;
    eventually("every frame arrives", || {
        arrived += far.frames().filter(|frame| *frame == samples).count();
        arrived == 50
    });
}

#[test]
fn listening_counts_the_frames_that_it_was_too_slow_for() {
    let lab = Lab::up_alone(TWO_ROUTERS);
    let wire = Wire::open(&lab, "h1", "to-r1");
    let frame = [&[0x03; 6][..], &wire.mac, &[0x88, 0xa4], &[0; 1_400]].concat();
    let found = learn_while(&lab, "--only ethernet", |pid| {
        kill(pid, Signal::SIGSTOP).unwrap();
        let status = || std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
        eventually("it has stopped", || status().contains("State:\tT"));
        (0..60_000).for_each(|_| wire.send(&frame));
        kill(pid, Signal::SIGCONT).unwrap();
    });
    assert!(found["missed"].as_u64() > Some(0), "{}", found["packets"]);
    assert!(found["notes"][0].as_str().unwrap().contains("the capture missed"));
}

/// The commands of `docs/two-routers.md`, with its example file.
#[test]
fn two_routers_go_from_learn_to_a_traced_flow_as_the_manual_has_it() {
    let lab = Lab::up(TWO_ROUTERS);
    let sender = lab.udp("h1", H1, 0);
    let found = learn_while(&lab, "", |_| {
        briskly(500, || _ = sender.send_to(&[0; 222], (H2, 5000)).unwrap());
    });
    assert_eq!(found["flows"][0]["seen"]["packets"], 500, "{found}");
    lab.sh(
        "r1",
        "ip link add spare type bridge; ip link add big mtu 20000 type veth peer huge mtu 20000",
    );
    for (router, core) in [("r1", "to-r2"), ("r2", "to-r1")] {
        let init = format!(
            "cd \"$LDN_NODE\"; ldnctl init --name {router} --core {core} --output ldnd.toml 2>&1"
        );
        assert!(!lab.try_sh(router, &init).status.success(), "a file is never overwritten");
        let said =
            lab.sh(router, &format!("rm \"$LDN_NODE/ldnd.toml\"; {init}; ldnd --check ldnd.toml"));
        assert!(
            said.contains("cycle 200us, ports: 2")
                && (router == "r2" || said.contains("big is left out: its MTU is 20000")),
            "{said}"
        );
        let [socket, state] = ["ldnd.sock", "state"].map(|name| lab.file(router, name));
        lab.edit_config(
            router,
            "[control]",
            &format!("[control]\nsocket = {socket:?}\nstate = {state:?}"),
        );
        lab.restart(router, "");
    }
    lab.settle();
    assert_eq!(lab.status("r1").ports[0].rate_bps.0, 10_000_000_000);
    plan_and_apply(&lab, "flows.toml --deadline 2ms");
    lab.assert_cyclic("r2", H2, 5000);
    let in_folder = |script: &str| lab.sh("h1", &format!("cd \"$LDN_LAB_FOLDER\"; {script}"));
    assert!(
        in_folder("ldnctl trace udp-198.18.1.2-5000 --plan plan.json --wait 10ms")
            .contains("to-h2")
    );
    in_folder("ldnctl amend plan.json --remove udp-198.18.1.2-5000; ldnctl apply plan.json");
    assert_eq!(lab.status("r1").flows, 0);

    plan_and_apply(&lab, &format!("{ROOT}/docs/examples/first-flow.toml"));
    lab.assert_cyclic("r2", H2, 5000);
}

#[test]
fn every_example_configuration_starts_a_router() {
    let lab = Lab::up_alone("line");
    lab.sh(
        "r2",
        "for n in 0 1 2; do ip link add eth$n up type veth peer end$n; ip link set end$n up; done",
    );
    let files = std::fs::read_dir(format!("{ROOT}/docs/examples")).unwrap();
    let texts = files.map(|file| std::fs::read_to_string(file.unwrap().path()).unwrap());
    let mut started = 0;
    for text in texts.filter(|text| text.contains("[[port]]")) {
        // Only what names this machine's files and CPUs is changed.
        let mut config: toml::Table = text.parse().unwrap();
        let [socket, state] =
            ["ldnd.sock", "state"].map(|name| lab.file("r2", name).display().to_string());
        config.insert("control".into(), toml::toml! { socket = socket state = state }.into());
        config.get_mut("poll").and_then(|poll| poll.as_table_mut()?.remove("cpus"));
        std::fs::write(lab.file("r2", "ldnd.toml"), config.to_string()).unwrap();
        lab.restart("r2", "");
        let status = lab.status("r2");
        assert_eq!(
            (status.name.as_str(), status.ports.len()),
            (config["name"].as_str().unwrap(), text.matches("[[port]]").count())
        );
        started += 1;
    }
    assert_eq!(started, 3);
}
