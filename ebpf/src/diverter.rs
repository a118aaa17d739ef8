//! The loaded tc program, which hands us the kernel's own traffic.

use anyhow::{Context, Result};
use aya::maps::{HashMap, MapData};
use aya::programs::tc::{SchedClassifierLink, TcAttachOptions};
use aya::programs::{LinkOrder, SchedClassifier, TcAttachType};
use aya::{Ebpf, include_bytes_aligned};

use crate::loading::{take_map, verify};

/// One port's kernel egress, diverted until this is given to [`Diverter::end`].
#[derive(Debug)]
pub struct Diversion {
    ifindex: u32,
    /// The indexes of its TAP devices.
    pub taps: [u32; 2],
    _link: SchedClassifierLink,
}

/// The tc program of one router.
pub struct Diverter {
    object: Ebpf,
    taps: HashMap<MapData, u32, [u32; 2]>,
}

fn program(object: &mut Ebpf) -> Result<&mut SchedClassifier> {
    Ok(object.program_mut("ldn_divert").context("the program is missing")?.try_into()?)
}

impl Diverter {
    /// Loads the program, attached to nothing.
    pub fn load() -> Result<Self> {
        let mut object = Ebpf::load(include_bytes_aligned!(concat!(env!("OUT_DIR"), "/divert.o")))?;
        let program = program(&mut object)?;
        verify(|| program.load())?;
        Ok(Self { taps: take_map(&mut object, "taps")?, object })
    }

    /// Diverts what the kernel sends by an interface: network control to the first of the TAP
    /// devices with these indexes, and the rest to the second.
    pub fn begin(&mut self, name: &str, ifindex: u32, taps: [u32; 2]) -> Result<Diversion> {
        let program = program(&mut self.object)?;
        // Only a tcx link, which needs Linux 6.6, detaches when we die. A classic filter would stay
        // and cut the port off.
        let last = TcAttachOptions::TcxOrder(LinkOrder::last());
        let link = program.attach_with_options(name, TcAttachType::Egress, last)?;
        let link = program.take_link(link)?;
        self.taps.insert(ifindex, taps, 0)?;
        Ok(Diversion { ifindex, taps, _link: link })
    }

    /// Gives a port's traffic back to the kernel.
    pub fn end(&mut self, diversion: Diversion) -> Result<()> {
        Ok(self.taps.remove(&diversion.ifindex)?)
    }
}
