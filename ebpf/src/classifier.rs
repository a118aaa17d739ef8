//! The loaded XDP classifier and its maps.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, Ipv4Addr};
use std::os::fd::RawFd;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use aya::maps::{Array, HashMap, MapData, PerCpuArray, XskMap};
use aya::programs::xdp::{XdpLink, XdpMode};
use aya::programs::{ProgramError, TestRun, TestRunOptions, Xdp};
use aya::{Ebpf, include_bytes_aligned};
use ldn_api::config::{Role, TagField, Tcqf};
use ldn_api::limits;
use ldn_api::net::{Mac, PortId};

use crate::layout::{self, Key, Ports, Ranges, Shape, Shapes, Stamp, Strays, Target};
use crate::loading::{or_default, take_map, verify};
use crate::rules::{Rule, Rules};

const PLAIN: &str = "ldn_classify";
/// It is loaded only if a port needs it.
const JUMBO: &str = "ldn_classify_jumbo";
const XDP_PASS: u32 = 2;
const COUNTERS: u32 = 4;

/// What the classifier counted on one port.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ClassifierCounters {
    /// Ours, but dropped because the receive queue had no socket.
    pub no_socket: u64,
    /// Ours, but dropped because the driver left no room for the stamp.
    pub no_headroom: u64,
    /// Labelled packets and probes on an edge port.
    pub forged: u64,
    /// All frames, ours or not.
    pub heard: u64,
}

/// What the classifier does with a frame.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// The kernel gets these bytes.
    Kernel(Vec<u8>),
    /// The poll loop gets these bytes, behind the stamp.
    Ours(Stamp, Vec<u8>),
}

/// The classifier on one interface, until this is dropped.
#[derive(Debug)]
pub struct XdpAttachment {
    _link: XdpLink,
    /// Why it runs in generic mode, if it does.
    pub fallback: Option<String>,
}

/// The classifier of one router.
pub struct Classifier {
    object: Ebpf,
    ports: Array<MapData, Ports>,
    filter: Array<MapData, u64>,
    exact: HashMap<MapData, Key, Target>,
    ranged: HashMap<MapData, Key, Ranges>,
    own_addresses: HashMap<MapData, [u8; 16], u8>,
    strays: HashMap<MapData, u32, Strays>,
    shapes: Array<MapData, Shapes>,
    sockets: XskMap<MapData>,
    counters: PerCpuArray<MapData, u64>,
    rules: Rules,
    written_shapes: Vec<Shape>,
    written_ports: Vec<layout::Port>,
    /// The rules that have each bit of the filter that is set.
    filter_users: BTreeMap<u32, u32>,
}

fn program<'a>(object: &'a mut Ebpf, name: &str) -> Result<&'a mut Xdp> {
    Ok(object.program_mut(name).context("the program is missing")?.try_into()?)
}

fn is_taken(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::ResourceBusy | io::ErrorKind::AlreadyExists)
}

impl Classifier {
    /// Loads the program, with no ports and no flows.
    pub fn load() -> Result<Self> {
        let mut object =
            Ebpf::load(include_bytes_aligned!(concat!(env!("OUT_DIR"), "/classify.o")))?;
        let program = program(&mut object, PLAIN)?;
        verify(|| program.load())?;
        Ok(Self {
            ports: take_map(&mut object, "ports")?,
            filter: take_map(&mut object, "filter")?,
            exact: take_map(&mut object, "exact")?,
            ranged: take_map(&mut object, "ranged")?,
            own_addresses: take_map(&mut object, "own_addresses")?,
            strays: take_map(&mut object, "strays")?,
            shapes: take_map(&mut object, "shapes")?,
            sockets: take_map(&mut object, "sockets")?,
            counters: take_map(&mut object, "counters")?,
            object,
            rules: Rules::default(),
            written_shapes: Vec::new(),
            written_ports: Vec::new(),
            filter_users: BTreeMap::new(),
        })
    }

    /// Attaches to an interface: in its driver if that can, and otherwise in generic mode.
    pub fn attach(&mut self, ifindex: u32) -> Result<XdpAttachment> {
        self.attach_for_mtu(ifindex, 1_500)
    }

