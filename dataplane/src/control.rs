//! The control socket. Each client gets a thread, so a slow one holds up nobody else.

use std::fs::{self, File, Permissions};
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Write};
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt, PermissionsExt};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use ldn_api::config;
use ldn_api::control::{Answer, Request};
use ldn_api::limits::REQUEST_BYTES;
use nix::sys::stat::{Mode, umask};
use nix::unistd::Group;

use crate::router::{Router, Session};
use crate::{lock, retry_while_busy};

const CLIENTS: usize = 32;
/// How long a client may take over one request, or to accept a part of its answer.
const PATIENCE: Duration = Duration::from_secs(10);
/// How long one that has the lock or a capture may take over a request.
const LONG_PATIENCE: Duration = Duration::from_secs(600);

/// The bound socket. Dropping it removes its file.
pub struct Listener {
    socket: UnixListener,
    path: PathBuf,
    /// Held for life, so that a second router cannot take the socket from a running one.
    _lock: File,
}

impl Listener {
    /// Call this before any thread starts: it changes the umask for a moment.
    pub fn bind(control: &config::Control) -> Result<Self> {
        let path = &control.socket;
        let group = control.group.as_deref().map(|name| {
            Group::from_name(name)?.ok_or_else(|| {
                anyhow!("there is no group {name:?}; create it, or correct control.group")
            })
        });
        let group = group.transpose()?;
        let bind = || -> Result<Self> {
            path.parent().map(fs::create_dir_all).transpose()?;
            let lock = File::options()
                .create(true)
                .append(true)
                .mode(0o600)
                .open(path.with_added_extension("lock"))?;
            retry_while_busy(|| Ok(lock.try_lock().map_err(io::Error::from)?))
                .context("another ldnd has it")?;
            if let Ok(leftover) = fs::symlink_metadata(path) {
                ensure!(
                    leftover.file_type().is_socket(),
                    "a file that is not a socket is in the way"
                );
                fs::remove_file(path)?;
            }
            let usual = umask(Mode::from_bits_truncate(0o177));
            let socket = UnixListener::bind(path);
            umask(usual);
            let listener = Self { socket: socket?, path: path.clone(), _lock: lock };
            if let Some(group) = group {
                std::os::unix::fs::chown(path, None, Some(group.gid.as_raw()))
                    .with_context(|| format!("add our user to the group {}", group.name))?;
                fs::set_permissions(path, Permissions::from_mode(0o660))?;
            }
            Ok(listener)
        };
        bind().with_context(|| format!("cannot listen on {} (control.socket)", path.display()))
    }

    /// Answers clients from now on.
    pub fn serve(&self, router: Arc<Mutex<Router>>) -> io::Result<()> {
        let socket = self.socket.try_clone()?;
        let accept = move || {
            // Each client's thread holds a handle, so the count of handles is the count of clients.
            let seats = Arc::new(());
            for client in socket.incoming() {
                match client {
                    Ok(client) if Arc::strong_count(&seats) > CLIENTS => {
                        let _ = refuse(
                            &client,
                            format!("{CLIENTS} clients are connected already; try again"),
                        );
                    }
                    Ok(client) => {
                        let (seat, router) = (seats.clone(), router.clone());
                        // Without a thread the client just finds its connection closed.
                        let _ = std::thread::Builder::new()
                            .spawn(move || (converse(&client, &router), seat).0);
                    }
                    // Out of file descriptors, most likely.
                    Err(_) => std::thread::sleep(Duration::from_millis(100)),
                }
            }
        };
        std::thread::Builder::new().name("ldn-control".into()).spawn(accept).map(drop)
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

/// A stream that must deliver by a deadline, however it spreads its bytes.
struct Timed<'a> {
    stream: &'a UnixStream,
    deadline: Instant,
}

impl Read for Timed<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let left =
            self.deadline.checked_duration_since(Instant::now()).ok_or(ErrorKind::WouldBlock)?;
        self.stream.set_read_timeout(Some(left))?;
        self.stream.read(buffer)
    }
}

fn converse(client: &UnixStream, router: &Mutex<Router>) -> io::Result<()> {
    client.set_write_timeout(Some(PATIENCE))?;
    let mut reader = BufReader::new(Timed { stream: client, deadline: Instant::now() });
    let mut session = Session::default();
    loop {
        let patience = if session.is_lasting() { LONG_PATIENCE } else { PATIENCE };
        reader.get_mut().deadline = Instant::now() + patience;
        let mut line = Vec::new();
        match reader.by_ref().take(REQUEST_BYTES as u64 + 1).read_until(b'\n', &mut line) {
            Ok(0) => return Ok(()),
            Ok(length) if length > REQUEST_BYTES => {
                return refuse(
                    client,
                    format!("the request is over the limit of {REQUEST_BYTES} bytes"),
                );
            }
            Ok(_) => {}
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                return refuse(
                    client,
                    format!("no whole request came within {} s", patience.as_secs()),
                );
            }
            Err(error) => return Err(error),
        }
        let request = Request::decode_with_revision(&line).map_err(anyhow::Error::msg);
        let answer = request.and_then(|(request, revision)| {
            session.revision = session.revision.max(revision);
            lock(router).answer(&mut session, request)
        });
        match answer {
            Ok(answer) => send(client, answer)?,
            Err(error) => refuse(client, format!("{error:#}"))?,
        }
    }
}

fn refuse(client: &UnixStream, message: String) -> io::Result<()> {
    send(client, serde_json::to_string(&Answer::<()>::Error(message))?)
}

fn send(mut client: &UnixStream, line: String) -> io::Result<()> {
    client.write_all((line + "\n").as_bytes())
}
