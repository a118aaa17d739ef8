//! The two sets of programs.

use std::path::PathBuf;
use std::process::{Command, Stdio};

use serde_json::Value;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Age {
    /// The release.
    Old,
    /// Today's.
    New,
}

fn folder(variable: &str) -> PathBuf {
    let unset = || panic!("{variable} is unset; run these tests through scripts/test-compat");
    std::env::var_os(variable).unwrap_or_else(unset).into()
}

/// A file of the release.
pub fn released(file: &str) -> PathBuf {
    folder("LDN_OLD_SOURCE").join(file)
}

impl Age {
    pub fn path(self, program: &str) -> PathBuf {
        folder(if self == Self::Old { "LDN_OLD_PROGRAMS" } else { "LDN_NEW_PROGRAMS" })
            .join(program)
    }

    /// A program and its arguments, which spaces separate.
    pub fn command(self, line: &str) -> Command {
        let mut words = line.split_whitespace();
        let mut command = Command::new(self.path(words.next().unwrap()));
        command.args(words);
        command
    }
}

/// What a command prints. It must succeed.
#[track_caller]
pub fn text(command: &mut Command) -> String {
    let output = command.stdin(Stdio::null()).output().unwrap();
    let [printed, errors] = [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
    assert!(output.status.success(), "{command:?} failed: {printed}{errors}");
    printed
}

#[track_caller]
pub fn json(command: &mut Command) -> Value {
    serde_json::from_str(&text(command.arg("--json"))).unwrap()
}
