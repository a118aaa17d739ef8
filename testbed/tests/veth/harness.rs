//! A lab, driven through the programs that users run.

use std::any::Any;
use std::fs::{self, File};
use std::net::UdpSocket;
use std::path::PathBuf;
use std::process::{Child, Command, Output, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};
use std::time::{Duration, Instant};

use ldn_api::control::{Client, MappingState, Mappings, PortStats, Request, Stats, Status};
use nix::sched::{CloneFlags, setns};
use nix::sys::signal::{Signal, kill};
use nix::sys::socket::{setsockopt, sockopt};
use nix::unistd::Pid;
use serde_json::Value;

pub const LDN_LAB: &str = env!("CARGO_BIN_EXE_ldn-lab");
pub const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");
pub const LINE: &str = include_str!("../../scenarios/line.toml");
pub const H1: &str = "198.18.0.2";
pub const H2: &str = "198.18.1.2";
pub const H2_V6: &str = "2001:db8:1::2";
/// How long a test waits for something that must happen.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// Most labs mostly sleep, and share the machine. One that loads it needs it alone.
static MACHINE: RwLock<()> = RwLock::new(());

pub fn turn() -> RwLockWriteGuard<'static, ()> {
    MACHINE.write().unwrap_or_else(PoisonError::into_inner)
}

fn shared_turn() -> RwLockReadGuard<'static, ()> {
    MACHINE.read().unwrap_or_else(PoisonError::into_inner)
}

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        sleep_ms(20);
    }
}

pub fn sleep_ms(milliseconds: u64) {
    std::thread::sleep(Duration::from_millis(milliseconds));
}

#[track_caller]
pub fn stdout(output: Output) -> String {
    let text = String::from_utf8_lossy(&output.stdout).into_owned();
    assert!(output.status.success(), "{text}{}", String::from_utf8_lossy(&output.stderr));
    text
}

#[track_caller]
pub fn stderr(output: Output) -> String {
    assert_eq!(output.status.code(), Some(1), "{output:?}");
    String::from_utf8_lossy(&output.stderr).into_owned()
}

/// Runs `ldn-lab` on a scenario's text, or on a built-in's name.
pub fn ldn_lab(arguments: &[&str], scenario: &str) -> Output {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, scenario).unwrap();
    let name = if scenario.contains('\n') { file.path().as_os_str() } else { scenario.as_ref() };
    Command::new(LDN_LAB).args(arguments).arg(name).output().unwrap()
}

/// The report of `ldn-lab run`.
pub fn run(scenario: &str, duration: &str) -> Value {
    let _turn = turn();
    serde_json::from_str(&stdout(ldn_lab(&["run", "--json", "--duration", duration], scenario)))
        .unwrap()
}

#[track_caller]
pub fn assert_whole(flow: &Value) {
    assert!(flow["sent"].as_u64() > Some(0), "{flow}");
    assert_eq!(
        (&flow["received"], &flow["reordered"], &flow["duplicates"]),
        (&flow["sent"], &0.into(), &0.into()),
        "{flow}"
    );
}

/// `line`, with more keys on the links that are named.
pub fn line_with(links: &[&str], keys: &str) -> String {
    links.iter().fold(LINE.to_owned(), |text, link| {
        let (a, b) = link.split_once('-').unwrap();
        let between = format!("between = [\"{a}\", \"{b}\"]");
        assert!(text.contains(&between));
        text.replace(&between, &format!("{between}, {keys}"))
    })
}

/// A capture from the folder that `LDN_DATA` names. A test that needs one is `#[ignore]`d.
pub fn data(file: &str) -> PathBuf {
    PathBuf::from(std::env::var_os("LDN_DATA").expect("set LDN_DATA to the folder of captures"))
        .join(file)
}

pub struct Lab {
    name: String,
    _turn: Box<dyn Any + Sync>,
}

impl Lab {
    pub fn up(scenario: &str) -> Self {
        Self::with_turn(Box::new(shared_turn()), scenario)
    }

    pub fn up_alone(scenario: &str) -> Self {
        Self::with_turn(Box::new(turn()), scenario)
    }

