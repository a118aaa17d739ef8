//! What the host, its interfaces and a running router say. Nothing is judged here.

mod host;
mod irqs;
mod netlink;
mod peer;
mod xdp_features;

use std::collections::BTreeSet;
use std::path::Path;
use std::{fs, io};

pub use host::Host;
pub use irqs::Irq;
use ldn_api::control::{Client, ClientError, FullMappings, Request, Status};
use ldn_api::units::Nanos;
use ldn_host::interface::{self, Settings};
use ldn_host::links;
use ldn_host::netlink::Netlink;
use ldn_host::stack::Place;
use nix::errno::Errno;
pub use peer::Peer;
pub use xdp_features::Features;

pub type Cpus = BTreeSet<usize>;

/// A file of the kernel's, or nothing if it is absent.
fn read(path: impl AsRef<Path>) -> String {
    fs::read_to_string(path).unwrap_or_default().trim().into()
}

/// The names in a folder, or none if it is absent.
fn names(folder: impl AsRef<Path>) -> impl Iterator<Item = String> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().into_string().ok())
}

/// The processes' folders in `/proc`.
fn processes() -> impl Iterator<Item = String> {
    names("/proc").filter(|name| name.parse::<u32>().is_ok()).map(|id| format!("/proc/{id}"))
}

/// The CPUs of a list such as "1,4-7".
fn cpus(list: &str) -> Cpus {
    let range = |part: &str| {
        let (first, last) = part.split_once('-').unwrap_or((part, part));
        Some(first.parse::<u16>().ok()?..=last.parse().ok()?)
    };
    list.split(',').filter_map(range).flatten().map(usize::from).collect()
}

#[derive(Default)]
pub struct Interface {
    pub settings: Settings,
    pub is_ethernet: bool,
    pub queues: u32,
    /// Absent if the kernel does not say.
    pub xdp: Option<Features>,
    pub irqs: Vec<Irq>,
    /// How long the kernel polls by a timer, with the interrupts off.
    pub deferral: Nanos,
    /// The other end of a veth, if it can be found.
    pub peer: Option<Peer>,
    pub uppers: Vec<String>,
    /// Those of them that it is a member of.
    pub masters: Vec<String>,
    /// Why its place among other devices keeps it from being a port.
    pub refusal: Option<String>,
}

impl Interface {
    pub fn read(name: &str) -> io::Result<Self> {
        let settings = interface::settings(name)?;
        let number = |file| read(format!("/sys/class/net/{name}/{file}")).parse().unwrap_or(0);
        let defers = number("napi_defer_hard_irqs") > 0;
        let links = links::links(&mut Netlink::open(&[])?)?;
        let link = links.iter().find(|link| link.name == name).ok_or(Errno::ENODEV)?;
        let place = Place::of(link, &links);
        let masters = links.iter().filter(|it| place.masters.contains(&it.index));
        Ok(Self {
            is_ethernet: link.is_ethernet,
            queues: match link.kind.as_str() {
                "bond" => link.most_queues,
                _ => interface::receive_queues(name)?,
            },
            xdp: xdp_features::ask(name),
            irqs: irqs::of(Path::new("/"), name),
            deferral: Nanos(if defers { number("gro_flush_timeout") } else { 0 }),
            peer: (link.kind == "veth").then(|| peer::find(name)).flatten(),
            masters: masters.map(|master| master.name.clone()).collect(),
            uppers: place.uppers,
            refusal: place.refusal,
            settings,
        })
    }
}

/// A router that is running.
#[derive(Default)]
pub struct Router {
    pub status: Status,
    pub links: FullMappings,
}

impl Router {
    pub fn ask(socket: &Path) -> Result<Self, ClientError> {
        let mut client = Client::connect(socket)?;
        Ok(Self { status: client.ask(&Request::Status)?, links: client.ask(&Request::MapShow)? })
    }

    /// The margin that would cover all its links.
    pub fn margin_needed(&self) -> Option<Nanos> {
        self.links.mappings.iter().filter_map(|link| link.more.margin_needed_ns).max()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cpu_lists_have_ranges() {
        assert_eq!(cpus("1,4-7"), [1, 4, 5, 6, 7].into());
        assert!(cpus("").is_empty() && cpus("(null)").is_empty());
    }
}
