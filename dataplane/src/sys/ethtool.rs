//! What an interface's driver says about its queues.

use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixDatagram;

const GET_CHANNELS: u32 = 0x3c;

/// The receive queues that are in use.
pub fn receive_queues(interface: &str) -> io::Result<u32> {
    // struct ethtool_channels: the command, four maxima, then rx, tx, other and combined.
    let mut channels = [GET_CHANNELS, 0, 0, 0, 0, 0, 0, 0, 0];
    let data = libc::__c_anonymous_ifr_ifru { ifru_data: channels.as_mut_ptr().cast() };
    let socket = UnixDatagram::unbound()?;
    // SAFETY: SIOCETHTOOL takes an `ifreq` that points to the structure of its command.
    match unsafe {
        super::interface_ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, interface, data)
    } {
        Ok(_) => Ok((channels[5] + channels[8]).max(1)),
        Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => Ok(1),
        Err(error) => Err(error),
    }
}
