//! The other end of a veth, whose offloads decide what XDP sees at this one.

use std::fs::File;
use std::os::fd::AsRawFd;

use ldn_host::interface;
use netlink_packet_core::DefaultNla;
use netlink_sys::protocols::NETLINK_ROUTE;
use nix::libc;
use nix::sched::{CloneFlags, setns};

use super::netlink::request;
use super::{names, processes};

pub struct Peer {
    pub name: String,
    /// The file of its namespace, unless that is ours.
    pub namespace: Option<String>,
    pub inserts_vlan_tags: bool,
}

/// The number that our namespace has for another. The constants are `linux/net_namespace.h`'s.
fn number(namespace: &File) -> Option<i32> {
    const ID: u16 = 1;
    const FD: u16 = 3;
    let file = DefaultNla::new(FD, namespace.as_raw_fd().to_ne_bytes().into());
    let answer = request((NETLINK_ROUTE, libc::RTM_GETNSID), &[0; 4], &[file])?;
    answer.attribute(ID).map(i32::from_ne_bytes)
}

/// Looks at an interface of this thread's namespace.
fn look(index: u32, namespace: Option<String>) -> Option<Peer> {
    let name = nix::net::if_::if_indextoname(index).ok()?.into_string().ok()?;
    let inserts_vlan_tags = interface::settings(&name).ok()?.inserts_vlan_tags;
    Some(Peer { name, namespace, inserts_vlan_tags })
}

/// Another namespace must have a name or a process that we can see, and entering it takes root.
pub fn find(veth: &str) -> Option<Peer> {
    let name = DefaultNla::new(libc::IFLA_IFNAME, [veth.as_bytes(), &[0]].concat());
    let link = request((NETLINK_ROUTE, libc::RTM_GETLINK), &[0; 16], &[name])?;
    let index = u32::from_ne_bytes(link.attribute(libc::IFLA_LINK)?);
    let Some(wanted) = link.attribute(libc::IFLA_LINK_NETNSID).map(i32::from_ne_bytes) else {
        return look(index, None);
    };
    let named = names("/run/netns").map(|name| format!("/run/netns/{name}"));
    let (file, path) = (named.chain(processes().map(|process| process + "/ns/net")))
        .filter_map(|path| Some((File::open(&path).ok()?, path)))
        .find(|(file, _)| number(file) == Some(wanted))?;
    let visit = move || {
        setns(file, CloneFlags::CLONE_NEWNET).ok()?;
        look(index, Some(path))
    };
    std::thread::spawn(visit).join().ok()?
}