    /// The same for an interface that may have jumbo frames.
    pub fn attach_for_mtu(&mut self, ifindex: u32, mtu: u32) -> Result<XdpAttachment> {
        let mut native = self.link(PLAIN, ifindex, XdpMode::Driver);
        if native.is_err() && mtu > 1_500 {
            native = self.link(JUMBO, ifindex, XdpMode::Driver);
        }
        match native {
            Ok(link) => Ok(XdpAttachment { _link: link, fallback: None }),
            Err(error) if error.downcast_ref().is_some_and(is_taken) => Err(error),
            Err(error) => self.attach_generic(ifindex, format!("the driver refused it: {error:#}")),
        }
    }

    /// Attaches in generic mode, whatever the driver can do. The `cause` says why.
    pub fn attach_generic(&mut self, ifindex: u32, cause: String) -> Result<XdpAttachment> {
        let link = self.link(PLAIN, ifindex, XdpMode::Skb)?;
        Ok(XdpAttachment { _link: link, fallback: Some(cause) })
    }

    fn link(&mut self, name: &str, ifindex: u32, mode: XdpMode) -> Result<XdpLink> {
        let program = program(&mut self.object, name)?;
        if program.fd().is_err() {
            verify(|| program.load())?;
        }
        match program.attach_to_if_index(ifindex, mode) {
            Ok(link) => Ok(program.take_link(link)?),
            Err(ProgramError::SyscallError(error)) if is_taken(&error.io_error) => {
                Err(anyhow!(error.io_error).context("another XDP program is attached"))
            }
            Err(error) => Err(error.into()),
        }
    }

    /// Says which port an interface is. Until then, all that arrives on it goes to the kernel.
    pub fn set_port(
        &mut self,
        ifindex: u32,
        port: PortId,
        (role, tcqf): (Role, Option<&Tcqf>),
        mac: Mac,
    ) -> Result<()> {
        let bits = |field: TagField, shift: u8| {
            let tags = tcqf.iter().filter(|it| it.field == field).flat_map(|it| &it.tags);
            tags.fold(0, |bits, tag| bits | 1 << (tag >> shift))
        };
        let entry = layout::Port {
            ifindex,
            mac: mac.0,
            index: port.0,
            is_core: (role == Role::Core).into(),
            tc_tags: bits(TagField::Tc, 0),
            dscp_tags: bits(TagField::Dscp, 2),
        };
        self.write_port(port, entry)
    }

    /// Forgets a port's interface.
    pub fn remove_port(&mut self, port: PortId) -> Result<()> {
        self.write_port(port, layout::Port::default())
    }

    /// The other ports keep their places and their bytes, so their packets notice nothing.
    fn write_port(&mut self, port: PortId, entry: layout::Port) -> Result<()> {
        self.written_ports
            .resize(self.written_ports.len().max(port.index() + 1), Default::default());
        self.written_ports[port.index()] = entry;
        Ok(self.ports.set(0, self.written_ports.iter().copied().collect::<Ports>(), 0)?)
    }

    /// Steers a receive queue to an AF_XDP socket. The entry goes when the socket is closed.
    pub fn set_socket(&mut self, port: PortId, queue: u32, socket: RawFd) -> Result<()> {
        Ok(self.sockets.set(u32::from(port.0) * limits::QUEUES_PER_PORT + queue, socket, 0)?)
    }

    /// Says whether an address is the router's own, and so never part of a flow.
    pub fn set_own_address(&mut self, address: IpAddr, own: bool) -> Result<()> {
        self.mark_address(address, layout::IS_OWN, own)
    }

    /// Says whether an address is the broadcast address of one of the router's subnets. No packet
    /// to or from one is part of a flow.
    pub fn set_broadcast_address(&mut self, address: Ipv4Addr, is_broadcast: bool) -> Result<()> {
        self.mark_address(address.into(), layout::IS_BROADCAST, is_broadcast)
    }

    fn mark_address(&mut self, address: IpAddr, kind: u8, is_so: bool) -> Result<()> {
        let key = layout::address(address);
        let others = or_default(self.own_addresses.get(&key, 0))? & !kind;
        Ok(match others | if is_so { kind } else { 0 } {
            0 => self.own_addresses.remove(&key),
            kinds => self.own_addresses.insert(key, kinds, 0),
        }?)
    }

