//! The loaded packet multiplier and its counterpart, for benchmarks.

use std::os::fd::RawFd;

use anyhow::{Context, Result};
use aya::maps::{DevMap, MapData, XskMap};
use aya::programs::Xdp;
use aya::programs::xdp::XdpMode;
use aya::{Ebpf, include_bytes_aligned};

use crate::loading::{take_map, verify};

fn attach(name: &str, interface: u32) -> Result<Ebpf> {
    let mut object = Ebpf::load(include_bytes_aligned!(concat!(env!("OUT_DIR"), "/multiply.o")))?;
    let program: &mut Xdp =
        object.program_mut(name).context("the program is missing")?.try_into()?;
    verify(|| program.load())?;
    program.attach_to_if_index(interface, XdpMode::Driver)?;
    Ok(object)
}

/// Until it is dropped, every frame that arrives on an interface goes to one AF_XDP socket.
pub struct Funnel {
    _object: Ebpf,
}

impl Funnel {
    /// Takes the interface by its index.
    pub fn attach(interface: u32, socket: RawFd) -> Result<Self> {
        let mut object = attach("ldn_drain", interface)?;
        take_map::<XskMap<MapData>>(&mut object, "drain")?.set(0, socket, 0)?;
        Ok(Self { _object: object })
    }
}

/// Until it is dropped, it sends copies of each frame that arrives on one interface by another.
pub struct Multiplier {
    _object: Ebpf,
}

impl Multiplier {
    /// The copies of each frame.
    pub const COPIES: u32 = 32;

    /// Takes the interfaces by their indexes.
    pub fn attach(from: u32, to: u32) -> Result<Self> {
        let mut object = attach("ldn_multiply", from)?;
        let mut copies: DevMap<MapData> = take_map(&mut object, "copies")?;
        (0..Self::COPIES).try_for_each(|index| copies.set(index, to, None, 0))?;
        Ok(Self { _object: object })
    }
}
