//! The network of `diamond.toml`. The release sets it up, and its routers are then upgraded.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde_json::{Value, json};

use crate::json::items;
use crate::programs::{Age, text};

pub const ROUTERS: [&str; 4] = ["r1", "r2", "r3", "r4"];
pub const SCENARIO: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/compat/diamond.toml");
/// How long to wait for something that must happen.
pub const PATIENCE: Duration = Duration::from_secs(30);

#[track_caller]
pub fn wait_for<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        match attempt() {
            Some(outcome) => return outcome,
            None => assert!(Instant::now() < deadline, "{what} never came"),
        }
        std::thread::sleep(Duration::from_millis(20));
    }
}

pub struct Lab(String);

impl Lab {
    /// Old routers, with the flows that the old `ldnctl` has planned and applied.
    pub fn up() -> Self {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        let number = COUNT.fetch_add(1, Ordering::Relaxed);
        let lab = Self(format!("compat{}_{number}", std::process::id()));
        text(Age::Old.command(&format!("ldn-lab --lab {} up", lab.0)).arg(SCENARIO));
        lab
    }

    /// It has a folder for each node, and `network.toml`, `flows.toml` and `plan.json`.
    pub fn folder(&self) -> PathBuf {
        PathBuf::from("/run/ldn-lab").join(&self.0)
    }

    pub fn namespace(&self, node: &str) -> String {
        format!("ldn-{}-{node}", self.0)
    }

    /// `ldnctl`, in the lab's folder and with one router's socket.
    pub fn ldnctl(&self, age: Age, router: &str, arguments: &str) -> Command {
        let mut command = age.command(&format!("ldnctl --socket {router}/ldnd.sock {arguments}"));
        command.current_dir(self.folder());
        command
    }

    /// A router's answer to a request as the release spells it, unless it does not listen.
    fn try_ask(&self, router: &str, command: &str) -> Option<Value> {
        let mut socket = UnixStream::connect(self.folder().join(router).join("ldnd.sock")).ok()?;
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        writeln!(socket, "{}", json!({ "version": 1, "command": command })).ok()?;
        let line = BufReader::new(socket).lines().next()?.ok()?;
        let answer: Value = serde_json::from_str(&line).unwrap();
        Some(answer.get("ok").unwrap_or_else(|| panic!("{router}, {command}: {line}")).clone())
    }

    #[track_caller]
    pub fn ask(&self, router: &str, command: &str) -> Value {
        self.try_ask(router, command).unwrap_or_else(|| panic!("{router} does not answer"))
    }

    /// Starts `ldnd` with the `ldnd.toml` in a node's folder. It ends with the lab at the latest.
    pub fn start(&self, age: Age, node: &str) {
        let folder = self.folder().join(node);
        let log = File::options().create(true).append(true).open(folder.join("ldnd.log")).unwrap();
        let mut command = Command::new("ip");
        command.args(["netns", "exec", &self.namespace(node)]).arg(age.path("ldnd"));
        command.arg("ldnd.toml").current_dir(folder).stdout(log.try_clone().unwrap()).stderr(log);
        let mut router = command.spawn().unwrap();
        let pid = router.id();
        let ending = std::thread::spawn(move || router.wait());
        let status = wait_for("the router's first answer", || {
            assert!(!ending.is_finished(), "the {age:?} ldnd does not start in {node}");
            self.try_ask(node, "status")
        });
        assert_eq!(status["pid"], pid, "another router answers for {node}");
    }

    pub fn stop(&self, router: &str) {
        let pid = self.ask(router, "status")["pid"].as_i64().unwrap();
        kill(Pid::from_raw(pid as i32), Signal::SIGTERM).unwrap();
        wait_for("the router's end", || fs::read_link(format!("/proc/{pid}/exe")).err());
    }

    /// Puts today's `ldnd` in the place of these routers, with their configuration and state.
    pub fn upgrade(&self, routers: &[&str]) {
        for router in routers {
            self.stop(router);
            self.start(Age::New, router);
        }
        self.settle();
    }

    /// Waits until every mapping has been in use for longer than a neighbour's restart can go
    /// unnoticed.
    pub fn settle(&self) {
        let is_settled = |router: &&str| {
            let is_in_use = |it: &Value| it["state"] == "learned" || it["state"] == "manual";
            items(&self.ask(router, "map_show")["mappings"]).iter().all(is_in_use)
        };
        let mut streak = 0;
        wait_for("a mapping on every core port", || {
            streak = if ROUTERS.iter().all(is_settled) { streak + 1 } else { 0 };
            (streak == 10).then_some(())
        });
    }

    /// Takes the plan's flows out, and then has one `ldnctl` discover, plan and apply them anew.
    pub fn replan(&self, age: Age) {
        let ldnctl = |arguments: &str| text(&mut self.ldnctl(age, "r1", arguments));
        let sockets = ROUTERS.map(|router| format!("{router}/ldnd.sock")).join(" ");
        let found = ldnctl(&format!("discover --output found.toml {sockets}"));
        assert!(found.contains("4 routers, 8 one-way links"), "{found}");
        let plan = ldnctl("plan found.toml flows.toml --output whole.json --json");
        let plan: Value = serde_json::from_str(&plan).unwrap();
        let flows = items(&plan["flows"]);
        assert!(flows.iter().all(|flow| flow["accepted"] == true), "{plan}");
        let all = flows.iter().map(|flow| format!(" --remove {}", flow["name"].as_str().unwrap()));
        ldnctl(&format!("amend whole.json --output empty.json {}", all.collect::<String>()));
        for (file, expected) in [("empty.json", 0), ("whole.json", flows.len())] {
            ldnctl(&format!("apply {file}"));
            let held = ROUTERS.map(|router| self.ask(router, "flow_list"));
            let held = held.iter().flat_map(|list| items(&list["flows"]));
            assert_eq!(held.filter(|it| it["flow"]["managed"] == true).count(), expected, "{file}");
        }
        let again = ldnctl("apply whole.json");
        assert!(again.contains("have this plan already"), "{again}");
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        for node in ROUTERS.iter().chain(&["h1"]).filter(|_| std::thread::panicking()) {
            let log = fs::read_to_string(self.folder().join(node).join("ldnd.log"));
            eprintln!("The log of {node}:\n{}", log.unwrap_or_default());
        }
        let removal = Age::Old.command(&format!("ldn-lab --lab {} down", self.0)).status();
        assert!(removal.is_ok_and(|it| it.success()) || std::thread::panicking());
    }
}
