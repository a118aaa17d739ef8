//! Safe forms of the system calls that no library wraps for us.

pub mod clock;
pub mod ethtool;
pub mod schedule;
pub mod tap;
pub mod waiter;

use std::io;
use std::os::fd::RawFd;

/// Runs an ioctl on the interface `name`, and returns the request as the kernel left it.
///
/// # Safety
/// `request` must take an `ifreq`, and any pointer in `data` must be valid for it.
unsafe fn interface_ioctl(
    fd: RawFd,
    request: libc::Ioctl,
    name: &str,
    data: libc::__c_anonymous_ifr_ifru,
) -> io::Result<libc::ifreq> {
    let mut ifreq = libc::ifreq { ifr_name: [0; libc::IFNAMSIZ], ifr_ifru: data };
    let room = ifreq.ifr_name.iter_mut().take(libc::IFNAMSIZ - 1);
    room.zip(name.bytes()).for_each(|(to, from)| *to = from as libc::c_char);
    // SAFETY: the caller vouches for the request and its data.
    match unsafe { libc::ioctl(fd, request, &raw mut ifreq) } {
        0.. => Ok(ifreq),
        _ => Err(io::Error::last_os_error()),
    }
}
