//! Starting what a benchmark compares, in a node that has the interfaces `in` and `out`.

use std::fs;

use anyhow::Result;
use ldn_api::net::Mac;
use ldn_api::units::Nanos;
use nix::unistd::Pid;

use crate::lab::site::Site;
use crate::system;

/// The address of every `in`.
pub const ROUTER_MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];
/// What the flow declares: more packets a second than the generator can send.
const DECLARED: usize = 4_000_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Forwarder {
    Ldn,
    /// LDN between neighbours that pack.
    Packing,
    Testpmd {
        burst: u32,
        busy_budget: u32,
    },
    Kernel,
}

/// Where a forwarder is in a chain.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Position {
    First,
    Inner,
    Last,
}

pub struct Ldnd {
    pub position: Position,
    pub cycle: Nanos,
    pub cpu: usize,
    /// Of the host's frames.
    pub length: usize,
    pub packs: bool,
    /// The benchmark plays its neighbours, by the host's clock, and it has its CPU to itself.
    pub is_alone: bool,
}

impl Ldnd {
    pub fn start(&self, site: &mut Site, node: &str) -> Result<Pid> {
        let &Self { position, cycle, cpu, packs, is_alone, .. } = self;
        let mapping = if is_alone { "mapping = 2\n" } else { "" };
        let port = |name, is_edge: bool| {
            let keys = if is_edge {
                "role = 'edge'\n".into()
            } else {
                format!("role = 'core'\npack = {packs}\n{mapping}")
            };
            format!("[[port]]\nname = '{name}'\nrate = '400Gbps'\n{keys}")
        };
        // No generator keeps an ingress that packs busy, and its spinning would count as work.
        let mode = if is_alone && position != Position::First { "spin" } else { "sleep" };
        let priority =
            if mode == "sleep" && system::may_use_real_time() { ", priority = 50" } else { "" };
        let folder = site.node_folder(node);
        let config = [
            format!("version = 1\nname = '{node}'\ncycle = '{cycle}'\n"),
            if is_alone { "clock.origin = '0'\n" } else { "" }.into(),
            format!("poll = {{ mode = '{mode}', cpus = [{cpu}]{priority} }}\n"),
            format!(
                "control = {{ socket = {:?}, state = {:?} }}\n",
                site.socket(node),
                folder.join("state")
            ),
            port("in", position == Position::First),
            port("out", position == Position::Last),
            self.gateways_table(),
        ];
        fs::write(folder.join("ldnd.toml"), config.concat())?;
        let mut command = site.command(node, system::sibling("ldnd"));
        site.spawn_helper(node, command.arg(folder.join("ldnd.toml")), "log")
    }

    fn gateways_table(&self) -> String {
        let packet = self.length - 14;
        match self.position {
            Position::First => format!(
                "[[flow]]\nname = 'f'\ndestination = '198.18.1.2'\npath = [2, 2, 2, 2]\n\
                 rate = '{}bps'\nburst = '{}B'\nmax_packet = '{packet}B'\nmin_packet = '{packet}B'\n",
                DECLARED * packet * 8,
                256 * packet
            ),
            Position::Inner => String::new(),
            Position::Last => format!(
                "[[route]]\nprefix = '198.18.1.2'\nport = 'out'\nmac = '{}'\n",
                Mac(ROUTER_MAC)
            ),
        }
    }
}

/// It forwards on the second of these CPUs.
pub fn start_testpmd(
    site: &mut Site,
    (burst, busy_budget): (u32, u32),
    [other, cpu]: [usize; 2],
) -> Result<Pid> {
    let folder = site.node_folder("router");
    system::run(std::process::Command::new("sh").args(["-c", "command -v dpdk-testpmd"]), "")
        .map_err(|_| anyhow::anyhow!("dpdk-testpmd is missing; run `scripts/setup bench`"))?;
    let arguments = format!(
        "--lcores 0@{other},1@{cpu} --no-huge -m 1024 --no-pci --no-telemetry --no-shconf \
                 --vdev net_af_xdp0,iface=in,busy_budget={busy_budget} --vdev net_af_xdp1,iface=out,busy_budget={busy_budget} \
                 -- --forward-mode=io --total-num-mbufs=32768 --burst={burst} --mbcache=512 --rxd=2048 --txd=2048 --stats-period=3600"
    );
    let mut command = site.command("router", "dpdk-testpmd");
    command.args(arguments.split_whitespace()).env("RUNTIME_DIRECTORY", &folder);
    site.spawn_helper("router", &mut command, "log")
}

/// Has a node's kernel forward from `in` to `out`. The first behind the generator is given a CPU.
pub fn route_by_kernel(site: &Site, node: &str, cpu: Option<usize>) -> Result<()> {
    let routes = format!(
        "address add 198.18.0.1/24 dev in\naddress add 198.18.1.1/24 dev out\n\
         neighbour add 198.18.1.2 lladdr {} dev out",
        Mac(ROUTER_MAC)
    );
    site.batch(node, "ip", &routes)?;
    let Some(cpu) = cpu else { return Ok(()) };
    // GRO makes veth take the generator's frames, and RPS moves the forwarding to that CPU.
    let mask = format!("{:x}{}", 1u32 << (cpu % 32), ",00000000".repeat(cpu / 32));
    let script =
        format!("ethtool -K in gro on && echo {mask} >/sys/class/net/in/queues/rx-0/rps_cpus");
    system::run(site.command(node, "sh").args(["-c", &script]), "").map(drop)
}