    fn with_turn(turn: Box<dyn Any + Sync>, scenario: &str) -> Self {
        static LABS: AtomicU32 = AtomicU32::new(0);
        let name = format!("test{}_{}", std::process::id(), LABS.fetch_add(1, Ordering::Relaxed));
        let lab = Self { _turn: turn, name };
        stdout(ldn_lab(&["up", "--lab", &lab.name], scenario));
        lab
    }

    pub fn file(&self, node: &str, name: &str) -> PathBuf {
        ["/run/ldn-lab", &self.name, node, name].iter().collect()
    }

    pub fn namespace(&self, node: &str) -> String {
        format!("ldn-{}-{node}", self.name)
    }

    pub fn command(&self, node: &str, script: &str) -> Command {
        let mut command = Command::new(LDN_LAB);
        command
            .args(["--lab", &self.name, "exec", node, "--", "sh", "-ec", script])
            .stdin(Stdio::null());
        command
    }

    pub fn try_sh(&self, node: &str, script: &str) -> Output {
        self.command(node, script).output().unwrap()
    }

    #[track_caller]
    pub fn sh(&self, node: &str, script: &str) -> String {
        stdout(self.try_sh(node, script))
    }

    pub fn try_ask<T: serde::de::DeserializeOwned>(
        &self,
        router: &str,
        request: Request,
    ) -> Option<T> {
        Client::connect(&self.file(router, "ldnd.sock")).ok()?.ask(&request).ok()
    }

    pub fn status(&self, router: &str) -> Status {
        self.try_ask(router, Request::Status).unwrap()
    }

    pub fn stats(&self, router: &str) -> Stats {
        self.try_ask(router, Request::Stats).unwrap()
    }

    pub fn port(&self, router: &str, port: &str) -> PortStats {
        self.stats(router).ports.into_iter().find(|it| it.name == port).unwrap()
    }

    pub fn mapping(&self, router: &str, port: &str) -> ldn_api::control::Mapping {
        let Mappings { mappings } = self.try_ask(router, Request::MapShow).unwrap();
        mappings.into_iter().find(|it| it.port == port).unwrap()
    }

    pub fn drops(&self, router: &str, reason: &str) -> u64 {
        self.stats(router)
            .ports
            .iter()
            .map(|port| port.drops.get(reason).or(port.socket_drops.get(reason)).unwrap())
            .sum()
    }

    pub fn log(&self, router: &str) -> String {
        fs::read_to_string(self.file(router, "ldnd.log")).unwrap()
    }

    pub fn edit_config(&self, router: &str, from: &str, to: &str) {
        let text = fs::read_to_string(self.file(router, "ldnd.toml")).unwrap();
        assert!(text.contains(from), "{text}");
        fs::write(self.file(router, "ldnd.toml"), text.replacen(from, to, 1)).unwrap();
    }

    pub fn signal(&self, router: &str, signal: Signal) -> Pid {
        let pid = Pid::from_raw(self.status(router).pid as i32);
        kill(pid, signal).unwrap();
        // A signal is delivered some time after `kill` returns, and to one thread after another.
        let is_stopped = |thread: fs::DirEntry| {
            fs::read_to_string(thread.path().join("status"))
                .map_or(true, |it| it.contains("State:\tT"))
        };
        eventually("every thread has stopped", || {
            signal != Signal::SIGSTOP
                || fs::read_dir(format!("/proc/{pid}/task")).unwrap().flatten().all(is_stopped)
        });
        pid
    }

    /// Starts a router under `wrapper`, and waits until it answers.
    pub fn start(&self, router: &str, wrapper: &str) {
        let script = format!(
            "setsid --fork {wrapper} ldnd \"$LDN_NODE/ldnd.toml\" >>\"$LDN_NODE/ldnd.log\" 2>&1"
        );
        self.sh(router, &script);
        eventually("the router answers", || {
            self.try_ask::<Status>(router, Request::Status).is_some()
        });
    }

    /// Kills a router, and starts another without waiting for the first to be gone.
    pub fn restart(&self, router: &str, wrapper: &str) {
        self.signal(router, Signal::SIGKILL);
        self.start(router, wrapper);
    }

