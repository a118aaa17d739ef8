//! `ldnctl metrics`. It serves HTTP in a process with no capabilities, so that `ldnd` need not.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::Snapshot;
use super::metrics::render;
use crate::warnings::{MOST_FLOWS, has_strayed};

const CLIENTS: usize = 8;
const REQUEST_BYTES: usize = 8_192;
/// How long a client may take over its request, or to accept a part of the answer.
const PATIENCE: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
pub struct MetricsArguments {
    /// Serve them at /metrics, in place of printing them once. A port alone is on loopback [default: 127.0.0.1:9477]
    #[arg(long, value_name = "[ADDRESS:]PORT", num_args = 0..=1, default_missing_value = "9477", value_parser = address)]
    listen: Option<SocketAddr>,
    /// Give the counters of every flow that enters here, and not only of those that have left their declarations
    #[arg(long)]
    flows: bool,
}

fn address(text: &str) -> Result<SocketAddr, String> {
    let on_loopback =
        text.trim_start_matches(':').parse().map(|port: u16| (Ipv4Addr::LOCALHOST, port).into());
    on_loopback
        .or_else(|_| text.parse())
        .map_err(|_| "write 9477, 192.0.2.1:9477 or [::]:9477".into())
}

pub fn metrics(socket: &Path, given: MetricsArguments) -> Result<String> {
    let snapshot = || -> Result<Snapshot> {
        let mut taken = Snapshot::take(socket, if given.flows { usize::MAX } else { MOST_FLOWS })?;
        taken.flows.retain(|flow| given.flows || has_strayed(flow));
        Ok(taken)
    };
    let Some(address) = given.listen else {
        return Ok(render(Some(&snapshot()?))?.trim_end().into());
    };
    let listener =
        TcpListener::bind(address).with_context(|| format!("cannot listen on {address}"))?;
    eprintln!("ldnctl: serving http://{}/metrics", listener.local_addr()?);
    let (clients, page) = (&AtomicUsize::new(0), &|| render(snapshot().ok().as_ref()));
    std::thread::scope(|scope| {
        loop {
            match listener.accept() {
                Ok(_) if clients.load(Ordering::Relaxed) >= CLIENTS => {}
                Ok((client, _)) => {
                    clients.fetch_add(1, Ordering::Relaxed);
                    scope.spawn(move || {
                        // A client that goes away has only itself to blame.
                        let _ = serve(client, page);
                        clients.fetch_sub(1, Ordering::Relaxed);
                    });
                }
                // Out of file descriptors, most likely.
                Err(_) => std::thread::sleep(Duration::from_millis(100)),
            }
        }
    })
}

/// The method and the path, or `None` if the request is garbled or too long.
fn read_request(client: &mut TcpStream) -> io::Result<Option<(String, String)>> {
    let (mut buffer, mut length, began) = ([0; REQUEST_BYTES], 0, Instant::now());
    loop {
        client.set_read_timeout(Some(
            PATIENCE.checked_sub(began.elapsed()).ok_or(io::ErrorKind::TimedOut)?,
        ))?;
        let count @ 1.. = client.read(&mut buffer[length..])? else { return Ok(None) };
        length += count;
        let mut headers = [httparse::EMPTY_HEADER; 64];
        let mut request = httparse::Request::new(&mut headers);
        match request.parse(&buffer[..length]) {
            Ok(status) if status.is_partial() => {}
            Ok(_) => {
                return Ok(request.method.map(String::from).zip(request.path.map(String::from)));
            }
            Err(_) => return Ok(None),
        }
    }
}

fn serve(mut client: TcpStream, page: impl Fn() -> Result<String>) -> Result<()> {
    let request = read_request(&mut client)?;
    let asked = request.as_ref().map(|(method, path)| (method.as_str(), path.split('?').next()));
    let (status, body) = match asked {
        Some(("GET" | "HEAD", Some("/metrics"))) => ("200 OK", page()?),
        Some(("GET" | "HEAD", _)) => ("404 Not Found", "The metrics are at /metrics.\n".into()),
        Some(_) => ("405 Method Not Allowed", "Use GET.\n".into()),
        None => {
            ("400 Bad Request", format!("Send an HTTP request of at most {REQUEST_BYTES} bytes.\n"))
        }
    };
    let answer = format!(
        "HTTP/1.1 {status}\r\nContent-Type: {}; charset=utf-8\r\nContent-Length: {}\r\nConnection: close\r\n\r\n{}",
        prometheus::TEXT_FORMAT,
        body.len(),
        if matches!(asked, Some(("HEAD", _))) { "" } else { &body }
    );
    client.set_write_timeout(Some(PATIENCE))?;
    Ok(client.write_all(answer.as_bytes())?)
}
