//! A lab leaves nothing behind.

use std::path::Path;
use std::process::{Command, Stdio};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::harness::*;

/// The namespaces, folders and processes of the run with this pid.
fn leftovers(run: u32) -> Vec<String> {
    let name = format!("run{run}");
    let entries = |folder| {
        std::fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path())
    };
    let commands = entries("/proc")
        .filter_map(|process| std::fs::read_to_string(process.join("cmdline")).ok());
    let paths = entries("/run/netns")
        .chain(entries("/run/ldn-lab"))
        .map(|path| format!("{}/", path.display()));
    paths
        .chain(commands)
        .filter(|it| it.contains(&format!("{name}-")) || it.contains(&format!("{name}/")))
        .collect()
}

fn run_until(file: &str) -> Background {
    let run = Background(
        Command::new(LDN_LAB)
            .args(["run", "line", "--duration", "60s"])
            .stderr(Stdio::null())
            .spawn()
            .unwrap(),
    );
    eventually("the run has got far enough", || {
        Path::new(&format!("/run/ldn-lab/run{}/{file}", run.0.id())).exists()
    });
    run
}

#[test]
fn ctrl_c_leaves_nothing_behind() {
    let _turn = turn();
    for (moment, delay) in [("h2", 0), ("r4/ldnd.sock", 0), ("r4/ldnd.sock", 3_000)] {
        let mut run = run_until(moment);
        sleep_ms(delay);
        assert!(!leftovers(run.0.id()).is_empty());
        kill(Pid::from_raw(run.0.id() as i32), Signal::SIGINT).unwrap();
        assert_eq!(run.0.wait().unwrap().code(), Some(1));
        assert_eq!(leftovers(run.0.id()), [""; 0]);
    }
}

#[test]
fn the_next_command_clears_what_a_killed_run_left() {
    let _turn = turn();
    let pid = run_until("r4/ldnd.sock").0.id();
    assert!(!leftovers(pid).is_empty());
    stdout(ldn_lab(&["run", "--duration", "10ms"], "line"));
    assert_eq!(leftovers(pid), [""; 0]);
}

#[test]
fn a_router_that_cannot_start_says_why_and_leaves_nothing_behind() {
    let _turn = turn();
    let message = stderr(ldn_lab(&["up", "--lab", "run0"], &line_with(&["r2-r3"], "mtu = 20000")));
    assert!(
        message.contains("has an MTU of 20000") && message.contains("ip link set"),
        "{message}"
    );
    assert_eq!(leftovers(0), [""; 0]);
}

#[test]
fn a_mistake_in_a_scenario_is_placed_and_explained() {
    for (from, to, message) in [
        ("burst = 4", "bursts = 4", ":23: unknown key \"bursts\"; did you mean \"burst\"?"),
        ("[\"r2\", \"r3\"]", "[\"r2\", \"r9\"]", ":11: there is no node \"r9\""),
        ("1200B", "1460B", ":22: its packets have 1504 bytes between r1 and r2"),
        (
            "burst = 4",
            "burst = 400",
            ":7: router r1: flow \"hp\" needs 512,800 bytes a cycle on to-r2",
        ),
    ] {
        let printed = stderr(ldn_lab(&["sim"], &LINE.replace(from, to)));
        assert!(printed.contains(message), "{printed}");
    }
}
