//! Making, sending and reading whole frames.

use std::fs::File;
use std::io::IoSliceMut;
use std::os::fd::AsRawFd;
use std::path::Path;
use std::time::Duration;

use etherparse::PacketBuilder;
use nix::sys::socket::{
    ControlMessageOwned, LinkAddr, MsgFlags, bind, recvmsg, setsockopt, sockopt,
};
use pcap_file::pcap::PcapReader;
use pcap_file::pcapng::{Block, PcapNgReader};
use socket2::{Domain, Socket, Type};

use crate::harness::Lab;

/// A packet socket on one interface.
pub struct Wire {
    socket: Socket,
    pub mac: [u8; 6],
}

impl Wire {
    pub fn open(lab: &Lab, node: &str, interface: &str) -> Self {
        lab.inside(node, || {
            let every_protocol = i32::from((libc::ETH_P_ALL as u16).to_be());
            let socket =
                Socket::new(Domain::PACKET, Type::RAW, Some(every_protocol.into())).unwrap();
            let mut addresses =
                nix::ifaddrs::getifaddrs().unwrap().filter(|it| it.interface_name == interface);
            let address: LinkAddr =
                addresses.find_map(|it| it.address?.as_link_addr().copied()).unwrap();
            bind(socket.as_raw_fd(), &address).unwrap();
            setsockopt(&socket, sockopt::RcvBufForce, &(64 << 20)).unwrap();
            // SAFETY: the option is one integer, which outlives the call.
            let asked = unsafe {
                libc::setsockopt(
                    socket.as_raw_fd(),
                    libc::SOL_PACKET,
                    libc::PACKET_AUXDATA,
                    (&1 as *const i32).cast(),
                    4,
                )
            };
            assert_eq!(asked, 0);
            socket.set_read_timeout(Some(Duration::from_millis(300))).unwrap();
            Self { socket, mac: address.addr().unwrap() }
        })
    }

    /// The address of the interface at the other end, as the lab numbers them.
    pub fn peer(&self) -> [u8; 6] {
        let mut mac = self.mac;
        mac[5] = 3 - mac[5];
        mac
    }

    pub fn send(&self, frame: &[u8]) {
        // A frame that the other end drops can come back as ENOBUFS.
        if let Err(error) = self.socket.send(frame) {
            assert_eq!(error.raw_os_error(), Some(libc::ENOBUFS));
        }
    }

    /// A frame from this interface to the other end.
    pub fn frame(&self, ether_type: u16, payload: &[u8]) -> Vec<u8> {
        [&self.peer()[..], &self.mac, &ether_type.to_be_bytes(), payload].concat()
    }

    /// The frames that have passed, either way, until none does for a moment.
    pub fn frames(&self) -> impl Iterator<Item = Vec<u8>> {
        std::iter::from_fn(|| {
            let (mut frame, mut control) = (vec![0; 4_096], nix::cmsg_space!([u8; 32]));
            let mut parts = [IoSliceMut::new(&mut frame)];
            let message = recvmsg::<()>(
                self.socket.as_raw_fd(),
                &mut parts,
                Some(&mut control),
                MsgFlags::empty(),
            )
            .ok()?;
            let Some(ControlMessageOwned::Unknown(aside)) = message.cmsgs().unwrap().next() else {
                panic!("no PACKET_AUXDATA")
            };
            let (length, aside) = (message.bytes, aside.data_bytes);
            frame.truncate(length);
            // The kernel has moved the outer VLAN tag into a `tpacket_auxdata`.
            if u32::from_ne_bytes(*aside.first_chunk().unwrap()) & libc::TP_STATUS_VLAN_VALID != 0 {
                frame.splice(
                    12..12,
                    [18, 16].into_iter().flat_map(|at| {
                        u16::from_ne_bytes([aside[at], aside[at + 1]]).to_be_bytes()
                    }),
                );
            }
            Some(frame)
        })
    }
}

/// An IPv4 packet from h1 to a UDP port of h2.
pub fn udp_to_h2(port: u16, payload: &[u8]) -> Vec<u8> {
    let mut packet = Vec::new();
    PacketBuilder::ipv4([198, 18, 0, 2], [198, 18, 1, 2], 64)
        .udp(port, port)
        .write(&mut packet, payload)
        .unwrap();
    packet
}

/// Each frame of a pcap or pcapng file, with its time.
pub fn read_capture(path: &Path) -> Vec<(Duration, Vec<u8>)> {
    let mut frames = Vec::new();
    if let Ok(mut reader) = PcapReader::new(File::open(path).unwrap()) {
        while let Some(packet) = reader.next_packet() {
            let packet = packet.unwrap();
            frames.push((packet.timestamp(), packet.data().to_vec()));
        }
    } else {
        let mut reader = PcapNgReader::new(File::open(path).unwrap()).unwrap();
        while let Some(block) = reader.next_block() {
            if let (Block::EnhancedPacket(packet), _) = block.unwrap() {
                frames.push((Duration::ZERO, packet.data.to_vec()));
            }
        }
    }
    assert!(!frames.is_empty(), "{path:?}");
    frames
}
