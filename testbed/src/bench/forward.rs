//! A core router beside `dpdk-testpmd` and the kernel, on the same veths and the same core.

use anyhow::Result;
use ldn_api::units::Nanos;

use super::figures::Figures;
use super::forwarders::Forwarder;
use super::rig::{Rig, Trial, search};

/// Frame sizes. They include the four bytes of checksum, which veth does not carry.
const SIZES: [usize; 2] = [64, 1_500];
/// A shared machine's speed wanders, so the forwarders take short turns.
const TURN: Nanos = Nanos(200_000_000);
const TURNS: usize = 8;
const SEARCH_STEPS: usize = 6;

/// Each rig's total at full load, over turns in rotation.
fn flood(rigs: &[Rig], length: usize) -> Result<Vec<Trial>> {
    let mut totals = vec![Trial::default(); rigs.len()];
    for _ in 0..TURNS {
        for (rig, total) in rigs.iter().zip(&mut totals) {
            *total += rig.trial(length, None, TURN)?;
        }
    }
    Ok(totals)
}

/// testpmd with whichever of its settings forwards most on this machine.
pub fn best_testpmd(rig: impl Fn(Forwarder) -> Result<Rig>) -> Result<Forwarder> {
    let settings = [(32, 0), (64, 0), (128, 0), (512, 0), (64, 64)];
    let settings = settings.map(|(burst, busy_budget)| Forwarder::Testpmd { burst, busy_budget });
    let rigs = settings.into_iter().map(rig).collect::<Result<Vec<_>>>()?;
    let totals = flood(&rigs, SIZES[0] - 4)?;
    Ok(settings
        .into_iter()
        .zip(totals)
        .max_by_key(|(_, total)| total.forwarded)
        .map_or(settings[0], |(best, _)| best))
}

/// Floods the forwarders, and has `rate` give each one's figure. Ratios are taken within a run.
fn compare(
    runs: u32,
    rate: impl Fn(&Rig, usize, Trial, &str, &mut Figures) -> Result<f64>,
) -> Result<Figures> {
    let testpmd = best_testpmd(Rig::new)?;
    let mut figures = Figures::measure(runs, |figures| {
        let forwarders = [Forwarder::Ldn, testpmd, Forwarder::Kernel, Forwarder::Packing];
        let rigs = forwarders.into_iter().map(Rig::new).collect::<Result<Vec<_>>>()?;
        for (size, ratio) in SIZES.into_iter().zip(["ratio_to_testpmd", "ratio_to_testpmd_1500"]) {
            let mut rates = Vec::new();
            for ((name, rig), flooded) in ["ldn", "testpmd", "kernel", "packing"]
                .iter()
                .zip(&rigs)
                .zip(flood(&rigs, size - 4)?)
            {
                let name = format!("{name}_{size}");
                let rate = rate(rig, size - 4, flooded, &name, figures)?;
                figures.add(format!("{name}_mpps"), rate);
                rates.push(rate);
            }
            figures.add(ratio, rates[0] / rates[1]);
            figures.add(format!("packing_{ratio}"), rates[3] / rates[1]);
        }
        Ok(())
    })?;
    figures.note("testpmd_settings", format!("{testpmd:?}"));
    Ok(figures)
}

pub fn saturated(runs: u32) -> Result<Figures> {
    compare(runs, |_, _, trial, name, figures| {
        figures.add(format!("{name}_offered_mpps"), trial.mpps(trial.offered));
        figures.add(
            format!("{name}_cpu_per_packet_ns"),
            trial.busy.0 as f64 / trial.forwarded.max(1) as f64,
        );
        Ok(trial.mpps(trial.forwarded))
    })
}

pub fn lossless(runs: u32) -> Result<Figures> {
    compare(runs, |rig, length, flooded, _, _| {
        search(
            1.2 * flooded.mpps(flooded.forwarded),
            SEARCH_STEPS,
            |rate| rig.trial(length, Some(rate), Nanos(500_000_000)),
            |trial| trial.forwarded == trial.offered,
        )
    })
}
