//! The loaded packet multiplier, for benchmarks.

use anyhow::{Context, Result};
use aya::maps::{DevMap, MapData};
use aya::programs::Xdp;
use aya::programs::xdp::XdpMode;
use aya::{Ebpf, include_bytes_aligned};

use crate::loading::{take_map, verify};

/// Until it is dropped, it sends copies of each frame that arrives on one interface by another.
pub struct Multiplier {
    _object: Ebpf,
}

impl Multiplier {
    /// The copies of each frame.
    pub const COPIES: u32 = 32;

    /// Takes the interfaces by their indexes.
    pub fn attach(from: u32, to: u32) -> Result<Self> {
        let mut object =
            Ebpf::load(include_bytes_aligned!(concat!(env!("OUT_DIR"), "/multiply.o")))?;
        let program: &mut Xdp =
            object.program_mut("ldn_multiply").context("the program is missing")?.try_into()?;
        verify(|| program.load())?;
        program.attach_to_if_index(from, XdpMode::Driver)?;
        let mut copies: DevMap<MapData> = take_map(&mut object, "copies")?;
        (0..Self::COPIES).try_for_each(|index| copies.set(index, to, None, 0))?;
        Ok(Self { _object: object })
    }
}