    pub fn routers(&self) -> Vec<String> {
        let nodes = fs::read_dir(self.file("", ""))
            .unwrap()
            .map(|entry| entry.unwrap().file_name().into_string().unwrap());
        nodes.filter(|node| self.file(node, "ldnd.toml").exists()).collect()
    }

    pub fn settle(&self) {
        let learned = |router: &String| {
            let map = self.try_ask::<Mappings>(router, Request::MapShow);
            map.is_some_and(|map| map.mappings.iter().all(|it| it.state == MappingState::Learned))
        };
        // A neighbour must first hear of a restart.
        sleep_ms(50);
        eventually("every mapping is learned", || self.routers().iter().all(learned));
    }

    pub fn inside<T: Send>(&self, node: &str, work: impl FnOnce() -> T + Send) -> T {
        let namespace = File::open(format!("/run/netns/{}", self.namespace(node))).unwrap();
        std::thread::scope(|scope| {
            scope
                .spawn(|| setns(namespace, CloneFlags::CLONE_NEWNET).map(|()| work()))
                .join()
                .unwrap()
                .unwrap()
        })
    }

    pub fn udp(&self, node: &str, address: &str, port: u16) -> UdpSocket {
        let socket = self.inside(node, || UdpSocket::bind((address, port))).unwrap();
        setsockopt(&socket, sockopt::RcvBufForce, &(32 << 20)).unwrap();
        socket.set_read_timeout(Some(Duration::from_millis(500))).unwrap();
        socket
    }

    /// The cyclic packets that a router has sent by a port.
    pub fn sent(&self, router: &str, port: &str) -> u64 {
        self.port(router, port).packets.sent
    }

    /// Sends `count` packets from h1 to a port of h2, a little slower than `hp` may, and returns
    /// the numbers of those that arrive.
    pub fn stream(&self, to: &str, port: u16, count: u32) -> Vec<u32> {
        let receiver = self.udp("h2", to, port);
        let sender = self.udp("h1", if to.contains(':') { "::" } else { "0.0.0.0" }, 0);
        for number in 0..count {
            sender.send_to(&number.to_be_bytes(), (to, port)).unwrap();
            sleep_ms(1);
        }
        let mut buffer = [0; 4];
        std::iter::from_fn(|| receiver.recv(&mut buffer).ok().map(|_| u32::from_be_bytes(buffer)))
            .take(count as usize)
            .collect()
    }

    /// Checks that packets to a port of h2 arrive, all and in order, by the cycles of `egress`.
    #[track_caller]
    pub fn assert_cyclic(&self, egress: &str, to: &str, port: u16) {
        let before = self.sent(egress, "to-h2");
        assert_eq!(self.stream(to, port, 100), Vec::from_iter(0..100));
        assert_eq!(self.sent(egress, "to-h2") - before, 100);
    }

    /// Waits until packets of `hp` get through again, and then checks that all do.
    #[track_caller]
    pub fn assert_resumes(&self) {
        eventually("a packet of hp arrives", || !self.stream(H2, 5000, 1).is_empty());
        self.settle();
        self.assert_cyclic("r4", H2, 5000);
        self.assert_balanced();
    }

    /// On every router, packets in = out + dropped + queued, and every frame is accounted for.
    #[track_caller]
    pub fn assert_balanced(&self) {
        for router in self.routers() {
            eventually("the counts balance", || self.stats(&router).is_balanced());
        }
    }
}

impl Drop for Lab {
    fn drop(&mut self) {
        if std::thread::panicking() && self.file("", "").exists() {
            for router in self.routers() {
                let stats = self.try_sh(&router, "timeout 2 ldnctl stats").stdout;
                eprintln!("--- {router}\n{}{}", self.log(&router), String::from_utf8_lossy(&stats));
            }
        }
        let down = Command::new(LDN_LAB).args(["down", "--lab", &self.name]).status();
        assert!(std::thread::panicking() || down.unwrap().success());
    }
}

/// A process that is killed when the test ends.
pub struct Background(pub Child);

impl Drop for Background {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}
