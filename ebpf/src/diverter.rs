//! The loaded tc program, which hands us the kernel's own traffic.

use anyhow::{Context, Result};
use aya::maps::{HashMap, MapData};
use aya::programs::tc::{SchedClassifierLink, TcAttachOptions};
use aya::programs::{LinkOrder, SchedClassifier, TcAttachType};
use aya::{Ebpf, include_bytes_aligned};

use crate::classifier::take_map;

const DIVERT: &str = "ldn_divert";
const GUARD: &str = "ldn_guard";

/// One port's kernel egress, diverted until this is given to [`Diverter::end`].
#[derive(Debug)]
pub struct Diversion {
    ifindex: u32,
    /// The indexes of its TAP devices.
    pub taps: [u32; 2],
    _links: [SchedClassifierLink; 3],
}

/// The tc program of one router.
pub struct Diverter {
    object: Ebpf,
    taps: HashMap<MapData, u32, [u32; 2]>,
}

fn program<'a>(object: &'a mut Ebpf, name: &str) -> Result<&'a mut SchedClassifier> {
    Ok(object.program_mut(name).context("the program is missing")?.try_into()?)
}

impl Diverter {
    /// Loads the program, attached to nothing.
    pub fn load() -> Result<Self> {
        let mut object = Ebpf::load(include_bytes_aligned!(concat!(env!("OUT_DIR"), "/divert.o")))?;
        for name in [DIVERT, GUARD] {
            program(&mut object, name)?.load()?;
        }
        Ok(Self { taps: take_map(&mut object, "taps")?, object })
    }

    /// Diverts what the kernel sends by `port`: network control to one TAP device, and the rest to
    /// another. Each device is given by its name and index.
    pub fn begin(
        &mut self,
        port: (&str, u32),
        control: (&str, u32),
        bulk: (&str, u32),
    ) -> Result<Diversion> {
        let links = [
            self.attach(GUARD, control.0)?,
            self.attach(GUARD, bulk.0)?,
            self.attach(DIVERT, port.0)?,
        ];
        let taps = [control.1, bulk.1];
        self.taps.insert(port.1, taps, 0)?;
        Ok(Diversion { ifindex: port.1, taps, _links: links })
    }

    /// Gives a port's traffic back to the kernel.
    pub fn end(&mut self, diversion: Diversion) -> Result<()> {
        Ok(self.taps.remove(&diversion.ifindex)?)
    }

    /// Only a tcx link, which needs Linux 6.6, detaches when we die. A classic filter would stay
    /// and cut the port off.
    fn attach(&mut self, name: &str, interface: &str) -> Result<SchedClassifierLink> {
        let program = program(&mut self.object, name)?;
        let last = TcAttachOptions::TcxOrder(LinkOrder::last());
        let link = program.attach_with_options(interface, TcAttachType::Egress, last)?;
        Ok(program.take_link(link)?)
    }
}
