//! Joining IP groups. The kernel sends the reports and answers the queries, in whichever version of
//! IGMP or MLD the LAN speaks, for as long as a socket of ours is a member.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;

use ldn_api::flow::Match;
use socket2::{Domain, SockAddr, SockAddrStorage, Socket, Type};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Membership {
    group: IpAddr,
    ifindex: u32,
    source: Option<IpAddr>,
}

impl Membership {
    /// What brings the packets of a match to an interface, if they are a group's.
    pub fn new(ifindex: u32, matches: &Match) -> Option<Self> {
        let group = matches.group()?;
        // In these ranges a join without a source is ignored (RFC 4607).
        let needs_source = match group {
            IpAddr::V4(v4) => v4.octets()[0] == 232,
            IpAddr::V6(v6) => matches!(v6.segments(), [0xff30..=0xff3f, 0, ..]),
        };
        let source = matches.source.filter(|&it| needs_source && it == it.address().into());
        Some(Self { group, ifindex, source: source.map(|it| it.address()) })
    }

    fn add_to(self, socket: &Socket) -> io::Result<()> {
        /// `struct group_source_req`, which starts as `struct group_req` does.
        #[repr(C)]
        struct Request(u32, SockAddrStorage, SockAddrStorage);

        let storage = |address| SockAddr::from(SocketAddr::new(address, 0)).as_storage();
        let source = storage(self.source.unwrap_or(self.group));
        let request = Request(self.ifindex, storage(self.group), source);
        let level = if self.group.is_ipv4() { libc::IPPROTO_IP } else { libc::IPPROTO_IPV6 };
        let option = self.source.map_or(libc::MCAST_JOIN_GROUP, |_| libc::MCAST_JOIN_SOURCE_GROUP);
        // SAFETY: both options take this structure, which outlives the call.
        nix::Error::result(unsafe {
            let (value, length) = ((&raw const request).cast(), size_of_val(&request) as u32);
            libc::setsockopt(socket.as_raw_fd(), level, option, value, length)
        })?;
        Ok(())
    }
}

#[derive(Default)]
pub struct Groups {
    wanted: BTreeSet<Membership>,
    /// They are bound to no port, and so receive nothing.
    sockets: Vec<Socket>,
    failures: BTreeMap<Membership, String>,
}

impl Groups {
    /// The new sockets join before the old ones close, so a group that stays is never left.
    pub fn change_to(&mut self, wanted: BTreeSet<Membership>) {
        if wanted == self.wanted && self.failures.is_empty() {
            return;
        }
        let mut new = Self::default();
        for &membership in &wanted {
            if let Err(error) = new.join(membership) {
                new.failures.insert(membership, error.to_string());
            }
        }
        *self = Self { wanted, ..new };
    }

    /// By default a socket has room for 20 groups.
    fn join(&mut self, membership: Membership) -> io::Result<()> {
        let domain = Domain::for_address(SocketAddr::new(membership.group, 0));
        let last = self.sockets.last().filter(|it| it.domain().is_ok_and(|own| own == domain));
        if last.is_none_or(|socket| membership.add_to(socket).is_err()) {
            let socket = Socket::new(domain, Type::DGRAM, None)?;
            membership.add_to(&socket)?;
            self.sockets.push(socket);
        }
        Ok(())
    }

    pub fn failure(&self, membership: &Membership) -> Option<&String> {
        self.failures.get(membership)
    }
}
