//! A lab's namespaces, processes and files, and getting rid of them.
//!
//! Each lab has a folder. A node's subfolder is made before its namespace, so the folder always
//! tells what there may be to remove. The process that runs a lab holds a lock on the folder; one
//! that is neither locked nor marked as kept was left by a killed run.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use ldn_api::control::{Client, Request};
use nix::sched::{CloneFlags, setns};
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, geteuid};
use serde::de::DeserializeOwned;

use crate::system;

const ROOT: &str = "/run/ldn-lab";
const NAMESPACES: &str = "/run/netns";
/// The file that marks a lab as kept. No node's name has a dot.
const KEPT: &str = ".kept";
pub const DEFAULT: &str = "lab";

pub struct Site {
    name: String,
    /// Held while this process is responsible for removing the lab.
    lock: Option<File>,
    /// Whether its processes outlive this one.
    lasting: bool,
    helpers: Vec<Child>,
}

fn entries(folder: &Path) -> Vec<String> {
    let folders =
        fs::read_dir(folder).into_iter().flatten().flatten().filter(|entry| entry.path().is_dir());
    let mut names: Vec<String> =
        folders.filter_map(|entry| entry.file_name().into_string().ok()).collect();
    names.sort();
    names
}

/// Removes what killed runs have left. Nobody makes or removes a lab while the result is held.
fn sweep() -> Result<File> {
    ensure!(geteuid().is_root(), "making network namespaces needs root; run this with sudo");
    fs::create_dir_all(ROOT)?;
    let turn = File::open(ROOT)?;
    turn.lock()?;
    for name in entries(Path::new(ROOT)) {
        let site = Site::named(&name)?;
        if !site.is_in_use() && !site.folder().join(KEPT).exists() {
            site.remove()?;
        }
    }
    Ok(turn)
}

/// Removes a kept lab, if there is one.
pub fn down(name: &str) -> Result<()> {
    let (_turn, site) = (sweep()?, Site::named(name)?);
    ensure!(!site.is_in_use(), "the lab {name:?} is still starting or running; stop that command");
    site.remove()
}

impl Site {
    fn named(name: &str) -> Result<Self> {
        let plain = name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
        ensure!(
            plain && (1..=32).contains(&name.len()),
            "a lab's name has 1 to 32 letters, digits or underscores"
        );
        Ok(Self { name: name.into(), lock: None, lasting: false, helpers: Vec::new() })
    }

    /// A lab that ends with this process.
    pub fn temporary() -> Result<Self> {
        let _turn = sweep()?;
        let (first, taken) = (format!("run{}", std::process::id()), entries(Path::new(ROOT)));
        let name = if taken.contains(&first) { format!("{first}_{}", taken.len()) } else { first };
        Self::named(&name)?.create()
    }

    /// A lab that can be kept.
    pub fn lasting(name: &str) -> Result<Self> {
        let (_turn, mut site) = (sweep()?, Self::named(name)?);
        let has_router =
            |node: &String| site.ask::<serde_json::Value>(node, &Request::Status).is_ok();
        ensure!(
            !site.is_in_use() && !site.nodes().iter().any(has_router),
            "the lab {name:?} is up already; run `ldn-lab down` first"
        );
        site.remove()?;
        site.lasting = true;
        site.create()
    }

    /// The lab with this name. The default name also finds a run, if that is the only lab.
    pub fn existing(name: &str) -> Result<Self> {
        match &entries(Path::new(ROOT))[..] {
            labs if labs.iter().any(|lab| lab == name) => Self::named(name),
            [only] if name == DEFAULT => Self::named(only),
            _ => bail!("the lab {name:?} is not up; start it with `ldn-lab up SCENARIO`"),
        }
    }

    fn create(mut self) -> Result<Self> {
        fs::create_dir(self.folder())?;
        let lock = File::open(self.folder())?;
        lock.lock()?;
        self.lock = Some(lock);
        Ok(self)
    }

    fn is_in_use(&self) -> bool {
        File::open(self.folder()).is_ok_and(|folder| folder.try_lock().is_err())
    }

    /// Leaves the lab in place for other commands.
    pub fn keep(mut self) -> Result<()> {
        fs::write(self.folder().join(KEPT), "")?;
        self.lock = None;
        Ok(())
    }

    pub fn folder(&self) -> PathBuf {
        Path::new(ROOT).join(&self.name)
    }

    pub fn node_folder(&self, node: &str) -> PathBuf {
        self.folder().join(node)
    }

    pub fn socket(&self, node: &str) -> PathBuf {
        self.node_folder(node).join("ldnd.sock")
    }

    pub fn nodes(&self) -> Vec<String> {
        entries(&self.folder())
    }

