//! A blocking client of the control socket.

use std::fmt;
use std::io::{self, BufRead, BufReader, ErrorKind, Write};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use serde::de::DeserializeOwned;

use super::{Answer, Request};

const PATIENCE: Duration = Duration::from_secs(30);

/// Why a request came to nothing.
#[derive(Debug)]
#[non_exhaustive]
pub enum ClientError {
    /// The router could not be reached, or did not answer.
    Unreachable(String),
    /// The router said no, and why.
    Refused(String),
}

impl fmt::Display for ClientError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Self::Unreachable(message) | Self::Refused(message)) = self;
        f.write_str(message)
    }
}

impl std::error::Error for ClientError {}

/// A connection to one `ldnd`.
#[derive(Debug)]
pub struct Client {
    stream: BufReader<UnixStream>,
}

impl Client {
    /// Connects to the socket at `path`.
    pub fn connect(path: &Path) -> Result<Self, ClientError> {
        UnixStream::connect(path).and_then(Self::over).map_err(|error: io::Error| {
            let cure = match error.kind() {
                ErrorKind::PermissionDenied => "run as root, or join the router's control group",
                _ => "start ldnd, or name its socket with --socket",
            };
            ClientError::Unreachable(format!("cannot open {}: {error}; {cure}", path.display()))
        })
    }

    /// Speaks over a stream that leads to a router in some other way.
    pub fn over(stream: UnixStream) -> io::Result<Self> {
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_write_timeout(Some(PATIENCE))?;
        Ok(Self { stream: BufReader::new(stream) })
    }

    /// The connection, before anything has been asked, with no time limits.
    pub fn into_stream(self) -> UnixStream {
        let stream = self.stream.into_inner();
        // Only a zero time can be refused.
        let _ = stream.set_read_timeout(None);
        stream
    }

    /// Sends one request and waits for its answer.
    pub fn ask<T: DeserializeOwned>(&mut self, request: &Request) -> Result<T, ClientError> {
        let lost = |cause: &dyn fmt::Display| {
            ClientError::Unreachable(format!("ldnd did not answer: {cause}"))
        };
        // A router that turns a client away answers before it reads, so read even if writing fails.
        let written = self.stream.get_mut().write_all(request.encode().as_bytes());
        let mut line = String::new();
        match (self.stream.read_line(&mut line), written) {
            (Ok(1..), _) => {}
            (Err(error), _) | (_, Err(error)) => return Err(lost(&error)),
            (Ok(0), Ok(())) => return Err(lost(&"it closed the connection")),
        }
        match serde_json::from_str(&line).map_err(|error| lost(&error))? {
            Answer::Ok(reply) => Ok(reply),
            Answer::Error(message) => Err(ClientError::Refused(message)),
        }
    }
}
