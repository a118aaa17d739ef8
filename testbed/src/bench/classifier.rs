//! The classifier's whole running time, by the kernel's own timing of it.

use anyhow::{Result, ensure};
use ldn_api::config::Role;
use ldn_api::net::{Mac, PortId};
use ldn_ebpf::{Classifier, Rule, Verdict};

use super::figures::Figures;
use super::frames::{self, Stack};
use crate::scenario::{Placement, built_in};

const FLOWS: u32 = 10_000;
/// Different packets, so that the lookups land all over the table.
const PACKETS: u16 = 200;
const REPEATS: u32 = 20_000;

fn mean_time(classifier: &mut Classifier) -> Result<f64> {
    let mut frame = frames::frame([2; 6], Stack::None, 60);
    let mut total = 0;
    for port in 0..PACKETS {
        frame[Stack::None.transport()..][..2].copy_from_slice(&port.to_be_bytes());
        let (verdict, time) = classifier.trial(&frame, REPEATS)?;
        ensure!(matches!(verdict, Verdict::Kernel(_)), "the packet was meant to match no flow");
        total += time.as_nanos();
    }
    Ok(total as f64 / f64::from(PACKETS))
}

pub fn round(figures: &mut Figures) -> Result<()> {
    let line = super::scenario(built_in("line").unwrap_or_default(), None, None)?;
    let config = line.config(line.flows[0].path[1], &Placement::default())?;
    let mut classifier = Classifier::load()?;
    classifier.set_port(1, PortId(0), (Role::Edge, None), Mac([2; 6]))?;
    figures.add("no_flows_ns", mean_time(&mut classifier)?);
    for n in 0..FLOWS {
        classifier.add_rule(
            &Rule::new(&config, &super::numbered_flow(n).matches).map_err(anyhow::Error::msg)?,
            n,
        )?;
    }
    figures.add("with_10000_flows_ns", mean_time(&mut classifier)?);
    Ok(())
}
