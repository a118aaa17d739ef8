//! Whether an interface can be a port.

use anyhow::{Context, Result, bail, ensure};
use ldn_api::config::{self, Config};
use ldn_api::limits;
use ldn_api::units::Bytes;
use ldn_host::interface;

use crate::kernel::links::Link;

pub fn inspect(config: &Config, port: &config::Port, link: &Link) -> Result<()> {
    let Link { name, mtu, .. } = link;
    ensure!(link.is_ethernet, "{name} is not an Ethernet interface; remove the port");
    ensure!(
        *mtu <= limits::MTU,
        "{name} has an MTU of {mtu}, which is over the limit; lower it with `ip link set {name} mtu {}`",
        limits::MTU
    );
    port.check_remainder(config.cycle, Bytes((*mtu).into())).map_err(anyhow::Error::msg)?;
    count_queues(link).map(drop)
}

/// The receive queues. Attaching XDP can add some, as virtio-net does, and all get packets.
pub fn count_queues(link: &Link) -> Result<u32> {
    let name = &link.name;
    let queues = interface::receive_queues(name)
        .with_context(|| format!("cannot count the queues of {name}"))?;
    if queues > limits::QUEUES_PER_PORT {
        bail!(
            "{name} has {queues} receive queues; lower them to {} or fewer with `ethtool -L`",
            limits::QUEUES_PER_PORT
        );
    }
    Ok(queues)
}
