//! The loaded tc program, which hands us the kernel's own traffic.

use anyhow::{Context, Result};
use aya::maps::{HashMap, MapData};
use aya::programs::tc::{SchedClassifierLink, TcAttachOptions};
use aya::programs::{LinkOrder, SchedClassifier, TcAttachType};
use aya::{Btf, Ebpf, EbpfLoader, include_bytes_aligned};

use crate::bypass::{BypassBudget, BypassCounters};
use crate::layout::Bypass;
use crate::loading::{or_default, take_map, verify};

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
    bypasses: HashMap<MapData, u32, Bypass>,
    exempt: HashMap<MapData, u64, u8>,
    blindness: Option<String>,
}

fn program(object: &mut Ebpf) -> Result<&mut SchedClassifier> {
    Ok(object.program_mut("ldn_divert").context("the program is missing")?.try_into()?)
}

impl Diverter {
    /// Loads the program, attached to nothing.
    pub fn load() -> Result<Self> {
        Self::load_with(Btf::from_sys_fs().context("the kernel has no BTF"))
    }

    /// Without BTF the fields of the kernel's packets would be read from the wrong places. With it,
    /// a kernel in lockdown still refuses to let them be read.
    fn load_with(btf: Result<Btf>) -> Result<Self> {
        let seeing = include_bytes_aligned!(concat!(env!("OUT_DIR"), "/divert_btf.o"));
        let plain = include_bytes_aligned!(concat!(env!("OUT_DIR"), "/divert.o"));
        btf.and_then(|btf| Self::load_object(seeing, Some(&btf))).or_else(|error| {
            Ok(Self { blindness: Some(format!("{error:#}")), ..Self::load_object(plain, None)? })
        })
    }

    fn load_object(bytes: &[u8], btf: Option<&Btf>) -> Result<Self> {
        let mut object = EbpfLoader::new().btf(btf).load(bytes)?;
        let program = program(&mut object)?;
        verify(|| program.load())?;
        Ok(Self {
            taps: take_map(&mut object, "taps")?,
            bypasses: take_map(&mut object, "bypasses")?,
            exempt: take_map(&mut object, "exempt")?,
            blindness: None,
            object,
        })
    }

    /// Why it cannot see that a packet asks for a time stamp, if so. It still knows PTP and NTP.
    pub fn blindness(&self) -> Option<&str> {
        self.blindness.as_deref()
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

    /// Never diverts what the packet socket with this cookie sends, in whichever tunnel.
    pub fn exempt(&mut self, cookie: u64) -> Result<()> {
        Ok(self.exempt.insert(cookie, 1, 0)?)
    }

    /// Leaves a port's traffic to the kernel for now, or takes it again.
    pub fn set_paused(&mut self, diversion: &Diversion, is_paused: bool) -> Result<()> {
        Ok(self.taps.insert(
            diversion.ifindex,
            if is_paused { [0; 2] } else { diversion.taps },
            0,
        )?)
    }

    /// Lets time-stamped packets go straight to a port, within a budget. Until then none does.
    pub fn set_bypass(&mut self, diversion: &Diversion, budget: BypassBudget) -> Result<()> {
        self.write_bypass(diversion.ifindex, budget)
    }

    fn write_bypass(&mut self, ifindex: u32, budget: BypassBudget) -> Result<()> {
        let old = or_default(self.bypasses.get(&ifindex, 0))?;
        Ok(self.bypasses.insert(ifindex, budget.applied_to(old), 0)?)
    }

    /// What became of a port's time-stamped packets.
    pub fn bypass_counters(&self, diversion: &Diversion) -> Result<BypassCounters> {
        let Bypass { passed, diverted, .. } = or_default(self.bypasses.get(&diversion.ifindex, 0))?;
        Ok(BypassCounters { passed, diverted })
    }

    /// Gives a port's traffic back to the kernel.
    pub fn end(&mut self, diversion: Diversion) -> Result<()> {
        // This fails for a port that was given no budget.
        let _ = self.bypasses.remove(&diversion.ifindex);
        Ok(self.taps.remove(&diversion.ifindex)?)
    }
}

#[cfg(test)]
mod tests;
