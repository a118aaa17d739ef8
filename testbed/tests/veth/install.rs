//! The package, the unit, and a first configuration.

use std::os::unix::net::UnixDatagram;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use nix::sys::signal::{Signal, kill};
use nix::sys::{ptrace, wait};
use nix::unistd::Pid;
use serde_json::Value;

use crate::harness::*;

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
    eventually("the feeding stops", || hear(std::time::Duration::from_secs(1)).is_none());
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

/// The commands of `docs/two-routers.md`, with its example files.
#[test]
fn two_routers_go_from_init_to_a_traced_flow_as_the_manual_has_it() {
    let lab = Lab::up(
        "version = 1\ncycle = '1ms'\nhost = [{ name = 'h1' }, { name = 'h2' }]\nrouter = [{ name = 'r1' }, { name = 'r2' }]\n\
         link = [{ between = ['h1', 'r1'] }, { between = ['r1', 'r2'] }, { between = ['r2', 'h2'] }]",
    );
    lab.sh(
        "r1",
        "ip link add spare type bridge; ip link add big mtu 9000 type veth peer huge mtu 9000",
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
                && (router == "r2" || said.contains("big is left out: its MTU is 9000")),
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
    let script = format!(
        "cd \"$LDN_LAB_FOLDER\"; ldnctl discover r1/ldnd.sock r2/ldnd.sock --output network.toml; \
         ldnctl plan network.toml {ROOT}/docs/examples/first-flow.toml --output plan.json; ldnctl apply plan.json"
    );
    lab.sh("h1", &script);
    lab.assert_cyclic("r2", H2, 5000);
    assert!(
        lab.sh("h1", "cd \"$LDN_LAB_FOLDER\"; ldnctl trace relay --plan plan.json --wait 10ms")
            .contains("to-h2")
    );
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
