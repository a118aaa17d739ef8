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
    Pause = 0x12,
    Flags = 0x25,
    Features = 0x3a,
    Channels = 0x3c,
    Eee = 0x44,
}

/// The command's structure as words, or `None` if the driver lacks the command.
fn ethtool(name: &str, command: Get) -> io::Result<Option<[u32; 64]>> {
    let mut words = [0; 64];
    words[0] = command as u32;
    // The blocks of 32 features that we want.
    words[1] = matches!(command, Get::Features).into();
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

/// How a card holds back the interrupts of one direction, in the driver's own terms.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Moderation {
    /// `rx-usecs` or `tx-usecs`. Some drivers name modes by the smallest numbers.
    pub usecs: u32,
    /// The frames that end the wait, or 0 if they are not counted.
    pub frames: u32,
    pub adaptive: bool,
}

/// Flow control by pause frames.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Pause {
    pub negotiated: bool,
    pub obeys: bool,
    pub sends: bool,
    /// Whether the other end is known to have offered none.
    pub peer_declines: bool,
}

/// The settings of an interface that bear on timing or on what XDP sees.
#[derive(Clone, Debug, Default)]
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
    /// Whether the driver lets VLAN stripping be switched.
    pub can_switch_stripping: bool,
    /// Whether it lets LRO be switched.
    pub can_switch_merging: bool,
    /// Whether the kernel hands it VLAN tags beside the frames that it sends (`txvlan`).
    pub inserts_vlan_tags: bool,
    /// Whether its queues are set as `combined`, and not as `rx`.
    pub has_combined_queues: bool,
    pub receive_moderation: Moderation,
    pub transmit_moderation: Moderation,
    pub pause: Pause,
    /// Whether both ends have agreed on Energy-Efficient Ethernet.
    pub eee_active: bool,
}

/// These are the same among the flags and among the features.
const TX_VLAN: u32 = 1 << 7;
const RX_VLAN: u32 = 1 << 8;
const LRO: u32 = 1 << 15;
/// Among the link modes: symmetric and asymmetric pause.
const PAUSE_MODES: u32 = 0b11 << 13;

/// Reads an interface's settings.
pub fn settings(name: &str) -> io::Result<Settings> {
    let info = ethtool(name, Get::DriverInfo)?.unwrap_or([0; 64]);
    let driver =
        info[1..9].iter().flat_map(|word| word.to_ne_bytes()).take_while(|&byte| byte != 0);
    let flags = ethtool(name, Get::Flags)?.map_or(0, |value| value[1]);
    // Megabits a second, in two halves. All ones, of either width, mean unknown.
    let half =
        |word: u32| u64::from(u16::from_ne_bytes([word.to_ne_bytes()[0], word.to_ne_bytes()[1]]));
    let link = ethtool(name, Get::Link)?;
    let speed = link.map(|link| half(link[7]) << 16 | half(link[3]));
    let peer_modes = link.map_or(0, |link| link[8]);
    let speed = speed.filter(|speed| !matches!(speed, 0 | 0xffff | 0xffff_ffff));
    let blank = libc::__c_anonymous_ifr_ifru { ifru_mtu: 0 };
    // SAFETY: SIOCGIFMTU takes an `ifreq` with no pointer, and fills in the field that is read.
    let mtu = unsafe {
        ioctl(UnixDatagram::unbound()?.as_raw_fd(), libc::SIOCGIFMTU as _, name, blank)?
            .ifr_ifru
            .ifru_mtu
    };
    // Drivers refuse these with all sorts of errors, as when the link is down.
    let [coalesce, pause, features, channels, eee] =
        [Get::Coalesce, Get::Pause, Get::Features, Get::Channels, Get::Eee]
            .map(|command| ethtool(name, command).ok().flatten().unwrap_or([0; 64]));
    let moderation = |usecs: usize, adaptive: usize| Moderation {
        usecs: coalesce[usecs],
        frames: coalesce[usecs + 1],
        adaptive: coalesce[adaptive] != 0,
    };
    Ok(Settings {
        driver: driver.map(char::from).collect(),
        mtu: mtu as u32,
        speed: speed.map(|megabits| Rate(megabits * 1_000_000)),
        coalescing_us: coalesce[1],
        strips_vlan_tags: flags & RX_VLAN != 0,
        merges_packets: flags & LRO != 0,
        can_switch_stripping: features[2] & RX_VLAN != 0,
        can_switch_merging: features[2] & LRO != 0,
        inserts_vlan_tags: flags & TX_VLAN != 0,
        has_combined_queues: channels[8] > 0,
        receive_moderation: moderation(1, 10),
        transmit_moderation: moderation(5, 11),
        pause: Pause {
            negotiated: pause[1] != 0,
            obeys: pause[2] != 0,
            sends: pause[3] != 0,
            peer_declines: peer_modes != 0 && peer_modes & PAUSE_MODES == 0,
        },
        eee_active: eee[4] != 0,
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
