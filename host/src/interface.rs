//! What the kernel and the driver say about a network interface. Nothing here changes one.

use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::net::UnixDatagram;

use ldn_api::units::Rate;

/// Runs an ioctl on the interface `name`, and returns the request as the kernel left it.
///
/// # Safety
/// `request` must take an `ifreq`, and any pointer in `data` must be valid for it.
pub(crate) unsafe fn ioctl(
    fd: RawFd,
    request: libc::Ioctl,
    name: &str,
    data: libc::__c_anonymous_ifr_ifru,
) -> io::Result<libc::ifreq> {
    if name.len() >= libc::IFNAMSIZ {
        return Err(io::Error::from_raw_os_error(libc::ENODEV));
    }
    let mut ifreq = libc::ifreq { ifr_name: [0; libc::IFNAMSIZ], ifr_ifru: data };
    ifreq.ifr_name.iter_mut().zip(name.bytes()).for_each(|(to, from)| *to = from as libc::c_char);
    // SAFETY: the caller vouches for the request and its data.
    match unsafe { libc::ioctl(fd, request, &raw mut ifreq) } {
        0.. => Ok(ifreq),
        _ => Err(io::Error::last_os_error()),
    }
}

/// The commands of `linux/ethtool.h` that we use. None of their structures exceeds 256 bytes.
#[derive(Clone, Copy)]
enum Get {
    Link = 0x01,
    DriverInfo = 0x03,
    Coalesce = 0x0e,
    Flags = 0x25,
    Channels = 0x3c,
}

/// The command's structure as words, or `None` if the driver lacks the command.
fn ethtool(name: &str, command: Get) -> io::Result<Option<[u32; 64]>> {
    let mut words = [0; 64];
    words[0] = command as u32;
    let data = libc::__c_anonymous_ifr_ifru { ifru_data: words.as_mut_ptr().cast() };
    // SAFETY: SIOCETHTOOL takes an `ifreq` that points to room for the structure of its command.
    match unsafe { ioctl(UnixDatagram::unbound()?.as_raw_fd(), libc::SIOCETHTOOL as _, name, data) }
    {
        Ok(_) => Ok(Some(words)),
        Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => Ok(None),
        Err(error) => Err(error),
    }
}

/// The receive queues that are in use.
pub fn receive_queues(name: &str) -> io::Result<u32> {
    // After the command and four maxima come the counts: rx, tx, other and combined.
    Ok(ethtool(name, Get::Channels)?.map_or(1, |channels| (channels[5] + channels[8]).max(1)))
}

/// The settings of an interface that bear on timing or on what XDP sees.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Settings {
    pub driver: String,
    pub mtu: u32,
    /// Absent if the link is down, or the driver does not say.
    pub speed: Option<Rate>,
    /// How long the card holds back a receive interrupt.
    pub coalescing_us: u32,
    /// Whether VLAN tags are taken off before XDP runs.
    pub strips_vlan_tags: bool,
    /// Whether the card merges packets (LRO).
    pub merges_packets: bool,
}

/// Reads an interface's settings.
pub fn settings(name: &str) -> io::Result<Settings> {
    let info = ethtool(name, Get::DriverInfo)?.unwrap_or([0; 64]);
    let driver =
        info[1..9].iter().flat_map(|word| word.to_ne_bytes()).take_while(|&byte| byte != 0);
    let flags = ethtool(name, Get::Flags)?.map_or(0, |value| value[1]);
    // Megabits a second, in two halves. All ones, of either width, mean unknown.
    let half =
        |word: u32| u64::from(u16::from_ne_bytes([word.to_ne_bytes()[0], word.to_ne_bytes()[1]]));
    let speed = ethtool(name, Get::Link)?.map(|link| half(link[7]) << 16 | half(link[3]));
    let speed = speed.filter(|speed| !matches!(speed, 0 | 0xffff | 0xffff_ffff));
    let blank = libc::__c_anonymous_ifr_ifru { ifru_mtu: 0 };
    // SAFETY: SIOCGIFMTU takes an `ifreq` with no pointer, and fills in the field that is read.
    let mtu = unsafe {
        ioctl(UnixDatagram::unbound()?.as_raw_fd(), libc::SIOCGIFMTU as _, name, blank)?
            .ifr_ifru
            .ifru_mtu
    };
    Ok(Settings {
        driver: driver.map(char::from).collect(),
        mtu: mtu as u32,
        speed: speed.map(|megabits| Rate(megabits * 1_000_000)),
        coalescing_us: ethtool(name, Get::Coalesce)?.map_or(0, |coalesce| coalesce[1]),
        strips_vlan_tags: flags & 1 << 8 != 0,
        merges_packets: flags & 1 << 15 != 0,
    })
}

/// The Ethernet interfaces, but for TAP devices, of which a running router has several.
pub fn ethernet() -> io::Result<Vec<String>> {
    let is_ethernet = |it: &nix::ifaddrs::InterfaceAddress| {
        let link = it.address.as_ref().and_then(|address| address.as_link_addr());
        link.is_some_and(|link| link.hatype() == libc::ARPHRD_ETHER)
    };
    let names = nix::ifaddrs::getifaddrs()?.filter(is_ethernet).map(|it| it.interface_name);
    Ok(names.filter(|name| settings(name).is_ok_and(|it| it.driver != "tun")).collect())
}
