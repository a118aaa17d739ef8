//! Whether an interface can be a port.

use anyhow::{Context, Result, bail, ensure};
use ldn_api::config::{self, Config};
use ldn_api::limits;
use ldn_api::units::Bytes;
use ldn_host::interface;
use ldn_host::stack::Place;

use crate::kernel::links::Link;

/// Returns the port's interface as the router must see it, with the address of what is above it, and
/// down while it stands by.
pub fn inspect(
    config: &Config,
    port: &config::Port,
    link: &Link,
    links: &[Link],
) -> Result<(Link, Place)> {
    let Link { name, mtu, .. } = link;
    ensure!(link.is_ethernet, "{name} is not an Ethernet interface; remove the port");
    ensure!(
        *mtu <= limits::MTU,
        "{name} has an MTU of {mtu}, which is over the limit; lower it with `ip link set {name} mtu {}`",
        limits::MTU
    );
    port.check_remainder(config.cycle, Bytes((*mtu).into())).map_err(anyhow::Error::msg)?;
    count_queues(link)?;
    let place = Place::of(link, links);
    if let Some(refusal) = &place.refusal {
        bail!("{name} cannot be a port: {refusal}");
    }
    let mut masters = links.iter().filter(|it| place.masters.contains(&it.index));
    if let Some(master) = masters.find(|it| config.find_port(&it.name).is_ok()) {
        bail!("{name} is a member of {}, which is a port too; remove one of them", master.name);
    }
    let mut seen = link.clone();
    (seen.mac, seen.is_up) = (place.mac, link.is_up && !place.is_standby);
    Ok((seen, place))
}

/// The receive queues. Attaching XDP can add some, as virtio-net does, and all get packets.
pub fn count_queues(link: &Link) -> Result<u32> {
    let name = &link.name;
    let queues = match link.kind.as_str() {
        // A packet keeps the number of the member's queue that it came by.
        "bond" => link.most_queues,
        _ => interface::receive_queues(name)
            .with_context(|| format!("cannot count the queues of {name}"))?,
    };
    if queues > limits::QUEUES_PER_PORT {
        bail!(
            "{name} has {queues} receive queues; lower them to {} or fewer with `ethtool -L`",
            limits::QUEUES_PER_PORT
        );
    }
    Ok(queues)
}

/// Whether it sends by other interfaces of this host, as a tunnel, a VLAN or a bond does.
pub fn is_stacked(link: &Link) -> bool {
    !matches!(link.kind.as_str(), "" | "veth")
}
