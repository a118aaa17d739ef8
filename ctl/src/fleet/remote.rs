//! A connection to a router by its address. `ldnd` listens on no network port, so a remote one is
//! reached by running `ldnctl relay` there through the system's ssh.

use std::io::{Read, Seek};
use std::net::Shutdown;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command};

use anyhow::{Context, Result, anyhow, ensure};
use ldn_api::config::DEFAULT_SOCKET;
use ldn_api::control::{Client, ClientError, Request};
use nix::sys::memfd::{MFdFlags, memfd_create};
use serde::de::DeserializeOwned;

#[derive(clap::Args)]
pub struct Ssh {
    /// The ssh command and its options, split at spaces
    #[arg(long, env = "LDN_SSH", default_value = "ssh", value_name = "COMMAND")]
    ssh: String,
    /// The command that runs ldnctl on a remote router, such as "sudo ldnctl"
    #[arg(long, env = "LDN_REMOTE", default_value = "ldnctl", value_name = "COMMAND")]
    remote_ldnctl: String,
}

pub struct Remote {
    pub address: String,
    client: Client,
    /// With the file that holds what it has complained of.
    ssh: Option<(Child, std::fs::File)>,
}

/// One word for a POSIX shell, whatever it holds.
fn quoted(word: &str) -> String {
    format!("'{}'", word.replace('\'', r"'\''"))
}

impl Ssh {
    /// `rest` is `[USER@]HOST[:PORT][/PATH]`.
    fn command(&self, rest: &str) -> Result<Command> {
        let (host, socket) = rest.find('/').map_or((rest, DEFAULT_SOCKET), |at| rest.split_at(at));
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "@:.-_[]".contains(c);
        ensure!(
            host.chars().all(is_plain)
                && host.split('@').all(|part| !part.is_empty() && !part.starts_with('-')),
            "{host:?} is not a host; write ssh://[USER@]HOST[:PORT][/SOCKET]"
        );
        let mut words = self.ssh.split_whitespace();
        let mut command = Command::new(words.next().context("--ssh is empty; name a command")?);
        command.args(words).args(["-T", "-o", "BatchMode=yes", "-o", "ConnectTimeout=10", "--"]);
        command.arg(format!("ssh://{host}"));
        command.arg(format!("{} --socket {} relay", self.remote_ldnctl, quoted(socket)));
        Ok(command)
    }

    pub fn connect(&self, address: &str) -> Result<Remote> {
        let Some(rest) = address.strip_prefix("ssh://") else {
            let client = Client::connect(Path::new(address))?;
            return Ok(Remote { address: address.into(), client, ssh: None });
        };
        let (ours, theirs) = UnixStream::pair()?;
        let complaints = std::fs::File::from(memfd_create("ssh", MFdFlags::MFD_CLOEXEC)?);
        let mut command = self.command(rest).with_context(|| address.to_owned())?;
        command.stdin(OwnedFd::from(theirs.try_clone()?)).stdout(OwnedFd::from(theirs));
        // In a group of its own, so that Ctrl-C cannot cut a rollout in half.
        let child = command.stderr(complaints.try_clone()?).process_group(0).spawn();
        let child = child
            .with_context(|| format!("cannot run {}; install OpenSSH, or set --ssh", self.ssh))?;
        Ok(Remote {
            address: address.into(),
            client: Client::over(ours)?,
            ssh: Some((child, complaints)),
        })
    }
}

impl Remote {
    pub fn ask<T: DeserializeOwned>(&mut self, request: &Request) -> Result<T> {
        self.client.ask(request).map_err(|error| {
            let mut said = String::new();
            if let (Some((_, complaints)), ClientError::Unreachable(_)) = (&mut self.ssh, &error) {
                let _ = complaints
                    .rewind()
                    .and_then(|()| complaints.take(4_096).read_to_string(&mut said));
            }
            match said.trim().replace(char::is_control, " ") {
                said if said.is_empty() => anyhow!("{}: {error}", self.address),
                said => anyhow!("{}: {said}", self.address),
            }
        })
    }
}

impl Drop for Remote {
    fn drop(&mut self) {
        if let Some((child, _)) = &mut self.ssh {
            let _ = child.kill().and_then(|()| child.wait());
        }
    }
}

/// Joins standard input and output to a control socket, until either closes.
pub fn relay(socket: &Path) -> Result<()> {
    let mut router = Client::connect(socket)?.into_stream();
    let mut requests = router.try_clone()?;
    std::thread::spawn(move || {
        let _ = std::io::copy(&mut std::io::stdin(), &mut requests);
        requests.shutdown(Shutdown::Write)
    });
    // Every answer ends a line, and standard output is flushed at each.
    let mut buffer = [0; 1 << 16];
    while let length @ 1.. = router.read(&mut buffer)? {
        std::io::Write::write_all(&mut std::io::stdout(), &buffer[..length])?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_cannot_become_an_option_or_a_command() {
        let ssh = Ssh { ssh: "ssh -F config".into(), remote_ldnctl: "ldnctl".into() };
        let command = ssh.command("op@r1:2222/run/it's $(odd)").unwrap();
        let words: Vec<_> = command.get_args().skip_while(|word| *word != "--").collect();
        assert_eq!(
            words,
            ["--", "ssh://op@r1:2222", r"ldnctl --socket '/run/it'\''s $(odd)' relay"]
        );
        assert!(
            ["-oProxyCommand", "a@-b", "a b", "$(x)", ""]
                .iter()
                .all(|host| ssh.command(host).is_err())
        );
    }
}
