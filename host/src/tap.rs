//! TAP devices. One exists for as long as its file is open, so a crash leaves none behind.

use std::fs::{File, OpenOptions};
use std::io::{self, Read};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::net::UnixDatagram;

use crate::interface::ioctl;

/// Every device's own address, by which we know what the host sends to it of its own accord.
const OWN_ADDRESS: [u8; 6] = *b"\x02LDN\0\0";

/// It claims no offloads, so the kernel segments packets and finishes their checksums for us.
#[derive(Debug)]
pub struct Tap {
    file: File,
    pub name: String,
    pub index: u32,
}

impl Tap {
    /// A new device, down, with a name of the form `ldnN`.
    pub fn create() -> io::Result<Self> {
        let file = OpenOptions::new()
            .read(true)
            .write(true)
            .custom_flags(libc::O_NONBLOCK)
            .open("/dev/net/tun")?;
        let flags =
            libc::__c_anonymous_ifr_ifru { ifru_flags: (libc::IFF_TAP | libc::IFF_NO_PI) as i16 };
        // SAFETY: TUNSETIFF takes an `ifreq` with flags, and no pointer.
        let made = unsafe { ioctl(file.as_raw_fd(), libc::TUNSETIFF, "ldn%d", flags) }?;
        let name: String =
            made.ifr_name.iter().take_while(|&&c| c != 0).map(|&c| char::from(c as u8)).collect();
        Ok(Self { file, index: nix::net::if_::if_nametoindex(name.as_str())?, name })
    }

    /// Lets it take packets.
    pub fn bring_up(&self) -> io::Result<()> {
        let socket = UnixDatagram::unbound()?;
        // An MTU below IPv6's least keeps addresses and routes off the device. Diverted packets
        // are not checked against it.
        let mtu = libc::__c_anonymous_ifr_ifru { ifru_mtu: 1_000 };
        let flags =
            libc::__c_anonymous_ifr_ifru { ifru_flags: (libc::IFF_UP | libc::IFF_NOARP) as i16 };
        let sa_data =
            std::array::from_fn(|at| OWN_ADDRESS.get(at).map_or(0, |&byte| byte as libc::c_char));
        let address = libc::__c_anonymous_ifr_ifru {
            ifru_hwaddr: libc::sockaddr { sa_family: libc::ARPHRD_ETHER, sa_data },
        };
        for (request, data) in
            [(libc::SIOCSIFHWADDR, address), (libc::SIOCSIFMTU, mtu), (libc::SIOCSIFFLAGS, flags)]
        {
            // SAFETY: each request takes an `ifreq` with no pointer.
            unsafe { ioctl(socket.as_raw_fd(), request as _, &self.name, data) }?;
        }
        Ok(())
    }

    /// The length of the next frame, if there is one. A frame of the device's own, such as a DHCP
    /// client might send, is not meant for any port and is skipped.
    pub fn read(&self, buffer: &mut [u8]) -> Option<usize> {
        let length = (&self.file).read(buffer).ok()?;
        (buffer.get(6..12) != Some(&OWN_ADDRESS)).then_some(length)
    }
}

impl AsFd for Tap {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}