    pub fn namespace(&self, node: &str) -> String {
        format!("ldn-{}-{node}", self.name)
    }

    fn namespace_file(&self, node: &str) -> PathBuf {
        Path::new(NAMESPACES).join(self.namespace(node))
    }

    pub fn add_node(&mut self, node: &str) -> Result<()> {
        // Otherwise the clean-up would remove a namespace that is not ours.
        ensure!(
            !self.namespace_file(node).exists(),
            "the namespace {} exists already; delete it",
            self.namespace(node)
        );
        fs::create_dir(self.node_folder(node))?;
        system::run(Command::new("ip").args(["netns", "add", &self.namespace(node)]), "").map(drop)
    }

    /// A command that will run inside a node.
    pub fn command(&self, node: &str, program: impl AsRef<std::ffi::OsStr>) -> Command {
        let mut command = Command::new("ip");
        command.args(["netns", "exec", &self.namespace(node)]).arg(program);
        command
    }

    /// Runs the lines of `script` through `ip` or `tc` inside a node.
    pub fn batch(&self, node: &str, program: &str, script: &str) -> Result<String> {
        system::run(
            Command::new(program).args(["-n", &self.namespace(node), "-batch", "-"]),
            script,
        )
    }

    /// Runs `work` on a thread inside a node. Sockets that it opens stay there.
    pub fn inside<T: Send>(
        &self,
        node: &str,
        work: impl FnOnce() -> Result<T> + Send,
    ) -> Result<T> {
        let namespace = File::open(self.namespace_file(node))?;
        let enter_and_work = || {
            setns(namespace, CloneFlags::CLONE_NEWNET)?;
            work()
        };
        std::thread::scope(|scope| system::join(scope.spawn(enter_and_work)))
    }

    /// Starts a process whose output goes to the node's file `log`.
    pub fn spawn(&self, node: &str, command: &mut Command, log: &str) -> Result<Child> {
        let log =
            File::options().create(true).append(true).open(self.node_folder(node).join(log))?;
        system::spawn(command.stdout(log.try_clone()?).stderr(log), self.lasting)
    }

    /// Starts a process that runs for as long as the lab.
    pub fn spawn_helper(&mut self, node: &str, command: &mut Command, log: &str) -> Result<Pid> {
        let child = self.spawn(node, command, log)?;
        let pid = Pid::from_raw(child.id() as i32);
        self.helpers.push(child);
        Ok(pid)
    }

    pub fn ask<T: DeserializeOwned>(&self, router: &str, request: &Request) -> Result<T> {
        Ok(Client::connect(&self.socket(router))?.ask(request)?)
    }

    /// The other processes inside the lab's namespaces. All were started through the lab.
    fn processes(&self) -> Vec<Pid> {
        let identity = |path: &Path| fs::metadata(path).ok().map(|file| (file.dev(), file.ino()));
        let ours: Vec<_> =
            self.nodes().iter().filter_map(|node| identity(&self.namespace_file(node))).collect();
        let pids = entries(Path::new("/proc"))
            .into_iter()
            .filter_map(|name| name.parse().ok().map(Pid::from_raw));
        let is_inside = |pid: &Pid| {
            identity(Path::new(&format!("/proc/{pid}/ns/net"))).is_some_and(|it| ours.contains(&it))
        };
        pids.filter(is_inside).filter(|&pid| pid != Pid::this()).collect()
    }

    fn remove(&self) -> Result<()> {
        // A polite signal first, because FRR tidies up files of its own.
        for (signal, patience) in [(Signal::SIGTERM, 2), (Signal::SIGKILL, 10)] {
            for pid in self.processes() {
                // It may have ended since we looked.
                let _ = kill(pid, signal).and_then(|()| kill(pid, Signal::SIGCONT));
            }
            let deadline = Instant::now() + Duration::from_secs(patience);
            while !self.processes().is_empty() && Instant::now() < deadline {
                std::thread::sleep(Duration::from_millis(10));
            }
        }
        for node in self.nodes().iter().filter(|node| self.namespace_file(node).exists()) {
            system::run(Command::new("ip").args(["netns", "delete", &self.namespace(node)]), "")?;
        }
        if self.folder().exists() {
            fs::remove_dir_all(self.folder())
                .with_context(|| format!("cannot remove {}", self.folder().display()))?;
        }
        Ok(())
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        if self.lock.is_none() {
            return;
        }
        if let Err(error) = self.remove() {
            eprintln!("ldn-lab: cannot remove the lab; the next command will try again: {error:#}");
        }
        for helper in &mut self.helpers {
            // One that had not entered its namespace yet is still alive.
            let _ = helper.kill().and_then(|()| helper.wait());
        }
    }
}