    /// Starts to steer a flow. One write makes it take effect, so no packet sees half of it.
    pub fn add_rule(&mut self, rule: &Rule, flow: u32) -> Result<()> {
        self.rules.insert(rule, flow).map_err(anyhow::Error::msg)?;
        let key = self.rules.key(rule).context("the rule was just inserted")?;
        let written = self
            .count_in_filter(key, 1)
            .and_then(|()| self.write_shapes())
            .and_then(|()| self.write_bucket(rule, key));
        written.inspect_err(|_| self.rules.remove(rule))
    }

    /// Gives the rule in force for the same packets this one's largest packet, in one write.
    pub fn resize_rule(&mut self, rule: &Rule) -> Result<()> {
        let key = self.rules.resize(rule).context("no such rule is in force")?;
        self.write_bucket(rule, key)
    }

    /// Stops steering a flow. Its strays are kept until [`Self::take_strays`].
    pub fn remove_rule(&mut self, rule: &Rule) -> Result<()> {
        let key = self.rules.key(rule).context("no such rule is in force")?;
        self.rules.remove(rule);
        self.write_bucket(rule, key)?;
        self.count_in_filter(key, -1)?;
        self.write_shapes()
    }

    /// A bit that stays set after a failure costs only a lookup.
    fn count_in_filter(&mut self, key: Key, change: i32) -> Result<()> {
        let bit = key.filter_bit();
        let users = self.filter_users.remove(&bit).unwrap_or(0).saturating_add_signed(change);
        self.filter_users.extend((users > 0).then_some((bit, users)));
        let word = self
            .filter_users
            .range(bit & !63..=bit | 63)
            .map(|(bit, _)| 1 << (bit % 64))
            .sum::<u64>();
        Ok(self.filter.set(bit / 64, word, 0)?)
    }

    /// A shape is written while no key refers to it, so a packet that sees it torn finds nothing.
    fn write_shapes(&mut self) -> Result<()> {
        if !self.rules.shapes().eq(self.written_shapes.iter().copied()) {
            self.shapes.set(0, self.rules.shapes().collect::<Shapes>(), 0)?;
            self.written_shapes = self.rules.shapes().collect();
        }
        Ok(())
    }

    fn write_bucket(&mut self, rule: &Rule, key: Key) -> Result<()> {
        Ok(match (self.rules.bucket(&key), rule.shape.is_ranged != 0) {
            ([], false) => self.exact.remove(&key),
            ([], true) => self.ranged.remove(&key),
            ([only, ..], false) => self.exact.insert(key, only.target, 0),
            (all, true) => self.ranged.insert(key, all.iter().copied().collect::<Ranges>(), 0),
        }?)
    }

    /// A port's counters.
    pub fn counters(&self, port: PortId) -> Result<ClassifierCounters> {
        let read = |counter: u32| -> Result<u64> {
            Ok(self.counters.get(&(u32::from(port.0) * COUNTERS + counter), 0)?.iter().sum())
        };
        Ok(ClassifierCounters {
            no_socket: read(0)?,
            no_headroom: read(1)?,
            forged: read(2)?,
            heard: read(3)?,
        })
    }

    /// The strays of each flow that has any. The other flows cost nothing.
    pub fn strays(&self) -> Result<BTreeMap<u32, Strays>> {
        Ok(self.strays.iter().collect::<Result<_, _>>()?)
    }

    /// Returns a flow's strays and forgets them, so that its id can be used again.
    pub fn take_strays(&mut self, flow: u32) -> Result<Strays> {
        let taken = self.strays.get(&flow, 0);
        or_default(taken.and_then(|strays| self.strays.remove(&flow).map(|()| strays)))
    }

    /// Has the kernel run the program `repeat` times on a frame, without attaching it, as if the
    /// frame had arrived on interface 1. Returns the verdict and the mean time of a run.
    pub fn trial(&mut self, frame: &[u8], repeat: u32) -> Result<(Verdict, Duration)> {
        let mut out = vec![0; frame.len() + 256];
        let options = TestRunOptions {
            data_in: Some(frame),
            data_out: Some(&mut out),
            repeat,
            ..Default::default()
        };
        let result = program(&mut self.object, PLAIN)?.test_run(options)?;
        out.truncate(result.data_size_out as usize);
        let verdict = match Stamp::parse(&out).filter(|_| result.return_value != XDP_PASS) {
            Some(stamp) => Verdict::Ours(stamp, out.split_off(Stamp::SIZE)),
            None => Verdict::Kernel(out),
        };
        Ok((verdict, result.duration))
    }
}
