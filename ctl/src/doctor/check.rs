//! One line of the diagnosis.

use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    Ok,
    /// A router runs, but worse.
    Warn,
    /// A router does not start.
    Fail,
}

#[derive(Debug, Serialize)]
pub struct Check {
    pub name: String,
    pub verdict: Verdict,
    pub finding: String,
    pub cure: Option<String>,
    /// The command in the cure, for a root shell.
    pub command: Option<String>,
}

impl Check {
    pub fn fact(name: impl Into<String>, finding: impl Into<String>) -> Self {
        let (name, finding) = (name.into(), finding.into());
        Self { name, verdict: Verdict::Ok, finding, cure: None, command: None }
    }

    /// Notes a fault if it is present, and the first. `harm` is followed by the command.
    pub fn fault(
        self,
        is_present: bool,
        verdict: Verdict,
        harm: &str,
        command: impl Into<Option<String>>,
    ) -> Self {
        if !is_present || self.verdict != Verdict::Ok {
            return self;
        }
        let command = command.into();
        let cure = command.as_ref().map_or(harm.into(), |it| format!("{harm}; run `{it}`"));
        Self { verdict, cure: Some(cure), command, ..self }
    }
}

/// A name as one word of a command. An interface's may hold almost any character.
pub fn quoted(name: &str) -> String {
    match name.chars().all(|it| it.is_ascii_alphanumeric() || "-_./".contains(it)) {
        true => name.into(),
        false => format!("'{}'", name.replace('\'', r"'\''")),
    }
}
