//! The hosts' sockets, and reading what the kernel notes beside each message.

use std::io::IoSliceMut;
use std::mem::offset_of;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;

use anyhow::{Context, Result};
use libc::tpacket_auxdata;
use nix::errno::Errno;
use nix::net::if_::if_nametoindex;
use nix::sys::socket::{ControlMessageOwned, MsgFlags, bind, recvmsg};
use nix::sys::time::TimeValLike;
use socket2::{Domain, InterfaceIndexOrAddress, Socket, Type};

/// From `linux/if_packet.h`.
const PACKET_TX_TIMESTAMP: i32 = 16;
const PACKET_IGNORE_OUTGOING: i32 = 23;
/// Where a VLAN tag belongs.
const TAG: usize = 12;

/// A socket for whole frames. It gets all that arrive, if it `listens`.
pub fn on_interface(interface: &str, listens: bool) -> Result<Socket> {
    let protocol = listens.then(|| i32::from((libc::ETH_P_ALL as u16).to_be()).into());
    let socket = Socket::new(Domain::PACKET, Type::RAW, protocol)?;
    let own = nix::ifaddrs::getifaddrs()?.filter(|it| it.interface_name == interface);
    let address = own.into_iter().find_map(|it| it.address?.as_link_addr().copied());
    bind(socket.as_raw_fd(), &address.with_context(|| format!("{interface} has no address"))?)?;
    for option in [libc::PACKET_AUXDATA, PACKET_IGNORE_OUTGOING] {
        let on = std::ptr::from_ref(&1i32).cast();
        // SAFETY: the value is a static integer of four bytes.
        Errno::result(unsafe {
            libc::setsockopt(socket.as_raw_fd(), libc::SOL_PACKET, option, on, 4)
        })?;
    }
    Ok(socket)
}

/// A socket that has joined a group.
pub fn member(interface: &str, group: SocketAddr) -> Result<Socket> {
    let (socket, index) = (Socket::from(UdpSocket::bind(group)?), if_nametoindex(interface)?);
    match group.ip() {
        IpAddr::V4(v4) => {
            socket.join_multicast_v4_n(&v4, &InterfaceIndexOrAddress::Index(index))?
        }
        IpAddr::V6(v6) => socket.join_multicast_v6(&v6, index)?,
    }
    Ok(socket)
}

/// Has a socket with the address `own` send with this TTL, and to groups by this interface alone.
pub fn aim(socket: &Socket, interface: &str, own: IpAddr, ttl: u8) -> Result<()> {
    if let IpAddr::V4(own) = own {
        socket.set_multicast_if_v4(&own)?;
        socket.set_multicast_loop_v4(false)?;
        socket.set_multicast_ttl_v4(ttl.into())?;
        return Ok(socket.set_ttl_v4(ttl.into())?);
    }
    socket.set_multicast_if_v6(if_nametoindex(interface)?)?;
    socket.set_multicast_loop_v6(false)?;
    socket.set_multicast_hops_v6(ttl.into())?;
    Ok(socket.set_unicast_hops_v6(ttl.into())?)
}

#[derive(Default)]
pub struct Message {
    pub length: usize,
    /// The kernel's stamp.
    pub time: Option<i64>,
    /// In the error queue, the number of the packet that it reports on.
    pub number: Option<u32>,
}

/// A socket's next message, if one waits. A frame gets back the VLAN tag that the kernel took out.
pub fn read(socket: &Socket, buffer: &mut [u8], flags: MsgFlags) -> Option<Message> {
    let (mut parts, mut control) = ([IoSliceMut::new(buffer)], nix::cmsg_space!([u8; 256]));
    let flags = flags | MsgFlags::MSG_DONTWAIT;
    let received = recvmsg::<()>(socket.as_raw_fd(), &mut parts, Some(&mut control), flags).ok()?;
    let (mut message, mut tag) = (Message { length: received.bytes, ..Message::default() }, None);
    for part in received.cmsgs().ok()? {
        match part {
            ControlMessageOwned::ScmTimestampsns(times) => {
                message.time = Some(times.system.num_nanoseconds())
            }
            ControlMessageOwned::Ipv4RecvErr(error, _)
            | ControlMessageOwned::Ipv6RecvErr(error, _) => message.number = Some(error.ee_data),
            ControlMessageOwned::Unknown(note) => match note.cmsg_header.cmsg_type {
                PACKET_TX_TIMESTAMP => {
                    message.number =
                        field(&note.data_bytes, offset_of!(libc::sock_extended_err, ee_data))
                            .map(u32::from_ne_bytes)
                }
                libc::PACKET_AUXDATA => tag = vlan_tag(&note.data_bytes),
                _ => {}
            },
            _ => {}
        }
    }
    if let Some(tag) = tag.filter(|_| (TAG..=buffer.len() - 4).contains(&message.length)) {
        buffer.copy_within(TAG..message.length, TAG + 4);
        buffer[TAG..][..4].copy_from_slice(&tag);
        message.length += 4;
    }
    Some(message)
}

fn field<const N: usize>(structure: &[u8], offset: usize) -> Option<[u8; N]> {
    structure.get(offset..)?.first_chunk().copied()
}

fn vlan_tag(note: &[u8]) -> Option<[u8; 4]> {
    let half = |offset| field(note, offset).map(u16::from_ne_bytes).map(u32::from);
    let status = u32::from_ne_bytes(field(note, offset_of!(tpacket_auxdata, tp_status))?);
    let tag = half(offset_of!(tpacket_auxdata, tp_vlan_tpid))? << 16
        | half(offset_of!(tpacket_auxdata, tp_vlan_tci))?;
    (status & libc::TP_STATUS_VLAN_VALID != 0).then_some(tag.to_be_bytes())
}
